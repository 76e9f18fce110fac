"""Take a growing HDF5 file back to a checkpoint, whatever a kill has done to it since.

HDF5 rewrites its superblock, object headers and B-trees in place, so a kill can leave them torn. But raw data is only
ever appended. Everything else, which is little, is copied into the checkpoint; writing it back and cutting the file to
its old length gives the file as it was.
"""

import itertools
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hpccg.io.files import sync


def new_chunks(dataset: Any, known_rows: int) -> list[tuple[int, int]]:
    """The byte ranges of the chunks that were added since the dataset had `known_rows` rows."""
    axes = [range(0, length, step) for length, step in zip(dataset.shape, dataset.chunks, strict=True)]
    axes[0] = range(known_rows + -known_rows % dataset.chunks[0], dataset.shape[0], dataset.chunks[0])
    found = (dataset.id.get_chunk_info_by_coord(corner) for corner in itertools.product(*axes))
    return [(chunk.byte_offset, chunk.byte_offset + chunk.size) for chunk in found]


def _subtract(ranges: list[tuple[int, int]], holes: list[tuple[int, int]]) -> list[tuple[int, int]]:
    edges = sorted(
        [(at, 1 - 2 * k) for ends in ranges for k, at in enumerate(ends)]
        + [(at, 2 * k - 1) for ends in holes for k, at in enumerate(ends)]
    )
    depths = itertools.accumulate(change for _, change in edges)
    return [
        (start, end)
        for (start, _), (end, _), depth in zip(edges, edges[1:], depths, strict=False)
        if depth > 0 and end > start
    ]


def _read(path: Path, ranges: list[tuple[int, int]]) -> bytes:
    with open(path, "rb") as file:
        return b"".join(os.pread(file.fileno(), end - start, start) for start, end in ranges)


def take_snapshot(
    path: Path, earlier: dict[str, Any] | None, raw: list[tuple[int, int]], probe: tuple[int, int]
) -> dict[str, Any]:
    """A snapshot of a flushed file. `raw` has the ranges of data added since the `earlier` one.

    The range `probe` must be data that is already written. It tells this file from another of the same name.
    """
    sync(path)
    size = path.stat().st_size
    ranges = [(start, end) for start, end in earlier["ranges"].tolist()] if earlier else []
    ranges = _subtract([*ranges, (min(earlier["size"], size) if earlier else 0, size)], [*raw, (size, 2**62)])
    return {
        "size": size,
        "ranges": np.array(ranges, np.int64).reshape(-1, 2),
        "bytes": np.frombuffer(_read(path, ranges), np.uint8),
        "probe": list(probe),
        "checksum": zlib.crc32(_read(path, [probe])),
        "data_end": max([earlier["data_end"] if earlier else 0, *(end for _, end in raw)]),
    }


def matches(path: Path, snapshot: dict[str, Any]) -> bool:
    """Whether the file still holds the data that it held at the snapshot."""
    return (
        path.stat().st_size >= snapshot["data_end"]
        and zlib.crc32(_read(path, [snapshot["probe"]])) == snapshot["checksum"]
    )


def roll_back(path: Path, snapshot: dict[str, Any]) -> None:
    with open(path, "r+b") as file:
        done = 0
        for start, end in snapshot["ranges"].tolist():
            file.seek(start)
            done += file.write(snapshot["bytes"][done : done + end - start].tobytes())
        file.truncate(snapshot["size"])
    sync(path)
