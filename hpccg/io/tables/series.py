"""Correlation functions and distributions, from files of columns."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, one_of
from hpccg.io.files import PathLike
from hpccg.io.tables.columns import NumberTable, read_columns
from hpccg.io.text import shown
from hpccg.parallel.launch import as_comm
from hpccg.parallel.messages import log

UNITS = {"angstrom": 1.0, "nm": 10.0, "degree": 1.0, "radian": 180 / np.pi}
# The usual titles of a column, in order of preference.
TIME_TITLES = ("time", "t", "lag", "tau")
COORDINATE_TITLES = ("r", "distance", "length", "angle", "theta", "phi", "x")
_TIME_UNIT = re.compile(r"\b(?:time|t)[\W_]{1,4}(fs|ps|ns)\b", re.IGNORECASE)
_SPELLINGS = {"angstrom": "å|angstroms?", "nm": "nm", "degree": "deg|degrees?", "radian": "rad|radians?"}


class Series(NamedTuple):
    time: NDArray
    values: NDArray
    time_unit: str | None  # if a title names it


def first_uneven(time: NDArray, slack: float = 0.0) -> int | None:
    """Where times stop being 0, Δ, 2Δ, ..., beyond what rounding by `slack` explains."""
    gaps = np.diff(time)
    usual = np.median(gaps)
    allowed = np.minimum(2 * slack + 2e-5 * np.abs(time[1:]) + 2e-3 * usual, 0.45 * usual)
    odd = np.flatnonzero(~(np.abs(gaps - usual) < allowed))
    return int(odd[0]) + 1 if len(odd) else None


def _doubt_of_title(table: NumberTable) -> str | None:
    """What to say if the line above the rows has two decimal numbers, as a first row with a stray word would."""
    last = table.title.rstrip().rpartition("\n")[2]
    if len(re.findall(r"\d[.,]\d+", re.split("[#@%!]", last)[0])) < 2:
        return None
    return f"The line {shown(last)} was taken for a title. If it is the first row, write plain numbers in it."


def read_series(path: Path) -> Series:
    """A column of times and one of values. The times must be 0, Δ, 2Δ, ..., but for their rounding."""
    table = read_columns(path, 2, "a time and a value", TIME_TITLES)
    (time, values), units = table.values.T, _TIME_UNIT.findall(table.title)
    if time[0] != 0:
        cure = _doubt_of_title(table) or "The times must be the first column, or be headed `time`."
        raise InputError(
            f"{path}, line {table.numbers[0]}: "
            f"the first time is {time[0]:g}, but a correlation function must start at 0. {cure}"
        )
    if (odd := first_uneven(time, slack=0.5 * 10.0**table.finest)) is not None:
        raise InputError(
            f"{path}, line {table.numbers[odd]}: the times are not evenly spaced: "
            f"{time[odd]:g} follows {time[odd - 1]:g}, "
            f"and most are {np.median(np.diff(time)):g} apart. Resample the table at one interval."
        )
    return Series(np.linspace(0.0, time[-1], len(time)), values, units[-1].lower() if units else None)


def _stated_units(title: str) -> list[str]:
    """Those that a title gives to the coordinate, as in "r (nm)"."""
    coordinate = rf"\b({'|'.join(COORDINATE_TITLES)})[\W_]{{1,4}}"
    return [unit for unit, spelt in _SPELLINGS.items() if re.search(rf"{coordinate}({spelt})\b", title, re.IGNORECASE)]


def _read_distribution(path: Path, unit: str | None) -> NDArray:
    # An RDF may begin with 0 / 0.
    table = read_columns(path, 2, "a coordinate and a value", COORDINATE_TITLES, gaps="skipped at first")
    x, stated = table.values[:, 0], _stated_units(table.title)
    if unit and stated and unit not in stated:
        raise InputError(
            f'{path} says that its coordinate has the unit "{stated[0]}", but it is read with "{unit}". '
            "Change one. In a case the unit is `length_unit` or `angle_unit`."
        )
    for row in np.flatnonzero(np.diff(x) <= 0)[:1] + 1:
        raise InputError(
            f"{path}, line {table.numbers[row]}: the coordinate must increase, but {x[row]:g} follows {x[row - 1]:g}. "
            "Keep one block of rows, each beginning with the coordinate and its value."
        )
    if doubt := _doubt_of_title(table):
        log.warning("%s: %s", path, doubt)
    return table.values


def read_distribution(file: PathLike, unit: str | None = None, *, comm: Any = None) -> tuple[NDArray, NDArray]:
    """An RDF or a distribution of terms, from the first two columns, as VOTCA and GROMACS write them. Collective.

    `unit` is that of the first column: "nm" becomes Å and "radian" degrees. "angstrom", "degree" and None stay.
    """
    factor = UNITS[one_of("unit", unit, UNITS)] if unit else 1.0
    x, values = as_comm(comm).on_root(lambda: _read_distribution(Path(file), unit)).T
    return factor * x, values
