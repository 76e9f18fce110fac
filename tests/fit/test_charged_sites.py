"""Sites with a net charge keep their Coulomb force."""

import numpy as np
import pytest

import hpccg
from hpccg.fit.charges import SolventDipole, _removed_solvent
from hpccg.model.coulomb import CoulombTerm

from support.lammps import DUMP_FORCES, THERMO, dumped_forces, run_lammps
from support.restarts import assert_same_however_run
from support.systems import ALONE

CHARGE, SIDE = 3.0, 8.0


def salt(comm):
    cells = np.indices((6, 6, 6)).reshape(3, -1).T
    signs = 1 - 2 * (cells.sum(axis=1) % 2)
    position = (cells + 0.5) * SIDE / 6 + np.random.default_rng(0).uniform(-0.1, 0.1, cells.shape)
    types = np.where(signs > 0, "P", "M")
    system = hpccg.System.from_arrays(
        hpccg.Box([SIDE] * 3), position, types=types, charge=CHARGE * signs, mass=1.0, comm=comm
    )
    system.draw_velocities(1.0, 1)
    return system


def salt_forces():
    pairs = dict.fromkeys(("P-P", "M-M", "M-P"), {"epsilon": 1.0, "sigma": 1.0})
    return [hpccg.WCA(pairs), hpccg.PME(cutoff=3.0, accuracy=1e-6, dielectric=2.0)]


def coarsened(comm, out, **options):
    run = hpccg.Simulation(salt(comm), salt_forces(), dt=0.004, thermostat=hpccg.Langevin(1.0, 0.5))
    run.run(300)
    fit, check = hpccg.ForceMatching(2.5, 0.04), hpccg.Check(steps=0)
    return hpccg.coarse_grain(run, hpccg.IdentityMapping(), fit, steps=600, every=10, check=check, out=out, **options)


def forces_on(system, forces):
    run = hpccg.Simulation(system.copy(), forces)
    run.thermo()
    return run.system.gather("force")["force"]


@pytest.mark.serial
def test_a_molten_salt_gets_its_own_forces_back_only_with_its_charges(comm, folder):
    kept = coarsened(comm, folder / "kept")
    assert kept.report["dielectric"] == 2.0
    true = forces_on(kept.sites, salt_forces())

    def error(model):
        return np.sqrt(((forces_on(kept.sites, model.forces()) - true) ** 2).mean())

    with_charges = error(hpccg.Model.load(folder / "kept" / "model", comm=comm))
    assert with_charges < 0.2 * error(coarsened(comm, folder / "bare", charges=False).model)


@pytest.mark.serial
def test_lammps_has_the_forces_of_the_exported_model(tmp_path):
    result = coarsened(ALONE, tmp_path)
    script = (tmp_path / "model" / "in.lammps").read_text().split("fix move")[0]
    run_lammps(tmp_path / "model", f"{script}{THERMO}{DUMP_FORCES}run 0\n")
    ours = forces_on(result.sites, result.model.forces())
    np.testing.assert_allclose(dumped_forces(tmp_path / "model"), ours, atol=2e-3 * np.abs(ours).max())


def test_opposite_charges_do_not_attract_within_a_wall(comm):
    def force_at(distance):
        position = [(1, 1, 1), (1 + distance, 1, 1)]
        pair = hpccg.System.from_arrays(
            hpccg.Box([SIDE] * 3), position, types=["P", "M"], charge=[1.0, -1.0], mass=1.0, comm=comm
        )
        return forces_on(pair, CoulombTerm.between(pair, 3.0, 1.0, 1e-6).forces())[0, 0]

    # What is left is the force at the cutoff, less that of the images, which is 4 π r / 3 V at first.
    for distance in (0.2, 0.5, 1.0):
        assert force_at(distance) == pytest.approx(1 / 3.0**2 - 4 * np.pi * distance / (3 * SIDE**3), abs=1e-3)


def test_free_dipoles_have_the_susceptibility_of_langevin_and_debye(comm):
    rng, count, arm = np.random.default_rng(1), 40, 0.5
    charge, molecule = np.tile([1.0, -1.0], count + 1), np.append(np.arange(2 * count) // 2, [98, 99])

    def frame():
        axes = rng.normal(size=(count, 3))
        axes *= arm / np.linalg.norm(axes, axis=1, keepdims=True)
        heads = rng.uniform(0, SIDE, (count + 2, 3))
        position = np.vstack([np.stack([heads[:count], heads[:count] + axes], axis=1).reshape(-1, 3), heads[count:]])
        types = ["W"] * (2 * count) + ["P", "M"]
        return hpccg.System.from_arrays(
            hpccg.Box([SIDE] * 3), position % SIDE, types=types, charge=charge, molecule=molecule + 1, comm=comm
        )

    ions, first = hpccg.IdentityMapping(types=["P", "M"]), frame()
    first.images_known = False
    ions(first)
    dipole = SolventDipole(first, _removed_solvent(first, ions))
    for _ in range(400):
        each = frame()
        each.images_known = False
        dipole.observe(ions(each))
    # The mean of 400 values of M² has a relative error of √(2 / 3 / 400) = 0.04.
    assert dipole.susceptibility(1.0)[0] == pytest.approx(4 * np.pi * count * arm**2 / (3 * SIDE**3), rel=0.2)


def test_a_fit_with_charges_is_the_same_on_any_ranks_and_after_a_restart(comm, folder):
    def script(ranks, checkpoint, interrupter):
        run = hpccg.Simulation(lambda: salt(ranks), salt_forces(), dt=0.004, checkpoint=checkpoint, comm=ranks)
        run.observe(interrupter, 20)
        options = {"steps": 60, "every": 10, "temperature": 1.0, "check": hpccg.Check(steps=0)}
        fit = hpccg.ForceMatching(2.5, 0.25)
        result = hpccg.coarse_grain(run, hpccg.IdentityMapping(), fit, out=checkpoint.path.parent, **options)
        assert result.report["dielectric"] == 2.0
        return result.model.pairs["M", "P"](np.linspace(1.3, 2.4, 12))[1]

    assert_same_however_run(comm, folder, script, [40], 1e-5)
