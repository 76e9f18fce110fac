"""Small systems and their forces."""

import functools

import numpy as np

import hpccg
from hpccg.parallel.comm import Comm

ALONE = Comm()  # each rank by itself: the one-rank answer that a run on all ranks must match
UNIT = {"epsilon": 1.0, "sigma": 1.0}
MIXTURE = {"A-A": UNIT, "A-B": {"epsilon": 1.5, "sigma": 0.8}, "B-B": {"epsilon": 0.5, "sigma": 0.88}}


def lj(cutoff=2.5, **options):
    return hpccg.LennardJones({"1-1": UNIT}, cutoff=cutoff, **options)


def bead_spring():
    return [hpccg.WCA({"1-1": UNIT}), hpccg.Fene({"1": {"k": 30.0, "r0": 1.5, **UNIT}})]


def jittered(lengths, spacing=1.1, seed=0):
    """Positions near a cubic lattice that fills a box of these lengths, in random order."""
    rng = np.random.default_rng(seed)
    counts = np.maximum((np.array(lengths) / spacing).astype(int), 1)
    grid = np.indices(counts).reshape(len(counts), -1).T * (lengths / counts)
    position = rng.permutation(grid + rng.uniform(-0.1, 0.1, grid.shape))
    return np.pad(position, ((0, 0), (0, 3 - len(counts))))


def liquid(comm, cells=4, temperature=1.2):
    system = hpccg.build_lattice("fcc", cells, 0.8, comm=comm)
    system.draw_velocities(temperature)
    return system


def mixture(comm, side=7.8):
    position = jittered([side] * 3)
    types = np.where(np.arange(len(position)) % 3, "A", "B")
    system = hpccg.System.from_arrays(hpccg.Box([side] * 3), position, types=types, comm=comm)
    system.set_masses({"A": 1.0, "B": 2.5})
    system.draw_velocities(1.0)
    return system


@functools.cache
def _melt_arrays(count, length):
    system = hpccg.build_chains(count, length, 0.8, comm=ALONE)
    hpccg.push_off(system, 0.97)
    return system.box, system.gather("position", "molecule"), system.terms("bonds")[:, 1:]


def melt(comm, count=30, length=8):
    box, columns, bonds = _melt_arrays(count, length)
    system = hpccg.System.from_arrays(box, columns["position"], molecule=columns["molecule"], bonds=bonds, comm=comm)
    system.set_special(lj=[0, 1, 1])
    system.draw_velocities(1.0)
    return system


def all_bonds(system):
    """Every bond as (type, lower id, higher id), sorted, on every rank."""
    rows = np.concatenate(system.comm.allgather(system.terms("bonds")))
    return sorted((kind, *sorted(ends)) for kind, *ends in rows.tolist())


def path_of(system):
    """Unwrapped positions beside velocities, in order of id."""
    columns = system.gather("position", "image", "velocity")
    return np.hstack([columns["position"] + columns["image"] @ system.box.cell, columns["velocity"]])


def soft_fluid(comm, lengths=(5.0, 5.0, 5.0), density=3.0, **options):
    position = np.random.default_rng(3).uniform(0, lengths, (round(density * np.prod(lengths)), len(lengths)))
    system = hpccg.System.from_arrays(hpccg.Box(lengths), position, comm=comm, **options)
    system.draw_velocities(1.0)
    return system


def groot_warren(a=25.0, gamma=4.5):
    return hpccg.DPD({"1-1": {"a": a, "gamma": gamma}}, cutoff=1.0, temperature=1.0)


def tapered_friction(radial, transverse, pair="1-1"):
    r = np.linspace(0.0, 1.0, 41)
    return hpccg.PairFriction(
        {pair: hpccg.FrictionTable(r, radial * (1 - r) ** 2, transverse * (1 - r) ** 2)}, temperature=1.0
    )


@functools.cache
def _cluster_arrays(count):
    system = hpccg.build_clusters(count, 10, 0.6, 0.95, comm=ALONE)
    hpccg.push_off(system, gyration=0.95)
    columns = system.gather("position", "image", "molecule")
    return system.box, columns["position"] + columns["image"] @ system.box.cell, columns["molecule"]


def clusters(comm, count=40):
    """Ten atoms each, with a radius of gyration of 0.95."""
    box, position, molecule = _cluster_arrays(count)
    system = hpccg.System.from_arrays(box, position, molecule=molecule, comm=comm)
    system.draw_velocities(3.0)
    return system


class Gauss(hpccg.PairPotential):
    @staticmethod
    def energy(r, height):
        return height * np.exp(-4 * r * r)


def gaussian_fluid(comm, heights, checkpoint=None):
    types = sorted({name for pair in heights for name in pair.split("-")})
    system = soft_fluid(comm, (7.0,) * 3, 1.5, types=np.resize(types, round(1.5 * 343)))
    forces = [Gauss({pair: {"height": height} for pair, height in heights.items()}, cutoff=1.6, force_shift=True)]
    return hpccg.Simulation(system, forces, dt=0.02, thermostat=hpccg.Langevin(1.0, 1.0), checkpoint=checkpoint)
