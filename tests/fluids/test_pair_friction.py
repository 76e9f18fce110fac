import numpy as np
import pytest

import hpccg
from hpccg.compiled.random import noise_of_pairs

from support.commands import cli, save
from support.lammps import DUMP_FORCES, THERMO, dumped_forces, run_lammps
from support.reference import all_pairs, mean_and_error
from support.restarts import assert_same_however_run
from support.systems import ALONE, groot_warren, path_of, soft_fluid, tapered_friction

FORCES = {
    "standard": lambda: [groot_warren()],
    "tabulated": lambda: [groot_warren(gamma=0.0), tapered_friction(6.0, 2.0)],
}


def test_pair_noise_has_unit_variance_the_right_symmetry_and_no_correlation():
    pairs = np.array(np.triu_indices(600, 1)) + 1
    noise, error = noise_of_pairs(5, pairs, 7), 1 / np.sqrt(pairs.shape[1])
    np.testing.assert_array_equal(noise_of_pairs(5, pairs[::-1], 7), noise * (-1, -1, -1, 1))
    for used in (slice(3), slice(3, 4)):  # a pair takes the vector or the scalar
        own, later = noise[:, used], noise_of_pairs(5, pairs, 8)[:, used]
        both = np.hstack([own, np.roll(own, 1, axis=0), later, (own**2 - 1) / np.sqrt(0.8)])  # rolled pairs share an id
        assert np.abs(both.mean(axis=0)).max() < 4 * error
        assert np.abs(both.T @ both / len(both) - np.eye(both.shape[1])).max() < 4.5 * error


def test_a_step_of_cold_dpd_is_that_of_lammps(comm, folder):
    system = soft_fluid(comm, types=list("12") * 187 + ["1"])
    system.set_masses({"1": 1.0, "2": 2.0})
    hpccg.write(system, folder / "in.data")
    pairs = {
        "1-1": {"a": 25.0, "gamma": 4.5},
        "1-2": {"a": 30.0, "gamma": 9.0, "cutoff": 1.2},
        "2-2": {"a": 20.0, "gamma": 1.0},
    }
    simulation = hpccg.Simulation(system, [hpccg.DPD(pairs, cutoff=1.0, temperature=0.0)], dt=0.01)
    simulation.run(3)
    half_step = system.copy()  # LAMMPS finds the friction from the velocities that it is given
    half_step.particles["velocity"] -= 0.005 * system.particles["force"] / system.particles["mass"][:, None]
    hpccg.write(half_step, folder / "in.data")
    lines = "".join(
        f"pair_coeff {key.replace('-', ' ')} {' '.join(map(str, each.values()))}\n" for key, each in pairs.items()
    )
    script = f"comm_modify vel yes\nread_data in.data\npair_style dpd 0 1 1\n{lines}{THERMO}{DUMP_FORCES}run 0\n"
    assert run_lammps(folder, script)[0, 1] == pytest.approx(simulation.thermo().potential, rel=1e-12)
    np.testing.assert_allclose(system.gather("force")["force"], dumped_forces(folder), atol=1e-11)


@pytest.mark.parametrize("lengths", [(5.0, 5.0, 5.0), (9.0, 9.0)])
def test_tabulated_friction_is_the_formula_and_keeps_the_momentum(comm, lengths):
    system, dt = soft_fluid(comm, lengths), 0.01
    simulation = hpccg.Simulation(system, [tapered_friction(6.0, 2.0)], dt=dt)
    simulation.run(30)
    found = system.gather("position", "velocity", "force")
    i, j, d, _ = all_pairs(found["position"], system.box, 1.0)
    v, r = found["velocity"] - 0.5 * dt * found["force"], np.linalg.norm(d, axis=1, keepdims=True)
    noise = noise_of_pairs(hpccg.compiled.random.stream_key(1, "pair noise 0"), np.array([i, j]) + 1, 30)[:, :3]
    along = d[:, :, None] * d[:, None] / r[:, :, None] ** 2
    weight = (1 - r[:, :, None]) * (np.sqrt(6) * along + np.sqrt(2) * (np.diag(np.arange(3) < len(lengths)) - along))
    force = np.einsum("pab,pb->pa", weight, np.sqrt(2 / dt) * noise - np.einsum("pab,pb->pa", weight, v[i] - v[j]))
    expected = np.zeros_like(v)
    np.add.at(expected, i, force)
    np.testing.assert_allclose(found["force"], expected, atol=1e-9)
    assert np.abs(found["velocity"].sum(axis=0)).max() < 1e-12


@pytest.mark.parametrize("kind", FORCES)
def test_dpd_is_the_same_however_it_is_run(comm, folder, kind):
    def script(ranks, checkpoint, interrupter):
        simulation = hpccg.Simulation(soft_fluid(ranks), FORCES[kind](), dt=0.01, checkpoint=checkpoint)
        simulation.observe(interrupter)
        stress = simulation.observe(hpccg.StressCorrelation(4), 2)
        simulation.run(60)
        return np.append(path_of(simulation.system), stress.viscosity()[0])

    assert_same_however_run(comm, folder, script, [7, 33])


class Series(hpccg.Accumulator):
    def observe(self, frame):
        thermo = frame.thermo()
        self.sums.setdefault("rows", []).append([thermo.temperature, thermo.pressure])


@pytest.mark.serial
@pytest.mark.parametrize("kind", FORCES)
@pytest.mark.long
def test_the_groot_warren_fluid_has_its_temperature_and_pressure(kind):
    simulation = hpccg.Simulation(soft_fluid(ALONE, (7.0,) * 3), FORCES[kind](), dt=0.01)
    simulation.run(1500)
    series = simulation.observe(Series(), 10)
    simulation.run(24_000)
    (temperature, noise), (pressure, error) = map(mean_and_error, np.array(series.sums["rows"]).T)
    assert abs(temperature - 1) < 0.01 and noise < 0.003
    assert abs(pressure / 23.65 - 1) < 0.005 and error < 0.02


CASE = """[system]
build = { kind = "lattice", lattice = "fcc", cells = 3, density = 3.0 }
temperature = 1.0

[[force]]
kind = "pair-friction"
temperature = 1.0
coefficients.1-1 = { file = "friction.table" }

[[stage]]
steps = 10
dt = 0.01
"""


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ("0 1 1\n0.5 -1 0\n1 0 0\n", "Correct point 2"),
        ("0 1\n1 0\n", "line 1: expected a distance, a radial"),
        ("0 1 1\n3 0 0\n", "more than half the box"),
        ("# hpccg pair friction, format_version 2\n0 1 1\n1 0 0\n", "newer hpccg"),
    ],
)
def test_a_bad_friction_table_is_refused(folder, table, complaint):
    save(folder / "friction.table", table)
    assert complaint in cli("run", save(folder / "case.toml", CASE), "--out", folder, expect=2).err


def test_a_friction_table_comes_back_from_its_file(comm, folder):
    table = hpccg.FrictionTable([0.3, 0.7, 1.1], [1 / 3, 0.1, 0.0], [2e-9, 0.0, 0.0])
    hpccg.write_friction(table, folder / "friction.table", comm=comm)
    r = np.linspace(0, 1.2, 50)
    np.testing.assert_array_equal(hpccg.read_friction(folder / "friction.table", comm=comm)(r), table(r))
    assert table(0.0)[0] == pytest.approx(1 / 3) and not table(1.15).any()
