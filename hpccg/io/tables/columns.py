"""Columns of numbers as people have them: .xvg, CSV or plain text, with titles and comments."""

import csv
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.io.text import CHUNK_ROWS, Lines, shown

Gaps = Literal["refused", "skipped at first", "kept"]

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_NO_VALUE = re.compile(r"|[+-]?(nan|inf|infinity)|na|n/a|null|none|-+|\?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")
_THOUSANDS = re.compile(r"[+-]?\d{1,3}([,.'\s]\d{3})+([.,]\d*)?")
_WORDS_WITH_DECIMAL_COMMAS = re.compile(r"[^\s.]*[^\s.,](\s+[^\s.,][^\s.]*)+")
_FULL_WIDTH = 0xFEE0  # from an ASCII character to the form that East Asian keyboards type
_TO_ASCII = {code + _FULL_WIDTH: code for code in range(0x21, 0x7F)} | {ord("\N{MINUS SIGN}"): ord("-")}
FEWEST_COUNTED = 4  # rows, for a column of 1, 2, 3, ... to be taken for their numbers


class NumberTable(NamedTuple):
    values: NDArray
    numbers: list[int]  # of the lines
    title: str  # all before the first row
    finest: int  # the power of ten of the first column's last digit


def _cells(line: str) -> list[str]:
    """Those of a line, less its comment, and with points for decimal commas."""
    line = _SPREADSHEET_ERROR.sub("nan", line.translate(_TO_ASCII))
    line = re.split("[#@%!]", line)[0].strip()
    unquoted = line.replace('"', "")
    if ";" in line:
        cells = unquoted.split(";")
    elif "," not in line:
        cells = unquoted.split()
    elif _WORDS_WITH_DECIMAL_COMMAS.fullmatch(unquoted) or re.fullmatch(r"[^\t]*[^,\s](\t+[^,\s][^\t]*)+", unquoted):
        cells = re.split(r"\t+", unquoted) if "\t" in line else unquoted.split()
    else:
        try:
            cells = next(csv.reader([line], skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip() for cell in cells]
    if not any("." in cell and _NUMBER.fullmatch(cell) for cell in cells):  # beside a point, a comma marks thousands
        cells = [cell if "." in cell else cell.replace(",", ".") for cell in cells]
    return cells if any(cells) else []


def _numbered_lines(lines: Lines) -> Iterator[tuple[int, str]]:
    while chunk := lines.take(CHUNK_ROWS):
        yield from enumerate(chunk, start=lines.number - len(chunk) + 1)


def _is_row(cells: list[str], line: str) -> bool:
    """Whether a line is the first row, sound or not, and no title."""
    if len(cells) == 1:  # a tab may have ended an empty cell. Another lone number may be the count of the rows
        return bool(_NUMBER.fullmatch(cells[0])) and ("\t" in line or not cells[0].strip("0.eE+-"))
    if len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]:  # pandas's titles for nameless columns
        return False
    numbers = [cell for cell in cells[:2] if _NUMBER.fullmatch(cell) or _THOUSANDS.fullmatch(cell)]
    gaps = [cell for cell in cells[:2] if _NO_VALUE.fullmatch(cell)]
    return bool(numbers) and len(numbers) + len(gaps) == 2


def _lacks_only_values(cells: list[str]) -> bool:
    """Whether a row has its first number, and nothing in place of the second."""
    return bool(_NUMBER.fullmatch(cells[0])) and all(map(_NO_VALUE.fullmatch, cells[1:2]))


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


def _cure(cells: list[str]) -> str:
    if any(map(_NO_VALUE.fullmatch, cells)):
        return "Fill in the number."
    if any(_THOUSANDS.fullmatch(cell) and not _NUMBER.fullmatch(cell) for cell in cells):
        return "Write the numbers with no separator of thousands."
    return "Write plain numbers, or begin a remark with #."


def _refuse_row_numbers(path: Path, values: NDArray, what: str) -> None:
    """No function that is read here is a straight line over 1, 2, 3, ..., so those are the rows' numbers."""
    counts, steps = np.diff(values[:, 0]), np.diff(values[:, 1])
    if len(values) >= FEWEST_COUNTED and (counts == 1).all() and 0 < 0.9 * steps.max() < steps.min():
        raise InputError(f"{path}: the first column only counts the rows. Remove it, so that they begin with {what}.")


def read_columns(
    path: Path, count: int, what: str, first_titles: Sequence[str] = (), gaps: Gaps = "refused"
) -> NumberTable:
    """So many columns of the first set of rows, which hold `what`. They are the first, unless titles say otherwise.

    Args:
        first_titles: those that the first of the columns may have.
        gaps: what becomes of the rows that lack their value. They are "refused", "skipped at first" until one has it,
            or "kept" with NaN.
    """
    rows: list[list[float]] = []
    places: list[int] = []
    numbers, title, finest, width = [], "", 0, 0
    with Lines(path) as lines:
        for number, line in _numbered_lines(lines):
            cells = _cells(line)
            if not places and not _is_row(cells, line):
                title += line
                continue
            if cells == ["&"]:  # which ends a set of an .xvg file
                break
            if not cells:
                continue
            places = places or _places(title, len(cells), count, first_titles)
            chosen = [cells[k] for k in places if k < len(cells)]
            is_gap = bool(chosen) and _lacks_only_values(chosen)
            if is_gap and gaps == "skipped at first" and not rows:
                continue
            try:
                if is_gap and gaps == "kept":
                    rows.append(lines.numbers(chosen[:1], what) + [np.nan] * (count - 1))
                else:
                    rows.append(lines.numbers(chosen, what, count=count))
            except InputError:
                raise lines.error(f"expected {what}, but found {shown(line)}. {_cure(chosen)}", number) from None
            numbers.append(number)
            finest = min(finest, int(Decimal(re.sub("[dD]", "e", chosen[0])).as_tuple().exponent))
            width = max(width, len(cells))
    if len(rows) < 2:
        raise InputError(f"{path} holds no table. It needs rows of {what}.")
    if width > count and places[0] == 0:
        _refuse_row_numbers(path, np.array(rows), what)
    return NumberTable(np.array(rows), numbers, title, finest)
