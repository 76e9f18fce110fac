"""GROMACS GRO files, of any number of frames and decimals. An atom's name is also its type."""

import itertools
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.io.formats.cells import upright_box
from hpccg.io.formats.frames import Body, Frames, Header
from hpccg.io.text import CHUNK_ROWS, CutShortError, Lines, Rows
from hpccg.parallel.comm import Columns
from hpccg.system.limits import most_particles_on_one_rank
from hpccg.system.units import STORED_UNITS

NAMES = ("x", "y", "z", "vx", "vy", "vz")
RESIDUE_WRAP = 100_000  # the number that follows 99999 is 0


def read_frames(path: Path) -> Frames:
    with Lines(path) as lines:
        for index in itertools.count():
            title, line = "".join(lines.take(1)), lines.next_content()
            if line is None and index and not title.strip():
                return
            count = lines.numbers((line or lines.require_content("the atoms")).split(), "the number of atoms", int, 1)[
                0
            ]
            if not 0 < count <= most_particles_on_one_rank():
                raise lines.error(f"{count} atoms are none, or cannot fit in memory. Check this line.")
            parts = [_atoms(lines, min(CHUNK_ROWS, count - first)) for first in range(0, count, CHUNK_ROWS)]
            columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[-1]}
            header = _header(lines, title, count, index)
            columns |= {"id": np.arange(count) + 1, "type": header.index_types(columns["atom_name"])}
            columns |= {name: header.index_names(name, columns[name]) for name in ("atom_name", "residue_name")}
            columns |= _residues(columns["residue"], columns["residue_name"])
            header.residues_as_molecules = True
            yield header, Body(iter([("particles", columns)]))


def _residues(numbers: NDArray, names: NDArray) -> Columns:
    """Each atom's residue number, counted on where it wraps round; and its residue's place in the file."""
    jumps = np.diff(numbers)
    wraps = np.cumsum(np.append(0, jumps == 1 - RESIDUE_WRAP))
    is_first = np.append(True, (jumps != 0) | (np.diff(names) != 0))
    return {"residue": numbers + RESIDUE_WRAP * wraps, "molecule": np.cumsum(is_first)}


def _atoms(lines: Lines, count: int) -> Columns:
    first, text = lines.number + 1, lines.take(count)
    if len(text) < count or not text[-1].endswith("\n"):
        raise CutShortError(f"{lines.path}: the file ends at line {lines.number}, inside its atoms. Is it cut short?")
    points = [match.start() for match in re.finditer(r"\.", text[0][20:])]
    if len(points) not in (3, 6) or "\t" in text[0]:
        raise lines.error(
            "expected an atom in the fixed columns of a GRO file. Check the count, and use no tabs.", first
        )
    width, names = points[1] - points[0], NAMES[: len(points)]
    starts = range(20, 20 + width * len(names), width)
    for k, line in enumerate(text):
        if len(names) == 3 and line[starts.stop :].count(".") == 3:
            raise lines.error("this atom has a velocity, but the first has none. Give one to all or none.", first + k)
    fields = [slice(0, 5), *(slice(k, k + width) for k in starts)]
    spaced = [" ".join(line[field].strip() or "?" for field in fields) + "\n" for line in text]
    layout = [("residue", int), *((name, float) for name in names)]
    table = Rows(lines, spaced, range(first, first + count), "atoms").parse(layout)
    columns = {
        "residue": table["residue"],
        "residue_name": np.array([line[5:10].strip() or "X" for line in text]),
        "atom_name": np.array([line[10:15].strip() or "X" for line in text]),
    }
    for column, triple in zip(("position", "velocity"), np.reshape(names, (-1, 3)), strict=False):
        columns[column] = np.column_stack([table[name] for name in triple])
    return columns


def _header(lines: Lines, title: str, count: int, index: int) -> Header:
    line = lines.require_content("the box")
    if len(words := line.split()) not in (3, 9) and not line.endswith("\n"):
        raise CutShortError(f"{lines.path}: the file ends at line {lines.number}, inside its box. Is it cut short?")
    numbers = lines.numbers(words, "the 3 or 9 numbers of the box", float, 9 if len(words) > 3 else 3) + [0.0] * 6
    try:
        box = upright_box(np.array(numbers)[[[0, 3, 4], [5, 1, 6], [7, 8, 2]]])
    except InputError as error:
        raise lines.error(str(error)) from None
    time, step = (
        re.search(r"\bt=\s*(-?\d+\.?\d*(?:[eE][+-]?\d{1,2})?)", title),
        re.search(r"\bstep=\s*(\d{1,17})", title),
    )
    moment = int(step[1]) if step else index, float(time[1]) if time else 0.0
    header = Header(box, count, *moment, "real", "nm", STORED_UNITS["gromacs"], has_ids=False, share=lines.share())
    header.has_single_times = bool(time)
    return header
