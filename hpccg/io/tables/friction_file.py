"""A table of pair friction: a first line with the format's version, and rows of r, radial and transverse."""

import re
from pathlib import Path
from typing import Any

from hpccg.errors import InputError
from hpccg.forces.friction import FrictionTable
from hpccg.io.files import PathLike, write_text
from hpccg.io.tables.columns import read_columns
from hpccg.io.text import format_rows
from hpccg.parallel.launch import as_comm

FORMAT_VERSION = 1


def friction_text(table: FrictionTable) -> str:
    head = f"# hpccg pair friction, format_version {FORMAT_VERSION}\n# r radial transverse\n"
    return head + format_rows(table.r, table.radial, table.transverse)


def write_friction(table: FrictionTable, file: PathLike, *, comm: Any = None) -> None:
    """Collective."""
    as_comm(comm).on_root(lambda: write_text(Path(file), friction_text(table)))


def read_friction(file: PathLike, *, comm: Any = None) -> FrictionTable:
    """From columns of r, the radial and the transverse friction. Collective."""

    def read() -> FrictionTable:
        found = read_columns(Path(file), 3, "a distance, a radial and a transverse friction")
        if int((re.findall(r"format_version (\d+)", found.title) or [1])[0]) > FORMAT_VERSION:
            raise InputError(f"{file} was written by a newer hpccg. Upgrade to read it.")
        return FrictionTable(*found.values.T, name=str(file))  # type: ignore[misc]

    return as_comm(comm).on_root(read)
