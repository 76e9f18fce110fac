"""`fix shake` and `fix rattle`, as the types of bonds and angles to hold."""

import numpy as np
from numpy.typing import NDArray

from hpccg.interop.importing.setup import Table
from hpccg.interop.lammps.importing.bonded import EQUILIBRIUM, Entry
from hpccg.interop.lammps.importing.translation import Translation
from hpccg.interop.lammps.reading.commands import Unsupported, number
from hpccg.interop.lammps.reading.deck import Fix

MASS_TOLERANCE = 0.1  # as in LAMMPS
_FAMILIES = {"b": "bond", "a": "angle", "t": "atom"}


def equilibrium(entries: dict[str, dict[int, Entry]], family: str, origin: int) -> float:
    entry = entries[family].get(origin)
    if entry is None or entry.style == "fene" or EQUILIBRIUM[family] not in entry.values:
        raise Unsupported(f"the {family} type {origin} needs a style that has an equilibrium value, such as harmonic")
    return entry.values[EQUILIBRIUM[family]]


def _selection(translation: Translation, words: tuple[str, ...]) -> dict[str, list[float]]:
    """The numbers after each of b, a, t and m."""
    chosen: dict[str, list[float]] = {letter: [] for letter in "batm"}
    letter = ""
    for word in words:
        if word in (*chosen, "mol", "kbond"):  # the last two serve insertion and minimisation
            letter = word
        elif letter == "m":
            chosen[letter].append(number(word))
        elif letter in _FAMILIES:
            if _FAMILIES[letter] in translation.types:
                chosen[letter] += translation.type_range(_FAMILIES[letter], word)
        elif not letter:
            raise Unsupported(f"its keyword `{word}` is not supported")
    return chosen


def _held_bonds(translation: Translation, fix: Fix, chosen: dict[str, list[float]]) -> NDArray:
    rows = translation.rows_of(translation.terms["bond"])
    is_named = np.isin(translation.types["atom"].origin_of_each(), chosen["t"])
    for mass in chosen["m"]:
        is_named |= np.abs(translation.atoms["mass"] - mass) <= MASS_TOLERANCE
    is_chosen = np.isin(translation.types["bond"].origin_of_each(), chosen["b"]) | is_named[rows].any(axis=1)
    return is_chosen & translation.members(fix)[rows].all(axis=1)


def _held_angles(translation: Translation, bonds: NDArray, chosen: list[float]) -> NDArray:
    """LAMMPS holds an angle only in a cluster of three atoms."""
    count = len(translation.atoms["id"])
    held = np.sort(translation.rows_of(bonds), axis=1)
    angles = translation.rows_of(translation.terms["angle"])
    is_held = np.isin(translation.types["angle"].origin_of_each(), chosen)
    is_held &= np.bincount(held.ravel(), minlength=count)[angles[:, 1]] == 2
    for arm in (angles[:, :2], angles[:, 1:]):
        is_held &= np.isin(np.sort(arm, axis=1) @ [count, 1], held @ [count, 1])
    return is_held


def constraints(translation: Translation, fix: Fix, entries: dict[str, dict[int, Entry]]) -> Table:
    """The [constraints] table. A type of which only a part is held is split."""
    if "bond" not in translation.types:
        return {}
    chosen = _selection(translation, fix.arguments[3:])
    held = {"bond": _held_bonds(translation, fix, chosen)}
    if "angle" in translation.types:
        held["angle"] = _held_angles(translation, translation.terms["bond"][held["bond"]], chosen["a"])
    table = {}
    for family, is_held in held.items():
        types = translation.types[family]
        types.split(is_held)
        if is_held.any():
            table[f"{family}s"] = {
                name: equilibrium(entries, family, origin) for name, origin in types.in_use(is_held).items()
            }
    return table
