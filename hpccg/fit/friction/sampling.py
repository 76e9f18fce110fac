"""What the kinds of friction need measured on the fine system, and which of them suit its mapping."""

from collections.abc import Sequence
from typing import Any

from hpccg.errors import InputError
from hpccg.fit.fitter import Fitter
from hpccg.fit.friction.dynamics import Friction
from hpccg.fit.friction.fluctuations import PairFluctuations
from hpccg.fit.friction.kernel import FEWEST_POINTS
from hpccg.fit.friction.memory_dynamics import PairMemoryFriction
from hpccg.fit.friction.pair_dynamics import MeasuredPairFriction
from hpccg.fit.friction.pair_memory import MOST_TYPES, PairMemory
from hpccg.fit.friction.settings import Dynamics
from hpccg.fit.friction.site_dynamics import SiteFriction
from hpccg.fit.structure.force_matching import ForceMatching
from hpccg.mapping.base import Mapping
from hpccg.observe.site_pairs import why_not_in_pairs
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.states.sampling import steps_to_resolve_rattling
from hpccg.states.state import State
from hpccg.system.system import System
from hpccg.targets.motion import Motion, MotionPlan
from hpccg.trajectory import Trajectory

USUAL_LAGS = 500
FEWEST_VELOCITIES = 500  # samples, for a friction to be fitted unasked
FRICTION_BINS = 50
MEMORY_REACH = 1.6  # in mean distances: between the first two shells of neighbours


def _has_forces_for_memory(source: Trajectory) -> bool:
    """Whether a file has forces as often as velocities, or else in enough of its frames."""
    try:
        with_forces = source.cadence(1, 1.0, PairMemory.needed_columns).frames
    except InputError:
        return False
    return with_forces >= min(FEWEST_VELOCITIES, source.cadence(1, 1.0).frames)


def methods_for(source: Simulation | Trajectory, mapping: Mapping, frame: System) -> list[str]:
    """The simpler first. Friction between pairs keeps the momentum, so it suits sites that hold all of it."""
    sites, members = mapping.outline(frame), mapping.site_ids(frame)
    lacks_solvent = bool(mapping.settings()["types"]) if members is None else frame.comm.any((members == 0).any())
    thermostat = source.thermostat if isinstance(source, Simulation) else None
    is_unfit = len(sites.types) > MOST_TYPES or (isinstance(source, Trajectory) and not _has_forces_for_memory(source))
    if lacks_solvent or is_unfit or (thermostat and not thermostat.keeps_momentum):
        return ["langevin", "gle"]
    return ["dpd", "non-markovian-dpd"]


def why_no_dynamics(state: State, dynamics: Dynamics, is_run: bool) -> str | None:
    """For "auto", which fits none where none can be. `is_run` says whether the model is to be run."""
    source = state.source
    if not is_run or state.beads or state.mapping.settings().get("virtual_sites"):
        return "the sites have no real time, or the model is not to be run"
    if isinstance(source, Simulation):
        samples = (state.steps or 0) // (dynamics.every or steps_to_resolve_rattling(source, state.mapping))
    elif not state.has_column("velocity"):
        return "the frames have no velocities"
    else:
        try:
            samples = source.cadence(dynamics.every or 1, dynamics.dt).frames
        except InputError as error:
            return str(error)
    return f"{samples} samples of the velocities are too few" if samples < FEWEST_VELOCITIES else None


def plan_motion(state: State, dynamics: Dynamics) -> MotionPlan:
    """With what was left out chosen from the source. Collective."""
    source = state.source

    def choose() -> list[int]:
        if isinstance(source, Simulation):
            every = dynamics.every or steps_to_resolve_rattling(source, state.mapping)
            frames, interval = (state.steps or 0) // every, every * (source.dt or 0.0)
            longest = frames
        else:
            every = dynamics.every or 1
            frames, longest, interval, _ = source.cadence(every, dynamics.dt)
        lags = round(state.longest_lag / interval) if state.longest_lag else min(USUAL_LAGS, frames // 10, longest // 2)
        if not FEWEST_POINTS <= lags <= longest // 2:
            raise InputError(
                f"dynamics: {longest} samples{' in the longest run' if longest < frames else ''}, {interval:g} apart, "
                f"are too few for a VACF of {max(lags, FEWEST_POINTS)} lags, and it needs {FEWEST_POINTS} or more. "
                "Sample for longer, or change `coarsen.dynamics.length`."
            )
        log.info("correlating the velocities every %g, out to a lag of %g", interval, lags * interval)
        return [every, lags]

    every, lags = source.remember("sampling of the velocities", choose)
    dt = dynamics.dt
    if isinstance(source, Trajectory) and dt is None and not state.is_from_release_1:
        dt = source.remember("time step of the file", lambda: source.cadence(every, None).dt)
    return MotionPlan(every, lags, dt, follows_centres=not state.is_from_release_1)


def _memory_lags(state: State, plan: MotionPlan) -> int:
    """The lags that span the VACF's, in the frames that have forces too. Collective."""
    source = state.source
    if isinstance(source, Simulation):
        return plan.lags
    velocities, forces = (
        source.cadence(plan.every, plan.dt, each) for each in (["velocity"], PairMemory.needed_columns)
    )
    lags = round(plan.lags * velocities.interval / forces.interval)
    if lags < FEWEST_POINTS:
        raise InputError(
            f"dynamics: the frames with forces are {forces.interval:g} apart, which gives the memory between pairs "
            f"{lags} lags, and it needs {FEWEST_POINTS} or more. Write forces more often, raise "
            '`coarsen.dynamics.length`, or set `coarsen.dynamics.method = "gle"`.'
        )
    return lags


class FrictionSampler:
    """Watches a state for these `methods`, and gives the friction that each starts from. Every method is collective.

    Args:
        guide: the fitter of the conservative forces.
        share: of the fitted stretch, in which the friction between pairs is measured.
    """

    def __init__(self, state: State, dynamics: Dynamics, methods: Sequence[str], guide: Fitter, share: float) -> None:
        self._state = state
        self._direct: PairFluctuations | None = None
        self._memory: PairMemory | None = None
        plan = state.motion_plan = plan_motion(state, dynamics)
        if not methods[0].endswith("dpd"):
            return

        def choose() -> list[Any]:
            """Plain friction comes from the force between each two sites, or else from the memory."""
            sites = state.mapping(state.first_frame())
            half_box, reason = sites.box.half_width, why_not_in_pairs(sites)
            if reason and "dpd" in methods:
                log.info("the pair friction is the integral of its memory, since %s", reason)
            cutoff = dynamics.cutoff or min(float(f"{MEMORY_REACH * sites.spacing:.2g}"), half_box)
            return [min(guide.reach(sites) or half_box, half_box), cutoff, "dpd" in methods and not reason]

        reach, cutoff, is_direct = state.source.remember("range of the friction", choose)
        if is_direct:
            self._direct = PairFluctuations(reach, reach / FRICTION_BINS, plan.lags, dt=plan.dt)
            self._direct.needed_columns = ["velocity"]  # since its lags count the frames of the VACF
        if not is_direct or len(methods) > 1:
            known: dict[str, Any] = {}
            if isinstance(guide, ForceMatching):
                known = {"subtract": guide.subtract, "local_density": guide.settings()["local_density"]}
            matching = ForceMatching(reach, reach / 25, **known)
            lags = state.source.remember("lags of the pair memory", lambda: _memory_lags(state, plan))
            self._memory = PairMemory(cutoff, lags, matching, learning=lags, dt=plan.dt)
        for each in filter(None, (self._direct, self._memory)):
            state.observe(each, plan.every, share)

    def friction(self, dynamics: Dynamics, fine: Motion) -> Friction:
        direct, memory, sites, temperature = self._direct, self._memory, self._state.sites, self._state.temperature
        if direct and dynamics.method == "dpd":
            measured = sites.comm.on_root(lambda: direct.solve(temperature, dynamics.plateau))
            return MeasuredPairFriction(dynamics, fine, sites, temperature, measured)
        if memory:
            kernels = sites.comm.on_root(lambda: memory.solve(temperature, dynamics.terms or 3))
            return PairMemoryFriction(dynamics, fine, sites, temperature, kernels)
        return SiteFriction(dynamics, fine, sites, temperature)
