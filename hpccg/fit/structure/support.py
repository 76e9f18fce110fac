"""Terms that the data cannot support, which are made harmless and named."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.fit.structure.tables import tabulate
from hpccg.model.tables import FittedTable, label_of
from hpccg.observe.surroundings import Surroundings
from hpccg.system.system import System

STRAIGHT = 0.95  # the size of the cosine of an angle that is nearly straight, which 5% of random angles exceed
MOST_STRAIGHT, FEWEST_STRAIGHT = 0.15, 5  # the share and the number of such angles above which a dihedral is given up


def straight_dihedrals(sites: System) -> list[str]:
    """The types of dihedral whose angles are often nearly straight. Collective.

    The force of a dihedral potential goes as one over the sine of those angles, so it would blow the run up.
    """
    if not sites.count_terms("dihedrals"):
        return []
    lists, names = Surroundings(0.0, ["dihedrals"]).find(sites), sites.term_types["dihedrals"]
    terms = lists.terms["dihedrals"]
    bonds = np.diff(lists.position[terms.members], axis=1)
    bonds /= np.linalg.norm(bonds, axis=2, keepdims=True)
    is_straight = np.abs((bonds[:, 1:] * bonds[:, :-1]).sum(axis=2)) > STRAIGHT
    kinds = terms.kinds[: len(terms.members)]
    tallies = [np.bincount(kinds, weights, len(names)) for weights in (is_straight.sum(axis=1), np.full(len(kinds), 2))]
    straight, angles = sites.comm.sum(np.array(tallies, float))
    return [name for k, name in enumerate(names) if straight[k] > max(MOST_STRAIGHT * angles[k], FEWEST_STRAIGHT)]


def straight_warning(name: str) -> str:
    return (
        f"the dihedral {name} passes through straight angles, where it has no meaning and its force has no bound, so "
        "its potential is left flat. Set `coarsen.mapping.dihedrals = false`, or map to smaller sites."
    )


def flat_table(family: str, name: Any, end: float) -> FittedTable:
    table = tabulate(label_of(family, name), end, end, np.zeros_like, from_zero=True)
    table.trusted, table.error = (0.0, end), np.full(len(table.r), np.nan)
    return table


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
