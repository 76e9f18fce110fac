"""Whole builds: their verdict, their files, their ranks and their restarts."""

import json
import tarfile

import numpy as np
import pytest
from made_models import bond_table, model_of, sites_of, soft_table

import hpccg
from hpccg.building import pilot
from hpccg.io.tables.lammps_table import table_text
from hpccg.parallel.comm import Comm
from hpccg.parallel.stop import StopRequest

from support.commands import cli, save
from support.data import ROOT

MIXTURE = {"EAAAE": 20, "BB": 10, "S": 20}
QUICK = {"count": 70, "length": 20, "steps": 32, "budget": 1}


@pytest.fixture
def small_pilot(monkeypatch):
    monkeypatch.setattr(pilot, "MOST_SITES", 200)
    monkeypatch.setattr(pilot, "LENGTH", 12)
    monkeypatch.setattr("hpccg.building.shapes.SAMPLE_BONDS", 5000)
    monkeypatch.setattr("hpccg.building.push_off.STAGES", 3)
    monkeypatch.setattr("hpccg.building.placing.ROUNDS", 5)


def test_a_build_is_the_same_on_any_ranks(comm, folder, small_pilot):
    def data_from(ranks, out):
        hpccg.build_from_model(model_of(sites_of(ranks, MIXTURE, angles=True)), out, **QUICK | {"steps": 100})
        return (out / "system.data").read_text()

    assert data_from(comm, folder / "all") == comm.on_root(lambda: data_from(Comm(), folder / "one"))


@pytest.mark.costly
def test_a_build_that_is_stopped_in_each_of_its_parts_ends_the_same(comm, folder, small_pilot, monkeypatch):
    model = model_of(sites_of(comm, MIXTURE, angles=True, charges={"S": 0.5}))
    whole = hpccg.build_from_model(model, folder / "whole", **QUICK)
    assert set(whole.system.gather("charge")["charge"]) == {0.0, 0.5}
    run = hpccg.Simulation.run
    for label in ("pushing the pilot off", "running the pilot", "pushing off", "equilibrating"):

        def stopping(simulation, steps, label=label):
            monkeypatch.setattr(StopRequest, "__bool__", lambda _: simulation.label == label)
            run(simulation, steps)

        with monkeypatch.context() as patch, pytest.raises(hpccg.Stopped):
            patch.setattr(hpccg.Simulation, "run", stopping)
            hpccg.build_from_model(model, folder / "parts", **QUICK, restart=True)
    monkeypatch.setattr(StopRequest, "__bool__", lambda _: False)
    for _ in range(2):  # the second has nothing left to do
        parts = hpccg.build_from_model(model, folder / "parts", **QUICK, restart=True)
        assert (folder / "parts/system.data").read_text() == (folder / "whole/system.data").read_text()
        assert parts.checks[0].built == pytest.approx(whole.checks[0].built)
    with pytest.raises(hpccg.InputError, match="cannot restart: count"):
        hpccg.build_from_model(model, folder / "parts", **QUICK | {"count": 71}, restart=True)


@pytest.mark.serial
@pytest.mark.long
def test_phantom_chains_get_their_exact_distances_and_a_hasty_build_is_not_met(comm, folder, monkeypatch):
    monkeypatch.setattr("hpccg.building.push_off.STAGES", 1)
    monkeypatch.setattr("hpccg.building.placing.ROUNDS", 1)
    model = model_of(sites_of(comm, {"AAAA": 50}, angles=True), repulsion=0.0, stiffness=1.5)
    built = hpccg.build_from_model(model, folder / "good", count=600, length=6, steps=500, budget=1)
    r = np.linspace(0.0, 3.0, 3000)
    weights = r**2 * np.exp(-20 * (r - 1) ** 2)
    mean, square, cosine = np.average(r, weights=weights), np.average(r**2, weights=weights), 1 / np.tanh(1.5) - 1 / 1.5
    exact = [square + sum(2 * (1 - s / n) * mean**2 * cosine**s for s in range(1, n)) for n in (1, 2, 3, 4)]
    assert built.checks[0].built == pytest.approx(exact, rel=0.04)
    assert built.verdict == "met"

    draw = pilot.Copies.draw
    monkeypatch.setattr(pilot.Copies, "draw", lambda self, numbers: draw(self, numbers) * (1 + (len(numbers) == 600)))
    monkeypatch.setattr("hpccg.building.relaxation.TAU", 2)
    stretched = hpccg.build_from_model(model, folder / "bad", count=600, length=6, steps=32, budget=1)
    assert stretched.verdict == "missed"
    assert json.loads((folder / "bad/build.json").read_text())["checks"][0]["verdict"] == "missed"


@pytest.mark.serial
def test_hard_sites_are_pushed_out_of_each_other(comm, folder):
    model = model_of(sites_of(comm, {"A": 50, "B": 25}, density=0.8))
    r = np.linspace(0.75, 2.5, 500)
    wall = type(model.pairs["A", "A"])(r, 4 * (r**-12 - r**-6), 48 * r**-13 - 24 * r**-7)
    model.pairs, model.dt = dict.fromkeys(model.pairs, wall), 0.005
    built = hpccg.build_from_model(model, folder, count=600, budget=1)
    assert built.system.type_counts().tolist() == [400, 200]
    # The Lennard-Jones fluid at this density and temperature, cut off at 2.5, has about -5.1.
    assert built.checks[0].built == pytest.approx([-5.1], abs=0.1)


@pytest.mark.serial
def test_the_command_writes_a_case_that_runs_and_replaces_nothing_unasked(comm, folder, small_pilot):
    model_of(sites_of(comm, MIXTURE, angles=True)).save(folder / "model")
    words = ["build", folder / "model", "--steps", 32, "--budget", 1, "--length", "1=14", "--count", "1=6"]
    out = cli(*words, "--count", "3=200", "--density", 0.9, "--out", folder / "big").out
    assert "too dilute to be a melt" in out
    assert "verdict is met" not in out
    system = hpccg.read(folder / "big/system.data", comm=comm)
    assert dict(zip(system.types, system.type_counts(), strict=True)) == {"A": 72, "B": 0, "E": 12, "S": 200}
    assert system.size / system.box.volume == pytest.approx(0.9)
    case = folder / "big/case.toml"
    save(case, case.read_text().replace("steps = 20000", "steps = 100"))
    assert "Done at step 100" in cli("run", case, "--out", folder / "run").out
    assert "holds earlier results" in cli(*words, "--out", folder / "big", expect=2).err
    assert "would replace the model" in cli(*words, "--out", folder / "model", "--overwrite", expect=2).err
    assert "give a whole number" in cli(*words, "--count", "many", "--out", folder / "other", expect=2).err
    save(folder / "run/case.toml", "# mine")
    assert "is not from a build" in cli(*words, "--out", folder / "run", "--overwrite", expect=2).err


@pytest.mark.serial
def test_a_case_builds_chains_of_soft_sites_whose_bonds_are_longer_than_their_spacing(folder):
    save(folder / "pair.table", table_text(soft_table(10.0, 3.0), "1-1", "lj", "pairs"))
    save(folder / "bond.table", table_text(bond_table(8.0, 1.93), "1", "lj", "bonds"))
    case = """
        [system]
        build = { kind = "chains", count = 10, length = 25, density = 0.2125, bond_length = 1.93 }
        temperature = 1.0
        [[force]]
        kind = "table"
        coefficients.1-1 = { file = "pair.table", keyword = "1-1" }
        [[force]]
        kind = "table-bond"
        coefficients.1 = { file = "bond.table", keyword = "1" }
        [[stage]]
        steps = 100
        dt = 0.02
    """
    assert "Done at step 100" in cli("run", save(folder / "case.toml", case), "--out", folder).out


@pytest.mark.serial
def test_a_model_of_release_1_builds_a_case_that_keeps_its_friction(comm, folder):
    with tarfile.open(ROOT / "tests/release_1/stored.tar.xz") as tar:
        tar.extractall(folder, [member for member in tar if member.name.startswith("dpd/out/model")])
    old = hpccg.Model.load(folder / "dpd/out/model", comm=comm)
    hpccg.build_from_model(old, folder / "big", count=300, steps=64, budget=1)
    new = hpccg.Model.load(folder / "big", comm=comm)
    assert (new.sites.size, new.sites.spacing) == (300, pytest.approx(old.sites.spacing))
    assert [force.kind for force in new.friction] == [force.kind for force in old.friction] != []
    simulation = new.simulation()
    simulation.run(20)
    assert simulation.thermo().temperature == pytest.approx(old.temperature, rel=0.3)


@pytest.mark.serial
def test_stars_keep_their_bonds_at_the_lengths_that_the_model_holds(comm, folder, small_pilot):
    stars = hpccg.build_stars(20, 3, 2, 0.8, bond_length=1.0, comm=comm)
    model = model_of(stars)
    model.terms, model.rigid = {}, {"1": 1.0}
    system = hpccg.build_from_model(model, folder, count=50, steps=32, budget=1).system
    columns, bonds = system.gather("position", "image"), system.terms("bonds")[:, 1:] - 1
    position = columns["position"] + columns["image"] @ system.box.cell
    assert np.bincount(np.bincount(bonds.ravel())).tolist() == [0, 150, 150, 50]
    assert np.linalg.norm(position[bonds[:, 0]] - position[bonds[:, 1]], axis=1) == pytest.approx(1.0)


@pytest.mark.serial
def test_a_flat_model_builds_a_flat_system(comm, folder):
    disks = hpccg.build_lattice("hex", 6, 0.9, comm=comm)
    system = hpccg.build_from_model(model_of(disks), folder, count=203, steps=32, budget=1).system
    assert system.size / system.box.volume == pytest.approx(0.9)
    assert system.box.dimensions == 2
    assert not system.particles["position"][:, 2].any()
