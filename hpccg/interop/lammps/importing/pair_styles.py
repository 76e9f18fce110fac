"""The pair styles of LAMMPS that a case can hold."""

from dataclasses import dataclass, field, replace

from hpccg.interop.importing.setup import Table


@dataclass(frozen=True)
class PairStyle:
    """Names are marked with * if they hold an energy, and with ? if they may be missing.

    Attributes:
        kind: of the force that stands for all but its Coulomb part, if there is more.
        settings: the arguments of `pair_style`. `coulomb` is the cutoff of the Coulomb part, by default the other one.
        columns: those of `pair_coeff`.
        options: further keys of the force.
        mixes: whether LAMMPS makes up the coefficients of unlike pairs.
        mixing: its rule, unless `pair_modify` gives one.
        modifiers: those of `shift` and `tail` that it obeys.
        coulomb: "long" or "cut", if it has a Coulomb part.
        coulomb_options: further keys of that.
    """

    kind: str | None
    settings: str = "cutoff"
    columns: str = ""
    options: Table = field(default_factory=dict)
    mixes: bool = False
    mixing: str = "geometric"
    modifiers: tuple[str, ...] = ("shift", "tail")
    coulomb: str | None = None
    coulomb_options: Table = field(default_factory=dict)


def _with_coulomb(name: str, style: PairStyle) -> dict[str, PairStyle]:
    settings = "cutoff coulomb?"
    return {
        name: style,
        f"{name}/coul/long": replace(style, settings=settings, coulomb="long"),
        f"{name}/coul/cut": replace(style, settings=settings, columns=f"{style.columns} coulomb?", coulomb="cut"),
    }


def _formula(energy: str, columns: str, *modifiers: str, mixes: bool = False) -> PairStyle:
    return PairStyle("formula-pair", columns=columns, options={"energy": energy}, mixes=mixes, modifiers=modifiers)


WATER = "oxygen hydrogen bond angle distance"  # the first arguments of the TIP4P styles
_LJ = PairStyle("lj", columns="epsilon* sigma cutoff?", mixes=True)
_MORSE = PairStyle("morse", columns="depth* alpha r0 cutoff?", modifiers=("shift",))
_CHARMM = PairStyle(
    "lj",
    "inner cutoff coulomb?",
    "epsilon* sigma epsilon14*? sigma14?",
    {"switch": "charmm"},
    mixes=True,
    mixing="arithmetic",
    modifiers=(),
    coulomb="long",
)
_CHARMM_FORCE = replace(_CHARMM, options={"switch": "charmmfsw"})
_GROMACS = PairStyle("lj", "inner cutoff", "epsilon* sigma inner? cutoff?", {"switch": "force"}, True, modifiers=())
_TWO_SWITCHES = "inner cutoff coulomb_inner? coulomb?"
_BORN = _formula("a * exp((sigma - r) / rho) - c / r^6 + d / r^8", "a* rho sigma c* d* cutoff?", "shift", "tail")

PAIR_STYLES = {
    **_with_coulomb("lj/cut", _LJ),
    **_with_coulomb("lj/class2", replace(_LJ, kind="lj-9-6")),
    **_with_coulomb("buck", PairStyle("buckingham", columns="a* rho c* cutoff?")),
    "born": _BORN,
    "born/coul/long": replace(_BORN, settings="cutoff coulomb?", coulomb="long"),
    "lj/cut/coul/debye": replace(
        _LJ, settings="kappa cutoff coulomb?", columns="epsilon* sigma cutoff? coulomb?", coulomb="cut"
    ),
    "lj/cut/tip4p/long": replace(_LJ, settings=f"{WATER} cutoff coulomb?", coulomb="long"),
    "lj/cut/tip4p/cut": replace(_LJ, settings=f"{WATER} cutoff coulomb?", coulomb="cut"),
    "lj/charmm/coul/long": _CHARMM,
    "lj/charmm/coul/charmm": replace(
        _CHARMM, settings=_TWO_SWITCHES, coulomb="cut", coulomb_options={"switch": "charmm-both"}
    ),
    "lj/charmmfsw/coul/long": _CHARMM_FORCE,
    "lj/charmmfsw/coul/charmmfsh": replace(_CHARMM_FORCE, coulomb="cut", coulomb_options={"force_shift": True}),
    "lj/gromacs": _GROMACS,
    "lj/gromacs/coul/gromacs": replace(
        _GROMACS, settings=_TWO_SWITCHES, columns="epsilon* sigma", coulomb="cut", coulomb_options={"switch": "force"}
    ),
    "lj/smooth/linear": replace(_LJ, options={"force_shift": True}, modifiers=()),
    "morse": _MORSE,
    "morse/smooth/linear": replace(_MORSE, options={"force_shift": True}, modifiers=()),
    "mie/cut": PairStyle("mie", columns="epsilon* sigma n m cutoff?", mixes=True),
    "yukawa": PairStyle("yukawa", "kappa cutoff", "a* cutoff?", mixes=True, modifiers=("shift",)),
    "lj96/cut": _formula(
        "4 * epsilon * ((sigma / r)^9 - (sigma / r)^6)", "epsilon* sigma cutoff?", "shift", "tail", mixes=True
    ),
    "lj/expand": _formula(
        "4 * epsilon * ((sigma / (r - delta))^12 - (sigma / (r - delta))^6) - offset",
        "epsilon* sigma delta cutoff?",
        "shift",
        "tail",
        mixes=True,
    ),
    "soft": _formula("a * (1 + cos(pi * r / rc))", "a* cutoff?", mixes=True),
    "gauss": _formula("-a * exp(-b * r^2)", "a* b cutoff?", "shift"),
    "dpd": PairStyle("dpd", "temperature cutoff seed", "a* gamma* cutoff?", modifiers=()),
    "table": PairStyle("table", modifiers=()),
    "zero": PairStyle(None),
    "coul/long": PairStyle(None, "coulomb", coulomb="long"),
    "coul/cut": PairStyle(None, "coulomb", "coulomb?", mixes=True, coulomb="cut"),
    "coul/debye": PairStyle(None, "kappa coulomb", "coulomb?", mixes=True, coulomb="cut"),
    "tip4p/long": PairStyle(None, f"{WATER} coulomb", coulomb="long"),
    "tip4p/cut": PairStyle(None, f"{WATER} coulomb", coulomb="cut"),
}
