"""The kinds of dynamics that suit a mapping: what each needs measured, and which to keep."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpccg.coarsen.dynamics import Dynamics, Friction
from hpccg.coarsen.memory_dynamics import PairMemoryFriction
from hpccg.coarsen.motion import Motion, MotionSampler
from hpccg.coarsen.pair_dynamics import MeasuredPairFriction
from hpccg.coarsen.site_dynamics import SiteFriction
from hpccg.coarsen.verdict import TOLERANCES
from hpccg.errors import HpccgError
from hpccg.fit.base import ForceFit
from hpccg.fit.fluctuations import PairFluctuations
from hpccg.fit.force_matching import ForceMatching
from hpccg.fit.pair_memory import MOST_TYPES, PairMemory
from hpccg.mapping.base import Mapping
from hpccg.observe.site_pairs import why_not_in_pairs
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.system import System
from hpccg.trajectory import Trajectory

FRICTION_BINS = 50
MEMORY_REACH = 1.6  # in mean distances: between the first two shells of neighbours


def methods_for(source: Simulation | Trajectory, mapping: Mapping, frame: System) -> list[str]:
    """The simpler first. Friction between pairs keeps the momentum, so it suits sites that hold all of it."""
    sites, members = mapping.outline(frame), mapping.site_ids(frame)
    lacks_solvent = bool(mapping.settings()["types"]) if members is None else frame.comm.any((members == 0).any())
    thermostat = source.thermostat if isinstance(source, Simulation) else None
    is_unfit = len(sites.types) > MOST_TYPES or (isinstance(source, Trajectory) and "force" not in frame.particles)
    if lacks_solvent or is_unfit or (thermostat and not thermostat.keeps_momentum):
        return ["langevin", "gle"]
    return ["dpd", "non-markovian-dpd"]


class MotionFits:
    """Watches the source for these `methods`. Every method is collective."""

    fine: Motion

    def __init__(
        self,
        source: Simulation | Trajectory,
        mapping: Mapping,
        fit: ForceFit,
        dynamics: Dynamics,
        methods: Sequence[str],
        sampler: MotionSampler,
        first_frame: Callable[[], System],
    ) -> None:
        self._source, self._dynamics, self._methods, self.sampler = source, dynamics, methods, sampler
        self._direct: PairFluctuations | None = None
        self._memory: PairMemory | None = None
        sampler.watch(source, mapping)
        if not methods[0].endswith("dpd"):
            return

        def plan() -> list[Any]:
            """Plain friction comes from the force between each two sites, or else from the memory."""
            sites = mapping(first_frame())
            reach, usual = (
                min(fit.choose_grid(sites), sites.box.half_width),
                float(f"{MEMORY_REACH * sites.spacing:.2g}"),
            )
            reason = why_not_in_pairs(sites)
            if reason and "dpd" in methods:
                log.info("the pair friction is the integral of its memory, since %s", reason)
            return [reach, dynamics.cutoff or min(usual, sites.box.half_width), "dpd" in methods and not reason]

        (reach, cutoff, is_direct), lags = source.remember("range of the friction", plan), sampler.lags
        if is_direct:
            self._direct = PairFluctuations(reach, reach / FRICTION_BINS, lags, dt=dynamics.dt)
        if not is_direct or len(methods) > 1:
            known = (
                {"subtract": fit.subtract, "local_density": fit.settings()["local_density"]}
                if isinstance(fit, ForceMatching)
                else {}
            )
            self._memory = PairMemory(
                cutoff, lags, ForceMatching(reach, reach / 25, **known), learning=lags, dt=dynamics.dt
            )
        for each in filter(None, (self._direct, self._memory)):
            source.observe(each, sampler.every, mapping=mapping)

    def end_pairs(self) -> None:
        for each in filter(None, (self._direct, self._memory)):
            self._source.unobserve(each)

    def end(self) -> Motion:
        self.end_pairs()
        self.fine = self.sampler.result(self._source)
        return self.fine

    def _friction(self, dynamics: Dynamics, sites: System, temperature: float) -> Friction:
        direct, memory = self._direct, self._memory
        if direct and dynamics.method == "dpd":
            measured = sites.comm.on_root(lambda: direct.solve(temperature, dynamics.plateau))
            return MeasuredPairFriction(dynamics, self.fine, sites, temperature, measured)
        if memory:
            kernels = sites.comm.on_root(lambda: memory.solve(temperature, dynamics.terms or 3))
            return PairMemoryFriction(dynamics, self.fine, sites, temperature, kernels)
        return SiteFriction(dynamics, self.fine, sites, temperature)

    def frictions(self, sites: System, temperature: float, dropped: list[str]) -> Iterator[Friction]:
        """With "auto", one that cannot be fitted adds its reason to `dropped`."""
        for method in self._methods:
            try:
                friction = self._friction(replace(self._dynamics, method=method), sites, temperature)
            except HpccgError as error:
                if self._dynamics.method != "auto":
                    raise
                dropped.append(f"the dynamics {method} could not be fitted: {error}")
                continue
            friction.is_candidate = self._dynamics.method == "auto"
            yield friction


def misfit(friction: Friction, coarse: Motion) -> dict[str, Any]:
    """Beside the stretch that was fitted. The `score` is the worst error, less its noise, over its tolerance."""
    fine, pairs = friction.fine, {}
    for name, wanted in fine.diffusion.items():
        pairs["diffusion", name] = wanted, coarse.diffusion[name]
    if friction.method.endswith("dpd") and fine.viscosity[0] is not None:
        pairs["viscosity", ""] = fine.viscosity, coarse.viscosity
    vacf = max(friction.vacf_error(coarse, name) for name in fine.diffusion)
    scores = [vacf / TOLERANCES["vacf"]] + [
        (abs(found - wanted) - 2 * np.nan_to_num(np.hypot(error, noise))) / abs(wanted) / TOLERANCES[quantity]
        for (quantity, _), ((wanted, error), (found, noise)) in pairs.items()
    ]
    ratio = coarse.mean_diffusion()[0] / fine.mean_diffusion()[0]
    return {"method": friction.method, "diffusion_ratio": ratio, "vacf_error": vacf, "score": max(scores)}


def simplest(misfits: Sequence[dict[str, Any]]) -> int:
    """The first that matches; or if none does, the closest."""
    scores = [each["score"] for each in misfits]
    return next((k for k, score in enumerate(scores) if score <= 1), int(np.argmin(scores)))
