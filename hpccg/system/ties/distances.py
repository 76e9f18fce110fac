"""Distances between particles that constraints may hold, whether or not bonds join them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.system.system import DISTANCES, System
from hpccg.system.topology import attach_terms


def set_distances(system: System, lengths: Sequence[float], rows: NDArray) -> None:
    """Keep rows of (index of a length, id, id), held by any rank, in the column `distances`. Collective."""
    system.particles[DISTANCES] = attach_terms(system.comm, system.particles["id"], DISTANCES, rows)
    system.ties[DISTANCES] = list(lengths)


def distances_of(system: System) -> tuple[NDArray, NDArray]:
    """This rank's pairs of ids, and their lengths."""
    rows = system.particles[DISTANCES].reshape(-1, 3)
    rows = rows[rows[:, 0] >= 0]
    return rows[:, 1:], np.array(system.ties[DISTANCES], float)[rows[:, 0]]
