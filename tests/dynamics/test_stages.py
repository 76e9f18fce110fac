"""Walls, barostats and pairs of parts, beside exact results and LAMMPS."""

import numpy as np
import pytest
from scipy.special import spherical_in

import hpccg

from support import parts
from support.lammps import THERMO, run_lammps
from support.systems import ALONE, jittered, lj, path_of

SIDES = ["xlo", "xhi", "ylo", "yhi", "zlo", "zhi"]


def sampled(simulation, pick, samples, every):
    """The values of `pick(system)` in a run."""
    values = []

    class Picker(hpccg.Accumulator):
        def observe(self, frame):
            values.append(pick(frame))

    simulation.observe(Picker(), every)
    simulation.run(samples * every)
    return np.array(values[-samples:])


def mean_and_error(values, blocks=20):
    means = np.array([block.mean(axis=0) for block in np.array_split(values, blocks)])
    return means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(blocks)


def assert_mean(values, exact, precision):
    """Within five standard errors, which are no more than the `precision`."""
    mean, error = mean_and_error(values)
    assert (np.abs(mean - exact) < 5 * error).all() and (error < precision).all()


def rotors(comm, count, side, masses=(1.0, 3.0), periodic=True, **options):
    """An ideal gas of rigid dumbbells of length 1."""
    rng = np.random.default_rng(2)
    axes = rng.normal(size=(count, 1, 3))
    arms = axes / np.linalg.norm(axes, axis=2, keepdims=True) * [[-0.5], [0.5]]
    system = hpccg.System.from_arrays(
        hpccg.Box([side] * 3, periodic=[periodic] * 3),
        (rng.uniform(0.5, side - 0.5, (count, 1, 3)) + arms).reshape(-1, 3),
        types=["A", "B"] * count,
        mass=np.tile(masses, count),
        bonds=np.arange(1, 2 * count + 1).reshape(-1, 2),
        comm=comm,
    )
    system.draw_velocities(1.0)
    return hpccg.Simulation(system, constraints=hpccg.Constraints({"1": 1.0}), **options)


def test_walls_reflect_as_in_lammps(comm, folder):
    box = hpccg.Box([5.5] * 3, origin=[-0.15] * 3, periodic=(True, False, False))
    system = hpccg.System.from_arrays(box, jittered([5.5] * 3), comm=comm)
    system.draw_velocities(2.0)
    hpccg.write(system, folder / "start.data")
    theirs = run_lammps(
        folder,
        "boundary p f f\nread_data start.data\npair_style lj/cut 2.5\npair_coeff 1 1 1 1\n"
        "neigh_modify every 1 delay 0\nfix 1 all nve\nfix 2 all wall/reflect ylo EDGE yhi EDGE zlo EDGE zhi EDGE\n"
        f"timestep 0.004\n{THERMO}run 250\n",
    )[-1]
    simulation = hpccg.Simulation(system, [lj()], dt=0.004, reflect=SIDES[2:])
    simulation.run(250)
    thermo = simulation.thermo()
    assert [thermo.potential, thermo.kinetic] == pytest.approx(theirs[1:3], rel=1e-8)


def test_rigid_molecules_bounce_with_no_loss_of_energy(comm):
    """The box is so small that both ends often touch a wall in one step."""
    simulation = rotors(comm, 30, 1.3, periodic=False, dt=0.004, reflect=SIDES, skin=0.2)
    simulation.run(1)
    system = simulation.system

    def energies():
        columns = system.gather("mass", "velocity")
        return (columns["mass"] * (columns["velocity"] ** 2).sum(axis=1)).reshape(-1, 2).sum(axis=1)

    before, start = energies(), path_of(system)
    positions = sampled(simulation, lambda frame: frame.gather("position")["position"], 100, 3)
    assert positions.min() > -1e-3 and positions.max() < 1.301
    assert (np.abs(path_of(system) - start)[:, 3:].max(axis=1) > 0.1).mean() > 0.9
    np.testing.assert_allclose(energies(), before, rtol=2e-3)
    np.testing.assert_allclose(np.linalg.norm(positions[:, ::2] - positions[:, 1::2], axis=2), 1.0, atol=1e-9)


@pytest.mark.serial
def test_a_memory_kernel_gives_rigid_molecules_their_temperature_at_a_long_step():
    kernel = hpccg.MemoryKernel([[30.0, 0.0, 25.0, 10.0]])
    simulation = rotors(ALONE, 400, 10.0, dt=0.05, thermostat=hpccg.GLE(1.0, kernel))
    simulation.run(50)
    assert_mean(sampled(simulation, lambda frame: frame.kinetic_energy() / 400, 400, 3), 2.5, 0.01)


@pytest.mark.serial
@pytest.mark.long
def test_a_quantum_rotor_has_its_exact_energy():
    """The transfer matrix of slices on a sphere has the eigenvalues exp(-κ) i_l(κ), with κ = P I kT / ħ²."""
    beads, hbar, count, inertia = 4, 0.9, 300, 0.75
    level = np.arange(60)

    def log_sum(beta):
        kappa = beads * inertia / (beta * hbar**2)
        return np.log(((2 * level + 1) * (kappa * np.exp(-kappa) * spherical_in(level, kappa)) ** beads).sum())

    exact = 1.5 - (log_sum(1.0001) - log_sum(0.9999)) / 0.0002
    assert exact < 2.45
    simulation = rotors(ALONE, count, 12.0, dt=0.05, thermostat=hpccg.PathIntegral(beads, 1.0, hbar=hbar, tau=0.2))
    simulation.run(100)
    energy = simulation.observe(hpccg.QuantumEnergy(1.0), 4)
    pressures = sampled(simulation, lambda frame: frame.thermo().pressure * 12.0**3 / count, 300, 4)
    assert_mean(pressures, 1.0, 0.02)
    for name in ("primitive", "virial"):
        mean, error = np.array(energy.result(name)) / count
        assert mean == pytest.approx(exact, abs=5 * error) and error < 0.03
    ring = simulation.system.gather("position", "ring")
    slices = ring["position"][:, None] + ring["ring"]
    bonds = simulation.system.box.nearest_image((slices[::2] - slices[1::2]).reshape(-1, 3))
    np.testing.assert_allclose(np.linalg.norm(bonds, axis=1), 1.0, atol=1e-9)


@pytest.mark.serial
def test_rings_between_reflecting_walls_have_the_density_of_their_transfer_matrix():
    beads, hbar, width = 4, 0.5, 1.5
    z = (np.arange(300) + 0.5) * width / 300
    density = np.diag(np.linalg.matrix_power(np.exp(-0.5 * beads * (z[:, None] - z) ** 2 / hbar**2), beads))
    exact = density @ (z - width / 2) ** 2 / density.sum()
    assert exact < 0.75 * width**2 / 12
    box = hpccg.Box([20.0, 20.0, width], periodic=(True, True, False))
    system = hpccg.System.from_arrays(box, np.random.default_rng(0).uniform(0, box.lengths, (300, 3)), comm=ALONE)
    quantum = hpccg.PathIntegral(beads, 1.0, hbar=hbar, tau=0.3)
    simulation = hpccg.Simulation(system, dt=0.01, thermostat=quantum, reflect=SIDES[4:])
    simulation.run(300)

    def spread(frame):
        return ((frame.particles["position"][:, 2:] + frame.particles["ring"][:, :, 2] - width / 2) ** 2).mean()

    assert_mean(sampled(simulation, spread, 200, 10), exact, 0.002)


def test_the_pressure_of_rings_with_massless_sites_is_the_slope_of_their_energy(comm):
    simulation = parts.simulation_with(["massless sites"], comm)
    simulation.thermostat = hpccg.PathIntegral(4, 1.0, hbar=0.3, contract={"pairs": 3})
    simulation.run(30)
    system, rings = simulation.system, simulation._rings
    virial = 3 * system.box.volume * simulation.thermo().pressure - 2 * system.kinetic_energy()

    def energy_after(strain):
        system.particles["position"] *= np.exp(strain)
        system.box = system.box.scaled([np.exp(strain)] * 3)
        rings.forces.rebuild(None)
        rings.settle(None)
        return sum(rings.measure(None)[0].values())

    assert (energy_after(-1e-6) - energy_after(2e-6)) / 2e-6 == pytest.approx(virial, rel=1e-6)


def crystal(comm=ALONE):
    system = hpccg.build_lattice("fcc", 3, 1.15, comm=comm)
    system.draw_velocities(0.8)
    return system


def shape_of(frame):
    """The logarithms of the lengths, and the three angles of shear."""
    box = frame.box
    return np.append(np.log(box.lengths), box.tilt / box.lengths[[1, 2, 2]])


def crystal_statistics(shapes):
    """For each sample: ln V, and the squared deviations of ln V, of the lengths at one volume, and of the shears."""
    deviations = shapes - shapes.mean(axis=0)
    volume = deviations[:, :3].sum(axis=1, keepdims=True)
    squares = [volume**2, (deviations[:, :3] - volume / 3) ** 2, deviations[:, 3:] ** 2]
    return np.column_stack([shapes[:, :3].sum(axis=1), *(each.mean(axis=1) for each in squares)])


@pytest.mark.serial
@pytest.mark.long
@pytest.mark.parametrize(
    "coupling, theirs", [("triclinic", "tri 15 15 1"), ("semi-isotropic", "aniso 15 15 1 couple xy")]
)
def test_the_box_of_a_crystal_fluctuates_as_in_lammps(folder, coupling, theirs, steps=6000):
    hpccg.write(crystal(), folder / "start.data")
    rows = run_lammps(
        folder,
        "read_data start.data\nchange_box all triclinic\npair_style lj/smooth/linear 1.8\npair_coeff 1 1 1 1\n"
        f"neigh_modify every 1 delay 0\nfix 1 all nph {theirs} ptemp 0.5\nfix 2 all langevin 0.5 0.5 0.2 7\n"
        f"timestep 0.006\nrun 1000\nthermo_style custom step lx ly lz xy xz yz\nthermo 5\nrun {steps}\n",
    )
    expected, noise = mean_and_error(
        crystal_statistics(np.hstack([np.log(rows[:, 1:4]), rows[:, 4:] / rows[:, [2, 3, 3]]]))
    )
    barostat = hpccg.Barostat(15.0, 0.3, 0.015, every=2, coupling=coupling)
    simulation = hpccg.Simulation(
        crystal(), [lj(1.8, force_shift=True)], dt=0.006, thermostat=hpccg.Langevin(0.5, 0.2), barostat=barostat
    )
    simulation.run(500)
    found, error = mean_and_error(crystal_statistics(sampled(simulation, shape_of, steps // 10, 10)))
    assert (np.abs(found - expected) <= 5 * np.hypot(error, noise)).all() and (error <= 0.4 * found).all()


@pytest.mark.serial
@pytest.mark.long
@pytest.mark.parametrize("thermostat", [hpccg.Langevin(1.0, 0.05), hpccg.PathIntegral(2, 1.0, hbar=0.1, tau=0.05)])
def test_a_gas_in_a_tilted_box_has_the_isobaric_distribution_when_one_axis_is_scaled(thermostat):
    """It is a gamma distribution, with the mean and the variance N + 1 where P = kT = 1. Frozen ones do not count."""
    box = hpccg.Box([2.0] * 3, tilt=(0.5, 0.7, -0.3))
    system = hpccg.System.from_arrays(box, jittered([2.0] * 3, 0.6)[:12], types=["1"] * 8 + ["W"] * 4, comm=ALONE)
    barostat = hpccg.Barostat(1.0, 1.0, compressibility=1.5, every=1, coupling=["y"])
    simulation = hpccg.Simulation(system, dt=0.05, thermostat=thermostat, barostat=barostat, frozen=["W"])
    volumes = sampled(simulation, lambda frame: frame.box.volume, 400, 10)
    assert_mean(np.column_stack([volumes, (volumes - 9) ** 2]), 9.0, np.array([1.0, 5.0]))
    assert system.box.lengths[[0, 2]].tolist() == [2.0, 2.0] and system.box.tilt[:2].tolist() == [0.5, 0.7]


def test_a_box_that_tilts_far_takes_other_images_and_leaves_the_paths_whole(comm):
    barostat = hpccg.Barostat(0.03, 0.05, 0.7, every=1, coupling="triclinic")
    simulation = rotors(comm, 6, 6.0, dt=0.01, thermostat=hpccg.Langevin(1.0, 1.0), barostat=barostat)
    system = simulation.system
    system.box = hpccg.Box([6.0] * 3, tilt=(3.55, -3.55, 3.55))
    frames = sampled(simulation, lambda frame: np.vstack([frame.box.cell, path_of(frame)[:, :3]]), 60, 1)
    cells, paths = frames[:, :3], frames[:, 3:]
    assert np.abs(np.diff(cells, axis=0)).max() > 3 or np.abs(cells[0] - 6 * np.eye(3)).max() < 3
    assert np.abs(np.tril(cells / np.einsum("taa->ta", cells)[:, None], -1)).max() <= 0.6
    np.testing.assert_allclose(np.linalg.norm(paths[:, ::2] - paths[:, 1::2], axis=2), 1.0, atol=1e-9)


def test_a_field_is_held_between_walls_on_rigid_molecules_while_the_box_shrinks(comm):
    simulation = parts.simulation_with(["constraints", "reflect", "massless sites"], comm)
    targets = [1.0, 2.0, 1.5]
    simulation.thermostat = field = hpccg.TemperatureField("linear", [0.0, 2.6, 5.2], targets, axis="z")
    simulation.run(20)
    np.testing.assert_allclose(field.measure(simulation.system), targets, rtol=2e-3)
    simulation.thermostat = field = hpccg.TemperatureField("linear", [0.5, 2.6, 5.1], targets, axis="x")
    simulation.barostat = hpccg.Barostat(20.0, 1.0, 0.1, every=5)
    simulation.run(60)
    box = simulation.system.box
    assert box.lengths[0] < 4.8 and box.lengths[2] == parts.SIDE
    scaled = hpccg.TemperatureField("linear", np.array([0.5, 2.6, 5.1]) * box.lengths[0] / 5.2, targets, axis="x")
    for each in (field, scaled):
        np.testing.assert_allclose(each.measure(simulation.system), targets, rtol=2e-3)


def test_a_profile_counts_the_freedoms_that_constraints_leave(comm):
    simulation = parts.simulation_with(["constraints", "massless sites", "frozen"], comm)
    simulation.thermostat = hpccg.TemperatureField("linear", [0.0], [1.3], axis="z")
    simulation.run(1)
    profile = simulation.observe(hpccg.Profile("z", 1), 5)
    simulation.run(100)
    assert profile.result("temperature")[0] == pytest.approx(1.3, rel=0.03)
    assert "heat_input" in profile.quantities()


def test_a_channel_across_the_side_of_the_box_gives_the_viscosity_of_its_parabola(comm):
    y = (np.arange(240) + 0.5) / 20
    is_wall = (y > 3) & (y < 4.8)
    system = hpccg.System.from_arrays(
        hpccg.Box([2.0, 12.0, 3.0]),
        np.column_stack([0 * y, y, 0 * y]),
        types=np.where(is_wall, "W", "F").tolist(),
        velocity=np.outer(5 - 0.1 * ((y - 4.8) % 12 - 5.1) ** 2, [1, 0, 0]),
        mass=3.0,
        comm=comm,
    )
    simulation = hpccg.Simulation(system, dt=1e-9, frozen=["W"], flow=hpccg.BodyForce(0.7))
    viscosity = simulation.observe(hpccg.FlowViscosity(20))
    simulation.run(4)
    assert viscosity.result()[0] == pytest.approx(3.0 * 20 / 6 * 0.7 / 0.2, rel=1e-6)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"reflect": ["xlo"]}, 'periodic along x. Set boundary = "f p f"'),
        ({"flow": hpccg.Shear(0.1), "frozen": ["A", "B"]}, "a shear flow would tear it"),
        ({"reflect": ["top"]}, "reflect cannot be 'top'"),
        ({"barostat": hpccg.Barostat(1.0, 5.0, coupling=["z"])}, "only periodic axes can be scaled"),
        ({"flow": hpccg.Shear(0.1), "thermostat": hpccg.TemperatureField("linear", [1], [1])}, "vary along x"),
        (
            {"flow": hpccg.BodyForce(1), "thermostat": hpccg.FlowField("linear", [1], [1], direction="x")},
            "both set v_x",
        ),
    ],
)
def test_what_a_box_cannot_take_is_refused(comm, options, message):
    simulation = parts.simulation_with(["langevin", "reflect"], comm)
    vars(simulation).update(options)
    with pytest.raises(hpccg.InputError, match=message):
        simulation.run(1)


@pytest.mark.serial
@pytest.mark.parametrize(
    "options, message",
    [
        ({"coupling": ["xy", "y"]}, "each axis at most once"),
        ({"coupling": "semiisotropic"}, "Did you mean 'semi-isotropic'"),
        ({"coupling": "anisotropic", "compressibility": [1.0, 2.0]}, r"each group of the coupling \(x, y, z\)"),
    ],
)
def test_a_bad_coupling_is_refused(options, message):
    with pytest.raises(hpccg.InputError, match=message):
        hpccg.Barostat(1.0, 1.0, **options)
