"""Tables of a function of time, as people have them: .xvg, CSV or plain columns, with titles and comments."""

import re
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.fit.kernel import first_uneven
from hpccg.io.text import CHUNK_ROWS, Lines, shown

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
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


def read_series(path: Path) -> Series:
    """The first two columns of the first set of rows. The times must be 0, Δ, 2Δ, ..., but for their rounding."""
    rows: list[list[float]] = []
    numbers, unit, finest, ended = [], None, 0, False
    with Lines(path) as lines:
        while not ended and (chunk := lines.take(CHUNK_ROWS)):
            for number, line in enumerate(chunk, start=lines.number - len(chunk) + 1):
                words = _words(line)
                if ended := bool(rows) and words == ["&"]:
                    break
                if not rows and not (len(words) > 1 and all(map(_NUMBER.fullmatch, words[:2]))):
                    unit = (stated[1].lower() if (stated := _STATED_UNIT.search(line)) else None) or unit
                elif words:
                    try:
                        rows.append(lines.numbers(words[:2], "", count=2))
                    except InputError:
                        raise lines.error(f"expected a time and a value, but found {shown(line)}", number) from None
                    numbers.append(number)
                    finest = min(finest, int(Decimal(re.sub("[dD]", "e", words[0])).as_tuple().exponent))
        if len(rows) < 2:
            raise InputError(f"{path} holds no table. It needs rows of a time and a value.")
        time, values = np.array(rows).T
        if time[0] != 0:
            raise lines.error(f"the first time is {time[0]:g}, but a correlation function must start at 0", numbers[0])
        if (odd := first_uneven(time, slack=0.5 * 10.0**finest)) is not None:
            raise lines.error(
                f"the times are not evenly spaced: {time[odd]:g} follows {time[odd - 1]:g}, and most are "
                f"{np.median(np.diff(time)):g} apart. Resample the table at one interval.",
                numbers[odd],
            )
    return Series(np.linspace(0.0, time[-1], len(time)), values, unit)
