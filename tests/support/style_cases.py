"""[[force]] tables for the system `branched`, each beside the same forces as LAMMPS commands."""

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
    "restricted dihedrals": (
        [force("restricted-dihedral", "k = 0.001, phi0 = 100"), force("zero-dihedral", None, "")],
        hybrid("dihedral", "cosine/squared/restricted 0.001 100", "zero"),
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
    "charmm's switches": (
        [
            lj('switch = "charmm"\nswitch_from = 6.0\nmixing = "arithmetic"'),
            coulomb('switch = "charmm-both"\nswitch_from = 7.0'),
        ],
        f"pair_style lj/charmm/coul/charmm 6 8 7 9\n{LJ_COEFFS}",
    ),
    "charmmfsw": (
        [
            lj('switch = "charmmfsw"\nswitch_from = 6.0\nmixing = "arithmetic"'),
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
