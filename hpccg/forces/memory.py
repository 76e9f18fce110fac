"""A memory kernel as a sum of damped oscillators: Wang, Li and Pan, Soft Matter 15, 7567 (2019)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpccg.errors import InputError, not_negative, one_of, positive

FEMTOSECONDS = {"fs": 1.0, "ps": 1e3, "ns": 1e6, "s": 1e15}
TIME_UNITS = ("lj", *FEMTOSECONDS)
PARAMETERS = ("a", "omega", "p", "q")


class MemoryKernel:
    """K(t) of dv/dt = -∫ K(t - s) v(s) ds + noise, which is per unit mass and in 1 / time².

    Each term is exp(-a t / 2) [b cos ωt + c sin ωt], with b = p² + q² and c = a (q² - p²) / 2ω. In this form its
    spectrum cannot be negative, so the noise always exists.

    Args:
        terms: rows of (a, ω, p, q), each in 1 / time.
        time_unit: "lj", "fs", "ps", "ns" or "s". A run in real units needs it.
    """

    def __init__(self, terms: Sequence[Sequence[float]] | NDArray, time_unit: str | None = None) -> None:
        if not len(terms) or any(np.shape(row) != (4,) for row in terms):
            raise InputError(f"terms must be one or more rows of {', '.join(PARAMETERS)}")
        checks = list(zip(PARAMETERS, (positive, not_negative, not_negative, not_negative), strict=True))
        self.terms = np.array(
            [
                [check(f"term[{k}].{name}", value) for (name, check), value in zip(checks, row, strict=True)]
                for k, row in enumerate(terms, start=1)
            ]
        )
        self.time_unit = None if time_unit is None else one_of("time_unit", time_unit, TIME_UNITS)

    def __call__(self, time: ArrayLike) -> NDArray:
        t, (a, omega, p, q) = np.abs(np.asarray(time, float))[..., None], self.terms.T
        waves = (p * p + q * q) * np.cos(omega * t) + 0.5 * a * (q * q - p * p) * t * np.sinc(omega * t / np.pi)
        return (np.exp(-0.5 * a * t) * waves).sum(axis=-1)

    def laplace(self, s: Any) -> Any:
        s, (a, omega, p, q) = np.asarray(s)[..., None], self.terms.T
        return ((p * p * s + q * q * (s + a)) / ((s + 0.5 * a) ** 2 + omega**2)).sum(axis=-1)

    @property
    def friction(self) -> float:
        """The integral of K. A free particle has D = kT / (m friction)."""
        return float(self.laplace(0.0))

    def drift(self) -> NDArray:
        """The matrix A of du = -A u dt + noise, where u is v and then two auxiliary variables for each term."""
        matrix = np.zeros((1 + 2 * len(self.terms),) * 2)
        for k, (a, omega, p, q) in enumerate(self.terms):
            own, turning = slice(1 + 2 * k, 3 + 2 * k), np.hypot(omega, 0.5 * a)
            matrix[0, own], matrix[own, 0], matrix[own, own] = (p, q), (-p, -q), [[a, turning], [-turning, 0]]
        return matrix

    def vacf(self, time: ArrayLike) -> NDArray:
        """The VACF of a free particle, over its value at 0."""
        from scipy.linalg import expm

        return expm(-np.abs(np.asarray(time, float))[..., None, None] * self.drift())[..., 0, 0]

    def in_units(self, units: str) -> "MemoryKernel":
        """The same kernel in the time unit of a run."""
        if units == "lj" and self.time_unit in (None, "lj"):
            return self
        if self.time_unit is None:
            raise InputError(
                "kernel has no time unit, and a run in real units needs one. "
                "Make it with --time-unit, or add `time_unit` to its file."
            )
        if "lj" in (units, self.time_unit):
            raise InputError(f"kernel has the time unit {self.time_unit}, but the run is in {units} units. Change one.")
        return MemoryKernel(self.terms / FEMTOSECONDS[self.time_unit], "fs")

    def settings(self) -> dict[str, Any]:
        return {"terms": self.terms.tolist(), "time_unit": self.time_unit}
