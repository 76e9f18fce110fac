"""Constraints that tie together more atoms than a cluster has."""

import functools
import itertools

import numpy as np
import pytest

import hpccg
from hpccg.io.tables.ties_file import read_distances

from support.commands import cli, save
from support.liquids import forces_on
from support.restarts import assert_same_however_run
from support.systems import ALONE, UNIT, path_of

LENGTH = 0.97
SIZES = (70, 40, 17, 16, 5)  # two are small enough for clusters


@functools.cache
def _molecules():
    """A ring, a comb, and chains, cut from one long chain. The ids are shuffled, so they do not follow the bonds."""
    one = hpccg.build_chains(1, sum(SIZES), 0.45, comm=ALONE)
    ends = np.cumsum(SIZES)
    bonds = [(k, k + 1) for k in range(ends[-1] - 1) if k + 1 not in ends]
    bonds = [(a - 1, b) if 72 < a < 105 and a % 4 == 0 else (a, b) for a, b in bonds] + [(3, 8), (20, 22), (21, 23)]
    position = one.gather("position")["position"]
    system = hpccg.System.from_arrays(one.box, position, bonds=np.add(bonds, 1), comm=ALONE)
    springs = hpccg.HarmonicBond({"1": {"k": 100.0, "r0": LENGTH}})
    hpccg.push_off(system)
    hpccg.minimize(system, [*forces(), springs], steps=200)
    order = np.random.default_rng(2).permutation(system.size)
    return system.box, system.gather("position")["position"][order], np.argsort(order)[np.array(bonds)] + 1


def forces():
    return [hpccg.WCA({"1-1": UNIT})]


def melt(comm, tilt=0.0):
    box, position, bonds = _molecules()
    tilted = hpccg.Box(box.lengths, box.origin, tilt * np.array([1.0, -0.5, 0.7]))
    mass = np.resize([1.0, 12.0, 3.0], len(position))
    system = hpccg.System.from_arrays(tilted, position @ box.inverse @ tilted.cell, mass=mass, bonds=bonds, comm=comm)
    system.draw_velocities(1.0)
    return system


def held(system, **options):
    options = {"dt": 0.004, "constraints": hpccg.Constraints({"1": LENGTH})} | options
    return hpccg.Simulation(system, forces(), **options)


def jacobian(system, pairs):
    """Of half the squared lengths, as a dense matrix; and the vectors."""
    position = system.gather("position")["position"]
    vectors = system.box.nearest_image(position[pairs[:, 0] - 1] - position[pairs[:, 1] - 1])
    matrix = np.zeros((len(pairs), system.size, 3))
    matrix[np.arange(len(pairs)), pairs[:, 0] - 1] = vectors
    matrix[np.arange(len(pairs)), pairs[:, 1] - 1] = -vectors
    return matrix.reshape(len(pairs), -1), vectors


def assert_held(simulation, pairs, lengths):
    """The lengths, the velocities, the freedoms and the virial are those of dense linear algebra."""
    system, thermo = simulation.system, simulation.thermo()
    columns = system.gather("velocity", "mass", "force")
    matrix, vectors = jacobian(system, pairs)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), lengths, rtol=2e-11)
    np.testing.assert_allclose(matrix @ columns["velocity"].ravel(), 0.0, atol=1e-9)
    assert system.freedoms.sum() == pytest.approx(3 * system.size - np.linalg.matrix_rank(matrix))
    light = matrix / columns["mass"].repeat(3)
    speeds = columns["velocity"][pairs[:, 0] - 1] - columns["velocity"][pairs[:, 1] - 1]
    pulls = np.linalg.solve(light @ matrix.T, -light @ columns["force"].ravel() - (speeds**2).sum(axis=1))
    free = forces_on(system.copy(), simulation.forces)[0].virial
    np.testing.assert_allclose(thermo.virial, free + (pulls * vectors.T) @ vectors, atol=1e-6)


def test_rings_branches_and_triangles_are_held_in_a_triclinic_box(comm):
    simulation = held(melt(comm, tilt=0.6))
    simulation.run(60)
    assert_held(simulation, _molecules()[2], LENGTH)


def test_a_step_is_that_of_rattle_with_dense_matrices(comm):
    simulation, pairs = held(melt(comm), dt=0.01), _molecules()[2]
    simulation.run(1)
    system, columns = simulation.system, simulation.system.gather("mass", "force")
    start, mass = path_of(system), columns["mass"][:, None]
    matrix, vectors = jacobian(system, pairs)
    light = matrix / mass.repeat(3)
    move = 0.01 * (start[:, 3:] + 0.005 * columns["force"] / mass)
    for _ in range(30):
        gaps = vectors + move[pairs[:, 0] - 1] - move[pairs[:, 1] - 1]
        move -= (np.linalg.solve(light @ matrix.T, 0.5 * ((gaps**2).sum(axis=1) - LENGTH**2)) @ light).reshape(-1, 3)
    simulation.run(1)
    np.testing.assert_allclose(path_of(system)[:, :3], start[:, :3] + move, rtol=0, atol=1e-9)


@pytest.mark.serial
def test_a_network_keeps_its_energy_to_second_order():
    spreads = []
    for dt in (0.004, 0.002):
        simulation, energies = held(melt(ALONE), dt=dt), []
        for _ in range(25):
            simulation.run(round(0.02 / dt))
            energies.append(simulation.thermo().total)
        spreads.append(np.std(energies))
    assert spreads[0] / spreads[1] == pytest.approx(4, rel=0.3) and spreads[0] < 1e-3 * simulation.thermo().kinetic


def test_a_network_at_constant_pressure_is_the_same_on_any_ranks_and_after_a_restart(comm, folder):
    def script(ranks, checkpoint, interrupter):
        barostat, thermostat = hpccg.Barostat(0.5, 1.0, every=8), hpccg.Langevin(1.0, 1.0)
        simulation = held(melt(ranks, 0.4), thermostat=thermostat, barostat=barostat, checkpoint=checkpoint)
        simulation.observe(interrupter, 1)
        simulation.run(30)
        return path_of(simulation.system)

    assert_same_however_run(comm, folder, script, [11], tolerance=1e-7)


def test_minimisation_ends_on_the_constraints_with_no_force_across_them(comm):
    system, pairs = melt(comm), _molecules()[2]
    repulsion = [hpccg.WCA({"1-1": {"epsilon": 1.0, "sigma": 1.2}})]
    before, velocity = forces_on(system.copy(), repulsion)[0].potential, system.gather("velocity")["velocity"]
    largest = hpccg.minimize(system, repulsion, steps=40, constraints=hpccg.Constraints({"1": LENGTH}))
    thermo, force = forces_on(system, repulsion)
    matrix, vectors = jacobian(system, pairs)
    across = force.ravel() - np.linalg.lstsq(matrix.T, force.ravel(), rcond=None)[0] @ matrix
    assert np.linalg.norm(across.reshape(-1, 3), axis=1).max() == pytest.approx(largest)
    assert thermo.potential < 0.5 * before  # the rings and triangles keep some overlaps
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), LENGTH, rtol=2e-11)
    np.testing.assert_array_equal(system.gather("velocity")["velocity"], velocity)


@pytest.mark.costly
def test_a_case_builds_a_dense_melt_of_chains_with_rigid_bonds(comm, folder):
    case = """constraints.bonds = { 1 = 0.97 }
        system = { build = { kind = "chains", count = 6, length = 50, density = 0.85 }, temperature = 1.0 }
        force = [{ kind = "wca", coefficients.1-1 = { epsilon = 1.0, sigma = 1.0 } }]
        stage = [{ steps = 20, dt = 0.005 }]
        output.thermo = { file = "thermo.csv", every = 2 }
    """
    cli("run", save(folder / "case.toml", case), "--out", folder)
    log = np.genfromtxt(folder / "thermo.csv", delimiter=",", names=True)
    np.testing.assert_allclose(2 * log["kinetic"] / log["temperature"], 3 * 300 - 3 - 6 * 49)
    assert np.ptp(log["total"]) < 0.01 * log["kinetic"][0]


def test_ranks_that_hold_no_part_of_a_network_take_part(comm, folder):
    _, position, pairs = zigzag(20, (1,))
    simulation, lengths = listed(comm, folder, hpccg.Box([90.0, 8.0, 8.0]), position, pairs)
    simulation.run(3)
    assert_held(simulation, pairs, lengths)


def listed(comm, folder, box, position, pairs):
    """A simulation that holds these pairs as they are."""
    system = hpccg.System.from_arrays(box, position, comm=comm)
    lengths = np.linalg.norm(jacobian(system, pairs)[1], axis=1)
    lines = [f"{a} {b} : {length!r}\n" for (a, b), length in zip(pairs, lengths.tolist(), strict=True)]
    read_distances(save(folder / "distances.txt", "".join(lines)), system)
    system.draw_velocities(1.0)
    weak = [hpccg.WCA({"1-1": {"epsilon": 1.0, "sigma": 0.8}})]
    return hpccg.Simulation(system, weak, dt=0.004, constraints=hpccg.Constraints(distances=True)), lengths


def zigzag(count, reaches):
    position = np.array([[0.83 * k, 0.28 * (-1) ** k, 0.0] for k in range(count)]) + 1
    position += np.random.default_rng(0).normal(0, 0.02, position.shape)
    pairs = np.array([(k, k + reach) for reach in reaches for k in range(1, count + 1 - reach)])
    return hpccg.Box([0.83 * count + 3, 5.0, 5.0]), position, pairs


def test_a_straight_chain_of_triangles_is_held_though_a_pull_is_felt_all_along_it(comm, folder):
    box, position, pairs = zigzag(60, (1, 2))
    simulation, lengths = listed(comm, folder, box, position, pairs)
    simulation.run(5)
    assert_held(simulation, pairs, lengths)


def test_a_network_that_is_joined_to_its_own_images_is_held_and_can_be_replicated(comm, folder):
    """It is a diamond lattice, shaken so that no lines of bonds are straight."""
    cells = np.array(list(itertools.product(range(2), repeat=3)))[:, None]
    faces = (cells + [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]).reshape(-1, 3)
    box, ideal = hpccg.Box([4.6] * 3), 2.3 * np.concatenate([faces, faces + 0.25])
    distances = np.linalg.norm(box.nearest_image(ideal[:, None] - ideal), axis=2)
    pairs = np.argwhere(np.triu(distances < 1.1, 1)) + 1
    simulation, lengths = listed(comm, folder, box, ideal + np.random.default_rng(1).normal(0, 0.1, ideal.shape), pairs)
    simulation.run(5)
    assert_held(simulation, pairs, lengths)
    larger = hpccg.replicate(simulation.system, [2, 1, 1])
    copied = hpccg.Simulation(larger, simulation.forces, dt=0.004, constraints=simulation.constraints)
    for each in (simulation, copied):
        each.run(5)
    assert copied.thermo().pressure == pytest.approx(simulation.thermo().pressure, rel=1e-7)


def test_a_network_with_constraints_that_the_others_imply_is_refused(comm, folder):
    box, position, pairs = zigzag(20, (1,))
    extra = [pair for pair in itertools.combinations(range(1, 6), 2) if pair[1] > pair[0] + 1]
    position[:5, 2] += [0.0, 0.5, -0.4, 0.6, 0.0]
    with pytest.raises(hpccg.InputError, match="around particle [1-5] are implied by the others"):
        listed(comm, folder, box, position, np.concatenate([pairs, extra]))[0].run(1)


def test_a_network_that_cannot_be_held_ends_the_run_on_every_rank(comm, folder):
    simulation = listed(comm, folder, *zigzag(20, (1,)))[0]
    simulation.run(1)
    particles = simulation.system.particles
    particles["velocity"][particles["id"] == 7] = (0.0, 0.0, 20.0)
    simulation.dt, simulation.forces = 0.1, []
    with pytest.raises(hpccg.SimulationError, match="constraints around particle .* reduce dt"):
        simulation.run(1)


@pytest.mark.parametrize(
    "text, message",
    [
        ("1 2 3 : 1.0", "line 1: a distance needs two ids"),
        ("1 2 : 0", "greater than 0"),
        ("1 1 : 1", "names particle 1 twice"),
        ("1 999 : 1", "particle 999, which does not exist"),
        ("1 2 : 1\n2 1 : 1.1", "particle 1 is held to one partner at two different lengths"),
        ("repeat 18 every 1\n1 2 : 1\n1 3 : 2.5", "cannot all be met|implied by the others"),
    ],
)
def test_bad_distances_are_refused_on_every_rank(comm, folder, text, message):
    system = hpccg.System.from_arrays(*zigzag(20, (1,))[:2], comm=comm)
    with pytest.raises(hpccg.InputError, match=message):
        read_distances(save(folder / "distances.txt", text), system)
        hpccg.Simulation(system, dt=0.01, constraints=hpccg.Constraints(distances=True)).run(1)
