"""What LAMMPS holds at the first run: the atoms, and its energies and forces."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpccg.interop.lammps.reading.commands import Command, numbered_lines
from hpccg.interop.lammps.reading.process import Lammps
from hpccg.interop.lammps.reading.vocabulary import FAMILIES
from hpccg.io.formats.reading import read
from hpccg.parallel.comm import Comm
from hpccg.system.system import System

ENERGIES = ("pe", "evdwl", "ecoul", "elong", "ebond", "eangle", "edihed", "eimp")
TABLE_POINTS = 20_000
LARGE_SYSTEM = 100_000  # atoms, for which the finest mesh would take gigabytes


@dataclass
class Snapshot:
    """The energies and the forces are in the script's units, and the system in the case's.

    Attributes:
        boundary: two letters for each axis, such as "pp" or "fs".
        crossterms: those of `fix cmap`, as rows of a map's number and five ids.
    """

    system: System
    boundary: list[str]
    crossterms: NDArray
    energies: dict[str, float]
    forces: NDArray
    version: str


def dump(lammps: Lammps, group: str, columns: str) -> NDArray:
    """These columns of the atoms of a group, in order of id."""
    lammps.run(f"write_dump {group} custom atoms.dump {columns} modify sort id format float %.17g")
    with open(lammps.scratch / "atoms.dump") as file:
        rows = file.read().rpartition("ITEM: ATOMS")[2].partition("\n")[2]
    return np.array(rows.split(), float).reshape(-1, len(columns.split()))


def _crossterms(path: Path) -> NDArray:
    rows: list[list[str]] = []
    lines = (line.split() for _, line in numbered_lines(path))
    for words in lines:
        if words[:1] == ["CMAP"]:
            rows = [row[1:] for row in lines if len(row) == 7]
    return np.array(rows, np.int64).reshape(-1, 6)


def _converge_electrostatics(lammps: Lammps, force_field: list[Command], atoms: int) -> None:
    """The script's own mesh is usually too coarse to compare with."""
    style, slab = "none", ""
    for command in force_field:
        if command.name == "kspace_style":
            style, slab = command.words[1], ""
        elif command.name == "kspace_modify" and "slab" in command.words[:-1]:
            slab = f"slab {command.words[command.words.index('slab') + 1]}"
    if style == "none":
        return
    method = style if style in ("ewald", "pppm/tip4p") else "pppm"
    accuracy = 1e-6 if atoms > LARGE_SYSTEM else 1e-8
    lammps.run("kspace_style none", f"kspace_style {method} {accuracy}", f"kspace_modify order 7 {slab}")
    lammps.run("pair_modify table 20 tabinner 0.5")  # without a table, its erfc has only seven digits


def _since_style(force_field: list[Command], family: str) -> list[Command]:
    """The last style of this family, and its commands after that."""
    commands = [command for command in force_field if command.name.startswith(f"{family}_")]
    starts = [k for k, command in enumerate(commands) if command.name == f"{family}_style"]
    return commands[starts[-1] :] if starts else []


def _refine_tables(lammps: Lammps, force_field: list[Command]) -> None:
    """The case has splines through the points of a file, so LAMMPS gets them too."""
    for family in FAMILIES:
        commands = [command.text for command in _since_style(force_field, family)]
        if (
            commands
            and (finer := re.sub(r" table \w+ \d+", f" table spline {TABLE_POINTS}", commands[0])) != commands[0]
        ):
            lammps.run(finer, *commands[1:])


def _remove_friction(lammps: Lammps, force_field: list[Command]) -> None:
    """Of DPD, only the conservative force can be compared."""
    commands = _since_style(force_field, "pair")
    if commands and commands[0].words[1] == "dpd":
        coefficients = [each.words for each in commands if each.name == "pair_coeff"]
        lammps.run(*(" ".join([*words[:4], "0", *words[5:]]) for words in coefficients))


def take_snapshot(lammps: Lammps, units: str, force_field: list[Command], fixes: dict[str, Command]) -> Snapshot:
    """`fixes` are those that LAMMPS has, by their ids."""
    path = lammps.scratch / "state.data"
    lammps.run(f"write_data {path.name} nocoeff nofix")
    if units == "lj":
        system = read(path, units="lj", comm=Comm())
    else:
        system = read(path, units="real", file_units=units, comm=Comm())
    crossterms = np.empty((0, 6), np.int64)
    if any(fix.title == "fix cmap" for fix in fixes.values()):
        lammps.run(f"write_data {path.name} nocoeff")
        crossterms = _crossterms(path)
    _refine_tables(lammps, force_field)
    _remove_friction(lammps, force_field)
    if np.any(system.particles.get("charge", 0.0)):
        _converge_electrostatics(lammps, force_field, system.size)
    lammps.run(*(f"fix_modify {name} energy yes" for name in fixes))
    lammps.run(f"thermo_style custom step {' '.join(ENERGIES)}", "thermo_modify norm no", "run 0 post no")
    energies = {name: lammps.number(name) for name in ENERGIES}
    forces = dump(lammps, "all", "fx fy fz")
    with open(lammps.scratch / "atoms.dump") as file:
        boundary = next(line for line in file if line.startswith("ITEM: BOX")).split()[-3:]
    with open(path) as file:
        version = re.search(r"version ([^,]+)", file.readline())
    return Snapshot(system, boundary, crossterms, energies, forces, version[1] if version else "")
