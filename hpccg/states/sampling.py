"""How often a fine run is sampled."""

import math

import numpy as np

from hpccg.errors import InputError, whole
from hpccg.mapping.base import Mapping
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.system import System
from hpccg.trajectory import Trajectory

RESOLUTION = 0.3  # the interval between samples of the velocities, times the frequency at which a site rattles


def sampling_interval(system: System, dt: float, temperature: float | None) -> int:
    """The steps that a particle at the thermal speed takes to cover a tenth of the spacing. Collective."""
    units, dimensions = system.units, system.box.dimensions
    mass = system.comm.sum(float(system.require_masses().sum()))
    if temperature:
        energy = dimensions * system.size * units.boltzmann * temperature
    else:
        energy = 2 * system.kinetic_energy() if "velocity" in system.particles else 0.0
    speed = math.sqrt(energy / (mass * units.energy_per_mv2))
    steps = 0.1 * system.spacing / (speed * dt) if speed else 10
    return int(float(f"{np.clip(steps, 1, 1000):.1g}"))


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
