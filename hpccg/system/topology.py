"""Bonds, angles and the like, stored as padded columns so that they travel with their particles."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.parallel.comm import Comm
from hpccg.parallel.tables import Directory, deliver, places_in_runs, smallest

ATOMS_IN_TERM = {"bonds": 2, "angles": 3, "dihedrals": 4, "impropers": 4}
# The other families have no distribution to fit: 1-4 pairs, pairs that feel no pair force, and CMAP's two dihedrals.
TERM_WIDTHS = ATOMS_IN_TERM | {"listed_pairs": 2, "exclusions": 2, "crossterms": 5}
EXCLUDED = 4  # stands for "bonds apart" in the pairs that are listed as exclusions


def weights_by_distance(special: Sequence[float]) -> list[float]:
    """The weight of a pair force for ordinary pairs, for 1-2, 1-3 and 1-4 neighbours, and for `EXCLUDED` ones."""
    return [1.0, *special, 0.0]


def attach_terms(comm: Comm, ids: NDArray, kind: str, rows: NDArray) -> NDArray:
    """The column that holds each row of (type, ids) on one of its particles. Collective.

    A bond sits on its higher id, which leaves one bond a particle in chains and stars. Other terms sit on their second.
    """
    members = rows[:, 1:]
    _, found = Directory(comm, ids, {}).look_up(members.ravel())
    stranger = smallest(comm, members.ravel()[~found])
    if stranger is not None:
        raise InputError(
            f"one of the {kind} names particle {stranger}, which does not exist. Correct the id, or remove the entry."
        )
    ordered = np.sort(members, axis=1)
    twice = smallest(comm, ordered[:, 1:][ordered[:, 1:] == ordered[:, :-1]])
    if twice is not None:
        raise InputError(f"one of the {kind} names particle {twice} twice. Correct the id, or remove the entry.")
    return deliver(comm, ids, ordered[:, 1] if kind == "bonds" else members[:, 1], rows)[0]


def term_rows(kind: str, column: NDArray | None) -> NDArray:
    width = 1 + TERM_WIDTHS[kind]
    rows = np.empty((0, width), np.int64) if column is None else column.reshape(-1, width)
    return rows[rows[:, 0] >= 0]


def _partners(comm: Comm, ids: NDArray, terms: NDArray) -> NDArray:
    """For each particle, the other ids in its terms of two, padded with -1. Collective."""
    both_ways = np.concatenate([terms[:, 1:], terms[:, :0:-1]])
    return deliver(comm, ids, both_ways[:, 0], both_ways[:, 1:])[0][:, :, 0]


def _first_of_each(found: NDArray) -> NDArray:
    """Rows of (row, neighbour, distance) in order, with only the first for each row and neighbour."""
    found = found[np.lexsort((found[:, 1], found[:, 0]))]
    return found[(np.diff(found[:, :2], axis=0, prepend=-1) != 0).any(axis=1)]


def special_neighbours(
    comm: Comm, ids: NDArray, bonds: NDArray, depth: int, exclusions: NDArray | None = None
) -> NDArray:
    """For each particle, (id, bonds apart) of those up to `depth` bonds away, padded with -1. Collective.

    A neighbour in a ring counts once, by its shortest path. The `exclusions` are `EXCLUDED`, however close they are.
    """
    partners = _partners(comm, ids, bonds)
    directory = Directory(comm, ids, {"partners": partners}) if depth > 1 else None
    found = np.column_stack([np.arange(len(ids)), ids, np.zeros(len(ids), np.int64)])  # row, neighbour, distance
    for distance in range(1, depth + 1):
        frontier = found[found[:, 2] == distance - 1]
        reached = directory.look_up(frontier[:, 1])[0]["partners"] if directory and distance > 1 else partners
        row, place = np.nonzero(reached >= 0)
        found = np.concatenate(
            [found, np.column_stack([frontier[row, 0], reached[row, place], np.full(len(row), distance)])]
        )
        found = _first_of_each(found)
    found = found[found[:, 2] > 0]
    if exclusions is not None:
        excluded = _partners(comm, ids, exclusions)
        row, place = np.nonzero(excluded >= 0)
        listed = np.column_stack([row, excluded[row, place], np.full(len(row), EXCLUDED)])
        found = _first_of_each(np.concatenate([listed, found]))
    place = places_in_runs(found[:, 0])
    special = np.full((len(ids), comm.max(int(place.max(initial=-1)) + 1), 2), -1, np.int64)
    special[found[:, 0], place] = found[:, 1:]
    return special
