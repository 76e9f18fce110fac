"""The cells that files give as three vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.system.box import Box, box_from_vectors


class Cell(NamedTuple):
    """A box, and what takes a file's columns into it.

    Attributes:
        rotation: of row vectors. It never mirrors them.
        signs: the factor of each image flag.
    """

    box: Box
    rotation: NDArray
    signs: NDArray


def any_cell(vectors: NDArray, origin: NDArray | None, periodic: Sequence[bool]) -> Cell:
    """A left-handed cell has its last vector reversed, which leaves the lattice and the molecules as they are."""
    signs = np.ones(3, np.int32)
    if np.linalg.det(vectors) < 0:
        signs[2] = -1
        origin = vectors[2] if origin is None else origin + vectors[2]
    return Cell(*box_from_vectors(vectors * signs[:, None], origin, periodic), signs)


def upright_box(vectors: NDArray, origin: NDArray | None = None) -> Box:
    """For a format whose first vector must lie along x, and its second in the xy plane."""
    if np.triu(vectors, 1).any() or (np.diag(vectors) < 0).any():
        raise InputError(
            "the box must have its first vector along +x, its second in the xy plane, and a positive height. "
            "Is the file damaged?"
        )
    return box_from_vectors(vectors, origin)[0]
