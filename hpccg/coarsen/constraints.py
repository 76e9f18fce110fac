"""What constraints between sites mean for a fit: their forces are missing, and some terms may be rigid."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.fit.fitter import Fitter
from hpccg.fit.structure.force_matching import ForceMatching
from hpccg.fit.structure.mean_force import MeanForce
from hpccg.model.tables import label_of
from hpccg.observe.structure import TermHistogram
from hpccg.states.state import State
from hpccg.targets.given import Distribution

BINS = 3000
RIGID_SHARE = 0.45  # of the values of a term, which lie within `NARROW` of one value if it is rigid
# For a bond these are shares of its length, and for the others degrees.
NARROW = {"bonds": 0.006, "angles": 0.6, "dihedrals": 0.6, "impropers": 0.6}
WIDENED = {"bonds": 0.03, "angles": 5.0, "dihedrals": 10.0, "impropers": 10.0}
LEAST_BINS = 1.5  # of the histogram that judges a widened term, in its standard deviation


def biased_forces(state: State, fitters: Sequence[Fitter]) -> list[str]:
    """The forces in the frames leave out those of the constraints, which cancel only within a site. Collective."""
    fit = next((fitter for fitter in fitters if isinstance(fitter, ForceMatching | MeanForce)), None)
    if fit is None or state.parted.atom is None:
        return []
    parted = state.parted
    where = f"{parted.between_sites} constraints join different sites"
    if not parted.between_sites:
        where = f"{parted.to_left_out} constraints join a site to an atom that is left out"
    fault = (
        f"{where}, as at atom {parted.atom}. The frames leave out the forces of constraints, so {fit.title} is biased. "
        'Set `coarsen.forces.method = "relative-entropy"`, which needs no forces and no `coarsen.refine`; or keep each '
        "constraint within one site."
    )
    if state.is_from_release_1 or not parted.between_sites:
        return [fault]
    raise InputError(fault)


class RigidTerms:
    """Widens the distribution of each term that constraints hold, which a potential can then give.

    Fitted as it is, such a term would be so stiff as to leave no time step. Making one adds the observers that it
    needs to the state. Every method is collective.
    """

    def __init__(self, state: State) -> None:
        self._state, self._histograms = state, dict[str, TermHistogram]()
        if not state.is_sampled or state.is_from_release_1 or not state.scope.families:
            return
        for family in state.scope.families if state.parted.between_sites else ():
            self._histograms[family] = TermHistogram(family, state.stretch(None).plans[family]["cutoff"], BINS)
            state.observe(self._histograms[family])

    def widen(self) -> list[str]:
        """Once the state is sampled, give it the wider distributions in place of its own. Returns a note on each."""
        notes = []
        for family, histogram in self._histograms.items():
            for name in histogram.sums.get("types", ()):
                if (family, name) not in self._state.scope.given:
                    notes += self._widen(family, name, histogram.r, histogram.result(name)[0])
        return notes

    def _widen(self, family: str, name: str, x: NDArray, density: NDArray) -> list[str]:
        scope, peak = self._state.scope, float(x[density.argmax()])
        scale = peak if family == "bonds" else 1.0
        period = 360.0 if family in ("dihedrals", "impropers") else None
        is_near = np.abs(_differences(x, peak, period)) <= NARROW[family] * scale
        if density[is_near].sum() <= RIGID_SHARE * density.sum():
            return []
        plan = self._state.fitted.plans[family]
        edges = np.linspace(0.0, plan["cutoff"], plan["bins"] + 1)  # those that judge it, so that no bin is cut
        centres, width = 0.5 * (edges[1:] + edges[:-1]), max(WIDENED[family] * scale, LEAST_BINS * edges[1])
        kernel = np.exp(-0.5 * (_differences(centres[:, None], x, period) / width) ** 2)
        if family == "angles":  # or a straight angle would need an endless well
            kernel *= np.sin(np.radians(centres[:, None])) ** (scope.dimensions - 2)
        widened = Distribution(edges, (kernel / kernel.sum(axis=0)) @ density, 1)
        scope.given[family, name] = widened.normalised()
        unit = scope.units.length if family == "bonds" else "degrees"
        return [
            f"constraints hold the {label_of(family, name)} at {peak:.3g} {unit}. So that the model has a usable time "
            f"step, it is fitted to, and judged by, a distribution that is widened by {width:.2g} {unit}."
        ]


def _differences(x: NDArray, other: NDArray | float, period: float | None) -> NDArray:
    return x - other if period is None else (x - other + period / 2) % period - period / 2
