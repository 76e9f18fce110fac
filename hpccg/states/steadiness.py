"""Whether a fine run is one steady, uniform state. If it is not, that is the first thing that a report says."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hpccg.states.state import State
from hpccg.targets.profile import waves_of
from hpccg.targets.statistics import Estimate, drift
from hpccg.targets.stretch import Stretch
from hpccg.targets.target import Target

VOLUME_TOLERANCE = 0.005
TEMPERATURE_TOLERANCE = 0.15


@dataclass
class Steadiness:
    """`drifts` has the titles of what changes during the run."""

    drifts: list[str] = field(default_factory=list)
    has_interface: bool = False
    is_demixed: bool = False
    warnings: list[str] = field(default_factory=list)


def _drifting(target: Target, stretches: list[Stretch]) -> bool:
    if target.least_drift is None or any(not each.sums(target.name) for each in stretches):
        return False
    for each in target.compare(stretches[0], stretches[1] if len(stretches) > 1 else None):
        runs = [run for run in (each.fine, each.model) if run]
        is_given = each.fine.freedom == np.inf
        if not is_given and drift(runs, each.scale, target.least_drift * target.tolerance):
            return True
    return False


def _volume_drifts(stretches: list[Stretch]) -> bool:
    sums = [each.conditions.sums for each in stretches if "blocks" in each.conditions.sums]
    return bool(drift([Estimate.from_blocks(each, lambda sample: sample[0]) for each in sums], None, VOLUME_TOLERANCE))


def steadiness_of(state: State, targets: Sequence[Target]) -> Steadiness:
    """Collective."""
    stretches = state.stretches
    found = Steadiness([target.title or target.name for target in targets if _drifting(target, stretches)])
    if _volume_drifts(stretches):
        found.drifts.append("volume")
    if found.drifts:
        cure = "Equilibrate for longer, with more `stage.steps` before the last stage"
        if not state.is_live:
            cure = "Equilibrate for longer, or leave out the early frames with `coarsen.frames.start`"
        found.warnings.append(
            f"the fine system drifts, so it is not at equilibrium, and no model can hold for all of its run. What "
            f"changes by more than its tolerance and its noise: {', '.join(found.drifts)}. {cure}."
        )
    if waves := waves_of(state.judged):
        strong = waves.strong_waves().any(axis=1)
        found.has_interface, found.is_demixed = bool(strong[-1]), bool(strong.any() and not strong[-1])
        axes = " and ".join("xyz"[axis] for axis in waves.uneven_axes())
        judged = (
            f"Its density profile along {axes} is judged too" if axes else "It has no profile along an axis to judge"
        )
        what = "has an interface between dense and dilute regions"
        if found.is_demixed:
            names = [name for name, is_strong in zip(waves.sums["types"], strong, strict=False) if is_strong]
            what = f"has demixed, into regions that are rich and poor in the sites {' and '.join(names)}"
        if strong.any():
            found.warnings.append(
                f"the fine system is not uniform: it {what}. {judged}. Its RDFs depend on the size of those regions, "
                "so the model holds for this geometry alone."
            )
    measured = state.fitted.conditions.temperature if state.shows_temperature else None
    if measured and abs(measured / state.temperature - 1) > TEMPERATURE_TOLERANCE + 1 / state.sites.size:
        found.warnings.append(
            f"the sites were at a temperature of {measured:.4g}, not {state.temperature:g}. "
            "Equilibrate for longer, or correct `coarsen.temperature`."
        )
    return found
