"""An imported set-up of GROMACS has the energy and the forces that GROMACS finds."""

import json
import shutil
import tomllib

import numpy as np
import pytest

from hpccg.interop.gromacs.importer import read_gromacs
from hpccg.interop.gromacs.installation import find_program
from hpccg.interop.gromacs.reference import energy_terms
from hpccg.interop.gromacs.units import ENERGY, STIFFNESS
from hpccg.interop.importing.programs import run_program
from hpccg.interop.importing.setup import Reference
from hpccg.interop.importing.writing import write_case

from support.commands import cli
from support.data import public
from support.gromacs import errors_of, evaluated, needs_gromacs, toy_set_up

PUBLIC = ["spce_rf", "hexane_opls", "methanol_water", "amber_peptide", "charmm_peptide", "tip4p", "martini_like"]
WALLS = {"pbc": "xy", "nwall": 2, "wall-atomtype": "CT O", "wall-density": "30 40", "ewald-geometry": "3dc"}
SETTINGS = {
    "as it is": {},
    "arithmetic mixing, all bonds held": {"define": "-DRULE=2", "constraints": "all-bonds", "DispCorr": "Ener"},
    "c6 and c12, flexible": {
        "define": "-DRULE=1 -DC6_C12 -DFLEXIBLE",
        "constraints": "none",
        "DispCorr": "AllEnerPres",
    },
    "force switch": {"vdw-modifier": "force-switch", "rvdw-switch": 0.7, "epsilon-r": 2.5, "pme-order": 6},
    "potential switch": {
        "vdw-modifier": "potential-switch",
        "rvdw-switch": 0.6,
        "rvdw": 0.8,
        "coulomb-modifier": "none",
    },
    "reaction field": {"coulombtype": "reaction-field", "epsilon-rf": 54, "epsilon-r": 2, "vdw-modifier": "none"},
    "plain cutoff": {"coulombtype": "cut-off"},
    "soft walls": WALLS | {"wall-type": "10-4", "wall-r-linpot": 0.35, "coulombtype": "reaction-field"},
}
BETWEEN_MOLECULES = "CL     2\n[ intermolecular_interactions ]\n[ bonds ]\n1 30 6 0.5 100\n[ angles ]\n2 1 30 1 90 20\n"


def require_as_in_gromacs(files, out):
    set_up = read_gromacs(files)
    assert set_up.reference, set_up.unchecked
    errors = errors_of(*evaluated(write_case(set_up, out)), set_up.reference)
    assert errors.forces < 1e-4 and errors.energy < 1e-5


def test_the_invented_set_up_has_the_energies_that_gromacs_gave_on_any_number_of_ranks(folder, monkeypatch):
    monkeypatch.setattr("hpccg.interop.gromacs.reference.find_program", lambda: None)
    printed = cli("import", *toy_set_up(folder), "--out", folder / "out")
    assert "run.mdp, line 5: nstlist" in printed.out
    terms = cli("energy", folder / "out" / "case.toml", "--json").json()["terms"]
    found = {
        "Bond": 32.2237,
        "Angle": 12.7432,
        "Proper Dih.": 21.4341,
        "Improper Dih.": 260.3038,
        "CMAP Dih.": 1.3440,
        "LJ-14": 2.1005,
        "Coulomb-14": -199.7263,
        "LJ (SR)": -16.9257,
        "Disper. corr.": -4.1259,
        "Coulomb (SR)": -251.1097,
    }  # in kJ/mol, by GROMACS 2026.3
    for term in energy_terms(list(found.items())):
        assert sum(terms.get(kind, 0.0) for kind in term.kinds) == pytest.approx(term.energy, abs=0.002), term.name


@pytest.mark.serial
def test_a_slab_between_walls_has_the_energies_of_gromacs_in_double_precision(folder, monkeypatch):
    """In single precision, GROMACS's own rounding of this Coulomb energy is above 1e-5 of the sum of the terms."""
    monkeypatch.setattr("hpccg.interop.gromacs.reference.find_program", lambda: None)
    cli("import", *toy_set_up(folder, WALLS), "--out", folder / "out")
    terms = cli("energy", folder / "out" / "case.toml", "--json").json()["terms"]
    found = {"LJ (SR)": -8.90658722, "Coulomb (SR)": -34.7916498}  # in kcal/mol, with the walls and the mesh, by 2022.5
    for term in energy_terms([(name, energy / ENERGY) for name, energy in found.items()]):
        assert sum(terms.get(kind, 0.0) for kind in term.kinds) == pytest.approx(term.energy, abs=1e-5), term.name


@needs_gromacs
@pytest.mark.long
@pytest.mark.serial
def test_that_slab_has_the_forces_of_gromacs(folder):
    set_up = read_gromacs(toy_set_up(folder, WALLS))
    assert errors_of(*evaluated(write_case(set_up, folder / "out")), set_up.reference).forces < 1e-4


@needs_gromacs
@pytest.mark.long
@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_set_up_has_its_forces_energies_and_virial_on_any_number_of_ranks(folder, name):
    given = public(f"gromacs/{name}")
    cli("import", given / "grompp.mdp", given / "conf.gro", given / "topol.top", "--out", folder, "--no-check")
    expected = json.loads((given / "expected.json").read_text())
    forces = np.loadtxt(given / "forces.txt")[:, 1:] * STIFFNESS * 10
    terms = energy_terms(list(expected["terms_kJ_mol"].items()))
    thermo, ours = evaluated(folder / "case.toml")
    errors = errors_of(thermo, ours, Reference("", expected["potential_kJ_mol"] * ENERGY, forces, terms))
    assert errors.forces < 1e-4 and errors.energy < 1e-5
    if not expected["zero_step_run"]["virial_includes_constraints"]:
        virial = -2 * ENERGY * np.array(expected["zero_step_run"]["virial_kJ_mol"])
        assert np.abs(thermo.virial - virial).max() < 1e-4 * np.abs(virial).max()


@needs_gromacs
@pytest.mark.long
@pytest.mark.serial
@pytest.mark.parametrize("name", SETTINGS)
def test_each_setting_gives_the_forces_of_gromacs(folder, name):
    require_as_in_gromacs(toy_set_up(folder, SETTINGS[name]), folder / "out")


@needs_gromacs
@pytest.mark.long
@pytest.mark.serial
def test_terms_between_molecules_in_a_tilted_box_are_those_of_gromacs(folder):
    tilted = "   2.00000   2.10000   2.20000   0 0 0.05 0 -0.04 0.06"
    files = toy_set_up(folder, topol=[("CL     2\n", BETWEEN_MOLECULES)], conf=[(tilted[:30], tilted)])
    require_as_in_gromacs(files, folder / "out")


PEPTIDE = """1 CA, 1 N, b, a, 1.46 120 180; 1 C, 1 CA, 1 N, b, 1.52 111 -70; 1 CB, 1 CA, 1 N, b, 1.53 110 168;
    2 N, 1 C, 1 CA, 1 N, 1.33 116 140; 1 O, 1 C, 1 CA, 1 N, 1.23 121 -45; 2 CA, 2 N, 1 C, 1 CA, 1.46 122 175;
    2 C, 2 CA, 2 N, 1 C, 1.52 111 -100; 2 CB, 2 CA, 2 N, 1 C, 1.53 110 138; 2 CG, 2 CB, 2 CA, 2 N, 1.51 114 -65;
    2 CD1, 2 CG, 2 CB, 2 CA, 1.39 120 95; 2 CD2, 2 CG, 2 CB, 2 CA, 1.39 120 -80;
    2 CE1, 2 CD1, 2 CG, 2 CB, 1.39 120 177; 2 CE2, 2 CD2, 2 CG, 2 CB, 1.39 120 185;
    2 CZ, 2 CE1, 2 CD1, 2 CG, 1.39 120 3; 3 N, 2 C, 2 CA, 2 N, 1.33 116 130; 2 O, 2 C, 2 CA, 2 N, 1.23 121 -55;
    3 CA, 3 N, 2 C, 2 CA, 1.46 122 185; 3 C, 3 CA, 3 N, 2 C, 1.52 111 -80; 3 O, 3 C, 3 CA, 3 N, 1.25 118 -20;
    3 OXT, 3 C, 3 CA, 3 N, 1.25 118 165"""


def peptide_structure():
    """The heavy atoms of Ala-Phe-Gly, grown from their bond lengths, angles and dihedrals."""
    atoms = {"a": np.array([-1.0, 1.0, 0.0]), "b": np.array([-1.0, 0.0, 0.0]), "1 N": np.zeros(3)}
    for line in PEPTIDE.split(";"):
        name, *parents, numbers = (part.strip() for part in line.split(","))
        length, angle, twist = np.array(numbers.split(), float) * [1, np.pi / 180, np.pi / 180]
        c, b, a = (atoms[parent] for parent in parents)
        along = (c - b) / np.linalg.norm(c - b)
        normal = np.cross(b - a, along) / np.linalg.norm(np.cross(b - a, along))
        across = np.cos(twist) * np.cross(normal, along) + np.sin(twist) * normal
        atoms[name] = c + length * (np.sin(angle) * across - np.cos(angle) * along)
    lines = []
    for k, key in enumerate(sorted(atoms.keys() - {"a", "b"}), start=1):
        residue, name = key.split()
        position = "".join(f"{x / 10 + 1:8.3f}" for x in atoms[key])
        lines.append(f"{residue:>5}{('ALA', 'PHE', 'GLY')[int(residue) - 1]:5}{name:>5}{k:5}{position}")
    return "\n".join(["peptide", str(len(lines)), *lines, "2.9 2.9 2.05061 0 0 0 0 1.45 1.45", ""])


@needs_gromacs
@pytest.mark.long
@pytest.mark.serial
@pytest.mark.parametrize(
    ("field", "options", "settings"),
    [
        ("amber99sb-ildn", ["-vsite", "h"], "constraints = all-bonds"),
        ("amber19sb", [], "define = -DPOSRES\nconstraints = h-bonds"),
        ("charmm27", [], "vdw-modifier = force-switch\nrvdw-switch = 0.7"),
        ("oplsaa", [], "DispCorr = EnerPres"),
        ("gromos54a7", [], "coulombtype = reaction-field"),
    ],
)
def test_a_peptide_from_pdb2gmx_has_the_forces_of_gromacs(folder, field, options, settings):
    (folder / "heavy.gro").write_text(peptide_structure())
    (folder / "run.mdp").write_text(f"rvdw = 0.9\nrcoulomb = 0.9\n{settings}\n")
    made = run_program([find_program(), "pdb2gmx", "-f", "heavy.gro", "-ff", field, "-water", "none", *options], folder)
    if "Could not find force field" in made.stdout:
        pytest.skip(f"this GROMACS has no {field}")
    assert made.returncode == 0, made.stdout
    require_as_in_gromacs([folder / name for name in ("topol.top", "conf.gro", "run.mdp")], folder / "out")


@needs_gromacs
@pytest.mark.serial
def test_a_mismatch_fails_the_command_and_marks_the_case(folder, monkeypatch):
    files = toy_set_up(folder)
    before = sorted(files[0].parent.rglob("*"))
    assert "Beside GROMACS" in cli("import", *files, "--out", folder / "out").out
    assert sorted(files[0].parent.rglob("*")) == before
    monkeypatch.setattr("hpccg.interop.gromacs.styles.STIFFNESS", 1.1 * STIFFNESS)
    failed = cli("import", *files, "--out", folder / "out", "--overwrite", expect=1)
    assert "does not agree" in failed.err and "bonds" in failed.err and "forces" in failed.err
    assert (folder / "out" / "case.toml").read_text().startswith("# DO NOT RUN")


@pytest.mark.long
def test_the_imported_case_conserves_energy_on_any_number_of_ranks(folder):
    settings = {"tcoupl": "no", "dt": 0.0002, "nsteps": 400, "pme-order": 6, "define": "-DPOSRES"}
    cli("import", *toy_set_up(folder, settings), "--out", folder, "--no-check")
    assert "Done at step 400" in cli("run", folder / "case.toml", "--out", folder).out
    log = np.genfromtxt(folder / "thermo.csv", delimiter=",", names=True)
    assert log["total"].std() < 0.01 * log["potential"].std()


VOTCA = """<cg_molecule><name>Amine</name><ident>Amine</ident><topology><cg_beads>
<cg_bead><name>H</name><type>H</type><mapping>H</mapping><beads>1:HEAD:N 1:HEAD:C1 1:HEAD:H1</beads></cg_bead>
<cg_bead><name>T</name><type>T</type><mapping>T</mapping><beads>2:TAIL:C2 2:TAIL:C3 2:TAIL:O 2:TAIL:HO</beads></cg_bead>
</cg_beads></topology><maps>
<map><name>H</name><weights>14 12 1</weights></map><map><name>T</name><weights>14 14 16 1</weights></map>
</maps></cg_molecule>"""


@pytest.mark.serial
def test_names_survive_for_a_mapping_by_votca_and_the_folder_stands_alone(folder):
    files = toy_set_up(folder)
    (files[0].parent / "amine.xml").write_text(VOTCA)
    cli("import", *files, "--out", folder / "out", "--mapping", files[0].parent / "amine.xml", "--no-check")
    shutil.rmtree(files[0].parent)
    case = tomllib.loads((folder / "out" / "case.toml").read_text())
    assert case["coarsen"] == {"mapping": {"kind": "votca", "files": ["amine.xml"]}, "temperature": 300.0}
    assert "steps" not in case["stage"][0] and case["stage"][0]["dt"] == 1.0
    plan = cli("coarsen", folder / "out" / "case.toml", "--dry-run")
    assert "N, C1, H1 of Amine" in plan.out + plan.err and "6 sites" in plan.out + plan.err
