"""XYZ files whose comment line gives the cell: extended XYZ, or `cell: lx ly lz`."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.io.files import SharedText
from hpccg.io.formats.frames import Body, Chunks, Frames, Header
from hpccg.io.text import NAME, Lines, Rows, as_words, shown, vectors
from hpccg.parallel.comm import Columns
from hpccg.parallel.tables import sort_rows
from hpccg.system.box import box_from_vectors
from hpccg.system.system import NAME_COLUMNS, System

_PROPERTIES = {
    "type": "species:S:1",
    "position": "pos:R:3",
    "id": "id:I:1",
    "molecule": "molecule:I:1",
    "mass": "masses:R:1",
    "charge": "charge:R:1",
    "image": "image:I:3",
    "velocity": "velo:R:3",
    "force": "forces:R:3",
    "residue": "residuenumbers:I:1",  # this and the next two as ASE writes those of a PDB file
    "residue_name": "residuenames:S:1",
    "atom_name": "atomtypes:S:1",
    "molecule_name": "moleculenames:S:1",
}
_ALIASES = {"force": "force", "vel": "velocity", "velocities": "velocity", "mass": "mass", "positions": "position"}
_PROPERTIES_READ = _PROPERTIES | {"momentum": "momenta:R:3"}
_COLUMNS = {text.split(":")[0]: column for column, text in _PROPERTIES_READ.items()} | _ALIASES


def read_frames(path: Path) -> Frames:
    with Lines(path) as lines:
        for index in itertools.count():
            line = lines.next_content()
            if line is None:
                return
            count = lines.numbers(line.split(), "the number of atoms", int, 1)[0]
            if count < 0:
                raise lines.error("the number of atoms cannot be negative")
            comment = "".join(lines.take(1))
            keys = {
                key.lower(): quoted or plain
                for key, quoted, plain in re.findall(r'(\w+)\s*=\s*(?:"([^"]*)"|(\S+))', comment)
            }
            header, rotation = _header(lines, comment, keys, count, index)
            header.share = lines.share()
            rows = lines.rows(count, "atoms of a frame")
            yield header, Body(_chunks(lines, header, keys.get("properties"), rotation, rows), rows)


def _header(lines: Lines, comment: str, keys: dict[str, str], count: int, index: int) -> tuple[Header, NDArray]:
    def numbers(key: str, count: int, default: list[float], kind: type = float) -> list[float]:
        return lines.numbers(keys[key].split(), f"{count} numbers for {key}", kind, count) if key in keys else default

    if "lattice" in keys:
        cell = np.reshape(numbers("lattice", 9, []), (3, 3))
    elif match := re.search(r"cell:\s*(\S+\s+\S+\s+\S+)", comment, re.IGNORECASE):
        cell = np.diag(lines.numbers(match[1].split(), "three cell lengths", float, 3))
    else:
        lines.put_back(lines.require_content("the atoms"))
        raise InputError(
            f'{lines.path}: the comment line {shown(comment)} gives no cell. Add Lattice="lx 0 0 0 ly 0 0 0 lz" to it.'
        )
    periodic = [flag.upper().startswith(("T", "1")) for flag in (keys.get("pbc", "").split() + ["T"] * 3)[:3]]
    try:
        box, rotation = box_from_vectors(cell, np.array(numbers("origin", 3, [0.0] * 3)), periodic)
    except InputError as error:
        raise lines.error(str(error)) from None
    step = int(keys["step"]) if keys.get("step", "").isdecimal() and len(keys["step"]) < 18 else index
    return Header(
        box,
        count,
        step,
        numbers("time", 1, [0.0])[0],
        units=keys.get("units") if keys.get("units") in ("lj", "real") else None,
        is_often_ase=True,
    ), rotation


def _chunks(lines: Lines, header: Header, properties: str | None, rotation: NDArray, chunks: Iterator[Rows]) -> Chunks:
    fields = re.findall(r"([^:]+):([SRILsril]):(\d{1,3})(?::|$)", properties or "species:S:1:pos:R:3")
    layout: list[tuple[str, object]] = []
    found: dict[str, list[str]] = {}
    for name, _, width in fields:
        column = _COLUMNS.get(name.lower(), "")
        expected = _PROPERTIES_READ.get(column, "::").split(":")
        names = [f"{name}{k + 1}" for k in range(int(width))]
        used = expected[2] == width and column not in found
        found |= {column: names} if used else {}
        layout += [(each, {"S": NAME, "R": float, "I": int}[expected[1]] if used else None) for each in names]
    if "position" not in found:
        raise lines.error("Properties has no pos:R:3")
    header.has_ids, done = "id" in found, 0
    for rows in chunks:
        extra = [("extra", None)] * (len(rows.words(0)) - len(layout) if properties is None else 0)
        table = rows.parse([*layout, *extra])
        columns: Columns = {
            column: vectors(table, names) if len(names) == 3 else table[names[0]] for column, names in found.items()
        }
        count = len(rows.lines)
        columns.setdefault("id", done + 1 + np.arange(count))
        rows.require(columns["id"] >= 0, "an id cannot be negative")
        columns["type"] = header.index_types(columns.get("type", np.ones(count, int)))
        columns |= {name: header.index_names(name, columns[name]) for name in NAME_COLUMNS if name in columns}
        if (momentum := columns.pop("momentum", None)) is not None and "mass" in columns:
            rows.require(columns["mass"] > 0, "a mass must be greater than 0")
            columns.setdefault("velocity", momentum / columns["mass"][:, None])
        for name in columns.keys() & {"position", "velocity", "force"}:
            columns[name] = columns[name] @ rotation
        done += count
        yield "particles", columns


def write_frame(file: SharedText, frame: System, with_units: bool) -> None:
    """Collective."""
    atoms = sort_rows(
        frame.comm, {name: frame.particles[name] for name in _PROPERTIES if name in frame.particles}, "id"
    )
    atoms["type"] = np.array(frame.types)[atoms["type"]]
    atoms |= {column: as_words(names)[atoms[column]] for column, names in frame.names.items()}
    box = frame.box
    lattice, origin = (" ".join(map(str, values.ravel().tolist())) for values in (box.cell, box.origin))
    file.write(
        f'{frame.size}\nLattice="{lattice}" Origin="{origin}" '
        f"Properties={':'.join(_PROPERTIES[name] for name in atoms)} "
        f'pbc="{" ".join("FT"[flag] for flag in box.periodic)}" step={frame.step} '
        f"time={frame.time}{f' units={frame.units.name}' * with_units}\n"
    )
    file.write_rows(*atoms.values())
