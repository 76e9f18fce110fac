"""Dihedrals through straight angles."""

import numpy as np
import pytest

import hpccg

from support.commands import cli
from support.lammps import DUMP_FORCES, THERMO, dumped_forces, run_lammps
from support.systems import ALONE


def nearly_straight_chains(comm, nudge=0.0):
    """Of four sites, with angles from 150 to 180 degrees."""
    rng = np.random.default_rng(0)
    starts = 2.0 * np.indices((1, 5, 5)).reshape(3, -1).T + 1
    bonds = (1.0, 0.0, 0.0) + rng.normal(0, 0.1, (25, 4, 3))
    position = (starts[:, None] + bonds.cumsum(axis=1)).reshape(-1, 3) + nudge
    first = 4 * np.arange(25)[:, None]
    terms = {"bonds": np.vstack([first + (k, k + 1) for k in (1, 2, 3)]), "dihedrals": first + (1, 2, 3, 4)}
    return hpccg.System.from_arrays(hpccg.Box([10.0] * 3), position, mass=1.0, comm=comm, **terms)


def twist():
    degrees = np.linspace(0.0, 360.0, 721)
    phi = np.radians(degrees)
    return hpccg.Table(degrees, np.cos(phi) + np.sin(2 * phi), np.radians(np.sin(phi) - 2 * np.cos(2 * phi)))


def evaluated(system, fade_from=170.0):
    simulation = hpccg.Simulation(system, [hpccg.DihedralTable({"1": twist()}, fade_from)])
    return simulation.thermo(), simulation.system.gather("force")["force"]


def test_the_faded_force_is_the_gradient_and_is_the_same_on_any_ranks(comm):
    thermo, force = evaluated(nearly_straight_chains(comm))
    step = 1e-6 * np.random.default_rng(1).normal(size=force.shape)
    after, before = (evaluated(nearly_straight_chains(comm, sign * step))[0].potential for sign in (1, -1))
    assert (before - after) / 2 == pytest.approx((force * step).sum(), rel=1e-4)
    np.testing.assert_allclose(force, evaluated(nearly_straight_chains(ALONE))[1], atol=1e-10)
    assert thermo.pressure == pytest.approx(0, abs=1e-12)  # no angle changes with the scale
    assert abs(evaluated(nearly_straight_chains(comm), None)[0].potential - thermo.potential) > 0.01


@pytest.mark.parametrize("bend", [1e-2, 1e-4, 1e-6])
def test_its_force_is_bounded_at_a_straight_angle(comm, bend):
    position = np.array([(1, bend, bend), (2, 0, 0), (3, 0, 0), (3.5, 0.8, 0)]) + 1
    terms = {"bonds": [(1, 2), (2, 3), (3, 4)], "dihedrals": [(1, 2, 3, 4)]}

    def largest(fade_from):
        system = hpccg.System.from_arrays(hpccg.Box([10.0] * 3), position, comm=comm, **terms)
        return np.abs(evaluated(system, fade_from)[1]).max()

    assert largest(170.0) < 50
    assert largest(None) > 0.1 / bend


def test_lammps_gives_the_same_forces_from_the_saved_model(comm, folder):
    r = np.linspace(0.1, 2.0, 20)
    flat = hpccg.Table(r, 0 * r, 0 * r)
    model = hpccg.Model({("1", "1"): flat}, {"bonds": {"1": flat}, "dihedrals": {"1": twist()}})
    model.fade_from, model.temperature, model.dt, model.sites = 170.0, 1.0, 0.01, nearly_straight_chains(comm)
    model.save(folder / "model")
    cli("export", folder / "model", "--to", "lammps", "--out", folder / "out")
    script = (folder / "out" / "in.lammps").read_text().rpartition("run ")[0]
    theirs = run_lammps(folder / "out", f"{script}{THERMO}unfix heat\n{DUMP_FORCES}run 0\n")
    thermo, force = evaluated(nearly_straight_chains(comm))
    assert theirs[0, 1] == pytest.approx(thermo.potential, abs=1e-4)
    np.testing.assert_allclose(dumped_forces(folder / "out"), force, atol=1e-2)
