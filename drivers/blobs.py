"""The Lennard-Jones liquid of the two studies of Voronoi sites."""

import numpy as np

import hpccg

TEMPERATURE, DENSITY, DT = 2.0, 0.8442, 0.005
SYSTEMS = {"A": (1099, 125), "B": (1688, 125), "C": (1099, 64), "D": (1688, 64)}  # atoms and sites
LJ = hpccg.LennardJones({"1-1": {"epsilon": 1.0, "sigma": 1.0}}, cutoff=2.5)


def liquid(atoms: int, checkpoint: hpccg.Checkpoint, steps: int = 2000) -> hpccg.Simulation:
    """At equilibrium, from a lattice with vacancies."""

    def build() -> hpccg.System:
        cells, side = int(np.ceil(atoms ** (1 / 3))), (atoms / DENSITY) ** (1 / 3)
        position = np.random.default_rng(1).permutation(np.indices((cells,) * 3).reshape(3, -1).T)[:atoms]
        system = hpccg.System.from_arrays(hpccg.Box([side] * 3), position * side / cells)
        system.draw_velocities(TEMPERATURE)
        return system

    simulation = hpccg.Simulation(build, [LJ], dt=DT, thermostat=hpccg.Bussi(TEMPERATURE, 0.1), checkpoint=checkpoint)
    simulation.run(steps)
    simulation.thermostat = hpccg.NoseHoover(TEMPERATURE, 0.5)
    return simulation


def spacing(name: str) -> float:
    """The mean distance between the sites."""
    atoms, sites = SYSTEMS[name]
    return (atoms / sites / DENSITY) ** (1 / 3)


def reach(name: str) -> float:
    """Of their pair force: three cell radii, where the box has the room."""
    return round(min(1.86, 0.49 * SYSTEMS[name][1] ** (1 / 3)) * spacing(name), 1)
