"""Iterative Boltzmann inversion."""

import json

import numpy as np
import pytest

import hpccg
from hpccg.fit.runner import Runner
from hpccg.fit.structure.inverted import Inverted

from support.commands import cli, save
from support.data import public
from support.restarts import Interrupter, assert_same_however_run
from support.systems import ALONE, Gauss, bead_spring, gaussian_fluid, melt


def inverted(simulation, folder, fit, mapping=None, steps=6000, check=6000):
    simulation.run(300)
    options = {"steps": steps, "every": 10, "check": hpccg.Check(check, budget=1), "out": folder, "overwrite": True}
    return hpccg.coarse_grain(simulation, mapping or hpccg.IdentityMapping(), fit, **options)


@pytest.mark.serial
@pytest.mark.long
def test_a_known_potential_and_its_rdf_come_back(comm, folder):
    fit = hpccg.BoltzmannInversion(1.6, 0.1, iterations=8, steps=5000, dt=0.02, tolerance=0.0)
    made = inverted(gaussian_fluid(comm, {"1-1": 8.0}), folder, fit, steps=15_000, check=15_000)
    errors = [max(each["errors"].values()) for each in made.report["fit"]["iterations"]]
    assert made.report["rdf_error"] < 0.02 < 0.05 < errors[0]
    r = np.linspace(0.5, 1.5, 11)
    np.testing.assert_allclose(made.model.pairs["1", "1"](r)[0], 8 * np.exp(-4 * r * r), atol=0.1)
    assert not made.report["warnings"]
    assert "Convergence of the inversion" in (folder / "report.html").read_text()


@pytest.mark.serial
@pytest.mark.long
def test_several_types_reach_their_rdfs_and_the_pressure(comm, folder):
    fit = hpccg.BoltzmannInversion(1.6, 0.1, iterations=10, steps=4000, dt=0.02, pressure=True)
    made = inverted(gaussian_fluid(comm, {"A-A": 8.0, "A-B": 5.0, "B-B": 4.0}), folder, fit, check=10_000)
    at, pressure = made.report["rdf_error_at"], made.report["pressure"]
    assert len(made.model.pairs) == 3 and made.report["rdf_error"] < 0.02 + 3 * at["noise"]
    assert pressure["coarse"] == pytest.approx(pressure["fine"], rel=0.02)


def assert_terms_match(report, error_bars):
    for family in ("bonds", "angles"):
        curve = {name: np.array(values) for name, values in report["terms"][family]["1"].items()}
        # The potential holds the noise of an iteration, which is 1.6 times that of the longer run.
        noise = np.hypot(1, 1.6) * curve["coarse_error"]
        assert np.abs(curve["coarse"] - curve["fine"]).sum() < error_bars * noise.sum()


@pytest.mark.serial
@pytest.mark.long
def test_bonds_and_angles_reach_their_distributions(comm, folder):
    fine = hpccg.Simulation(melt(comm, 80, 6), bead_spring(), dt=0.006, thermostat=hpccg.Langevin(1.0, 1.0))
    fit = hpccg.BoltzmannInversion(3.0, 0.1, iterations=8, steps=4000)
    made = inverted(fine, folder, fit, hpccg.GroupMapping(2, angles=True), steps=20_000, check=10_000)
    first, last = (made.report["fit"]["iterations"][k]["errors"] for k in (0, -1))
    assert set(last) == {"pair 1-1", "bond 1", "angle 1"}
    assert last["pair 1-1"] < 0.3 * first["pair 1-1"]
    assert_terms_match(made.report, error_bars=3)


@pytest.mark.serial
@pytest.mark.long
def test_a_wrong_first_guess_of_bonds_and_angles_is_corrected(comm, folder):
    """The crowd folds these soft trimers, so the first guess is 10 error bars off in the bond, and 3 in the angle."""
    system = hpccg.build_chains(170, 3, 1.5, bond_length=0.6, comm=comm)
    system.set_special(lj=[0, 1, 1])
    system.draw_velocities(1.0)
    forces = [
        Gauss({"1-1": {"height": 8.0}}, cutoff=1.6, force_shift=True),
        hpccg.HarmonicBond({"1": {"k": 15.0, "r0": 0.6}}),
    ]
    fine = hpccg.Simulation(system, forces, dt=0.02, thermostat=hpccg.Langevin(1.0, 1.0))
    fit = hpccg.BoltzmannInversion(1.6, 0.1, iterations=6, steps=4000, dt=0.02)
    made = inverted(fine, folder, fit, hpccg.GroupMapping(1, angles=True), steps=10_000, check=10_000)
    assert set(made.report["fit"]["iterations"][-1]["errors"]) == {"pair 1-1", "bond 1", "angle 1"}
    assert_terms_match(made.report, error_bars=2)


@pytest.fixture
def bad_first_step(monkeypatch):
    """Each potential's first update goes the wrong way."""
    update = Inverted.update

    def spoilt(potential, values, ideal, damping, indirect):
        update(potential, values, ideal, damping if hasattr(potential, "is_spoilt") else -2.0, indirect)
        potential.is_spoilt = True

    monkeypatch.setattr(Inverted, "update", spoilt)


@pytest.mark.serial
def test_a_divergence_is_reported_and_the_best_iterate_kept(comm, folder, bad_first_step):
    fit = hpccg.BoltzmannInversion(1.6, 0.1, iterations=2, steps=1000, dt=0.01, update="plain")
    made = inverted(gaussian_fluid(comm, {"1-1": 8.0}), folder, fit, steps=1000, check=2000)
    first, second = (max(each["errors"].values()) for each in made.report["fit"]["iterations"])
    assert any("diverged" in each for each in made.report["warnings"]) and made.report["fit"]["kept"] == 1
    assert abs(made.report["rdf_error"] - first) < 0.3 * (second - first)


@pytest.mark.serial
def test_no_iteration_goes_on_from_a_worse_model(comm, folder, bad_first_step):
    fit = hpccg.BoltzmannInversion(1.6, 0.1, iterations=3, steps=1000, dt=0.01, update="plain")
    made = inverted(gaussian_fluid(comm, {"1-1": 8.0}), folder, fit, steps=1000, check=0)
    first, second, third = (max(each["errors"].values()) for each in made.report["fit"]["iterations"])
    assert third < first < 0.7 * second


@pytest.mark.parametrize("steps_back", [False, True])
def test_it_restarts_and_is_the_same_on_any_ranks(comm, folder, request, monkeypatch, steps_back):
    if steps_back:
        request.getfixturevalue("bad_first_step")
    start = Runner.start

    def script(ranks, checkpoint, interrupter):
        def watched(*arguments):
            simulation = start(*arguments)
            simulation.observe(interrupter, 1)
            return simulation

        monkeypatch.setattr(Runner, "start", watched)
        fine = gaussian_fluid(ranks, {"1-1": 8.0}, checkpoint)
        fine.observe(Interrupter(interrupter.at), 10)
        fit = hpccg.BoltzmannInversion(1.6, 0.1, iterations=3, steps=100, dt=0.005)
        out = {"out": checkpoint.path.parent, "check": hpccg.Check(0), "overwrite": True}
        made = hpccg.coarse_grain(fine, hpccg.IdentityMapping(), fit, steps=100, every=10, **out)
        return made.model.pairs["1", "1"].energy

    assert_same_however_run(comm, folder, script, [50, 199, 230], tolerance=1e-6)


@pytest.mark.serial
def test_a_restart_adds_iterations_to_those_that_are_done(comm, folder):
    def tables(name, iterations):
        fine = gaussian_fluid(comm, {"1-1": 8.0}, hpccg.Checkpoint(folder / name / "state.h5", restart=True))
        fit = hpccg.BoltzmannInversion(1.6, 0.1, iterations=iterations, steps=200)
        return inverted(fine, folder / name, fit, steps=200, check=0).model.pairs["1", "1"].force

    early = tables("parts", 1)
    np.testing.assert_array_equal(late := tables("parts", 3), tables("whole", 3))
    assert np.abs(late - early).max() > 0.1


TARGETED = """units = "real"
[system]
file = "{system}"
[coarsen]
temperature = 300.0
mapping = {{ kind = "identity" }}
check = {{ steps = {steps} }}
[coarsen.forces]
method = "ibi"
cutoff = {cutoff}
iterations = {iterations}
steps = {steps}
targets.length_unit = "{unit}"
"""


def water_case(folder, unit="nm", **options):
    source = public("fm/votca_spce_ibi")
    case = TARGETED.format(system=source / "spce.data", cutoff=9.0, unit=unit, **options)
    return save(folder / "case.toml", f'{case}targets.pairs.1-1 = "{source / "CG-CG.dist.tgt"}"\n')


@pytest.mark.serial
@pytest.mark.long
def test_the_public_water_target_is_reached(folder):
    cli("coarsen", water_case(folder, iterations=12, steps=3000), "--out", folder)
    assert json.loads((folder / "report.json").read_text())["rdf_error"] < 0.03


@pytest.mark.serial
@pytest.mark.long
def test_the_public_hexane_targets_are_reached(folder):
    source = public("fm/votca_hexane_ibi")
    start, first = hpccg.read(source / "conf.gro", comm=ALONE), 3 * np.arange(1000)[:, None]
    system = hpccg.System.from_arrays(
        start.box,
        start.gather("position")["position"],
        types=list("ABA") * 1000,
        mass=[29.062, 28.054, 29.062] * 1000,
        bonds=np.concatenate([first + (1, 2), first + (2, 3)]),
        angles=first + (1, 2, 3),
        units="real",
        comm=ALONE,
    )

    def target(name, unit):
        return hpccg.read_distribution(source / f"{name}.dist.tgt", unit, comm=ALONE)

    targets = {"pairs": {name: target(name, "nm") for name in ("A-A", "A-B", "B-B")}}
    targets |= {"bonds": {"1": target("bond", "nm")}, "angles": {"1": target("angle", "radian")}}
    fit = hpccg.BoltzmannInversion(targets=targets, iterations=8, steps=2500)
    fine, check = hpccg.Simulation(system, []), hpccg.Check(3000, budget=1)
    report = hpccg.coarse_grain(fine, hpccg.IdentityMapping(), fit, temperature=300.0, check=check, out=folder).report
    assert report["rdf_error"] < 0.02 + 2 * report["rdf_error_at"]["noise"]


def test_a_target_in_the_wrong_unit_is_refused(folder):
    case = water_case(folder, "angstrom", iterations=1, steps=100)
    assert "length_unit" in (said := cli("coarsen", case, "--out", folder, expect=2).err) or "their units" in said


@pytest.mark.parametrize(
    ("targets", "words"),
    [
        ({"pairs": {"1-1": ([0.1, 0.2, 0.3, 1.6], [0, 0, 0, 0])}}, "no value may be negative"),
        ({"pairs": {"1-2": (np.linspace(0.1, 2, 20), np.ones(20))}}, "does not name a pair of types"),
        ({"pairs": {"1-1": (np.linspace(0.1, 1, 10), np.ones(10))}}, "reaches the cutoff"),
        ({"bonds": {"1": (np.linspace(0.1, 1, 10), np.ones(10))}}, "which the sites lack"),
    ],
)
def test_bad_targets_name_their_fault(comm, folder, targets, words):
    fit = hpccg.BoltzmannInversion(1.6, 0.1, targets=targets)
    with pytest.raises(hpccg.InputError, match=words):
        hpccg.coarse_grain(gaussian_fluid(comm, {"1-1": 8.0}), hpccg.IdentityMapping(), fit, out=folder)
