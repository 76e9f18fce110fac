import json

import numpy as np
import pytest

import hpccg

from support.commands import cli, save
from support.lammps import THERMO, run_lammps
from support.restarts import assert_same_however_run
from support.systems import ALONE, path_of, soft_fluid

RADIAL, ACROSS = hpccg.MemoryKernel([[16.0, 6.0, 3.0, 9.0]]), hpccg.MemoryKernel([[24.0, 0.0, 0.0, 5.0]])
R = np.linspace(0.001, 1.0, 100)
SOFT = hpccg.PairTable({"1-1": hpccg.Table(R, 12.5 * (1 - R) ** 2, 25 * (1 - R))})


def memory(**parts):
    return hpccg.MemoryFriction({"1-1": parts}, cutoff=1.2, temperature=1.0)


def test_momentum_is_kept_and_the_run_is_the_same_however_it_is_run(comm, folder):
    def script(ranks, checkpoint, interrupter):
        forces = [SOFT, memory(radial=RADIAL, transverse=ACROSS)]
        simulation = hpccg.Simulation(soft_fluid(ranks), forces, dt=0.01, checkpoint=checkpoint)
        simulation.observe(interrupter, 1)
        simulation.run(80)
        path = path_of(simulation.system)
        assert np.abs(path[:, 3:].sum(axis=0)).max() < 1e-11
        return path

    assert_same_however_run(comm, folder, script, [1, 37])


@pytest.mark.serial
@pytest.mark.long
def test_it_holds_the_temperature_and_the_estimator_returns_its_kernels():
    """The estimator takes a pair to stay in place while its memory lasts, so these sites are heavy."""
    force = memory(radial=RADIAL, transverse=ACROSS)
    simulation = hpccg.Simulation(soft_fluid(ALONE, mass=50.0), [SOFT, force], dt=0.005)
    simulation.run(2000)
    heat, found = (
        simulation.observe(hpccg.Profile("x", 1), 10),
        simulation.observe(hpccg.PairMemory(1.2, 80, [SOFT]), 2),
    )
    simulation.run(8000)
    assert heat.result("temperature")[0] * 375 / 374 == pytest.approx(1.0, abs=0.012)
    time = np.linspace(0, 0.6, 50)
    for part, kernel in found.solve(1.0, terms=2).friction.kernels["1", "1"].items():
        true = force.kernels["1-1"][part]
        assert np.abs(kernel(time) - true(time)).max() < 0.1 * true(0.0)
        assert kernel.friction == pytest.approx(true.friction, rel=0.15)


@pytest.mark.serial
@pytest.mark.long
def test_a_short_memory_diffuses_as_its_markovian_limit():
    force, found = memory(radial=hpccg.MemoryKernel([[200.0, 0.0, 0.0, 20.0]])), []
    for friction in (force, force.markovian(soft_fluid(ALONE))):
        simulation = hpccg.Simulation(soft_fluid(ALONE), [SOFT, friction], dt=0.005)
        simulation.run(1000)
        motion = simulation.observe(hpccg.Correlations(40, ["msd"]), 20)
        simulation.run(12_000)
        found.append(motion.diffusion())
    (first, error), (second, other) = found
    assert abs(first - second) < 3.5 * np.hypot(error, other) < 0.2 * first


LIQUID = """units = "lj"
[system]
build = {{ kind = "lattice", lattice = "fcc", cells = 4, density = 0.8442 }}
temperature = 4.0
[[force]]
kind = "lj"
cutoff = 2.5
coefficients.1-1 = {{ epsilon = 1.0, sigma = 1.0 }}
[[stage]]
steps = 300
dt = 0.005
thermostat = {{ kind = "bussi", temperature = 2.0, tau = 0.1 }}
[[stage]]
steps = {steps}
dt = 0.005
thermostat = {{ kind = "bussi", temperature = 2.0, tau = 1.0 }}
[coarsen]
mapping = {mapping}
forces = {forces}
dynamics = {dynamics}
check = {{ steps = 500 }}
"""


@pytest.mark.serial
@pytest.mark.parametrize("method", ["non-markovian-dpd", "dpd", "gle"])
@pytest.mark.long
def test_coarsen_gives_voronoi_sites_a_model_that_runs(folder, method):
    case = LIQUID.format(
        steps=1500,
        mapping='{ kind = "voronoi", count = 32 }',
        forces="{ cutoff = 3.2, spacing = 0.3, local_density = { cutoff = 3.0 } }",
        dynamics=f'{{ method = "{method}", length = 0.6, rounds = 1 }}',
    )
    cli("coarsen", save(folder / "case.toml", case), "--out", folder)
    report, model = json.loads((folder / "report.json").read_text()), folder / "model"
    assert report["sites"] == 32 and 0.3 < report["diffusion"]["coarse"] / report["diffusion"]["fine"] < 3
    assert_runs_here_and_in_lammps(model, 2.0)


def assert_runs_here_and_in_lammps(model, temperature):
    ours = cli("energy", model / "case.toml", "--json").json()
    cli("run", model / "case.toml", "--out", model / "run")
    assert np.loadtxt(model / "run" / "thermo.csv", delimiter=",", skiprows=1)[:, 2].mean() == pytest.approx(
        temperature, rel=0.06
    )
    theirs = run_lammps(
        model, (model / "in.lammps").read_text().rpartition("run ")[0] + f"{THERMO}thermo 20\nrun 6000\n"
    )
    assert theirs[0, 1] == pytest.approx(ours["potential"], rel=1e-5)
    assert theirs[:, 2].mean() / ours["kinetic"] == pytest.approx(1.0, rel=0.1)


@pytest.mark.serial
@pytest.mark.long
def test_coarsen_gives_clusters_a_dpd_model_that_runs(folder):
    from support.systems import clusters, lj

    simulation = hpccg.Simulation(
        clusters(ALONE, 64),
        [lj()],
        dt=0.003,
        thermostat=hpccg.Bussi(3.0, 0.2),
        constraints=hpccg.Constraints(gyration=0.95),
    )
    simulation.run(500)
    fit, dynamics = hpccg.MeanForce(4.4, 0.2), hpccg.Dynamics("dpd", length=2.0)
    made = hpccg.coarse_grain(
        simulation, hpccg.MoleculeMapping(), fit, steps=8000, dynamics=dynamics, check=hpccg.Check(3000), out=folder
    )
    assert made.thermostat is None and made.report["diffusion"]["coarse"] > 0
    assert_runs_here_and_in_lammps(folder / "model", 3.0)
