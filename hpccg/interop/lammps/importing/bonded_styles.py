"""The styles of bonds, angles, dihedrals and impropers that a case can hold."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class TermStyle:
    """Attributes:
    kind: of the force.
    columns: the arguments of its `_coeff` command, marked with * if they hold an energy. Those with one name make a
        list.
    repeated: columns that follow a count, so many times.
    cross_terms: the columns after each of class2's marks.
    energy: the formula, for a force that takes one.
    """

    kind: str
    columns: str = ""
    repeated: str = ""
    cross_terms: dict[str, str] = field(default_factory=dict)
    energy: str | None = None


def _formula(family: str, columns: str, energy: str) -> TermStyle:
    return TermStyle(f"formula-{family}", columns, energy=energy)


def _general(family: str) -> dict[str, TermStyle]:
    return {"zero": TermStyle(f"zero-{family}"), "table": TermStyle(f"table-{family}")}


_CHARMM_DIHEDRAL = TermStyle("periodic-dihedral", "k* n phase weight")
TERM_STYLES = {
    "bond": {
        **_general("bond"),
        "harmonic": TermStyle("harmonic-bond", "k* r0"),
        "fene": TermStyle("fene", "k* r0 epsilon* sigma"),
        "morse": TermStyle("morse-bond", "depth* alpha r0"),
        "gromos": TermStyle("g96-bond", "k* r0"),
        "class2": TermStyle("class2-bond", "r0 k2* k3* k4*"),
        "nonlinear": _formula("bond", "epsilon* r0 reach", "epsilon * (r - r0)^2 / (reach^2 - (r - r0)^2)"),
        "harmonic/shift": _formula("bond", "depth* r0 rc", "depth * ((r - r0)^2 / (rc - r0)^2 - 1)"),
        "fene/expand": _formula(
            "bond",
            "k* reach epsilon* sigma delta",
            "-0.5 * k * reach^2 * log(1 - ((r - delta) / reach)^2) + where(r - delta < 2^(1/6) * sigma, "
            "4 * epsilon * ((sigma / (r - delta))^12 - (sigma / (r - delta))^6) + epsilon, 0)",
        ),
    },
    "angle": {
        **_general("angle"),
        "harmonic": TermStyle("harmonic-angle", "k* theta0"),
        "charmm": TermStyle("urey-bradley-angle", "k* theta0 k_ub* r_ub"),
        "cosine": TermStyle("cosine-angle", "k*"),
        "cosine/squared": TermStyle("cosine-squared-angle", "k* theta0"),
        "cosine/squared/restricted": TermStyle("restricted-angle", "k* theta0"),
        "quartic": TermStyle("quartic-angle", "theta0 k2* k3* k4*"),
        "class2": TermStyle(
            "class2-angle",
            "theta0 k2* k3* k4*",
            cross_terms={"bb": "bb* bb_r1 bb_r2", "ba": "ba1* ba2* ba_r1 ba_r2"},
        ),
        "cosine/delta": _formula("angle", "k* theta0", "k * (1 - cos(theta - theta0 * pi / 180))"),
        "fourier": _formula("angle", "k* c0 c1 c2", "k * (c0 + c1 * cos(theta) + c2 * cos(2 * theta))"),
    },
    "dihedral": {
        **_general("dihedral"),
        "opls": TermStyle("opls-dihedral", "k1* k2* k3* k4*"),
        "harmonic": TermStyle("harmonic-dihedral", "k* d n"),
        "charmm": _CHARMM_DIHEDRAL,
        "charmmfsw": _CHARMM_DIHEDRAL,
        "fourier": TermStyle("periodic-dihedral", repeated="k* n phase"),
        "multi/harmonic": TermStyle("multi-harmonic-dihedral", "a* a* a* a* a*"),
        "nharmonic": TermStyle("multi-harmonic-dihedral", repeated="a*"),
        "cosine/squared/restricted": TermStyle("restricted-dihedral", "k* phi0"),
        "class2": TermStyle(
            "class2-dihedral",
            "k* phase k* phase k* phase",
            cross_terms={
                "mbt": "mbt* mbt* mbt* mbt_r2",
                "ebt": "ebt1* ebt1* ebt1* ebt3* ebt3* ebt3* ebt_r1 ebt_r3",
                "at": "at1* at1* at1* at2* at2* at2* at_theta1 at_theta2",
                "aat": "aat* aat_theta1 aat_theta2",
                "bb13": "bb13* bb13_r1 bb13_r3",
            },
        ),
    },
    "improper": {
        "zero": TermStyle("zero-improper"),
        "harmonic": TermStyle("harmonic-improper", "k* chi0"),
        "cvff": TermStyle("cvff-improper", "k* d n"),
        "class2": TermStyle("class2-improper", "k* chi0", cross_terms={"aa": "aa* aa* aa* aa_theta aa_theta aa_theta"}),
    },
}
