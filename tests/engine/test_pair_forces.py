import numpy as np
import pytest
from scipy.integrate import quad

import hpccg

from support import reference
from support.data import public, rows_of
from support.systems import MIXTURE, UNIT, jittered, lj, mixture


def plain(r, i, j):
    return reference.lennard_jones(r)


def is_lennard_jones(row):
    return row["file"].startswith("lj-")


@pytest.mark.parametrize("row", rows_of("nist/expected.tsv", is_lennard_jones))
def test_nist_configurations_to_every_printed_digit(comm, row):
    system = hpccg.read(public(f"nist/{row['file']}"), comm=comm)

    def thermo(**options):
        force = hpccg.LennardJones({"H-H": UNIT}, cutoff=float(row["cutoff"]), **options)
        return hpccg.Simulation(system, [force]).thermo()

    pairs = thermo(force_shift=row["scheme"] == "force_shifted")
    found = {"U_pair": pairs.potential, "W_pair": pairs.virial.trace()}
    value = found.get(row["quantity"]) or thermo(tail=True).potential - pairs.potential
    assert f"{value:.4E}" == row["published"]
    assert value == pytest.approx(float(row["recomputed"]), rel=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_any_box_gives_the_sum_over_all_images(comm, seed):
    """Boxes from far smaller than the cutoff to much larger, in 2D and 3D, with particles outside them."""
    rng = np.random.default_rng(seed)
    dimensions = 2 + seed % 2
    box = hpccg.Box(rng.uniform(1.2, 9.0, dimensions), origin=rng.uniform(-20, 20, dimensions))
    position = jittered(box.lengths[:dimensions], seed=seed)
    position[:, :dimensions] += rng.integers(-3, 4, (len(position), dimensions)) * box.lengths[:dimensions]
    cutoff = rng.uniform(1.0, 5.0)
    simulation = hpccg.Simulation(hpccg.System.from_arrays(box, position, comm=comm), [lj(cutoff)])
    reference.assert_matches(simulation, reference.pair_sum(position, box, cutoff, plain))


@pytest.mark.parametrize("side", [4.9, 5.2])
def test_a_cutoff_near_half_the_box_stays_right_through_a_run(comm, side):
    system = hpccg.System.from_arrays(hpccg.Box([side] * 3), jittered([side] * 3), comm=comm)
    system.draw_velocities(2.0)
    simulation = hpccg.Simulation(system, [lj()], dt=0.004)
    for _ in range(5):
        simulation.run(23)
        position = system.gather("position")["position"]
        reference.assert_matches(simulation, reference.pair_sum(position, system.box, 2.5, plain))


@pytest.mark.parametrize("x", [0.0, 5.0, 9.9, 10.0, -1e-17])  # box faces, a domain face, across the boundary
def test_a_dimer_has_the_same_energy_wherever_it_sits(comm, x):
    position = np.array([[x, x, x], [x + 2 ** (1 / 6), x, x]])
    system = hpccg.System.from_arrays(hpccg.Box([10.0] * 3), position, comm=comm)
    assert hpccg.Simulation(system, [lj()]).thermo().potential == pytest.approx(-1.0, rel=1e-12)


def test_a_dense_drop_in_an_empty_box(comm):
    box, position = hpccg.Box([300.0, 200.0, 100.0]), jittered([6.0] * 3) - 3.0
    simulation = hpccg.Simulation(hpccg.System.from_arrays(box, position, comm=comm), [lj()])
    reference.assert_matches(simulation, reference.pair_sum(position, box, 2.5, plain))


@pytest.mark.parametrize("count", [2, 11])  # more than eight types take another path
@pytest.mark.parametrize("mixing", ["geometric", "arithmetic"])
def test_many_types_with_mixing_and_shift(comm, count, mixing):
    rng = np.random.default_rng(count)
    box, position = hpccg.Box([6.7] * 3), jittered([6.7] * 3)
    kinds, epsilon, sigma = np.arange(len(position)) % count, rng.uniform(0.5, 2, count), rng.uniform(0.7, 1.1, count)
    coefficients = {(k, k): {"epsilon": epsilon[k], "sigma": sigma[k]} for k in range(count)}

    def exact(r, i, j):
        a, b = sigma[kinds[i]], sigma[kinds[j]]
        mixed = np.sqrt(epsilon[kinds[i]] * epsilon[kinds[j]]), np.sqrt(a * b) if mixing == "geometric" else (a + b) / 2
        energy, force = reference.lennard_jones(r, *mixed)
        return energy - reference.lennard_jones(2.5, *mixed)[0], force

    force = hpccg.LennardJones(coefficients, cutoff=2.5, shift=True, mixing=mixing)
    simulation = hpccg.Simulation(hpccg.System.from_arrays(box, position, types=kinds, comm=comm), [force])
    reference.assert_matches(simulation, reference.pair_sum(position, box, 2.5, exact))


def test_wca_ends_at_each_pairs_minimum(comm):
    system = mixture(comm)
    columns = system.gather("position", "type")
    epsilon, sigma = np.array([[1.0, 1.5], [1.5, 0.5]]), np.array([[1.0, 0.8], [0.8, 0.88]])

    def exact(r, i, j):
        pair = columns["type"][i], columns["type"][j]
        energy, force = reference.lennard_jones(r, epsilon[pair], sigma[pair])
        inside = r < 2 ** (1 / 6) * sigma[pair]
        return inside * (energy + epsilon[pair]), inside * force

    expected = reference.pair_sum(columns["position"], system.box, 1.2, exact)
    reference.assert_matches(hpccg.Simulation(system, [hpccg.WCA(MIXTURE)]), expected)


@pytest.mark.parametrize("lattice, shell", [("fcc", lambda r: 4 * np.pi * r * r), ("hex", lambda r: 2 * np.pi * r)])
def test_the_tail_is_the_integral_over_a_uniform_fluid(comm, lattice, shell):
    system = hpccg.build_lattice(lattice, 5, 0.8, comm=comm)
    without, corrected = (hpccg.Simulation(system, [lj(tail=tail)]).thermo() for tail in (False, True))
    energy = quad(lambda r: shell(r) * reference.lennard_jones(r)[0], 2.5, np.inf)[0]
    virial = quad(lambda r: shell(r) * r * reference.lennard_jones(r)[1], 2.5, np.inf)[0]
    assert corrected.potential - without.potential == pytest.approx(0.4 * system.size * energy, rel=1e-9)
    assert corrected.pressure - without.pressure == pytest.approx(0.32 * virial / system.box.dimensions, rel=1e-9)


@pytest.mark.parametrize("spacing", [lambda x: x, np.sqrt])
def test_tables_reproduce_the_potentials_they_came_from(comm, spacing):
    r = 0.6 + 1.9 * (spacing(np.linspace(1, 9, 3000)) - 1) / (spacing(9.0) - 1)
    tables = {pair: hpccg.Table(r, *reference.lennard_jones(r, **entry)) for pair, entry in MIXTURE.items()}
    system = mixture(comm)
    thermo = hpccg.Simulation(system, [hpccg.LennardJones(MIXTURE, cutoff=2.5)]).thermo()
    expected = thermo.potential, system.gather("force")["force"], thermo.virial
    reference.assert_matches(hpccg.Simulation(system, [hpccg.PairTable(tables)]), expected, tolerance=1e-9)


def test_two_pair_forces_add_up(comm):
    box, position = hpccg.Box([6.0] * 3), jittered([6.0] * 3)
    simulation = hpccg.Simulation(hpccg.System.from_arrays(box, position, comm=comm), [lj(1.5), lj(2.8)])
    reference.assert_matches(simulation, *(reference.pair_sum(position, box, cutoff, plain) for cutoff in (1.5, 2.8)))


@pytest.mark.parametrize("flaw, cause", [("sign", "sign looks flipped"), ("squares", "not r²")])
def test_a_table_whose_force_and_energy_disagree_gets_a_warning(messages, flaw, cause):
    r = np.linspace(0.8, 2.5, 200)
    energy, force = reference.lennard_jones(r)
    hpccg.PairTable({"1-1": hpccg.Table(r, energy, force)})
    assert not messages()
    hpccg.PairTable({"1-1": hpccg.Table(r, energy, -force) if flaw == "sign" else hpccg.Table(r * r, energy, force)})
    assert "disagree" in messages() and cause in messages()
