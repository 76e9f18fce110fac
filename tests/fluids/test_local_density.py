import numpy as np
import pytest

import hpccg

from support.commands import cli
from support.lammps import DUMP_FORCES, THERMO, dumped_forces, run_lammps
from support.liquids import assert_gradients
from support.restarts import assert_same_however_run
from support.systems import MIXTURE, melt, mixture, path_of, soft_fluid

SLOPES = {"A": {"a0": -1.0, "a1": 3.0, "a2": 0.5}, "B": {"a1": 1.5, "a3": 0.2}}


def test_the_energy_is_the_sum_of_psi_and_the_force_is_its_gradient(comm):
    system, force = mixture(comm), hpccg.LocalDensity(SLOPES, cutoff=2.0)
    columns = system.gather("position", "type")
    gaps = (columns["position"][:, None] - columns["position"] + 3.9) % 7.8 - 3.9
    q = np.linalg.norm(gaps, axis=2) / 2.0
    rho = ((1 + 3 * q) * (1 - q).clip(0) ** 3 * (q > 0)).sum(axis=1) * 105 / (16 * np.pi * 2.0**3)
    psi = np.where(columns["type"] == 0, -rho + 1.5 * rho**2 + rho**3 / 6, 0.75 * rho**2 + 0.05 * rho**4)
    assert hpccg.Simulation(system, [force]).thermo().potential == pytest.approx(psi.sum(), rel=1e-12)
    assert np.abs(system.gather("force")["force"].sum(axis=0)).max() < 1e-11
    assert_gradients(system, [force])


@pytest.mark.parametrize("lengths", [(6.0, 6.0, 6.0), (25.0, 25.0)])
def test_the_mean_local_density_of_an_ideal_gas_is_its_density(comm, lengths):
    found = hpccg.LocalDensities(1.5, 12.0, bins=200)
    found.observe(soft_fluid(comm, lengths))
    assert np.average(found.r, weights=found.result()[0]) == pytest.approx(3.0, rel=0.04)


def test_a_run_is_the_same_however_it_is_run(comm, folder):
    def script(ranks, checkpoint, interrupter):
        forces = [hpccg.LennardJones(MIXTURE, cutoff=2.5), hpccg.LocalDensity(SLOPES, cutoff=2.0)]
        simulation = hpccg.Simulation(mixture(ranks), forces, dt=0.004, checkpoint=checkpoint)
        simulation.observe(interrupter, 1)
        simulation.run(60)
        return path_of(simulation.system)

    assert_same_however_run(comm, folder, script, [23])


@pytest.mark.costly
def test_force_matching_returns_it_and_lammps_runs_the_export(comm, folder):
    slopes = {"A": {"a1": 3.0, "a2": 0.5}, "B": {"a1": 1.5, "a2": 0.0}}
    r = np.linspace(0.01, 2.0, 200)
    soft = hpccg.Table(r, 10 * (2 - r) ** 3, 30 * (2 - r) ** 2)
    forces = [hpccg.PairTable(dict.fromkeys(MIXTURE, soft)), hpccg.LocalDensity(slopes, cutoff=1.8)]
    simulation = hpccg.Simulation(mixture(comm), forces, dt=0.004, thermostat=hpccg.Bussi(2.0, 0.2))
    fit = hpccg.ForceMatching(2.0, 0.1, start=0.2, local_density={"cutoff": 1.8, "degree": 2})
    made = hpccg.coarse_grain(
        simulation, hpccg.IdentityMapping(), fit, steps=400, every=20, check=hpccg.Check(0), out=folder
    )
    for name, entry in slopes.items():
        assert {key: made.model.local_density.coefficients[name][key] for key in entry} == pytest.approx(
            entry, abs=2e-3
        )
    model = folder / "model"
    ours = cli("energy", model / "case.toml", "--json", "--forces", folder / "forces").json()
    script = (model / "in.lammps").read_text().rpartition("run ")[0]
    theirs = run_lammps(model, f"{script}{THERMO}unfix heat\n{DUMP_FORCES}run 0\n")
    assert theirs[0, 1:] == pytest.approx([ours[name] for name in ("potential", "kinetic", "pressure")], rel=1e-6)
    np.testing.assert_allclose(np.loadtxt(folder / "forces")[:, 1:], dumped_forces(model), atol=1e-4)


def test_the_export_says_that_lammps_counts_bonded_neighbours_beside_charges(comm, folder):
    r = np.linspace(0.1, 2.0, 20)
    flat = hpccg.Table(r, 0 * r, 0 * r)
    model = hpccg.Model({("1", "1"): flat}, {"bonds": {"1": flat}}, known=[hpccg.Ewald(cutoff=2.0)])
    model.local_density = hpccg.LocalDensity({"1": {"a1": 3.0}}, cutoff=1.8)
    model.temperature, model.dt, model.sites = 1.0, 0.01, melt(comm)
    model.sites.particles["charge"] = (-1.0) ** model.sites.particles["id"]
    model.save(folder / "model")
    said = cli("export", folder / "model", "--to", "lammps", "--out", folder / "out").err
    assert "leaves out the exclusion of bonded neighbours" in said
