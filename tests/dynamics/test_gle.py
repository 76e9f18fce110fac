import numpy as np
import pytest

import hpccg

from support import reference
from support.cases import MELT, assert_same_results, edited, report_in
from support.commands import cli, save
from support.kernels import FRICTION, exact_vacf, known_kernel
from support.systems import ALONE, bead_spring, melt, path_of

NOSE_HOOVER = 'kind = "nose-hoover", temperature = 1.0, tau = 0.4'


def free(count, dt, steps, kernel, temperature=1.7, mass=3.1, integrator="gjf", dimensions=3, units="lj", types="1"):
    position = np.zeros((count * len(types), dimensions))
    system = hpccg.System.from_arrays(
        hpccg.Box([500.0] * dimensions), position, mass=mass, types=types * count, units=units
    )
    system.draw_velocities(temperature)
    simulation = hpccg.Simulation(system, dt=dt, thermostat=hpccg.GLE(temperature, kernel, integrator))
    simulation.run(steps // 20)
    found = simulation.observe(hpccg.Correlations(100), every=max(steps // 1500, 1))
    simulation.run(steps)
    return found


def assert_vacf(found, expected, name=None):
    values, errors = found.result("vacf", name)
    assert abs(values[0] / expected[0] - 1) < 0.005 and errors.max() < 0.003 * expected[0]
    assert np.abs(values - expected).max() < 5 * errors.max()


@pytest.mark.serial
@pytest.mark.parametrize("dimensions", [2, 3])
def test_free_particles_of_each_type_have_the_temperature_and_the_exact_vacf(dimensions):
    kernels = {"A": known_kernel(), "B": hpccg.MemoryKernel([(4.0, 0.0, 2.0, 2.0)])}  # B's is 8 exp(-2 t)
    found = free(1000, 0.01, 15_000, kernels, dimensions=dimensions, types="AB")
    t = found.time
    assert_vacf(found, 1.7 / 3.1 * exact_vacf(t), "A")
    assert_vacf(found, 1.7 / 3.1 * np.exp(-t) * (np.cos(7**0.5 * t) + np.sin(7**0.5 * t) / 7**0.5), "B")


@pytest.mark.serial
def test_a_kernel_in_picoseconds_runs_in_real_units():
    found = free(1000, 10.0, 9000, known_kernel(time_unit="ps"), temperature=300.0, mass=266.3, units="real")
    assert_vacf(found, 8.314462618 * 300 / 0.2663 * 1e-10 * exact_vacf(found.time / 1000))


@pytest.mark.serial
def test_gjf_has_the_exact_temperature_and_diffusion_at_a_huge_time_step():
    found = free(1000, 0.5, 1500, known_kernel())
    for (value, error), exact in (
        (np.array(found.result("vacf"))[:, 0], 1.7 / 3.1),
        (found.diffusion(), 1.7 / 3.1 / FRICTION),
    ):
        assert abs(value - exact) < 4 * error < 0.06 * exact


@pytest.mark.serial
def test_the_papers_verlet_heats_by_what_its_matrices_say_and_is_refused_where_unstable():
    from scipy.linalg import solve_discrete_lyapunov

    drift, dt = known_kernel().drift(), 0.05
    half, noise = np.eye(7) - dt / 2 * drift, dt / 4 * (drift + drift.T)
    middle = solve_discrete_lyapunov(half @ half, (half + np.eye(7)) @ noise @ (half + np.eye(7)).T)
    value, error = np.array(free(1000, dt, 1500, known_kernel(), integrator="verlet").result("vacf"))[:, 0] * 3.1 / 1.7
    assert abs(value - (half @ middle @ half.T + noise)[0, 0]) < 4 * error < 0.02 and value > 1.1
    with pytest.raises(hpccg.InputError, match="unless dt < 0.1095"):
        free(10, 0.11, 20, known_kernel(), integrator="verlet")


@pytest.mark.serial
def test_bonded_sites_have_the_exact_mean_energy_of_their_springs():
    position = np.repeat(np.random.default_rng(0).uniform(0, 60, (500, 3)), 2, axis=0) + [[0, 0, 0], [0.5, 0, 0]] * 500
    system = hpccg.System.from_arrays(hpccg.Box([60.0] * 3), position, bonds=np.arange(1, 1001), mass=2.0)
    simulation = hpccg.Simulation(
        system, [hpccg.HarmonicBond({"1": {"k": 5.0, "r0": 0.0}})], dt=0.2, thermostat=hpccg.GLE(1.3, known_kernel())
    )
    simulation.run(500)
    mean, error = reference.mean_and_error(
        [simulation.run(10) or simulation.thermo().potential / 500 for _ in range(400)]
    )
    assert abs(mean - 1.5 * 1.3) < 4 * error < 0.04


@pytest.mark.parametrize("integrator", ["gjf", "verlet"])
def test_the_path_is_the_same_on_any_ranks_and_in_any_pieces(comm, integrator):
    def path(ranks, pieces):
        simulation = hpccg.Simulation(
            melt(ranks), bead_spring(), dt=0.004, thermostat=hpccg.GLE(1.0, known_kernel(), integrator)
        )
        for _ in range(pieces):
            simulation.run(100 // pieces)
        return path_of(simulation.system)

    np.testing.assert_array_equal(path(comm, 1), path(comm, 100))
    np.testing.assert_allclose(path(comm, 1), path(ALONE, 1), rtol=0, atol=1e-10)


@pytest.mark.parametrize("kernel", ['"k.toml"', '{ 1 = "k.toml" }, integrator = "verlet"'])
@pytest.mark.costly
def test_a_case_restarts_with_its_memory_and_notices_another_kernel(comm, folder, kernel):
    hpccg.write_kernel(known_kernel(), folder / "k.toml", comm=comm)
    case = edited(MELT, (NOSE_HOOVER, f'kind = "gle", temperature = 1.0, kernel = {kernel}'))
    cli("run", save(folder / "long.toml", case), "--out", folder / "unbroken")
    cli("run", save(folder / "short.toml", edited(case, ("steps = 240", "steps = 37"))), "--out", folder / "broken")
    cli("run", folder / "long.toml", "--out", folder / "broken", "--restart")
    assert_same_results(folder / "broken", folder / "unbroken")
    hpccg.write_kernel(known_kernel(2.0), folder / "k.toml", comm=comm)
    assert (
        "thermostat.kernel" in cli("run", folder / "long.toml", "--out", folder / "broken", "--restart", expect=2).err
    )


@pytest.mark.parametrize(
    "units, time_unit, kernel, message",
    [
        ("real", None, '"k.toml"', "has no time unit"),
        ("lj", "ps", '"k.toml"', "has the time unit ps"),
        ("lj", None, '{ 2 = "k.toml" }', "names the type '2'"),
        ("lj", None, '"case.toml"', "unknown key"),
    ],
)
def test_a_kernel_that_does_not_suit_the_case_is_refused_before_any_step(
    comm, folder, units, time_unit, kernel, message
):
    hpccg.write_kernel(known_kernel(time_unit=time_unit), folder / "k.toml", comm=comm)
    changes = [
        ('"lj"', f'"{units}"'),
        ("special", "masses = { 1 = 1 }\nspecial"),
        (NOSE_HOOVER, f'kind = "gle", temperature = 1.0, kernel = {kernel}'),
    ]
    error = cli("run", save(folder / "case.toml", edited(MELT, *changes)), "--out", folder, expect=2).err
    assert "line 26" in error and message in error and not (folder / "thermo.csv").exists()


def with_dynamics(method, *changes):
    return edited(
        MELT,
        ("check =", f'dynamics = {{ method = "{method}", every = 2, length = 0.12, rounds = 2, terms = 1 }}\ncheck ='),
        *changes,
    )


@pytest.mark.parametrize("method", ["gle", "langevin"])
@pytest.mark.costly
def test_coarsen_with_dynamics_restarts_and_its_model_runs(folder, method):
    case = save(folder / "long.toml", with_dynamics(method))
    cli("coarsen", case, "--out", folder / "unbroken")
    cli(
        "coarsen",
        save(folder / "short.toml", with_dynamics(method, ("steps = 240", "steps = 137"))),
        "--out",
        folder / "broken",
    )
    for _ in range(2):  # the second goes through the checkpoint of the model's runs
        cli("coarsen", case, "--out", folder / "broken", "--restart")
        report = report_in(folder / "broken")
        assert report == report_in(folder / "unbroken")
    assert all(
        report[name].keys() == {"fine", "fine_error", "coarse", "coarse_error"} for name in ("diffusion", "viscosity")
    )
    model = folder / "broken" / "model" / "case.toml"
    assert f'kind = "{method}"' in model.read_text()
    assert (
        "Done at step 50"
        in cli("run", save(model, edited(model.read_text(), ("steps = 20000", "steps = 50"))), "--out", folder).out
    )


@pytest.mark.costly
def test_the_dynamics_comes_from_a_file_as_from_its_run(folder):
    cli(
        "coarsen",
        save(folder / "live.toml", with_dynamics("gle", ("every = 20", "every = 2"), ("steps = 200", "steps = 0"))),
        "--out",
        folder / "live",
    )
    cli("convert", folder / "live" / "run.h5md", folder / "run.dump")
    case = '[coarsen]\ntrajectory = "run.dump"\nframes.start = 30\n'
    case += 'mapping = { kind = "groups", size = 2 }\ncheck.steps = 0\ntemperature = 1\n'
    case += 'dynamics = { method = "gle", length = 0.12, terms = 1 }\n'
    assert "dynamics.dt" in cli("coarsen", save(folder / "file.toml", case), "--out", folder / "file", expect=2).err
    cli("coarsen", save(folder / "file.toml", case.replace("terms", "dt = 0.004, terms")), "--out", folder / "file")
    live, filed = (hpccg.read_kernel(folder / name / "model" / "kernel-1.toml") for name in ("live", "file"))
    np.testing.assert_allclose(filed(np.arange(0, 0.1, 0.01)), live(np.arange(0, 0.1, 0.01)), rtol=1e-4)


@pytest.mark.serial
@pytest.mark.parametrize("method", ["gle", "langevin"])
@pytest.mark.long
def test_dimers_without_their_solvent_diffuse_as_with_it(folder, method):
    system = hpccg.build_chains(100, 2, 0.7, solvent=300)
    hpccg.push_off(system, 0.97)
    system.draw_velocities(1.0)
    forces = [hpccg.WCA({(kind, kind): {"epsilon": 1, "sigma": 1} for kind in "12"}), bead_spring()[1]]
    simulation = hpccg.Simulation(system, forces, dt=0.005, thermostat=hpccg.Bussi(1.0, 1.0))
    simulation.run(2000)
    dynamics = hpccg.Dynamics(method, length=4.0, rounds=3)
    report = hpccg.coarse_grain(
        simulation,
        hpccg.MoleculeMapping(),
        steps=30_000,
        dynamics=dynamics,
        check=hpccg.Check(6000, budget=1),
        out=folder,
    ).report
    found = report["diffusion"]
    # The friction was tuned on a run as noisy as the one that checks it.
    assert abs(found["coarse"] - found["fine"]) < 4 * np.sqrt(2) * found["coarse_error"] < 0.2 * found["fine"]
    assert (report["dynamics"]["types"]["1"]["vacf_error"] < 0.06) == (method == "gle")
    assert "Motion of 1" in (folder / "report.html").read_text()
