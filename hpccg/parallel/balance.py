"""Domain borders that follow the work. It is counted and not timed, so that a run can be repeated exactly."""

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.comm import Comm
from hpccg.parallel.grid import DomainGrid

TOLERATED = 1.05  # the busiest slab's work over the mean, beyond its noise
BINS_PER_DOMAIN = 64
THINNEST = 0.2  # of an even domain. Thinner ones would have many more neighbours.


def balanced(comm: Comm, grid: DomainGrid, fractions: NDArray, work: float) -> DomainGrid:
    """`grid` if it serves, or one whose slabs share the work evenly. A rank's `work` is spread over its particles."""
    borders = list(grid.borders)
    for axis in np.flatnonzero(grid.shape > 1):
        slabs = grid.shape[axis]
        bins = BINS_PER_DOMAIN * slabs
        counts = np.bincount((fractions[:, axis] * bins).astype(np.int64).clip(0, bins - 1), minlength=bins)
        own_slab = np.arange(slabs) == grid.cell[axis]
        sums = comm.sum(np.concatenate([counts * (work / max(len(fractions), 1)), own_slab * work, [len(fractions)]]))
        profile, shares, particles = sums[:bins], sums[bins:-1], sums[-1]
        if shares.max() > (TOLERATED + 2 * np.sqrt(slabs / particles)) * shares.mean():
            borders[axis] = _even_cuts(profile, slabs)
    is_same = all(np.array_equal(old, new) for old, new in zip(grid.borders, borders, strict=True))
    return grid if is_same else DomainGrid(borders, grid.rank)


def _even_cuts(profile: NDArray, slabs: int) -> NDArray:
    # A trace of work everywhere puts a cut in the middle of a void, and not at its edge.
    below = np.concatenate([[0.0], np.cumsum(profile + 1e-6 * profile.mean())])
    cuts = np.interp(np.linspace(0.0, below[-1], slabs + 1), below, np.linspace(0.0, 1.0, len(below)))
    room = THINNEST * np.arange(slabs + 1) / slabs
    cuts = np.maximum.accumulate((cuts - room).clip(0.0, 1.0 - THINNEST)) + room
    cuts[[0, -1]] = 0.0, 1.0
    return cuts
