"""The fitted stretch of a planned run grows until its noise lets a fit meet the targets."""

import numpy as np
import pytest

import hpccg
from hpccg.states import planning
from hpccg.targets import precision

from support.restarts import assert_same_however_run
from support.systems import ALONE

PLANNED = 400


@pytest.fixture(autouse=True)
def _short_plan(monkeypatch):
    monkeypatch.setattr(planning, "MOST_STEPS", PLANNED)
    monkeypatch.setattr(planning, "WARMING_STEPS", 50)
    monkeypatch.setattr(planning, "PILOT_STEPS", 100)


def soft_fluid(comm, checkpoint=None):
    def build():
        system = hpccg.build_lattice("sc", 5, 1.0, comm=comm)
        system.draw_velocities(1.0, 1)
        return system

    r = np.linspace(0.0, 1.2, 61)
    springs = hpccg.PairTable({"1-1": hpccg.Table(r, 4 * (1.2 - r) ** 2, 8 * (1.2 - r))})
    return hpccg.Simulation(
        build, [springs], dt=0.02, thermostat=hpccg.Langevin(1.0, 0.2), checkpoint=checkpoint, comm=comm
    )


def report_of(run, out, budget):
    check = hpccg.Check(steps=100, held_out=0.5, budget=budget)
    fit = hpccg.ForceMatching(1.2, 0.2)
    return hpccg.coarse_grain(run, hpccg.IdentityMapping(), fit, every=5, check=check, out=out, overwrite=True).report


def needing(monkeypatch, frames):
    """As if the RDF were precise enough after so many frames."""
    monkeypatch.setattr(precision, "_shortfall", lambda target, stretch: frames / stretch.frames)


def test_it_doubles_as_far_as_it_must_on_any_ranks_and_across_restarts(comm, folder, monkeypatch):
    needing(monkeypatch, 70)  # of which the planned stretch has 40

    def script(ranks, checkpoint, interrupter):
        run = soft_fluid(ranks, checkpoint)
        run.observe(interrupter, 50)
        report = report_of(run, checkpoint.path.parent, budget=2)
        assert report["frames"] in (80, 81)
        return np.array([report["check"]["fine_steps"], report["check"]["held_out"], *report["rdf"]["1-1"]["fine"]])

    # On other ranks, rounding may move a pair into the next bin. A restart on the same ranks must be exact.
    assert_same_however_run(comm, folder, script, [700], 0.02)


@pytest.mark.serial
def test_it_stays_short_and_says_so_if_the_budget_could_not_do(folder, monkeypatch):
    needing(monkeypatch, 4000)
    report = report_of(soft_fluid(ALONE), folder, budget=2)
    assert report["frames"] in (40, 41)
    assert any("about 100 times" in each and "budget = 128" in each for each in report["warnings"])
