"""The Newton step on the relative entropy, with its trust region and its noise floor.

With the energy U₀ + c · A, the fine system f and the model m, the gradient is β (<A>_f - <A>_m) and the Hessian is
β² Cov_m(A, A): Shell, J. Chem. Phys. 129, 144108 (2008); Lyubartsev and Laaksonen, Phys. Rev. E 52, 3730 (1995).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from hpccg.fit.structure.solve import pseudo_inverse

BLOCKS = 16
SHRINKAGE = 0.15  # the least damping, over the share of the unknowns in the independent frames
DAMPINGS = np.append(0.0, np.geomspace(1e-3, 1e3, 25))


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
        blocks = np.array([block.mean(axis=0) for block in np.array_split(frames, min(BLOCKS, len(frames)))])
        noise = (blocks - mean) / np.sqrt(len(blocks) * (len(blocks) - 1))
        hessian = np.atleast_2d(np.cov(frames.T))
        floor = np.diag(np.maximum(reference - mean, 0.0))
        return cls(
            beta * (reference - mean),
            beta**2 * hessian,
            beta**2 * gram,
            beta * reference_noise,
            beta * noise,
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
    """A sampled Hessian is too small in some directions, so it is always damped by as much as its noise calls for."""

    def __init__(self, expansion: Expansion) -> None:
        self._expansion = each = expansion
        independent = _trace(pseudo_inverse(each.hessian + each.gram), each.model_noise)  # about unknowns / 2 frames
        self._matrix = each.hessian + each.floor + min(2 * SHRINKAGE * independent, 1.0) * each.gram
        self._inverse = pseudo_inverse(self._matrix)
        self.decrement = float(each.gradient @ self._inverse @ each.gradient)
        self.fine_floor, self.model_floor = (
            _trace(self._inverse, noise) for noise in (each.fine_noise, each.model_noise)
        )

    @property
    def excess(self) -> float:
        """The squared Newton decrement over what the noise of both runs alone would give it."""
        return self.decrement / max(self.fine_floor + self.model_floor, 1e-300)

    def within(self, size: Callable[[NDArray], float], limit: float) -> NDArray:
        """The step with the least further damping whose `size` is within the limit."""
        for damping in DAMPINGS:
            step = -pseudo_inverse(self._matrix + damping * self._expansion.gram) @ self._expansion.gradient
            if size(step) <= limit:
                return step
        return step * limit / size(step)

    def noise(self) -> NDArray:
        """A matrix N such that NᵀN is the covariance of the coefficients that a full step gives."""
        return np.vstack([self._expansion.fine_noise, self._expansion.model_noise]) @ self._inverse


def _trace(inverse: NDArray, noise: NDArray) -> float:
    return float((noise @ inverse * noise).sum())
