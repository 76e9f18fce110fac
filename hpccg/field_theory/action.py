"""The action in the Gaussian equivalent representation: Efimov and Nogovitsin, Physica A 234, 506 (1996).

The field η is Gaussian with the covariance -D, where D(k) = Φ(k) / (1 + nΦ(k)) and Φ is the potential over kT. So its
modes are imaginary where the potential repels, and real where it attracts. All the rest is in the weight exp(W).
"""

import math

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.field_theory.potential import Grid

ROUNDING = 1e-12


def _gaussian_density(spectrum: NDArray, volume: float, activity: float) -> float:
    """The lowest n that solves ln z = ln n + nΦ(k = 0) - [Φ(r = 0) - D(r = 0)] / 2."""
    from scipy.optimize import brentq

    def gap(log_n: float) -> float:
        n = math.exp(log_n)
        return (
            log_n
            + n * spectrum.flat[0]
            - (n * spectrum**2 / (1 + n * spectrum)).sum() / (2 * volume)
            - math.log(activity)
        )

    limit = -1 / spectrum.min() if spectrum.min() < 0 else math.inf
    low = min(math.log(activity), -math.log(np.abs(spectrum).max() + 1e-300)) - 10 - np.abs(spectrum).sum() / volume
    for high in np.arange(low, min(math.log(limit) - 1e-9, 300.0), 0.05).tolist():
        if gap(high) > 0:
            return math.exp(brentq(gap, low, high, xtol=1e-14))
    raise _unstable(limit)


def _unstable(limit: float) -> InputError:
    return InputError(
        f"the attraction makes the uniform fluid unstable from the density {limit:.3g} on, and this state lies beyond. "
        "Lower the activity or the count, or raise the temperature."
    )


class Action:
    """With an `activity` it is grand canonical, and with a `count` canonical.

    Attributes:
        density, log_partition: n, and ln Ξ or ln Z in the Gaussian approximation.
        screened: D(k).
    """

    def __init__(self, grid: Grid, spectrum: NDArray, activity: float | None, count: int | None) -> None:
        self.grid, self.count, volume = grid, count, grid.volume
        spectrum = np.where(np.abs(spectrum) > ROUNDING * np.abs(spectrum).max(), spectrum, 0.0)
        self.fields = int((spectrum > 0).any()) + int((spectrum < 0).any())
        mean, own = spectrum.flat[0], spectrum.sum() / volume
        self.density = n = count / volume if count else _gaussian_density(spectrum, volume, activity or 0.0)
        if count:
            spectrum.flat[0] = 0.0
        if n * spectrum.min() <= -1:
            raise _unstable(-1 / spectrum.min())
        self.screened = spectrum / (1 + n * spectrum)
        self.variance = float(self.screened.sum() / volume)
        self.amplitudes = np.sqrt(-self.screened / grid.cell + 0j)
        self.log_partition = -0.5 * float(np.log1p(n * spectrum).sum()) + (
            count * (math.log(volume) + 0.5 * own - 0.5 * n * mean) - math.lgamma(count + 1)
            if count
            else volume * n * (1 + 0.5 * n * mean + 0.5 * self.variance)
        )

    def at(self, field: NDArray) -> tuple[complex, NDArray]:
        """W, and the complex density."""
        n, cell, squares = self.density, self.grid.cell, np.square(field).sum()
        if self.count:
            density = np.exp(field)
            mean = density.mean()
            return self.count * np.log(mean) - 0.5 * n * cell * squares, density * (n / mean)
        density = n * np.exp(field + 0.5 * self.variance)
        constant = n * self.grid.volume * (1 + 0.5 * self.variance)
        return cell * (density.sum() - n * (field.sum() + 0.5 * squares)) - constant, density
