"""Angles, dihedrals, impropers and three-body forces."""

import molecules
import numpy as np
import pytest

import hpccg

from support.commands import cli, save
from support.data import public, rows_of
from support.lammps import DUMP_FORCES, THERMO, dumped_forces, run_lammps
from support.liquids import assert_gradients, forces_on, solution
from support.systems import jittered, mixture

DEGREE = np.pi / 180
# The class, its family, its style in LAMMPS, and coefficients in LAMMPS's order.
STYLES = [
    (hpccg.HarmonicAngle, "angle", "harmonic", {"k": 40.0, "theta0": 104.0}),
    (hpccg.OplsDihedral, "dihedral", "opls", {"k1": 1.3, "k2": -0.5, "k3": 0.2, "k4": 0.7}),
    (hpccg.HarmonicDihedral, "dihedral", "harmonic", {"k": 1.5, "d": -1, "n": 3}),
    (hpccg.CvffImproper, "improper", "cvff", {"k": 1.1, "d": -1, "n": 2}),
    (hpccg.HarmonicImproper, "improper", "harmonic", {"k": 8.0, "chi0": 150.0}),
]
SILICON = {"strength": 21 * 2.1683, "gamma": 1.2 * 2.0951, "cutoff": 1.8 * 2.0951, "cos0": -1 / 3}


def for_all_types(system, family, entry):
    return dict.fromkeys(system.term_types[f"{family}s"], entry)


def table_of(energy, slope, span, force_slopes=None):
    degrees = np.linspace(0, span, 1441)
    return hpccg.Table(degrees, energy(DEGREE * degrees), -DEGREE * slope(DEGREE * degrees), force_slopes)


def lammps_on(folder, system, script):
    hpccg.write(system, folder / "start.data")
    head = "units real\natom_style full\nread_data start.data\npair_style zero 8 nocoeff\npair_coeff * *\n"
    return run_lammps(folder, f"{head}{script}{THERMO}{DUMP_FORCES}run 0\n")[0, 1], dumped_forces(folder)


@pytest.mark.parametrize("kind, family, style, entry", STYLES)
def test_each_term_is_its_gradient_and_agrees_with_lammps(comm, folder, kind, family, style, entry):
    system = solution(comm)
    force = kind(for_all_types(system, family, entry))
    assert_gradients(system.copy(), [force])
    script = f"{family}_style {style}\n{family}_coeff * {' '.join(map(str, entry.values()))}\n"
    energy, expected = lammps_on(folder, system, script)
    thermo, found = forces_on(system, [force])
    assert thermo.potential == pytest.approx(energy, rel=1e-11)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(expected).max())


def test_an_opls_liquid_has_the_bonded_forces_of_lammps(comm, folder):
    system, script = solution(comm), "improper_style cvff\nimproper_coeff 1 1.1 -1 2\n"
    for family, style, table in (
        ("bond", "harmonic", molecules.BONDS),
        ("angle", "harmonic", molecules.ANGLES),
        ("dihedral", "opls", molecules.DIHEDRALS),
    ):
        script += f"{family}_style {style}\n"
        for number, name in enumerate(system.term_types[f"{family}s"], start=1):
            script += f"{family}_coeff {number} {' '.join(map(str, table[name]))}\n"
    energy, expected = lammps_on(folder, system, script)
    thermo, found = forces_on(system, molecules.bonded(system))
    assert thermo.potential == pytest.approx(energy, rel=1e-11)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(expected).max())


@pytest.mark.costly
def test_tables_of_angles_and_dihedrals_give_the_forces_of_their_formulas(comm):
    class Skewed(hpccg.DihedralPotential):
        @staticmethod
        def energy(phi, k):
            return k * np.sin(phi)

    system = solution(comm)
    bend = table_of(lambda x: 40 * (x - 104 * DEGREE) ** 2, lambda x: 80 * (x - 104 * DEGREE), 180)
    tables = [
        hpccg.AngleTable(for_all_types(system, "angle", bend)),
        hpccg.DihedralTable(for_all_types(system, "dihedral", table_of(np.sin, np.cos, 360, (0, 0)))),
    ]
    formulas = [
        hpccg.HarmonicAngle(for_all_types(system, "angle", STYLES[0][3])),
        Skewed(for_all_types(system, "dihedral", {"k": 1.0})),
    ]
    (ours, found), (exact, expected) = forces_on(system, tables), forces_on(system, formulas)
    assert ours.potential == pytest.approx(exact.potential, rel=1e-8)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert_gradients(system, tables, 1e-6)


@pytest.mark.parametrize(
    "position", [[[1, 1, 1], [2, 1, 1], [3, 1, 1], [4, 1, 1]], [[1, 1, 1], [2, 1, 1], [3, 1, 1], [3, 2, 1]]]
)
def test_atoms_in_a_line_get_finite_forces(comm, position):
    terms = {"bonds": [(1, 2), (2, 3), (3, 4)], "angles": [(1, 2, 3)], "dihedrals": [(1, 2, 3, 4)]}
    system = hpccg.System.from_arrays(hpccg.Box([10.0] * 3), position, comm=comm, **terms)
    forces = [hpccg.HarmonicAngle({"1": {"k": 1.0, "theta0": 180.0}}), hpccg.OplsDihedral({"1": STYLES[1][3]})]
    np.testing.assert_allclose(forces_on(system, forces)[1], 0.0, atol=1e-6)


def test_three_body_forces_are_those_of_lammps(comm, folder):
    position = 2.2 * jittered([6.6, 5.5, 4.4])
    system = hpccg.System.from_arrays(hpccg.Box([14.52, 12.1, 9.68]), position, mass=28.0, comm=comm)
    hpccg.write(system, folder / "start.data")
    save(folder / "si.sw", f"Si Si Si 2.1683 2.0951 1.8 21 1.2 {-1 / 3!r} 0 0 4 0 0\n")
    script = f"read_data start.data\npair_style sw\npair_coeff * * si.sw Si\n{THERMO}{DUMP_FORCES}run 0\n"
    _, energy, _, pressure = run_lammps(folder, script)[0]
    thermo, found = forces_on(system, [hpccg.ThreeBody({"1": SILICON})])
    assert (thermo.potential, thermo.pressure) == pytest.approx((energy, pressure), rel=1e-11)
    np.testing.assert_allclose(found, dumped_forces(folder), rtol=0, atol=1e-10 * np.abs(found).max())


def test_three_body_forces_of_several_types_are_their_gradient(comm):
    entries = {"A": {"strength": 20, "gamma": 1.2, "cutoff": 1.8}, "B": {"strength": 5, "gamma": 0.7, "cutoff": 2.1}}
    assert_gradients(mixture(comm, 4.5), [hpccg.ThreeBody(entries)])


@pytest.mark.parametrize("row", rows_of("forcefields/expected.tsv", lambda row: "benzene" in row["file"]))
def test_a_file_from_ligpargen_runs_with_no_coefficient_retyped(comm, folder, row):
    kinds = {
        "bond": "harmonic-bond",
        "angle": "harmonic-angle",
        "dihedral": "opls-dihedral",
        "improper": "cvff-improper",
    }
    file = public(f"forcefields/{row['file']}")
    system = hpccg.read(file, units="real", comm=comm)
    system.set_special(lj=[0, 0, 0.5], coulomb=[0, 0, 0.5])
    forces = [hpccg.HarmonicBond(), hpccg.HarmonicAngle(), hpccg.OplsDihedral(), hpccg.CvffImproper()]
    terms = forces_on(system, [*forces, hpccg.LennardJones(cutoff=12), hpccg.Ewald(cutoff=20)])[0].terms
    for column, kind in (kinds | {"lj": "lj"}).items():
        assert terms[kind] == pytest.approx(float(row[column]), rel=1e-7)
    assert terms["ewald"] == pytest.approx(float(row["coulomb"]), abs=1e-4)  # its images are 50 Å away
    case = f'units = "real"\n[system]\nfile = "{file}"\nspecial = {{ lj = [0, 0, 0.5] }}\n'
    case += "".join(f'[[force]]\nkind = "{kind}"\n' for kind in kinds.values())
    case += '[[force]]\nkind = "lj"\ncutoff = 12\n[[stage]]\nsteps = 2\ndt = 0.5\n'
    cli("run", save(folder / "case.toml", case + '[output]\nthermo = { file = "t.csv", every = 1 }\n'), "--out", folder)
    logged = np.genfromtxt(folder / "t.csv", delimiter=",", names=True)["potential"][0]
    assert logged == pytest.approx(sum(terms.values()) - terms["ewald"])


def test_a_built_box_has_its_density_and_whole_molecules_that_do_not_overlap(comm):
    parts = [molecules.aromatic(False, comm), molecules.chloroform(comm)]
    system = hpccg.build_molecules(parts, [10, 14], 1.0)
    assert molecules.density_of(system) == pytest.approx(1.0)
    assert [system.count_terms(family) for family in ("bonds", "angles", "impropers")] == [176, 264, 60]
    alone = sum(
        count * forces_on(part, molecules.bonded(part))[0].potential
        for part, count in zip(parts, [10, 14], strict=True)
    )
    assert forces_on(system, molecules.bonded(system))[0].potential == pytest.approx(alone, abs=1e-7)
    hpccg.minimize(system, [molecules.dispersion(system, 7.0), *molecules.bonded(system)], steps=200)
    assert forces_on(system, [molecules.dispersion(system, 7.0)])[0].potential < 0


@pytest.mark.serial
def test_the_drivers_numbers_are_those_of_the_opls_tables_of_gromacs():
    sections, section = {}, None
    for line in public("forcefields/gromacs_opls/oplsaa.ff/ffbonded.itp").read_text().splitlines():
        words = line.split(";")[0].split()
        if line.startswith("["):
            section = sections.setdefault(words[1], {})
        elif section is not None and not line.startswith("#") and any(map(str.isdigit, words)):
            count = next(k for k, word in enumerate(words) if word.isdigit())
            section.setdefault(
                "-".join(min(words[:count], words[count - 1 :: -1])), list(map(float, words[count + 1 :]))
            )
    for ours, title, scales in (
        (molecules.BONDS, "bondtypes", (10, 836.8)),
        (molecules.ANGLES, "angletypes", (1, 8.368)),
    ):
        for name, (stiffness, rest) in ours.items():
            if "X" not in name:
                theirs = sections[title][name]
                assert (rest, stiffness) == pytest.approx((theirs[0] * scales[0], theirs[1] / scales[1]), rel=1e-4), (
                    name
                )
    cosines = np.cos(phi := np.linspace(0, np.pi, 7))
    for name in molecules.DIHEDRALS.keys() - {"HC-CT-OS-P", "CT-CT-OS-P", "CT-CT-CT-OS"}:  # the paper's differ
        entry = molecules.DIHEDRALS[name]
        listed = sections["dihedraltypes"]["X-CA-CA-X" if "CA" in name else name]
        theirs = np.polynomial.polynomial.polyval(-cosines, listed) / 4.184
        np.testing.assert_allclose(hpccg.OplsDihedral.energy(phi, *entry), theirs, atol=2e-3, err_msg=name)
