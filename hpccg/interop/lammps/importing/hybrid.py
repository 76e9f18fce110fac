"""Split a style command into its styles."""

from collections.abc import Collection

from hpccg.interop.importing.notes import Notes
from hpccg.interop.lammps.reading.commands import Command, is_number

HYBRIDS = ("hybrid", "hybrid/overlay")
# The arguments that are words, and so could be taken for the next style.
_WORDS = {"lookup", "linear", "spline", "bitmap", "nocoeff", "full", "ewald", "pppm", "msm", "dispersion", "tip4p"}
_WATER_TYPES = 4  # the first arguments of a TIP4P style, which may be labels


def is_hybrid(command: Command) -> bool:
    return command.words[1] in HYBRIDS


def styles_of(command: Command) -> list[tuple[str, tuple[str, ...]]]:
    """Each style with its arguments."""
    if not is_hybrid(command):
        return [] if command.words[1] == "none" else [(command.words[1], command.words[2:])]
    styles: list[tuple[str, tuple[str, ...]]] = []
    for word in command.words[2:]:
        name, arguments = styles[-1] if styles else ("", ())
        is_water_type = "tip4p" in name and len(arguments) < _WATER_TYPES
        if styles and (is_number(word) or word in _WORDS or is_water_type):
            styles[-1] = (name, (*arguments, word))
        else:
            styles.append((word, ()))
    return styles


def is_supported(command: Command, known: Collection[str], notes: Notes) -> bool:
    """Refuses each style that is not known."""
    unknown = [name for name, _ in styles_of(command) if name not in known]
    for name in unknown:
        notes.refuse(command.place, f"{command.name} {name}")
    return not unknown
