"""Run or read the fine system once, and measure on it all that the fits and the report need."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpccg.coarsen.candidates import MotionFits, methods_for
from hpccg.coarsen.check import Check, Measured
from hpccg.coarsen.dynamics import Dynamics
from hpccg.coarsen.motion import MotionSampler, fine_sampler, steps_to_resolve_rattling
from hpccg.coarsen.planning import equilibrate
from hpccg.coarsen.sampling import Sampler, Structure, sampling_interval
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.errors import InputError, whole
from hpccg.fit.base import ForceFit
from hpccg.fit.mean_force import MeanForce
from hpccg.fit.refinement import Refinement
from hpccg.mapping.base import Mapping
from hpccg.observe.base import Observer
from hpccg.observe.pressure import MeanPressure
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.rings import beads_of
from hpccg.system.system import System
from hpccg.trajectory import Trajectory

HELD_OUT, FEWEST_FRAMES, FEWEST_VELOCITIES = 0.45, 20, 500
SITE_WINDOWS, FEWEST_WINDOWS = 30_000, 40  # of a planned run. With the first, each half gives the diffusion to 2%.
SITE_MOVES = 20_000  # times that a site leaves its place in a planned run, so that each half gives the RDF to 0.007
FEWEST_LAGS, MOST_LAGS, MOST_FRAMES, MOST_STEPS = 200, 1000, 10_000, 2_000_000
MODEL_SHARE = 0.005  # of a planned run's particle-steps, for each run of the model, so that a cheap one adds no noise
PAIR_SHARE = 0.3  # of the fitted stretch, for the friction between pairs where that is refined anyway


def interval_for(
    source: Simulation | Trajectory, steps: int | None, every: int | None, temperature: float | None, least: int = 1
) -> int:
    """The steps between samples of the structure."""
    if isinstance(source, Trajectory):
        return every or 1
    if steps is None or source.dt is None:
        raise InputError(
            "a simulation needs a dt and the number of `steps` to sample, or a temperature to choose them by"
        )
    if every is None:
        dt, most = source.dt, max(whole("steps", steps, 0), 1)
        every = source.remember(
            "sampling interval", lambda: min(max(sampling_interval(source.system, dt, temperature), least), most)
        )
        log.info("chose to sample every %d steps", every)
    if -source.planned_step % whole("every", every) > steps:
        raise InputError(
            f"no multiple of every = {every} falls in the {steps} steps that are sampled. Lower it, or raise the steps."
        )
    return every


class FineRun:
    """The fits see its first stretch, and the model is `judged` by the rest. Every method is collective."""

    def __init__(
        self,
        source: Simulation | Trajectory,
        mapping: Mapping,
        fit: ForceFit,
        dynamics: Dynamics,
        refinement: Refinement | None,
    ) -> None:
        self._source, self._mapping, self._fit, self._dynamics = source, mapping, fit, dynamics
        self.refinement = refinement
        self.sampler: Sampler | None = None
        self.motion: MotionFits | None = None
        self.pressure, self.every, self.held_out = MeanPressure(), 1, 0.0
        self.judged = Measured(None, self.pressure)
        self.chosen: dict[str, Any] = {}
        self.least_model_steps = 0

    def _first_frame(self) -> System:
        if isinstance(self._source, Trajectory):
            return next(iter(self._source))
        self._source.system.forces = self._source.forces
        return self._source.system

    def _is_quantum(self) -> bool:
        source = self._source
        return (
            isinstance(source.thermostat, PathIntegral)
            if isinstance(source, Simulation)
            else bool(beads_of(self._first_frame()))
        )

    def _plan(self, source: Simulation, temperature: float) -> tuple[int, float]:
        """The steps to sample, and the longest lag."""
        leaving, mapping = equilibrate(source, self._mapping, temperature), self._mapping
        assert source.dt
        every = source.remember("rattling", lambda: self._dynamics.every or steps_to_resolve_rattling(source, mapping))
        lags = int(np.clip(leaving / (4 * every * source.dt), FEWEST_LAGS, MOST_LAGS))
        length = self._dynamics.length or lags * every * source.dt
        sites = mapping.outline(source.system).size
        time = max(SITE_WINDOWS * length / sites, FEWEST_WINDOWS * length, SITE_MOVES * leaving / sites)
        steps = min(int(float(f"{time / source.dt:.2g}")), MOST_STEPS)
        log.info("chose to sample %d steps", steps)
        self.least_model_steps = int(MODEL_SHARE * steps * source.system.size / sites)
        self.chosen |= {"fine_dt": source.dt, "fine_steps": steps}
        return steps, length

    def _why_no_dynamics(self, steps: int | None, check: Check) -> str | None:
        """For "auto", which fits none where none can be."""
        source, frame = self._source, self._first_frame()
        if not check.steps or self._is_quantum() or self._mapping.settings().get("virtual_sites"):
            return "the sites have no real time, or the model is not to be run"
        if isinstance(source, Simulation):
            samples = (steps or 0) // (self._dynamics.every or steps_to_resolve_rattling(source, self._mapping))
        elif "velocity" not in frame.particles:
            return "the frames have no velocities"
        else:
            try:
                samples = source.cadence(self._dynamics.every or 1, self._dynamics.dt)[0]
            except InputError as error:
                return str(error)
        return f"{samples} samples of the velocities are too few" if samples < FEWEST_VELOCITIES else None

    def _watch_motion(self, steps: int | None, length: float | None, check: Check) -> None:
        source, mapping, dynamics = self._source, self._mapping, self._dynamics
        if dynamics.method == "auto" and (
            reason := source.remember("why no dynamics", lambda: self._why_no_dynamics(steps, check))
        ):
            log.info("chose to fit no dynamics, since %s", reason)
            return
        if mapping.settings().get("virtual_sites"):
            raise InputError(
                'no dynamics is fitted for virtual sites, whose masses are not the molecule\'s. Set method = "none".'
            )
        methods = [dynamics.method]
        if dynamics.method == "auto":
            methods = source.remember("candidates", lambda: methods_for(source, mapping, self._first_frame()))
            log.info("chose to try the dynamics %s", " and ".join(methods))
        sampler = fine_sampler(source, mapping, steps, dynamics.every, length, dynamics.dt)
        self.motion = MotionFits(source, mapping, self._fit, dynamics, methods, sampler, self._first_frame)

    def _runner(self, steps: int | None) -> tuple[Callable[[float], None], int]:
        """What runs the source up to a share of its length; and the samples in the whole."""
        source = self._source
        if isinstance(source, Trajectory):
            frames = source.chosen_frames()

            def read(share: float) -> None:
                last = (
                    source.remember(f"frame at {share}", lambda: frames[round(share * (len(frames) - 1))])
                    if share < 1
                    else None
                )
                source.run(until_frame=last)

            return read, len(frames) if self.every == 1 else 0
        first = source.planned_step

        def run(share: float) -> None:
            length = source.remember(f"step at {share}", lambda: round(share * (steps or 0))) if share < 1 else steps
            source.run(until_step=first + (length or 0))

        return run, (steps or 0) // self.every

    def _watch(self, observer: Observer, pressure: MeanPressure) -> None:
        self._source.observe(observer, self.every, mapping=self._mapping)
        if isinstance(self._source, Simulation):
            self._source.observe(pressure, self.every)

    def run(self, steps: int | None, every: int | None, temperature: float | None, check: Check) -> None:
        source, dynamics, length, least = self._source, self._dynamics, self._dynamics.length, 1
        if self._is_quantum() and (dynamics.method not in ("none", "auto") or isinstance(self._fit, MeanForce)):
            raise InputError(
                "a path integral has no real time and no pair forces of its own. Fit it by force matching or "
                'inversion, with dynamics.method = "none".'
            )
        if isinstance(source, Simulation) and steps is None and temperature:
            steps, length = self._plan(source, temperature)
            least = math.ceil(steps / MOST_FRAMES)
        if dynamics.method != "none":
            self._watch_motion(steps, length, check)
        if self.refinement and (self._is_quantum() or self._mapping.settings().get("virtual_sites")):
            log.info("the forces are not refined, since the sites are rings or virtual")
            self.refinement = None
        self.every = interval_for(source, steps, every, temperature, least)
        self.sampler = sampler = Sampler(self._fit, check.cutoff, bool(check.steps or self.motion), temperature is None)
        self._watch(sampler, self.pressure)
        if self.refinement:
            self.refinement.guide = self._fit
            source.observe(self.refinement, self.every, mapping=self._mapping)
        is_auto = bool(self.motion) and dynamics.method == "auto"
        wanted = HELD_OUT * bool(self.refinement or is_auto) if check.held_out is None else check.held_out
        if isinstance(source, Simulation):
            source.cost()
        if wanted and check.steps:
            run, samples = self._runner(steps)
            self.held_out = source.remember(
                "held out", lambda: 0.0 if 0 < samples < FEWEST_FRAMES and check.held_out is None else wanted
            )
            if self.motion and is_auto:
                run(PAIR_SHARE * (1 - self.held_out))
                self.motion.end_pairs()
            run(1 - self.held_out)
        else:
            source.run() if isinstance(source, Trajectory) else source.run(steps)
        for each in filter(None, (sampler, self.pressure, self.refinement)):
            source.unobserve(each)
        self.judged = Measured(sampler.structure, self.pressure, self.motion.end() if self.motion else None)
        if self.held_out:
            self._judge(run)
        self.judged.cost = source.cost() if isinstance(source, Simulation) else None

    def _judge(self, run: Callable[[float], None]) -> None:
        source, fitted = self._source, self.judged
        assert fitted.structure
        self.judged = judged = Measured(Structure(fitted.structure.ranges), MeanPressure())
        self._watch(judged.structure, judged.pressure)
        motion = self.motion and MotionSampler(self.motion.sampler.every, self.motion.sampler.lags, self._dynamics.dt)
        if motion:
            motion.watch(source, self._mapping)
        run(1.0)
        for each in (judged.structure, judged.pressure):
            source.unobserve(each)
        judged.motion = motion.result(source) if motion else None
        if not judged.structure.rdf.sums:
            raise InputError("check.held_out leaves no frame to judge the model by. Raise it, or sample more often.")
