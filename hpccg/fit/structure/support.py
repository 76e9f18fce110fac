"""Terms that the data cannot support, which are made harmless and named."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.fit.structure.tables import tabulate
from hpccg.model.model import Model
from hpccg.model.tables import FittedTable, label_of
from hpccg.observe.surroundings import Surroundings
from hpccg.states.state import State
from hpccg.system.system import System

FADE_FROM = 170.0  # degrees
WIDE = 150.0  # one frame with an angle above this shows that a long run has straight ones
STRAIGHT, OFTEN = 160.0, 0.08  # an angle, which 3% of random ones exceed, and the share above it that is warned of


def _shares_above(sites: System, limit: float) -> dict[str, float]:
    """For each type of dihedral, the share of its angles that are wider than the limit. Collective."""
    if not sites.count_terms("dihedrals"):
        return {}
    lists, names = Surroundings(0.0, ["dihedrals"]).find(sites), sites.term_types["dihedrals"]
    terms = lists.terms["dihedrals"]
    bonds = np.diff(lists.position[terms.members], axis=1)
    bonds /= np.linalg.norm(bonds, axis=2, keepdims=True)
    is_wider = (bonds[:, 1:] * bonds[:, :-1]).sum(axis=2) > -math.cos(math.radians(limit))
    kinds = terms.kinds[: len(terms.members)]
    tallies = [np.bincount(kinds, weights, len(names)) for weights in (is_wider.mean(axis=1), None)]
    wider, counts = sites.comm.sum(np.array(tallies, float))
    return dict(zip(names, (wider / np.maximum(counts, 1)).tolist(), strict=True))


def with_safe_dihedrals(model: Model, states: Sequence[State]) -> Model:
    """The model with dihedrals that fade out at straight angles, if the sites come near those. Collective.

    The force of a dihedral goes as one over the sine of its angles, so sooner or later it would blow a run up.
    """
    is_settled = model.fade_from or states[0].is_from_release_1
    if is_settled or any(force.family == "dihedrals" for force in model.known):
        return model
    if not any(share for state in states for share in _shares_above(state.sites, WIDE).values()):
        return model
    faded = model.with_parts()
    faded.fade_from = FADE_FROM
    for name, share in _shares_above(states[0].sites, STRAIGHT).items():
        if share > OFTEN:
            faded.warnings.append(
                f"the dihedral {name} often passes through straight angles, where it has no meaning and its force "
                f"would have no bound, so its potential fades out above {FADE_FROM:g} degrees"
            )
    return faded.with_tables(faded.pairs, faded.terms)


def seldom_seen(
    pair: tuple[str, str], table: FittedTable | None, cutoff: float, counts: NDArray, ideal: NDArray, kt: float
) -> tuple[FittedTable, str]:
    """The table of a pair that has too few samples to fit, and a warning. With no `table` it is a plain, soft wall.

    The wall stands at the closest approach, and half-way in it is high enough to explain how few pairs came there.
    """
    label = label_of("pairs", pair)
    warning = f"the {label} met only {counts.sum():.0f} times within the cutoff, too seldom to fit, so its table is "
    if table is not None:
        return table, f"{warning}left as it was. Sample for longer."
    first = int(np.argmax(counts > 0)) if counts.any() else len(counts)
    inner = cutoff * max(first, 1) / len(counts)
    stiffness = 16 * kt * max(math.log1p(ideal[:first].sum()), 1.0) / inner**2
    table = tabulate(label, cutoff, cutoff / len(counts), lambda r: stiffness * np.maximum(inner - r, 0.0))
    table.trusted, table.error = (inner, inner), np.full(len(table.r), np.nan)
    return table, f"{warning}a plain wall. Sample for longer."
