"""Checkpoints and models that release 1 wrote open whole, and its jobs end under their own plan."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

import hpccg

from support.commands import cli
from support.lammps import THERMO, run_lammps

JOBS = ["gle", "dpd", "known"]


@pytest.fixture
def stored(comm, folder):
    def unpack():
        with tarfile.open(Path(__file__).with_name("stored.tar.xz")) as tar:
            for member in tar:
                (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
                (folder / member.name).write_bytes(tar.extractfile(member).read())

    comm.on_root(unpack)
    return folder


def read_json(path):
    return json.loads(path.read_text())


@pytest.mark.parametrize(
    ("job", "kinds"),
    [
        ("gle", ["pairs", "bonded", "gle"]),
        ("dpd", ["pairs", "pair-friction"]),
        ("known", ["pairs", "bonded", "three-body", "known"]),
    ],
)
def test_a_model_opens_whole_and_is_saved_again(stored, job, kinds):
    old, energy = read_json(stored / job / "out/report.json"), read_json(stored / job / "expected.json")["energy"]
    model = hpccg.Model.load(stored / job / "out/model")
    model.save(stored / "again")
    for each in (model, hpccg.Model.load(stored / "again")):
        assert [term.kind for term in each.parts] == kinds
        assert (each.dt, each.temperature, each.explained) == (old["check"]["dt"], 1.0, old["fit"]["explained"])
        assert list(each.pairs["1", "1"].trusted) == old["trusted"]["pairs"]["1-1"]
        assert each.simulation().thermo().potential == pytest.approx(energy, rel=1e-12)


@pytest.mark.serial
def test_a_model_is_exported_to_lammps(stored):
    cli("export", stored / "gle/out/model", "--to", "lammps", "--out", stored / "lammps")
    script = (stored / "lammps/in.lammps").read_text().rpartition("run ")[0]
    energy = run_lammps(stored / "lammps", f"{script}{THERMO}run 0\n")[0, 1]
    assert energy == pytest.approx(read_json(stored / "gle/expected.json")["energy"], rel=1e-6)


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.costly
def test_a_fine_run_goes_on_to_the_fit_that_release_1_would_have_made(stored, job):
    said = cli("coarsen", stored / job / "longer.toml", "--out", stored / job / "out", "--restart").err
    report = read_json(stored / job / "out/report.json")
    assert "restarting from step 400" in said and report["frames"] == 41
    assert report["fit"]["explained"] == pytest.approx(read_json(stored / job / "expected.json")["longer"], rel=1e-6)
    assert "angles" not in hpccg.Model.load(stored / job / "out/model").terms  # which is no longer the default


def test_a_finished_job_reports_what_it_measured_and_no_more(stored):
    old = read_json(stored / "gle/out/report.json")
    cli("coarsen", stored / "gle/case.toml", "--out", stored / "gle/out", "--restart")
    report = read_json(stored / "gle/out/report.json")
    for run in ("fine", "coarse"):
        np.testing.assert_allclose(report["rdf"]["1-1"][run], old["rdf"]["1-1"][run], atol=1e-12)
        assert report["diffusion"][run] == pytest.approx(old["diffusion"][run], rel=1e-12)
    assert report["verdict"] != "met" and report["check"]["model_steps"] < 2 * old["check"]["steps"]
    for name in ("rdf", "diffusion"):
        assert report["targets"][name]["verdict"] == "undecided"
        assert "earlier release" in report["targets"][name]["advice"]
