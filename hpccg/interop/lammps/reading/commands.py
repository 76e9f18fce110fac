"""The commands of a script: its lines joined, freed of comments, and split into words."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hpccg.interop.importing.notes import Place
from hpccg.io.text import CHUNK_ROWS, Lines

QUOTED = r'""".*?"""|"[^"]*"|\'[^\']*\''
_CODE = re.compile(rf"(?:{QUOTED}|[^#])*", re.DOTALL)
_WORD = re.compile(r'"""(.*?)"""|"([^"]*)"|\'([^\']*)\'|(\S+)', re.DOTALL)
_ACCELERATOR = re.compile(r"/(omp|opt|gpu|intel|kk|kk/device|kk/host)$")


class Unsupported(Exception):
    """A command asks for physics that a case cannot have. The message gives the reason."""


class Statement(NamedTuple):
    """A command as it was typed, with its variables still in it."""

    place: Place
    text: str


@dataclass(frozen=True)
class Command:
    """A command with its variables filled in."""

    place: Place
    words: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.words[0]

    @property
    def arguments(self) -> tuple[str, ...]:
        return self.words[1:]

    @property
    def title(self) -> str:
        """What a note calls it, such as "fix nvt" or "pair_style eam"."""
        if self.name in ("fix", "compute"):
            return " ".join([self.name, *self.words[3:4]])
        if self.name.endswith("_style") or self.name in ("units", "shell"):
            return " ".join(self.words[:2])
        return self.name

    @property
    def text(self) -> str:
        return " ".join(map(quoted, self.words))

    def with_words(self, *words: str) -> "Command":
        return Command(self.place, words)


def quoted(word: str) -> str:
    if re.fullmatch(r"[^\s#$&\"']+", word):
        return word
    for quote in ('"', "'"):
        if quote not in word and "\n" not in word:
            return f"{quote}{word}{quote}"
    return f'"""{word}"""'


def split(text: str) -> tuple[str, ...]:
    return tuple(match[match.lastindex or 0] for match in _WORD.finditer(text))


def without_comment(text: str) -> str:
    match = _CODE.match(text)
    return match[0].strip() if match else ""


def without_accelerator(style: str) -> str:
    return _ACCELERATOR.sub("", style)


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    with Lines(path) as lines:
        while chunk := lines.take(CHUNK_ROWS):
            yield from enumerate(chunk, start=lines.number - len(chunk) + 1)


def read_statements(path: Path) -> list[Statement]:
    """A line goes on after an `&`, even in a comment, and within triple quotes."""
    statements, text, first = [], "", 0
    for number, line in numbered_lines(path):
        if "\0" in line:
            raise Place(path, number).error("this is no text. Give a LAMMPS input script.")
        first, text = first or number, text + line.rstrip()
        if text.endswith("&"):
            text = text[:-1]
        elif text.count('"""') % 2:
            text += "\n"
        else:
            statements.append(Statement(Place(path, first), without_comment(text)))
            text, first = "", 0
    if text.count('"""') % 2:
        raise Place(path, first).error("these triple quotes are never closed")
    statements.append(Statement(Place(path, first), without_comment(text)))
    return [statement for statement in statements if statement.text]


def is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", word)) and math.isfinite(float(word))


def number(word: str) -> float:
    if word.startswith("v_"):
        raise Unsupported(f"{word} may change during the run. If it is constant, write ${{{word[2:]}}}")
    if not is_number(word):
        raise Unsupported(f"expected a number, but found {word!r}")
    return float(word)


def is_yes(word: str) -> bool:
    return word in ("yes", "on", "true", "1")


def keywords(words: tuple[str, ...], counts: Mapping[str, int]) -> dict[str, tuple[str, ...]]:
    """The values that follow each keyword. `counts` has the keywords that are known, and how many values they take."""
    found = {}
    while words:
        if words[0] not in counts:
            raise Unsupported(f"its keyword `{words[0]}` is not supported")
        end = 1 + counts[words[0]]
        if len(words) < end:
            raise Unsupported(f"its keyword `{words[0]}` lacks a value")
        found[words[0]], words = words[1:end], words[end:]
    return found
