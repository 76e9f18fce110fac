"""A model that chooses itself, is refined, and is judged."""

import json

import numpy as np
import pytest

import hpccg
from hpccg.fit.friction.fitter import Candidate, simplest
from hpccg.fit.friction.sampling import methods_for

from support.commands import cli, save
from support.restarts import assert_same_however_run
from support.systems import ALONE, bead_spring, groot_warren, liquid, lj, melt, mixture, soft_fluid

MINIMAL = """[system]
build = { kind = "chains", count = 150, length = 2, solvent = 150, density = 0.6 }

[[force]]
kind = "wca"
coefficients.1-1 = { epsilon = 1.0, sigma = 1.0 }
coefficients.2-2 = { epsilon = 1.0, sigma = 1.0 }

[[force]]
kind = "harmonic-bond"
coefficients.1 = { k = 100.0, r0 = 1.0 }

[coarsen]
temperature = 1.0
mapping = { kind = "molecule" }
"""


def test_pair_friction_is_tried_only_where_the_sites_hold_all_the_momentum(comm):
    def tried(system, mapping, thermostat=None):
        return methods_for(hpccg.Simulation(system, bead_spring(), thermostat=thermostat), mapping, system)

    assert tried(melt(comm), hpccg.MoleculeMapping(), hpccg.Bussi(1.0, 1.0)) == ["dpd", "non-markovian-dpd"]
    assert tried(melt(comm), hpccg.MoleculeMapping(), hpccg.Langevin(1.0, 1.0)) == ["langevin", "gle"]
    assert tried(mixture(comm), hpccg.IdentityMapping(types=["A"])) == ["langevin", "gle"]


@pytest.mark.parametrize(
    ("outcomes", "kept"),
    [
        ([("met", 0.9), ("met", 0.1)], 0),
        ([("undecided", 0.1), ("met", 0.9)], 1),
        ([("missed", 1.1), ("undecided", 1.5)], 1),
        ([("missed", 3.0), ("missed", 2.0)], 1),
        ([("undecided", 0.2), ("undecided", 0.3)], 0),
    ],
)
def test_the_first_that_is_met_is_kept_or_else_the_closest_that_is_not_missed(outcomes, kept):
    assert simplest([Candidate("langevin", verdict, score, 1.0, 0.0) for verdict, score in outcomes]) == kept


@pytest.mark.costly
def test_the_whole_chain_is_the_same_on_any_ranks_and_after_restarts(comm, folder):
    def script(ranks, checkpoint, interrupter):
        fine = hpccg.Simulation(
            lambda: soft_fluid(ranks, (4.0, 4.0, 4.0)), [groot_warren()], dt=0.002, checkpoint=checkpoint, comm=ranks
        )
        fine.observe(interrupter, 50)
        report = hpccg.coarse_grain(
            fine,
            hpccg.IdentityMapping(),
            hpccg.ForceMatching(1.0, 0.25),
            steps=600,
            every=10,
            refine=hpccg.Refinement(1, steps=100),
            dynamics=hpccg.Dynamics("auto", 1, length=0.06, rounds=0, terms=1),
            check=hpccg.Check(100, dt=0.002, budget=1),
            out=checkpoint.path.parent,
        ).report
        assert report["check"]["held_out"] == 0.45 and report["candidates"]
        return [report["pressure"]["fine"], report["diffusion"]["fine"], report["diffusion"]["coarse"]]

    assert_same_however_run(comm, folder, script, [250, 500], tolerance=1e-4)


@pytest.mark.costly
def test_no_fit_sees_the_stretch_that_judges(comm, folder):
    def report(name, steps, held_out):
        fine = hpccg.Simulation(liquid(comm), [lj()], dt=0.005)
        check = hpccg.Check(50, held_out=held_out)
        made = hpccg.coarse_grain(
            fine, hpccg.IdentityMapping(), steps=steps, every=10, temperature=1.0, check=check, out=folder / name
        )
        return made.model.pairs["1", "1"].force, made.report["rdf"]["1-1"]["fine"]

    (force, rdf), (same_force, other_rdf) = report("first half", 100, 0.0), report("both", 200, 0.5)
    np.testing.assert_array_equal(force, same_force)
    assert rdf != other_rdf


@pytest.mark.serial
@pytest.mark.long
@pytest.mark.draws
def test_a_case_with_no_choices_meets_its_targets_and_lists_what_was_chosen(folder, monkeypatch):
    for module in ("states.planning", "fit.friction.dynamics"):  # shorter runs, whose noise the report knows
        monkeypatch.setattr(f"hpccg.{module}.SITE_WINDOWS", 3000)
    monkeypatch.setattr("hpccg.states.planning.SITE_MOVES", 500)
    cli("coarsen", save(folder / "case.toml", f"{MINIMAL}check = {{ steps = 8000, budget = 1 }}\n"), "--out", folder)
    report = json.loads((folder / "report.json").read_text())
    chosen = ("cutoff", "spacing", "every", "dt", "kernel_length", "fine_dt", "fine_steps")
    assert all(report["settings"][name] > 0 for name in chosen) and report["speed_up"] > 0
    assert [each["method"] for each in report["candidates"]] == ["langevin", "gle"]
    for name in ("rdf", "diffusion"):
        target = report["targets"][name]
        assert target["error"] < target["tolerance"] + 2 * target["noise"]


@pytest.mark.serial
def test_a_cutoff_that_is_too_short_is_named(folder):
    fine = hpccg.Simulation(soft_fluid(ALONE), [groot_warren()], dt=0.01)
    fine.run(200)
    made = hpccg.coarse_grain(
        fine,
        hpccg.IdentityMapping(),
        hpccg.ForceMatching(0.7, 0.1),
        steps=60,
        every=5,
        check=hpccg.Check(60),
        out=folder,
    )
    said = " ".join(made.report["warnings"])
    assert "at the cutoff, which is too short" in said
    assert not made.report["targets"]["rdf"]["met"] and "too short" in (folder / "report.html").read_text()
