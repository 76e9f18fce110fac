"""Seeded random boxes, tilted and closed, beside direct sums."""

import itertools

import numpy as np
import pytest

import hpccg

from support import reference
from support.cells import (
    assert_slopes_of,
    central_sum,
    ewald_energy,
    pairs_within,
    parry_energy,
    random_box,
    spread_out,
)
from support.liquids import forces_on
from support.systems import lj

BOUNDARIES = list(itertools.product((True, False), repeat=3))


@pytest.mark.parametrize("seed", range(16))
def test_pairs_and_bonds_are_the_direct_sum_on_any_ranks(comm, seed):
    rng = np.random.default_rng(seed)
    box = random_box(rng, 5.0, 7.5, 0.7, BOUNDARIES[seed % 8 if seed < 8 else 0])
    position = spread_out(rng, box, 1.1)
    position += (rng.integers(-2, 3, position.shape) * box.periodic) @ box.cell
    i, j, d = pairs_within(position, box, 2.9)
    r = np.linalg.norm(d, axis=1)
    is_bond = (r < 1.3) & ((i + j) % 3 == 0)
    bonds = np.column_stack([i, j])[is_bond & (i < j)] + 1
    system = hpccg.System.from_arrays(box, position, bonds=bonds, comm=comm)
    system.set_special(lj=[0.25, 1, 1])
    energy, force = np.array(reference.lennard_jones(r)) * np.where(is_bond, 0.25, 1.0)
    expected = central_sum(len(position), i, j, d, energy + is_bond * 3 * (r - 1) ** 2, force - is_bond * 6 * (r - 1))
    forces = [lj(2.9), hpccg.HarmonicBond({"1": {"k": 3.0, "r0": 1.0}})]
    reference.assert_matches(hpccg.Simulation(system, forces), expected)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(8))
def test_the_nearest_image_is_the_shortest_however_tilted_the_box(seed):
    rng = np.random.default_rng(seed)
    box = random_box(rng, 2.0, 6.0, 3.0, BOUNDARIES[seed % 4])
    position = rng.uniform(-3, 3, (30, 3))
    i, j, d = pairs_within(position, box, 11.0)
    shortest = np.full((30, 30), np.inf)
    np.minimum.at(shortest, (i, j), np.linalg.norm(d, axis=1))
    np.fill_diagonal(shortest, 0.0)
    found = np.linalg.norm(box.nearest_image(position[:, None] - position), axis=2)
    np.testing.assert_allclose(found, shortest, atol=1e-12)


def test_a_bond_across_a_thin_tilted_cell_is_refused_until_it_is_replicated(comm):
    box = hpccg.Box([5.0] * 3, tilt=(15.0, 0, 0))
    system = hpccg.System.from_arrays(box, [[1, 1, 1], [1, 2, 1]], bonds=[(1, 2)], comm=comm)
    spring = [hpccg.HarmonicBond({"1": {"k": 3.0, "r0": 0.0}})]
    larger = hpccg.replicate(system, [3, 1, 1])
    with pytest.raises(hpccg.InputError, match="half the least width of this tilted box.*replicate"):
        forces_on(system, spring)
    assert forces_on(larger, spring)[0].potential == pytest.approx(9.0)


def ions(rng, box, net=0.0):
    position = spread_out(rng, box, 1.7)
    charge = rng.normal(size=len(position))
    return position + rng.uniform(-0.4, 0.4, position.shape), charge - charge.mean() + net / len(charge)


def assert_coulomb_is(exact, comm, rng, box, net, force):
    position, charge = ions(rng, box, net)
    thermo, found = forces_on(hpccg.System.from_arrays(box, position, charge=charge, comm=comm), [force])

    def energy(position, box):
        return exact(position, charge, box) / force.dielectric

    assert thermo.potential == pytest.approx(energy(position, box), abs=1e-6)
    assert_slopes_of(energy, position, box, found, thermo.virial, rng, 1e-6)


@pytest.mark.parametrize("method", [hpccg.PME, hpccg.Ewald])
@pytest.mark.parametrize("seed", range(3))
def test_coulomb_in_a_tilted_box_is_the_direct_sum_on_any_ranks(comm, method, seed):
    rng = np.random.default_rng(seed)
    force = method(cutoff=3.0, accuracy=1e-8, dielectric=1.0 + seed)
    assert_coulomb_is(ewald_energy, comm, rng, random_box(rng, 4.5, 7.0, 0.9), 0.0, force)


@pytest.mark.parametrize("method", [hpccg.PME, hpccg.Ewald])
@pytest.mark.parametrize("net", [0.0, 2.5])
def test_a_slab_is_parrys_sum_on_any_ranks(comm, method, net):
    rng = np.random.default_rng(5)
    box = hpccg.Box([4.0, 4.5, 9.0], (1.0, -2.0, 30.0), (1.3, 0.7, -0.4), (True, True, False))
    assert_coulomb_is(parry_energy, comm, rng, box, net, method(cutoff=3.0, accuracy=1e-8, dielectric=2.0, slab=2.7))


@pytest.mark.parametrize("seed", range(4))
def test_pme_keeps_its_accuracy_at_any_tilt(comm, seed):
    rng = np.random.default_rng(seed)
    box = random_box(rng, 7.0, 10.0, 0.5 * (seed + 1))
    position, charge = ions(rng, box)
    system = hpccg.System.from_arrays(box, position, charge=charge, comm=comm)
    exact, found = (
        forces_on(system, [force])[1] for force in (hpccg.Ewald(cutoff=6.0, accuracy=1e-8), hpccg.PME(cutoff=3.5))
    )
    error = np.sqrt(((found - exact) ** 2).sum(axis=1).mean()) * system.spacing**2 / np.mean(charge**2)
    assert 0.05e-5 < error < 1e-5


@pytest.mark.parametrize("order", range(3, 9))
def test_a_given_mesh_converges_at_least_at_the_rate_of_its_order(comm, order):
    """The forces converge with the power order - 1, so the order below would give order - 2."""
    rng = np.random.default_rng(0)
    box = random_box(rng, 5.0, 6.0, 0.5)
    position, charge = ions(rng, box)
    system = hpccg.System.from_arrays(box, position, charge=charge, comm=comm)
    same = {"cutoff": 3.0, "alpha": 1.0, "accuracy": 1e-12}
    exact = forces_on(system, [hpccg.Ewald(**same)])[1]
    coarse, fine = (
        np.linalg.norm(forces_on(system, [hpccg.PME(**same, mesh=[n, n + 1, n + 2], order=order)])[1] - exact)
        for n in (20, 41)
    )
    assert np.log2(coarse / fine) > order - 1.5


def test_copies_of_a_wide_slab_that_are_too_close_get_a_warning_whose_cure_works(comm, messages):
    rng = np.random.default_rng(0)
    box = hpccg.Box([12.0, 12.0, 3.5], periodic=(True, True, False))
    position, charge = ions(rng, box)
    system = hpccg.System.from_arrays(box, position, charge=charge, comm=comm)
    forces_on(system, [hpccg.PME(cutoff=4.0, slab=2.0)])
    advised = float(messages().split("Raise `slab` to ")[1].split()[0].rstrip("."))
    exact, found = (
        forces_on(system, [hpccg.PME(cutoff=4.0, accuracy=accuracy, slab=slab)])[1]
        for accuracy, slab in ((1e-7, 15.0), (1e-5, advised))
    )
    assert messages().count("too close") == 1
    assert np.sqrt(((found - exact) ** 2).sum(axis=1).mean()) < 1.5e-5 * np.mean(charge**2) / system.spacing**2
