"""What an importer refuses, leaves out or replaces, and where in the user's files that is."""

from pathlib import Path
from typing import NamedTuple

from hpccg.errors import InputError

MOST_SHOWN = 200  # refusals in one message


def printable(text: str) -> str:
    """Text from a user's file, made fit for one line of a terminal or of a comment."""
    return "".join(letter if letter.isprintable() else "?" for letter in text.replace("\t", " "))


class Refused(InputError):
    """A set-up has physics that a case cannot express. The message lists all of it."""


class Place(NamedTuple):
    """A line of a file, or the file as a whole."""

    file: Path | str
    line: int | None = None

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}" if self.line else str(self.file)

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")


class Note:
    """One remark, at the first of the places that it applies to."""

    def __init__(self, place: Place, name: str, reason: str) -> None:
        self.place, self.name, self.reason = place, name, reason
        self.repeats = 0

    def __str__(self) -> str:
        others = f" (and {self.repeats} more like it)" if self.repeats else ""
        reason = f": {self.reason}" if self.reason else ""
        return printable(f"{self.place}{others}: {self.name}{reason}")


class Notes:
    """Collects the remarks of an import, so that the user sees all the refusals at once.

    A `name` is what the user wrote, such as "pair_style eam" or "pcoupltype = anisotropic".
    """

    def __init__(self) -> None:
        self.refused: list[Note] = []
        self.left_out: list[Note] = []
        self.replaced: list[Note] = []
        self._known: dict[tuple[int, str, str, str], Note] = {}

    def _add(self, notes: list[Note], place: Place, name: str, reason: str) -> None:
        key = (id(notes), str(place.file), name, reason)
        if key not in self._known:
            self._known[key] = Note(place, name, reason)
            notes.append(self._known[key])
        elif self._known[key].place != place:
            self._known[key].repeats += 1

    def refuse(self, place: Place, name: str, reason: str = "it is not supported") -> None:
        """For what would change the physics. The reason should end with a cure, if there is one."""
        self._add(self.refused, place, name, reason)

    def leave_out(self, place: Place, name: str, reason: str = "") -> None:
        """For what does not change the physics, such as an output."""
        self._add(self.left_out, place, name, reason)

    def replace(self, place: Place, name: str, reason: str) -> None:
        """For a method that another stands in for, such as a barostat. The reason says which."""
        self._add(self.replaced, place, name, reason)

    def raise_refusals(self, last: InputError | None = None) -> None:
        """`last` is an error that ended the reading, and is shown after them."""
        if not self.refused:
            return
        lines = [f"  {note}" for note in self.refused[:MOST_SHOWN]]
        if len(self.refused) > MOST_SHOWN:
            lines.append(f"  and {len(self.refused) - MOST_SHOWN} more")
        if last:
            lines.append(f"  {last}")
        raise Refused("\n".join(["the set-up cannot be imported, and nothing was written:", *lines]))

    def lines(self) -> list[str]:
        """What was replaced and left out, under headings."""
        lines = []
        for heading, notes in (("Replaced:", self.replaced), ("Left out:", self.left_out)):
            if notes:
                lines += [heading, *(f"  {note}" for note in notes)]
        return lines
