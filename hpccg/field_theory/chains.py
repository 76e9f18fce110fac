"""Markov chains of a field: reweighted Monte Carlo, and complex Langevin."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from hpccg.field_theory.action import Action

# The sums of a chain. All but the first five are weighted by the phase, or by the length of the step.
SAMPLES, ACCEPTED, DRAWN, SIZE, SQUARE, WEIGHT, NUMBER, IMAGINARY, SCALARS = range(9)
OCTAVES, LOWEST_OCTAVE = 48, -8  # of the histogram of the drift
ACCEPTANCE, LONGEST_MOVE = 0.5, 0.5


class Chain:
    """Works in place on one row of each column: the `field`, its `stride`, and the sums."""

    kind: ClassVar[str]

    def __init__(self, action: Action, key: int, row: Mapping[str, NDArray]) -> None:
        from scipy import fft

        self._action, self._key, self._row, self._fft = action, key, row, fft
        self._field = row["field"].view(complex).reshape(action.grid.shape)
        self._opposite = np.ix_(*(-np.arange(count) for count in action.grid.shape))

    def _random(self, step: int) -> np.random.Generator:
        return np.random.Generator(
            np.random.Philox(key=[self._key % 2**63, int(self._row["id"])], counter=[0, 0, step, 0])
        )

    def _noise(self, random: np.random.Generator) -> NDArray:
        """The transform of a draw from the Gaussian."""
        return self._action.amplitudes * self._fft.fftn(random.standard_normal(self._field.shape))

    def _measure(self, waves: NDArray, weight: complex, size: float) -> None:
        """From the transform of the density. That of -k is not its conjugate."""
        sums, cell = self._row["sums"], self._action.grid.cell
        number = weight * waves.flat[0] * cell
        sums[[SAMPLES, SIZE, SQUARE, WEIGHT, NUMBER, IMAGINARY]] += (
            1,
            size,
            size**2,
            weight.real,
            number.real,
            number.imag,
        )
        self._row["pairs"][:] += (weight * cell**2 * waves * waves[self._opposite]).real.ravel()

    def step(self, step: int, is_settling: bool) -> None:
        raise NotImplementedError


class MonteCarlo(Chain):
    """Metropolis on |exp(W)|, with the moves of Cotter, Roberts, Stuart and White, Stat. Sci. 28, 424 (2013)."""

    kind = "monte-carlo"

    def __init__(self, action: Action, key: int, row: Mapping[str, NDArray]) -> None:
        super().__init__(action, key, row)
        self._exponent, density = action.at(self._field)
        self._waves = self._fft.fftn(density)

    def step(self, step: int, is_settling: bool) -> None:
        random, stride = self._random(step), self._row["stride"]
        fresh = self._fft.ifftn(self._noise(random))
        trial = math.sqrt(1 - stride[0] ** 2) * self._field + stride[0] * fresh
        exponent, density = self._action.at(trial)
        accepted = (exponent - self._exponent).real > -random.exponential()
        if accepted:
            self._field[:], self._exponent, self._waves = trial, exponent, self._fft.fftn(density)
        if is_settling:
            stride[0] = min(stride[0] * math.exp(0.05 * (accepted - ACCEPTANCE)), 1.0)
            return
        self._row["sums"][[ACCEPTED, DRAWN]] += accepted, np.exp(self._action.at(fresh)[0]).real
        self._measure(self._waves, np.exp(1j * self._exponent.imag), self._exponent.real)


class ComplexLangevin(Chain):
    """Parisi, Phys. Lett. B 131, 393 (1983). Each mode of the Gaussian relaxes in unit time, and is followed exactly.

    The rest of the drift is taken to second order, in a step that is shortened where it is large.
    """

    kind = "complex-langevin"

    def _drift(self, field: NDArray, modes: NDArray) -> tuple[NDArray, NDArray]:
        """Its transform, and the density's."""
        action = self._action
        waves = self._fft.fftn(action.at(field)[1])
        excess = waves - action.density * modes
        excess.flat[0] -= action.density * field.size
        return -action.screened * excess, waves

    def step(self, step: int, is_settling: bool) -> None:
        fft, modes = self._fft, self._fft.fftn(self._field)
        drift, waves = self._drift(self._field, modes)
        largest = float(np.abs(fft.ifftn(drift)).max())
        if not largest < 2.0 ** (OCTAVES + LOWEST_OCTAVE):
            self._row["sums"][WEIGHT] = np.nan
            return
        dt = self._row["stride"][0] / math.hypot(1, self._row["stride"][0] * largest / LONGEST_MOVE)
        if not is_settling:
            self._measure(waves, complex(dt), float(np.square(self._field).mean().real))
            self._row["drifts"][max(math.frexp(largest + 1e-300)[1] - 1 - LOWEST_OCTAVE, 0)] += dt
        pull = -math.expm1(-dt)
        guess = modes + pull * (drift - modes) + math.sqrt(-math.expm1(-2 * dt)) * self._noise(self._random(step))
        self._field[:] = fft.ifftn(guess + (1 - pull / dt) * (self._drift(fft.ifftn(guess), guess)[0] - drift))
