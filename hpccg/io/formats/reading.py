"""Read any particle file. Rank 0 parses it, in chunks where the format allows, and deals the rows out."""

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from hpccg.errors import InputError, one_of, whole
from hpccg.io import hdf5
from hpccg.io.checkpoint import file as checkpoint_file
from hpccg.io.files import PathLike
from hpccg.io.formats import gro, h5md_reader, lammps_data, lammps_dump, library, trr, xyz
from hpccg.io.formats.frames import Body, Frames, Header
from hpccg.io.formats.residues import warn_of_residues
from hpccg.io.text import COMPRESSORS, CutShortError, Lines, open_bytes
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.launch import as_comm
from hpccg.parallel.messages import log
from hpccg.parallel.tables import Directory, concatenate, smallest
from hpccg.system.box import Box
from hpccg.system.limits import most_particles
from hpccg.system.system import System, index_names
from hpccg.system.topology import term_rows
from hpccg.system.units import STORED_UNITS, units_named

READ_FORMATS = "LAMMPS data files and dumps, XYZ with a cell, GRO, PDB, TRR, XTC, TPR, DCD, GSD, H5MD and checkpoints"
_WITHOUT_UNITS = {
    "force": 'it has no units, so its forces are taken as kcal/mol/Å. For eV/Å, set file_units = "ase".',
    "velocity": 'it has no units, so its velocities are taken as Å/fs. If ASE wrote it, set file_units = "ase".',
}


def format_suffix(path: Path) -> str:
    return (path.with_suffix("") if path.suffix in COMPRESSORS else path).suffix.lower()


def _reader_for(path: Path) -> Callable[[Path], Frames]:
    """By content, since LAMMPS files have no fixed extension."""
    open_bytes(path).close()
    with open(path, "rb") as file:
        head = file.read(8)
    if not head:
        raise InputError(f"{path} is empty")
    if head == hdf5.SIGNATURE:
        return checkpoint_file.read_frames if checkpoint_file.is_checkpoint(path) else h5md_reader.read_frames
    if head[:4] == trr.MAGIC.to_bytes(4, "big") or format_suffix(path) == ".trr":
        return trr.read_frames
    suffix = format_suffix(path)
    if suffix in library.LENGTH_UNITS:
        return lambda path: library.read_frames(path, suffix)
    if suffix == ".gro":
        return gro.read_frames
    if suffix in (".top", ".itp", ".psf", ".nc", ".h5md", ".h5"):
        problem = "it is not an HDF5 file, or is damaged" if "h5" in suffix else f"{suffix} files are not read"
        raise InputError(f"{path}: {problem}. The formats read are {READ_FORMATS}.")
    with Lines(path) as lines:
        first = (lines.next_content() or "").strip()
    if first.upper().startswith("ITEM:") or format_suffix(path) in (".dump", ".lammpstrj"):
        return lammps_dump.read_frames
    return (
        xyz.read_frames if first.isdecimal() or format_suffix(path) in (".xyz", ".extxyz") else lammps_data.read_frames
    )


class FrameReader:
    """Steps through a file's frames. Every method is collective.

    Args:
        units: the unit system to give frames in. A file with units of its own is converted to it, or refused. With
            None, the file's own; or "lj" if it has none.
        convert: with False, numbers stay as they are in the file.
        file_units: those of a file that does not say.
    """

    def __init__(
        self, comm: Comm, path: Path, units: str | None = None, convert: bool = True, file_units: str | None = None
    ) -> None:
        self._file_units = file_units and one_of("file_units", file_units, STORED_UNITS)
        self.may_be_empty = False
        self._comm, self.path, self._units, self._convert = comm, path, units, convert
        self._body: Body | None = None
        self._frames: Any = None
        self.index = -1
        self.header: Header
        self._most_particles = most_particles(comm)
        with comm.together():
            if comm.rank == 0:
                self._frames = _reader_for(path)(path)

    def close(self) -> None:
        if self._frames:
            self._frames.close()

    def _unless_cut(self, action: Callable[[], Any]) -> Any:
        """Do this on rank 0. A later frame that a killed job cut short ends the file, with a warning and None."""
        try:
            return self._comm.on_root(action)
        except CutShortError as error:
            if self.index < 1 and not self.may_be_empty:
                raise
            log.warning("the last frame is incomplete, and was dropped: %s", error)
            self.close()
            return None

    def advance(self) -> bool:
        """Go to the next frame, and read its header. Returns whether there is one."""

        def next_header() -> Header | None:
            header, self._body = next(self._frames, (None, None))
            if header and header.count > self._most_particles:
                raise InputError(
                    f"{self.path} claims {header.count} particles, which cannot fit in memory. Check its header."
                )
            return header

        self.index += 1
        header = self._unless_cut(next_header)
        if header is None and self.index == 0 and not self.may_be_empty:
            raise InputError(f"{self.path} holds no frames")
        if header:
            self.header = header
            self._find_units()
        return header is not None

    def _find_units(self) -> None:
        header, stated = self.header, self._file_units
        if stated and header.units and (header.scale or STORED_UNITS.get(header.units)) != STORED_UNITS[stated]:
            raise InputError(f"{self.path} says its own units, which are not {stated}. Remove file_units.")
        if self._convert and not header.scale and (header.units or stated) in STORED_UNITS.keys() - {"real"}:
            header.scale = STORED_UNITS[header.units or stated or ""]
        header.units = "real" if stated or (header.scale and header.units == "metal") else header.units

    def skip(self) -> bool:
        """Pass over this frame's rows. Returns whether they were complete."""
        return self._unless_cut(lambda: self._body.skip() or True) is not None  # type: ignore[union-attr,func-returns-value]

    def load(self) -> System | None:
        """This frame, or None if it is incomplete."""
        comm = self._comm
        tables: dict[str, list[Columns]] = {}
        shares: list[Columns] = []

        def next_chunk() -> str:
            name, columns = next(self._body.chunks, ("", {}))  # type: ignore[union-attr]
            split = {key: np.array_split(values, comm.size) for key, values in columns.items()}
            shares[:] = [{key: parts[rank] for key, parts in split.items()} for rank in range(comm.size)]
            return name

        while name := self._unless_cut(next_chunk):
            tables.setdefault(name, []).append(comm.scatter(shares))
        if name is None:
            return None
        self.header = comm.broadcast(self.header)
        try:
            return self._assemble({name: concatenate(tables.pop(name)) for name in list(tables)})
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _assemble(self, tables: dict[str, Columns]) -> System:
        comm, header = self._comm, self.header
        if "particles" not in tables:
            raise InputError(f"the frame at step {header.step} has no particles")
        columns, types, box = tables.pop("particles"), header.types, header.box
        if header.sort_types:
            types, order = index_names(types)
            columns["type"] = order[columns["type"]]
        distinct = {}
        for name, labels in header.names.items():
            distinct[name], order = index_names(labels)
            columns[name] = order[columns[name]]
        if header.masses:
            columns["mass"] = np.array([header.masses.get(k, 0.0) for k in range(len(types))])[columns["type"]]
        if "velocities" in tables:
            velocities = tables.pop("velocities")
            rows, found = Directory(comm, velocities.pop("id"), velocities).look_up(columns["id"])
            columns |= rows
        else:
            found = np.ones(len(columns["id"]), bool)
        units, scale = "lj", {}
        if self._convert:
            units, scale = self._units or header.units or "lj", header.scale
            if header.units not in (None, "lj", "real"):
                raise InputError(
                    f"it is in LAMMPS {header.units} units, and only lj, real and metal are supported. "
                    "Convert it to real units."
                )
            if header.units not in (None, units):
                raise InputError(
                    f"it is in {header.length_unit or header.units} units, not in {units}. "
                    f'Set units = "{header.units}".'
                )
            if header.coefficients and scale.get("energy", 1.0) != 1:
                log.warning(
                    "%s: its Coeffs are not in real units, and were left out. Give them in the case.", self.path
                )
                header.coefficients = {}
            if units == "real" and header.units is None and header.is_often_ase:
                header.warnings += [text for name, text in _WITHOUT_UNITS.items() if name in columns]
        for name in columns.keys() & scale:
            columns[name] = columns[name] * scale[name]
        length = scale.get("position", 1.0)
        box = Box(box.lengths * length, box.origin * length, box.tilt * length, box.periodic, box.dimensions)
        system = System(comm, box, units_named(units), types, columns)
        system.names = distinct
        system.require_unique_ids()
        if (still := smallest(comm, columns["id"][~found])) is not None:
            raise InputError(f"Velocities has no line for atom {still}")
        for kind, names in header.term_types.items():
            system.set_terms(kind, names, tables[kind]["rows"] if kind in tables else term_rows(kind, None))
        system.step, system.time = header.step, header.time * scale.get("time", 1.0)
        system.coefficients, system.special = header.coefficients, header.special or system.special
        system.hbar = header.hbar or system.hbar
        system.images_known &= header.images_known
        return system

    def frames(self, wanted: Callable[[int], bool] = lambda index: True, stop: int | None = None) -> Iterator[System]:
        told: set[str] = set()
        with closing(self):
            while (stop is None or self.index + 1 < stop) and self.advance():
                if not wanted(self.index):
                    self.skip()
                elif (frame := self.load()) is not None:
                    warn_of(self.path, self.header, told)
                    yield frame


def warn_of(path: Path, header: Header, told: set[str]) -> None:
    """Say what the reader of a frame left out or assumed, unless that is among what was `told`."""
    for warning in header.warnings:
        if warning not in told:
            log.warning("%s: %s", path, warning)
            told.add(warning)


def count_frames(comm: Comm, path: Path) -> int:
    """The complete frames of a file. Collective."""
    count = 0
    with closing(FrameReader(comm, path)) as reader:
        while reader.advance() and reader.skip():
            count += 1
    return count


def read_frame(reader: FrameReader, frame: int) -> System:
    whole("frame", abs(frame), 0)
    index = frame if frame >= 0 else count_frames(reader._comm, reader.path) + frame
    found = list(reader.frames(lambda k: k == index, index + 1))
    if not found:
        raise InputError(
            f"{reader.path} has no frame {frame}: it holds {count_frames(reader._comm, reader.path)}, counted from 0"
        )
    return found[0]


def read(
    file: PathLike, *, units: str | None = None, frame: int = 0, file_units: str | None = None, comm: Any = None
) -> System:
    """One frame of a particle file, as a system whose step and time are 0. Collective.

    Args:
        units: "lj" or "real". A file with units of its own is converted, or refused if it cannot be. By default the
            file's own, and "lj" if it has none.
        frame: counted from 0, or from -1 at the end.
        file_units: of a file that does not say: "real", "metal", "gromacs" or "ase". By default, `units`.
        comm: an mpi4py communicator. By default, all ranks.
    """
    reader = FrameReader(as_comm(comm), Path(file), units, file_units=file_units)
    system = read_frame(reader, frame)
    if reader.header.residues_as_molecules:
        warn_of_residues(reader.path, system)
    system.step, system.time = 0, 0.0
    return system
