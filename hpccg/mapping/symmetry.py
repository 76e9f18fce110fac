"""A molecule's axis, and two virtual sites on it: Jin, Han and Voth, J. Chem. Phys. 150, 154103 (2019)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Axes(NamedTuple):
    """Unit vectors, their rates of change, and for each atom that sets one, the squared norm of its Jacobian."""

    direction: NDArray
    rate: NDArray
    sensitivity: NDArray


def find_axes(position: NDArray, velocity: NDArray) -> Axes:
    """From atoms of shape (molecules, atoms, 3): the line through two, or the normal of a ring of more."""
    if position.shape[1] == 2:
        vector, change = position[:, 1] - position[:, 0], velocity[:, 1] - velocity[:, 0]
    else:
        spokes, chords = (
            position - position.mean(axis=1, keepdims=True),
            np.roll(position, -1, axis=1) - np.roll(position, 1, axis=1),
        )
        vector, change = (
            np.cross(spokes, np.roll(spokes, -1, axis=1)).sum(axis=1),
            np.cross(velocity, chords).sum(axis=1),
        )
    length = np.linalg.norm(vector, axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        direction = vector / length
        rate = (change - direction * (change * direction).sum(axis=1, keepdims=True)) / length
        if position.shape[1] == 2:
            return Axes(direction, rate, np.full(position.shape[:2], 2.0) / length**2)
        return Axes(
            direction, rate, ((chords**2).sum(axis=2) + (chords * direction[:, None]).sum(axis=2) ** 2) / length**2
        )
