import json

import numpy as np
import pytest
from lattice_gas import ONE_FIELD, TWO_FIELDS, summed, table_of

import hpccg

from support.commands import cli, save
from support.systems import ALONE, groot_warren, lj

METHODS = ["monte-carlo", "complex-langevin"]
R = np.linspace(0.0, 4.5, 451)


def gaussian(height):
    return [hpccg.Table(R, height * np.exp(-(R**2)), 2 * height * R * np.exp(-(R**2)))]


@pytest.mark.parametrize("method", METHODS)
def test_the_ideal_gas_is_exact(method):
    found = hpccg.FieldTheory([], 1.0, [3.0, 4.0], 1.0, activity=0.7, method=method, settle=0).run(10)
    assert found.number == pytest.approx((8.4, 0.0), abs=1e-12) and found.gaussian["log_partition"] == pytest.approx(
        8.4
    )
    np.testing.assert_allclose([*found.rdf[0], *found.structure_factor[0]], 1.0, rtol=1e-12)


@pytest.mark.serial
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("spectrum", "fields", "state"),
    [(ONE_FIELD, 1, {"activity": 1.0}), (TWO_FIELDS, 2, {"activity": 1.0}), (TWO_FIELDS, 2, {"count": 3})],
)
def test_a_small_lattice_gives_its_direct_sum(method, spectrum, fields, state):
    theory = hpccg.FieldTheory(
        [table_of(spectrum)], 1.0, [4.0], 1.0, lattice=True, method=method, dt=0.2, settle=50, **state
    )
    found, (log_partition, number, rdf) = theory.run(1000), summed(spectrum, **state)
    assert found.fields == fields and abs(found.number[0] - number) < 4 * found.number[1] + 1e-9 < 0.02 * number
    assert (np.abs(found.rdf[0] - rdf) < 4 * found.rdf[1]).all() and found.rdf[1].max() < 0.01
    if method == "monte-carlo":
        assert abs(found.log_partition[0] - log_partition) < 4 * found.log_partition[1] < 0.005


@pytest.mark.serial
@pytest.mark.long
def test_the_gaussian_core_fluid_has_the_rdf_of_particles():
    position = np.random.default_rng(0).uniform(0, 5, (100, 3))
    system, table = (
        hpccg.System.from_arrays(hpccg.Box([5.0] * 3), position),
        hpccg.PairTable({"1-1": gaussian(1.0)[0]}, cutoff=3.2),
    )
    simulation = hpccg.Simulation(system, [table], dt=0.05, thermostat=hpccg.Langevin(1.0, 1.0))
    simulation.run(500)
    rdf = simulation.observe(hpccg.RDF(2.5, 25), 6)
    simulation.run(18_000)
    for method in METHODS:
        found = hpccg.FieldTheory([table], 1.0, [5.0] * 3, 0.5, count=100, method=method, chains=8, settle=50).run(600)
        assert np.abs(found.rdf[0] * 100 / 99 - np.interp(found.r, rdf.r, rdf.result()[0]))[1:].max() < 0.02


@pytest.mark.parametrize("method", METHODS)
def test_it_restarts_and_is_the_same_on_any_ranks(comm, folder, method):
    def run(ranks, name=None):
        checkpoint = name and hpccg.Checkpoint(folder / name, restart=True, walltime=1e-6 if name == "stop" else None)
        return hpccg.FieldTheory(
            gaussian(0.5),
            1.0,
            [3.0] * 3,
            0.5,
            activity=1.0,
            method=method,
            chains=9,
            settle=20,
            checkpoint=checkpoint,
            comm=ranks,
        )

    whole = run(comm).run(300)
    run(comm, "state.h5").run(77)
    again, alone = run(comm, "state.h5").run(300), run(ALONE).run(300)
    assert whole.number == again.number == alone.number and whole.problem is None
    np.testing.assert_array_equal(whole.rdf, again.rdf)
    with pytest.raises(hpccg.Stopped):
        run(comm, "stop").run(300)


@pytest.mark.serial
@pytest.mark.parametrize(("method", "words"), [("monte-carlo", "sign problem"), ("complex-langevin", "not valid here")])
def test_a_result_that_means_nothing_has_no_numbers(method, words):
    found = hpccg.FieldTheory(gaussian(6.0), 1.0, [6.0] * 3, 0.6, activity=1.0, method=method, chains=8).run(300)
    assert words in found.problem and found.number is found.rdf is found.structure_factor is None


@pytest.mark.parametrize(
    ("forces", "options", "words"),
    [
        ([lj()], {}, "too hard for the grid.*`cap`"),
        (gaussian(1.0), {"spacing": 1.5}, "too hard for the grid"),
        (gaussian(-1.0), {}, "unstable"),
        (gaussian(1.0), {"spacing": 1e-4}, "cannot fit in memory"),
        (gaussian(1.0), {"count": 5}, "only one of them"),
        ([hpccg.PME(cutoff=2.0)], {}, "short-ranged pair potentials"),
    ],
)
def test_what_has_no_field_theory_is_refused(forces, options, words):
    with pytest.raises(hpccg.InputError, match=words):
        hpccg.FieldTheory(forces, 1.0, **{"box": [6.0] * 3, "spacing": 0.5, "activity": 1.0} | options)


def test_a_case_gives_what_python_does(folder):
    case = """[[force]]
kind = "dpd"
cutoff = 1.0
temperature = 1.0
coefficients.1-1 = { a = 1.0, gamma = 4.5 }
[field_theory]
temperature = 1.0
box = [2, 2, 2]
spacing = 0.25
activity = 2.0
settle = 10
steps = 50
"""
    assert "Particles: " in cli("field", save(folder / "case.toml", case), "--out", folder).out
    found = hpccg.FieldTheory([groot_warren(a=1.0)], 1.0, [2.0] * 3, 0.25, activity=2.0, settle=10).run(50)
    assert json.loads((folder / "field.json").read_text())["number"] == list(found.number)
