"""Find the user's GROMACS: its program, and the folders that hold its force fields."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from hpccg.errors import InputError
from hpccg.interop.importing.programs import run_program

PROGRAMS = ("gmx_d", "gmx", "gmx_mpi_d", "gmx_mpi")  # double precision first, for a closer check


def find_program() -> str | None:
    found = next(filter(None, map(shutil.which, PROGRAMS)), None)
    return found and os.path.abspath(found)


@cache
def about(program: str) -> dict[str, str]:
    """What `gmx --version` says, such as its "GROMACS version" and its "Data prefix"."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            text = run_program([program, "--version"], Path(folder)).stdout
    except InputError:
        return {}
    return dict(re.findall(r"^([A-Z][\w ]+): +(\S.*?)\s*$", text, re.MULTILINE))


def library_folders() -> Iterator[Path]:
    """In the order in which they are searched. The program is asked only if the others did not serve."""
    yield from (Path(name) for name in os.environ.get("GMXLIB", "").split(os.pathsep) if name)
    if data := os.environ.get("GMXDATA"):
        yield Path(data) / "top"
    if program := find_program():
        yield Path(program).resolve().parent.parent / "share/gromacs/top"
        if prefix := about(program).get("Data prefix"):
            yield Path(prefix) / "share/gromacs/top"
