"""XYZ files whose comment line gives the cell: extended XYZ, or `cell: lx ly lz`."""

import itertools
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from hpccg.errors import InputError
from hpccg.io.files import SharedText
from hpccg.io.formats.cells import Cell, any_cell
from hpccg.io.formats.frames import Chunks, Frames, Header, text_body
from hpccg.io.text import NAME, Lines, Rows, as_words, shown, vectors
from hpccg.parallel.comm import Columns
from hpccg.parallel.tables import sort_rows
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
_PROPERTIES_READ = _PROPERTIES | {"momentum": "momenta:R:3"}
# By the name of a property. Where a file has two for one column, the one that comes first here is read.
_COLUMNS = {text.split(":")[0]: column for column, text in _PROPERTIES_READ.items()} | {
    "positions": "position",
    "force": "force",
    "vel": "velocity",
    "velocities": "velocity",
    "mass": "mass",
    "initial_charges": "charge",
    "charges": "charge",
    "z": "type",
    "type": "type",
}
_KINDS = {"S": NAME, "R": float, "I": int}
_FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
_KEY = re.compile(r"""(\w+)"?\s*=\s*("(?:\\.|[^"\\])*"|'[^']*'|\{[^}]*\}|\[(?:[^][]|\[[^][]*\])*\]|\S+)""")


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
            keys = {key.lower(): re.findall(r"""[^][{}"',\s]+""", value) for key, value in _KEY.findall(comment)}
            header, cell = _header(lines, comment, keys, count, index)
            header.share = lines.share()
            rows = lines.rows(count, "atoms of a frame")
            properties = " ".join(keys.get("properties", []))
            yield header, text_body(rows, partial(_chunks, lines, header, properties, cell))


def _header(lines: Lines, comment: str, keys: dict[str, list[str]], count: int, index: int) -> tuple[Header, Cell]:
    def numbers(key: str, count: int, default: list[float]) -> list[float]:
        return lines.numbers(keys[key], f"{count} numbers for {key}", float, count) if key in keys else default

    if "lattice" in keys:
        lattice = np.reshape(numbers("lattice", 9, []), (3, 3))
    elif match := re.search(r"cell:\s*(\S+\s+\S+\s+\S+)((\s+[-+\d.eE]+(?!\S))*)", comment, re.IGNORECASE):
        lattice = np.diag(lines.numbers(match[1].split(), "three cell lengths", float, 3))
        more = match[2].split()
        if len(more) >= 3 and lines.numbers(more, "the angles of the cell") != [90.0] * 3:
            raise lines.error(
                '`cell:` takes three lengths. Give a tilted cell as Lattice="ax ay az bx by bz cx cy cz".'
            )
    else:
        lines.put_back(lines.require_content("the atoms"))
        raise InputError(
            f'{lines.path}: the comment line {shown(comment)} gives no cell. Add Lattice="lx 0 0 0 ly 0 0 0 lz" to it.'
        )
    origin, periodic = np.array(numbers("origin", 3, [0.0] * 3)), _periodic(lines, keys.get("pbc", ["T"]))
    try:
        cell = any_cell(lattice, origin, periodic)
    except InputError as error:
        raise lines.error(str(error)) from None
    step = " ".join(keys.get("step", [])).removesuffix(".0")
    units = " ".join(keys.get("units", [])).lower() or None
    if units not in (None, "lj", "real", "metal"):
        raise lines.error(f"units={units} is not known. Use lj, real or metal, or remove it and give `file_units`.")
    return Header(
        cell.box,
        count,
        lines.numbers([step], "a whole number for step", int)[0] if step else index,
        numbers("time", 1, [0.0])[0],
        units=units,
        is_often_ase=True,
    ), cell


def _periodic(lines: Lines, words: list[str]) -> list[bool]:
    if len(words) not in (1, 3) or not all(word.lower() in _FLAGS for word in words):
        raise lines.error(f'pbc must be three flags, as in pbc="T T F", not {shown(" ".join(words))}')
    return [_FLAGS[word.lower()] for word in words] * (3 // len(words))


def _layout(lines: Lines, header: Header, properties: str) -> tuple[list[tuple[str, object]], dict[str, list[str]]]:
    """The name and type of each field of a row, and the fields of each column that is read."""
    if not re.fullmatch(r"([^:]+:[SRILsril]:\d{1,3}(:|$))+", properties):
        raise lines.error(f"Properties must be a list of name:kind:width, with the kinds S, R, I or L: {properties!r}")
    parts = properties.split(":")
    widths = {name.lower(): int(width) for name, width in zip(parts[:-2:3], parts[2::3], strict=True)}
    if len(widths) < len(parts) // 3:
        raise lines.error(f"Properties has a name twice: {properties!r}")
    fields = {name: [f"{name}{k + 1}" for k in range(width)] for name, width in widths.items()}
    kinds: dict[str, object] = {}
    found: dict[str, list[str]] = {}
    for name, column in _COLUMNS.items():
        if name in fields and column not in found:
            _, kind, width = _PROPERTIES_READ[column].split(":")
            if widths[name] != int(width):
                raise lines.error(f"the property {name} has {widths[name]} columns, but must have {width}")
            found[column], kinds[name] = fields[name], _KINDS[kind]
    if "position" not in found:
        raise lines.error("Properties has no pos:R:3")
    if "momentum" in found and not found.keys() & {"mass", "velocity"}:
        header.warnings.append("its momenta were left out, since it has no masses. Add masses:R:1 to get velocities.")
    header.leave_out([name for name in fields if name not in kinds and _COLUMNS.get(name) != "type"])
    return [(field, kinds.get(name)) for name in fields for field in fields[name]], found


def _chunks(lines: Lines, header: Header, properties: str, cell: Cell, chunks: Iterator[Rows]) -> Chunks:
    layout, found = _layout(lines, header, properties or "species:S:1:pos:R:3")
    header.has_ids, done = "id" in found, 0
    for rows in chunks:
        extra = [] if properties else [("extra", None)] * (len(rows.words(0)) - len(layout))
        if extra and not done:
            header.warnings.append("the columns after x y z were left out. Name them with Properties= to read them.")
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
            columns[name] = columns[name] @ cell.rotation
        if "image" in columns:
            columns["image"] = columns["image"] * cell.signs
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
