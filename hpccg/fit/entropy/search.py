"""The loop of a relative-entropy fit: run the model at each state, take a Newton step or step back, and go on."""

import math
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hpccg.errors import HpccgError, SimulationError
from hpccg.fit.entropy.moments import ModelColumns
from hpccg.fit.entropy.newton import NewtonStep
from hpccg.fit.entropy.problem import Problem
from hpccg.fit.runner import DISCARDED, Runner
from hpccg.fit.side_by_side import run_side_by_side
from hpccg.forces.base import fingerprint
from hpccg.io.checkpoint.facts import plain
from hpccg.io.files import WriteError
from hpccg.model.model import Model
from hpccg.parallel.messages import log
from hpccg.parallel.shares import Shares
from hpccg.system.system import System

FIRST_LIMIT, LARGEST_LIMIT = 1.0, 2.0  # in kT: the largest change of a potential in one step
MOST_SOFTENING = 0.4  # of the way to a spinodal, in one step. Near one, a Newton step goes much too far
MOST_SHORTENING = 3.0  # of a step on that account, since the fine system may itself lie past the spinodal
AT_FLOOR, NEAR_FLOOR = 2.0, 12.0  # of the squared Newton decrement, over what noise alone would give
OVERSHOT = 3.0  # the slope at the end of a step over that at its start, above which the model has changed its phase
STALLED = 0.5  # the share of that decrement which a step leaves, above which the runs are too short
PRECISE = 0.008  # the noise of a model's distributions, below which a longer run would not change a verdict
LONGEST = 64  # a run, over the first
STEPS_PER_FRAME, FEWEST_FRAMES, MOST_FRAMES = 15, 200, 4000
STEP_SLACK = 1.4  # a factor by which the time step may differ from the safe one
MOST_SETBACKS = 5  # in a row
SEED_STRIDE = 1_000_003  # so that each run has noise of its own


@dataclass
class Iteration:
    """One run of the model at each state.

    Attributes:
        errors: the largest difference of each distribution.
        excess: the squared Newton decrement, over what the noise alone would give.
        setback: why its model was given up, if it was.
    """

    steps: int
    errors: dict[str, float] = field(default_factory=dict)
    excess: float = math.nan
    setback: str = ""


@dataclass
class Progress:
    """All that the loop needs to go on, which is kept in a checkpoint.

    Attributes:
        accepted, gradient: the last unknowns whose run was no worse than the one before, and the gradient there.
        step: from those to the unknowns that are to be run next.
        price: the relative entropy that holding the pressure costs.
        pooled: the length of a run that would give the next unknowns with as little noise as they have.
        noise: a matrix N such that NᵀN is the covariance of the unknowns.
    """

    accepted: list[float]
    step: list[float]
    steps: int
    dt: float
    limit: float = FIRST_LIMIT
    decrement: float = math.inf
    pooled: float = 0.0
    price: float = 0.0
    gradient: list[float] | None = None
    noise: list[list[float]] | None = None
    converged: bool = False
    history: list[Iteration] = field(default_factory=list)

    @property
    def proposed(self) -> NDArray:
        return np.add(self.accepted, self.step)

    @property
    def setbacks_in_a_row(self) -> int:
        return next((k for k, each in enumerate(reversed(self.history)) if not each.setback), len(self.history))


class Search:
    """Every method is collective. `facts` are the settings that its checkpoints must agree with."""

    def __init__(self, problem: Problem, runner: Runner, steps: int, dt: float | None, facts: dict[str, Any]) -> None:
        self._problem, self._runner, self._first_steps, self._given_dt = problem, runner, steps, dt
        self._comm = problem.states[0].sites.comm
        start = self._comm.broadcast(problem.start)  # so that every rank has the same to the last bit
        self._facts = plain(
            facts | {"start": fingerprint(start.round(4)), "seed": runner.seed, "steps": steps, "dt": dt}
        )
        self._sites = [state.sites for state in problem.states]
        self.progress = Progress(start.tolist(), [0.0] * len(start), steps, self._time_step(start))
        self._shares = Shares(self._comm, len(self._sites)) if runner.is_side_by_side else None
        self._resume()

    def _time_step(self, unknowns: NDArray) -> float:
        return self._given_dt or self._problem.time_step(unknowns)

    def _journal_of(self, k: int) -> Any:
        """That of the first state holds the progress, and is written last. The others take turns between two files."""
        return self._problem.states[k].checkpoint_for(
            "accepted" if k == 0 or len(self.progress.history) % 2 else "accepted2"
        )

    def _resume(self) -> None:
        journal = self._journal_of(0)
        saved = journal.read(self._comm) if journal and journal.restart else None
        if saved is None or saved.state["search"] != self._facts:
            return
        self.progress, self._sites[0] = msgspec.convert(saved.state["progress"], Progress), saved.system
        for k in range(1, len(self._sites)):
            if (journal := self._journal_of(k)) and (other := journal.read(self._comm)):
                self._sites[k] = other.system
        log.info("relative entropy: going on after run %d", len(self.progress.history))

    def _save(self) -> None:
        for k in reversed(range(len(self._sites))):
            if journal := self._journal_of(k):
                journal.write(self._sites[k], {"search": self._facts, "progress": None if k else asdict(self.progress)})

    def model(self) -> Model:
        """The last step is taken only if it is one within the noise, since no run has tried it."""
        progress = self.progress
        unknowns = progress.proposed if progress.converged else np.array(progress.accepted)
        model = self._problem.model(unknowns, None if progress.noise is None else np.array(progress.noise))
        model.dt = progress.dt if progress.converged else min(progress.dt, self._time_step(unknowns))
        return model

    def _sample(self, model: Model, k: int, sites: System) -> tuple[NDArray, System]:
        """The columns in each frame of a run at one state, and its last frame."""
        problem, progress = self._problem, self.progress
        state, number = problem.states[k], len(progress.history) + 1
        facts = self._facts | {"run": number, "unknowns": fingerprint(progress.proposed), "length": progress.steps}
        simulation = self._runner.start(model.at(state.temperature), state, "entropy", facts, sites, self._seed)
        simulation.label, settling = f"relative entropy, run {number}", int(DISCARDED * self._first_steps)
        simulation.run(settling)
        every = max(min(STEPS_PER_FRAME, progress.steps // FEWEST_FRAMES), progress.steps // MOST_FRAMES, 1)
        columns = ModelColumns(problem.layout, problem.others, problem.matrix, problem.holds_pressure)
        simulation.observe(columns, every)
        simulation.run(progress.steps - settling)
        return np.array(columns.rows), simulation.system

    @property
    def _seed(self) -> int:
        return self._runner.seed + SEED_STRIDE * (len(self.progress.history) + 1)

    def _sample_all(self, model: Model) -> tuple[list[NDArray], list[System]]:
        """At each state, with a frame for its next run to start from."""
        sample = partial(self._sample, model)
        if self._shares:
            frames, last = run_side_by_side(self._shares, self._sites, sample)
        else:
            frames, last = map(list, zip(*(sample(k, sites) for k, sites in enumerate(self._sites)), strict=True))
        states = self._problem.states
        return frames, [state.starting_frame(sites, self._seed) for state, sites in zip(states, last, strict=True)]

    def _step_back(self, iteration: Iteration, share: float) -> Progress:
        progress = self.progress
        progress.limit = self._problem.largest_change(np.array(progress.step)) / 2
        progress.step = (share * np.array(progress.step)).tolist()
        progress.history.append(iteration)
        return progress

    def _lengthen(self, factor: int) -> None:
        self.progress.steps = min(factor * self.progress.steps, LONGEST * self._first_steps)

    def _learn(self, frames: list[NDArray]) -> Progress:
        """The relative entropy is convex, so the gradients at both ends of a step tell whether it went down."""
        problem, progress = self._problem, self.progress
        expansion, (errors, noise) = problem.expansion(progress.proposed, frames), problem.errors(frames)
        newton = NewtonStep(expansion, problem.constraints(frames))
        iteration, limit = Iteration(progress.steps, errors, newton.excess), progress.limit
        if progress.gradient is not None:
            before, after = np.dot(progress.gradient, progress.step), newton.gradient @ progress.step
            if before + after > 0 and newton.excess > NEAR_FLOOR:
                iteration.setback = "its relative entropy was higher"
                if after < -OVERSHOT * before:  # a short run misses slow changes, and so finds the model too stiff
                    self._lengthen(2)
                return self._step_back(iteration, float(np.clip(before / (before - after), 0.15, 0.5)))
            progress.limit = min(1.5 * progress.limit, LARGEST_LIMIT)
        was_free = problem.largest_change(np.array(progress.step)) < 0.5 * limit
        is_stalled = was_free and newton.decrement > STALLED * progress.decrement
        progress.decrement, progress.price = newton.decrement, newton.price
        progress.accepted, progress.gradient = progress.proposed.tolist(), newton.gradient.tolist()
        # Where noise is a part of the gradient, the step averages this run with those before it.
        gain = max(1 - 1 / newton.excess, progress.steps / (progress.steps + progress.pooled))
        progress.pooled = progress.steps / gain
        step = gain * newton.within(problem.largest_change, progress.limit)
        progress.step = (
            step / np.clip(problem.softening(step, frames) / MOST_SOFTENING, 1.0, MOST_SHORTENING)
        ).tolist()
        progress.noise = np.array(np.linalg.qr(newton.noise(), mode="r")).tolist()
        progress.history.append(iteration)
        shortfall = gain * min(newton.model_floor / max(newton.fine_floor, 1e-300), (noise / PRECISE) ** 2)
        is_precise = shortfall < 1.5 or progress.steps >= LONGEST * self._first_steps
        progress.converged = is_precise and (newton.excess < AT_FLOOR or max(errors.values()) < PRECISE)
        if not is_precise and newton.excess < NEAR_FLOOR:
            self._lengthen(min(math.ceil(shortfall), 4))
        elif is_stalled and not progress.converged and progress.steps < LONGEST * self._first_steps / 4:
            self._lengthen(2)
        return progress

    def _iterate(self) -> None:
        progress, model = self.progress, self._problem.model(self.progress.proposed)
        safe = self._time_step(progress.proposed)
        # The fit absorbs the error of the time step, so once the runs have lengthened that changes only if it must.
        is_early = progress.steps == self._first_steps and not progress.setbacks_in_a_row
        if is_early or not 1 / STEP_SLACK < safe / progress.dt < STEP_SLACK:
            progress.dt = safe
        model.dt = progress.dt
        try:
            frames, sites = self._sample_all(model)
        except WriteError:
            raise
        except HpccgError as error:
            if progress.gradient is None:
                raise SimulationError(
                    f"the first run of relative entropy, with the time step {model.dt:g}, failed: {error}"
                ) from None
            self._step_back(Iteration(progress.steps, setback=f"it blew up ({error})"), 0.4)
        else:
            self.progress = self._comm.on_root(partial(self._learn, frames))
            if not self.progress.history[-1].setback:
                self._sites = sites
        last, number = self.progress.history[-1], len(self.progress.history)
        if last.setback:
            log.info("run %d: stepping back, since %s", number, last.setback)
        else:
            worst = max(last.errors.values())
            log.info(
                "run %d of %d steps: largest error %.4f, and %.3g times the noise floor",
                number,
                last.steps,
                worst,
                last.excess,
            )
        self._save()

    def run(self, iterations: int) -> None:
        """Later runs of the model start from where the last accepted one ended."""
        while len(self.progress.history) < iterations and not self.progress.converged:
            if self.progress.setbacks_in_a_row >= MOST_SETBACKS:
                break
            self._iterate()
        self._runner.fitting_runs += len(self.progress.history) * len(self._sites)
        self._runner.least_steps = self.progress.steps // 4
        for state, sites in zip(self._problem.states, self._sites, strict=True):
            state.sites = sites
