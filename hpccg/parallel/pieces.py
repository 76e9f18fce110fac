"""Cut arrays into pieces that one message can carry.

MPI before version 4, and MPI-IO under HDF5, count in 32-bit integers, and so fail at 2 GiB.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

MOST_BYTES = 2**30


def row_spans(array: NDArray) -> list[slice]:
    """Ranges of rows, each of at most `MOST_BYTES` or of one row."""
    if array.nbytes <= MOST_BYTES:
        return [slice(0, len(array))]
    rows = max(MOST_BYTES // (array.nbytes // len(array)), 1)
    return [slice(first, min(first + rows, len(array))) for first in range(0, len(array), rows)]


def pieces_of(array: NDArray) -> Sequence[NDArray]:
    """Views that cover a contiguous array. One that fits in a message stays as it is."""
    if array.nbytes <= MOST_BYTES:
        return (array,)
    flat = array.reshape(-1)
    return [flat[span] for span in row_spans(flat)]


def byte_pieces(array: NDArray) -> Sequence[NDArray]:
    """Views of a contiguous array's bytes, which MPI can send whatever the array's type."""
    return pieces_of(array.reshape(-1).view(np.uint8))


def fits(size: int) -> bool:
    """Whether so many bytes go in one message."""
    return size <= MOST_BYTES
