"""The Coulomb parts of the pair styles, with `kspace_style`, `dielectric` and `special_bonds`."""

import itertools

import numpy as np

from hpccg.interop.importing.setup import ForceTable, Table
from hpccg.interop.lammps.importing.pair_coefficients import PairCoefficients, SubStyle
from hpccg.interop.lammps.importing.translation import Translation, refusing
from hpccg.interop.lammps.reading.commands import Command, Unsupported, keywords, number
from hpccg.system.units import REAL

KSPACE_STYLES = ("ewald", "pppm", "pppm/cg", "pppm/stagger", "pppm/tip4p")
CHARMM_COULOMB = 332.0716  # the constant that the charmmfsw styles bring with them, in real units
COARSEST_MESH, FINEST_MESH = 1e-5, 1e-10
_MESH_TUNING = {
    **dict.fromkeys(("order", "minorder", "gewald", "force", "diff", "overlap", "fftbench", "collective"), 1),
    **{"cutoff/adjust": 1, "pressure/scalar": 1, "mesh": 3, "kmax/ewald": 3},
}
_NAMED_WEIGHTS = {
    "amber": ([0.0, 0.0, 0.5], [0.0, 0.0, 5 / 6]),
    "charmm": ([0.0, 0.0, 0.0], [0.0, 0.0, 0.0]),
    "dreiding": ([0.0, 0.0, 1.0], [0.0, 0.0, 1.0]),
    "fene": ([0.0, 1.0, 1.0], [0.0, 1.0, 1.0]),
}


def special_weights(translation: Translation) -> dict[str, list[float]]:
    """Each `special_bonds` starts again from 0."""
    lj, coulomb = _NAMED_WEIGHTS["charmm"]
    counts = dict.fromkeys(_NAMED_WEIGHTS, 0) | {"lj/coul": 3, "lj": 3, "coul": 3, "angle": 1, "dihedral": 1}
    for command in translation.commands("special_bonds")[-1:]:
        with refusing(translation.notes, command):
            for keyword, words in keywords(command.arguments, counts).items():
                if keyword in _NAMED_WEIGHTS:
                    lj, coulomb = _NAMED_WEIGHTS[keyword]
                elif keyword in ("angle", "dihedral"):
                    if words != ("no",):
                        raise Unsupported(f"its keyword `{keyword}` is not supported")
                else:
                    weights = list(map(number, words))
                    lj = weights if "lj" in keyword else lj
                    coulomb = weights if "coul" in keyword else coulomb
    return {"lj": lj, "coulomb": coulomb}


def dielectric_option(translation: Translation, coefficients: PairCoefficients) -> Table:
    dielectric = 1.0
    for command in translation.commands("dielectric")[-1:]:
        dielectric = number(command.words[1])
    if translation.settings.units.words[1] == "real" and any("charmmfsw" in each.name for each in coefficients.styles):
        dielectric *= REAL.coulomb / CHARMM_COULOMB
    return {} if dielectric == 1 else {"dielectric": dielectric}


def _kspace_commands(translation: Translation) -> list[Command]:
    """The last `kspace_style`, and the `kspace_modify` after it."""
    commands: list[Command] = []
    for command in translation.commands("kspace_style", "kspace_modify"):
        commands = [command] if command.name == "kspace_style" else [*commands, command]
    return [] if commands and commands[0].words[1] == "none" else commands


def _mesh_options(translation: Translation, style: Command, modifications: list[Command]) -> Table:
    """LAMMPS measures the error against two unit charges a unit apart, and a case against its own charges."""
    charge, system = translation.atoms["charge"], translation.system
    typical_force = min(float(np.mean(charge**2)) / system.spacing**2, 1.0)
    accuracy = np.clip(abs(number(style.words[2])) / typical_force, FINEST_MESH, COARSEST_MESH)
    options: Table = {"accuracy": float(f"{accuracy:.1g}")}
    translation.notes.replace(style.place, style.title, "smooth particle-mesh Ewald, at least as accurate")
    for command in modifications:
        with refusing(translation.notes, command):
            found = keywords(command.arguments, _MESH_TUNING | {"slab": 1})
            if "slab" in found:
                options["slab"] = number(found.pop("slab")[0])
            for keyword in found:
                translation.notes.leave_out(command.place, f"kspace_modify {keyword}", "the case chooses its own mesh")
    return options


def _coulomb_force(style: SubStyle, cutoff: float) -> ForceTable:
    if style.style.coulomb == "long":
        return ForceTable("pme", {"cutoff": cutoff})
    options = {"cutoff": cutoff} | style.style.coulomb_options
    if "kappa" in style.settings:
        options["kappa"] = style.settings["kappa"]
    if "switch" in options:
        options["switch_from"] = style.settings["coulomb_inner"]
    return ForceTable("coulomb", options)


def _common_force(translation: Translation, coefficients: PairCoefficients) -> ForceTable | None:
    """The Coulomb force, which all pairs of charged types must share."""
    charged = sorted(set(translation.types["atom"].in_use(translation.atoms["charge"] != 0).values()))
    first: list[ForceTable] | None = None
    for pair in itertools.combinations_with_replacement(charged, 2):
        styles = [style for style in coefficients.acting_on(pair) if style.style.coulomb]
        forces = [_coulomb_force(style, style.coefficients(pair)["coulomb"]) for style in styles]
        first = forces if first is None else first
        if len(forces) > 1:
            raise Unsupported(f"the types {pair[0]} and {pair[1]} have more than one Coulomb style")
        if forces != first:
            raise Unsupported(
                "all charges must have the same Coulomb style and cutoff, but those of the types "
                f"{pair[0]} and {pair[1]} differ from those of type {charged[0]}"
            )
    return first[0] if first else None


def add_electrostatics(translation: Translation, coefficients: PairCoefficients) -> None:
    if not coefficients.command or not np.any(translation.atoms.get("charge", 0.0)):
        return
    with refusing(translation.notes, coefficients.command):
        force, kspace = _common_force(translation, coefficients), _kspace_commands(translation)
        if kspace and (not force or force.kind != "pme"):
            raise Unsupported(f"`{kspace[0].title}` needs a style such as coul/long between all charges")
        if force and force.options.get("switch") == "charmm-both":
            reason = "as in LAMMPS, its Coulomb force is not the slope of its energy, so the total energy wanders"
            translation.notes.replace(coefficients.command.place, coefficients.command.title, reason)
        if force:
            if kspace:
                force.options |= _mesh_options(translation, kspace[0], kspace[1:])
            force.options |= dielectric_option(translation, coefficients)
            translation.add_force("ecoul + elong", force)
