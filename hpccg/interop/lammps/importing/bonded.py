"""The forces of bonds, angles, dihedrals and impropers."""

from typing import NamedTuple

from hpccg.interop.importing.setup import ForceTable, Table
from hpccg.interop.lammps.importing.bonded_styles import TERM_STYLES, TermStyle
from hpccg.interop.lammps.importing.hybrid import is_hybrid
from hpccg.interop.lammps.importing.tables import copied_table
from hpccg.interop.lammps.importing.translation import Translation, refusing
from hpccg.interop.lammps.reading.commands import Command, Unsupported, is_number, number

ENERGY_NAMES = {"bond": "ebond", "angle": "eangle", "dihedral": "edihed", "improper": "eimp"}
EQUILIBRIUM = {"bond": "r0", "angle": "theta0"}


class Entry(NamedTuple):
    """The style and the coefficients of one type."""

    style: str
    values: Table


def _values(translation: Translation, style: TermStyle, words: tuple[str, ...]) -> Table:
    columns = style.columns.split()
    if words and words[0] in style.cross_terms:
        columns, words = style.cross_terms[words[0]].split(), words[1:]
    elif style.repeated:
        columns, words = style.repeated.split() * int(number(words[0])), words[1:]
    if len(words) != len(columns):
        raise Unsupported(f"expected the values `{' '.join(columns).replace('*', '')}`, but found `{' '.join(words)}`")
    values: Table = {}
    for column, word in zip(columns, words, strict=True):
        ((name, value),) = translation.named_numbers((word,), column).items()
        value = round(value) if name in ("n", "d") and value.is_integer() else value
        is_list = style.repeated or columns.count(column) > 1
        values[name] = [*values.get(name, []), value] if is_list else value
    return values


def _entry(translation: Translation, family: str, style: str, words: tuple[str, ...]) -> Entry:
    if style == "table":
        return Entry(style, copied_table(translation, family, words[0], words[1]))
    if style in ("zero", "none"):
        has_equilibrium = family in EQUILIBRIUM and len(words) == 1 and is_number(words[0])
        return Entry("zero", {EQUILIBRIUM[family]: number(words[0])} if has_equilibrium else {})
    return Entry(style, _values(translation, TERM_STYLES[family][style], words))


def term_coefficients(translation: Translation, family: str) -> dict[int, Entry]:
    """By LAMMPS's number of each type that is in use. With no style, the terms have no force."""
    used = set(translation.types[family].in_use().values())
    commands = translation.commands(f"{family}_style", f"{family}_coeff")
    starts = [k for k, command in enumerate(commands) if command.name.endswith("_style")]
    if not starts or commands[starts[-1]].words[1] == "none":
        return dict.fromkeys(used, Entry("zero", {}))
    style_command, *commands = commands[starts[-1] :]
    entries: dict[int, Entry] = {}
    for command in commands:
        with refusing(translation.notes, command):
            _set(translation, family, style_command, command, used, entries)
    if not translation.notes.refused and (missing := sorted(used - entries.keys())):
        reason = f"the {family} type {missing[0]} has no coefficients. Give them with `{family}_coeff`"
        translation.notes.refuse(style_command.place, style_command.title, reason)
    return entries


def _set(
    translation: Translation, family: str, style: Command, command: Command, used: set[int], entries: dict[int, Entry]
) -> None:
    numbers = used.intersection(translation.type_range(family, command.words[1]))
    name, *words = command.words[2:] if is_hybrid(style) else (style.words[1], *command.words[2:])
    if not numbers or name == "skip":
        return
    entry = _entry(translation, family, name, tuple(words))
    for kind in numbers:
        earlier = entries[kind].values if name == "class2" and entries.get(kind, ("",))[0] == name else {}
        entries[kind] = Entry(entry.style, earlier | entry.values)


def add_bonded_forces(translation: Translation, family: str, entries: dict[int, Entry]) -> None:
    forces: dict[tuple[str, str | None], ForceTable] = {}
    for name, origin in translation.types[family].in_use().items():
        if origin not in entries:
            continue  # it has been refused
        style, values = TERM_STYLES[family][entries[origin].style], entries[origin].values
        options = {"energy": style.energy} if style.energy else {}
        force = forces.setdefault((style.kind, style.energy), ForceTable(style.kind, options))
        is_idle = entries[origin].style == "zero"
        force.coefficients[name] = {} if is_idle else {key: value for key, value in values.items() if key != "weight"}
    for force in forces.values():
        translation.add_force(ENERGY_NAMES[family], force)
