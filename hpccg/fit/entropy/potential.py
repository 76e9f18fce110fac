"""One potential of a relative-entropy fit: a cubic spline over the sampled range, with soft walls outside."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.fit.entropy.moments import POWERS, Grid
from hpccg.fit.structure.tables import tabulate
from hpccg.model.tables import FittedTable, as_fitted, label_of
from hpccg.observe.structure import ball_volume

KNOTS_PER_RADIUS = 24  # by default a pair's knots are r over this apart, since an RDF is smoother further out
RISEN, KNOTS_PER_RISE = 0.9, 8  # a soft core has so many knots from where its RDF begins to where it has this value
KNOT_SAMPLES = 1000  # that an ideal gas would put between two knots, at least
KNOTS_PER_PEAK = 6  # of a bonded term, in a width of one over its highest density
FEWEST_KNOTS = 4
EDGE_SAMPLES, EDGE_SHARE = 30.0, 1e-4  # the sampled range leaves out this many samples, or this share if that is more
CONTACT = 1e-3  # the value of an RDF below which a pair is in its core
COMMON, LEAST_WEIGHT = 0.3, 0.2  # a change where samples are rarer than this counts for less in the size of a step
OFTEN = 0.05  # of the usual density of samples, above which the time step must resolve the motion
WALL_HEIGHT = 8.0  # in kT: a wall curves as an exponential of this height and of the same slope would
BOND_BARRIER = 20.0  # in kT: from the shortest sampled bond to one of no length, and from the longest outward
BOND_REACH = 2.0  # standard deviations of a bond, within which it meets that outward barrier
SMOOTH = 1.0  # in kT: the usual third difference of the coefficients of a potential of mean force
NEAR_MEAN_FORCE = 0.5  # in kT: how far their first differences usually are from those of the mean force


class SplinePotential:
    """u(x) = Σ c φ(x) + wall. Outside the sampled range each φ goes on straight, and the wall adds a curvature.

    Args:
        counts: the samples in each interval of the grid, over all frames and states.
        ideal: those that would be there with no potential.
        pair_stride: the intervals between the knots of a pair, if they are to be even.

    Attributes:
        size: the number of coefficients.
        low, high: the sampled range.
        on_grid: each φ at the centre of each interval.
        usual: the part of it that the sites often visit.
    """

    def __init__(
        self,
        family: str,
        name: Any,
        grid: Grid,
        counts: NDArray,
        ideal: NDArray,
        kt: float,
        pair_stride: int | None = None,
    ) -> None:
        self.family, self.name, self.label = family, name, label_of(family, name)
        self.grid, self._counts, self._ideal, self._kt = grid, counts, ideal, kt
        self.is_periodic = family in ("dihedrals", "impropers")
        self._knots = grid.width * np.array(
            self._pair_knots(pair_stride) if family == "pairs" else self._bonded_knots()
        )
        self.low, self.high, self._spacing = float(self._knots[0]), float(self._knots[-1]), np.diff(self._knots).min()
        self._ties = self._tied_functions()
        self.size = self._ties.shape[1]
        self.on_grid = self.functions(grid.centres)
        inside = (grid.centres > self.low) & (grid.centres < self.high)
        density = _smoothed(counts / ideal if family == "pairs" else counts)[inside]
        usual = counts.sum() / ideal.sum() if family == "pairs" else density.max()
        often = grid.centres[inside][density >= OFTEN * min(usual, density.max())]
        self.usual = float(often[0]), float(often[-1])
        self._probes, self._shares = self.on_grid[inside], density / density.sum()
        self._weights = np.sqrt(density / (COMMON * usual)).clip(LEAST_WEIGHT, 1.0)

    def _pair_knots(self, stride: int | None) -> list[int]:
        """In intervals of the grid, from the cutoff inward to where the core begins."""
        intervals, expected = self.grid.intervals, self._ideal * self._counts.sum() / self._ideal.sum()
        first = int(np.argmax(np.cumsum(self._counts) > np.maximum(EDGE_SAMPLES, CONTACT * expected)))
        beyond = _smoothed(self._counts)[first:] >= RISEN * _smoothed(expected)[first:]
        risen = first + int(np.argmax(beyond))
        least = max(risen / KNOTS_PER_RADIUS, (risen - first) / KNOTS_PER_RISE, 1)
        knots = [intervals]
        while knots[-1] > first or len(knots) <= FEWEST_KNOTS:
            step = stride or round(max(knots[-1] / KNOTS_PER_RADIUS, least))
            while not stride and step < knots[-1] and expected[knots[-1] - step : knots[-1]].sum() < KNOT_SAMPLES:
                step += 1
            knots.append(knots[-1] - min(step, intervals // FEWEST_KNOTS))
        if knots[-1] < 0 and len(knots) <= FEWEST_KNOTS + 1:
            knots[-1] = 0
        return [knot for knot in reversed(knots) if knot >= 0]

    def _bonded_knots(self) -> list[int]:
        """In intervals of the grid, over all but the far tails."""
        intervals, counts = self.grid.intervals, self._counts
        widest = min(counts.sum() / (KNOTS_PER_PEAK * _smoothed(counts).max()), intervals / 12)
        stride = max(n for n in range(1, max(int(widest), 1) + 1) if intervals % n == 0)
        if self.is_periodic:
            return list(range(0, intervals + 1, stride))
        left_out = max(EDGE_SAMPLES, EDGE_SHARE * counts.sum())
        first = int(np.argmax(np.cumsum(counts) > left_out)) // stride
        last = max(intervals // stride - int(np.argmax(np.cumsum(counts[::-1]) > left_out)) // stride, FEWEST_KNOTS)
        first = max(min(first, last - FEWEST_KNOTS), int(self.family == "bonds"))
        return [stride * k for k in range(first, last + 1)]

    def _tied_functions(self) -> NDArray:
        """The B-splines that make up each φ. The ends of a periodic spline are one, and a pair's ends at 0."""
        size = len(self._knots) + 2
        ties = np.eye(size)
        if self.is_periodic:
            return np.eye(size - 3)[np.arange(size) % (size - 3)]
        kept = np.ones(size, bool)
        if self.family == "pairs":
            at_cutoff = self._splines(ties)(self.high)
            ties[-1], kept[-1] = -at_cutoff / at_cutoff[-1], False
        if self.family == "angles" and self.high > self.grid.end * (1 - 1e-9):  # a straight angle feels no force
            ties[-1, -3], kept[-1] = 1.0, False
        if self.family in ("pairs", "angles") and self.low == 0:
            ties[0, 2], kept[0] = 1.0, False
        return ties[:, kept]

    def _splines(self, ties: NDArray) -> Any:
        from scipy.interpolate import BSpline

        knots = self._knots
        return BSpline(np.concatenate([2 * knots[0] - knots[3:0:-1], knots, 2 * knots[-1] - knots[-2:-5:-1]]), ties, 3)

    def functions(self, x: NDArray, derivative: int = 0) -> NDArray:
        """Each φ, or its first derivative, with the shape (points, size)."""
        splines, inside = self._splines(self._ties), x.clip(self.low, self.high)
        values = splines(inside, derivative)
        if derivative == 0:
            values += splines(inside, 1) * (x - inside)[:, None]
        return values

    def size_of(self, change: NDArray) -> float:
        """The largest change of the energy that this change of the coefficients makes, where it matters."""
        energies = self._probes @ change
        if self.family != "pairs":
            energies -= self._shares @ energies
        return float(np.abs(self._weights * energies).max())

    def from_moments(self, virial: bool = False) -> NDArray:
        """The matrix that gives the sum of each φ over a frame from that frame's moments, or that of -x dφ/dx."""
        t = (np.arange(POWERS) + 0.5) / POWERS
        points = (self.grid.edges[:-1, None] + t * self.grid.width).ravel()
        values = -points[:, None] * self.functions(points, 1) if virial else self.functions(points)
        values = values.reshape(self.grid.intervals, POWERS, self.size)
        powers = np.linalg.inv(np.vander(t, increasing=True)) @ values
        return np.where(np.abs(powers) > 1e-12, powers, 0.0).reshape(-1, self.size).T

    def differences(self, order: int) -> NDArray:
        """The matrix of such differences of the B-splines' coefficients."""
        return np.diff(self._ties, order, axis=0)

    def _mean_force_potential(self, indirect: NDArray | None) -> NDArray:
        """The smooth spline that is nearest to -kT ln(counts / ideal), and for a pair to the direct part of that.

        In a liquid the wells of a pair come mostly from packing, and as a potential they would demix or condense it.
        So the `indirect` correlation in each interval is added, or failing that, all wells are filled in.
        """
        x, counts = self.grid.centres, self._counts
        used = (x > self.low) & (x < self.high)
        ratio = (counts + 0.5)[used] / self._ideal[used]
        if self.family == "pairs" and indirect is not None:
            ratio *= np.exp(-indirect[used])
            ratio /= ratio[-max(len(ratio) // 8, 1) :].mean()
        elif self.family == "pairs":
            ratio = np.maximum.accumulate(_smoothed((counts + 0.5)[used]) / _smoothed(self._ideal[used]))
            ratio /= ratio[-1]
        weights = np.sqrt(np.minimum(counts[used] + 0.5, 1e4))
        rows = np.vstack([weights[:, None] * self.functions(x[used]), self.differences(3) / SMOOTH])
        wanted = np.append(-weights * np.log(ratio), np.zeros(len(rows) - used.sum()))
        return self._kt * np.linalg.lstsq(rows, wanted, rcond=None)[0]

    def first_guess(self, table: FittedTable | None, indirect: NDArray | None = None) -> NDArray:
        """The table's force as far as its errors allow, and elsewhere the mean force."""
        guess = self._mean_force_potential(indirect)
        if table is not None:
            table, x = as_fitted(table), self.grid.centres
            x = x[(x > max(self.low, table.trusted[0])) & (x < min(self.high, table.trusted[1]))]
            errors = np.nan_to_num(np.interp(x, table.r, table.error))
            weights = 1 / np.hypot(errors, 0.02 * self._kt / self._spacing)
            rows = np.vstack(
                [-weights[:, None] * self.functions(x, 1), self.differences(1) / (NEAR_MEAN_FORCE * self._kt)]
            )
            wanted = np.append(weights * (table(x)[1] + self.functions(x, 1) @ guess), np.zeros(len(rows) - len(x)))
            guess = guess + np.linalg.lstsq(rows, wanted, rcond=None)[0]
        return guess

    def _soft_walls(self, coefficients: NDArray) -> tuple[float, float]:
        """The least curvatures that keep samples out of where the fine system had none."""
        slopes = self.functions(np.array([self.low, self.high]), 1) @ coefficients
        low, high = slopes**2 / (WALL_HEIGHT * self._kt)
        if self.family != "pairs":
            spread = float(np.cov(self.grid.centres, aweights=self._counts, ddof=0)) + self._spacing**2
            if self.family == "bonds":  # one of no length, or of half the box, would end the run
                barrier, beyond = BOND_BARRIER * self._kt, BOND_REACH * math.sqrt(spread)
                low = max(low, 2 * (barrier + slopes[0] * self.low) / self.low**2) if self.low else low
                high = max(high, 2 * (barrier - slopes[1] * beyond) / beyond**2)
            return max(low, self._kt / spread), max(high, self._kt / spread)
        inside = self.grid.centres < self.low
        expected = self._ideal[inside].sum() * self._counts.sum() / self._ideal.sum()
        barrier = 2 * self._kt * math.log1p(expected / (self._counts[inside].sum() + 1))
        depth = 0.5 * self.low or math.inf
        return max(low, 2 * (barrier + slopes[0] * min(depth, self.high)) / depth**2), 0.0

    def table(self, coefficients: NDArray, with_walls: bool = True) -> FittedTable:
        low_wall, high_wall = self._soft_walls(coefficients) if with_walls else (0.0, 0.0)

        def force(x: NDArray) -> NDArray:
            walls = low_wall * np.maximum(self.low - x, 0) - high_wall * np.maximum(x - self.high, 0)
            return walls - self.functions(x, 1) @ coefficients

        end = 2 * self.grid.end if self.family == "bonds" else self.grid.end
        table = tabulate(self.label, end, self._spacing, force, from_zero=self.family not in ("pairs", "bonds"))
        if self.family != "pairs":
            table.energy -= table.energy.min()
        table.trusted, table.error = (self.low, self.high), np.full(len(table.r), np.nan)
        return table


def _smoothed(counts: NDArray) -> NDArray:
    return np.convolve(counts, [0.25, 0.5, 0.25], "same")


def free_measure(family: str, grid: Grid, dimensions: int) -> NDArray:
    """What share of its samples a coordinate with no potential has in each interval, up to a factor."""
    if family in ("pairs", "bonds"):
        return np.diff(ball_volume(grid.edges, dimensions))
    if family == "angles" and dimensions == 3:
        return -np.diff(np.cos(np.radians(grid.edges)))
    return np.full(grid.intervals, grid.width)
