import numpy as np
import pytest

import hpccg

from support import reference
from support.data import rows_of
from support.systems import ALONE, bead_spring, jittered, liquid, lj, melt, path_of

THERMOSTATS = {
    "none": lambda: None,
    "langevin": lambda: hpccg.Langevin(1.5, tau=0.5),
    "bussi": lambda: hpccg.Bussi(1.5, tau=0.2),
    "nose-hoover": lambda: hpccg.NoseHoover(1.5, tau=0.3),
}


class Series(hpccg.Accumulator):
    def __init__(self, measure):
        self.measure, self.values = measure, []

    def observe(self, frame):
        self.values.append(self.measure(frame))


@pytest.mark.parametrize("kind", THERMOSTATS)
def test_the_path_depends_neither_on_the_ranks_nor_on_the_skin(comm, kind):
    paths = []
    for ranks, skin in ((comm, 0.3), (ALONE, 1.0)):
        system = melt(ranks)
        hpccg.Simulation(system, bead_spring(), dt=0.004, thermostat=THERMOSTATS[kind](), skin=skin).run(150)
        paths.append(path_of(system))
    np.testing.assert_allclose(*paths, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", THERMOSTATS)
def test_100_calls_of_one_step_are_one_call_of_100_however_often_it_is_measured(comm, kind):
    whole, pieces = (hpccg.Simulation(liquid(comm), [lj()], dt=0.005, thermostat=THERMOSTATS[kind]()) for _ in range(2))
    whole.run(100)
    pieces.observe(hpccg.RDF(2.0), every=7)
    for _ in range(100):
        pieces.run(1)
        pieces.thermo()
    np.testing.assert_array_equal(path_of(whole.system), path_of(pieces.system))
    assert whole.system.time == pieces.system.time == 0.5


@pytest.mark.serial
def test_the_energy_error_falls_as_the_square_of_the_time_step():
    spreads = []
    for dt in (0.004, 0.002):
        simulation = hpccg.Simulation(liquid(ALONE), [lj(force_shift=True)], dt=dt)
        energy = simulation.observe(Series(lambda frame: frame.thermo().total), every=round(0.008 / dt))
        simulation.run(round(0.8 / dt))
        spreads.append(np.std(energy.values))
        assert np.abs(simulation.system.particles["velocity"].sum(axis=0)).max() < 1e-11
    assert spreads[0] / spreads[1] == pytest.approx(4, rel=0.05)


@pytest.mark.serial
@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("kind", ["langevin", "bussi", "nose-hoover"])
def test_four_particles_get_the_canonical_kinetic_energy(kind, dimensions):
    """So few that a wrong count of the degrees of freedom would be a quarter off."""
    lengths = [2.4, 2.4, 1.7][:dimensions]
    system = hpccg.System.from_arrays(hpccg.Box(lengths), jittered(lengths), mass=[1, 2, 3, 4], comm=ALONE)
    system.draw_velocities(1.0)
    simulation = hpccg.Simulation(system, bead_spring()[:1], dt=0.004, thermostat=THERMOSTATS[kind]())
    kinetic = simulation.observe(Series(hpccg.System.kinetic_energy), every=10)
    simulation.run(150_000)
    half_freedom = dimensions * (4 if kind == "langevin" else 3) / 2
    scaled = np.array(kinetic.values[200:]) / 1.5
    for series, exact in ((scaled, half_freedom), (scaled**2, half_freedom * (half_freedom + 1))):
        mean, error = reference.mean_and_error(series)
        assert abs(mean - exact) < 4 * error < 0.2 * exact
    assert simulation.thermo().temperature == pytest.approx(kinetic.values[-1] / half_freedom)
    assert dimensions == 3 or not system.particles["position"][:, 2].any()


def test_the_nose_hoover_chain_conserves_its_extended_energy(comm):
    chain = hpccg.NoseHoover(2.0, tau=0.3)
    simulation = hpccg.Simulation(liquid(comm), [lj(force_shift=True)], dt=0.002, thermostat=chain)
    energies = simulation.observe(Series(lambda frame: (frame.thermo().total, chain.energy)), every=20)
    simulation.run(500)
    total, extra = np.array(energies.values).T
    assert np.ptp(total + extra) < 2e-3 * np.ptp(total)


@pytest.mark.serial
def test_free_langevin_particles_diffuse_as_ornstein_and_uhlenbeck_found_in_real_units():
    system = hpccg.build_lattice("sc", 20, 0.001, units="real", comm=ALONE)
    system.set_masses({"1": 40.0})
    system.draw_velocities(300.0)
    start = system.gather("position")["position"]
    hpccg.Simulation(system, [], dt=10.0, thermostat=hpccg.Langevin(300.0, tau=500.0)).run(200)
    squares = (path_of(system)[:, :3] - start).ravel() ** 2
    speed2 = 8.314462618 * 300 / 0.040 * 1e-10  # R T / M, in Å² / fs²
    exact = 2 * speed2 * 500.0**2 * (4 - 1 + np.exp(-4))
    assert abs(squares.mean() - exact) < 4 * squares.std() / np.sqrt(len(squares))


@pytest.mark.serial
@pytest.mark.parametrize(
    "row", rows_of("nist/lj_eos.tsv", lambda row: (float(row["T"]), float(row["rho"])) == (0.9, 0.82))
)
def test_the_liquid_has_nists_energy_and_pressure(row):
    system = hpccg.build_lattice("fcc", 5, 0.82, comm=ALONE)
    system.draw_velocities(3.0)
    simulation = hpccg.Simulation(system, [lj(3.0, tail=True)], dt=0.004, thermostat=hpccg.Langevin(3.0, 0.5))
    simulation.run(1000)
    simulation.thermostat = hpccg.Bussi(0.9, 0.2)
    simulation.run(2000)
    series = simulation.observe(Series(lambda frame: frame.thermo()), every=10)
    simulation.run(20_000)
    for key, values in (
        ("U", [each.potential / 500 for each in series.values]),
        ("P", [each.pressure for each in series.values]),
    ):
        mean, error = reference.mean_and_error(values)
        assert abs(mean - float(row[key])) < 4 * np.hypot(error, float(row[f"{key}_err"]))


def test_a_change_to_the_particles_between_runs_is_noticed(comm):
    system = liquid(comm)
    simulation = hpccg.Simulation(system, [lj()], dt=0.005)
    simulation.run(20)
    system.particles["position"][system.particles["id"] == 5] += 0.1
    position = system.gather("position")["position"]
    expected = reference.pair_sum(position, system.box, 2.5, lambda r, i, j: reference.lennard_jones(r))
    reference.assert_matches(simulation, expected)
