"""The Coeffs sections of a data file, as the commands that they stand for."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from hpccg.interop.importing.notes import Place
from hpccg.interop.lammps.reading.commands import Command, is_number, numbered_lines, without_accelerator

# The family of each section, and the word that marks a cross term of class2.
SECTIONS = {
    "Pair": ("pair", None),
    "PairIJ": ("pair", None),
    "Bond": ("bond", None),
    "Angle": ("angle", None),
    "BondBond": ("angle", "bb"),
    "BondAngle": ("angle", "ba"),
    "Dihedral": ("dihedral", None),
    "MiddleBondTorsion": ("dihedral", "mbt"),
    "EndBondTorsion": ("dihedral", "ebt"),
    "AngleTorsion": ("dihedral", "at"),
    "AngleAngleTorsion": ("dihedral", "aat"),
    "BondBond13": ("dihedral", "bb13"),
    "Improper": ("improper", None),
    "AngleAngle": ("improper", "aa"),
}


def _rows(path: Path) -> Iterator[tuple[Place, str, str, list[str]]]:
    """The place, the section, the style in its heading and the words of each row."""
    section, style, has_rows = None, "", False
    for number, line in numbered_lines(path):
        if section is None and "Coeffs" not in line:
            continue
        text, _, comment = line.partition("#")
        words = text.split()
        if number > 1 and words[1:] == ["Coeffs"] and words[0] in SECTIONS:
            section, style, has_rows = words[0], "".join(comment.split()[:1]), False
        elif section and words:
            has_rows = True
            yield Place(path, number), section, style, words
        elif has_rows and not line.strip():
            section = None


def coefficient_commands(path: Path, offsets: Mapping[str, int]) -> list[Command]:
    """`offsets` are added to the types of each family, as by the keyword `offset` of `read_data`."""
    commands = []
    for place, section, _, words in _rows(path):
        family, mark = SECTIONS[section]
        keys = 2 if section == "PairIJ" else 1
        types = [str(int(word) + offsets.get(family, 0)) if word.isdecimal() else word for word in words[:keys]]
        values = [without_accelerator(word) for word in words[keys:]]
        if section == "Pair":
            types *= 2
        if mark and values[:1] != ["skip"]:
            is_hybrid = bool(values) and not is_number(values[0])
            values.insert(1 if is_hybrid else 0, mark)
        commands.append(Command(place, (f"{family}_coeff", *types, *values)))
    return commands


def styles_named(path: Path) -> dict[str, str]:
    """The style of each family, from the comments with which LAMMPS heads the sections."""
    return {SECTIONS[section][0]: without_accelerator(style) for _, section, style, _ in _rows(path) if style}
