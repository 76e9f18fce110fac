"""The Newton step on the relative entropy, with its trust region and its noise floor.

With the energy U₀ + c · A, the fine system f and the model m, the gradient is β (<A>_f - <A>_m) and the Hessian is
β² Cov_m(A, A): Shell, J. Chem. Phys. 129, 144108 (2008); Lyubartsev and Laaksonen, Phys. Rev. E 52, 3730 (1995).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hpccg.fit.structure.solve import pseudo_inverse
from hpccg.targets.statistics import Estimate

BLOCKS, TINY = 16, 1e-150
DAMPINGS = np.append(0.0, np.geomspace(1e-3, 1e3, 25))


@dataclass(frozen=True)
class Constraint:
    """The mean of an observable is to move by `gap`, which is unsure by `noise`. `slope` is its gradient."""

    slope: NDArray
    gap: float
    noise: float

    @classmethod
    def of_state(cls, wanted: Estimate, values: NDArray, explicit: NDArray, frames: NDArray, beta: float) -> Self:
        """From O and A in each frame of the model, and the mean of ∂O/∂c: d<O>/dc = <∂O/∂c> - β Cov(O, A)."""
        covariance = (values - values.mean()) @ frames / len(values)
        noise = math.hypot(float(np.nan_to_num(wanted.error).max()), np.linalg.norm(_noise_of_mean(values)))
        return cls(explicit - beta * covariance, float(wanted.value.mean() - values.mean()), noise)


def _noise_of_mean(frames: NDArray) -> NDArray:
    """A matrix N such that NᵀN is the covariance of their mean, from blocks."""
    blocks = np.array([block.mean(axis=0) for block in np.array_split(frames, min(BLOCKS, len(frames)))])
    return (blocks - frames.mean(axis=0)) / np.sqrt(len(blocks) * (len(blocks) - 1))


@dataclass
class Expansion:
    """The relative entropy to second order about some coefficients.

    Attributes:
        gram: the Hessian that independent samples would give. It is the measure of a step's size.
        fine_noise, model_noise: matrices N such that NᵀN is the covariance of the gradient from each run.
        floor: added to the Hessian where the model has too few samples to show it.
    """

    gradient: NDArray
    hessian: NDArray
    gram: NDArray
    fine_noise: NDArray
    model_noise: NDArray
    floor: NDArray

    @classmethod
    def of_state(
        cls, reference: NDArray, reference_noise: NDArray, frames: NDArray, gram: NDArray, beta: float
    ) -> Self:
        """From the mean of A in the fine system, and its value in each frame of the model."""
        mean = frames.mean(axis=0)
        hessian = np.atleast_2d(np.cov(frames.T))
        lacking = np.maximum(reference - mean, 0.0)
        floor = np.diag(lacking**2 / np.maximum(np.abs(reference), TINY))
        return cls(
            beta * (reference - mean),
            beta**2 * hessian,
            beta**2 * gram,
            beta * reference_noise,
            beta * _noise_of_mean(frames),
            beta**2 * floor,
        )

    @classmethod
    def joined(cls, parts: Sequence[Self], jacobians: Sequence[NDArray], weights: Sequence[float]) -> Self:
        """The weighted sum over states, each of whose coefficients are its Jacobian times the shared unknowns."""
        each = list(zip(parts, jacobians, weights, strict=True))

        def matrix(name: str) -> NDArray:
            return np.sum([weight * j.T @ getattr(part, name) @ j for part, j, weight in each], axis=0)

        def noise(name: str) -> NDArray:
            return np.vstack([weight * getattr(part, name) @ j for part, j, weight in each])

        gradient = np.sum([weight * part.gradient @ j for part, j, weight in each], axis=0)
        return cls(
            gradient, matrix("hessian"), matrix("gram"), noise("fine_noise"), noise("model_noise"), matrix("floor")
        )


class NewtonStep:
    """A sampled Hessian is too small in some directions, so it is always damped by as much as its noise calls for.

    Attributes:
        gradient: less the part that the constraints hold against.
        price: what holding the constraints adds to the relative entropy.
    """

    def __init__(self, expansion: Expansion, constraints: Sequence[Constraint] = ()) -> None:
        self._expansion = each = expansion
        self._slopes = np.array([own.slope for own in constraints]).reshape(-1, len(each.gradient))
        self._gaps = np.array([own.gap for own in constraints])
        self._surprise = max(((own.gap / max(own.noise, TINY)) ** 2 for own in constraints), default=0.0)
        independent = _trace(pseudo_inverse(each.hessian + each.gram), each.model_noise)  # about unknowns / 2 frames
        self._matrix = each.hessian + each.floor + min(independent**2, 1.0) * each.gram
        self._inverse, closing = self._solved(self._matrix)
        multipliers = -closing.T @ each.gradient
        self.gradient = each.gradient + multipliers @ self._slopes
        self.price = 0.5 * float(
            multipliers @ self._slopes @ pseudo_inverse(self._matrix) @ self._slopes.T @ multipliers
        )
        self.decrement = float(each.gradient @ self._inverse @ each.gradient)
        self.fine_floor = _trace(self._inverse, each.fine_noise)
        self.model_floor = _trace(self._inverse, each.model_noise)

    def _solved(self, matrix: NDArray) -> tuple[NDArray, NDArray]:
        """The inverse among the steps that keep the constraints as they are; and the cheapest steps that move each."""
        inverse = pseudo_inverse(matrix)
        if not len(self._gaps):
            return inverse, self._slopes.T
        closing = inverse @ self._slopes.T @ pseudo_inverse(self._slopes @ inverse @ self._slopes.T)
        return inverse - closing @ self._slopes @ inverse, closing

    @property
    def excess(self) -> float:
        """The squared Newton decrement, or a constraint's squared gap, over what noise alone would give it."""
        return max(self.decrement / max(self.fine_floor + self.model_floor, TINY), self._surprise / 2)

    def within(self, size: Callable[[NDArray], float], limit: float) -> NDArray:
        """The step with the least further damping whose `size` is within the limit. The gaps may take half of that."""
        for damping in DAMPINGS:
            inverse, closing = self._solved(self._matrix + damping * self._expansion.gram)
            to_gaps = closing @ self._gaps
            step = to_gaps / max(2 * size(to_gaps) / limit, 1.0) - inverse @ self._expansion.gradient
            if size(step) <= limit:
                return step
        return step * limit / size(step)

    def noise(self) -> NDArray:
        """A matrix N such that NᵀN is the covariance of the coefficients that a full step gives."""
        return np.vstack([self._expansion.fine_noise, self._expansion.model_noise]) @ self._inverse


def _trace(inverse: NDArray, noise: NDArray) -> float:
    return float((noise @ inverse * noise).sum())
