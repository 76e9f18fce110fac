"""Plan the fine run of a job that gives no time step or length."""

import math
from dataclasses import dataclass

import numpy as np

from hpccg.dynamics.thermostats import Langevin, NoseHoover
from hpccg.mapping.base import Mapping
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.states.sampling import steps_to_resolve_rattling
from hpccg.stream import first_format
from hpccg.system.molecules import Molecules
from hpccg.system.system import System

RADIANS_PER_STEP, SPACINGS_PER_STEP = 0.3, 0.007
WARMING_STEPS, PILOT_STEPS, MOST_PILOTS = 2000, 500, 200
SPREAD = 0.5  # the mean squared displacement that ends the pilot run, in squared spacings of the sites
SITE_WINDOWS, FEWEST_WINDOWS = 30_000, 40  # of the longest lag. With the first, each half gives the diffusion to 2%.
SITE_MOVES = 20_000  # times that a site leaves its place, so that each half gives the RDF to 0.007
CHAIN_MOVES = 1500  # times that a chain moves by its own size, so that each half gives that size to 2%
FEWEST_LAGS, MOST_LAGS, MOST_STEPS = 200, 1000, 2_000_000
MODEL_SHARE = 0.005  # of the run's particle-steps, for each run of the model, so that a cheap one adds no noise


@dataclass(frozen=True)
class RunPlan:
    """The time step and the steps to sample, the longest lag of the VACF, and the least length of a model's run."""

    dt: float
    steps: int
    longest_lag: float
    least_model_steps: int


def _thermal_step(simulation: Simulation, temperature: float) -> float:
    system, held = simulation.system, simulation.constraints
    system.require_masses()
    lightest = system.type_masses()[(system.type_counts() > 0) & ~system.site_types].min() * system.units.energy_per_mv2
    speed = math.sqrt(system.units.boltzmann * temperature / lightest) / (2 if held and not held.gyration else 1)
    return float(f"{SPACINGS_PER_STEP * system.spacing / speed:.2g}")


def _stiff_step(simulation: Simulation, temperature: float) -> float:
    """A particle rattles at ω² = <F²> / (m kT)."""
    system = simulation.system
    squares = (system.particles["force"] ** 2).sum(axis=1) / system.inertia() / system.units.energy_per_mv2
    sums = system.comm.sum(np.bincount(system.particles["type"], squares, len(system.types)).astype(float))
    mean = (sums / np.maximum(system.type_counts(), 1)).max() / system.box.dimensions
    return float(f"{RADIANS_PER_STEP * math.sqrt(system.units.boltzmann * temperature / (mean + 1e-300)):.2g}")


def _unwrapped(system: System) -> np.ndarray:
    return system.particles["position"] + system.particles.get("image", np.zeros(3)) @ system.box.cell


def _displaced(system: System) -> System:
    """A copy whose velocities are the displacements since the pilot run began, so that a mapping takes them along."""
    moved = system.copy(system.particles.keys() - {"force"})
    moved.particles["velocity"] = _unwrapped(system) - system.particles["pilot_start"]
    return moved


def _spread(system: System, mapping: Mapping) -> float:
    """The mean squared displacement of the sites, over their squared spacing. Voronoi sites go by their particles."""
    moved = _displaced(system)
    sites = mapping.outline(moved)
    counted = moved if mapping.follows_every else sites
    return system.comm.sum(float((counted.particles["velocity"] ** 2).sum())) / counted.size / sites.spacing**2


def _chains(system: System, mapping: Mapping) -> tuple[int, float]:
    """The number of molecules of three or more sites, and their mean squared displacement over their Rg²."""
    sites = mapping.outline(_displaced(system))
    molecules = Molecules(sites)
    is_chain = molecules.sizes >= 3
    moved = (molecules.centres(molecules.column(sites, "velocity")) ** 2).sum(axis=1)
    radii = molecules.squared_radii(molecules.positions(sites))
    count, moved, radii = sites.comm.sum(
        np.array([is_chain.sum(), moved[is_chain].sum(), radii[is_chain].sum()], float)
    )
    return int(count), moved / radii if count else math.inf


def _relax_chains(simulation: Simulation, mapping: Mapping, steps: int) -> int:
    """Lengthen a pilot run of so many steps until the chains have moved by their own size. Returns its new length."""
    for count in range(MOST_PILOTS):
        if simulation.remember(f"chain pilot {count}", lambda: bool(_chains(simulation.system, mapping)[1] > 1)):
            return steps
        if steps > MOST_STEPS // 10:
            break
        simulation.run(more := max(steps // 4, PILOT_STEPS))
        steps += more
    log.warning("the chains have not moved by their own size in %d steps, so they may not be at equilibrium", steps)
    return steps


def equilibrate(simulation: Simulation, mapping: Mapping, temperature: float) -> tuple[float, float]:
    """Give it a time step and a thermostat where it has none, and run it until its sites have mixed. Collective.

    Returns the time that a site takes to leave its place, and that a chain takes to move by its own size.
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
    relaxing = count * PILOT_STEPS
    if first_format(simulation) > 1:
        relaxing = _relax_chains(simulation, mapping, relaxing)
    simulation.run(2 * relaxing)
    log.info("chose the time step %g, and equilibrated for %d steps", dt, simulation.planned_step)
    simulation.label = "sampling"
    return count * PILOT_STEPS * dt, relaxing * dt


def plan_run(
    simulation: Simulation, mapping: Mapping, temperature: float, velocity_every: int | None, longest_lag: float | None
) -> RunPlan:
    """Equilibrate it, and choose a length that gives the targets to a fraction of their tolerances. Collective."""
    leaving, relaxing = equilibrate(simulation, mapping, temperature)
    system, dt = simulation.system, simulation.dt
    assert dt
    every = simulation.remember("rattling", lambda: velocity_every or steps_to_resolve_rattling(simulation, mapping))
    lags = int(np.clip(leaving / (4 * every * dt), FEWEST_LAGS, MOST_LAGS))
    longest_lag, sites = longest_lag or lags * every * dt, mapping.outline(system).size
    time = max(SITE_WINDOWS * longest_lag / sites, FEWEST_WINDOWS * longest_lag, SITE_MOVES * leaving / sites)
    if first_format(simulation) > 1 and (chains := simulation.remember("chains", lambda: _chains(system, mapping)[0])):
        time = max(time, CHAIN_MOVES * relaxing / chains)
    steps = min(int(float(f"{time / dt:.2g}")), MOST_STEPS)
    log.info("chose to sample %d steps", steps)
    return RunPlan(dt, steps, longest_lag, int(MODEL_SHARE * steps * system.size / sites))
