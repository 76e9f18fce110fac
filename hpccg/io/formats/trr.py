"""GROMACS TRR trajectories, in single or double precision.

They are read directly, since MDAnalysis rounds double precision to single and writes index files beside the data.
"""

import struct
from pathlib import Path
from typing import IO

import numpy as np

from hpccg.errors import InputError
from hpccg.io.formats.cells import upright_box
from hpccg.io.formats.frames import Body, Chunks, Frames, Header
from hpccg.io.text import CHUNK_ROWS, CutShortError, open_bytes
from hpccg.system.units import STORED_UNITS

MAGIC = 1993
_HEAD = struct.Struct(">3i12s13i")
_WRITE_POSITIONS = "To use them, run with nstxout equal to nstvout and nstfout."


def read_frames(path: Path) -> Frames:
    """The frames that have positions. GROMACS also writes frames of velocities or forces alone."""
    with open_bytes(path) as file:
        length, start = file.seek(0, 2), 0
        warnings: list[str] = []
        has_positions = False
        while start < length:
            file.seek(start)
            head = file.read(_HEAD.size)
            cut = CutShortError(f"{path}: the file ends inside the frame at byte {start}. Is it cut short?")
            if len(head) < _HEAD.size:
                raise cut
            magic, _, _, _, *sizes, count, step, _ = _HEAD.unpack(head)
            box_size, virial_size, pressure_size, blocks = sizes[2], sizes[3], sizes[4], sizes[7:]
            width = box_size // 9
            if magic != MAGIC or min(*sizes, count - 1) < 0 or (box_size and not {*blocks} <= {0, 3 * count * width}):
                raise InputError(
                    f"{path}: there is no TRR frame at byte {start}. Is it a GROMACS TRR file, and undamaged?"
                )
            if width not in (4, 8):
                raise InputError(f"{path}: the frame at byte {start} has no box. Only periodic systems are read.")
            real = np.dtype(f">f{width}")
            data = start + _HEAD.size + 2 * width + box_size + virial_size + pressure_size
            if data + sum(blocks) > length:
                raise cut
            numbers = np.frombuffer(file.read(11 * width), real).astype(float)
            start = data + sum(blocks)
            if not blocks[0]:
                warnings = [f"its frames that have no positions were left out. {_WRITE_POSITIONS}"]
            else:
                has_positions = True
                try:
                    box = upright_box(numbers[2:].reshape(3, 3))
                except InputError as error:
                    raise InputError(f"{path}, step {step}: {error}") from None
                header = Header(
                    box,
                    count,
                    step,
                    float(numbers[0]),
                    "real",
                    "nm",
                    STORED_UNITS["gromacs"],
                    has_ids=False,
                    types=["1"],
                    has_single_times=width == 4,
                    warnings=list(warnings),
                    share=start / length,
                )
                offsets = {
                    name: data + sum(blocks[:k])
                    for k, name in enumerate(("position", "velocity", "force"))
                    if blocks[k]
                }
                yield header, Body(_chunks(file, offsets, count, real))
        if not has_positions:
            raise InputError(f"{path} has velocities or forces, but no frame with positions. {_WRITE_POSITIONS}")


def _chunks(file: IO[bytes], offsets: dict[str, int], count: int, real: np.dtype) -> Chunks:
    for first in range(0, count, CHUNK_ROWS):
        rows = min(CHUNK_ROWS, count - first)
        columns = {"id": first + 1 + np.arange(rows), "type": np.zeros(rows, np.int32)}
        for name, offset in offsets.items():
            file.seek(offset + 3 * first * real.itemsize)
            with np.errstate(invalid="ignore"):  # a damaged number is named later, with its particle
                columns[name] = np.frombuffer(file.read(3 * rows * real.itemsize), real).astype(float).reshape(-1, 3)
        yield "particles", columns
