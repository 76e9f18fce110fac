"""Short vectors of the lattice that a periodic cell spans, however tilted the cell is."""

import itertools

import numpy as np
from numpy.typing import NDArray

SHORTER = 1 - 1e-12  # a gain below rounding would never end


def _combinations(basis: NDArray) -> NDArray:
    """Every sum of these vectors with the factors -1, 0 and 1."""
    return np.array(list(itertools.product((-1, 0, 1), repeat=len(basis))), float) @ basis


def reduced(basis: NDArray) -> NDArray:
    """Rows that span the same lattice and are as short as can be. This is Minkowski's reduction."""
    basis = basis.copy()
    has_changed = len(basis) > 1
    while has_changed:
        has_changed = False
        for k, vector in enumerate(basis):
            others = np.delete(basis, k, axis=0)
            multiples = np.rint(others @ vector / (others**2).sum(axis=1))[:, None] * others
            candidates = vector - np.concatenate([multiples, _combinations(others)])
            squares = (candidates**2).sum(axis=1)
            if squares.min() < SHORTER * (vector @ vector):
                basis[k], has_changed = candidates[squares.argmin()], True
    return basis


def shortest_images(separations: NDArray, basis: NDArray) -> NDArray:
    """Each row, less the lattice vector that is closest to it."""
    basis = reduced(basis)
    separations = separations - np.rint(separations @ np.linalg.pinv(basis)) @ basis
    has_changed = True
    while has_changed:
        has_changed = False
        for step in _combinations(basis):
            is_shorter = ((separations - step) ** 2).sum(axis=1) < SHORTER * (separations**2).sum(axis=1)
            separations[is_shorter] -= step
            has_changed |= bool(is_shorter.any())
    return separations
