"""Constraints, the barostat, frozen particles and thermostats on groups."""

import molecules
import numpy as np
import pytest

import hpccg

from support.commands import cli, save
from support.lammps import THERMO, run_lammps
from support.liquids import RIGID_WATER, dealt_out, forces_on, water, water_forces
from support.systems import ALONE, MIXTURE, mixture, path_of


class Series(hpccg.Accumulator):
    def __init__(self, pick):
        super().__init__()
        self.pick, self.values = pick, []

    def observe(self, frame):
        self.values.append(self.pick(frame))

    def mean(self):
        """With the standard error from ten blocks."""
        blocks = np.array([block.mean(axis=0) for block in np.array_split(np.array(self.values), 10)])
        return blocks.mean(axis=0), blocks.std(axis=0, ddof=1) / np.sqrt(10)


def rigid_water(comm, **options):
    constraints = hpccg.Constraints(**RIGID_WATER)
    return hpccg.Simulation(water(comm), water_forces(), dt=2.0, constraints=constraints, **options)


def inner_distances(system, size):
    atoms = path_of(system)[:, :3].reshape(-1, size, 3)
    return np.linalg.norm(atoms[:, :, None] - atoms[:, None], axis=3)


def test_rigid_water_keeps_its_shape_and_its_energy_to_second_order(comm):
    spreads = []
    for dt in (2.0, 1.0):
        simulation = rigid_water(comm)
        simulation.dt, simulation.forces = dt, water_forces(1e-6)
        energy = simulation.observe(Series(lambda frame: frame.thermo().total), round(4 / dt))
        simulation.run(round(120 / dt))
        spreads.append(np.std(energy.values))
    distances = inner_distances(simulation.system, 3)
    np.testing.assert_allclose(distances[:, 0, 1:], 1.0, atol=1e-9)
    np.testing.assert_allclose(distances[:, 1, 2], 2 * np.sin(np.radians(109.47 / 2)), atol=1e-9)
    assert spreads[0] / spreads[1] == pytest.approx(4, rel=0.15)
    thermo = simulation.thermo()
    assert 2 * thermo.kinetic / (thermo.temperature * simulation.system.units.boltzmann) == pytest.approx(6 * 64 - 3)


def test_rigid_water_moves_as_with_rattle_in_lammps(comm, folder):
    simulation = rigid_water(comm)
    simulation.forces = [
        hpccg.LennardJones(
            {"O-O": {"epsilon": 0.1553, "sigma": 3.166}, "H-H": {"epsilon": 0.02, "sigma": 2.0}}, cutoff=6.0
        )
    ]
    simulation.dt = 0.1
    simulation.run(1)
    hpccg.write(simulation.system, folder / "start.data")
    theirs = run_lammps(
        folder,
        "units real\natom_style full\nread_data start.data\npair_style lj/cut 6\npair_coeff 1 1 0.02 2\n"
        "pair_coeff 2 2 0.1553 3.166\nbond_style harmonic\nbond_coeff 1 0 1\nangle_style harmonic\n"
        "angle_coeff 1 0 109.47\nfix 1 all nve\nfix 2 all rattle 1e-12 200 0 b 1 a 1\n"
        f"neigh_modify every 1 delay 0\ntimestep 0.1\n{THERMO}run 100\n",
    )[-1]
    simulation.run(100)
    assert simulation.thermo().potential == pytest.approx(theirs[1], rel=1e-8)


def test_the_pressure_of_rigid_water_is_that_of_its_molecules(comm):
    simulation = rigid_water(comm)
    simulation.run(10)
    system, pressure = simulation.system, simulation.thermo().pressure
    free, force = forces_on(system.copy(), water_forces())
    centres = hpccg.MoleculeMapping()(system)
    arms = (path_of(system) - path_of(centres).repeat(3, axis=0))[:, :3]
    molecular = 2 * centres.kinetic_energy() + np.trace(free.virial) - (arms * force).sum()
    assert pressure == pytest.approx(molecular / (3 * system.box.volume) * system.units.pressure_per_density, rel=1e-7)


@pytest.mark.costly
def test_a_gas_of_rigid_chloroform_has_six_freedoms_and_the_pressure_of_its_molecules(comm):
    system = dealt_out(hpccg.build_molecules([molecules.chloroform(ALONE)], [40], 0.5), comm)
    system.draw_velocities(300.0)
    simulation = hpccg.Simulation(
        system, dt=2.0, constraints=molecules.constraints(system), thermostat=hpccg.Langevin(300.0, 20.0)
    )
    simulation.run(1)
    shape = inner_distances(system, 5)
    kinetic = simulation.observe(Series(lambda frame: frame.kinetic_energy()), 5)
    simulation.run(1500)
    np.testing.assert_allclose(inner_distances(system, 5), shape, atol=1e-8)
    mean, error = kinetic.mean()
    assert mean == pytest.approx(3 * 40 * system.units.boltzmann * 300, abs=3.5 * error)
    thermo, centres = simulation.thermo(), hpccg.MoleculeMapping()(system)
    assert thermo.temperature == pytest.approx(thermo.kinetic / (3 * 40 * system.units.boltzmann))
    ideal = 2 * centres.kinetic_energy() / (3 * system.box.volume) * system.units.pressure_per_density
    assert thermo.pressure == pytest.approx(ideal, rel=1e-7)


@pytest.mark.serial
@pytest.mark.long
def test_an_ideal_gas_has_the_isobaric_distribution_of_volumes():
    """It is a gamma distribution, with the mean and the variance N + 1 where P = kT = 1."""
    system = hpccg.build_lattice("sc", 2, 1.0)
    barostat = hpccg.Barostat(1.0, 3.0, compressibility=1.0, every=1)
    simulation = hpccg.Simulation(system, dt=0.1, thermostat=hpccg.Langevin(1.0, 0.01), barostat=barostat)
    volumes = simulation.observe(Series(lambda frame: [frame.box.volume, (frame.box.volume - 9) ** 2]), 10)
    simulation.run(40_000)
    mean, error = volumes.mean()
    assert (np.abs(mean - 9) < 3.5 * error).all() and error[0] < 0.2


@pytest.mark.parametrize("thermostat", [hpccg.Langevin, hpccg.Bussi, hpccg.NoseHoover])
def test_water_at_constant_pressure_is_the_same_on_any_ranks_and_after_a_restart(comm, folder, thermostat):
    def run(ranks, steps, **options):
        barostat = hpccg.Barostat(1.0, 200.0, every=4)
        simulation = rigid_water(ranks, thermostat=thermostat(300.0, 100.0), barostat=barostat, **options)
        simulation.run(steps)
        return path_of(simulation.system), simulation.system.box.volume

    (whole, volume), alone = run(comm, 30), run(ALONE, 30)[0]
    assert abs(volume / water(comm).box.volume - 1) > 1e-3
    np.testing.assert_allclose(whole, alone, rtol=0, atol=1e-7)
    run(comm, 13, checkpoint=hpccg.Checkpoint(folder / "state.h5"))
    np.testing.assert_array_equal(
        run(comm, 30, checkpoint=hpccg.Checkpoint(folder / "state.h5", restart=True))[0], whole
    )


@pytest.mark.parametrize("thermostat", [hpccg.Langevin, hpccg.Bussi, hpccg.NoseHoover])
def test_a_thermostat_on_one_type_heats_that_type_alone(comm, thermostat):
    system = mixture(comm, 5.6)
    before, heated = system.gather("velocity")["velocity"], system.gather("type")["type"] == 1
    simulation = hpccg.Simulation(system, dt=0.01, thermostat=thermostat(3.0, 0.1, types=["B"]))
    simulation.run(100)
    squares = simulation.observe(Series(lambda frame: (frame.gather("velocity")["velocity"][heated] ** 2).mean()), 5)
    simulation.run(1000)
    mean, error = squares.mean()
    assert 2.5 * mean == pytest.approx(3.0, abs=3.5 * 2.5 * error)
    np.testing.assert_array_equal(system.gather("velocity")["velocity"][~heated], before[~heated])


def test_frozen_particles_stay_and_push_the_others_with_no_loss_of_energy(comm):
    system = mixture(comm, 5.6)
    before, still = system.gather("position")["position"], system.gather("type")["type"] == 1
    forces = [hpccg.LennardJones(MIXTURE, cutoff=2.5, force_shift=True)]
    simulation = hpccg.Simulation(system, forces, dt=0.001, frozen=["B"])
    energy = simulation.observe(Series(lambda frame: frame.thermo().total), 20)
    simulation.run(200)
    np.testing.assert_allclose(path_of(system)[still, :3], before[still], atol=1e-13)
    thermo = simulation.thermo()
    assert np.ptp(energy.values) < 1e-3 * thermo.kinetic
    assert thermo.temperature == pytest.approx(2 * thermo.kinetic / (3 * (~still).sum()))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"constraints": hpccg.Constraints({"7": 1.0})}, "the type '7', which the system lacks"),
        ({"constraints": hpccg.Constraints(["1"])}, "no harmonic Bond Coeffs"),
        ({"constraints": hpccg.Constraints({"1": 1.0}, {"1": 180.0})}, "straight angle"),
        ({"frozen": ["O"]}, "only some of the atoms"),
        ({"thermostat": hpccg.Bussi(300.0, 100.0, types=["H"])}, "only some of the atoms"),
        ({"barostat": hpccg.Barostat(1.0, 1000.0)}, "needs a thermostat"),
        ({"dt": 60.0}, "reduce dt"),
    ],
)
def test_bad_restraints_are_refused_on_every_rank(comm, options, message):
    simulation = rigid_water(comm)
    vars(simulation).update(options)
    with pytest.raises(hpccg.HpccgError, match=message):
        simulation.run(20)


@pytest.mark.costly
def test_a_case_fills_a_box_with_rigid_water_at_constant_pressure(comm, folder):
    hpccg.write(water(comm, 1), folder / "water.data")
    case = """units = "real"
        constraints = { bonds = { 1 = 1.0 }, angles = { 1 = 109.47 } }
        output.thermo = { file = "thermo.csv", every = 10 }
        [system]
        build = { kind = "molecules", molecules = ["water.data"], counts = [64], density = 0.9 }
        temperature = 300
        [[force]]
        kind = "lj"
        cutoff = 6
        coefficients = { H-H = { epsilon = 0, sigma = 1 }, O-O = { epsilon = 0.1553, sigma = 3.166 } }
        [[force]]
        kind = "pme"
        cutoff = 6
        accuracy = 1e-3
        [[stage]]
        steps = 100
        dt = 1
        thermostat = { kind = "langevin", temperature = 300, tau = 10 }
        barostat = { pressure = 1, tau = 200, every = 10 }
    """
    cli("run", save(folder / "case.toml", case), "--out", folder)
    log = np.genfromtxt(folder / "thermo.csv", delimiter=",", names=True)
    assert np.ptp(log["volume"]) > 1 and 200 < log["temperature"][-1] < 450 and log["potential"][-1] / 64 < -5
