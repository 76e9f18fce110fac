"""Write particle files in the format that their extension names."""

import itertools
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from hpccg.errors import InputError
from hpccg.io.files import PathLike, SharedText
from hpccg.io.formats import lammps_dump, xyz
from hpccg.io.formats.h5md_writer import TrajectoryWriter
from hpccg.io.formats.lammps_data import write_data
from hpccg.io.formats.reading import format_suffix
from hpccg.system.system import System

DATA_SUFFIXES = (".data", ".lmp")
_TEXT_WRITERS = {
    ".dump": lammps_dump.write_frame,
    ".lammpstrj": lammps_dump.write_frame,
    ".xyz": xyz.write_frame,
    ".extxyz": xyz.write_frame,
}


def require_writable_format(path: Path) -> None:
    if format_suffix(path) not in (*DATA_SUFFIXES, *_TEXT_WRITERS) and path.suffix.lower() not in (".h5md", ".h5"):
        raise InputError(
            f"{path}: the extension names no format that is written. "
            f"Use {', '.join([*DATA_SUFFIXES, *_TEXT_WRITERS])} or .h5md."
        )


def write_frames(frames: Iterable[System], path: Path, with_units: bool = True) -> None:
    """Replace the file, once complete, by these frames as they are stored. A data file takes the first. Collective."""
    require_writable_format(path)
    rest = iter(frames)
    first = next(rest)
    suffix = format_suffix(path)
    if suffix in DATA_SUFFIXES:
        write_data(first, path, with_units)
    elif suffix in _TEXT_WRITERS:
        with SharedText(first.comm, path) as file:
            for frame in itertools.chain([first], rest):
                _TEXT_WRITERS[suffix](file, frame, with_units)
    else:
        partial = path.with_name(f".{path.name}.partial")
        writer = TrajectoryWriter(partial, overwrite=True)
        writer.as_stored, writer.with_units = True, with_units
        try:
            for frame in itertools.chain([first], rest):
                writer.observe(frame)
            writer.pause()
            first.comm.on_root(lambda: os.replace(partial, path))
        except InputError:
            writer.pause()
            raise
        finally:
            if first.comm.rank == 0:
                with suppress(OSError):
                    partial.unlink()


def write(system: System, file: PathLike) -> None:
    """Write one frame at full precision: LAMMPS data (.data), a dump (.dump), extended XYZ (.xyz) or H5MD (.h5md).

    Text may be compressed, as in .data.gz. Collective.
    """
    write_frames([system], Path(file))
