"""Fit a model's friction: try each kind that suits, refine it in runs, and keep the simplest that holds."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from hpccg.errors import HpccgError, InputError, SimulationError
from hpccg.fit.fitter import Account, Fitter, only_state
from hpccg.fit.friction.dynamics import Friction
from hpccg.fit.friction.sampling import FrictionSampler, methods_for, why_no_dynamics
from hpccg.fit.friction.settings import Dynamics
from hpccg.fit.runner import Runner, Trial, model_motion
from hpccg.model.friction import LangevinTerm
from hpccg.model.model import Model
from hpccg.parallel.messages import log
from hpccg.states.state import State
from hpccg.stream import remember_together
from hpccg.system.system import System
from hpccg.targets.dynamics import CentreDiffusion, VelocityCorrelation, Viscosity
from hpccg.targets.statistics import Verdict, overall
from hpccg.targets.stretch import Stretch

PAIR_SHARE = 0.3  # of the fitted stretch, for the friction between pairs where that is refined anyway
JOBS = ("check", "memory")  # the checkpoints of the first and the second candidate
WITH_MEMORY = {"langevin": "gle", "dpd": "non-markovian-dpd"}


@dataclass
class Candidate:
    """How one kind of friction does beside the fitted stretch.

    Attributes:
        score: its worst error, less twice the noise, over the tolerance.
    """

    method: str
    verdict: Verdict
    score: float
    diffusion_ratio: float
    vacf_error: float


def simplest(candidates: Sequence[Candidate]) -> int:
    """The first that is met; or else the closest of those that are undecided; or else the closest."""
    verdicts = [each.verdict for each in candidates]
    if "met" in verdicts:
        return verdicts.index("met")
    return min(range(len(candidates)), key=lambda k: (verdicts[k] == "missed", candidates[k].score))


def _aims(method: str) -> set[str]:
    """Only friction between pairs keeps the momentum, and so has a viscosity to speak of."""
    return {"vacf", "diffusion", "viscosity"} if method.endswith("dpd") else {"vacf", "diffusion"}


def _candidate(friction: Friction, trial: Trial) -> Candidate:
    targets = [
        kind() for kind in (VelocityCorrelation, CentreDiffusion, Viscosity) if kind.name in _aims(friction.method)
    ]
    findings = list(filter(None, (target.judge(trial.state.fitted, trial.stretch) for target in targets)))
    vacf, diffusion = findings[:2]
    scores = [((each.error or 0.0) - 2 * (each.noise or 0.0)) / each.tolerance for each in findings]
    fine, coarse = np.sum(
        [[each.weight * run[0] for run in (each.fine, each.coarse or [])] for each in diffusion.curves], axis=0
    )
    verdict = overall([each.verdict for each in findings])
    return Candidate(friction.method, verdict, max(scores), coarse / fine, vacf.error or 0.0)


class FrictionFitter(Fitter):
    """Gives a model the dynamics of the fine system.

    Args:
        guide: the fitter of the conservative forces.
        is_run: whether the model is to be run. If not, the friction stays as it was measured.
    """

    def __init__(self, dynamics: Dynamics, guide: Fitter, is_run: bool) -> None:
        self._dynamics, self._guide, self._is_run, self._is_auto = dynamics, guide, is_run, dynamics.method == "auto"
        self._sampler: FrictionSampler | None = None
        self._kept: Friction | None = None
        self._candidates: list[Candidate] = []
        self._dropped: list[str] = []

    def prepare(self, state: State, sites: System) -> None:
        state.velocity_every, state.longest_lag = self._dynamics.every, self._dynamics.length
        if self._dynamics.method in ("none", "auto"):
            return
        cure = 'Set `coarsen.dynamics.method = "none"`.'
        if state.beads:
            raise InputError(f"a path integral has no real time, so it has no dynamics to fit. {cure}")
        if state.mapping.settings().get("virtual_sites"):
            raise InputError(f"no dynamics is fitted for virtual sites, whose masses are not the molecule's. {cure}")

    def blank(self, model: Model, sites: System) -> Model:
        if self._dynamics.method in ("langevin", "gle"):
            return model.with_parts(LangevinTerm(dict.fromkeys(sites.types, 1.0)))
        return model

    def watch(self, state: State) -> None:
        dynamics, source = self._dynamics, state.source
        if dynamics.method == "none" or not state.is_sampled:
            return
        self._methods = [dynamics.method]
        if self._is_auto:
            if reason := source.remember("why no dynamics", lambda: why_no_dynamics(state, dynamics, self._is_run)):
                log.info("chose to fit no dynamics, since %s", reason)
                return
            self._methods = source.remember(
                "candidates", lambda: methods_for(source, state.mapping, state.first_frame())
            )
            log.info("chose to try the dynamics %s", " and ".join(self._methods))
        self._sampler = FrictionSampler(
            state, dynamics, self._methods, self._guide, PAIR_SHARE if self._is_auto else 1.0
        )

    @property
    def tunes_by_runs(self) -> bool:
        return self._is_auto and self._sampler is not None

    def _with_friction(self, model: Model, friction: Friction, state: State, runner: Runner) -> Model:
        dt = runner.check.dt or friction.time_step(runner.time_step(model, [state]))
        model = model.with_parts(friction.term())
        model.dt = dt
        return model

    def _try(self, model: Model, friction: Friction, state: State, runner: Runner, job: str) -> Trial:
        asked = asdict(replace(self._dynamics, method=friction.method))
        facts = {"dynamics": {name: value for name, value in asked.items() if name != "plateau"}}
        if model.thermostat() is None:
            facts["start"] = friction.facts()
        trial, is_precise = runner.trial(model, state, job, facts), self._is_auto or not state.is_from_release_1
        assert model.dt
        trial.steps = friction.steps_for(model.dt, trial.steps, is_precise)
        with trial.blamed():
            friction.refine(trial)
        runner.fitting_runs += friction.rounds
        trial.measure(model_motion(state, model.dt), is_thinned=is_precise)
        return trial

    def fit(self, model: Model, states: Sequence[State], runner: Runner) -> Model:
        if self._sampler is None:
            return model
        state, tried = only_state(states, "the fit of the friction"), list[tuple[Friction, Trial]]()
        assert state.fitted.motion
        fine = state.fitted.motion.result()
        for method, job in zip(self._methods, JOBS, strict=False):
            try:
                friction = self._sampler.friction(replace(self._dynamics, method=method), fine)
            except HpccgError as error:
                if not self._is_auto:
                    raise
                self._dropped.append(f"the dynamics {method} could not be fitted: {error}")
                continue
            if not self._is_run:
                self._kept = friction
                return self._with_friction(model, friction, state, runner)
            try:
                tried.append(
                    (
                        friction,
                        self._try(self._with_friction(model, friction, state, runner), friction, state, runner, job),
                    )
                )
            except SimulationError as error:
                if not self._is_auto:
                    raise
                self._dropped.append(f"the dynamics {method} was dropped: {error}")
        if not tried:
            return model
        self._kept, trial = tried[self._choose(tried, state) if self._is_auto else 0]
        runner.fitting_runs += len(tried) - 1
        runner.keep(trial)
        return trial.model

    def _choose(self, tried: list[tuple[Friction, Trial]], state: State) -> int:
        """The choice is remembered, since the run that is kept may be extended before a restart."""
        streams = [state.source, *(trial.simulation for _, trial in tried)]
        name = "the candidates " + " ".join(trial.signature for _, trial in tried)
        saved = remember_together(streams, name, lambda: [asdict(_candidate(*each)) for each in tried])
        self._candidates = [Candidate(**each) for each in saved]
        return simplest(self._candidates)

    def aims(self) -> set[str]:
        return _aims(self._kept.method) if self._kept else set()

    def advice(self, target: str) -> str:
        if self._kept is None or target not in self.aims():
            return ""
        method, rounds = self._kept.method, self._kept.rounds
        if target == "viscosity":
            return (
                "The friction is fitted to the diffusion, and the viscosity follows from its range. Change that with "
                '`coarsen.dynamics.cutoff` and `coarsen.dynamics.method = "non-markovian-dpd"`, or map to '
                "smaller sites."
            )
        if target == "vacf" and method in WITH_MEMORY:
            setting = f'`coarsen.dynamics.method = "{WITH_MEMORY[method]}"`'
            return f"A friction with no memory cannot shape the VACF. Set {setting}."
        if target == "vacf":
            return (
                "Give the kernels more oscillators with `coarsen.dynamics.terms`, or raise `coarsen.dynamics.rounds`."
            )
        if rounds == self._dynamics.rounds:
            return f"Refine the friction for longer, with `coarsen.dynamics.rounds = {rounds + 4}`."
        return (
            "The friction matches the stretch that it was fitted to, within the noise of both. Sample the fine system "
            "for longer, and raise `coarsen.check.steps`."
        )

    def account(self, fine: Stretch, model: Stretch | None) -> Account:
        if self._kept is None or fine.motion is None:
            row = "not fitted: the model gives structure, and its time scale is not the fine system's"
            return Account(rows={"Dynamics": row}, warnings=self._dropped)
        motion = fine.motion.result()
        windows = {kind: each.window for kind, each in motion.molecules.items()}
        coarse = model.motion.result(windows) if model and model.motion else None
        account = self._kept.account(motion, coarse, fine.scope.units)
        account.entries["candidates"] = list(map(asdict, self._candidates))
        account.warnings += self._dropped
        for each in self._candidates:
            outcome = "kept" if each.method == self._kept.method else "not kept"
            account.rows[f"Candidate {each.method}"] = (
                f"{outcome}. Beside the fitted stretch it is {each.verdict}: its diffusion is "
                f"{each.diffusion_ratio:.3f} times the fine one, and its VACF differs by {each.vacf_error:.1%}."
            )
        return account
