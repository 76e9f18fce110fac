"""Fit a kernel of damped oscillators, with no starting guess.

What is matched is the VACF that the kernel gives a free particle, in the L2 norm. That is done on its Laplace
transform, 1 / (s + K(s)), which needs no inversion and no simulation. The friction K(0) is kept exactly.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.basis import smooth_through
from hpccg.forces.memory import MemoryKernel

MOST_TERMS = 12
GOOD_ENOUGH = 5e-6  # a relative error of the VACF
WORTH_A_TERM = 0.9  # the factor by which it must lower the error
GRID_RATIO = 0.05
FASTEST_DECAY, FASTEST_WAVE = 4.0, 0.6 * np.pi  # per sample
SLOWEST_DECAY = 4.0  # per length of the data, or a tail that was never seen would carry the friction


class Frequencies:
    """Points s near the imaginary axis, for `count` samples a unit of time apart. Each averages over its own share."""

    def __init__(self, count: int) -> None:
        self.count = count
        rates = np.exp(np.arange(np.log(0.3 / count), np.log(FASTEST_WAVE), GRID_RATIO))
        self.s, self.weights = rates * (1j + GRID_RATIO), np.sqrt(rates)

    def transform(self, c: NDArray) -> tuple[NDArray, float]:
        """The Laplace transform of a VACF at these points, and at 0."""
        nodes, weights = np.polynomial.legendre.leggauss(5)
        nodes, starts = 0.5 * (nodes + 1), np.arange(len(c) - 1)
        values = smooth_through(c)(starts[:, None] + nodes) * (0.5 * weights)
        return np.array([np.exp(-s * starts) @ values @ np.exp(-s * nodes) for s in self.s]), float(values.sum())


class _Problem:
    """The unknowns of a term are log a, ω², p² and q²."""

    def __init__(self, grid: Frequencies, target: NDArray, friction: float) -> None:
        self._grid, self._friction = grid, friction
        self._s, self._target = np.append(grid.s, 0.0), np.append(target, 1 / friction)
        self._weights = np.append(grid.weights / np.linalg.norm(grid.weights * target), 10 * friction)
        self._lower = np.array([np.log(SLOWEST_DECAY / grid.count), 0.0, 0.0, 0.0])
        self._upper = np.array([np.log(FASTEST_DECAY), FASTEST_WAVE**2, np.inf, np.inf])

    def _parts(self, x: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """For each point and term: the shapes that p² and q² multiply, their sum, and their denominator."""
        s, a = self._s[:, None], np.exp(x[:, 0])
        below = (s + 0.5 * a) ** 2 + x[:, 1]
        return s / below, (s + a) / below, (x[:, 2] * s + x[:, 3] * (s + a)) / below, below

    @staticmethod
    def _real(values: NDArray) -> NDArray:
        return np.concatenate([values.real, values.imag])

    def residual(self, x: NDArray) -> NDArray:
        kernel = self._parts(x.reshape(-1, 4))[2].sum(axis=1)
        return self._real(self._weights * (1 / (self._s + kernel + 1e-300) - self._target))

    def _jacobian(self, x: NDArray) -> NDArray:
        x = x.reshape(-1, 4)
        (by_p, by_q, terms, below), a = self._parts(x), np.exp(x[:, 0])
        slopes = np.stack(
            [a * (x[:, 3] - terms * (self._s[:, None] + 0.5 * a)) / below, -terms / below, by_p, by_q], axis=2
        )
        return self._real(
            -(self._weights / (self._s + terms.sum(axis=1)) ** 2)[:, None] * slopes.reshape(len(terms), -1)
        )

    def _polished(self, x: NDArray) -> tuple[float, NDArray]:
        from scipy.optimize import least_squares

        bounds = np.tile(self._lower, len(x)), np.tile(self._upper, len(x))
        found = least_squares(
            self.residual,
            x.ravel().clip(*bounds),
            self._jacobian,
            bounds,
            x_scale="jac",
            ftol=1e-4,
            gtol=None,
            max_nfev=100,
        )
        return float(np.linalg.norm(found.fun)), found.x.reshape(-1, 4)

    def best_from(self, starts: list[NDArray]) -> tuple[float, NDArray]:
        return min(map(self._polished, starts), key=lambda fit: fit[0])

    def _ranked(self, trials: list[NDArray]) -> list[NDArray]:
        """The trials, best first, with the amplitudes that solve the linearised problem."""
        from scipy.optimize import nnls

        scale, misfits = self._weights * self._target**2, []
        wanted = self._real(scale * (1 / self._target - self._s))
        for trial in trials:
            matrix = self._real(scale[:, None] * np.hstack(self._parts(trial)[:2]))
            norms = np.linalg.norm(matrix, axis=0)
            amplitudes, misfit = nnls(matrix / norms, wanted, maxiter=100 * len(norms))
            trial[:, 2:] = ((amplitudes + 1e-4 * amplitudes.max() + 1e-12) / norms).reshape(2, -1).T
            misfits.append(misfit)
        return [trials[k] for k in np.argsort(misfits)]

    def starts_with_one_more(self, x: NDArray) -> list[NDArray]:
        rates = np.geomspace(SLOWEST_DECAY / self._grid.count, 1.5, 20)
        new = [
            (np.log(a * rate), (omega * rate) ** 2, 0, 0) for rate in rates for a, omega in ((2, 0.1), (1, 1), (0.3, 1))
        ]
        return self._ranked([np.vstack([x, np.clip(term, self._lower, self._upper)]) for term in new])[:5:2]

    def starts_with_one_less(self, x: NDArray) -> list[NDArray]:
        return self._ranked([np.delete(x, k, axis=0) for k in range(len(x))])[:2]

    def kernel(self, x: NDArray) -> MemoryKernel:
        terms = np.column_stack([np.exp(x[:, 0]), np.sqrt(x[:, 1:])])
        terms[:, 2:] *= np.sqrt(self._friction / MemoryKernel(terms).friction)
        return MemoryKernel(terms[np.argsort(-terms[:, 0])])


def fit_oscillators(
    grid: Frequencies,
    target: NDArray,
    friction: float,
    terms: int | None,
    error_of: Callable[[MemoryKernel], float] | None = None,
) -> MemoryKernel:
    """The kernel whose free particle has a VACF with the transform `target`.

    Terms are added one at a time: as many as asked for, or else for as long as they are worth it. That is judged by
    `error_of`, if there are data whose noise should count. After each, the fit with one less is tried again from
    this one, since an early term may have stood in for two.
    """
    problem = _Problem(grid, target, friction)
    fits: list[tuple[float, Any]] = [(np.inf, np.empty((0, 4)))]

    def scores() -> list[float]:
        errors = [error_of(problem.kernel(x)) if error_of else misfit for misfit, x in fits[1:]]
        return [max(error, GOOD_ENOUGH) / WORTH_A_TERM**count for count, error in enumerate(errors)]

    while len(fits) <= (terms + 1 if terms else MOST_TERMS):
        fits.append(problem.best_from(problem.starts_with_one_more(fits[-1][1])))
        for count in range(len(fits) - 2, 1, -1):
            fewer = problem.best_from(problem.starts_with_one_less(fits[count + 1][1]))
            if fewer[0] > WORTH_A_TERM * fits[count][0]:
                break
            fits[count] = fewer
        if not terms and (fits[-1][0] < GOOD_ENOUGH or np.argmin(scores()) < len(fits) - 3):
            break
    return problem.kernel(fits[terms or 1 + int(np.argmin(scores()))][1])
