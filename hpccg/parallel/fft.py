"""A real 3D Fourier transform on a mesh that is spread over the ranks: in slabs on a few, and in pencils on many."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.comm import FEW_RANKS, Comm

Shape = tuple[int, ...]
Layout = Sequence[Sequence[range]]  # by axis, the points of each place in a grid of ranks. They may run past the ends.


def _even(shape: Shape, grid: Shape) -> Layout:
    return [[range(k * n // m, (k + 1) * n // m) for k in range(m)] for n, m in zip(shape, grid, strict=True)]


def _block_of(layout: Layout, rank: int) -> list[range]:
    places = np.unravel_index(rank, [len(axis) for axis in layout])
    return [axis[int(place)] for axis, place in zip(layout, places, strict=True)]


def _common(own: range, other: range, points: int) -> list[slice]:
    """The stretches of `own` that are in `other` too, on a ring, in an order that both sides agree on."""
    shifts = range((own.start - other.stop) // points * points, own.stop - other.start, points)
    ends = ((max(own.start, other.start + shift), min(own.stop, other.stop + shift)) for shift in shifts)
    shared = sorted((low % points, low - own.start, high - own.start) for low, high in ends if low < high)
    return [slice(low, high) for _, low, high in shared]


class _Side:
    """This rank's block in one layout, and by rank the pieces of it that each holds in another."""

    def __init__(self, rank: int, shape: Shape, own: Layout, other: Layout) -> None:
        block, grid = _block_of(own, rank), [len(axis) for axis in other]
        self.shape = tuple(map(len, block))
        along = [
            [(place, part) for place, theirs in enumerate(axis) for part in _common(ours, theirs, points)]
            for ours, axis, points in zip(block, other, shape, strict=True)
        ]
        self.pieces: dict[int, list[tuple[slice, ...]]] = defaultdict(list)
        for (a, x), (b, y), (c, z) in itertools.product(*along):
            self.pieces[(a * grid[1] + b) * grid[2] + c].append((x, y, z))


def _move(comm: Comm, values: NDArray, source: _Side, target: _Side, add: bool = False) -> NDArray:
    """From one layout to another. With `add`, the blocks of the source overlap, and are summed."""
    moved = (np.zeros if add else np.empty)(target.shape, values.dtype)
    sent = {
        rank: np.concatenate([values[piece] for piece in pieces], axis=None)
        for rank, pieces in source.pieces.items()
        if rank != comm.rank
    }
    arriving = {
        rank: np.empty(sum(moved[piece].size for piece in pieces), values.dtype)
        for rank, pieces in target.pieces.items()
        if rank != comm.rank
    }
    comm.swap(sent, arriving)
    for rank, pieces in target.pieces.items():
        start = 0
        for k, piece in enumerate(pieces):
            place = moved[piece]
            if rank == comm.rank:
                part = values[source.pieces[rank][k]]
            else:
                part = arriving[rank][start : (start := start + place.size)].reshape(place.shape)
            if add:
                place += part
            else:
                place[...] = part
    return moved


class MeshTransform:
    """Each rank adds into, and later reads, its own block of `bricks`. None is longer than the mesh. Collective.

    Attributes:
        brick, waves: by axis, this rank's points of the mesh, and of the spectrum, whose z has only its first half.
    """

    def __init__(self, comm: Comm, shape: Shape, bricks: Layout) -> None:
        self._comm, self._shape = comm, shape
        most = math.isqrt(comm.size) if comm.size > FEW_RANKS else 1
        columns = max(n for n in range(1, most + 1) if comm.size % n == 0)
        rows, half = comm.size // columns, (*shape[:2], shape[2] // 2 + 1)

        def sides(size: Shape, first: Layout, second: Layout) -> tuple[_Side, _Side]:
            return _Side(comm.rank, size, first, second), _Side(comm.rank, size, second, first)

        along_y, along_x = _even(half, (rows, 1, columns)), _even(half, (1, rows, columns))
        self._to_z = sides(shape, bricks, _even(shape, (rows, columns, 1)))
        self._to_y = sides(half, _even(half, (rows, columns, 1)), along_y) if columns > 1 else None
        self._to_x = sides(half, along_y, along_x)
        self.brick, self.waves = _block_of(bricks, comm.rank), _block_of(along_x, comm.rank)

    def forward(self, brick: NDArray) -> NDArray:
        """This rank's waves of the sum of all ranks' bricks."""
        from scipy import fft

        comm = self._comm
        if comm.size == 1:
            return fft.rfftn(brick)
        values = fft.rfft(_move(comm, brick, *self._to_z, add=True))
        values = fft.fft(_move(comm, values, *self._to_y) if self._to_y else values, axis=1, overwrite_x=True)
        return fft.fft(_move(comm, values, *self._to_x), axis=0, overwrite_x=True)

    def backward(self, waves: NDArray) -> NDArray:
        """This rank's brick of the inverse transform, which is not divided by the number of points."""
        from scipy import fft

        comm, unscaled = self._comm, {"norm": "forward", "overwrite_x": True}
        if comm.size == 1:
            return fft.irfftn(waves, self._shape, **unscaled)
        values = _move(comm, fft.ifft(waves, axis=0, **unscaled), *self._to_x[::-1])
        values = fft.ifft(values, axis=1, **unscaled)
        values = _move(comm, values, *self._to_y[::-1]) if self._to_y else values
        return _move(comm, fft.irfft(values, self._shape[2], **unscaled), *self._to_z[::-1])
