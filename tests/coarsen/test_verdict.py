"""The verdict of whole jobs, on models whose truth is known."""

import json
import re
import shutil

import numpy as np
import pytest

import hpccg

from support.cases import MELT, edited
from support.commands import cli, save
from support.judging import judge_trimers, trimer_model, trimers
from support.restarts import Interrupter, assert_same_however_run
from support.systems import ALONE, groot_warren, liquid, lj, soft_fluid

STRUCTURE = ["rdf", "bonds", "angles", "chain_size"]


@pytest.mark.serial
@pytest.mark.long
def test_an_exact_model_is_met_once_the_runs_are_long_enough(folder):
    report = judge_trimers(ALONE, folder, None, steps=3000, budget=64)
    assert report["verdict"] == "met" and report["met"] and report["check"]["fine_steps"] > 3000
    assert [name for name, target in report["targets"].items() if target["fitted"]] == STRUCTURE
    assert all(report["targets"][name]["bound"] <= 2 * report["targets"][name]["tolerance"] for name in STRUCTURE)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("options", "missed"), [({"depth": 2.0}, {"rdf"}), ({"has_angles": False}, {"angles", "chain_size"})]
)
def test_a_wrong_model_is_missed_and_the_target_named(folder, options, missed):
    report = judge_trimers(ALONE, folder, trimer_model(**options), steps=4000, budget=1)
    assert report["verdict"] == "missed" and not report["met"]
    assert missed <= {name for name, target in report["targets"].items() if target["verdict"] == "missed"}
    assert all(report["targets"][name]["advice"] in report["summary"] for name in missed)


@pytest.mark.serial
def test_a_short_run_of_an_exact_model_is_undecided_and_is_extended_only_with_a_budget(folder):
    report = judge_trimers(ALONE, folder, trimer_model(), steps=400, budget=None)
    rdf = report["targets"]["rdf"]
    assert (
        report["verdict"] == rdf["verdict"] == "undecided" and not rdf["met"] and report["check"]["fine_steps"] == 400
    )
    assert re.search(r"coarsen.check.budget = \d+", rdf["advice"]) and rdf["advice"] in report["warnings"]


@pytest.mark.parametrize("held_out", [pytest.param(0.0, marks=pytest.mark.costly), 0.5])
def test_an_extended_job_is_the_same_on_any_ranks_and_after_restarts(comm, folder, held_out):
    def script(ranks, checkpoint, interrupter):
        fine = trimers(ranks, count=40, checkpoint=checkpoint)
        fine.observe(interrupter, 10)
        check, out = hpccg.Check(50, dt=0.002, held_out=held_out, budget=4), checkpoint.path.parent
        made = hpccg.coarse_grain(
            fine, hpccg.IdentityMapping(), trimer_model(), steps=40, every=2, check=check, out=out
        )
        report = made.report
        assert report["check"]["fine_steps"] == (100 if held_out else 200) and report["check"]["model_steps"] == 160
        numbers = [report["targets"][name][key] for name in STRUCTURE for key in ("error", "noise", "fine", "coarse")]
        return [*numbers, *made.sites.gather("position")["position"][0]]

    assert_same_however_run(comm, folder, script, [30, 90], tolerance=1e-5)


@pytest.mark.serial
def test_a_stop_in_the_extended_run_of_the_model_changes_nothing(folder):
    class StopsTheModel(hpccg.Target):
        name, tolerance = "stopping", 1.0

        def sample(self, frame):
            if frame.origin is None:  # a frame of the model, and not mapped from the fine system
                self.interrupter.observe(frame)
            return 0.0

    def report(name, at=None):
        fine = trimers(ALONE, count=40, checkpoint=hpccg.Checkpoint(folder / name / "state.h5", restart=True))
        target, check = StopsTheModel(), hpccg.Check(50, budget=4)
        target.interrupter, options = Interrupter(at), {"steps": 40, "every": 2, "out": folder / name}
        made = hpccg.coarse_grain(
            fine, hpccg.IdentityMapping(), trimer_model(), check=check, targets=[target], **options
        )
        return made.report["targets"]

    for at in (70, 130):
        with pytest.raises(hpccg.Stopped):
            report("broken", at)
    assert report("broken") == report("whole")


@pytest.mark.costly
def test_the_advice_of_an_undecided_case_can_be_followed_at_a_restart(folder):
    case = edited(MELT, ("[coarsen]\nevery = 10", '[coarsen]\nevery = 40\ndynamics = { method = "none" }'))
    assert "Set `coarsen.check.budget" in cli("coarsen", save(folder / "case.toml", case), "--out", folder).out
    budgeted = edited(case, ("budget = 1", "budget = 2"))
    for _ in range(2):
        cli("coarsen", save(folder / "case.toml", budgeted), "--out", folder, "--restart")
        check = json.loads((folder / "report.json").read_text())["check"]
        assert check["fine_steps"] == 720 and check["held_out"] == pytest.approx(2 / 3)
    longer = save(folder / "case.toml", edited(budgeted, ("steps = 240", "steps = 900")))
    assert "coarsen.check.budget" in cli("coarsen", longer, "--out", folder, "--restart", expect=2).err


@pytest.mark.costly
def test_chains_get_angles_unless_the_case_says_otherwise(folder):
    for name, mapping, families in (("usual", "", {"bonds", "angles"}), ("none", ", angles = false", {"bonds"})):
        case = edited(MELT, ("size = 2", f"size = 2{mapping}"), ("steps = 200,", "steps = 0,"))
        cli("coarsen", save(folder / "case.toml", case), "--out", folder / name)
        assert hpccg.Model.load(folder / name / "model").terms.keys() == families
        assert json.loads((folder / name / "report.json").read_text())["terms"].keys() == {"bonds", "angles"}


def write_frames(simulation, path, steps, every):
    writer = simulation.observe(hpccg.TrajectoryWriter(path), every)
    simulation.run(steps)
    simulation.unobserve(writer)
    return hpccg.Trajectory(path, comm=simulation.comm)


@pytest.mark.serial
def test_a_file_that_is_too_short_is_told_how_many_frames_it_needs(folder):
    fine = hpccg.Simulation(liquid(ALONE, 3), [lj()], dt=0.005, thermostat=hpccg.Langevin(1.5, 0.5))
    fine.run(1000)
    frames, options = write_frames(fine, folder / "run.h5md", 3100, 100), {"temperature": 1.5, "out": folder}
    report = hpccg.coarse_grain(
        frames, hpccg.IdentityMapping(), hpccg.ForceMatching(2.5, 0.04), check=hpccg.Check(2000), **options
    ).report
    rdf, noise = report["targets"]["rdf"], max(report["rdf"]["1-1"]["fine_error"])
    assert rdf["verdict"] == "undecided" and f"needs about {rdf['frames_needed']} frames" in report["summary"]
    assert rdf["frames_needed"] > 0.9 * 32 * 10 * (noise / 0.03) ** 2


@pytest.mark.parametrize("is_live", [True, False])
def test_at_constant_pressure_the_model_has_the_mean_volume(comm, folder, is_live):
    class Volumes(hpccg.Accumulator):
        def observe(self, frame):
            self.sums["all"] = [*self.sums.get("all", []), frame.box.volume]

    barostat = hpccg.Barostat(6.0, 0.5)
    source = hpccg.Simulation(liquid(comm), [lj()], dt=0.005, thermostat=hpccg.Bussi(1.5, 0.2), barostat=barostat)
    volumes = source.observe(Volumes(), 20).sums
    options = {"steps": 200, "every": 20} if is_live else {}
    if not is_live:
        source = write_frames(source, folder / "run.h5md", 200, 20)
    made = hpccg.coarse_grain(
        source, hpccg.IdentityMapping(), temperature=1.5, check=hpccg.Check(0), out=folder, **options
    )
    assert made.sites.box.volume == pytest.approx(np.mean(volumes["all"]), rel=1e-9) != volumes["all"][-1]
    assert hpccg.read(folder / "model" / "system.data", comm=comm).box.volume == pytest.approx(made.sites.box.volume)


@pytest.mark.serial
@pytest.mark.parametrize("heating", [0.0, 0.1])
def test_a_drift_of_the_fine_run_is_said_first(folder, heating):
    fine = hpccg.Simulation(soft_fluid(ALONE), [groot_warren(gamma=0.0)], dt=0.01, thermostat=hpccg.Langevin(1.0, 0.3))
    fine.run(1000)
    fine.observe(hpccg.TrajectoryWriter(folder / "run.h5md"), 20)
    for k in range(16):
        fine.thermostat = hpccg.Langevin(1.0 + heating * k, 0.3)
        fine.run(400)
    frames, check = hpccg.Trajectory(folder / "run.h5md", comm=ALONE), hpccg.Check(100, held_out=0.5, budget=1)
    report = hpccg.coarse_grain(
        frames, hpccg.IdentityMapping(), hpccg.ForceMatching(1.0, 0.1), check=check, out=folder
    ).report
    assert report["fine_run"] == {"drifts": ["RDF"] if heating else [], "has_interface": False, "is_demixed": False}
    assert report["summary"].startswith("The fine system drifts") == bool(heating)


@pytest.mark.serial
@pytest.mark.draws
def test_a_slab_is_named_first_and_a_model_that_evaporates_misses_its_profile(folder):
    dense = liquid(ALONE)
    box = hpccg.Box(dense.box.lengths * (1, 1, 3))
    slab = hpccg.System.from_arrays(box, dense.gather("position")["position"], comm=ALONE)
    fine = hpccg.Simulation(slab, [lj()], dt=0.008, thermostat=hpccg.Langevin(0.7, 1.0))
    fine.run(1000)
    r = np.linspace(0.6, 1.12, 500)
    repulsive = hpccg.Model({("1", "1"): hpccg.Table(r, 4 * (r**-12 - r**-6) + 1, 24 * (2 * r**-13 - r**-7))})
    check = hpccg.Check(6000, dt=0.005, budget=1)
    report = hpccg.coarse_grain(fine, hpccg.IdentityMapping(), repulsive, steps=4000, check=check, out=folder).report
    assert report["fine_run"]["has_interface"] and "has an interface" in report["summary"].partition("The model")[0]
    assert report["targets"]["profile"]["verdict"] == "missed" and "along z" in report["targets"]["profile"]["where"]


@pytest.mark.serial
def test_a_pressure_that_was_asked_for_counts_and_given_targets_are_not_called_unseen(folder):
    r = np.arange(0.05, 1.5, 0.1)
    fit = hpccg.BoltzmannInversion(
        1.0, targets={"pairs": {"1-1": (r, 1 - 0.5 * np.exp(-9 * r**2))}}, iterations=1, steps=200, pressure=30.0
    )
    fine, check = hpccg.Simulation(soft_fluid(ALONE), []), hpccg.Check(1000, held_out=0.4, budget=1)
    report = hpccg.coarse_grain(fine, hpccg.IdentityMapping(), fit, temperature=1.0, check=check, out=folder).report
    pressure, page = report["targets"]["pressure"], (folder / "report.html").read_text()
    assert (pressure["fitted"], pressure["verdict"], pressure["fine"], pressure["unit"]) == (
        True,
        "missed",
        30.0,
        "ε/σ³",
    )
    assert report["verdict"] == "missed" and "coarsen.forces.iterations" in pressure["advice"]
    assert "which it was fitted to" in page and "no fit has seen" not in page and report["check"]["held_out"] == 0


def test_what_would_fail_after_the_fine_run_fails_before_it(comm, folder):
    def refusal(fit=None, mapping=None, out=folder / "out", system=None):
        fine = hpccg.Simulation(system or liquid(comm), [], dt=0.005, thermostat=hpccg.Langevin(1.0, 1.0))
        with pytest.raises(hpccg.InputError) as caught:
            hpccg.coarse_grain(fine, mapping or hpccg.IdentityMapping(), fit, steps=100, out=out)
        assert fine.step == 0
        return str(caught.value)

    class Mine(hpccg.LocalDensity):
        pass

    assert "cannot write" in refusal(out=save(folder / "file", "") / "out")
    assert "Mine cannot be saved" in refusal(hpccg.ForceMatching(subtract=[Mine({"1": {"a1": 1.0}}, cutoff=1.5)]))
    assert "has no bonds" in refusal(hpccg.ForceMatching(subtract=[hpccg.HarmonicBond({"1": {"k": 1.0, "r0": 1.0}})]))
    assert "give two pairs one name" in refusal(system=soft_fluid(comm, types=np.resize(["a", "a-b", "b-c", "c"], 375)))


@pytest.mark.serial
def test_a_file_with_forces_in_some_frames_is_not_told_to_write_them(folder, messages):
    fine = hpccg.Simulation(liquid(ALONE), [lj()], dt=0.005)
    for k in range(4):
        fine.run(20)
        hpccg.write(fine.system.copy(["force"] if k % 2 else []), folder / f"frame{k}.dump")
    options = {"temperature": 1.0, "check": hpccg.Check(0), "out": folder}
    frames = hpccg.Trajectory(folder / "frame*.dump", units="lj", comm=ALONE)
    assert hpccg.coarse_grain(frames, hpccg.IdentityMapping(), **options).report["frames"] == 2
    assert "fitted 2 frames" in messages()
    frames = hpccg.Trajectory(folder / "frame0.dump", units="lj", comm=ALONE)
    with pytest.raises(hpccg.InputError, match="frame0.dump has no forces"):
        hpccg.coarse_grain(frames, hpccg.IdentityMapping(), overwrite=True, **options)


@pytest.mark.parametrize("change", ["coefficient", "formula", "table"])
def test_a_restart_refuses_other_known_forces(comm, folder, change):
    def known(is_changed):
        class Soft(hpccg.PairPotential):
            @staticmethod
            def energy(r, height):
                return height * (2 - r) ** (4 if is_changed and change == "formula" else 3)

        height = 2.0 if is_changed and change != "formula" else 1.0
        if change == "table":
            return hpccg.PairTable({"1-1": hpccg.Table([0.5, 2.0], [1.5 * height, 0.0], [height] * 2)})
        return Soft({"1-1": {"height": height}}, cutoff=2.0)

    def observers(force):
        yield hpccg.ForceMatching(2.0, 0.1, subtract=[force])
        yield hpccg.StressCorrelation(4, forces=[force])
        yield hpccg.PairMemory(1.5, 4, [force])

    def run(observer, name):
        checkpoint = hpccg.Checkpoint(folder / f"{name}.h5", restart=True)
        fine = hpccg.Simulation(lambda: liquid(comm), [lj()], dt=0.005, checkpoint=checkpoint, comm=comm)
        fine.observe(observer, 5)
        fine.run(10)

    for k, (first, same, other) in enumerate(zip(*(observers(known(each)) for each in (0, 0, 1)), strict=True)):
        run(first, k)
        run(same, k)
        with pytest.raises(hpccg.InputError, match=r"cannot restart: the known force\[1\]"):
            run(other, k)


@pytest.mark.serial
def test_sites_that_no_bond_joins_are_named(folder):
    system = liquid(ALONE)
    system.particles["molecule"] = (system.particles["id"] + 3) // 4
    fine = hpccg.Simulation(system, [lj()], dt=0.005)
    report = hpccg.coarse_grain(
        fine, hpccg.GroupMapping(2), steps=20, temperature=1.0, check=hpccg.Check(0), out=folder
    ).report
    assert any("not all joined by bonds" in each for each in report["warnings"])


@pytest.mark.costly
def test_a_saved_model_is_judged_from_a_case(comm, folder):
    case = edited(MELT, ("[coarsen]", '[coarsen]\ndynamics = { method = "none" }'))
    cli("coarsen", save(folder / "fit.toml", case), "--out", folder / "fit")
    comm.on_root(lambda: shutil.copytree(folder / "fit" / "model", folder / "kept"))
    given = re.sub("forces = .*", 'forces = { method = "model", folder = "kept" }', case)
    cli("coarsen", save(folder / "judge.toml", given), "--out", folder / "judged")
    fitted, judged = (json.loads((folder / name / "report.json").read_text()) for name in ("fit", "judged"))
    assert judged["fit"]["method"] == "model" and judged["targets"].keys() == fitted["targets"].keys()
    assert judged["pressure"] == pytest.approx(fitted["pressure"], rel=1e-6)
