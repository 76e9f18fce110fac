"""The text files of massless sites and of distances. A line has a site's kind, ids, a colon and numbers.

`repeat N every K` makes each of the lines after it stand for N, whose ids rise by K from one to the next.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.io.files import PathLike
from hpccg.io.text import CHUNK_ROWS, Lines, shown
from hpccg.parallel.comm import Comm
from hpccg.system.system import System
from hpccg.system.ties.distances import set_distances
from hpccg.system.ties.geometry import Construction
from hpccg.system.ties.massless import set_massless_sites

Describe = Callable[[str, int, list[float]], Hashable]  # from the kind, the count of ids and the numbers of a line


def read_massless_sites(path: PathLike, system: System) -> None:
    """Make the particles that this file lists into massless sites, and build them from their parents. Collective."""
    constructions, rows = _read(Path(path), system, _construction, has_kinds=True)
    with _blamed(path):
        set_massless_sites(system, constructions, rows)


def read_distances(path: PathLike, system: System) -> None:
    """Give the system the distances in this file, for `Constraints(distances=True)` to hold. Collective."""
    lengths, rows = _read(Path(path), system, _length, has_kinds=False)
    with _blamed(path):
        set_distances(system, lengths, rows)


def _construction(kind: str, ids: int, numbers: list[float]) -> Construction:
    construction = Construction(kind, ids - 1, tuple(numbers))
    construction.check()
    return construction


def _length(kind: str, ids: int, numbers: list[float]) -> float:
    if ids != 2 or len(numbers) != 1 or numbers[0] <= 0:
        raise InputError("a distance needs two ids, a colon and a length that is greater than 0")
    return numbers[0]


@contextmanager
def _blamed(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _Parser:
    """Numbers the distinct descriptions of the lines, as it meets them."""

    def __init__(self, lines: Lines, describe: Describe, has_kinds: bool, particles: int) -> None:
        self._lines, self._describe, self._has_kinds, self._particles = lines, describe, has_kinds, particles
        self._repeat = [1, 0]
        self.descriptions: dict[Hashable, int] = {}

    def chunk(self) -> list[list[int]]:
        """The next lines, each as its count of repeats, their stride, the number of its description, and its ids."""
        rows: list[list[int]] = []
        while len(rows) < CHUNK_ROWS and (line := self._lines.next_content()):
            text = line.split("#")[0]
            if text.split()[0] == "repeat":
                self._repeat = self._repetition(text.split())
            else:
                rows.append(self._repeat + self._tie(text))
        return rows

    def _repetition(self, words: list[str]) -> list[int]:
        if len(words) != 4 or words[2] != "every":
            raise self._lines.error(f"expected such as 'repeat 216 every 4', but found {shown(' '.join(words))}")
        count, stride = self._lines.numbers(words[1::2], "two whole numbers", int)
        if not 1 <= count <= self._particles:
            raise self._lines.error(f"the count of `repeat` must be from 1 to {self._particles}, the system's size")
        if not 0 <= stride * count < 2**53 or (count > 1 and not stride):
            raise self._lines.error("`every` must be how far the ids of one copy are above those of the one before")
        return [count, stride]

    def _tie(self, text: str) -> list[int]:
        before, colon, after = text.partition(":")
        words = before.split()
        if not colon or not words:
            raise self._lines.error(f"expected ids, a colon and numbers, but found {shown(text)}")
        kind = words.pop(0) if self._has_kinds else ""
        ids = self._lines.numbers(words, "the ids of particles", int)
        numbers = self._lines.numbers(after.split(), "numbers after the colon")
        try:
            description = self._describe(kind, len(ids), numbers)
        except InputError as error:
            raise self._lines.error(str(error)) from None
        return [self.descriptions.setdefault(description, len(self.descriptions)), *ids]


def _read(path: Path, system: System, describe: Describe, has_kinds: bool) -> tuple[list[Any], NDArray]:
    """The distinct descriptions, and this rank's share of the rows of (index of a description, ids)."""
    comm, parts = system.comm, []
    with ExitStack() as stack:
        with comm.together():
            if comm.rank == 0:
                parser = _Parser(stack.enter_context(Lines(path)), describe, has_kinds, system.size)
        while lines := comm.on_root(lambda: parser.chunk()):
            parts.append(_share_of(comm, lines))
    if not parts:
        raise InputError(f"{path} lists nothing. Fill it, or remove the key that names it.")
    width = max(part.shape[1] for part in parts)
    rows = [np.column_stack([part, part[:, 1:2].repeat(width - part.shape[1], axis=1)]) for part in parts]
    return comm.on_root(lambda: list(parser.descriptions)), np.concatenate(rows)


def _share_of(comm: Comm, lines: list[list[int]]) -> NDArray:
    """This rank's part of the rows that the lines stand for. A short one is filled up with its first id."""
    width = max(map(len, lines))
    table = np.array([line + line[3:4] * (width - len(line)) for line in lines], np.int64)
    counts, strides = table[:, 0], table[:, 1]
    ends = np.cumsum(counts)
    own = np.arange(comm.rank, ends[-1], comm.size)
    line = np.searchsorted(ends, own, side="right")
    copy = own - (ends - counts)[line]
    rows = table[line, 2:]
    rows[:, 1:] += (copy * strides[line])[:, None]
    return rows
