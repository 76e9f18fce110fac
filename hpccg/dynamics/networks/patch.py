"""One rank's patch of a network of constraints, and an approximate solution of its equations.

A pull λ along the vector v of a constraint moves its two atoms by ±λ v / m. That changes v' · v' / 2 of any constraint
by A λ, where A = B M⁻¹ Bᵀ is sparse and positive definite, and A⁻¹ falls off quickly along the bonds. So a rank that
solves A on its own constraints and a few layers of its neighbours' has nearly the right pulls for its own. This is
the restricted additive Schwarz method of Cai and Sarkis, SIAM J. Sci. Comput. 21, 792 (1999).
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hpccg.compiled.cache import kernel
from hpccg.neighbours.lists import Lists
from hpccg.parallel.tables import places_in_runs

LAYERS = 6  # of other ranks' constraints around the own, as far as the ghosts reach
ACCURACY = 0.01  # of a solution, as its residual over its right-hand side
MOST_ITERATIONS = 1000


@kernel
def _couple(
    starts: NDArray, columns: NDArray, weights: NDArray, vectors: NDArray, matrix: NDArray, scales: NDArray
) -> None:
    """A, scaled on both sides by `scales` to a diagonal of ones. `weights` is A without the vectors."""
    for a in range(len(scales)):
        for k in range(starts[a], starts[a + 1]):
            b = columns[k]
            product = vectors[a, 0] * vectors[b, 0] + vectors[a, 1] * vectors[b, 1] + vectors[a, 2] * vectors[b, 2]
            matrix[k] = weights[k] * product
            if a == b:
                scales[a] = 1 / np.sqrt(matrix[k])
    for a in range(len(scales)):
        for k in range(starts[a], starts[a + 1]):
            matrix[k] *= scales[a] * scales[columns[k]]


@kernel
def _conjugate_gradients(
    starts: NDArray, columns: NDArray, matrix: NDArray, residual: NDArray, x: NDArray, step: NDArray, image: NDArray
) -> None:
    """Solve for `x`, from a right-hand side that comes in `residual`."""
    norm2 = 0.0
    for a in range(len(x)):
        x[a], step[a] = 0.0, residual[a]
        norm2 += residual[a] ** 2
    goal = ACCURACY**2 * norm2
    for _ in range(MOST_ITERATIONS):
        curvature = 0.0
        for a in range(len(x)):
            total = 0.0
            for k in range(starts[a], starts[a + 1]):
                total += matrix[k] * step[columns[k]]
            image[a] = total
            curvature += total * step[a]
        if not curvature > 0:
            return
        length, before, norm2 = norm2 / curvature, norm2, 0.0
        for a in range(len(x)):
            x[a] += length * step[a]
            residual[a] -= length * image[a]
            norm2 += residual[a] ** 2
        if norm2 <= goal:
            return
        for a in range(len(x)):
            step[a] = residual[a] + norm2 / before * step[a]


class Patch:
    """It lasts from one list build to the next. Every method is collective.

    `members` has the two rows of each own constraint, the first of which holds it. `lightness` is 1 / mass by row.
    """

    def __init__(self, lists: Lists, members: NDArray, lightness: NDArray) -> None:
        system, halo = lists.system, lists.domain.halo
        self._own, self._is_shared = len(members), system.comm.size > 1
        ends, weights = system.particles.with_ghosts("id")[members], lightness[members]
        if self._is_shared:
            owned, depth = system.particles["clusters"].shape[:2]
            self._seats = members[:, 0].astype(np.int64) * depth + places_in_runs(members[:, 0])
            known = np.full((len(lightness) * depth, 4), -1.0)
            known[self._seats] = np.column_stack([ends, weights])
            halo.forward(known.reshape(len(lightness), 4 * depth))
            theirs = known[owned * depth :]
            chosen = _layers_around(ends, theirs[:, :2].astype(np.int64), system.particles["id"])
            ends = np.concatenate([ends, theirs[chosen, :2].astype(np.int64)])
            weights = np.concatenate([weights, theirs[chosen, 2:]])
            wanted = np.zeros(system.particles.ghosts, bool)
            wanted[chosen // depth] = True
            self._halo, self._shape = halo.only(wanted), (owned + int(wanted.sum()), depth)
            self._their_seats = (owned + np.cumsum(wanted)[chosen // depth] - 1) * depth + chosen % depth
        couplings = _couplings(ends, weights)
        self._pattern = couplings.indptr.astype(np.uint32), couplings.indices.astype(np.uint32)
        self._weights, self._matrix = couplings.data, np.empty(couplings.nnz)
        self._scales, *self._scratch = np.empty((4, len(ends)))

    def _with_layers(self, values: NDArray) -> NDArray:
        """From a row for each own constraint, one for each of the patch."""
        if not self._is_shared:
            return values
        by_particle = np.zeros((*self._shape, *values.shape[1:]))
        by_seat = by_particle.reshape(-1, *values.shape[1:])
        by_seat[self._seats] = values
        self._halo.forward(by_particle)
        return np.concatenate([values, by_seat[self._their_seats]])

    def set_vectors(self, vectors: NDArray) -> None:
        _couple(*self._pattern, self._weights, self._with_layers(vectors), self._matrix, self._scales)

    def solve(self, excess: NDArray) -> NDArray:
        """Nearly A⁻¹ `excess`, for the own constraints."""
        _conjugate_gradients(*self._pattern, self._matrix, self._with_layers(excess) * self._scales, *self._scratch)
        return self._scratch[0][: self._own] * self._scales[: self._own]


def _layers_around(own: NDArray, theirs: NDArray, owned_ids: NDArray) -> NDArray:
    """Which of the ghosts' pairs of ids to take. Images count once, and not at all if the particle is owned."""
    candidates = np.flatnonzero(theirs[:, 0] >= 0)
    candidates = candidates[~np.isin(theirs[candidates, 0], owned_ids)]
    atoms, numbers = np.unique(theirs[candidates], return_inverse=True)
    ends, first = np.unique(numbers.reshape(-1, 2) @ (len(atoms), 1), return_index=True)
    one, other = np.divmod(ends, max(len(atoms), 1))
    is_reached = np.isin(atoms, own)
    for _ in range(LAYERS):
        is_taken = is_reached[one] | is_reached[other]
        is_reached[one[is_taken]] = is_reached[other[is_taken]] = True
    return candidates[first[is_taken]]


def _couplings(ends: NDArray, lightness: NDArray) -> sparse.csr_matrix:
    """For two constraints, ± the lightness of the atoms that they share."""
    atoms, numbers = np.unique(ends, return_inverse=True)
    entries = (np.sqrt(lightness) * (1.0, -1.0)).ravel(), numbers.ravel(), 2 * np.arange(len(ends) + 1)
    incidence = sparse.csr_matrix(entries, shape=(len(ends), len(atoms)))
    return incidence @ incidence.T
