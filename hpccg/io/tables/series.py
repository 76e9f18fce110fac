"""Tables of a function, as people have them: .xvg, CSV or plain columns, with titles and comments."""

import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, one_of
from hpccg.io.files import PathLike
from hpccg.io.text import CHUNK_ROWS, Lines, shown
from hpccg.parallel.launch import as_comm

UNITS = {"angstrom": 1.0, "nm": 10.0, "degree": 1.0, "radian": 180 / np.pi}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_NO_VALUE = re.compile(r"|[+-]?(nan|inf|infinity)|na|n/a|null|none|-+|\?", re.IGNORECASE)
# The usual titles of a column, in order of preference.
TIME_TITLES = ("time", "t", "lag", "tau")
COORDINATE_TITLES = ("r", "distance", "length", "angle", "theta", "phi", "x")
_STATED_UNIT = re.compile(r"\b(?:time|t)\b\W{1,4}(fs|ps|ns)\b", re.IGNORECASE)


class Series(NamedTuple):
    time: NDArray
    values: NDArray
    time_unit: str | None  # if a title names it


def _words(line: str) -> list[str]:
    line = re.split("[#@%!]", line)[0].replace("\N{MINUS SIGN}", "-").replace('"', "").strip()
    if ";" in line or re.fullmatch(r"[^\s.]*[^\s.,](\s+[^\s.,][^\s.]*)+", line):  # then a comma is a decimal comma
        line = line.replace(",", ".")
    words = re.split(r"\s*[,;]\s*|\s+", line)
    return words if any(words) else []


class NumberTable(NamedTuple):
    values: NDArray
    numbers: list[int]  # of the lines
    title: str  # all before the first row
    finest: int  # the power of ten of the first column's last digit


def _is_gap(words: list[str], line: str) -> bool:
    """Whether a line is a row of which one of the first two cells holds no number, and so is no title."""
    if len(words) == 1:  # a tab may have ended the empty cell. Another lone number may be the count of the rows
        return bool(_NUMBER.fullmatch(words[0])) and ("\t" in line or not words[0].strip("0.eE+-"))
    cells = words[:2]
    return any(map(_NUMBER.fullmatch, cells)) and any(map(_NO_VALUE.fullmatch, cells)) and not _is_numbered(words)


def _is_numbered(words: list[str]) -> bool:
    """Whether these are the titles that pandas gives to columns with no names."""
    return words == ["", *map(str, range(len(words) - 1))] and len(words) > 2


def _places(title: str, width: int, count: int, first_titles: Sequence[str]) -> list[int]:
    """The columns to read. If the title's last line names them all, they begin at the one with a `first_title`."""
    line = title.rstrip().rpartition("\n")[2].lstrip("#%! ").lower().replace('"', "")
    line = re.sub(r"(?<=\s)\([^)]*\)|\[[^]]*\]", "", line)  # units
    cells = re.split("[,;\t]", line) if re.search("[,;\t]", line) else line.split()
    names = [re.split(r"[\s(/_]", cell.strip())[0] for cell in cells]
    first = next((names.index(name) for name in first_titles if name in names), 0)
    if len(names) != width or not first:
        return list(range(count))
    others = [k for k in (*range(first + 1, width), *range(first - 1, -1, -1)) if names[k]]
    return [first, *others, *[width] * count][:count]


def read_columns(
    path: Path, count: int, what: str, first_titles: Sequence[str] = (), may_begin_with_gaps: bool = False
) -> NumberTable:
    """So many columns of the first set of rows, which hold `what`. They are the first, unless titles say otherwise.

    Args:
        first_titles: those that the first of the columns may have.
        may_begin_with_gaps: leave out the rows that lack a number, until one has them all.
    """
    rows: list[list[float]] = []
    places: list[int] = []
    numbers, title, finest, ended = [], "", 0, False
    with Lines(path) as lines:
        while not ended and (chunk := lines.take(CHUNK_ROWS)):
            for number, line in enumerate(chunk, start=lines.number - len(chunk) + 1):
                words = _words(line)
                if ended := bool(rows) and words == ["&"]:
                    break
                if not rows and not (len(words) > 1 and all(map(_NUMBER.fullmatch, words[:2]))):
                    if not _is_gap(words, line):
                        title += line
                    elif not may_begin_with_gaps:
                        raise lines.error(f"expected {what}, but found {shown(line)}. Fill in the number.", number)
                elif words:
                    places = places or _places(title, len(words), count, first_titles)
                    words = [words[k] for k in places if k < len(words)]
                    try:
                        rows.append(lines.numbers(words, "", count=count))
                    except InputError:
                        raise lines.error(f"expected {what}, but found {shown(line)}", number) from None
                    numbers.append(number)
                    finest = min(finest, int(Decimal(re.sub("[dD]", "e", words[0])).as_tuple().exponent))
    if len(rows) < 2:
        raise InputError(f"{path} holds no table. It needs rows of {what}.")
    return NumberTable(np.array(rows), numbers, title, finest)


def first_uneven(time: NDArray, slack: float = 0.0) -> int | None:
    """Where times stop being 0, Δ, 2Δ, ..., beyond what rounding by `slack` explains."""
    gaps = np.diff(time)
    usual = np.median(gaps)
    allowed = np.minimum(2 * slack + 2e-5 * np.abs(time[1:]) + 2e-3 * usual, 0.45 * usual)
    odd = np.flatnonzero(~(np.abs(gaps - usual) < allowed))
    return int(odd[0]) + 1 if len(odd) else None


def read_series(path: Path) -> Series:
    """A column of times and one of values. The times must be 0, Δ, 2Δ, ..., but for their rounding."""
    table = read_columns(path, 2, "a time and a value", TIME_TITLES)
    (time, values), units = table.values.T, _STATED_UNIT.findall(table.title)
    if time[0] != 0:
        raise InputError(
            f"{path}, line {table.numbers[0]}: "
            f"the first time is {time[0]:g}, but a correlation function must start at 0. "
            "The times must be the first column, or be headed `time`."
        )
    if (odd := first_uneven(time, slack=0.5 * 10.0**table.finest)) is not None:
        raise InputError(
            f"{path}, line {table.numbers[odd]}: the times are not evenly spaced: "
            f"{time[odd]:g} follows {time[odd - 1]:g}, "
            f"and most are {np.median(np.diff(time)):g} apart. Resample the table at one interval."
        )
    return Series(np.linspace(0.0, time[-1], len(time)), values, units[-1].lower() if units else None)


def read_distribution(file: PathLike, unit: str | None = None, *, comm: Any = None) -> tuple[NDArray, NDArray]:
    """An RDF or a distribution of terms, from the first two columns, as VOTCA and GROMACS write them. Collective.

    `unit` is that of the first column: "nm" becomes Å and "radian" degrees. "angstrom", "degree" and None stay.
    """
    factor = UNITS[one_of("unit", unit, UNITS)] if unit else 1.0

    def read() -> NDArray:  # an RDF may begin with 0 / 0
        return read_columns(
            Path(file), 2, "a coordinate and a value", COORDINATE_TITLES, may_begin_with_gaps=True
        ).values

    x, values = as_comm(comm).on_root(read).T
    return factor * x, values
