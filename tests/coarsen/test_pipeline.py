import json

import numpy as np
import pytest

import hpccg

from support.cases import MELT, edited
from support.commands import cli, save
from support.lammps import DUMP_FORCES, THERMO, dumped_forces, run_lammps
from support.systems import ALONE, MIXTURE, liquid, lj, mixture


@pytest.mark.costly
def test_lammps_runs_an_exported_model_with_the_same_energy_and_forces(comm, folder):
    simulation = hpccg.Simulation(
        mixture(comm), [hpccg.LennardJones(MIXTURE, cutoff=2.5)], dt=0.004, thermostat=hpccg.Bussi(1.0, 0.2)
    )
    fit, check = hpccg.ForceMatching(2.5, 0.05), hpccg.Check(steps=0)
    result = hpccg.coarse_grain(simulation, hpccg.IdentityMapping(), fit, steps=300, check=check, out=folder)
    model = folder / "model"
    assert sorted(path.name for path in model.glob("*.table")) == ["pair-A-A.table", "pair-A-B.table", "pair-B-B.table"]
    ours = cli("energy", model / "case.toml", "--json", "--forces", folder / "forces").json()
    assert hpccg.Simulation(result.sites, result.model.forces()).thermo().potential == pytest.approx(
        ours["potential"], rel=1e-12
    )
    script = (model / "in.lammps").read_text().rpartition("run ")[0]
    theirs = run_lammps(model, f"{script}{THERMO}unfix heat\n{DUMP_FORCES}run 100\n")
    assert theirs[0, 1:] == pytest.approx([ours[name] for name in ("potential", "kinetic", "pressure")], rel=1e-6)
    np.testing.assert_allclose(np.loadtxt(folder / "forces")[:, 1:], dumped_forces(model), atol=1e-4)


@pytest.mark.serial
def test_a_model_that_is_exact_has_the_fine_rdf_within_the_error_bars(folder):
    simulation = hpccg.Simulation(liquid(ALONE), [lj()], dt=0.005, thermostat=hpccg.Langevin(1.5, 1.0))
    simulation.run(2000)
    report = hpccg.coarse_grain(
        simulation, hpccg.IdentityMapping(), steps=8000, check=hpccg.Check(10_000), out=folder
    ).report
    assert report == json.loads((folder / "report.json").read_text())
    rdf = {name: np.array(values) for name, values in report["rdf"]["1-1"].items()}
    gaps, noise = np.abs(rdf["fine"] - rdf["coarse"]), np.hypot(rdf["fine_error"], rdf["coarse_error"])
    assert report["rdf_error"] == gaps.max() < 0.06 and rdf["fine"].max() > 2
    assert (gaps[rdf["fine"] > 0.1] < 4.5 * noise[rdf["fine"] > 0.1]).all()
    page = (folder / "report.html").read_text()
    assert f"{gaps.max():.3f}" in page and page.count("src=") == page.count('src="data:image/png') == 1


@pytest.mark.costly
@pytest.mark.draws
def test_coarsen_ends_with_the_report_and_its_model_runs(folder):
    outcome = cli("coarsen", save(folder / "case.toml", MELT), "--out", folder / "out")
    assert outcome.out.splitlines()[-1].endswith(str(folder / "out" / "report.html"))
    case = folder / "out" / "model" / "case.toml"
    cli("run", save(case, edited(case.read_text(), ("steps = 20000", "steps = 200"))), "--out", folder / "coarse")
    assert np.loadtxt(folder / "coarse" / "thermo.csv", delimiter=",", skiprows=1)[:, 0].tolist() == [0, 100, 200]


@pytest.mark.costly
def test_what_is_left_out_is_chosen_and_said(folder):
    case = MELT.partition("[coarsen]")[0] + '[coarsen]\nmapping = { kind = "identity" }\ncheck = { steps = 0 }\n'
    outcome = cli("coarsen", save(folder / "case.toml", case), "--out", folder)
    for choice in (
        "chose force matching",
        "no dynamics",
        "chose the cutoff",
        "chose the spacing",
        "chose to sample every",
    ):
        assert choice in outcome.err
    assert "unchecked" in outcome.out


@pytest.mark.costly
def test_map_gives_the_same_sites_in_a_run_and_from_its_trajectory(comm, folder):
    case = edited(MELT, ("[coarsen]\nevery = 10", "[coarsen]\nevery = 20"))
    cli("map", save(folder / "live.toml", case), "--out", folder / "live")
    from_file = (
        '[coarsen]\ntrajectory = "live/run.h5md"\nframes = { start = 3 }\nmapping = { kind = "groups", size = 2 }\n'
    )
    cli("map", save(folder / "file.toml", from_file), "--out", folder / "file")
    frames = list(
        zip(*(hpccg.Trajectory(folder / name / "mapped.h5md", comm=comm) for name in ("live", "file")), strict=True)
    )
    assert [frame.step for frame, _ in frames] == list(range(60, 301, 20))
    for live, filed in frames:
        for name, values in live.gather("position", "velocity", "force").items():
            np.testing.assert_allclose(filed.gather(name)[name], values, atol=1e-12)
