"""Find several kernels of damped oscillators at once, from equations y = Σ K * x. The unit of time is the sample."""

import itertools

import numpy as np
from numpy.typing import NDArray

WORTH_A_TERM = 0.93  # the factor by which it must lower the misfit
SLOWEST_DECAY, FASTEST_DECAY, FASTEST_WAVE = 8.0, 3.0, 1.0  # the first per length of the data
FINER = 4


class _Equations:
    """A term is (its kernel, log a, ω). The p² and q² of all terms follow by non-negative least squares."""

    def __init__(self, targets: NDArray, sources: NDArray) -> None:
        from scipy.interpolate import CubicSpline

        self._targets, self._time = targets.ravel(), np.arange(FINER * (targets.shape[1] - 1) + 1) / FINER
        self._sources = CubicSpline(np.arange(targets.shape[1]), sources, axis=2)(self._time).swapaxes(0, 1)
        self._length = 2 << len(self._time).bit_length()
        self._spectra = np.fft.rfft(self._sources, self._length)

    def columns(self, kernel: int, log_a: float, omega: float) -> NDArray:
        t, a, x = self._time, np.exp(log_a), self._sources[kernel]
        wave, lean = np.cos(omega * t), 0.5 * a * t * np.sinc(omega * t / np.pi)
        shapes = (np.exp(-0.5 * a * t) * np.array([wave - lean, wave + lean]))[:, None]
        summed = np.fft.irfft(np.fft.rfft(shapes, self._length) * self._spectra[kernel], self._length)[..., : len(t)]
        return ((summed - 0.5 * (x + shapes * x[:, :1]))[..., ::FINER] / FINER).reshape(2, -1)

    def solve(self, columns: list[NDArray]) -> tuple[NDArray, NDArray]:
        """The amplitudes, and the residual over the size of the targets."""
        from scipy.optimize import nnls

        matrix, size = np.vstack(columns).T, np.linalg.norm(self._targets) or 1.0
        norms = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        amplitudes = nnls(matrix / norms, self._targets / size, maxiter=200 * len(norms))[0] / norms * size
        return amplitudes, (matrix @ amplitudes - self._targets) / size

    def solve_for(self, kernels: list[int], shapes: NDArray) -> tuple[NDArray, NDArray]:
        return self.solve([self.columns(k, *shape) for k, shape in zip(kernels, shapes.reshape(-1, 2), strict=True)])


def fit_convolutions(targets: NDArray, sources: NDArray, most: int) -> tuple[list[NDArray], NDArray]:
    """From y by equation and lag, and x by equation, kernel and lag: each kernel's (a, ω, p, q), and the fit."""
    from scipy.optimize import least_squares

    equations, count = _Equations(targets, sources), sources.shape[1]
    low, high = [np.log(min(SLOWEST_DECAY / targets.shape[1], 1.0)), 0.0], [np.log(FASTEST_DECAY), FASTEST_WAVE]
    trials = [
        (kernel, np.array([log_a, min(ratio * np.exp(log_a), FASTEST_WAVE)]))
        for kernel, log_a, ratio in itertools.product(range(count), np.linspace(low[0], high[0], 12), (0.05, 0.5, 1.5))
    ]
    columns = [equations.columns(kernel, *shape) for kernel, shape in trials]
    kernels, shapes, misfit = list[int](), np.zeros((0, 2)), np.inf
    while open_trials := [k for k, (kernel, _) in enumerate(trials) if kernels.count(kernel) < most]:
        have = [equations.columns(kernel, *shape) for kernel, shape in zip(kernels, shapes, strict=True)]
        kernel, shape = trials[min(open_trials, key=lambda k: np.linalg.norm(equations.solve([*have, columns[k]])[1]))]
        more, bounds = [*kernels, kernel], (low * (len(kernels) + 1), high * (len(kernels) + 1))
        start = np.append(shapes, shape).clip(*bounds)
        found = least_squares(
            lambda x, own=more: equations.solve_for(own, x)[1], start, bounds=bounds, ftol=1e-4, max_nfev=30
        )
        if np.linalg.norm(found.fun) > WORTH_A_TERM ** (2 / max(count, 2)) * misfit:
            break
        kernels, shapes, misfit = more, found.x.reshape(-1, 2), float(np.linalg.norm(found.fun))
    amplitudes, residual = equations.solve_for(kernels, shapes)
    rows = np.column_stack([np.exp(shapes[:, 0]), shapes[:, 1], np.sqrt(amplitudes.reshape(-1, 2))])
    fitted = targets + residual.reshape(targets.shape) * np.linalg.norm(targets)
    return [rows[(np.array(kernels) == k) & rows[:, 2:].any(axis=1)] for k in range(count)], fitted
