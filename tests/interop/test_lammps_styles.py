"""Every style that the importer knows, beside LAMMPS."""

import numpy as np
import pytest

from support.commands import save
from support.lammps_imports import assert_same_as_lammps, branched_chains, case_table

pytestmark = pytest.mark.serial

EXACT_SUM = "kspace_style ewald 1e-10\npair_modify table 0\n"
LJ = "pair_coeff 1 1 0.1 3.2\npair_coeff 2 2 0.2 2.9\npair_coeff 3 3 0.03 2.1\n"
CHARMM = "pair_coeff 1 1 0.1 3.2 0.05 3.0\npair_coeff 2 2 0.2 2.9\npair_coeff 3 3 0.03 2.1 0.02 1.9\n"
WEIGHTED = "dihedral_coeff 1 0.3 3 0 1.0\ndihedral_coeff 2 0.7 1 60 0.5\nspecial_bonds charmm\n"
MESH = "kspace_style pppm 1e-7\n"
PAIRS = {
    "mixed cutoffs": "pair_style lj/cut/opt 8\npair_coeff * * 0.1 3\npair_coeff 2 2 0.2 2.5 5\n"
    "pair_coeff 3 1 0.3 2.2 6\npair_modify shift yes\nspecial_bonds lj 0 0.2 0.6\n",
    "repeated style": f"pair_style lj/cut 6\n{LJ}pair_coeff 1 1 0.1 3 4\npair_modify mix sixthpower tail yes\n"
    "pair_style lj/cut 8\n",
    "debye": f"pair_style lj/cut/coul/debye 0.2 7 9\n{LJ}dielectric 4\nspecial_bonds amber\n",
    "overlay": "pair_style hybrid/overlay lj/cut 8 yukawa 0.5 7 coul/cut 9 lj/cut 5\npair_coeff * * coul/cut\n"
    "pair_coeff 1*2 1*2 lj/cut 1 0.1 3\npair_coeff 2 * yukawa 3.0\npair_coeff 1 1 lj/cut 2 0.2 2.5\n"
    "pair_modify pair yukawa shift yes\n",
    "hybrid": "pair_style hybrid mie/cut 8 buck 7\npair_coeff 1 1 mie/cut 0.1 3 14 7\n"
    "pair_coeff 2 2 mie/cut 0.2 2.8 10 5\npair_coeff 3 3 buck 900 0.3 20\npair_coeff 1*2 3 none\n"
    "pair_modify tail yes\n",
    "charmm": f"pair_style lj/charmm/coul/charmm 6 8 7 9\n{CHARMM}dihedral_style charmm\n{WEIGHTED}",
    "charmmfsh": f"pair_style lj/charmmfsw/coul/charmmfsh 6 8\n{CHARMM}dihedral_style charmmfsw\n{WEIGHTED}",
    "charmmfsw": f"pair_style lj/charmmfsw/coul/long 6 8\n{CHARMM}{MESH}dihedral_style charmmfsw\n{WEIGHTED}",
    "gromacs": f"pair_style lj/gromacs/coul/gromacs 6 8 0.001 8\n{LJ}dielectric 15\n",
    "gromacs alone": f"pair_style lj/gromacs 6 8\n{LJ}",
    "smooth": f"pair_style lj/smooth/linear 7\n{LJ}",
    "class2": f"pair_style lj/class2/coul/cut 8\n{LJ}pair_modify shift yes\n",
    "buckingham": f"pair_style buck/coul/long 7 9\npair_coeff * * 900 0.3 20\n{MESH}dielectric 2\n",
    "born": f"pair_style born/coul/long 8\npair_coeff * * 6 0.32 2.3 25 11\n{MESH}pair_modify tail yes\n",
    "morse": "pair_style morse/smooth/linear 7\npair_coeff * * 0.3 1.2 3.1\n",
    "9-6": f"pair_style lj96/cut 7\n{LJ}pair_modify mix arithmetic shift yes\n",
    "expand": "pair_style lj/expand 6\npair_coeff 1 1 0.1 2 0.5\npair_coeff 2*3 2*3 0.2 2.2 -0.2\n"
    "pair_modify shift yes\n",
    "soft": "pair_style soft 5\npair_coeff 1 1 2\npair_coeff 2 2 3 4\npair_coeff 3 3 5\n",
    "gauss": "pair_style gauss 7\npair_coeff * * -2 0.1\n",
    "coulomb alone": "pair_style coul/debye 0.3 8\npair_coeff * *\nspecial_bonds coul 0 0.5 1\n",
}
TERMS = {
    "first": "bond_style hybrid morse gromos\nbond_coeff 1 morse 80 2 1.5\nbond_coeff 2 gromos 30 1.45\n"
    "angle_style hybrid charmm cosine/squared\nangle_coeff 1 charmm 40 110 10 2.4\n"
    "angle_coeff 2 cosine/squared 30 115\n"
    "dihedral_style hybrid fourier multi/harmonic\ndihedral_coeff 1 fourier 2 0.4 1 25 0.2 3 -70\n"
    "dihedral_coeff 2 multi/harmonic 0.1 0.2 -0.3 0.4 0.5\n"
    "improper_style hybrid harmonic cvff\nimproper_coeff 1 harmonic 5 20\nimproper_coeff 2 cvff 1.1 -1 2\n",
    "second": "bond_style hybrid nonlinear harmonic/shift\nbond_coeff 1 nonlinear 8 1.5 1.1\n"
    "bond_coeff 2 harmonic/shift 9 1.4 2.2\n"
    "angle_style hybrid quartic cosine/delta\nangle_coeff 1 quartic 110 30 -4 6\nangle_coeff 2 cosine/delta 12 100\n"
    "dihedral_style hybrid nharmonic harmonic\ndihedral_coeff 1 nharmonic 3 0.4 -0.2 0.9\n"
    "dihedral_coeff 2 harmonic 0.8 -1 3\nimproper_style zero\nimproper_coeff *\n",
    "third": "bond_style hybrid fene/expand\nbond_coeff 1 fene/expand 10 2.5 1 1.2 0.2\n"
    "bond_coeff 2 fene/expand 12 2.6 1 1.1 0.1\n"
    "angle_style hybrid fourier cosine/squared/restricted\nangle_coeff 1 fourier 5 0.3 0.6 0.4\n"
    "angle_coeff 2 cosine/squared/restricted 9 120\n"
    "dihedral_style hybrid opls cosine/squared/restricted\ndihedral_coeff 1 opls 1.3 -0.05 0.2 0.1\n"
    "dihedral_coeff 2 cosine/squared/restricted 0.01 100\n",
    "class2": "bond_style class2\nbond_coeff * 1.5 300 -500 680\n"
    "angle_style class2\nangle_coeff * 112 39 -7 -9\nangle_coeff * bb 3 1.5 1.4\nangle_coeff * ba 8 11 1.5 1.4\n"
    "dihedral_style class2\ndihedral_coeff * 0.1 10 0.05 20 -0.14 30\ndihedral_coeff * mbt -17 -7 0.3 1.5\n"
    "dihedral_coeff * ebt 0.1 0.2 0.3 -0.4 0.5 0.6 1.5 1.4\ndihedral_coeff * at 0.3 -0.3 0.1 0.2 0.4 -0.1 110 114\n"
    "dihedral_coeff * aat -22 110 114\ndihedral_coeff * bb13 2 1.5 1.4\n"
    "improper_style class2\nimproper_coeff * 4 5\nimproper_coeff * aa 1 2 3 108 110 112\n",
}
FAST = ("mixed cutoffs", "overlay", "charmmfsw", "first")


def some_quickly(styles):
    return [name if name in FAST else pytest.param(name, marks=pytest.mark.long) for name in styles]


def chains(units="real"):
    return f"units {units}\natom_style full\nread_data chains.data\nbond_style zero\nbond_coeff *\n"


@pytest.mark.parametrize("name", some_quickly(PAIRS))
def test_a_pair_style_has_the_forces_of_lammps(folder, name):
    branched_chains(folder)
    exactness = {"converged": EXACT_SUM, "error": 2e-5} if "kspace" in PAIRS[name] else {}
    assert_same_as_lammps(folder, chains() + PAIRS[name], **exactness)


@pytest.mark.parametrize("name", some_quickly(TERMS))
def test_bonded_styles_have_the_forces_of_lammps_in_metal_units(folder, name):
    branched_chains(folder)
    assert_same_as_lammps(folder, f"{chains('metal')}pair_style lj/cut 6\n{LJ}{TERMS[name]}", units="metal", error=1e-7)


def test_coefficients_in_a_data_file_keep_all_their_digits_until_a_command_replaces_them(folder):
    sections = {
        "Pair Coeffs # lj/cut": "1 0.123456789012 3.1\n2 0.2 2.87654321098 # O\n3 0.03 2.1",
        "Bond Coeffs": "1 harmonic 123.456789012 1.5\n2 morse 80 2 1.5",
        "Angle Coeffs": "1 class2 112 39 -7 -9\n2 harmonic 30 109.471220634",
        "BondBond Coeffs": "1 class2 3 1.5 1.4\n2 skip",
        "BondAngle Coeffs": "1 class2 8 11 1.5 1.4\n2 skip",
    }
    branched_chains(folder, coefficients="\n\n".join(f"{title}\n\n{rows}" for title, rows in sections.items()))
    styles = "pair_style lj/cut 7\nbond_style hybrid harmonic morse\nangle_style hybrid class2 harmonic\n"
    script = f"units real\natom_style full\n{styles}read_data chains.data\npair_coeff 3 3 0.05 2.0\n"
    assert_same_as_lammps(folder, script)


def table(keyword, x, energy, slope):
    rows = "\n".join(f"{k + 1} {a!r} {b!r} {-c!r}" for k, (a, b, c) in enumerate(zip(x, energy, slope, strict=True)))
    return f"{keyword}\nN {len(x)}\n\n{rows}\n\n"


def test_tables_are_copied_in_the_units_of_the_case(folder):
    branched_chains(folder)
    r, theta, phi = np.linspace(0.5, 9, 400), np.linspace(0, 180, 181), np.linspace(-180, 178, 180)
    bump, radians = np.exp(-0.3 * r), np.pi / 180
    text = table("A", r, bump, -0.3 * bump) + table("B", r, (r - 1.5) ** 2, 2 * (r - 1.5))
    text += table("C", theta, np.cos(theta * radians), -np.sin(theta * radians) * radians)
    text += table("D", phi, np.sin(phi * radians), np.cos(phi * radians) * radians)
    save(folder / "my tables.txt", "# made up\n\n" + text)
    script = f"""{chains("metal")}
        pair_style hybrid table linear 100 lj/cut 7
        pair_coeff 1 * table "my tables.txt" A 6.5
        pair_coeff 2 2 table "my tables.txt" A
        pair_coeff 2*3 3 lj/cut 0.01 2.5
        bond_style table linear 100
        bond_coeff * "my tables.txt" B
        angle_style table linear 100
        angle_coeff * "my tables.txt" C
        dihedral_style table linear 100
        dihedral_coeff * "my tables.txt" D
    """
    assert_same_as_lammps(
        folder,
        script,
        converged=script.split("bond_coeff *\n")[1].replace("linear 100", "spline 9000"),
        units="metal",
        error=1e-5,
    )
    assert "my tables" not in (folder / "case" / "case.toml").read_text()


@pytest.mark.long
def test_a_table_may_be_named_in_the_data_file(folder):
    r = np.linspace(0.5, 3, 50)
    save(folder / "B", "# a file with the name of its section\n\n" + table("B", r, (r - 1.5) ** 2, 2 * (r - 1.5)))
    branched_chains(folder, coefficients="Bond Coeffs\n\n1 B B\n2 B B")
    script = "units real\natom_style full\nbond_style table spline 999\nread_data chains.data\n"
    assert_same_as_lammps(folder, f"{script}pair_style lj/cut 6\n{LJ}", error=1e-7)


def test_fix_cmap_has_the_forces_of_lammps(folder):
    branched_chains(folder, crossterms=True)
    phi, psi = np.meshgrid(*[np.radians(np.arange(-180, 180, 15))] * 2, indexing="ij")
    maps = [np.sin(phi + k) * np.cos(2 * psi - 1) + 0.5 * np.sin(psi) for k in range(6)]
    save(
        folder / "made-up.cmap", "# maps\n" + "\n".join(" ".join(map(str, row)) for each in maps for row in each) + "\n"
    )
    script = f"""units real
        atom_style full
        fix map all cmap made-up.cmap
        read_data chains.data fix map crossterm CMAP
        fix_modify map energy yes
        bond_style harmonic
        bond_coeff * 1 1.5
        pair_style lj/cut 6
        {LJ}
    """
    assert_same_as_lammps(folder, script, error=1e-6)


WATER = """# water

3 atoms
2 bonds
1 angles

Coords

1 0 0 0
2 0.75695 0.58588 0
3 -0.75695 0.58588 0

Types

1 1
2 2
3 2

Charges

1 -1.04
2 0.52
3 0.52

Bonds

1 1 1 2
2 1 1 3

Angles

1 1 2 1 3
"""


@pytest.mark.parametrize("method", ["long", pytest.param("cut", marks=pytest.mark.long)])
def test_tip4p_gets_massless_sites_and_rigid_water(folder, method):
    save(folder / "water.mol", WATER)
    script = f"""units real
        atom_style full
        lattice sc 3.3
        region box block 0 5 0 5 0 5
        create_box 2 box bond/types 1 angle/types 1 &
            extra/bond/per/atom 2 extra/angle/per/atom 1 extra/special/per/atom 2
        mass 1 15.9994
        mass 2 1.008
        molecule water water.mol
        create_atoms 0 box mol water 4321
        pair_style lj/cut/tip4p/{method} 1 2 1 1 0.15 7.0
        pair_coeff * * 0 0
        pair_coeff 1 1 0.155 3.1536
        bond_style harmonic
        bond_coeff 1 450 0.9572
        angle_style harmonic
        angle_coeff 1 55 104.52
    """
    mesh = "kspace_style pppm/tip4p 1e-7\n" if method == "long" else ""
    converged = mesh.replace("1e-7\n", "1e-9\nkspace_modify order 7\npair_modify table 20 tabinner 0.5\n")
    dynamics = "fix 1 all shake 1e-5 20 0 b 1 a 1\nfix 2 all nvt temp 300 300 100\nrun 10\n"
    assert_same_as_lammps(folder, script + mesh, dynamics, converged, error=2e-5)
    assert case_table(folder)["constraints"] == {"bonds": {"1": 0.9572}, "angles": {"1": 104.52}}


@pytest.mark.long
def test_a_charged_slab_between_walls_has_the_forces_of_lammps(folder):
    branched_chains(folder)
    script = f"""boundary p p f
        {chains()}
        pair_style lj/cut/coul/long 8
        {LJ}
        kspace_style pppm 1e-7
        kspace_modify slab 3.0
        lattice sc 2.0
        group some molecule <= 10
        change_box all z final -3 24 units box
        fix low some wall/lj1043 zlo -1.2 0.1 2.0 9
        fix high all wall/morse zhi EDGE 0.4 1.1 3.0 8
        fix soft all wall/harmonic zlo EDGE 0.05 0 6
        fix tether some spring/self 3.0 xz
        displace_atoms all random 0.1 0.1 0.1 77 units box
    """
    energies = "".join(f"fix_modify {name} energy yes\n" for name in ("low", "high", "soft", "tether"))
    exact = f"{EXACT_SUM}kspace_modify slab 3.0\n{energies}"
    assert_same_as_lammps(folder, script, converged=exact, error=2e-5, has_virial=False)
