"""Text files as people save them: compressed, in UTF-16, with any line ends; and tables of numbers in them."""

import bz2
import gzip
import io
import itertools
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError

CHUNK_ROWS = 2**16
NAME = "U40"  # the type of a column of names
COMPRESSORS: dict[str, Any] = {".gz": gzip, ".bz2": bz2, ".xz": lzma}
_MAGIC = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_FORTRAN_EXPONENT = re.compile(r"(?<=[0-9.])[dD](?=[+-]?[0-9])")


class CutShortError(InputError):
    """The file ends in the middle of something."""


def open_bytes(path: Path) -> IO[bytes]:
    try:
        with open(path, "rb") as file:
            head = file.read(6)
        compressor = next((module for magic, module in _MAGIC.items() if head.startswith(magic)), None)
        return compressor.open(path) if compressor else open(path, "rb")
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name; in a case, it is relative to the case file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the name and the permissions.") from None


def shown(line: str) -> str:
    line = line.strip()
    return repr(line if len(line) < 70 else line[:67] + "...")


class Lines:
    """The lines of a text file, counted, so that errors can say where they are."""

    def __init__(self, path: Path) -> None:
        self.path, self.number = path, 0
        raw: Any = open_bytes(path)
        with self._reading():
            head = raw.peek(2)[:2]
        encoding = "utf-16" if head in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        if len(head) == 2 and head.count(0) == 1:
            encoding = "utf-16-le" if head[0] else "utf-16-be"
        self._file = io.TextIOWrapper(raw, encoding, errors="replace")
        self._back: list[str] = []

    def __enter__(self) -> "Lines":
        return self

    def __exit__(self, *error: object) -> None:
        self._file.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except EOFError:
            raise CutShortError(
                f"{self.path}: the compressed file is cut short after line {self.number}. Copy it again."
            ) from None
        except (OSError, zlib.error, lzma.LZMAError) as error:
            raise InputError(
                f"{self.path}: cannot be read after line {self.number} ({error}). Copy it again."
            ) from None

    def take(self, count: int) -> list[str]:
        """The next lines, or as many as are left."""
        with self._reading():
            lines = [self._back.pop() for _ in range(min(count, len(self._back)))]
            lines += itertools.islice(self._file, count - len(lines))
        self.number += len(lines)
        return lines

    def share(self) -> float:
        """How much of the file has been read, from 0 to 1."""
        descriptor = self._file.fileno()
        return os.lseek(descriptor, 0, os.SEEK_CUR) / max(os.fstat(descriptor).st_size, 1)

    def put_back(self, line: str) -> None:
        self._back.append(line)
        self.number -= 1

    def next_content(self) -> str | None:
        """The next line that is neither blank nor a comment."""
        while lines := self.take(1):
            if lines[0].split("#")[0].strip():
                return lines[0]
        return None

    def require_content(self, what: str) -> str:
        line = self.next_content()
        if line is None:
            raise CutShortError(f"{self.path}: the file ends at line {self.number}, before {what}. Is it cut short?")
        return line

    def error(self, message: str, number: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {number or self.number}: {message}")

    def numbers(self, words: Sequence[str], what: str, kind: type = float, count: int | None = None) -> list[Any]:
        try:
            values = [kind(_FORTRAN_EXPONENT.sub("e", word)) for word in words]
            if (count is None or len(values) == count) and all(
                abs(value) < (2**62 if kind is int else np.inf) for value in values
            ):
                return values
        except ValueError:
            pass
        raise self.error(f"expected {what}, but found {shown(' '.join(words))}")

    def rows(self, count: int, what: str) -> Iterator["Rows"]:
        """The next `count` lines with content, in chunks."""
        left = count
        while left:
            first = self.number + 1
            lines = self.take(min(left, CHUNK_ROWS))
            if not lines:
                raise CutShortError(
                    f"{self.path}: the file ends at line {self.number}, after {count - left} of {count} {what}. "
                    "Is it cut short?"
                )
            numbers: Sequence[int] = range(first, first + len(lines))
            if any(map(str.isspace, lines)) or "#" in "".join(lines):
                kept = [
                    (number, line) for number, line in zip(numbers, lines, strict=True) if line.split("#")[0].strip()
                ]
                numbers, lines = [number for number, _ in kept], [line for _, line in kept]
            left -= len(lines)
            if lines:
                yield Rows(self, lines, numbers, what)


class Rows:
    """Lines of a table, with their numbers."""

    def __init__(self, source: Lines, lines: list[str], numbers: Sequence[int], what: str) -> None:
        self.source, self.lines, self.numbers, self.what = source, lines, numbers, what

    def words(self, row: int) -> list[str]:
        return self.lines[row].split("#")[0].split()

    def error(self, row: int, message: str) -> InputError:
        return self.source.error(message, self.numbers[row])

    def require(self, good: NDArray, message: str) -> None:
        if not good.all():
            row = int(np.argmin(good))
            raise self.error(row, f"{message}: {shown(self.lines[row])}")

    def parse(self, columns: Sequence[tuple[str, Any]]) -> dict[str, NDArray]:
        """The columns, given as (name, type). The type None skips one, and NAME gives integers if all are."""
        for name_type in ("i8", NAME):
            types = [(f"c{k}", {None: "U1", NAME: name_type}.get(kind, kind)) for k, (_, kind) in enumerate(columns)]
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error")  # NumPy 1 only warns when it reads 1.5 as an integer
                    table = np.loadtxt(self.lines, types, ndmin=1)
                break
            except (ValueError, DeprecationWarning):
                continue
        else:
            table = np.array([self._parse_row(row, columns) for row in range(len(self.lines))], types)
        found = {name: table[f"c{k}"] for k, (name, kind) in enumerate(columns) if kind}
        for name, values in found.items():
            if values.dtype == float:
                self.require(np.isfinite(values), f"{name} is not a finite number")
        return found

    def _parse_row(self, row: int, columns: Sequence[tuple[str, Any]]) -> tuple[Any, ...]:
        words, values = self.words(row), []
        if len(words) != len(columns):
            error = self.error(
                row,
                f"expected the {len(columns)} columns '{' '.join(name for name, _ in columns)}' of the "
                f"{self.what}, but found {shown(self.lines[row])}. Check the line, and the count in the header.",
            )
            raise error if self.lines[row].endswith("\n") else CutShortError(str(error))
        for word, (name, kind) in zip(words, columns, strict=True):
            try:
                value: Any = word if kind in (None, NAME) else float(_FORTRAN_EXPONENT.sub("e", word))
                if kind is int:
                    value = int(word) if word.lstrip("+-").isdigit() else value
                    if value % 1 or not abs(value) < 2**53:
                        raise ValueError
            except ValueError:
                error = self.error(row, f"{name} must be a {'whole ' * (kind is int)}number, not {shown(word)}")
                raise (error if self.lines[row].endswith("\n") else CutShortError(str(error))) from None
            values.append(value)
        return tuple(values)


def vectors(columns: dict[str, NDArray], names: Sequence[str]) -> NDArray:
    """Three columns side by side. A missing third is 0, as in a file from two dimensions."""
    return np.column_stack([columns.get(name, np.zeros_like(columns[names[0]])) for name in names])


def as_words(names: Sequence[str]) -> NDArray:
    """Names that each fill one column of a table: no blanks, and no # to begin a comment."""
    return np.array([re.sub(r"[\s#]", "_", name) or "_" for name in names])


def format_rows(*columns: NDArray) -> str:
    """Columns of one or more values as lines of text, with every digit."""
    fields = [map(str, part.tolist()) for column in columns for part in (column.T if column.ndim > 1 else [column])]
    return "".join(" ".join(row) + "\n" for row in zip(*fields, strict=True))
