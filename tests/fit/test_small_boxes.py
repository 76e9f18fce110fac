"""Stiff, coarse chains whose terms span more than half their box."""

import numpy as np
import pytest

import hpccg
from hpccg.coarsen.spans import longest_safe_exclusion


def zigzags(comm, side):
    """Nearly straight chains of four, whose bonds are 3 long."""
    rng = np.random.default_rng(0)
    axes = np.eye(3)[np.arange(12) % 3]
    bonds = axes[:, None] + rng.normal(0, 0.2, (12, 4, 3))
    bonds *= 3 / np.linalg.norm(bonds, axis=2, keepdims=True)
    position = (rng.uniform(0, 9, (12, 1, 3)) + bonds.cumsum(axis=1)).reshape(-1, 3)
    first = 4 * np.arange(12)[:, None]
    terms = {"bonds": np.vstack([first + (k, k + 1) for k in (1, 2, 3)]), "dihedrals": first + (1, 2, 3, 4)}
    molecule = 1 + np.arange(48) // 4
    return hpccg.System.from_arrays(hpccg.Box([side] * 3), position, mass=1.0, molecule=molecule, comm=comm, **terms)


def test_a_dihedral_is_the_same_in_a_small_box_as_in_a_large_one(comm):
    runs = [
        hpccg.Simulation(zigzags(comm, side), [hpccg.HarmonicDihedral({"1": {"k": 1.0, "d": 1, "n": 1}})])
        for side in (9.0, 60.0)
    ]
    small, large = (run.thermo().potential for run in runs)
    assert small == pytest.approx(large, rel=1e-12)
    np.testing.assert_allclose(*(run.system.gather("force")["force"] for run in runs), atol=1e-9)


@pytest.mark.parametrize(("side", "bonds"), [(9.0, 1), (14.0, 2), (19.0, 3)])
def test_pairs_are_excluded_only_where_the_nearest_image_is_the_bonded_one(comm, side, bonds):
    sites = hpccg.GroupMapping(1, angles=True, dihedrals=True)(zigzags(comm, side))
    assert longest_safe_exclusion(sites) == bonds


def test_a_model_of_them_keeps_the_pair_force_across_its_angles_and_says_so(comm, folder):
    system = zigzags(comm, 9.0)
    system.draw_velocities(0.1, 1)
    forces = [
        hpccg.HarmonicBond({"1": {"k": 20.0, "r0": 3.0}}),
        hpccg.HarmonicDihedral({"1": {"k": 0.01, "d": 1, "n": 1}}),
    ]
    run = hpccg.Simulation(system, forces, dt=0.005, thermostat=hpccg.Langevin(0.1, 1.0))
    mapping, fit = hpccg.GroupMapping(1, angles=True), hpccg.ForceMatching(2.0, 0.5)
    result = hpccg.coarse_grain(run, mapping, fit, steps=200, every=5, check=hpccg.Check(steps=0), out=folder)
    assert result.sites.special["lj"] == [0.0, 1.0, 1.0]
    assert any("span more than half the box" in warning for warning in result.report["warnings"])
