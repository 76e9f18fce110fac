"""Pair and bond tables in the format of LAMMPS."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, suggest
from hpccg.forces.table import Table
from hpccg.io.files import PathLike, write_text
from hpccg.io.text import Lines, format_rows, shown
from hpccg.parallel.launch import as_comm
from hpccg.system.units import STORED_UNITS

_OPTIONS = {"N": 1, "R": 2, "RSQ": 2, "BITMAP": 2, "FPRIME": 2, "FP": 2, "EQ": 1, "DEGREES": 0, "RADIANS": 0, "NOF": 0}


def read_table(
    file: PathLike, keyword: str | None = None, *, periodic: bool = False, units: str | None = None, comm: Any = None
) -> Table:
    """The section `keyword` of a LAMMPS table. A file with one section needs no keyword. Collective.

    A table of dihedrals is `periodic`, and comes back from 0 to 360 degrees. If the file's first line says its
    UNITS, it is converted to `units`, or refused.
    """
    return as_comm(comm).on_root(lambda: _in_units(_read(Path(file), keyword, periodic), Path(file), units))


def _in_units(table: Table, path: Path, units: str | None) -> Table:
    with Lines(path) as lines:
        stated = re.search(r"UNITS:\s*(\w+)", "".join(lines.take(1)))
    if not stated or units in (None, stated[1]):
        return table
    if (stated[1], units) != ("metal", "real"):
        raise InputError(f"{path} says that it is in {stated[1]} units, not in {units}. Convert it, or change `units`.")
    factor = STORED_UNITS["metal"]["energy"]
    slopes = None if table._force_slopes is None else [factor * slope for slope in table._force_slopes]
    return Table(table.r, factor * table.energy, factor * table.force, slopes, table.name)


def _read(path: Path, keyword: str | None, periodic: bool) -> Table:
    tables = {}
    with Lines(path) as lines:
        while keyword not in tables and (line := lines.next_content()):
            name = line.split("#")[0].split()[0]
            tables[name] = _section(lines, name, keyword in (None, name), periodic)
    table = tables.get(keyword or "") or (next(iter(tables.values())) if keyword is None and len(tables) == 1 else None)
    if not tables:
        raise InputError(f"{path} holds no table. Check the name of the file.")
    if table is None:
        problem = "needs a `keyword`" if keyword is None else f"has no section {keyword!r}"
        raise InputError(f"{path} {problem}. {suggest(keyword, tables)}")
    return table


def _section(lines: Lines, name: str, parse: bool, periodic: bool) -> Table | None:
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
    layout = [("index", None), ("r", float), ("energy", float), ("force", float)][: 4 - ("NOF" in options)]
    parts = [rows.parse(layout) for rows in lines.rows(points, f"points of {name}") if parse]
    if not parse:
        return None
    r, energy, *forces = (np.concatenate([part[column] for part in parts]) for column, _ in layout[1:])
    label = f"the table {name} in {lines.path}"
    if periodic:
        return _round_the_circle(r * (180 / np.pi if "RADIANS" in options else 1.0), energy, label)
    if not forces:
        raise lines.error(f"{name} has no forces (NOF), which only a table of dihedrals may lack")
    force = forces[0]
    if "BITMAP" in options:  # its rows are in the order of the bits of r²
        r, order = np.unique(r, return_index=True)
        energy, force = energy[order], force[order]
    elif "R" in options or "RSQ" in options:  # as in LAMMPS, these override the listed distances
        low, high = options.get("R") or options["RSQ"]
        r = np.linspace(low, high, points) if "R" in options else np.sqrt(np.linspace(low * low, high * high, points))
    return Table(r, energy, force, options.get("FPRIME") or options.get("FP"), label)


def _round_the_circle(degrees: NDArray, energy: NDArray, label: str) -> Table:
    """The force is the slope of the periodic spline through the energies, so that it does no work round the circle."""
    from scipy.interpolate import CubicSpline

    if (np.diff(degrees) <= 0).any() or np.ptp(degrees) > 360 + 1e-6:
        raise InputError(f"{label}: the angles must increase, and span no more than one turn")
    kept = degrees < degrees[0] + 360 - 1e-6
    curve = CubicSpline(
        np.append(degrees[kept], degrees[0] + 360), np.append(energy[kept], energy[0]), bc_type="periodic"
    )
    grid = np.linspace(0.0, 360.0, max(4 * kept.sum(), 1440) + 1)
    return Table(grid, curve(grid), -curve(grid, 1), -curve(grid[[0, -1]], 2), label)


def table_text(table: Table, keyword: str, units: str | None = None, family: str = "pairs") -> str:
    even = np.allclose(np.diff(table.r), np.diff(table.r).mean(), rtol=1e-9, atol=0)
    options = f" R {float(table.r[0])} {float(table.r[-1])}" * (even and family == "pairs")
    count = len(table.r)
    if family in ("dihedrals", "impropers"):  # LAMMPS wants less than a full turn
        count, options = count - 1, " DEGREES"
    head = f"# {f'UNITS: {units} ' * bool(units)}index, r, energy, force\n\n{keyword}\nN {count}{options}\n\n"
    return head + format_rows(np.arange(1, count + 1), table.r[:count], table.energy[:count], table.force[:count])


def write_table(table: Table, file: PathLike, keyword: str, *, comm: Any = None) -> None:
    """Write a pair table that LAMMPS and `read_table` read. Collective."""
    as_comm(comm).on_root(lambda: write_text(Path(file), table_text(table, keyword)))
