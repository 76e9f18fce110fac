"""A distribution as a table, such as one from a file, which can be put on any bins."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpccg.errors import InputError
from hpccg.targets.statistics import Estimate

Key = tuple[str, Any]  # "pairs" and two types, or a family of terms and one

FOURTH_DIFFERENCE = np.sqrt(70)  # of independent values with unit variance, its standard deviation
MEDIAN_SIZE = 0.6745  # of a normal deviate
PARTS = 64  # of a bin, for other bins that cut through it
CORRECTIONS = 4  # of the values at the centres of the bins, which differ from their means
STEEPEST = 5.0  # the change of the logarithm from the centre of a bin, beyond which it is taken for noise


def overlaps(narrow: NDArray, wide: NDArray, power: int) -> NDArray:
    """The size, in the coordinate to this power, of what each wide bin shares with each narrow one."""
    low, high = np.maximum.outer(wide[:-1], narrow[:-1]), np.minimum.outer(wide[1:], narrow[1:])
    return np.maximum(high**power - low**power, 0.0)


class Distribution(NamedTuple):
    """`values` between `edges`: an RDF, whose bins weigh r to the `power`, or with a power of 1 a density."""

    edges: NDArray
    values: NDArray
    power: int

    @classmethod
    def through(cls, x: ArrayLike, values: ArrayLike, power: int, name: str) -> "Distribution":
        """From the values of bins that are centred on `x`. It is 0 before the first."""
        x, values = np.array(x, float), np.array(values, float)
        if x.ndim != 1 or x.shape != values.shape or len(x) < 4 or not np.isfinite([x, values]).all():
            raise InputError(f"{name} needs four or more points, each with a finite value")
        if x[0] < 0 or (np.diff(x) <= 0).any() or (values < 0).any() or not values.any():
            raise InputError(f"{name}: the points must start at 0 or later and increase, and no value may be negative")
        edges = np.concatenate(
            [[max(1.5 * x[0] - 0.5 * x[1], 0.0)], 0.5 * (x[1:] + x[:-1]), [1.5 * x[-1] - 0.5 * x[-2]]]
        )
        return cls(np.append(0.0, edges), np.append(0.0, values), power) if edges[0] > 0 else cls(edges, values, power)

    def on(self, edges: NDArray) -> NDArray:
        """The means between other edges. An inversion's checkpoints depend on these to the last bit."""
        from scipy.interpolate import PchipInterpolator

        own, other = self.edges**self.power, edges**self.power
        summed = np.append(0.0, np.cumsum(self.values * np.diff(own)))
        return np.maximum(np.diff(PchipInterpolator(own, summed)(other.clip(own[0], own[-1]))), 0.0) / np.diff(other)

    def resolved_on(self, edges: NDArray) -> NDArray:
        """The same, but true to a steep rise within one of its bins, for edges that are much closer than its own."""
        own = np.linspace(self.edges[:-1], self.edges[1:], PARTS + 1, axis=1)
        sizes = np.diff(own**self.power, axis=1)
        amounts = self._shapes(0.5 * (own[:, 1:] + own[:, :-1]), sizes) * sizes * self.values[:, None]
        summed = np.append(0.0, np.cumsum(amounts))
        ends = np.append(own[:, :-1], own[-1, -1]) ** self.power
        return np.diff(np.interp(edges**self.power, ends, summed)) / np.diff(edges**self.power)

    def _shapes(self, points: NDArray, sizes: NDArray) -> NDArray:
        """How it varies over these points of each bin, which stand for parts of these sizes. Each row's mean is 1.

        It is the exponential of a spline, as a Boltzmann factor is. A polynomial would misplace a steep rise, and a fit
        would then aim at a shape that no smooth potential gives.
        """
        from scipy.interpolate import CubicSpline

        shapes, is_filled = np.ones_like(points), self.values > 0
        if is_filled.sum() < 2:
            return shapes
        points, shares = points[is_filled], sizes[is_filled] / sizes[is_filled].sum(axis=1, keepdims=True)
        centres, log_means = points.mean(axis=1), np.log(self.values[is_filled])
        at_centres = log_means
        for _ in range(CORRECTIONS):
            logs = CubicSpline(centres, at_centres)(points) - at_centres[:, None]
            relative = np.exp(logs.clip(-STEEPEST, STEEPEST))
            means = (shares * relative).sum(axis=1)
            at_centres = log_means - np.log(means)
        shapes[is_filled] = relative / means[:, None]
        return shapes

    def normalised(self) -> "Distribution":
        return self._replace(values=self.values / (self.values @ np.diff(self.edges)))

    @property
    def width(self) -> float:
        """Of a typical bin."""
        return float(np.median(np.diff(self.edges)))

    def edges_within(self, end: float, width: float, pad: bool = False) -> NDArray:
        """Those of its edges up to `end` that make bins of about this width, or its own if they are wider.

        With `pad`, bins of the same width go on outside its own range, to 0 and to the end.
        """
        step = max(int(width / self.width + 1e-6), 1)
        edges = self.edges[1 if self.edges[1] > 1.5 * self.width else 0 :]  # not the one long bin of zeros
        edges = edges[edges <= end * (1 + 1e-9)][::step]
        below = np.arange(edges[0], 0.0, -step * self.width)[:0:-1]
        above = np.arange(edges[-1], end, step * self.width)[1:] if pad else np.zeros(0)
        return np.concatenate([below, edges, above])

    def estimate(self, edges: NDArray) -> Estimate:
        """The means between these edges. A table has no blocks, so its errors come from its scatter.

        The noise of a histogram goes as the root of its counts. Its size is taken from the median of the fourth
        differences, to which a smooth curve adds little but at a sharp peak.
        """
        sizes = np.diff(self.edges**self.power)
        shape = np.sqrt(self.values / sizes)
        is_sampled = (self.values > 0.05 * self.values.max())[2:-2]
        scatter = np.abs(np.diff(self.values, 4))[is_sampled] / shape[2:-2][is_sampled]
        level = np.median(scatter) / (MEDIAN_SIZE * FOURTH_DIFFERENCE) if len(scatter) else 0.0
        values = self.on(edges)
        return Estimate.of(values, level * np.sqrt(values / np.diff(edges**self.power)))
