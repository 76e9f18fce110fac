"""Pair and bond tables in the format of LAMMPS."""

from pathlib import Path
from typing import Any

import numpy as np

from hpccg.errors import InputError, suggest
from hpccg.forces.table import Table
from hpccg.io.files import PathLike, write_text
from hpccg.io.text import Lines, format_rows, shown
from hpccg.parallel.launch import as_comm

_OPTIONS = {"N": 1, "R": 2, "RSQ": 2, "BITMAP": 2, "FPRIME": 2, "FP": 2, "EQ": 1}


def read_table(file: PathLike, keyword: str | None = None, *, comm: Any = None) -> Table:
    """The section `keyword` of a LAMMPS pair or bond table. A file with one section needs no keyword. Collective."""
    return as_comm(comm).on_root(lambda: _read(Path(file), keyword))


def _read(path: Path, keyword: str | None) -> Table:
    tables = {}
    with Lines(path) as lines:
        while keyword not in tables and (line := lines.next_content()):
            name = line.split("#")[0].split()[0]
            tables[name] = _section(lines, name, parse=keyword in (None, name))
    table = tables.get(keyword or "") or (next(iter(tables.values())) if keyword is None and len(tables) == 1 else None)
    if not tables:
        raise InputError(f"{path} holds no table. Check the name of the file.")
    if table is None:
        problem = "needs a `keyword`" if keyword is None else f"has no section {keyword!r}"
        raise InputError(f"{path} {problem}. {suggest(keyword, tables)}")
    return table


def _section(lines: Lines, name: str, parse: bool) -> Table | None:
    line = lines.require_content(f"the size of {name}")
    words, options = line.split("#")[0].upper().split(), {}
    while words and words[0] in _OPTIONS:
        option, count = words[0], _OPTIONS[words[0]]
        options[option] = lines.numbers(
            words[1 : 1 + count], f"{count} numbers after {option}", int if option == "N" else float, count
        )
        words = words[1 + count :]
    if words or options.get("N", [0])[0] < 2:
        raise lines.error(
            f"expected 'N <points> [R <first> <last>]' after the keyword {shown(name)}, but found {shown(line)}"
        )
    points = options["N"][0]
    layout = [("index", None), ("r", float), ("energy", float), ("force", float)]
    parts = [rows.parse(layout) for rows in lines.rows(points, f"points of {name}") if parse]
    if not parse:
        return None
    if "BITMAP" in options:
        raise lines.error(f"{name} is a BITMAP table, which is not read. Write it with R or RSQ spacing.")
    r, energy, force = (np.concatenate([part[column] for part in parts]) for column in ("r", "energy", "force"))
    label = f"the table {name} in {lines.path}"
    if "R" in options or "RSQ" in options:  # as in LAMMPS, these override the listed distances
        low, high = options.get("R") or options["RSQ"]
        r = np.linspace(low, high, points) if "R" in options else np.sqrt(np.linspace(low * low, high * high, points))
    return Table(r, energy, force, options.get("FPRIME") or options.get("FP"), label)


def table_text(table: Table, keyword: str, units: str | None = None, bond: bool = False) -> str:
    even = np.allclose(np.diff(table.r), np.diff(table.r).mean(), rtol=1e-9, atol=0)
    spacing = f" R {float(table.r[0])} {float(table.r[-1])}" * (even and not bond)
    head = f"# {f'UNITS: {units} ' * bool(units)}index, r, energy, force\n\n{keyword}\nN {len(table.r)}{spacing}\n\n"
    return head + format_rows(np.arange(1, len(table.r) + 1), table.r, table.energy, table.force)


def write_table(table: Table, file: PathLike, keyword: str, *, comm: Any = None) -> None:
    """Write a pair table that LAMMPS and `read_table` read. Collective."""
    as_comm(comm).on_root(lambda: write_text(Path(file), table_text(table, keyword)))
