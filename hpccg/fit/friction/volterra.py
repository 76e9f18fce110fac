"""The memory kernel from correlation functions, by regularised Volterra equations.

With c the VACF over its value at 0, and * the convolution from 0 to t:

    first kind:   K * c = -c'        or, if c' was not measured,   K * ∫c = 1 - c
    second kind:  K + K * c' = -c''

K is a cubic spline with fewer knots than there are samples, so each is a linear least-squares problem.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.basis import smooth_through
from hpccg.errors import not_negative, one_of

FINER = 4  # the integrals are over so many points for each sample
KNOT_SPACING, EVEN_KNOTS, KNOT_GROWTH = 1.5, 250, 1.03
STRENGTHS = 10.0 ** np.arange(-13, 0, 0.1)  # over the largest singular value


def _knots(last: int) -> NDArray:
    """Even at first, and wider in the tail, where a kernel is smooth."""
    knots = np.append(
        0.0, np.cumsum(KNOT_SPACING * KNOT_GROWTH ** np.maximum(np.arange(EVEN_KNOTS + 500) - EVEN_KNOTS, 0))
    )
    inside = knots[: np.searchsorted(knots, last, side="right")]
    return np.pad(inside / inside[-1] * last, 3, "edge")


def _convolved(basis: Any, other: NDArray) -> NDArray:
    """Each basis function convolved with `other` at the samples, by the trapezoid rule on two grids, extrapolated."""
    from scipy.signal import fftconvolve

    def trapezoid(function: NDArray, stride: int) -> NDArray:
        a, b = function[::stride], other[::stride]
        return ((fftconvolve(a, b)[: len(a)] - 0.5 * (a[0] * b + a * b[0])) * stride / FINER)[:: FINER // stride]

    columns = (basis[:, k].toarray().ravel() for k in range(basis.shape[1]))
    return np.column_stack([(4 * trapezoid(column, 1) - trapezoid(column, 2)) / 3 for column in columns])


def _regularised(matrix: NDArray, target: NDArray, method: str, strength: float | None) -> NDArray:
    """Least squares with small unknowns. The strength is by generalised cross-validation, unless it is given."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    along = left.T @ target
    ratios = (values[0] * (STRENGTHS if strength is None else np.array([strength]))[:, None] / values) ** 2
    filters = {"tikhonov": 1 / (1 + ratios), "svd": 1.0 * (ratios < 1), "none": np.ones((1, len(values)))}[method]
    misfit = (((1 - filters) * along) ** 2).sum(axis=1) + ((target - left @ along) ** 2).sum()
    return right.T @ (filters[np.argmin(misfit / (len(target) - filters.sum(axis=1)) ** 2)] * along / values)


def invert(
    c: NDArray,
    slope: NDArray | None,
    curvature: NDArray | None,
    equation: str,
    regularisation: str,
    strength: float | None,
) -> NDArray:
    """K at the samples of c, with their interval as the unit of time. `slope` and `curvature` are measured ones."""
    from scipy.interpolate import BSpline

    one_of("regularisation", regularisation, ("tikhonov", "svd", "none"))
    not_negative("strength", strength or 0.0)
    samples, fine = np.arange(len(c)), np.arange(FINER * (len(c) - 1) + 1) / FINER
    knots = _knots(len(c) - 1)
    basis, curve = BSpline.design_matrix(fine, knots, 3).tocsc(), smooth_through(c)
    at_samples = basis[::FINER].toarray()
    if one_of("equation", equation, ("first", "second")) == "second":
        rate = curve.derivative() if slope is None else smooth_through(slope, starts_flat=False)
        matrix, target = (
            at_samples + _convolved(basis, rate(fine)),
            -(rate(samples, 1) if curvature is None else curvature),
        )
    elif slope is None:
        matrix, target = _convolved(basis, curve.antiderivative()(fine)), 1 - c
    else:
        matrix, target = _convolved(basis, curve(fine)), -slope
    # The unknowns are the spline's second differences, weighted so that it is held smoother the later it is.
    summed = np.triu(np.ones((basis.shape[1],) * 2))
    decay = max(int(np.argmax(c < 0.5)), 1)
    from_unknowns = summed @ summed / (1 + knots[2:-2] / decay) ** 2
    return at_samples @ (from_unknowns @ _regularised(matrix @ from_unknowns, target, regularisation, strength))
