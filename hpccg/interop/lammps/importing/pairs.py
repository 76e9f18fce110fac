"""The pair potentials of a script, apart from their Coulomb parts."""

import itertools

from hpccg.interop.importing.setup import ForceTable, Table
from hpccg.interop.lammps.importing.pair_coefficients import Pair, PairCoefficients, SubStyle
from hpccg.interop.lammps.importing.tables import no_pair_force
from hpccg.interop.lammps.importing.translation import Translation, refusing
from hpccg.interop.lammps.reading.commands import Unsupported

NO_FORCE = {"epsilon": 0.0, "sigma": 1.0}
_NOT_COEFFICIENTS = ("coulomb", "inner", "epsilon14", "sigma14")


def _named_pairs(translation: Translation) -> dict[str, Pair]:
    """LAMMPS's numbers for each pair of the case's types. A massless site has the number 0."""
    origins = translation.types["atom"].in_use()
    if translation.site_type:
        origins[translation.site_type] = 0
    return {
        f"{a}-{b}": (min(origins[a], origins[b]), max(origins[a], origins[b]))
        for a, b in itertools.combinations_with_replacement(origins, 2)
    }


def _entry(translation: Translation, style: SubStyle, pair: Pair) -> Table:
    values = style.coefficients(pair)
    if values.get("inner") != style.settings.get("inner"):
        raise Unsupported("its switch must begin at the same distance for all pairs")
    entry = {name: value for name, value in values.items() if name not in _NOT_COEFFICIENTS}
    if style.name == "yukawa":
        entry["kappa"] = style.settings["kappa"]
    elif style.name == "soft":
        entry["rc"] = entry["cutoff"]
    elif style.name == "lj/expand":
        entry["cutoff"] += entry["delta"]
        ratio = entry["sigma"] / entry["cutoff"]  # so LAMMPS's shift does not bring this style to 0
        entry["offset"] = 4 * entry["epsilon"] * (ratio**12 - ratio**6) if "shift" in style.modifiers else 0.0
    elif style.name == "dpd":
        entry["gamma"] *= translation.scale.time
    if "cutoff" in entry and entry["cutoff"] == style.settings["cutoff"]:
        del entry["cutoff"]
    return entry


def _options(style: SubStyle) -> Table:
    options: Table = {name: style.settings[name] for name in ("cutoff", "temperature") if name in style.settings}
    options |= style.style.options | dict.fromkeys(sorted(style.modifiers), True)
    if style.name == "lj/expand":
        options.pop("shift", None)
    if "switch" in options:
        options["switch_from"] = style.settings["inner"]
    return options


def _leave_to_mixing(force: ForceTable, style: SubStyle, pairs: dict[str, Pair]) -> None:
    """Drop the entries that the force makes up in the same way as LAMMPS."""
    for name, (a, b) in pairs.items():
        is_mixed = a != b and (a, b) not in style.given
        if is_mixed and (a == 0 or "cutoff" not in force.coefficients[name]):
            del force.coefficients[name]
            force.options["mixing"] = style.rule


def _force(translation: Translation, style: SubStyle, pairs: dict[str, Pair], acted_on: list[str]) -> ForceTable:
    assert style.style.kind
    force = ForceTable(style.style.kind, _options(style))
    force.coefficients = {name: _entry(translation, style, pairs[name]) for name in acted_on}
    others = [name for name in pairs if name not in force.coefficients]
    if force.kind == "table":
        force.coefficients |= {name: no_pair_force(translation) for name in others}
    elif force.kind in ("lj", "lj-9-6") and all(0 in pairs[name] for name in others):
        force.coefficients |= dict.fromkeys(others, NO_FORCE)
        _leave_to_mixing(force, style, pairs)
    elif force.kind == "dpd" and len(style.given) != len(set(pairs.values())):
        raise Unsupported("dpd must act between all types")
    elif others:
        force.options["partial"] = True
    return force


def add_pair_potentials(translation: Translation, coefficients: PairCoefficients) -> None:
    pairs = _named_pairs(translation)
    forces = []
    for style in coefficients.styles:
        acted_on = [name for name, pair in pairs.items() if 0 not in pair and style in coefficients.acting_on(pair)]
        with refusing(translation.notes, style.command):
            if style.name == "dpd" and len(coefficients.styles) > 1:
                raise Unsupported("dpd as a part of a hybrid is not supported")
            if style.style.kind and acted_on:
                forces.append(_force(translation, style, pairs, acted_on))
    if forces and all(force.options.get("partial") for force in forces):
        idle = [name for name in pairs if not any(name in force.coefficients for force in forces)]
        if idle:
            options = {"cutoff": min(force.options["cutoff"] for force in forces), "partial": True}
            forces.append(ForceTable("lj", options, dict.fromkeys(idle, NO_FORCE)))
    for force in forces:
        translation.add_force("evdwl", force)
