"""The checkpoint file: every column of the particles, and a tree of state, in HDF5 with checksums.

/header            JSON: the system, and the state with each array replaced by a reference and its checksum
/arrays/N          those arrays; `blocks` among them has (first row, rows, rank, checksum) for each block
/particles/NAME    the columns, in the order of the ranks and of their rows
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
from hpccg.io.frames import Body, Chunks, Frames, Header
from hpccg.parallel.comm import Columns, Comm
from hpccg.system.box import Box
from hpccg.system.system import System
from hpccg.system.topology import term_rows
from hpccg.system.units import units_named
from hpccg.version import __version__

FORMAT, FORMAT_VERSION = "hpccg checkpoint", 1
BLOCK_ROWS = 2**16
_SYSTEM_FIELDS = ("step", "time", "term_types", "coefficients", "special", "images_known")


class Saved(NamedTuple):
    system: System
    state: dict[str, Any]
    same_ranks: bool  # each rank got back just what it wrote


class DamagedError(InputError):
    """A checkpoint is cut short or corrupted."""


def checksum_of(*arrays: NDArray) -> int:
    checksum = 0
    for array in arrays:
        checksum = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, checksum)
    return checksum


def write_checkpoint(path: Path, shown_as: Path, system: System, state: dict[str, Any]) -> None:
    """Each rank writes its own share. Collective."""
    comm, columns = system.comm, dict(system.particles)
    count = system.particles.count
    offset = comm.offset(count)
    own_blocks = [
        (
            offset + k,
            min(BLOCK_ROWS, count - k),
            comm.rank,
            checksum_of(*(values[k : k + BLOCK_ROWS] for values in columns.values())),
        )
        for k in range(0, count, BLOCK_ROWS)
    ]
    blocks = np.array([block for part in comm.in_turn(own_blocks) for block in part], np.int64)

    def lay_out() -> None:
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

        described = {name: getattr(system, name) for name in _SYSTEM_FIELDS}
        described |= {
            "box": system.box.arguments(),
            "units": system.units.name,
            "types": system.types,
            "size": system.size,
        }
        header = json.dumps(
            {
                "system": described,
                "columns": list(columns),
                "ranks": comm.size,
                "blocks": blocks,
                "state": state,
                "program": __version__,
            },
            default=refer,
        ).encode()
        row_bytes = sum(values.itemsize * math.prod(values.shape[1:]) for values in columns.values())
        with writing(shown_as):
            reserve(
                path, 0, system.size * row_bytes + len(header) + sum(array.nbytes + 1024 for array in arrays) + 2**15
            )
            with hdf5.open_file(
                path, "w", libver=("v108", "v108")
            ) as file:  # these headers have checksums of their own
                file.attrs.update(
                    format=np.bytes_(FORMAT),
                    format_version=FORMAT_VERSION,
                    step=system.step,
                    checksum=zlib.crc32(header),
                )
                file["header"] = np.frombuffer(header, np.uint8)
                for k, array in enumerate(arrays):
                    file[f"arrays/{k}"] = array
                for name, values in columns.items():
                    hdf5.create_dataset(
                        file.require_group("particles"), name, (system.size, *values.shape[1:]), values.dtype
                    )
            reserve(path, 0, path.stat().st_size)

    comm.on_root(lay_out)
    shared = hdf5.SharedFile(comm, path, shown_as)
    shared.write([(f"particles/{name}", slice(offset, offset + count), values) for name, values in columns.items()])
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


def _read_block(file: Any, header: dict[str, Any], block: NDArray) -> Columns:
    first, rows, _, checksum = block.tolist()
    columns = {name: file["particles"][name][first : first + rows] for name in header["columns"]}
    if checksum_of(*columns.values()) != checksum:
        raise ValueError(f"the checksum of particle rows {first} to {first + rows} is wrong")
    return columns


def read_checkpoint(comm: Comm, path: Path) -> Saved:
    """Collective."""
    with comm.together(), _checked(path), hdf5.open_file(path) as file:
        header = _read_header(path, file)
        blocks, described, same_ranks = header["blocks"], header["system"], header["ranks"] == comm.size
        readers = blocks[:, 2] if same_ranks else (blocks[:, 0] + blocks[:, 1] // 2) * comm.size // described["size"]
        blocks = blocks[readers == comm.rank]
        datasets = {name: file["particles"][name] for name in header["columns"]}
        columns = {name: np.empty((blocks[:, 1].sum(), *data.shape[1:]), data.dtype) for name, data in datasets.items()}
        for block, end in zip(blocks, np.cumsum(blocks[:, 1]), strict=True):
            for name, values in _read_block(file, header, block).items():
                columns[name][end - len(values) : end] = values
    system = System(
        comm, Box(**described["box"]), units_named(described["units"]), described["types"], {"id": columns.pop("id")}
    )
    for name in list(columns):  # one at a time, so that only one is ever held twice
        system.particles[name] = columns.pop(name)
    for name in _SYSTEM_FIELDS:
        setattr(system, name, described[name])
    return Saved(system, header["state"], same_ranks)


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
            length_unit="Angstrom" if described["units"] == "real" else None,
            **{name: described[name] for name in _SYSTEM_FIELDS},
        )

        def chunks() -> Chunks:
            with _checked(path):
                for block in header["blocks"]:
                    columns = _read_block(file, header, block)
                    for kind in frame.term_types:
                        yield kind, {"rows": term_rows(kind, columns.pop(kind))}
                    yield (
                        "particles",
                        {name: values for name, values in columns.items() if name not in ("listed_at", "special")},
                    )

        yield frame, Body(chunks())
