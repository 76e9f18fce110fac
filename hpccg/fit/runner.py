"""Every run of a model, whether to fit it or to judge it, with its checkpoint."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from hpccg.errors import HpccgError, InputError, SimulationError, positive, whole
from hpccg.forces.base import fingerprint
from hpccg.forces.facts import force_facts
from hpccg.io.checkpoint.facts import checksum_of_facts
from hpccg.io.files import WriteError
from hpccg.model.model import Model
from hpccg.model.time_step import safe_time_step
from hpccg.simulation import Simulation
from hpccg.states.migration import migrate
from hpccg.states.state import START, State
from hpccg.system.system import System
from hpccg.targets.motion import MotionPlan
from hpccg.targets.stretch import Stretch, stride_for

JOBS = (
    "check",
    "ibi",
    "memory",
    "final",
    "entropy",
    "accepted",
    "accepted2",
    START,
)  # the checkpoints beside the fine system's
DISCARDED = 0.2  # of a run, while the sites forget the fine system
STEPS_PER_SAMPLE = 20
MOST_FRAMES = 8000


@dataclass(frozen=True)
class Check:
    """How the fitted model is run and compared.

    Args:
        steps: the least length of the run, of which the first fifth is discarded. A friction, a case that plans its
            own fine run, or an undecided verdict may need a longer one. 0 skips it.
        dt: its time step. By default, from the stiffest force in the model.
        cutoff: the range of the RDFs. By default 1.25 times that of the forces, and less than half the box.
        held_out: the last share of the fine run, which no fit sees and the model is judged by. By default 0.45 if the
            forces are refined or the dynamics is "auto", and else 0.
        budget: how many times longer the runs may become, by doubling, to decide the verdict. By default 16, but a fine
            run of stated length is extended only if this is given. If the program chose the length, the fitted stretch
            may grow as much, where its noise would keep the model from its targets.
    """

    steps: int = 20_000
    dt: float | None = None
    cutoff: float | None = None
    held_out: float | None = None
    budget: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= (self.held_out or 0) <= 0.9:
            raise InputError(f"held_out must be a share from 0 to 0.9, not {self.held_out}")
        whole("steps", self.steps, 0)
        for name in ("dt", "cutoff", "budget"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))
        if self.budget is not None and self.budget < 1:
            raise InputError(f"budget must be 1 or greater, not {self.budget}. With 1, no run is extended.")


@contextmanager
def blamed(run: str, key: str, dt: float | None) -> Iterator[None]:
    """Say which run of a model failed, and which key sets its time step."""
    try:
        yield
    except WriteError:
        raise
    except HpccgError as error:
        raise SimulationError(f"{run}, with `{key}` = {dt:g}, failed: {error}") from None


class Trial:
    """A run of one model at one state, which settles, is measured, and may be extended. Every method is collective."""

    stretch: Stretch

    def __init__(self, model: Model, state: State, simulation: Simulation, steps: int, signature: str) -> None:
        """`signature` tells it from the trials of other models and settings."""
        self.model, self.state, self.simulation, self.signature = model, state, simulation, signature
        settling = int(DISCARDED * steps)
        self.steps = steps - settling
        simulation.label = "settling the model"
        with self.blamed():
            simulation.run(settling)

    def blamed(self) -> Any:
        return blamed("the run of the fitted model", "coarsen.check.dt", self.model.dt)

    def replace_model(self, model: Model) -> None:
        self.model = model
        self.simulation.forces, self.simulation.thermostat = model.forces(), model.thermostat()

    def measure(self, motion: MotionPlan | None = None, is_thinned: bool = True) -> None:
        """Measure it as its state was. With `is_thinned`, a long run is sampled less often."""
        plan, simulation = self.state.run_plan, self.simulation
        self.steps = max(self.steps, plan.least_model_steps if plan else 0)
        every = min(max(self.steps // 100, 1), STEPS_PER_SAMPLE)
        if is_thinned:
            every = max(every, self.steps // MOST_FRAMES)
        self.stretch, self._first_step = self.state.stretch(motion), simulation.planned_step
        self.stretch.watch(simulation, every, stride=stride_for(self.steps // every))
        simulation.label = "running the model"
        simulation.cost()
        with self.blamed():
            simulation.run(self.steps)
        self.stretch.cost = simulation.cost()

    @property
    def measured_steps(self) -> int:
        return self.simulation.step - self._first_step

    def extend(self, factor: int) -> None:
        """Run on until the measured stretch is so many times its first length."""
        self.simulation.label = f"extending the run of the model {factor} times"
        with self.blamed():
            self.simulation.run(until_step=self._first_step + factor * self.steps)


class Runner:
    """Starts the runs of models. Every method is collective.

    Attributes:
        fitting_runs: how many runs the fitters have taken.
        least_steps: of the run that judges a model, where a fitter has found that its structure changes slowly.
        is_side_by_side: whether a fitter is to run its model at several states at once, on shares of the ranks.
    """

    def __init__(self, check: Check, seed: int, is_side_by_side: bool = False) -> None:
        self.check, self.seed, self.fitting_runs = check, seed, 0
        self.is_side_by_side, self.least_steps = is_side_by_side, 0
        self._kept: list[Trial] = []

    def time_step(self, model: Model, states: list[State]) -> float:
        """The one that was asked for, or that the model was fitted with, or else a safe one for all the states."""
        return (
            self.check.dt
            or model.dt
            or min(safe_time_step(model.at(each.temperature), each.sites, each.temperature) for each in states)
        )

    def start(
        self,
        model: Model,
        state: State,
        job: str,
        facts: dict[str, Any],
        sites: System | None = None,
        seed: int | None = None,
    ) -> Simulation:
        """A run from these sites, or the state's. Its checkpoint goes on only if it has the same `facts`."""
        checkpoint, start = state.checkpoint_for(job), sites or state.sites
        if checkpoint:
            checkpoint.facts = facts
            checkpoint.discard_if_other(start.comm)  # the fit may have gone on since
        simulation = Simulation(
            start.copy,
            model.forces(),
            dt=model.dt,
            thermostat=model.thermostat(),
            constraints=model.constraints(),
            seed=self.seed if seed is None else seed,
            checkpoint=checkpoint,
            comm=start.comm,
        )
        migrate(simulation)
        return simulation

    def trial(self, model: Model, state: State, job: str = "check", facts: dict[str, Any] | None = None) -> Trial:
        """A run that has settled, and is yet to be measured."""
        thermostat, plan = model.thermostat(), state.run_plan
        own: dict[str, Any] = {
            "steps": self.check.steps,
            "least measured": plan.least_model_steps if plan else 0,
            "dt": model.dt,
            "seed": self.seed,
            "forces": model.fingerprint(),
            "start": thermostat and thermostat.settings(),
        }
        if not state.is_from_release_1:
            own |= force_facts(model.forces()) | {"targets": state.stretch(None).plans}
            own["box"] = fingerprint(state.sites.box.cell)
        facts = own | (facts or {})
        with blamed("the run of the fitted model", "coarsen.check.dt", model.dt):
            simulation = self.start(model, state, job, facts)
        return Trial(model, state, simulation, self.check.steps, checksum_of_facts(facts))

    def keep(self, trial: Trial) -> None:
        """Offer a measured trial for the verdict, in case its model is the last."""
        self._kept.append(trial)

    def measured_trial(self, model: Model, state: State) -> Trial:
        model = model.at(state.temperature)
        for trial in self._kept:
            if trial.model.parts == model.parts and trial.state is state:
                return trial
        job = "check" if not any(trial.state is state for trial in self._kept) else "final"
        trial = self.trial(model, state, job, {"least steps": self.least_steps} if self.least_steps else None)
        trial.steps = max(trial.steps, self.least_steps)
        trial.measure(model_motion(state, model.dt), is_thinned=not state.is_from_release_1)
        return trial


def model_motion(state: State, dt: float | None) -> MotionPlan | None:
    """How to sample a model's motion at the times at which the state's was sampled."""
    if not state.fitted.motion:
        return None
    assert dt
    time = state.fitted.motion.sites.time
    every = max(round(time[1] / dt), 1)
    return MotionPlan(every, max(round(time[-1] / (every * dt)), 8), None, state.fitted.motion.plan.follows_centres)
