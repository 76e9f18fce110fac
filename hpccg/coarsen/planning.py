"""Plan the fine run of a job that gives no time step or length."""

import math

import numpy as np

from hpccg.dynamics.thermostats import Langevin, NoseHoover
from hpccg.mapping.base import Mapping
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.system import System

RADIANS_PER_STEP, SPACINGS_PER_STEP = 0.3, 0.007
WARMING_STEPS, PILOT_STEPS, MOST_PILOTS = 2000, 500, 200
SPREAD = 0.5  # the mean squared displacement that ends the pilot run, in squared spacings of the sites


def _thermal_step(simulation: Simulation, temperature: float) -> float:
    system, held = simulation.system, simulation.constraints
    system.require_masses()
    lightest = system.type_masses()[system.type_counts() > 0].min() * system.units.energy_per_mv2
    speed = math.sqrt(system.units.boltzmann * temperature / lightest) / (2 if held and not held.gyration else 1)
    return float(f"{SPACINGS_PER_STEP * system.spacing / speed:.2g}")


def _stiff_step(simulation: Simulation, temperature: float) -> float:
    """A particle rattles at ω² = <F²> / (m kT)."""
    system = simulation.system
    squares = (system.particles["force"] ** 2).sum(axis=1) / system.particles["mass"] / system.units.energy_per_mv2
    sums = system.comm.sum(np.bincount(system.particles["type"], squares, len(system.types)).astype(float))
    mean = (sums / np.maximum(system.type_counts(), 1)).max() / system.box.dimensions
    return float(f"{RADIANS_PER_STEP * math.sqrt(system.units.boltzmann * temperature / (mean + 1e-300)):.2g}")


def _unwrapped(system: System) -> np.ndarray:
    return system.particles["position"] + system.particles.get("image", np.zeros(3)) @ system.box.cell


def _spread(system: System, mapping: Mapping) -> float:
    """A mapping takes the displacements as it would velocities. Voronoi sites go by their particles."""
    moved = system.copy(system.particles.keys() - {"force"})
    moved.particles["velocity"] = _unwrapped(system) - system.particles["pilot_start"]
    sites = mapping.outline(moved)
    counted = moved if mapping.follows_every else sites
    return system.comm.sum(float((counted.particles["velocity"] ** 2).sum())) / counted.size / sites.spacing**2


def equilibrate(simulation: Simulation, mapping: Mapping, temperature: float) -> float:
    """Give it a time step and a thermostat where it has none, and run it until its sites have mixed. Collective.

    Returns the time that a site takes to leave its place.
    """
    system, given = simulation.system, (simulation.dt, simulation.thermostat)
    dt = given[0] or simulation.remember("thermal step", lambda: _thermal_step(simulation, temperature))
    has_friction, simulation.label = any(force.with_velocities for force in simulation.forces), "equilibrating"
    for simulation.dt in (dt / 8, dt / 2):
        simulation.thermostat = Langevin(temperature, 50 * simulation.dt)
        simulation.run(WARMING_STEPS)
    if not (given[0] or has_friction):
        dt = min(dt, simulation.remember("stiff step", lambda: _stiff_step(simulation, temperature)))
    simulation.dt, simulation.thermostat = dt, given[1] or (None if has_friction else NoseHoover(temperature, 200 * dt))
    system.particles.setdefault("pilot_start", _unwrapped(system))
    for count in range(1, MOST_PILOTS + 1):
        simulation.run(PILOT_STEPS)
        if simulation.remember(f"pilot {count}", lambda: _spread(system, mapping) > SPREAD):
            break
    else:
        log.warning(
            "the sites have hardly moved in %d steps, so the system may not be at equilibrium", count * PILOT_STEPS
        )
    simulation.run(2 * count * PILOT_STEPS)
    log.info("chose the time step %g, and equilibrated for %d steps", dt, simulation.planned_step)
    simulation.label = "sampling"
    return count * PILOT_STEPS * dt
