"""Correct a fitted model until its structure is the fine system's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpccg.errors import InputError, not_negative, whole
from hpccg.fit.fitter import Account, Fitter, only_state
from hpccg.fit.runner import Runner
from hpccg.fit.structure.base import STRUCTURAL, aim_at_pressure, is_exact, is_refinable
from hpccg.fit.structure.boltzmann import BoltzmannInversion
from hpccg.model.model import Model
from hpccg.parallel.messages import log
from hpccg.states.state import State
from hpccg.system.system import System
from hpccg.targets.distributions import RadialDistributions
from hpccg.targets.stretch import Stretch

NODES, SITE_STEPS, FEWEST_STEPS, MOST_STEPS = 64, 6_000_000, 2000, 40_000
LEAST_TOLERANCE, TOLERANCE_PER_NOISE = 0.008, 2.5


class Refinement(BoltzmannInversion):
    """Boltzmann inversion that starts from the fitted forces, and keeps any many-body terms. For `coarse_grain`.

    Args:
        iterations: at most so many.
        steps: of each. By default, from the number of sites.
        tolerance: it ends once no distribution differs by more. By default, from the noise of the fine RDFs.
        pressure: one to reach too, or True for the fine system's.
        update, damping: as for `BoltzmannInversion`.
    """

    title = "the refinement"
    table = "coarsen.refine"
    guide: Fitter  # whose forces it corrects

    def __init__(
        self,
        iterations: int = 20,
        *,
        steps: int | None = None,
        tolerance: float | None = None,
        pressure: float | bool = False,
        update: str = "hnc",
        damping: float | None = None,
    ) -> None:
        super().__init__(iterations=iterations, pressure=pressure, update=update, damping=damping)
        self._is_possible, self._warnings = True, list[str]()
        self._given_steps = None if steps is None else whole("steps", steps, 100)
        self._given_tolerance = None if tolerance is None else not_negative("tolerance", tolerance)

    def settings(self) -> dict[str, Any]:
        return {"method": "refinement"}

    def choose_grid(self, frame: System) -> float:
        if self.cutoff is None:
            self.cutoff = min(self.guide.reach(frame) or np.inf, 0.99 * frame.box.half_width)
            self.spacing = self.cutoff / NODES
        return super().choose_grid(frame)

    def plan(self, sites: System, noise: float, least_steps: int) -> None:
        """`noise` is the largest standard error of the fine RDFs."""
        usual = int(np.clip(SITE_STEPS // sites.size, FEWEST_STEPS, MOST_STEPS))
        self.steps = self._given_steps or max(usual, least_steps)
        chosen = float(f"{max(LEAST_TOLERANCE, TOLERANCE_PER_NOISE * noise):.2g}")
        self.tolerance = chosen if self._given_tolerance is None else self._given_tolerance

    def prepare(self, state: State, sites: System) -> None:
        aim_at_pressure(state, self.pressure, self.table)
        if not is_refinable(state):
            log.info("the forces are not refined, since the sites are rings or virtual")
            self._is_possible = False

    def blank(self, model: Model, sites: System) -> Model:
        return model

    def watch(self, state: State) -> None:
        if self._is_possible:
            state.observe(self)

    def reach(self, sites: System) -> None:  # type: ignore[override]
        return None

    @property
    def tunes_by_runs(self) -> bool:
        return self._is_possible

    def fit(self, model: Model, states: Sequence[State], runner: Runner) -> Model:
        state = only_state(states, self.title)
        if not self._is_possible or (is_exact(self.guide, model) and self.pressure is False):
            return model
        rdfs = RadialDistributions().compare(state.fitted, None)
        noise = max((np.nan_to_num(each.fine.error, nan=1.0).max() for each in rdfs), default=1.0)
        self.dt = runner.check.dt
        self.plan(state.sites, noise, state.run_plan.least_model_steps if state.run_plan else 0)
        try:
            return self.invert(model, state, runner, model)
        except InputError as error:
            self._warnings.append(f"the forces were not refined: {error}")
            return model

    def advice(self, target: str) -> str:
        if self._inversion is None and self._is_possible and target in STRUCTURAL:
            return "Try a longer `coarsen.forces.cutoff`, or a finer `coarsen.forces.spacing`."
        return super().advice(target)

    def account(self, fine: Stretch, model: Stretch | None) -> Account:
        if self._inversion is None:
            return Account(warnings=self._warnings)
        account = self._inversion.account(fine.scope.units)
        rows = {"Refinement": "by Boltzmann inversion, from those forces"} | account.rows
        return Account({"refinement": account.entries}, rows, account.figures, account.warnings)
