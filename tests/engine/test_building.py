"""Builders, replication, velocities and minimisation."""

import numpy as np
import pytest

import hpccg

from support import reference
from support.systems import ALONE, all_bonds, bead_spring, lj, melt, mixture


def distances(system, cutoff):
    return np.linalg.norm([*reference.all_pairs(system.gather("position")["position"], system.box, cutoff)][2], axis=1)


@pytest.mark.parametrize("lattice, nearest", [("sc", 6), ("bcc", 8), ("fcc", 12), ("square", 4), ("hex", 6)])
def test_lattices_have_their_density_and_coordination(comm, lattice, nearest):
    system = hpccg.build_lattice(lattice, 4, 0.9, comm=comm)
    r = distances(system, 1.5)
    assert system.size / system.box.volume == pytest.approx(0.9)
    assert (r < r.min() + 1e-9).sum() == nearest * system.size


@pytest.mark.parametrize("dimensions", [2, 3])
def test_stars_in_solvent_are_the_same_on_any_ranks(comm, dimensions):
    system, alone = (
        hpccg.build_stars(5, 4, 3, 0.4, solvent=50, dimensions=dimensions, comm=ranks) for ranks in (comm, ALONE)
    )
    columns, bonds = system.gather("position", "image", "type", "molecule"), np.array(all_bonds(system))[:, 1:]
    for name, values in alone.gather("position", "image", "type", "molecule").items():
        np.testing.assert_array_equal(columns[name], values)
    assert np.bincount(columns["molecule"]).tolist() == [50] + [13] * 5
    assert np.bincount(np.bincount(bonds.ravel())[1:]).tolist() == [0, 20, 40, 0, 5]
    unwrapped = columns["position"] + columns["image"] @ system.box.cell
    np.testing.assert_allclose(np.linalg.norm(np.subtract(*unwrapped[bonds.T - 1]), axis=1), 0.97)


def test_push_off_makes_a_built_melt_safe_to_run(comm):
    system = hpccg.build_chains(20, 15, 0.85, solvent=0, comm=comm)
    assert distances(system, 1.0).min() < 0.4
    hpccg.push_off(system, 0.97)
    assert distances(system, 1.0).min() > 0.8
    system.draw_velocities(1.0)
    simulation = hpccg.Simulation(system, bead_spring(), dt=0.005, thermostat=hpccg.Langevin(1.0, 0.5))
    simulation.run(400)
    assert simulation.thermo().temperature < 1.5


@pytest.mark.serial
@pytest.mark.parametrize("count, length, density, dimensions", [(320, 100, 0.85, 3), (40, 60, 0.7, 2)])
def test_long_chains_are_not_left_tangled(count, length, density, dimensions):
    system = hpccg.build_chains(count, length, density, dimensions=dimensions)
    hpccg.push_off(system, 0.97)
    system.draw_velocities(1.0)
    simulation = hpccg.Simulation(system, bead_spring(), dt=0.005)
    simulation.run(50)
    assert simulation.thermo().temperature < 1.2


def test_the_minimiser_finds_the_icosahedron_of_13_atoms(comm):
    """Its energy is from Hoare and Pal, Adv. Phys. 20, 161 (1971)."""
    golden = (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b], k) for a in (-1, 1) for b in (-golden, golden) for k in range(3)]
    position = 0.6 * np.array([[0, 0, 0], *corners]) + np.random.default_rng(0).normal(0, 0.05, (13, 3))
    system = hpccg.System.from_arrays(hpccg.Box([12.0] * 3), position, comm=comm)
    assert hpccg.minimize(system, [lj(5.0)], tolerance=1e-7) < 1e-7
    assert hpccg.Simulation(system, [lj(5.0)]).thermo().potential == pytest.approx(-44.326801, abs=1e-6)


def test_a_replicated_melt_has_so_many_times_the_energy_and_whole_molecules(comm):
    system = melt(comm)
    tiled = hpccg.replicate(system, [2, 1, 3])
    one, six = (hpccg.Simulation(each, bead_spring()).thermo() for each in (system, tiled))
    assert (six.potential, six.pressure) == pytest.approx((6 * one.potential, one.pressure), rel=1e-11)
    molecule = tiled.gather("molecule")["molecule"]
    assert np.bincount(molecule).tolist() == [0] + [8] * 180
    assert all(molecule[a - 1] == molecule[b - 1] for _, a, b in all_bonds(tiled))


def test_drawn_velocities_have_the_temperature_and_no_momentum(comm):
    system = mixture(comm)
    columns = system.gather("velocity", "mass")
    np.testing.assert_allclose(columns["velocity"], mixture(ALONE).gather("velocity")["velocity"], atol=1e-14)
    np.testing.assert_allclose(columns["mass"] @ columns["velocity"], 0, atol=1e-12)
    assert hpccg.Simulation(system).thermo().temperature == pytest.approx(1.0)
