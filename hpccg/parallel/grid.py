"""The grid of domains, in fractions of the cell vectors so that it follows a box that changes."""

import itertools

import numpy as np
from numpy.typing import NDArray


class DomainGrid:
    """`borders[d]` cuts axis d from 0 to 1; they need not be even. The grid repeats with the box."""

    def __init__(self, borders: list[NDArray], rank: int) -> None:
        self.borders, self.rank = borders, rank
        self.shape = np.array([len(cuts) - 1 for cuts in borders])
        self.cell = np.array(np.unravel_index(rank, tuple(self.shape)))

    @classmethod
    def even(cls, heights: NDArray, dimensions: int, size: int, rank: int) -> "DomainGrid":
        """The even grid with the least surface. z is cut last, since clusters are stacked along it."""
        divisors = [n for n in range(1, size + 1) if size % n == 0]
        shapes = [(a, b, size // (a * b)) for a in divisors for b in divisors if size % (a * b) == 0]
        allowed = [shape for shape in shapes if dimensions == 3 or shape[2] == 1]
        best = min(allowed, key=lambda s: (round(float((s / heights)[:dimensions].sum() * heights[0]), 9), s[::-1]))
        return cls([np.linspace(0.0, 1.0, n + 1) for n in best], rank)

    def owners(self, fractions: NDArray) -> NDArray:
        ranks = np.zeros(len(fractions), np.int64)
        for d, cuts in enumerate(self.borders):
            ranks = ranks * self.shape[d] + np.searchsorted(cuts[1:-1], fractions[:, d], side="right")
        return ranks

    def faces(self, axis: int, offsets: NDArray) -> NDArray:
        """The lower faces of the domains at these offsets from ours, in the unwrapped grid."""
        turns, index = np.divmod(self.cell[axis] + offsets, self.shape[axis])
        return turns + self.borders[axis][index]

    def span(self, reach: NDArray) -> NDArray:
        """How many domains a fractional `reach` can cross along each axis. It is the same on every rank."""
        thinnest = np.array([np.diff(cuts).min() for cuts in self.borders])
        return np.where(reach > 0, np.floor(reach / thinnest * (1 + 1e-9)) + 1, 0).astype(np.int64)

    def peers(self, span: NDArray) -> list[int]:
        """The other ranks within `span` domains."""
        along = [
            {(c + o) % n for o in range(-min(s, n), min(s, n) + 1)}
            for c, n, s in zip(self.cell, self.shape, span, strict=True)
        ]
        ranks = {int((a * self.shape[1] + b) * self.shape[2] + c) for a, b, c in itertools.product(*along)}
        return sorted(ranks - {self.rank})
