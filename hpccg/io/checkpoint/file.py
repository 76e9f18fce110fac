"""The checkpoint file: every column of the particles, and a tree of state, in HDF5 with checksums.

/header            JSON: the system, and the state with each array replaced by a reference and its checksum
/arrays/N          those arrays. A table's `blocks` has (first row, rows, rank, checksum) for each block of rows
/particles/NAME    the columns, in the order of the ranks and of their rows
/rows/N/NAME       likewise, what observers keep for each particle or site

Version 2 has the layout of version 1. It differs in the observers of a coarse-graining job: see `states/migration.py`.
"""

import json
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import HpccgError, InputError
from hpccg.io import hdf5
from hpccg.io.files import reserve, sync, writing
from hpccg.io.formats.frames import Body, Chunks, Frames, Header
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.tables import OwnRows
from hpccg.system.box import Box
from hpccg.system.system import System
from hpccg.system.topology import term_rows
from hpccg.system.units import units_named
from hpccg.version import __version__

FORMAT, FORMAT_VERSION = "hpccg checkpoint", 2
BLOCK_BYTES = 2**23
_SYSTEM_FIELDS = ("step", "time", "term_types", "coefficients", "special", "images_known")
_OPTIONAL_FIELDS = ("sized_for", "swapped", "names", "ties", "massless_types")  # a file may lack them


class Saved(NamedTuple):
    system: System
    state: dict[str, Any]
    same_ranks: bool  # each rank got back just what it wrote
    version: int  # of the format


class DamagedError(InputError):
    """A checkpoint is cut short or corrupted."""


def checksum_of(*arrays: NDArray) -> int:
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, checksum)
    return checksum


class _Table:
    """Columns that each rank writes its own rows of, in blocks with checksums. Collective."""

    def __init__(self, comm: Comm, group: str, columns: Columns) -> None:
        count, self.row_bytes = len(columns["id"]), sum(v.itemsize * math.prod(v.shape[1:]) for v in columns.values())
        first, rows = comm.offset(count), max(BLOCK_BYTES // self.row_bytes, 1)
        blocks = [
            (
                first + k,
                min(rows, count - k),
                comm.rank,
                checksum_of(*(values[k : k + rows] for values in columns.values())),
            )
            for k in range(0, count, rows)
        ]
        blocks = [block for part in comm.in_turn(blocks) for block in part]
        self.size = comm.sum(count)
        self.described = {"group": group, "columns": list(columns), "blocks": np.array(blocks, np.int64).reshape(-1, 4)}
        self.pieces = [(f"{group}/{name}", slice(first, first + count), values) for name, values in columns.items()]


def _with_tables(comm: Comm, value: Any, tables: list[_Table]) -> Any:
    """The state, with each `OwnRows` moved to `tables`. Collective."""
    if isinstance(value, OwnRows):
        tables.append(_Table(comm, f"rows/{len(tables)}", value.columns))
        return {"$rows": tables[-1].described}
    if isinstance(value, dict):
        return {key: _with_tables(comm, entry, tables) for key, entry in value.items()}
    return [_with_tables(comm, entry, tables) for entry in value] if isinstance(value, list) else value


def _lay_out(path: Path, content: dict[str, Any], tables: list[_Table]) -> None:
    arrays: list[NDArray] = []

    def refer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc":
            raise InputError(
                f"a checkpoint cannot hold {type(value).__name__}. "
                "Keep state as numbers, text, lists, dicts and arrays."
            )
        arrays.append(value)
        return {"$array": len(arrays) - 1, "checksum": checksum_of(value)}

    header = json.dumps(content, default=refer).encode()
    sizes = [
        len(header),
        *(array.nbytes for array in arrays),
        *(table.size * table.row_bytes + 2**14 for table in tables),
    ]
    reserve(path, 0, sum(sizes) + 1024 * len(sizes) + 2**14)
    # In this version of HDF5's format, its own headers have checksums.
    with hdf5.open_file(path, "w", libver=("v108", "v108")) as file:
        step, checksum = content["system"]["step"], zlib.crc32(header)
        file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION, step=step, checksum=checksum)
        file["header"] = np.frombuffer(header, np.uint8)
        for k, array in enumerate(arrays):
            file[f"arrays/{k}"] = array
        for table in tables:
            for name, _, values in table.pieces:
                group, _, column = name.rpartition("/")
                hdf5.create_dataset(file.require_group(group), column, (table.size, *values.shape[1:]), values.dtype)
    reserve(path, 0, path.stat().st_size)


def write_checkpoint(path: Path, shown_as: Path, system: System, state: dict[str, Any]) -> None:
    """Each rank writes its own share. Collective."""
    comm = system.comm
    tables = [_Table(comm, "particles", dict(system.particles))]
    described = {name: getattr(system, name) for name in (*_SYSTEM_FIELDS, *_OPTIONAL_FIELDS)}
    described |= {"box": system.box.arguments(), "units": system.units.name, "types": system.types, "size": system.size}
    content = {"program": __version__, "ranks": comm.size, "system": described, "particles": tables[0].described}
    content["state"] = _with_tables(comm, state, tables)
    with comm.together(), writing(shown_as):
        if comm.rank == 0:
            _lay_out(path, content, tables)
    shared = hdf5.SharedFile(comm, path, shown_as)
    shared.write([piece for table in tables for piece in table.pieces])
    shared.flush()
    shared.close()
    with comm.together(), writing(shown_as):
        if comm.rank == 0:
            sync(path)


def is_checkpoint(path: Path) -> bool:
    with hdf5.open_to_read(path) as file, _checked(path):
        return "format" in file.attrs and file.attrs["format"] == FORMAT.encode()


@contextmanager
def _checked(path: Path) -> Iterator[None]:
    try:
        yield
    except HpccgError:
        raise
    except (*hdf5.ERRORS, MemoryError) as error:
        raise DamagedError(f"{path} is cut short or corrupted ({error})") from None


def _read_header(path: Path, file: Any) -> dict[str, Any]:
    if file.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {file.attrs['format_version']}, from a newer hpccg. Upgrade to read it."
        )
    text = file["header"][()].tobytes()
    if zlib.crc32(text) != file.attrs["checksum"]:
        raise ValueError("the header's checksum is wrong")

    def resolve(entry: dict[str, Any]) -> Any:
        if "$array" not in entry:
            return entry
        array = np.asarray(file[f"arrays/{entry['$array']}"][()])
        if checksum_of(array) != entry["checksum"]:
            raise ValueError("an array's checksum is wrong")
        return array

    return json.loads(text, object_hook=resolve)


def _read_block(file: Any, table: dict[str, Any], block: NDArray) -> Columns:
    first, rows, _, checksum = block.tolist()
    columns = {name: file[table["group"]][name][first : first + rows] for name in table["columns"]}
    if checksum_of(*columns.values()) != checksum:
        raise ValueError(f"the checksum of rows {first} to {first + rows} of /{table['group']} is wrong")
    return columns


def _read_share(comm: Comm, file: Any, table: dict[str, Any], same_ranks: bool) -> Columns:
    blocks = table["blocks"]
    readers = blocks[:, 2] if same_ranks else (blocks[:, 0] + blocks[:, 1] // 2) * comm.size // blocks[:, 1].sum()
    blocks = blocks[readers == comm.rank]
    datasets = {name: file[table["group"]][name] for name in table["columns"]}
    columns = {name: np.empty((blocks[:, 1].sum(), *data.shape[1:]), data.dtype) for name, data in datasets.items()}
    for block, end in zip(blocks, np.cumsum(blocks[:, 1]), strict=True):
        for name, values in _read_block(file, table, block).items():
            columns[name][end - len(values) : end] = values
    return columns


def read_checkpoint(comm: Comm, path: Path) -> Saved:
    """Collective."""
    with comm.together(), _checked(path), hdf5.open_file(path) as file:
        header, version = _read_header(path, file), int(file.attrs["format_version"])
        described, same_ranks = header["system"], header["ranks"] == comm.size

        def with_rows(value: Any) -> Any:
            if isinstance(value, dict) and "$rows" in value:
                return OwnRows(_read_share(comm, file, value["$rows"], same_ranks))
            if isinstance(value, dict):
                return {key: with_rows(entry) for key, entry in value.items()}
            return list(map(with_rows, value)) if isinstance(value, list) else value

        columns, state = _read_share(comm, file, header["particles"], same_ranks), with_rows(header["state"])
    system = System(
        comm, Box(**described["box"]), units_named(described["units"]), described["types"], {"id": columns.pop("id")}
    )
    for name in list(columns):  # one at a time, so that only one is ever held twice
        system.particles[name] = columns.pop(name)
    for name in described.keys() & {*_SYSTEM_FIELDS, *_OPTIONAL_FIELDS}:
        setattr(system, name, described[name])
    system.massless = set(system.massless_types)
    return Saved(system, state, same_ranks, version)


def read_frames(path: Path) -> Frames:
    """A checkpoint as a particle file of one frame."""
    with _checked(path), hdf5.open_file(path) as file:
        header = _read_header(path, file)
        described = header["system"]
        frame = Header(
            Box(**described["box"]),
            described["size"],
            units=described["units"],
            types=described["types"],
            names=described.get("names", {}),
            length_unit="Angstrom" if described["units"] == "real" else None,
            **{name: described[name] for name in _SYSTEM_FIELDS},
        )

        def chunks() -> Chunks:
            with _checked(path):
                for block in header["particles"]["blocks"]:
                    columns = _read_block(file, header["particles"], block)
                    for kind in frame.term_types:
                        yield kind, {"rows": term_rows(kind, columns.pop(kind))}
                    yield (
                        "particles",
                        {
                            name: values
                            for name, values in columns.items()
                            if name not in ("listed_at", "special", "clusters", *described.get("ties", ()))
                        },
                    )

        yield frame, Body(chunks())
