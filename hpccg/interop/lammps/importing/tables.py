"""Copy a script's tables beside the case, in the case's units."""

import re
from pathlib import Path

import numpy as np

from hpccg.errors import InputError
from hpccg.forces.table import Table as Potential
from hpccg.interop.importing.setup import Table
from hpccg.interop.lammps.importing.translation import Translation
from hpccg.interop.lammps.reading.commands import Unsupported
from hpccg.io.tables.lammps_table import read_table, table_text
from hpccg.io.text import Lines
from hpccg.parallel.comm import Comm


def _read(translation: Translation, path: Path, keyword: str, family: str) -> Potential:
    with Lines(path) as lines:
        states_units = "UNITS:" in "".join(lines.take(1))
    units = translation.system.units.name
    try:
        table = read_table(path, keyword, periodic=family == "dihedral", units=units, comm=Comm())
    except InputError as error:
        raise Unsupported(str(error)) from None
    factor = 1.0 if states_units else translation.scale.energy
    return Potential(table.r, factor * table.energy, factor * table.force)


def _store(translation: Translation, table: Potential, keyword: str, family: str) -> Table:
    """One file holds all the tables of a family."""
    name = f"{family}s.table"
    text = translation.files.get(name, "")
    stem = keyword = re.sub(r"[^\w.+-]", "_", keyword)
    copies = 1
    while (section := table_text(table, keyword, family=f"{family}s")) not in text and f"\n{keyword}\nN " in text:
        copies += 1
        keyword = f"{stem}_{copies}"
    if section not in text:
        translation.files[name] = f"{text}{section}\n"
    return {"file": name, "keyword": keyword}


def copied_table(translation: Translation, family: str, file: str, keyword: str, cutoff: float | None = None) -> Table:
    """The coefficients that name the copy. It ends at the `cutoff`, if there is one."""
    table = _read(translation, Path(file), keyword, family)
    if cutoff is not None and cutoff < table.r[-1] * (1 - 1e-12):
        r = np.linspace(table.r[0], cutoff, 2 * len(table.r))
        table = Potential(r, *table(r))
    return _store(translation, table, keyword, family)


def no_pair_force(translation: Translation) -> Table:
    """The coefficients of a table for the pairs that feel none."""
    return _store(translation, Potential([0.0, 0.001], [0.0, 0.0], [0.0, 0.0]), "NONE", "pair")
