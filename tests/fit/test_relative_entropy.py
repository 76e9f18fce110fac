"""Relative entropy at one state."""

import json

import numpy as np
import pytest

import hpccg
from hpccg.fit.entropy.moments import FrameMoments, Grid, Layout
from hpccg.fit.entropy.potential import SplinePotential, free_measure
from hpccg.fit.entropy.search import Search

from support.commands import cli, save
from support.judging import trimers
from support.restarts import assert_same_however_run
from support.systems import ALONE, Gauss, gaussian_fluid, melt

GRIDS = {"pairs": Grid(2.0, 40), "bonds": Grid(2.0, 40), "angles": Grid(180.0, 36), "dihedrals": Grid(360.0, 36)}


def test_the_columns_are_the_energy_of_the_fitted_forces_on_any_ranks(comm):
    def sites_on(ranks, nudge=0.0):
        sites = hpccg.GroupMapping(1, angles=True, dihedrals=True)(melt(ranks))
        sites.particles["position"] += nudge * directions[sites.particles["id"] - 1]
        return sites

    def columns(sites):
        moments = FrameMoments(layout, [])(sites)
        return np.concatenate(
            [each.from_moments() @ moments[layout.places[each.family, each.name]] for each in splines]
        )

    rng = np.random.default_rng(0)
    directions = rng.normal(size=(240, 3))
    layout = Layout(GRIDS, ["1"], {family: ["1"] for family in ("bonds", "angles", "dihedrals")}, 0)
    splines = []
    for family, name in layout.places:
        counts = 1e4 * np.ones(GRIDS[family].intervals)
        splines.append(SplinePotential(family, name, GRIDS[family], counts, free_measure(family, GRIDS[family], 3), 1))
    values = [rng.normal(size=each.size) for each in splines]
    tables = [each.table(own) for each, own in zip(splines, values, strict=True)]
    for each, own, table in zip(splines, values, tables, strict=True):
        table.energy = each.functions(table.r) @ own  # with the constant that a table leaves out
    rebuilt = [hpccg.Table(table.r, table.energy, table.force) for table in tables]
    terms = {each.family: {"1": table} for each, table in zip(splines[1:], rebuilt[1:], strict=True)}
    simulation = hpccg.Simulation(sites_on(comm), hpccg.Model({("1", "1"): rebuilt[0]}, terms).forces())
    coefficients, found = np.concatenate(values), columns(sites_on(comm))
    np.testing.assert_allclose(found, columns(sites_on(ALONE)), rtol=1e-9, atol=1e-9)
    assert found @ coefficients == pytest.approx(simulation.thermo().potential, abs=1e-3)
    work = (simulation.system.gather("force")["force"] * directions).sum()
    assert (columns(sites_on(comm, -1e-6)) - columns(sites_on(comm, 1e-6))) @ coefficients / 2e-6 == pytest.approx(
        work, rel=1e-3
    )


def fitted(fine, folder, fit, steps=6000, check=0, **options):
    fine.run(300)
    options |= {"steps": steps, "every": 10, "check": hpccg.Check(check), "out": folder, "overwrite": True}
    return hpccg.coarse_grain(fine, hpccg.IdentityMapping(), fit, **options)


@pytest.mark.serial
@pytest.mark.long
def test_known_potentials_come_back_within_their_error_bands(comm, folder):
    heights = {"A-A": 8.0, "A-B": 5.0, "B-B": 4.0}
    made = fitted(
        gaussian_fluid(comm, heights), folder, hpccg.RelativeEntropy(1.6, 0.2, steps=30_000, dt=0.02), steps=30_000
    )
    assert made.report["fit"]["converged"] and made.report["model_runs"] <= 10 and not made.report["warnings"]
    r = np.linspace(0.5, 1.4, 10)
    for (a, b), table in made.model.pairs.items():
        exact = 8 * r * heights[f"{a}-{b}"] * np.exp(-4 * r * r)
        errors = np.interp(r, table.r, table.error)
        assert (np.abs(table(r)[1] - exact) < 0.03 + 5 * errors).all() and errors.max() < 0.15
    assert "Convergence of the relative entropy" in (folder / "report.html").read_text()


@pytest.mark.serial
@pytest.mark.long
def test_bonds_angles_and_pairs_are_fitted_together_with_no_forces(comm, folder):
    made = fitted(trimers(comm), folder, hpccg.RelativeEntropy(2.0), steps=12_000, check=12_000)
    assert made.report["fit"]["converged"] and made.report["verdict"] != "missed"
    degrees, lengths = np.array([100.0, 120.0, 140.0]), np.array([0.9, 1.0, 1.1])
    curvatures = [
        np.diff(made.model.terms[name]["1"](x)[0], 2) for name, x in (("angles", degrees), ("bonds", lengths))
    ]
    np.testing.assert_allclose(np.ravel(curvatures), [10 * np.radians(20) ** 2, 200 * 0.1**2], rtol=0.2)


@pytest.mark.serial
@pytest.mark.long
def test_a_pressure_is_reached_at_a_price(comm, folder):
    fit = hpccg.RelativeEntropy(1.6, 0.2, dt=0.02, pressure=7.0)
    made = fitted(gaussian_fluid(comm, {"1-1": 8.0}), folder, fit, check=6000)
    pressure = made.report["pressure"]
    assert pressure["coarse"] == pytest.approx(7.0, abs=0.02) and abs(pressure["fine"] - 7.0) > 0.3
    assert (
        made.report["targets"]["pressure"]["fitted"] and "Price of the pressure" in (folder / "report.html").read_text()
    )


class Bump(hpccg.LinearTerm):
    kind = "entropy-test-bump"

    def unknowns(self, types):
        return ["height"]

    def force(self, coefficients):
        return Gauss({"1-1": dict(coefficients)}, cutoff=1.6, force_shift=True)


@pytest.mark.serial
@pytest.mark.long
def test_a_further_term_takes_what_the_splines_cannot_reach(comm, folder):
    fit = hpccg.RelativeEntropy(0.6, 0.15, dt=0.02, terms=[Bump()])
    term = fitted(gaussian_fluid(comm, {"1-1": 8.0}), folder, fit).model.parts[-1]
    assert abs(term.coefficients["height"] - 8.0) < 5 * term.errors["height"] < 1.0


@pytest.fixture
def endless(monkeypatch):
    """Short runs are so noisy that the first might end a fit."""
    monkeypatch.setattr("hpccg.fit.entropy.search.AT_FLOOR", 0.0)
    monkeypatch.setattr("hpccg.fit.entropy.search.LONGEST", 1)


def test_it_restarts_and_is_the_same_on_any_ranks(comm, folder, monkeypatch, endless):
    sample = Search._sample

    def script(ranks, checkpoint, interrupter):
        def interrupted(search, model, k, sites):
            if len(search.progress.history) == 1 and interrupter.at == 1:  # as its second run begins
                interrupter.at = sites.step
                interrupter.observe(sites)
            return sample(search, model, k, sites)

        monkeypatch.setattr(Search, "_sample", interrupted)
        fine = gaussian_fluid(ranks, {"1-1": 8.0}, checkpoint)
        fine.observe(interrupter, 10)
        fit = hpccg.RelativeEntropy(1.6, 0.4, iterations=3, steps=100, dt=0.004)
        out = {"out": checkpoint.path.parent, "check": hpccg.Check(0), "overwrite": True}
        made = hpccg.coarse_grain(fine, hpccg.IdentityMapping(), fit, steps=100, every=10, **out)
        assert made.report["model_runs"] == 3
        return made.model.pairs["1", "1"].energy

    assert_same_however_run(comm, folder, script, [50, 1], tolerance=1e-5)


@pytest.mark.serial
def test_after_a_blow_up_it_steps_back_and_an_unconverged_fit_says_why(comm, folder, monkeypatch, endless):
    sample, tried = Search._sample, []

    def fragile(search, model, k, sites):
        tried.append(np.array(search.progress.proposed))
        if len(tried) == 2:
            raise hpccg.SimulationError("a particle was lost")
        return sample(search, model, k, sites)

    monkeypatch.setattr(Search, "_sample", fragile)
    fit = hpccg.RelativeEntropy(1.6, 0.2, iterations=2, steps=300, dt=0.02)
    report = fitted(gaussian_fluid(comm, {"1-1": 8.0}), folder, fit, steps=600).report
    assert report["fit"]["kept"] == 1 and not report["fit"]["converged"]
    assert any("did not converge" in each and "a particle was lost" in each for each in report["warnings"])
    tried.clear()
    fitted(gaussian_fluid(comm, {"1-1": 8.0}), folder, hpccg.RelativeEntropy(1.6, 0.2, iterations=3, steps=300), 600)
    np.testing.assert_allclose(tried[2] - tried[0], 0.4 * (tried[1] - tried[0]), atol=1e-12)


@pytest.mark.serial
def test_a_pair_that_never_meets_gets_a_wall_and_is_named(comm, folder):
    fine = gaussian_fluid(comm, {"A-A": 8.0, "A-B": 8.0, "B-B": 8.0})
    fine.system.particles["type"][:] = fine.system.particles["id"] <= 2
    made = fitted(fine, folder, hpccg.RelativeEntropy(1.6, 0.2, iterations=1, steps=200, dt=0.02), steps=600)
    assert any("pair B-B met only" in each for each in made.report["warnings"])
    assert (made.model.pairs["B", "B"].force >= 0).all()


@pytest.mark.serial
@pytest.mark.long
def test_files_of_distributions_need_no_method_and_no_frames(comm, folder):
    fine = gaussian_fluid(comm, {"1-1": 8.0})
    fine.run(300)
    rdf = fine.observe(hpccg.RDF(2.0, 40), 10)
    fine.run(6000)
    np.savetxt(folder / "rdf.txt", np.column_stack([rdf.r, rdf.result()[0]]))
    hpccg.write(fine.system, folder / "start.data")
    case = '[system]\nfile = "start.data"\n[coarsen]\ntemperature = 1.0\nmapping.kind = "identity"\n'
    case += 'forces = { cutoff = 1.6, targets.pairs.1-1 = "rdf.txt" }\n'
    cli("coarsen", save(folder / "case.toml", case), "--out", folder)
    report = json.loads((folder / "report.json").read_text())
    assert report["fit"]["method"] == "relative-entropy" and report["model_runs"] <= 10
    assert report["verdict"] != "missed" and report["rdf_error"] < 0.02 + 3 * report["rdf_error_at"]["noise"]
