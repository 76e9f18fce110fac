"""A real 3D Fourier transform on a mesh that is cut into slabs: along x in real space, and along y in Fourier space."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.comm import Comm


class SlabTransform:
    """Each rank adds into, and later reads, its own choice of `planes` of constant x, in ascending order. Collective.

    Attributes:
        rows: the slice of y that this rank has of the spectrum.
    """

    def __init__(self, comm: Comm, shape: tuple[int, int, int], planes: NDArray) -> None:
        self._comm, self._shape = comm, shape
        x_cuts, y_cuts = ((np.arange(comm.size + 1) * length // comm.size).tolist() for length in shape[:2])
        self._slabs, self._bands = (
            [slice(*ends) for ends in zip(cuts, cuts[1:], strict=False)] for cuts in (x_cuts, y_cuts)
        )
        self.rows, slab = self._bands[comm.rank], self._slabs[comm.rank]
        edges = np.searchsorted(planes, x_cuts).tolist()
        self._given = [slice(*ends) for ends in zip(edges, edges[1:], strict=False)]
        self._taken = [
            theirs[(theirs >= slab.start) & (theirs < slab.stop)] - slab.start for theirs in comm.allgather(planes)
        ]
        self._depth = slab.stop - slab.start

    def _trade(self, outgoing: list[NDArray], shapes: Sequence[tuple[int, ...]]) -> list[NDArray]:
        rank = self._comm.rank
        incoming = [outgoing[k] if k == rank else np.empty(shape, outgoing[0].dtype) for k, shape in enumerate(shapes)]
        sent = {k: np.ascontiguousarray(part) for k, part in enumerate(outgoing) if k != rank and part.size}
        self._comm.swap(sent, {k: part for k, part in enumerate(incoming) if k != rank and part.size})
        return incoming

    def forward(self, planes: NDArray) -> NDArray:
        """The spectrum of the sum of all ranks' planes, with the shape (x, this rank's y, z // 2 + 1)."""
        from scipy import fft

        if self._comm.size == 1:
            return fft.rfftn(planes)
        _, height, width = self._shape
        slab = np.zeros((self._depth, height, width))
        parts = self._trade(
            [planes[part] for part in self._given], [(len(where), height, width) for where in self._taken]
        )
        for where, part in zip(self._taken, parts, strict=True):
            slab[where] += part
        half = fft.rfft2(slab)
        shapes = [(each.stop - each.start, self.rows.stop - self.rows.start, half.shape[2]) for each in self._slabs]
        return fft.fft(
            np.concatenate(self._trade([half[:, band] for band in self._bands], shapes)), axis=0, overwrite_x=True
        )

    def backward(self, spectrum: NDArray) -> NDArray:
        """This rank's planes of the inverse transform, which is not divided by the number of points."""
        from scipy import fft

        if self._comm.size == 1:
            return fft.irfftn(spectrum, self._shape, norm="forward", overwrite_x=True)
        _, height, width = self._shape
        half = fft.ifft(spectrum, axis=0, norm="forward", overwrite_x=True)
        shapes = [(self._depth, band.stop - band.start, half.shape[2]) for band in self._bands]
        half = np.concatenate(self._trade([half[each] for each in self._slabs], shapes), axis=1)
        slab = fft.irfft2(half, (height, width), norm="forward", overwrite_x=True)
        shapes = [(part.stop - part.start, height, width) for part in self._given]
        return np.concatenate(self._trade([slab[where] for where in self._taken], shapes))
