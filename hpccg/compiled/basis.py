"""Uniform B-splines of any degree."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray


@dataclass(frozen=True)
class Basis:
    """`intervals` of width `spacing` from `start`, which carry intervals + degree functions."""

    start: float
    spacing: float
    intervals: int
    degree: int

    @classmethod
    def covering(cls, start: float, end: float, spacing: float, degree: int) -> "Basis":
        return cls(start, spacing, max(math.ceil((end - start) / spacing - 1e-9), 1), degree)

    @property
    def size(self) -> int:
        return self.intervals + self.degree

    @property
    def end(self) -> float:
        return self.start + self.intervals * self.spacing

    @cached_property
    def pieces(self) -> NDArray:
        """At the fraction t of interval i, function i + a is the sum over p of pieces[a, p] t^p."""
        t, zero = Polynomial([0.0, 1.0]), Polynomial([0.0])
        b = [Polynomial([1.0])]
        for p in range(1, self.degree + 1):
            b = [zero, *b, zero]
            b = [((t + p - a) * b[a] + (a + 1 - t) * b[a + 1]) / p for a in range(p + 1)]
        return np.array([np.pad(piece.coef, (0, self.degree + 1 - len(piece.coef))) for piece in b])

    def design(self, r: NDArray, derivative: int = 0) -> NDArray:
        """Every function, or its derivative, at each r: shape (len(r), size)."""
        x = (r - self.start) / self.spacing
        interval = np.floor(x).clip(0, self.intervals - 1).astype(int)
        matrix = np.zeros((len(r), self.size))
        for a, piece in enumerate(self.pieces):
            matrix[np.arange(len(r)), interval + a] = Polynomial(piece).deriv(derivative)(x - interval)
        return matrix / self.spacing**derivative


def smooth_through(values: NDArray, starts_flat: bool = True) -> Any:
    """A quintic spline through samples at 0, 1, 2, ..."""
    from scipy.interpolate import make_interp_spline

    x = np.arange(len(values), dtype=float)
    knots = np.concatenate([np.zeros(6), x[3 - starts_flat : -3], np.full(6, x[-1])])
    return make_interp_spline(x, values, 5, knots, bc_type=([(1, 0.0)], None) if starts_flat else None)
