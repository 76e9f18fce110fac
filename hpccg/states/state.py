"""One fine source, and what is measured on it."""

import itertools
import math
from collections.abc import Callable, Sequence
from collections.abc import Mapping as Table
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from hpccg.dynamics.constraints import Constraints
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.errors import InputError, positive
from hpccg.io.checkpoint.checkpoint import Checkpoint
from hpccg.mapping.base import Mapping
from hpccg.mapping.rigid import Parted
from hpccg.model.model import StatePoint
from hpccg.observe.base import Observer
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.states.constraints import introduce, parted_constraints
from hpccg.states.planning import RunPlan, plan_run
from hpccg.states.sampling import interval_for
from hpccg.stream import first_format, remembered
from hpccg.system.rings import beads_of
from hpccg.system.system import System
from hpccg.targets.distributions import governed_families
from hpccg.targets.motion import MotionPlan, MotionSampler
from hpccg.targets.precision import shortfalls
from hpccg.targets.stretch import Scope, Stretch, stride_for
from hpccg.targets.target import Target
from hpccg.trajectory import Trajectory

T = TypeVar("T")

EXTENDED = "extended"  # the name under which a run remembers the length that it had before it was extended
START = "start"  # the checkpoint that keeps the model's first frame while the fine run is extended
USUAL_BUDGET = 16  # how many times longer a planned run may become
HOPE = 3.0  # a stretch that seems so many times too short may yet do, since its noise is only estimated
FEWEST_FRAMES = 20  # for a share of them to be held out unasked
MOST_FRAMES = 10_000  # of a planned run
LOOK_AHEAD = 200  # frames of a file, in which a column that some frames lack is looked for


@dataclass
class _Fitting:
    """An observer of a fitter, and the share of the fitted stretch that it sees."""

    observer: Observer
    share: float


class State:
    """A fine system at one state point, with its mapping: a live run, a trajectory, or files of distributions.

    The fitters see its first stretch, which is `fitted`. The model is `judged` by the rest, if any was held out.
    Every method is collective.

    Args:
        source, mapping, steps, every, temperature: as for `coarse_grain`.
        name: what the report calls it.
        targets: files of distributions for it, as for `RelativeEntropy`.
        is_predicted: whether the model is only judged on it, and not fitted to it.

    Attributes:
        sites: once it is sampled, the frame that the runs of a model start from, at the mean volume.
        scope: what the targets know of it.
        motion_plan: how its time correlations are sampled, if a fitter asks for them.
        velocity_every, longest_lag: what a fitter wishes of those, which a planned run allows for.
        is_sampled: false if files of distributions stand in for it altogether.
        keeps_charges: whether the model's sites are to have them.
        held_out: the share of its frames that no fitter sees.
        shortfalls: by target, how many times its planned length a fit would have needed, if it got much less.
        is_source: whether it is the job's own source, which any files of distributions in a fitter belong to.
        agreed: in a job of several states, the choices that they share.
    """

    sites: System
    scope: Scope
    fitted: Stretch
    judged: Stretch

    def __init__(
        self,
        source: Simulation | Trajectory,
        mapping: Mapping,
        *,
        steps: int | None = None,
        every: int | None = None,
        temperature: float | None = None,
        name: str = "fitted",
        targets: Table[str, Table[Any, Any]] | None = None,
        is_predicted: bool = False,
    ) -> None:
        self.targets, self.is_predicted = targets, is_predicted
        self.source, self.mapping, self.steps, self.name = source, mapping, steps, name
        self._asked_every, self.every, self.held_out = every, 1, 0.0
        if temperature is None and isinstance(source, Simulation):
            holders = [source.thermostat, *(force for force in source.forces if force.with_velocities)]
            temperature = next((each.temperature for each in holders if each), None) or None
        self._temperature = None if temperature is None else positive("temperature", temperature)
        self.motion_plan: MotionPlan | None = None
        self.velocity_every: int | None = None
        self.longest_lag: float | None = None
        self.is_sampled, self.keeps_charges = True, False
        self.run_plan: RunPlan | None = None
        self.is_source = True
        self.file_dt: float | None = None  # the time step and the constraints of the run that wrote a trajectory
        self.file_constraints: Constraints | None = None
        self.agreed: dict[str, Any] | None = None
        self._fitting: list[_Fitting] = []
        self.shortfalls: dict[str, float] = {}
        self._added_steps = 0  # to the fitted stretch, beyond the plan
        introduce(mapping, source)

    @property
    def temperature(self) -> float:
        if self._temperature is None:
            raise InputError(
                "`coarsen.temperature` is needed, since there is no thermostat, and no velocities and masses, to take "
                "it from. Add it."
            )
        return self._temperature

    @property
    def is_live(self) -> bool:
        return isinstance(self.source, Simulation)

    @property
    def is_from_release_1(self) -> bool:
        """Such a job ends under the plan that it began with."""
        return first_format(self.source) == 1

    @property
    def stretches(self) -> list[Stretch]:
        """In the order of time."""
        return [self.fitted] if self.judged is self.fitted else [self.fitted, self.judged]

    def first_frame(self) -> System:
        if isinstance(self.source, Trajectory):
            return next(iter(self.source))
        self.source.system.forces = self.source.forces
        return self.source.system

    @cached_property
    def parted(self) -> Parted:
        """The constraints that do not lie within one site."""
        return parted_constraints(self.source, self.mapping, self.first_frame())

    @property
    def shows_temperature(self) -> bool:
        """Sites that share atoms, or that constraints tie, move more slowly than free ones of their masses."""
        return self.is_from_release_1 or not (self.mapping.contents().shares_atoms or self.parted.atom)

    def has_column(self, name: str) -> bool:
        """Whether its frames have such a column, as a file may write forces in only some of them."""
        if isinstance(self.source, Simulation):
            return True
        return any(name in frame.particles for frame in itertools.islice(self.source, LOOK_AHEAD))

    def outline(self) -> System:
        """Sites of the right number and types, to check settings against. It begins the `scope`."""
        frame = self.first_frame()
        sites, thermostat = self.mapping.outline(frame), getattr(self.source, "thermostat", None)
        self.beads = thermostat.beads if isinstance(thermostat, PathIntegral) else beads_of(frame) * (not self.is_live)
        self.hbar = (thermostat.hbar or 1.0) if isinstance(thermostat, PathIntegral) else frame.hbar
        self.scope = Scope(
            sites.units, sites.box.dimensions, self.mapping.settings(), families=governed_families(sites)
        )
        self.scope.counts = dict(zip(sites.types, sites.type_counts().tolist(), strict=True))
        if (
            self._temperature is None
            and not self.is_live
            and not ("velocity" in frame.particles and (_has_masses(frame) or _has_masses(sites)))
        ):
            self.temperature  # noqa: B018  It raises now what it would after the frames were read.
        if self._temperature is None and not self.shows_temperature:
            raise InputError(
                "the sites share atoms or are tied by constraints, so their velocities do not show the temperature. "
                "Give `coarsen.temperature`."
            )
        return sites

    def shared(self, name: str, choose: Callable[[], T]) -> T:
        """A plain value that must be the same at every state and at a restart. The first state chooses it."""
        agreed = {} if self.agreed is None else self.agreed
        return agreed.setdefault(name, self.source.remember(name, lambda: agreed[name] if name in agreed else choose()))

    def plan(self) -> None:
        """Equilibrate a run that has no length, and choose one. Then choose the interval of the samples."""
        source, least = self.source, 1
        if not self.is_sampled:
            return
        if isinstance(source, Simulation) and self.steps is None and self._temperature:
            self.run_plan = plan_run(source, self.mapping, self._temperature, self.velocity_every, self.longest_lag)
            self.steps, self.longest_lag = self.run_plan.steps, self.run_plan.longest_lag
            least = math.ceil(self.steps / MOST_FRAMES)
        self.every = interval_for(source, self.steps, self._asked_every, self._temperature, least)

    def observe(self, observer: Observer, every: int | None = None, share: float = 1.0) -> None:
        """Give a fitter's observer the sites of the fitted stretch; or where some is held out, this `share` of it."""
        self.source.observe(observer, every or self.every, mapping=self.mapping)
        self._fitting.append(_Fitting(observer, share))

    def plan_targets(self, targets: Sequence[Target], sites: System) -> None:
        """Fix how the targets measure it and its models, from a frame of its sites."""
        self._targets = list(targets)
        self._plans = {
            target.name: self.source.remember(f"plan of {target.name}", lambda t=target: t.plan(sites, self.scope))  # type: ignore[misc]
            for target in targets
        }

    def stretch(self, motion: MotionPlan | None) -> Stretch:
        """One that is yet to be measured, as this state's are."""
        return Stretch(self.scope, self._targets, self._plans, MotionSampler(motion) if motion else None)

    def _watched(self) -> Stretch:
        stretch = self.stretch(self.motion_plan)
        frames = 0 if self.is_from_release_1 else (self.steps or 0) // self.every
        stride = self.source.remember("stride of the targets", lambda: stride_for(frames // 2) if self.is_live else 1)
        stretch.watch(self.source, self.every, self.mapping, stride)
        return stretch

    def _run_to(self, share: float) -> None:
        source = self.source
        if isinstance(source, Trajectory):
            last = None
            if share < 1:
                last = source.remember(f"frame at {share}", lambda: self._frame_at(source, share))
            source.run(until_frame=last)
            return
        length = self.steps or 0
        if share < 1:
            length = source.remember(f"step at {share}", lambda: round(share * length))
        self._last_length = length
        source.run(until_step=self._first_step + self._added_steps + length)

    def _frame_at(self, source: Trajectory, share: float) -> int:
        frames = source.chosen_frames()
        return frames[round(share * (len(frames) - 1))]

    def has_few_samples(self) -> bool:
        if isinstance(self.source, Trajectory):
            return self.every == 1 and len(self.source.chosen_frames()) < FEWEST_FRAMES
        return 0 < (self.steps or 0) // (self._asked_every or self.every) < FEWEST_FRAMES

    def _sharpen(self, budget: float) -> None:
        """Double the fitted stretch of a planned run until a fit to it can meet the targets, within the budget."""
        source = self.source
        assert isinstance(source, Simulation)
        first_length, factor = self._last_length, 1
        while True:
            # A run that was checkpointed past this point, with no such look, had none.
            is_due = source.step == source.planned_step
            lacking = source.remember(f"shortfalls at {factor} times", partial(self._shortfalls, is_due))
            within_reach = [title for title, more in lacking.items() if factor * more <= HOPE * budget]
            if not within_reach or 2 * factor > budget:
                break
            log.info("too noisy to fit: %s. So the fitted stretch is doubled.", ", ".join(within_reach))
            if self.fitted.motion:  # it has had its planned length, and costs more than the run itself
                self.fitted.motion.end(source)
            factor *= 2
            self._added_steps = (factor - 1) * first_length
            source.label = f"extending the fitted stretch {factor} times"
            source.run(until_step=self._first_step + first_length + self._added_steps)
            source.label = "sampling the held-out stretch"
        self.shortfalls = {title: factor * more for title, more in lacking.items() if more > HOPE}

    def _shortfalls(self, is_due: bool) -> dict[str, float]:
        return shortfalls(self._targets, self.fitted) if is_due else {}

    def sample(self, held_out: float, is_asked: bool, seed: int, budget: float | None = 1) -> None:
        """Run or read it once. A share that was not asked for is held out only if there are enough samples.

        `budget` is that of the check. It bounds how much longer the fitted stretch of a planned run may become.
        """
        source = self.source
        if not self.is_sampled:
            self.fitted = self.judged = self.stretch(None)
            self._begin_models(seed)
            return
        self.fitted = self.judged = self._watched()
        if isinstance(source, Simulation):
            self._first_step = source.planned_step
            source.labelled_steps = (self._first_step, self._first_step + (self.steps or 0))
            if remembered(source, EXTENDED) not in (None, self.steps):
                raise InputError(
                    f"cannot restart: the run of {remembered(source, EXTENDED)} steps was extended to decide its "
                    "verdict, so its length is fixed. Put it back, and raise `coarsen.check.budget` for a longer run."
                )
            source.cost()
        if held_out:
            is_kept = source.remember("held out", lambda: held_out if is_asked or not self.has_few_samples() else 0.0)
            self.held_out = is_kept
            for each in sorted((each for each in self._fitting if each.share < 1), key=lambda each: each.share):
                self._run_to(each.share * (1 - self.held_out))
                source.unobserve(each.observer)
        self._run_to(1 - self.held_out)
        if self.run_plan and self.held_out and not self.is_from_release_1:
            self._sharpen(source.remember("budget of the fit", lambda: budget or USUAL_BUDGET))
        for each in self._fitting:
            source.unobserve(each.observer)
        self.fitted.end(source)
        if isinstance(source, Simulation):
            self._fitted_steps = self._last_length
        if self.held_out:
            self.judged = self._watched()
            self._run_to(1.0)
            if not self.judged.frames:
                raise InputError(
                    "`coarsen.check.held_out` leaves no frame to judge by. Raise it, or lower `coarsen.every`."
                )
        self.judged.cost = source.cost() if isinstance(source, Simulation) else None
        self._begin_models(seed)

    def _begin_models(self, seed: int) -> None:
        measured, checkpoint = self.fitted.conditions.temperature, self.source.checkpoint
        if self._temperature is None and measured:
            self._temperature = float(f"{measured:.6g}")
            log.info("took the temperature %g from the velocities", self._temperature)
        saved = None
        if checkpoint and remembered(self.source, EXTENDED):
            saved = checkpoint.beside(START).read(self.source.comm)
        if saved:
            self.sites = saved.system
        else:
            last = self.source.system if self.is_sampled else self.first_frame()
            self.sites = self.starting_frame(self._at_mean_volume(self.mapping(last)), seed)
        self._start = self.sites
        self.scope.kt = self.sites.units.boltzmann * self.temperature
        self.scope.density = self.sites.size / self.sites.box.volume

    def _at_mean_volume(self, sites: System) -> System:
        """At constant pressure the state is the mean box, and not that of the last frame."""
        frames, volume, *lengths = np.sum([each.conditions.box_sums() for each in self.stretches], axis=0)
        box = sites.box
        if not frames or self.is_from_release_1 or np.allclose(np.divide(lengths, frames), box.lengths, rtol=1e-9):
            return sites
        factors = np.divide(lengths, frames) / box.lengths
        factors[: box.dimensions] *= (volume / frames / (box.volume * factors[: box.dimensions].prod())) ** (
            1 / box.dimensions
        )
        sites = sites.copy()
        sites.particles["position"] *= factors
        sites.box = box.scaled(factors)
        log.info("the volume varied, so the model takes its mean, %.6g", sites.box.volume)
        return sites

    def starting_frame(self, sites: System, seed: int) -> System:
        """A copy of these sites that a run of the model can start from, with new velocities."""
        columns = ["image", "mass", "molecule", "residue", *sites.names, *sites.term_types]
        sites = sites.copy([*columns, "charge"] if self.keeps_charges else columns)
        sites.box = sites.box.sheared(sites.box.tilt[0], 0.0)
        sites.step, sites.time = 0, 0.0
        if _has_masses(sites):
            sites.draw_velocities(self.temperature, seed)
        return sites

    def extend(self, factor: int) -> None:
        """Run on until the stretch that judges is so many times its first length.

        If nothing was held out, a new stretch judges from here on, since the fitted one must stay as the fit saw it.
        """
        source, steps = self.source, self.steps
        assert isinstance(source, Simulation) and steps
        if source.checkpoint and not remembered(source, EXTENDED):
            source.checkpoint.beside(START).write(self._start, {})
        source.remember(EXTENDED, lambda: steps)
        if self.judged is self.fitted:
            self.judged = self._watched()
            self.judged.cost = self.fitted.cost
        source.label = f"extending the fine run {factor} times"
        fitted_until = self._first_step + self._added_steps + self._fitted_steps
        source.run(until_step=fitted_until + factor * (steps - self._fitted_steps or steps))

    @property
    def sampled_steps(self) -> int | None:
        """Of a live run, with any extension."""
        return self.source.step - self._first_step if isinstance(self.source, Simulation) and self.is_sampled else None

    @property
    def judging_share(self) -> float:
        """The share of all its frames that judges the model, and that no fitter has seen."""
        if self.judged is self.fitted:
            return 0.0
        total = self.sampled_steps
        if total is None or total == self.steps:
            return self.held_out
        return 1 - (self._fitted_steps + self._added_steps) / total

    def point(self) -> StatePoint:
        densities = (self.sites.type_counts() / self.sites.box.volume).tolist()
        return StatePoint(self.name, self.temperature, dict(zip(self.sites.types, densities, strict=True)))

    def checkpoint_for(self, job: str) -> Checkpoint | None:
        return self.source.checkpoint and self.source.checkpoint.beside(job)

    def chosen(self) -> dict[str, Any]:
        """What was chosen for its run."""
        return {"fine_dt": self.run_plan.dt, "fine_steps": self.run_plan.steps} if self.run_plan else {}


def _has_masses(system: System) -> bool:
    """In reduced units they default to 1."""
    return system.has_masses() or system.units.name == "lj"
