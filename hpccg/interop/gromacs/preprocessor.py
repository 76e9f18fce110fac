"""The lines of a topology, after #include, #define and #ifdef."""

import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hpccg.errors import InputError
from hpccg.interop.gromacs.installation import library_folders
from hpccg.interop.importing.notes import Place
from hpccg.io.text import CHUNK_ROWS, Lines, shown

DEEPEST = 60  # includes within includes, and macros within macros
MOST_INCLUDES = 20_000
LONGEST_EXPANSION = 10_000  # letters that one macro may come to
LARGEST = 1e30  # GROMACS holds its parameters in single precision
_WORD = re.compile(r"\w+", re.ASCII)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"[+-]?\d{1,18}", re.ASCII)


def plain_name(name: str) -> str:
    """GROMACS ignores the case, the dashes and the underscores of directives, keys and choices."""
    return name.lower().replace("-", "").replace("_", "")


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word))


def number_at(place: Place, word: str, what: str) -> float:
    if not is_number(word) or not math.fabs(float(word)) < LARGEST:
        raise place.error(f"{what} must be a number, not {shown(word)}")
    return float(word)


def whole_at(place: Place, word: str, what: str) -> int:
    if not _WHOLE.fullmatch(word):
        raise place.error(f"{what} must be a whole number, not {shown(word)}")
    return int(word)


class Line(NamedTuple):
    """A line with content, without its comment and with its macros filled in."""

    place: Place
    text: str

    def words(self, least: int, expected: str) -> list[str]:
        words = self.text.split()
        if len(words) < least:
            raise self.error(f"expected {expected}, but found {shown(self.text)}")
        return words

    def error(self, message: str) -> InputError:
        return self.place.error(message)


@dataclass
class _Condition:
    place: Place
    is_true: bool
    has_else: bool = False


def numbered_lines(path: Path) -> Iterator[tuple[Place, str]]:
    with Lines(path) as lines:
        numbers = itertools.count(1)
        while chunk := lines.take(CHUNK_ROWS):
            for text in chunk:
                yield Place(path, next(numbers)), text


class Preprocessor:
    """Reads a topology as grompp does.

    Attributes:
        macros: those that are defined at the line that was last given.
        files: all that were read.
    """

    def __init__(self, macros: Mapping[str, str], folders: Sequence[Path]) -> None:
        self.macros = dict(macros)
        self.files: list[Path] = []
        self._folders = list(folders)
        self._open: list[tuple[Path, frozenset[str]]] = []  # each with the macros that it began with
        self._expansions: dict[str, str] = {}

    def lines(self, path: Path) -> Iterator[Line]:
        """A line that ends in a backslash is joined to the next."""
        parts: list[str] = []
        first = Place(path)
        for place, text in itertools.chain(self._active_lines(path), [(first, "")]):
            first = first if parts else place
            text = text.rstrip()
            parts.append(text.removesuffix("\\"))
            if not text.endswith("\\"):
                text, parts = " ".join(parts).partition(";")[0], []
                if self.macros:
                    text = _WORD.sub(lambda word, at=first: self._expanded(word[0], at), text)  # type: ignore[misc]
                if text := text.strip():
                    yield Line(first, text)

    def _expanded(self, word: str, place: Place, within: tuple[str, ...] = ()) -> str:
        if not self.macros.get(word) or word in within:
            return word
        if word not in self._expansions:
            if len(within) > DEEPEST:
                raise place.error(f"the macro {within[0]} stands for others more than {DEEPEST} deep. Simplify it.")
            text = _WORD.sub(lambda inner: self._expanded(inner[0], place, (*within, word)), self.macros[word])
            if len(text) > LONGEST_EXPANSION:
                raise place.error(f"the macro {word} comes to more than {LONGEST_EXPANSION} letters. Shorten it.")
            self._expansions[word] = text
        return self._expansions[word]

    def _active_lines(self, path: Path) -> Iterator[tuple[Place, str]]:
        self.files.append(path)
        self._open.append((path.resolve(), frozenset(self.macros)))
        conditions: list[_Condition] = []
        is_active = True
        for place, text in numbered_lines(path):
            if not text.lstrip().startswith("#"):
                if is_active:
                    yield place, text
                continue
            command, *others = text.lstrip()[1:].partition(";")[0].split(None, 1) or [""]
            rest = "".join(others).strip()
            if command in ("ifdef", "ifndef", "else", "endif"):
                self._branch(conditions, place, command, rest)
                is_active = all(condition.is_true for condition in conditions)
            elif command in ("if", "elif"):
                raise place.error(f"GROMACS has no #{command}. Use #ifdef, #ifndef and #else.")
            elif is_active and command == "include":
                yield from self._active_lines(self._included(place, rest))
            elif is_active:
                self._obey(place, command, rest)
        if conditions:
            raise conditions[-1].place.error("this condition has no #endif. Add one.")
        self._open.pop()

    def _branch(self, conditions: list[_Condition], place: Place, command: str, name: str) -> None:
        if command in ("ifdef", "ifndef"):
            if len(name.split()) != 1 or len(conditions) > DEEPEST:
                raise place.error(f"#{command} takes one name, and may be nested {DEEPEST} deep")
            conditions.append(_Condition(place, (name in self.macros) == (command == "ifdef")))
        elif not conditions:
            raise place.error(f"#{command} has no #ifdef before it in this file")
        elif command == "endif":
            conditions.pop()
        elif conditions[-1].has_else:
            raise place.error(f"the condition of line {conditions[-1].place.line} has an #else already")
        else:
            conditions[-1].is_true, conditions[-1].has_else = not conditions[-1].is_true, True

    def _obey(self, place: Place, command: str, rest: str) -> None:
        if command == "error":
            raise place.error(f"the topology stops with #error {rest}")
        if command not in ("define", "undef"):
            raise place.error(f"{shown('#' + command)} is no command of a topology. A comment begins with a semicolon.")
        if not rest:
            raise place.error(f"#{command} needs a name")
        name, *value = rest.split(None, 1)
        if command == "define":
            self.macros[name] = "".join(value)
        else:
            self.macros.pop(name, None)
        self._expansions.clear()

    def _included(self, place: Place, quoted: str) -> Path:
        match = re.match(r'"([^"\0]+)"|<([^>\0]+)>', quoted)
        if not match:
            raise place.error(f'#include needs the name of a file in quotes, as in "water.itp", not {shown(quoted)}')
        name = match[1] or match[2]
        searched = []
        for folder in itertools.chain([Path(place.file).parent], self._folders, library_folders()):
            searched.append(str(folder))
            if os.path.isfile(folder / name):
                self._require_no_loop(place, folder / name)
                return folder / name
        raise place.error(
            f"the included file {name} is not in {', '.join(dict.fromkeys(searched))}. Correct its name. For a force "
            "field of GROMACS, put `gmx` on the PATH, or set GMXLIB to the folder that holds it."
        )

    def _require_no_loop(self, place: Place, path: Path) -> None:
        """A file may include itself if a macro has changed since, as behind an #ifndef."""
        if (path.resolve(), frozenset(self.macros)) in self._open:
            chain = " includes ".join(file.name for file in (*(file for file, _ in self._open), path))
            raise place.error(f"the includes form a loop: {chain}. Remove one.")
        if len(self._open) > DEEPEST or len(self.files) > MOST_INCLUDES:
            raise place.error(f"the includes are over {DEEPEST} deep or {MOST_INCLUDES} in all. Look for a loop.")
