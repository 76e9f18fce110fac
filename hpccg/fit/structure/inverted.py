"""One potential of a Boltzmann inversion: its first guess, its update and its table."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.fit.structure.tables import tabulate
from hpccg.model.tables import FittedTable
from hpccg.targets.given import Distribution

FLOOR = 1e-3  # of an RDF, or of a density over its peak: less than this is a wall
FEWEST_SAMPLES = 10  # a bin with fewer says little
NODES_PER_DEVIATION = 3
LARGEST_STEP = 1.0  # in kT


def _edges(family: str, target: Distribution, cutoff: float, spacing: float) -> NDArray:
    if family == "pairs":
        return np.append(0.0, np.arange(round(cutoff / spacing) + 1) + 0.5) * spacing
    centres, weights = 0.5 * (target.edges[1:] + target.edges[:-1]), target.values * np.diff(target.edges)
    step = max(
        math.sqrt(np.cov(centres, aweights=weights, ddof=0)) / NODES_PER_DEVIATION, np.median(np.diff(target.edges))
    )
    if family == "bonds":
        step = float(f"{step:.2g}")
        return step * np.arange(math.ceil(target.edges[1:][target.values > 0][-1] / step) + 4)
    end = 180.0 if family == "angles" else 360.0
    return np.linspace(0.0, end, max(round(end / step), 36) + 1)


class Inverted:
    """The `energy` at the nodes `x`, which are the centres of the bins of the `target` that were sampled."""

    def __init__(
        self, family: str, name: Any, target: Distribution, cutoff: float, spacing: float, kt: float, dimensions: int
    ) -> None:
        self.family, self.name, self._kt = family, name, kt
        self.label = f"{family[:-1]} {'-'.join(name) if family == 'pairs' else name}"
        self.edges, self.is_periodic = _edges(family, target, cutoff, spacing), family in ("dihedrals", "impropers")
        self.target, self.centres = target.on(self.edges), 0.5 * (self.edges[1:] + self.edges[:-1])
        self.scale, self._step = 1.0 if family == "pairs" else self.target.max(), self.edges[-1] - self.edges[-2]
        sampled = self.target > FLOOR * self.scale
        sampled[0] &= family != "pairs"
        first, last = np.flatnonzero(sampled)[[0, -1]] if sampled.any() else (0, 0)
        if family == "pairs":  # from the last gap before the bulk, to the cutoff
            gaps = np.flatnonzero(~sampled[: np.argmax(sampled & (self.target > 0.2))])
            first, last = gaps.max(initial=0) + 1, len(sampled) - 1
        self._nodes = slice(None) if self.is_periodic else slice(first, last + 1)
        self.x = self.centres[self._nodes]
        if len(self.x) < 3 or not sampled.any():
            raise InputError(
                f"ibi: the target of {self.label} is empty or too narrow up to {self.edges[-1]:g}. "
                "Check the cutoff, the "
                "spacing and the units, or sample for longer."
            )
        volume = {"bonds": self.x ** (dimensions - 1), "angles": np.sin(np.radians(self.x)) ** (dimensions - 2)}
        self.energy = -kt * np.log(np.maximum(self.target[self._nodes], FLOOR * self.scale) / volume.get(family, 1.0))

    def misfit(self, values: NDArray, ideal: NDArray | None) -> float:
        """The largest difference from the target; for a term, over its peak. Bins with few `ideal` pairs are noise."""
        counted = True if ideal is None else ideal > 100 * FEWEST_SAMPLES
        return float(np.abs((values - self.target) * counted).max() / self.scale)

    def update(self, values: NDArray, ideal: NDArray | None, damping: float, indirect: Any = 0.0) -> None:
        floor = FLOOR * self.scale + (0.0 if ideal is None else FEWEST_SAMPLES / np.maximum(ideal, 1e-9))
        change = (np.log((values + floor) / (self.target + floor)) + indirect)[self._nodes].clip(
            -LARGEST_STEP, LARGEST_STEP
        )
        # Bins hardly answer to a zigzag, which the noise would then build up. The fixed point is the same.
        smooth = np.convolve(np.pad(change, 1, "wrap" if self.is_periodic else "edge"), [0.15, 0.7, 0.15], "valid")
        self.energy = self.energy + damping * self._kt * smooth

    def _wall(self, side: int) -> tuple[float, float]:
        """The force that restores at the first (0) or last (-1) node, and how it grows outside."""
        inner = side + (1 if side == 0 else -1)
        push = (self.energy[side] - self.energy[inner]) / self._step
        if self.family == "pairs" and (side or self.x[0] < 1.5 * self._step):
            return push, 0.0
        push = max(push, 0.5 * self._kt / self._step)
        return push, 0.5 * push / self._step

    def table(self) -> FittedTable:
        from scipy.interpolate import CubicSpline

        x, end = self.x, self.x[-1] if self.family == "pairs" else self.edges[-1]
        if self.is_periodic:
            curve = CubicSpline(np.append(x, x[0] + end), np.append(self.energy, self.energy[0]), bc_type="periodic")
            table = tabulate(self.label, end, self._step, lambda r: -curve(r, 1), from_zero=True)
        else:
            (low, low_growth), (high, high_growth), energy = self._wall(0), self._wall(-1), self.energy
            if self.family == "angles" and x[-1] > end - self._step:  # a straight angle feels no force
                x, energy, high = np.append(x, end), np.append(energy, energy[-1] + (energy[-1] - energy[-2]) / 8), 0.0
            curve = CubicSpline(x, energy, bc_type=((1, -low), (1, high)))

            def force(r: NDArray) -> NDArray:
                walls = low_growth * np.maximum(x[0] - r, 0) - high_growth * np.maximum(r - x[-1], 0)
                return walls - curve(r.clip(x[0], x[-1]), 1)

            end = float(f"{2 * end:.2g}") if self.family == "bonds" else end
            table = tabulate(self.label, end, self._step, force, from_zero=self.family == "angles")
        table.energy -= table.energy.min() * (self.family != "pairs")
        table.trusted, table.error = (x[0], x[-1]), np.full(len(table.r), np.nan)
        return table


def corrected(table: FittedTable, correction: Inverted) -> FittedTable:
    """The table plus the spline through the correction's energies, which is level outside its nodes."""
    from scipy.interpolate import CubicSpline

    x, energy, r = correction.x, correction.energy, table.r
    if correction.is_periodic:
        curve = CubicSpline(np.append(x, x[0] + 360), np.append(energy, energy[0]), bc_type="periodic")
    else:
        ends = (1, 0.0), "natural" if correction.family == "pairs" else (1, 0.0)
        curve, r = CubicSpline(x, energy - energy[-1], bc_type=ends), r.clip(x[0], x[-1])
    result = copy.copy(table)
    result.energy, result.force = table.energy + curve(r), table.force - curve(r, 1) * (r == table.r)
    return result
