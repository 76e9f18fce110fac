"""How the sites move, measured alike in the fine system and in runs of the model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.fit.kernel import FEWEST_POINTS
from hpccg.mapping.base import Mapping
from hpccg.observe.correlations import Correlations, StressCorrelation
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.stream import Stream
from hpccg.trajectory import Trajectory

USUAL_LAGS = 500
MOST_SITES = 2000  # of each type, which bounds the memory
RESOLUTION = 0.3  # the interval between samples, times the frequency at which a site rattles


@dataclass
class Motion:
    """Each entry is a value and its error; the tables are by type of site."""

    time: NDArray
    members: dict[str, int]
    vacf: dict[str, Any]
    diffusion: dict[str, tuple[float, float]]
    diffusion_from_vacf: dict[str, tuple[float, float]]
    early_diffusion: dict[str, tuple[float, float]]  # over the second quarter of the lags
    viscosity: tuple[Any, Any]
    windows: float  # the length of the run over the longest lag

    @property
    def interval(self) -> float:
        return float(self.time[1])

    def mean_diffusion(self) -> tuple[float, float]:
        shares = np.array(list(self.members.values())) / sum(self.members.values())
        values, errors = np.array(list(self.diffusion.values())).T
        return float(shares @ values), float(np.linalg.norm(shares * errors))


class MotionSampler:
    def __init__(self, every: int, lags: int, dt: float | None = None) -> None:
        self.every, self.lags, self.dt, self._stress = every, lags, dt, StressCorrelation(lags)
        self._correlations = Correlations(lags, most=MOST_SITES, dt=dt)

    def watch(self, source: Stream, mapping: Mapping | None = None, with_stress: bool = True) -> None:
        source.observe(self._correlations, self.every, mapping=mapping)
        if with_stress and isinstance(source, Simulation):
            source.observe(self._stress, self.every)

    def result(self, source: Stream) -> Motion:
        """End the sampling. Collective."""
        source.unobserve(self._stress)
        source.unobserve(found := self._correlations)
        members = {
            name: int(count) for name, count in zip(found.sums["types"], found.sums["members"], strict=True) if count
        }
        return Motion(
            found.time,
            members,
            {name: found.result("vacf", name) for name in members},
            {name: found.diffusion(name) for name in members},
            {name: found.diffusion(name, "vacf") for name in members},
            {name: found.diffusion(name, until=0.5 * found.time[-1]) for name in members},
            self._stress.viscosity() if self._stress.sums else (None, None),
            found.sums["seen"] / self.lags,
        )


def steps_to_resolve_rattling(simulation: Simulation, mapping: Mapping) -> int:
    """From K(0) = <a²> / <v²>, of the type for which that is largest."""
    if any(force.with_velocities for force in simulation.forces):  # their noise is new at every step
        return 1
    simulation.thermo()
    sites = mapping(simulation.system)
    kinds, mass = sites.particles["type"], sites.require_masses()
    push = sites.particles["force"] / (sites.units.energy_per_mv2 * mass[:, None])
    speed = sites.particles.get("velocity", 0.0 * push)
    a2, v2 = sites.comm.sum(
        np.array([np.bincount(kinds, (each**2).sum(axis=1), len(sites.types)) for each in (push, speed)], float)
    )
    frequency = math.sqrt((a2[v2 > 0] / v2[v2 > 0]).max(initial=0.0))
    return (
        max(round(RESOLUTION / (frequency * (simulation.dt or 1.0))), 1)
        if frequency > 1e-6 / (simulation.dt or 1.0)
        else 1
    )


def fine_sampler(
    source: Simulation | Trajectory,
    mapping: Mapping,
    steps: int | None,
    every: int | None,
    length: float | None,
    dt: float | None,
) -> MotionSampler:
    """A sampler with what was left out chosen from the source. Collective."""

    def choose() -> list[int]:
        if isinstance(source, Simulation):
            chosen = every or steps_to_resolve_rattling(source, mapping)
            frames, interval = (steps or 0) // chosen, chosen * (source.dt or 0.0)
        else:
            chosen, (frames, interval) = every or 1, source.cadence(every or 1, dt)
        lags = round(length / interval) if length else min(USUAL_LAGS, frames // 10)
        if not FEWEST_POINTS <= lags <= frames // 2:
            raise InputError(
                "dynamics: "
                f"{frames} samples, {interval:g} apart, are too few for a VACF of {max(lags, FEWEST_POINTS)} lags, "
                f"and it needs {FEWEST_POINTS} or more. Sample for longer, or change dynamics.length."
            )
        log.info("correlating the velocities every %g, out to a lag of %g", interval, lags * interval)
        return [chosen, lags]

    every, lags = source.remember("sampling of the velocities", choose)
    return MotionSampler(every, lags, dt)
