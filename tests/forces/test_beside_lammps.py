"""Each style that LAMMPS has gives its energy, forces and virial, from a case file."""

import numpy as np
import pytest

import hpccg

from support.commands import save
from support.liquids import assert_gradients
from support.styles import CROSSTERMS, ONE_FOUR, assert_same, branched, from_case, lammps_result, rows_of

LJ = """coefficients.1-1 = { epsilon = 0.2, sigma = 3.0 }
coefficients.2-2 = { epsilon = 0.1, sigma = 3.3 }
coefficients.3-3 = { epsilon = 0.3, sigma = 2.7 }"""
LJ_COEFFS = "pair_coeff 1 1 0.2 3.0\npair_coeff 2 2 0.1 3.3\npair_coeff 3 3 0.3 2.7"
SPECIAL = "special = { lj = [0, 0, 0.5], coulomb = [0, 0.2, 0] }"
SPECIAL_BONDS = "special_bonds lj 0 0 0.5 coul 0 0.2 0"
AS_IN_CHARMM = 332.06371 / 332.0716  # the dielectric that gives CHARMM's Coulomb constant


def force(kind, *entries, keys=""):
    """The lines of a [[force]] table, with entries for the types 1, 2, ..."""
    lines = [f"coefficients.{k} = {{ {entry} }}" for k, entry in enumerate(entries, start=1) if entry is not None]
    return "\n".join([f'kind = "{kind}"', keys, *lines])


def pair(kind, keys, entries):
    return "\n".join(
        [f'kind = "{kind}"', keys, *(f"coefficients.{key} = {{ {entry} }}" for key, entry in entries.items())]
    )


def lj(keys, kind="lj"):
    return f'kind = "{kind}"\ncutoff = 8.0\n{keys}\n{LJ}'


def coulomb(keys=""):
    return f'kind = "coulomb"\ncutoff = 9.0\n{keys}'


def hybrid(term, *coefficients):
    """LAMMPS's commands for one sub-style and its numbers for each type."""
    styles = dict.fromkeys(each.split()[0] for each in coefficients)
    lines = [f"{term}_coeff {k} {each}" for k, each in enumerate(coefficients, start=1)]
    return "\n".join([f"{term}_style hybrid {' '.join(styles)}", *lines])


BONDED = {
    "g96 and morse bonds": (
        [force("g96-bond", "k = 40, r0 = 1.5"), force("morse-bond", None, "depth = 80, alpha = 1.9, r0 = 1.45")],
        hybrid("bond", "gromos 40 1.5", "morse 80 1.9 1.45"),
    ),
    "class2 and zero bonds": (
        [force("class2-bond", "r0 = 1.53, k2 = 299, k3 = -501, k4 = 679"), force("zero-bond", None, "")],
        hybrid("bond", "class2 1.53 299 -501 679", "zero"),
    ),
    "cosine angles": (
        [force("cosine-angle", "k = 1.5"), force("cosine-squared-angle", None, "k = 30, theta0 = 120")],
        hybrid("angle", "cosine 1.5", "cosine/squared 30 120"),
    ),
    "restricted and quartic angles": (
        [
            force("restricted-angle", "k = 9, theta0 = 130"),
            force("quartic-angle", None, "theta0 = 110, k2 = 40, k3 = -7, k4 = 3"),
        ],
        hybrid("angle", "cosine/squared/restricted 9 130", "quartic 110 40 -7 3"),
    ),
    "urey-bradley and zero angles": (
        [force("urey-bradley-angle", None, "k = 35, theta0 = 108, k_ub = 22, r_ub = 2.2"), force("zero-angle", "")],
        hybrid("angle", "zero", "charmm 35 108 22 2.2"),
    ),
    "class2 angles": (
        [
            force(
                "class2-angle",
                *[
                    "theta0 = 112, k2 = 39, k3 = -7, k4 = -9, bb = 3.3, bb_r1 = 1.53, bb_r2 = 1.4, "
                    "ba1 = 20, ba2 = 11, ba_r1 = 1.5, ba_r2 = 1.45"
                ]
                * 2,
            )
        ],
        "angle_style class2\nangle_coeff * 112 39 -7 -9\nangle_coeff * bb 3.3 1.53 1.4\n"
        "angle_coeff * ba 20 11 1.5 1.45",
    ),
    "periodic dihedrals": (
        [
            force(
                "periodic-dihedral",
                "k = [1.2, -0.4, 0.3], n = [1, 2, 6], phase = [35, 180, -70]",
                "k = 2, n = 3, phase = 10",
            )
        ],
        "dihedral_style fourier\ndihedral_coeff 1 3 1.2 1 35 -0.4 2 180 0.3 6 -70\ndihedral_coeff 2 1 2 3 10",
    ),
    "powers of the cosine": (
        [
            force("multi-harmonic-dihedral", "a = [1, -2, 0.5, 3, -1]"),
            force("ryckaert-bellemans-dihedral", None, "c = [2.2, 2.9, -3.1, -0.7, 6.2, -7.5]"),
        ],
        hybrid("dihedral", "multi/harmonic 1 -2 0.5 3 -1", "nharmonic 6 2.2 -2.9 -3.1 0.7 6.2 7.5"),
    ),
    "class2 dihedrals": (
        [
            force(
                "class2-dihedral",
                *[
                    "k = [0.3, -0.2, 0.4], phase = [20, 0, 75], mbt = [-1.4, 3.6, 0.3], mbt_r2 = 1.53, "
                    "ebt1 = [0.2, 0.4, -0.9], "
                    "ebt3 = [0.1, -0.6, 0.5], ebt_r1 = 1.4, ebt_r3 = 1.6, at1 = [-0.2, 0.7, 0.1], "
                    "at2 = [0.3, 0.5, -0.4], "
                    "at_theta1 = 112, at_theta2 = 105, aat = -16, aat_theta1 = 110, aat_theta2 = 104, "
                    "bb13 = 7, bb13_r1 = 1.45, "
                    "bb13_r3 = 1.55"
                ]
                * 2,
            )
        ],
        "dihedral_style class2\ndihedral_coeff * 0.3 20 -0.2 0 0.4 75\ndihedral_coeff * mbt -1.4 3.6 0.3 1.53\n"
        "dihedral_coeff * ebt 0.2 0.4 -0.9 0.1 -0.6 0.5 1.4 1.6\n"
        "dihedral_coeff * at -0.2 0.7 0.1 0.3 0.5 -0.4 112 105\n"
        "dihedral_coeff * aat -16 110 104\ndihedral_coeff * bb13 7 1.45 1.55",
    ),
    "class2 impropers": (
        [force("class2-improper", "k = 24, chi0 = 12, aa = [1.2, -3.4, 5.6], aa_theta = [104, 110, 117]", "k = 5")],
        "improper_style class2\nimproper_coeff 1 24 12\nimproper_coeff 1 aa 1.2 -3.4 5.6 104 110 117\n"
        "improper_coeff 2 5 0\nimproper_coeff 2 aa 0 0 0 0 0 0",
    ),
    "periodic and zero impropers": (
        [force("periodic-improper", "k = 1.1, n = 2, phase = 180"), force("zero-improper", None, "")],
        hybrid("improper", "cvff 1.1 -1 2", "zero"),
    ),
    "formulas": (
        [
            force(
                "formula-bond",
                "k = 2, r0 = 1.5, d = 0.4",
                "k = 3, r0 = 1.6, d = 0.5",
                keys='energy = "-k * r0^2 / 2 * log(1 - ((r - d) / r0)^2)"',
            ),
            force("formula-angle", "k = 4", "k = 5", keys='energy = "k * (1 - cos(theta - 2 * pi / 3))"'),
            force("formula-dihedral", "k = 1.5", keys='energy = "k * (1 + cos(phi))"'),
            force("zero-dihedral", None, ""),
            force("formula-improper", "k = 2", "k = 3", keys='energy = "k * (1 + cos(phi))"'),
        ],
        "bond_style fene/expand\nbond_coeff 1 2 1.5 0 0 0.4\nbond_coeff 2 3 1.6 0 0 0.5\n"
        "angle_style cosine/delta\nangle_coeff 1 4 120\nangle_coeff 2 5 120\n"
        "dihedral_style harmonic\ndihedral_coeff 1 1.5 1 1\ndihedral_coeff 2 0 1 1\n"
        "improper_style cvff\nimproper_coeff 1 2 1 1\nimproper_coeff 2 3 1 1",
    ),
}
PAIRS = {
    "force switches": (
        [lj('switch = "force"\nswitch_from = 6.0'), coulomb('switch = "force"\nswitch_from = 0.0')],
        f"pair_style lj/gromacs/coul/gromacs 6 8 1e-12 9\n{LJ_COEFFS}",
    ),
    "charmm's switch": (
        [lj('switch = "charmm"\nswitch_from = 6.0\nmixing = "arithmetic"')],
        f"pair_style lj/charmm/coul/charmm 6 8\n{LJ_COEFFS}\nset group all charge 0",
    ),
    "charmm's force switch": (
        [
            lj('switch = "charmm-force"\nswitch_from = 6.0\nmixing = "arithmetic"'),
            coulomb(f"force_shift = true\ndielectric = {AS_IN_CHARMM}"),
        ],
        f"pair_style lj/charmmfsw/coul/charmmfsh 6 8 9\n{LJ_COEFFS}",
    ),
    "9-6 with a tail, and cut coulomb": (
        [lj("tail = true", "lj-9-6"), coulomb("dielectric = 2.5")],
        f"pair_style lj/class2/coul/cut 8 9\n{LJ_COEFFS}\npair_modify tail yes\ndielectric 2.5",
    ),
    "c6 and c12 with a dispersion correction, and debye": (
        [
            pair(
                "lj-c6-c12",
                "cutoff = 8.0",
                {
                    f"{k}-{k}": f"c6 = {4 * e * s**6}, c12 = {4 * e * s**12}"
                    for k, e, s in [(1, 0.2, 3.0), (2, 0.1, 3.3), (3, 0.3, 2.7)]
                },
            ),
            'kind = "dispersion-correction"\nmethod = "lammps"',
            coulomb("kappa = 0.3"),
        ],
        f"pair_style lj/cut/coul/debye 0.3 8 9\n{LJ_COEFFS}\npair_modify tail yes",
    ),
    "a hybrid of five": (
        [
            pair(
                "morse",
                "cutoff = 7.0\npartial = true\nshift = true",
                {
                    "1-1": "depth = 0.3, alpha = 1.2, r0 = 3.4",
                    "1-2": "depth = 0.2, alpha = 1.5, r0 = 3.1, cutoff = 5.0",
                },
            ),
            pair("buckingham", "cutoff = 8.0\npartial = true\nshift = true", {"2-2": "a = 9000, rho = 0.3, c = 120"}),
            pair(
                "mie",
                "cutoff = 8.0\npartial = true\nshift = true",
                {"3-1": "epsilon = 0.2, sigma = 3.1, n = 15.5, m = 6.2"},
            ),
            pair("yukawa", "cutoff = 9.0\npartial = true\nshift = true", {"2-3": "a = 12, kappa = 0.4"}),
            pair(
                "formula-pair", 'cutoff = 5.0\npartial = true\nenergy = "a * (1 + cos(pi * r / 5))"', {"3-3": "a = 2"}
            ),
        ],
        "pair_style hybrid morse 7 buck 8 mie/cut 8 yukawa 0.4 9 soft 5\npair_modify shift yes\n"
        "pair_coeff 1 1 morse 0.3 1.2 3.4\npair_coeff 1 2 morse 0.2 1.5 3.1 5\npair_coeff 2 2 buck 9000 0.3 120\n"
        "pair_coeff 1 3 mie/cut 0.2 3.1 15.5 6.2\npair_coeff 2 3 yukawa 12\npair_coeff 3 3 soft 2",
    ),
}


@pytest.mark.parametrize("name", BONDED)
def test_bonded_styles(comm, folder, name):
    tables, script = BONDED[name]
    system, forces = from_case(folder, branched(comm), tables)
    assert_same(system, forces, lammps_result(folder, script))
    assert_gradients(system, forces)


@pytest.mark.parametrize("name", PAIRS)
def test_pair_styles(comm, folder, name):
    tables, script = PAIRS[name]
    system, forces = from_case(folder, branched(comm), tables, SPECIAL)
    thermo = assert_same(system, forces, lammps_result(folder, script, SPECIAL_BONDS))
    shares = comm.sum(system.field.measure_each().sum(axis=0))
    np.testing.assert_allclose(shares[:4], [thermo.potential, *thermo.virial.diagonal()], rtol=1e-10)
    if "switch" in name:
        assert_gradients(system, forces)


def test_the_one_four_pairs_of_charmm_dihedrals(comm, folder):
    # The types of listed pair join the atom types 1-1 or 3-1, and 2-2.
    listed = [(0, 0, 3), (1, 1, 4), (2, 5, 3)]
    tables = [
        lj('switch = "charmm"\nswitch_from = 6.0\nmixing = "arithmetic"'),
        force("periodic-dihedral", "k = 0.7, n = 2, phase = 180", "k = 0.2, n = 3, phase = 0"),
        force("listed-lj", "epsilon = 0.04, sigma = 2.8", "epsilon = 0.045, sigma = 2.6", keys='name = "LJ-14"'),
        force("listed-c6-c12", None, None, f"c6 = {0.24 * 2.7**6}, c12 = {0.24 * 2.7**12}", keys='name = "LJ-14"'),
        force(
            "listed-coulomb", None, "weight = 0.5", f"charge_product = {0.1 * 0.4}", keys="weight = 1.0\ndielectric = 2"
        ),
    ]
    script = "pair_style lj/charmm/coul/charmm 6 8 0.1 0.2\ndielectric 2\n"
    script += "pair_coeff 1 1 0.2 3.0 0.04 2.8\npair_coeff 2 2 0.1 3.3 0.09 2.6\npair_coeff 3 3 0.3 2.7 0.09 2.6\n"
    script += "dihedral_style charmm\ndihedral_coeff 1 0.7 2 180 1.0\ndihedral_coeff 2 0.2 3 0 0.5"
    system, forces = from_case(folder, branched(comm, listed_pairs=listed), tables)
    thermo = assert_same(system, forces, lammps_result(folder, script, "special_bonds charmm"))
    assert list(thermo.terms) == ["lj", "periodic-dihedral", "LJ-14", "listed-coulomb"]
    assert_gradients(system, forces)


def test_listed_pairs_and_exclusions_can_stand_for_special_weights(comm, folder):
    close = [(0, i, j) for i, j in [(0, 2), (1, 3), (2, 4), (5, 2), (0, 5), (1, 0), (0, 3), (1, 4), (3, 5)]]
    entries = [
        "epsilon = 0.1, sigma = 3.0",
        "epsilon = 0.05, sigma = 3.3",
        f"epsilon = {0.06**0.5 / 2}, sigma = {8.1**0.5}",
    ]
    tables = [
        lj(""),
        'kind = "ewald"\ncutoff = 9.0\naccuracy = 1e-9',
        force("formula-listed-pair", *entries, keys='energy = "4 * epsilon * ((sigma / r)^12 - (sigma / r)^6)"'),
        force("listed-coulomb", keys="weight = 0.8"),
    ]
    system = branched(comm, exclusions=close, listed_pairs=[*ONE_FOUR[:2], (2, 5, 3)])
    system, forces = from_case(folder, system, tables, "special = { lj = [0, 1, 1], coulomb = [0, 1, 1] }")
    script = f"pair_style lj/cut/coul/long 8 9\n{LJ_COEFFS}\npair_modify table 0\nkspace_style ewald 1e-10"
    expected = lammps_result(folder, script, "special_bonds lj 0 0 0.5 coul 0 0 0.8")
    assert_same(system, forces, expected, 2e-5)  # LAMMPS's erfc has seven digits


def test_cmap(comm, folder):
    phi, psi = np.radians(np.mgrid[-180:180:15, -180:180:15])
    grids = [
        np.cos(phi - k) * np.sin(2 * psi + 0.3) + np.random.default_rng(k).normal(0, 0.2, phi.shape) for k in range(6)
    ]
    save(
        folder / "maps.cmap",
        "".join(
            " ".join(map(str, row[k : k + 6])) + "\n"
            for grid in grids
            for row in grid.tolist()
            for k in range(0, 24, 6)
        ),
    )
    save(folder / "maps.toml", "".join(f"{k + 1}.grid = {grids[k].ravel().tolist()}\n" for k in range(2)))
    hpccg.write(branched(comm), folder / "plain.data")
    rows = rows_of(CROSSTERMS)
    section = "".join(f"{k} {kind + 1} {' '.join(map(str, ids))}\n" for k, (kind, *ids) in enumerate(rows.tolist(), 1))
    data = (folder / "plain.data").read_text().replace(" impropers\n", f" impropers\n{len(rows)} crossterms\n", 1)
    save(folder / "cmap.data", f"{data}\nCMAP\n\n{section}")
    before = "fix cmap all cmap maps.cmap\nfix_modify cmap energy yes"
    expected = lammps_result(folder, "", before, "cmap.data fix cmap crossterm CMAP")
    system, forces = from_case(
        folder, branched(comm, crossterms=CROSSTERMS), ['kind = "cmap"\ncoefficients = "maps.toml"']
    )
    assert_same(system, forces, expected, 1e-6)  # LAMMPS's spline is not quite periodic
    assert_gradients(system, forces)
