"""Two ways to correlate series in constant memory. Both work on one rank's rows, and know nothing of ranks.

A frame has the shape (rows, series, components). A product (a, b) is the sum over components of series a now and series
b a lag ago; (a, SQUARED_CHANGE) is that of the squared change of a. A correlator returns sums of shape (groups,
products, lags), and how many time origins went into each lag.
"""

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel

SQUARED_CHANGE = -1
ROWS_PER_TRANSFORM = 128
PER_LEVEL = 32

Sums = tuple[NDArray, NDArray]


class Fourier:
    """Every lag up to `longest`, from every origin. Each stretch is correlated with itself and the one before."""

    def __init__(self, longest: int, products: NDArray, groups: int) -> None:
        self._length, self._products, self._groups = longest, products, groups
        self.lags, self.history_shape = np.arange(longest + 1), (2 * longest,)

    def add(self, history: NDArray, group: NDArray, seen: int, frame: NDArray) -> Sums | None:
        """Take the frame that follows `seen` others. Returns the sums of a stretch that it completes."""
        history[:, self._length + seen % self._length] = frame
        if (seen + 1) % self._length:
            return None
        sums = self._correlate(history, group, self._length, seen < self._length)
        history[:, : self._length] = history[:, self._length :]
        return sums

    def unfinished(self, history: NDArray, group: NDArray, seen: int) -> Sums | None:
        return (
            self._correlate(history, group, seen % self._length, seen < self._length) if seen % self._length else None
        )

    def _correlate(self, history: NDArray, group: NDArray, new: int, is_first: bool) -> Sums:
        from scipy import fft

        old, lags = self._length, self.lags
        spectra = np.zeros((self._groups, len(self._products), old + 1), complex)
        squares = np.zeros((self._groups, len(self._products), 2 * old + 1))
        changing = self._products[self._products[:, 1] == SQUARED_CHANGE, 0]
        for kind in range(self._groups):
            rows = np.flatnonzero(group == kind)
            for first in range(0, len(rows), ROWS_PER_TRANSFORM):
                series = np.moveaxis(history[rows[first : first + ROWS_PER_TRANSFORM]], (2, 1), (0, 3)).copy()
                series[changing] -= series[changing][..., old, None]  # far from 0, the squares would lose their digits
                series[..., : old * is_first], series[..., old + new :] = 0.0, 0.0
                whole = fft.rfft(series).conj()
                for k in np.flatnonzero(self._products[:, 1] == SQUARED_CHANGE):
                    squares[kind, k, 1:] += (series[self._products[k, 0]] ** 2).sum(axis=(0, 1))
                series[..., :old] = 0.0
                recent = fft.rfft(series)
                for k, (a, b) in enumerate(self._products):
                    product = np.einsum("rcf,rcf->f", recent[a], whole[a if b == SQUARED_CHANGE else b])
                    spectra[kind, k] += -2 * product if b == SQUARED_CHANGE else product
        start, running = old + np.minimum(lags * is_first, new), squares.cumsum(axis=2)
        ends = (
            running[..., old + new, None]
            - running[..., start]
            + running[..., old + new - lags]
            - running[..., start - lags]
        )
        return fft.irfft(spectra)[..., lags] + ends, (old + new - start).astype(float)


@kernel
def _correlate_level(
    ring: NDArray, group: NDArray, now: int, first: int, last: int, products: NDArray, sums: NDArray
) -> None:
    for row in range(len(ring)):
        for lag in range(first, last):
            then = (now - lag) % PER_LEVEL
            for k in range(len(products)):
                a, b, total = products[k, 0], products[k, 1], 0.0
                for c in range(ring.shape[3]):
                    value = ring[row, now, a, c]
                    total += (
                        (value - ring[row, then, a, c]) ** 2 if b == SQUARED_CHANGE else value * ring[row, then, b, c]
                    )
                sums[group[row], k, lag - first] += total


class MultipleTau:
    """Lags whose spacing doubles, out to `longest` or a little more: Ramírez, Sukumaran, Vorselaars and Likhtman,
    J. Chem. Phys. 133, 154103 (2010). Each level averages pairs of the one below, except for squared changes.
    """

    def __init__(self, longest: int, products: NDArray, groups: int) -> None:
        self._products, self._groups = products, groups
        levels = 1 + (-(-longest // (PER_LEVEL - 1)) - 1).bit_length()
        self.lags = np.concatenate(
            [np.arange(PER_LEVEL // 2 * (level > 0), PER_LEVEL) << level for level in range(levels)]
        )
        self.history_shape = (levels, PER_LEVEL)

    def add(self, history: NDArray, group: NDArray, seen: int, frame: NDArray) -> Sums:
        sums, origins = np.zeros((self._groups, len(self._products), len(self.lags))), np.zeros(len(self.lags))
        changing = self._products[self._products[:, 1] == SQUARED_CHANGE, 0]
        for level in range(history.shape[1]):
            ring, now, first = history[:, level], seen % PER_LEVEL, PER_LEVEL // 2 * (level > 0)
            ring[:, now], last, at = frame, min(seen + 1, PER_LEVEL), first + PER_LEVEL // 2 * level
            _correlate_level(ring, group, now, first, last, self._products, sums[..., at:])
            origins[at : at + max(last - first, 0)] = 1.0
            if seen % 2 == 0:
                break
            frame, seen = 0.5 * (ring[:, now] + ring[:, now - 1]), seen // 2
            frame[:, changing] = ring[:, now, changing]
        return sums, origins

    def unfinished(self, history: NDArray, group: NDArray, seen: int) -> None:
        return None
