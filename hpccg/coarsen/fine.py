"""Run or read the fine system once, and measure on it all that the fits and the report need."""

from typing import Any

from hpccg.coarsen.check import Check
from hpccg.coarsen.dynamics import Dynamics, Friction
from hpccg.coarsen.memory_dynamics import PairMemoryFriction
from hpccg.coarsen.motion import fine_sampler
from hpccg.coarsen.pair_dynamics import MeasuredPairFriction
from hpccg.coarsen.sampling import Sampler, sampling_interval
from hpccg.coarsen.site_dynamics import SiteFriction
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.errors import InputError, whole
from hpccg.fit.base import ForceFit
from hpccg.fit.fluctuations import PairFluctuations
from hpccg.fit.force_matching import ForceMatching
from hpccg.fit.mean_force import MeanForce
from hpccg.fit.pair_memory import PairMemory
from hpccg.mapping.base import Mapping
from hpccg.observe.base import Observer
from hpccg.observe.pressure import MeanPressure
from hpccg.observe.site_pairs import why_not_in_pairs
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.rings import beads_of
from hpccg.system.system import System
from hpccg.trajectory import Trajectory

FRICTION_BINS = 50
MEMORY_REACH = 1.6  # in mean distances: between the first two shells of neighbours


def sample(
    source: Simulation | Trajectory,
    observer: Observer,
    mapping: Mapping,
    steps: int | None,
    every: int | None,
    temperature: float | None,
    unmapped: Observer | None = None,
) -> int:
    """Run `source` while `observer` takes its sites, and `unmapped` a run's own frames. Returns the interval."""
    if isinstance(source, Trajectory):
        source.observe(observer, every or 1, mapping=mapping)
        source.run()
        return every or 1
    if steps is None or source.dt is None:
        raise InputError("a simulation needs a dt, and the number of `steps` to sample")
    if every is None:
        dt, most = source.dt, max(whole("steps", steps, 0), 1)
        every = source.remember(
            "sampling interval", lambda: min(sampling_interval(source.system, dt, temperature), most)
        )
        log.info("chose to sample every %d steps", every)
    if -source.planned_step % whole("every", every) > steps:
        raise InputError(
            f"no multiple of every = {every} falls in the {steps} steps that are sampled. Lower it, or raise the steps."
        )
    source.observe(observer, every, mapping=mapping)
    if unmapped:
        source.observe(unmapped, every)
    source.run(steps)
    for each in filter(None, (observer, unmapped)):
        source.unobserve(each)
    return every


class FineRun:
    """Every method is collective."""

    def __init__(self, source: Simulation | Trajectory, mapping: Mapping, fit: ForceFit, dynamics: Dynamics) -> None:
        self._source, self._mapping, self._fit, self._dynamics = source, mapping, fit, dynamics
        self.sampler: Sampler | None = None
        self.pressure, self.every = MeanPressure(), 1

    def _first_sites(self) -> System:
        if isinstance(self._source, Trajectory):
            return self._mapping(next(iter(self._source)))
        self._source.system.forces = self._source.forces
        return self._mapping(self._source.system)

    def _is_quantum(self) -> bool:
        source = self._source
        return (
            bool(beads_of(next(iter(source))))
            if isinstance(source, Trajectory)
            else isinstance(source.thermostat, PathIntegral)
        )

    def _watch_motion(self, steps: int | None) -> None:
        source, mapping, dynamics = self._source, self._mapping, self._dynamics
        if mapping.settings().get("virtual_sites"):
            raise InputError(
                'no dynamics is fitted for virtual sites, whose masses are not the molecule\'s. Set method = "none".'
            )
        self._motion = motion = fine_sampler(source, mapping, steps, dynamics.every, dynamics.length, dynamics.dt)
        motion.watch(source, mapping)
        if dynamics.is_pairwise:
            self._pairs = self._pair_observer(motion.lags)
            source.observe(self._pairs, motion.every, mapping=mapping)

    def _pair_observer(self, lags: int) -> PairFluctuations | PairMemory:
        """Plain friction comes from the force between each two sites, and where that is unknown, from the memory."""
        source, dynamics, fit = self._source, self._dynamics, self._fit

        def plan() -> list[Any]:
            sites = self._first_sites()
            reach, usual = (
                min(fit.choose_grid(sites), sites.box.half_width),
                float(f"{MEMORY_REACH * sites.spacing:.2g}"),
            )
            reason = why_not_in_pairs(sites)
            if reason and dynamics.method == "dpd":
                log.info("the pair friction is the integral of its memory, since %s", reason)
            return [reach, dynamics.cutoff or min(usual, sites.box.half_width), dynamics.method == "dpd" and not reason]

        reach, cutoff, is_direct = source.remember("range of the friction", plan)
        if is_direct:
            return PairFluctuations(reach, reach / FRICTION_BINS, lags, dt=dynamics.dt)
        known = (
            {"subtract": fit.subtract, "local_density": fit.settings()["local_density"]}
            if isinstance(fit, ForceMatching)
            else {}
        )
        return PairMemory(cutoff, lags, ForceMatching(reach, reach / 25, **known), learning=lags, dt=dynamics.dt)

    def run(self, steps: int | None, every: int | None, temperature: float | None, check: Check) -> None:
        moving = self._dynamics.method != "none"
        if (moving or isinstance(self._fit, MeanForce)) and self._is_quantum():
            raise InputError(
                "a path integral has no real time and no pair forces of its own. Fit it by force matching or "
                'inversion, with dynamics.method = "none".'
            )
        if moving:
            self._watch_motion(steps)
        self.sampler = Sampler(
            self._fit, check.cutoff, needs_masses=bool(check.steps or moving), needs_temperature=temperature is None
        )
        self.every = sample(self._source, self.sampler, self._mapping, steps, every, temperature, self.pressure)

    def friction(self, sites: System, temperature: float) -> Friction | None:
        source, dynamics = self._source, self._dynamics
        if dynamics.method == "none":
            return None
        motion = self._motion.result(source)
        if not dynamics.is_pairwise:
            return SiteFriction(dynamics, motion, sites, temperature)
        source.unobserve(pairs := self._pairs)
        if isinstance(pairs, PairMemory):
            memory = source.comm.on_root(lambda: pairs.solve(temperature, dynamics.terms or 3))
            return PairMemoryFriction(dynamics, motion, sites, temperature, memory)
        measured = source.comm.on_root(lambda: pairs.solve(temperature, dynamics.plateau))
        return MeasuredPairFriction(dynamics, motion, sites, temperature, measured)
