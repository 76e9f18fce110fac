"""One model for several states."""

import json

import numpy as np
import pytest

import hpccg
from hpccg.parallel.shares import Shares

from support.cases import edited
from support.commands import cli, save
from support.restarts import assert_same_however_run
from support.systems import gaussian_fluid

STATE = """seed = {seed}
[system]
build = {{ kind = "lattice", lattice = "sc", cells = 6, density = 0.7 }}
temperature = {temperature}
[[force]]
kind = "lj"
cutoff = 2.0
force_shift = true
coefficients.1-1 = {{ epsilon = {epsilon}, sigma = 1.0 }}
[[stage]]
steps = {settling}
dt = 0.004
thermostat = {{ kind = "langevin", temperature = {temperature}, tau = 0.5 }}
[[stage]]
steps = {steps}
dt = 0.004
thermostat = {{ kind = "langevin", temperature = {temperature}, tau = 0.5 }}
[coarsen]
every = {every}
"""
JOINT = """[coarsen]
states = ["cold.toml", "hot.toml"]
predict = ["between.toml"]
mapping.kind = "identity"
forces = { cutoff = 2.0, spacing = 0.04 }
check = { steps = 0 }
"""
ENTROPIC = ("forces = {", 'forces = { method = "relative-entropy", iterations = 2, steps = 100, dt = 0.002,')
R = np.linspace(1.0, 1.9, 10)


def write_states(folder, joint=JOINT, steps=200, settling=200, every=5):
    """Their well deepens as 0.5 + 0.25 T, so the potential is exactly e - T s."""
    for seed, (name, temperature) in enumerate({"cold": 1.5, "between": 2.0, "hot": 3.0}.items()):
        values = {"temperature": temperature, "epsilon": 0.5 + 0.25 * temperature, "every": every}
        save(folder / f"{name}.toml", STATE.format(seed=seed, steps=steps, settling=settling, **values))
    return save(folder / "case.toml", joint)


def exact_force(temperature):
    force = 24 * (2 * np.append(R, 2.0) ** -13 - np.append(R, 2.0) ** -7)
    return (0.5 + 0.25 * temperature) * (force[:-1] - force[-1])


@pytest.mark.draws
def test_force_matching_gives_the_model_at_a_temperature_that_it_never_saw(comm, folder):
    cli("coarsen", write_states(folder), "--out", folder)
    model = hpccg.Model.load(folder / "model", comm=comm)
    assert [each.name for each in model.states] == ["cold", "hot"]
    for temperature in (1.5, 2.0, 3.0):
        np.testing.assert_allclose(model.at(temperature).pairs["1", "1"](R)[1], exact_force(temperature), atol=0.05)
    said = cli("export", folder / "model", "--to", "lammps", "--temperature", 4, "--out", folder / "out").err
    assert "the temperature is 4, but the model was fitted from 1.5 to 3" in said
    exported = hpccg.read_table(folder / "out" / "pair-1-1.table", comm=comm)
    np.testing.assert_allclose(exported(R)[1], exact_force(4.0), atol=0.1)
    assert "langevin 4.0 4.0" in (folder / "out" / "in.lammps").read_text()


@pytest.mark.parametrize(
    "lines",
    [
        '[[stage]]\nsteps = 0\nthermostat = { kind = "langevin", temperature = 1.5, tau = 1.0 }\n',
        "[system]\ntemperature = 1.5\n[[stage]]\nsteps = 0\n",
    ],
)
@pytest.mark.serial
def test_a_case_runs_the_model_at_its_own_temperature(comm, folder, lines):
    cli("coarsen", write_states(folder), "--out", folder)
    said = cli("run", save(folder / "use.toml", f'model = "model"\n{lines}'), "--out", folder / "run")
    simulation = hpccg.Model.load(folder / "model", comm=comm).at(1.5).simulation()
    assert f"potential {simulation.thermo().potential:.8g}" in said.out and "warning" not in said.err


@pytest.mark.serial
@pytest.mark.long
def test_relative_entropy_does_too_and_each_state_gets_its_verdict(comm, folder):
    joint = edited(JOINT, ("spacing = 0.04", 'method = "relative-entropy"'), ("steps = 0", "steps = 10000, budget = 1"))
    cli("coarsen", write_states(folder, joint, steps=15_000, settling=1000, every=25), "--out", folder)
    report = json.loads((folder / "report.json").read_text())
    assert report["fit"]["converged"] and report["states"].keys() == {"cold", "hot", "between"}
    for each in report["states"].values():
        rdf = each["targets"]["rdf"]
        assert each["verdict"] != "missed" and rdf["error"] < 0.02 + 3 * rdf["noise"]


def tables_in(folder):
    return [np.loadtxt(folder / "model" / name, skiprows=5) for name in ("pair-1-1.table", "entropy-pair-1-1.table")]


@pytest.mark.parametrize("fit", [(), [ENTROPIC]], ids=["force-matching", "relative-entropy"])
def test_states_side_by_side_give_the_same_model(comm, folder, fit):
    joint = edited(JOINT, *fit, ("0.04", "0.2"))
    cli("coarsen", write_states(folder, joint, steps=100, settling=40), "--out", folder / "in turn")
    case = save(folder / "shared.toml", f"{joint}side_by_side = true\n")
    cli("coarsen", case, "--out", folder / "shared", "--walltime", 0.001, expect=75)
    cli("coarsen", case, "--out", folder / "shared", "--restart")
    for ours, theirs in zip(tables_in(folder / "shared"), tables_in(folder / "in turn"), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())


def test_each_task_has_a_share_and_one_failure_reaches_all(comm):
    shares = Shares(comm, 3)
    sizes = shares.run(lambda task: shares.comm.size)
    assert sizes == [len(shares.ranks_of(task)) for task in range(3)] and sum(sizes[: comm.size]) == comm.size

    def fail_last(task):
        if task == 2:
            raise hpccg.SimulationError("the last one")

    with pytest.raises(hpccg.SimulationError, match="the last one"):
        shares.run(fail_last)


@pytest.mark.parametrize("method", ["force-matching", "relative-entropy"])
def test_it_restarts_and_is_the_same_on_any_ranks(comm, folder, method):
    def script(ranks, checkpoint, interrupter):
        cold, hot = (gaussian_fluid(ranks, {"1-1": 8.0}, each) for each in (checkpoint, checkpoint.beside("hot")))
        hot.thermostat = hpccg.Langevin(1.5, 1.0)
        hot.observe(interrupter, 10)
        fit = hpccg.ForceMatching(1.6, 0.4)
        if method == "relative-entropy":
            fit = hpccg.RelativeEntropy(1.6, 0.4, iterations=2, steps=100, dt=0.004)
        sampling = {"steps": 100, "every": 5}
        other = hpccg.State(hot, hpccg.IdentityMapping(), name="hot", **sampling)
        out = {"out": checkpoint.path.parent, "check": hpccg.Check(0), "overwrite": True}
        made = hpccg.coarse_grain(cold, hpccg.IdentityMapping(), fit, states=[other], **sampling, **out)
        return made.model.at(1.1).pairs["1", "1"].energy

    assert_same_however_run(comm, folder, script, [50], tolerance=1e-5)


@pytest.mark.parametrize(
    ("file", "change", "words"),
    [
        ("case", ('"hot.toml"', '"cold.toml"'), "cold.toml is the same case as cold.toml"),
        ("case", ("forces = {", 'forces = { method = "ibi",'), "fits one state only"),
        ("case", ("check =", 'dynamics.method = "gle"\ncheck ='), "a friction is fitted at one state only"),
        ("hot", ("seed", 'units = "real"\nseed'), "real units"),
        ("hot", ("every = 5", "every = 50"), "the state hot has fewer than 20 frames"),
        ("between", ("cells = 6", "cells = 3"), "half the box"),
        ("hot", ("[system]", "[system]\nmasses.1 = 2.0"), "so they are not the same sites"),
    ],
)
def test_states_that_do_not_fit_together_are_named_before_any_run(folder, file, change, words):
    case = write_states(folder, settling=10**9)
    save(folder / f"{file}.toml", edited((folder / f"{file}.toml").read_text(), change))
    assert words in cli("coarsen", case, "--out", folder, expect=2).err


def test_states_with_other_site_types_are_named(comm, folder):
    first, second = gaussian_fluid(comm, {"A-A": 8.0}), gaussian_fluid(comm, {"B-B": 8.0})
    other = hpccg.State(second, hpccg.IdentityMapping(), name="other", steps=10**9)
    with pytest.raises(hpccg.InputError, match=r"site types differ.*\['A'\], and other has \['B'\]"):
        hpccg.coarse_grain(first, hpccg.IdentityMapping(), steps=10**9, states=[other], out=folder)
