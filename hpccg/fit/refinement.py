"""Correct a fitted model until its structure is the fine system's."""

import copy
from typing import Any

import numpy as np

from hpccg.errors import not_negative, whole
from hpccg.fit.base import ForceFit
from hpccg.fit.boltzmann import BoltzmannInversion
from hpccg.fit.inverted import Inverted
from hpccg.fit.model import FittedTable
from hpccg.system.system import System

NODES, SITE_STEPS, FEWEST_STEPS, MOST_STEPS = 64, 6_000_000, 2000, 40_000
LEAST_TOLERANCE, TOLERANCE_PER_NOISE = 0.008, 2.5


class Refinement(BoltzmannInversion):
    """Boltzmann inversion that starts from the fitted forces, and keeps any many-body terms. For `coarse_grain`.

    Args:
        iterations: at most so many.
        steps: of each. By default, from the number of sites.
        tolerance: it ends once no distribution differs by more. By default, from the noise of the fine RDFs.
        pressure: one to reach too, or True for the fine system's.
    """

    title = "the refinement"
    guide: ForceFit  # whose forces it corrects

    def __init__(
        self,
        iterations: int = 20,
        *,
        steps: int | None = None,
        tolerance: float | None = None,
        pressure: float | bool = False,
    ) -> None:
        super().__init__(iterations=iterations, pressure=pressure)
        self._given_steps = None if steps is None else whole("steps", steps, 100)
        self._given_tolerance = None if tolerance is None else not_negative("tolerance", tolerance)

    def settings(self) -> dict[str, Any]:
        return {"method": "refinement"}

    def choose_grid(self, frame: System) -> float:
        if self.cutoff is None:
            self.cutoff = min(self.guide.choose_grid(frame), 0.99 * frame.box.half_width)
            self.spacing = self.cutoff / NODES
        return super().choose_grid(frame)

    def plan(self, sites: System, noise: float, least_steps: int) -> None:
        """`noise` is the largest standard error of the fine RDFs."""
        usual = int(np.clip(SITE_STEPS // sites.size, FEWEST_STEPS, MOST_STEPS))
        self.steps = self._given_steps or max(usual, least_steps)
        chosen = float(f"{max(LEAST_TOLERANCE, TOLERANCE_PER_NOISE * noise):.2g}")
        self.tolerance = chosen if self._given_tolerance is None else self._given_tolerance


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
