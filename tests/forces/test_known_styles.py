"""The styles as known forces: taken off in a fit, saved with the model, and exported."""

import numpy as np
import pytest

import hpccg
from hpccg.interop.lammps.export import write_export

from support.lammps import DUMP_FORCES, dumped_forces, run_lammps
from support.liquids import forces_on
from support.style_cases import BONDED, PAIRS, force, lj
from support.styles import CROSSTERMS, ONE_FOUR, branched, from_case

FLAT = hpccg.Table([0.5, 2.0, 4.0], [0.0] * 3, [0.0] * 3)
CASES = (
    BONDED
    | PAIRS
    | {
        "switch in a table": (PAIRS["charmm's switches"][0][:1], ""),
        "pme": (['kind = "pme"\ncutoff = 9.0\naccuracy = 1e-6\ndielectric = 3.0'], ""),
    }
)
# With the tolerance of the forces: that of a table or a mesh where LAMMPS has no style, and else rounding.
EXPORTED = {name: 1e-9 for name in BONDED if name != "formulas"} | {
    "9-6 with a tail, and cut coulomb": 1e-9,
    "a hybrid of five": 1e-4,
    "switch in a table": 1e-4,
    "pme": 1e-4,
}


def model_with(system, known):
    pairs = {(a, b): FLAT for a in system.types for b in system.types if a <= b}
    model = hpccg.Model(pairs, known=known)
    model.units, model.dt, model.temperature, model.sites = "real", 1.0, 300.0, system
    return model


@pytest.mark.serial
@pytest.mark.parametrize("name", EXPORTED)
def test_lammps_runs_the_export_of_known_forces(comm, folder, name):
    system, known = from_case(folder, branched(comm), CASES[name][0])
    assert write_export(model_with(system, known), system, folder / "out", 1) == []
    script = (folder / "out" / "in.lammps").read_text().rpartition("run ")[0]
    energy = run_lammps(folder / "out", f"{script}unfix heat\n{DUMP_FORCES}run 0\n")[0, 2]
    thermo, found = forces_on(system, known)
    assert energy == pytest.approx(thermo.potential, rel=EXPORTED[name])
    np.testing.assert_allclose(dumped_forces(folder / "out"), found, atol=EXPORTED[name] * np.abs(found).max())


@pytest.mark.serial
def test_the_export_names_what_lammps_lacks(comm, folder):
    tables = [
        lj('switch = "force"\nswitch_from = 6.0'),
        'kind = "dispersion-correction"\nmethod = "gromacs"',
        'kind = "reaction-field"\ncutoff = 8.0',
        force("listed-coulomb"),
        force("signed-improper", "k = 1, chi0 = 35", "k = 1, chi0 = 0"),
    ]
    system, known = from_case(folder, branched(comm, listed_pairs=ONE_FOUR), tables)
    left_out = write_export(model_with(system, known), system, folder / "out", 1)
    assert left_out[:-1] == [f"the force {each.kind}" for each in known[1:]] and "listed_pairs" in left_out[-1]
    script = (folder / "out" / "in.lammps").read_text().rpartition("run ")[0]
    energy = run_lammps(folder / "out", f"{script}run 0\n")[0, 2]
    assert energy == pytest.approx(forces_on(system, known[:1])[0].potential, rel=1e-9)


@pytest.mark.costly
def test_known_styles_are_taken_off_in_a_fit_and_saved(comm, folder):
    grid = np.random.default_rng(0).normal(size=16).tolist()
    tables = [
        *BONDED["class2 dihedrals"][0],
        *BONDED["class2 angles"][0],
        *PAIRS["force switches"][0],
        force("listed-lj", "epsilon = 0.04, sigma = 2.8", "epsilon = 0.045, sigma = 2.6"),
        force("listed-coulomb", keys="weight = 0.5"),
        force("cmap", f"grid = {grid}", f"grid = {grid[::-1]}"),
    ]
    system = branched(comm, listed_pairs=ONE_FOUR, crossterms=CROSSTERMS, exclusions=[(0, 0, 4)])
    system, known = from_case(folder, system, tables)
    springs = hpccg.HarmonicBond(dict.fromkeys("12", {"k": 50.0, "r0": 1.5}))
    fine = hpccg.Simulation(system, [*known, springs])
    fine.thermo()
    fit = hpccg.ForceMatching(4.0, 1.0, subtract=known)
    fit.observe(system)
    model = fit.solve(300.0)
    assert model.explained > 0.9999
    bond = model.terms["bonds"]["1"]
    np.testing.assert_allclose(bond(np.array([1.45, 1.55]))[1], [5.0, -5.0], atol=0.05)
    model.sites = system.copy()
    model.save(folder / "model")
    loaded = hpccg.Model.load(folder / "model")
    np.testing.assert_allclose(forces_on(loaded.sites, loaded.known)[1], forces_on(system, known)[1], atol=1e-9)
