"""Small all-atom liquids, and finite differences of their energy."""

import functools

import molecules
import numpy as np

import hpccg

from support.systems import ALONE

WATER_LJ = {"O-O": {"epsilon": 0.1553, "sigma": 3.166}, "H-H": {"epsilon": 0.0, "sigma": 1.0}}
RIGID_WATER = {"bonds": {"1": 1.0}, "angles": {"1": 109.47}}


@functools.cache
def _solution_template():
    parts = [molecules.tributyl_phosphate(ALONE), molecules.aromatic(True, ALONE), molecules.chloroform(ALONE)]
    system = molecules.liquid(parts, [2, 6, 8], 0.85, cutoff=6.0)
    system.particles["position"][:] += np.random.default_rng(0).normal(0, 0.03, (system.size, 3))
    return system


def dealt_out(alone, comm):
    """A system that every rank holds alike, shared between the ranks."""
    share = alone.with_columns(
        {name: values[comm.rank :: comm.size].copy() for name, values in alone.particles.items()}
    )
    share.comm, share.size = comm, alone.size
    return share


def solution(comm):
    """Tributyl phosphate, toluene and chloroform, which have every family of term."""
    return dealt_out(_solution_template(), comm)


@functools.cache
def _water_template(count):
    position = [[0, 0, 0], [0.8165, 0.5773, 0], [-0.8165, 0.5773, 0]]
    one = hpccg.System.from_arrays(
        hpccg.Box([10.0] * 3),
        np.add(position, 5.0),
        types=["O", "H", "H"],
        mass=[15.9994, 1.008, 1.008],
        charge=[-0.8476, 0.4238, 0.4238],
        bonds=[(1, 2), (1, 3)],
        angles=[(2, 1, 3)],
        units="real",
        comm=ALONE,
    )
    system = hpccg.build_molecules([one], [count], 1.0)
    hpccg.minimize(system, [*water_forces(), *water_springs()], steps=150)
    system.draw_velocities(300.0)
    return system


def water(comm, count=64):
    return dealt_out(_water_template(count), comm)


def water_forces(accuracy=1e-4):
    return [hpccg.LennardJones(WATER_LJ, cutoff=6.0, force_shift=True), hpccg.PME(cutoff=6.0, accuracy=accuracy)]


def water_springs():
    return [hpccg.HarmonicBond({"1": {"k": 500, "r0": 1.0}}), hpccg.HarmonicAngle({"1": {"k": 50, "theta0": 109.47}})]


def forces_on(system, forces):
    """The totals, and the forces in order of id."""
    return hpccg.Simulation(system, forces).thermo(), system.gather("force")["force"]


def assert_gradients(system, forces, tolerance=1e-7, step=1e-5):
    """The forces along a random direction, and the virial along each axis, are central differences of the energy."""
    simulation = hpccg.Simulation(system, forces)
    thermo, force = simulation.thermo(), system.gather("force")["force"]
    start, box = system.gather("position", "image"), system.box
    direction = np.random.default_rng(1).normal(size=force.shape)

    def energy(shift, stretch):
        rows = system.particles["id"] - 1
        system.box = hpccg.Box(box.lengths * stretch, box.origin * stretch)
        system.particles["position"][:] = (start["position"] + shift)[rows] * stretch
        system.particles["image"][:] = start["image"][rows]
        return simulation.thermo().potential

    slope = (energy(step * direction, 1.0) - energy(-step * direction, 1.0)) / (2 * step)
    assert abs(slope + (force * direction).sum()) < tolerance * np.linalg.norm(force)
    for axis, strain in enumerate(0.1 * step * np.eye(3)):
        slope = (energy(0.0, 1 + strain) - energy(0.0, 1 - strain)) / (0.2 * step)
        assert abs(slope + thermo.virial[axis, axis]) < 10 * tolerance * np.linalg.norm(force)
