"""Public trajectories, beside what MS-CG and VOTCA made of them."""

import json

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import hpccg

from support import reference
from support.commands import cli, save
from support.data import public
from support.lammps import THERMO, run_lammps


@pytest.mark.costly
def test_methanol_gives_the_force_curve_of_ms_cg(folder):
    case = f"""
        units = "real"
        system.masses = {{ 1 = 32.04 }}
        [coarsen]
        trajectory = "{public("fm/mscg_methanol/MeOH_example.dat")}"
        temperature = 300.0
        frames = {{ stop = 19 }}
        mapping = {{ kind = "identity" }}
        forces = {{ method = "force-matching", cutoff = 10.0, spacing = 0.7, start = 2.4, degree = 5 }}
        check = {{ steps = 1500 }}
    """
    cli("coarsen", save(folder / "case.toml", case), "--out", folder)
    r, theirs = np.loadtxt(public("fm/mscg_methanol/1_1.dat")).T
    sampled = (r > 2.85) & (r <= 10)  # the closest pair is 2.852 Å apart
    ours = hpccg.read_table(folder / "model" / "pair-1-1.table", "1-1")(r[sampled])[1]
    np.testing.assert_allclose(ours, theirs[sampled], rtol=0, atol=0.02)
    report = json.loads((folder / "report.json").read_text())
    assert report["frames"] == 19 and report["rdf_error"] < 0.25


@pytest.mark.serial
def test_the_dimer_of_ms_cg_gives_its_spring():
    dimer = hpccg.System.from_arrays(hpccg.Box([10.0] * 3), [[0, 0, 0], [1, 0, 0]], bonds=[(1, 2)], units="real")
    trajectory = hpccg.Trajectory(public("fm/mscg_bond/bond_example.dat"), system=dimer)
    fit = trajectory.observe(hpccg.ForceMatching(2.0, 0.5))
    trajectory.run()
    r, force, _ = np.loadtxt(public("fm/mscg_bond/reference_bond.dat")).T
    np.testing.assert_allclose(fit.solve(300.0).terms["bonds"]["1"](r)[1], force, atol=0.01)


def test_the_water_frame_maps_to_the_sites_and_forces_of_votca(comm, folder):
    case = f"""
        units = "real"
        [coarsen]
        trajectory = "{public("fm/votca_spce_frame/frame.dump")}"
        mapping = {{ kind = "groups", size = 3, weights = [16, 1, 1] }}
    """
    cli("map", save(folder / "case.toml", case), "--out", folder)
    sites = hpccg.read(folder / "mapped.h5md", comm=comm)
    columns = sites.gather("position", "force")
    theirs = np.loadtxt(public("fm/votca_spce_frame/frame_cg.dump"), skiprows=9)[:, 2:]
    np.testing.assert_allclose(sites.box.nearest_image(columns["position"] - theirs), 0, atol=1e-6)

    # VOTCA kept no site forces, but its natural spline through them: fit that to ours, in its units.
    knots, expected = np.loadtxt(public("fm/votca_spce_frame/CG-CG.force.fmatch"), usecols=(0, 1)).T
    i, _, d, _ = reference.all_pairs(columns["position"], sites.box, 5.0)
    r = np.linalg.norm(d, axis=1)
    design = np.zeros((216, 3, len(knots)))
    np.add.at(
        design,
        i,
        (d / r[:, None])[:, :, None] * CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(r / 10)[:, None],
    )
    found = np.linalg.lstsq(design.reshape(648, -1), 41.868 * columns["force"].ravel(), rcond=None)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.costly
def test_the_polymer_benchmark_of_lammps_is_coarse_grained_as_it_runs(folder):
    case = f"""
        system = {{ file = "{public("formats/chain.data.gz")}", special = {{ lj = [0, 1, 1] }} }}
        [[force]]
        kind = "lj"
        cutoff = 1.12
        shift = true
        coefficients.1-1 = {{ epsilon = 1.0, sigma = 1.0 }}
        [[force]]
        kind = "fene"
        coefficients.1 = {{ k = 30.0, r0 = 1.5, epsilon = 1.0, sigma = 1.0 }}
        [[stage]]
        steps = 300
        dt = 0.012
        thermostat = {{ kind = "langevin", temperature = 1.0, tau = 10.0 }}
        [output]
        thermo = {{ file = "thermo.csv", every = 100 }}
        [coarsen]
        every = 10
        mapping = {{ kind = "groups", size = 10 }}
        forces = {{ cutoff = 5.0, spacing = 0.25 }}
        check = {{ steps = 300 }}
    """
    cli("coarsen", save(folder / "case.toml", case), "--out", folder)
    start = np.genfromtxt(folder / "thermo.csv", delimiter=",", names=True)[0]
    # The first line of the log that LAMMPS ships with the benchmark.
    assert (start["potential"] / 32000, start["pressure"]) == pytest.approx(
        (0.44484087 + 20.494523, 4.6721833), rel=1e-7
    )
    info = cli("info", folder / "model" / "system.data", "--json").json()
    assert (info["particles"], info["bonds"]) == (3200, 2880)
    ours = cli("energy", folder / "model" / "case.toml", "--json").json()
    script = (folder / "model" / "in.lammps").read_text().rpartition("run ")[0]
    assert run_lammps(folder / "model", f"{script}{THERMO}run 0\n")[0, 1] == pytest.approx(ours["potential"], rel=1e-6)
