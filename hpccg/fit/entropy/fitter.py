"""The fitter that minimises the relative entropy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from hpccg.errors import InputError, finite, positive, whole
from hpccg.fit.entropy.moments import Grid, Layout, ReferenceMoments
from hpccg.fit.entropy.problem import Problem
from hpccg.fit.entropy.reference import reference_of
from hpccg.fit.entropy.search import Progress, Search
from hpccg.fit.fitter import Account, Fitter
from hpccg.fit.runner import Runner
from hpccg.fit.structure.base import (
    STRUCTURAL,
    ForceFit,
    aim_at_pressure,
    fitted_terms,
    is_exact,
    is_refinable,
    many_body_terms,
)
from hpccg.fit.structure.given_targets import checked_targets, given_distributions, reach_of_targets
from hpccg.fit.structure.support import with_safe_dihedrals
from hpccg.model.model import Model
from hpccg.model.plots import Figure, Line, Panel
from hpccg.model.term import Term
from hpccg.parallel.messages import log
from hpccg.states.state import State
from hpccg.system.system import System
from hpccg.targets.distributions import longest_bond
from hpccg.targets.pressure import wanted_pressure
from hpccg.targets.stretch import Stretch

PAIR_INTERVALS, PAIR_STRIDE = 200, 2  # of the grid; and between two knots, if the spacing is given
USUAL_KNOTS = 50  # of a pair, at most, if it is not
BOND_INTERVALS, ANGLE_INTERVALS = 240, 180
MOST_UNKNOWNS = 4000
SITE_STEPS, FEWEST_STEPS, MOST_STEPS = 4_000_000, 3000, 10_000  # of the first run
STEPS_PER_UNKNOWN = 60


class RelativeEntropy(ForceFit):
    """Finds the model whose frames are most like the fine system's, by Newton steps on all its terms at once.

    Give it to `coarse_grain` as `forces`, where it needs no forces in the frames; or as `refine`, where it starts from
    the matched forces and takes their cutoff and terms. Each step runs the model at every state.

    Args:
        cutoff: the range of the pair potentials. By default as for `ForceMatching`.
        spacing: between their knots. By default r / 24 at the distance r, and even within the core.
        targets: files of distributions in place of the sampled ones, as for `BoltzmannInversion`.
        iterations: at most so many runs at each state.
        steps: of the first run. Later ones are up to 64 times as long. By default, from the size of the fit.
        dt: the time step. By default, from the stiffest force.
        pressure: one that the model must have too, or True for the fine system's. It costs some structure.
        three_body, local_density, terms: further terms to fit, as for `ForceMatching`.
    """

    method, title = "relative-entropy", "relative entropy"
    guide: Fitter | None = None  # for a refinement: the fitter whose forces it starts from

    def __init__(
        self,
        cutoff: float | None = None,
        spacing: float | None = None,
        *,
        targets: Mapping[str, Mapping[Any, Any]] | None = None,
        iterations: int = 20,
        steps: int | None = None,
        dt: float | None = None,
        pressure: float | bool = False,
        three_body: Mapping[str, float] | None = None,
        local_density: Mapping[str, Any] | None = None,
        terms: Sequence[Term] = (),
    ) -> None:
        super().__init__(cutoff, spacing)
        self.targets, self.iterations = checked_targets(targets), whole("iterations", iterations, 0)
        self.steps, self.dt = (
            None if steps is None else whole("steps", steps, 100),
            None if dt is None else positive("dt", dt),
        )
        self.pressure = pressure if isinstance(pressure, bool) else finite("pressure", pressure)
        self.linear = many_body_terms(three_body, local_density, terms)
        self._asked: dict[str, Any] = {"method": self.method, "cutoff": cutoff, "spacing": spacing}
        self._asked |= {"three_body": three_body, "local_density": local_density}
        self._is_possible, self._warnings = True, list[str]()
        self._layout: Layout | None = None
        self._observers: dict[str, ReferenceMoments] = {}
        self._progress: Progress | None = None

    @property
    def _table(self) -> str:
        return "coarsen.refine" if self.guide else "coarsen.forces"

    def settings(self) -> dict[str, Any]:
        return self._asked

    def _longest_cutoff(self, frame: System) -> float:
        return min(0.95 * frame.box.half_width, reach_of_targets(self.targets))

    def choose_grid(self, frame: System) -> float:
        if self.guide and self.cutoff is None:
            guide = self.guide.rehearsal() if self._is_rehearsal and isinstance(self.guide, ForceFit) else self.guide
            self.cutoff = guide.reach(frame)
        cutoff, pairs = self.choose_cutoff(frame), len(frame.types) * (len(frame.types) + 1) // 2
        if not 4 <= (cutoff / self.spacing if self.spacing else USUAL_KNOTS) <= MOST_UNKNOWNS / pairs:
            raise InputError(
                f"relative entropy: for {len(frame.types)} site types, the cutoff {cutoff:g} must be 4 to "
                f"{MOST_UNKNOWNS // pairs} times the spacing. Change `{self._table}.spacing`."
            )
        return cutoff

    def prepare(self, state: State, sites: System) -> None:
        aim_at_pressure(state, self.pressure, self._table)
        if self.guide and not is_refinable(state):
            log.info("the forces are not refined, since the sites are rings or virtual")
            self._is_possible = False
            return
        if "half_bond" in sites.particles:
            raise InputError(
                'relative entropy does not fit virtual sites. Set `coarsen.forces.method = "force-matching"`.'
            )
        if self.guide:
            self.linear = [*getattr(self.guide, "linear", ()), *self.linear]
            self.linear = list({term.kind: term for term in self.linear}.values())
        targets = state.targets or (self.targets if state.is_source else {})
        state.scope.given = given_distributions(targets, sites, self.rehearsal().choose_grid(sites), self.title)
        if self.linear and not state.is_sampled:
            raise InputError(
                "relative entropy needs frames to fit a many-body term, and not files of distributions alone"
            )

    def blank(self, model: Model, sites: System) -> Model:
        return model if self.guide else super().blank(model, sites)

    def reach(self, sites: System) -> float:
        return self.choose_grid(sites) if self._is_possible else 0.0

    def _grids(self, sites: System) -> dict[str, list[Any]]:
        cutoff = self.choose_grid(sites)
        intervals = PAIR_STRIDE * round(cutoff / self.spacing) if self.spacing else PAIR_INTERVALS
        grids: dict[str, list[Any]] = {"pairs": [cutoff, intervals]}
        for family in fitted_terms(sites):
            grids[family] = [180.0 if family == "angles" else 360.0, ANGLE_INTERVALS]
        if "bonds" in grids:
            grids["bonds"] = [float(f"{2 * longest_bond(sites):.2g}"), BOND_INTERVALS]
        return grids

    def watch(self, state: State) -> None:
        if not self._is_possible:
            return
        sites = state.mapping.outline(state.first_frame())
        grids = state.shared("grids of relative entropy", lambda: self._grids(sites))
        if self._layout is None:
            others = sum(len(term.unknowns(sites.types)) for term in self.linear)
            self.cutoff, stride = grids["pairs"][0], PAIR_STRIDE if self.spacing else None
            by_family = {name: Grid(*each) for name, each in grids.items()}
            self._layout = Layout(by_family, sites.types, fitted_terms(sites), others, stride)
        self._observers[state.name] = observer = ReferenceMoments(self._layout, self.linear)
        if state.is_sampled:
            state.observe(observer)

    @property
    def tunes_by_runs(self) -> bool:
        return bool(self.guide) and self._is_possible

    def fit(self, model: Model, states: Sequence[State], runner: Runner) -> Model:
        if self._layout is None or (is_exact(self.guide, model) and self.pressure is False):
            return model
        references = [reference_of(state, self._layout, self._observers[state.name].sums) for state in states]
        for state, reference in zip(states, references, strict=True):
            reference.pressure = None if self.pressure is False else wanted_pressure(state.fitted)
        try:
            problem = Problem(self._layout, states, references, with_safe_dihedrals(model, states), self.linear)
        except InputError as error:
            if not self.guide:
                raise
            self._warnings.append(f"the forces were not refined: {error}")
            return model
        self._warnings += problem.warnings
        steps = self.first_steps(states[0].sites, len(problem.start) // len(states))
        facts = {
            "temperatures": [state.temperature for state in states],
            "frames": [each.frames for each in references],
            "pressure": self.pressure,
        }
        search = Search(problem, runner, steps, self.dt or runner.check.dt, facts)
        search.run(self.iterations)
        self._progress, better = search.progress, search.model()
        better.explained = model.explained if self.guide else math.nan
        return better

    def aims(self) -> set[str]:
        return set() if self.pressure is False else {"pressure"}

    def first_steps(self, sites: System, unknowns: int = 0) -> int:
        """A larger box gives a better gradient, but only more frames give a better Hessian."""
        wanted = max(SITE_STEPS // sites.size, STEPS_PER_UNKNOWN * unknowns)
        return self.steps or int(np.clip(wanted, FEWEST_STEPS, MOST_STEPS))

    def _why_unconverged(self) -> str:
        assert self._progress
        if self._progress.setbacks_in_a_row:
            last = self._progress.history[-1]
            return f"its last step was given up, since {last.setback}. Try a shorter `{self._table}.dt`."
        return f"it had no more runs. Raise `{self._table}.iterations`."

    def advice(self, target: str) -> str:
        if self._progress is None or target not in (*STRUCTURAL, "pressure"):
            return ""
        if not self._progress.converged:
            return f"The fit did not converge: {self._why_unconverged()}"
        return (
            "The fit converged, so these terms can do no better. Try a longer `coarsen.forces.cutoff` or a finer "
            f"`{self._table}.spacing`, add `coarsen.forces.local_density`, or map to smaller sites."
        )

    def account(self, fine: Stretch, model: Stretch | None) -> Account:
        progress = self._progress
        if progress is None:
            return Account(warnings=self._warnings)
        tried = [(k, each) for k, each in enumerate(progress.history, start=1) if each.errors]
        kept = max((k for k, each in tried if not each.setback), default=0)
        own = {
            "method": self.method,
            "iterations": list(map(asdict, progress.history)),
            "converged": progress.converged,
        }
        own |= {"kept": kept, "steps": progress.steps, "tolerance": None, "pressure": fine.scope.pressure}
        entries: dict[str, Any] = {"refinement": own}
        rows = {"Refinement": "by relative entropy, from those forces"}
        if not self.guide:
            entries = self.grid_entries(math.nan)
            entries["fit"] |= own
            entries["frames"] = sum(each.sums.get("frames", 0) for each in self._observers.values())
            rows = {
                "Forces": f"relative entropy, on cubic splines with knots {self.grid_words(fine.scope.units.length)}"
            }
        ended = "reached" if progress.converged else "did not reach"
        rows["Iterations"] = f"{len(progress.history)}, which {ended} the noise floor"
        if self.pressure is not False:
            rows["Price of the pressure"] = f"{progress.price:.2g} in the relative entropy of the whole box"
        account = Account(entries, rows, warnings=list(self._warnings))
        if kept and not progress.converged:
            errors = progress.history[kept - 1].errors
            worst = max(errors, key=errors.__getitem__)
            account.warnings.append(
                f"relative entropy did not converge: {self._why_unconverged()} The model is that of run {kept}, whose "
                f"error was {errors[worst]:.3g}, for the {worst}."
            )
        if tried:
            numbers = [k for k, _ in tried]
            lines = [
                Line(numbers, [each.errors[name] for _, each in tried], name, style="series")
                for name in tried[0][1].errors
            ]
            excess = [
                Line(numbers, [each.excess for _, each in tried]),
                Line([0, numbers[-1] + 1], [1, 1], style="guide"),
            ]
            panels = [
                Panel("run", "largest difference from the target", lines, y_scale="log"),
                Panel("run", "times the noise floor", excess, y_scale="log"),
            ]
            account.figures.append(Figure("Convergence of the relative entropy", panels))
        return account
