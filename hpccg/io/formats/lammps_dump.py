"""LAMMPS text dumps, in and out."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from hpccg.io.files import SharedText
from hpccg.io.formats.frames import Chunks, Frames, Header, text_body
from hpccg.io.text import NAME, CutShortError, Lines, Rows, as_words, shown, vectors
from hpccg.parallel.comm import Columns
from hpccg.parallel.tables import sort_rows
from hpccg.system.box import Box
from hpccg.system.system import System

_SCALARS = {"id": ("id", int), "mol": ("molecule", int), "mass": ("mass", float), "q": ("charge", float)}
_VECTORS = {"image": ("ix", "iy", "iz"), "velocity": ("vx", "vy", "vz"), "force": ("fx", "fy", "fz")}
_POSITIONS = ("", "u", "s", "su")  # the suffixes of x, y and z, in order of preference
_READ = {*_SCALARS, "type", "typelabel", "element", *(name for triple in _VECTORS.values() for name in triple)}
_READ |= {axis + suffix for axis in "xyz" for suffix in _POSITIONS}
THIN = 0.25  # the height of a box in two dimensions, at most, over its width
_BOOKKEEPING = re.compile(r"procp?1?|([cfvid]|[id]2)_.+")  # ranks, and the values of computes, fixes and variables


def read_frames(path: Path) -> Frames:
    with Lines(path) as lines:
        units = None
        while (line := lines.next_content()) is not None:
            header, names = _read_header(lines, line)
            units = header.units = header.units or units
            header.share = lines.share()
            rows = lines.rows(header.count, "atoms of a frame")
            yield header, text_body(rows, partial(_chunks, lines, header, names))


def _read_header(lines: Lines, line: str) -> tuple[Header, list[str]]:
    values: dict[str, object] = {}

    def words(what: str) -> list[str]:
        line = lines.require_content(what)
        if not line.endswith("\n"):
            raise CutShortError(f"{lines.path}: the file ends at line {lines.number}, inside the header of a frame")
        return line.split()

    item = line.split()
    while True:
        title = " ".join(item[1:]).upper()
        if item[0].upper() != "ITEM:":
            error = lines.error(
                f"expected 'ITEM: ...' of a LAMMPS dump, but found {shown(' '.join(item))}. "
                "Check the NUMBER OF ATOMS before it."
            )
            raise error if line.endswith("\n") else CutShortError(str(error))
        if title.startswith("ATOMS"):
            break
        if title in ("TIMESTEP", "NUMBER OF ATOMS"):
            values["step" if title == "TIMESTEP" else "count"] = lines.numbers(words(title), f"the {title}", int, 1)[0]
        elif title == "TIME":
            values["time"] = lines.numbers(words(title), "the TIME", float, 1)[0]
        elif title == "UNITS":
            values["units"] = words(title)[0].lower()
        elif title.startswith("BOX BOUNDS") and "ABC" not in title:
            tilted = "XY" in title
            bounds = np.array([lines.numbers(words("the box"), "box bounds", float, 2 + tilted) for _ in range(3)])
            values["box"] = _box(lines, bounds, item[6 if tilted else 3 :])
        else:
            error = lines.error(
                f"{shown(' '.join(item))} is not read. Write the dump with `dump custom` or `dump atom`."
            )
            raise error if line.endswith("\n") else CutShortError(str(error))
        item = words("the atoms of a frame")
    if "box" not in values or values.get("count", -1) < 0:  # type: ignore[operator]
        raise lines.error("the frame lacks its BOX BOUNDS or NUMBER OF ATOMS")
    names = [name.lower() for name in item[2:]]
    return Header(**values, has_ids="id" in names), names  # type: ignore[arg-type]


def _overhang(tilt: np.ndarray) -> np.ndarray:
    """How far the bounding box of a tilted cell reaches below and above its bounds."""
    xy, xz, yz = tilt
    return np.array([[min(0, xy, xz, xy + xz), max(0, xy, xz, xy + xz)], [min(0, yz), max(0, yz)], [0, 0]])


def _box(lines: Lines, bounds: np.ndarray, boundaries: list[str]) -> Box:
    tilt = bounds[:, 2] if bounds.shape[1] == 3 else np.zeros(3)
    low, high = (bounds[:, :2] - _overhang(tilt)).T
    if not ((high > low) & np.isfinite(high - low)).all():
        raise lines.error("each upper box bound must be greater than the lower")
    kinds = " ".join(boundaries).lower() or "pp pp pp"  # old dumps do not say
    if not re.fullmatch(r"((pp|[fsm]{2})( |$)){3}", kinds):
        raise lines.error(
            f"the boundaries {shown(kinds)} are not known. Give three, each pp or two of f, s and m.", lines.number - 3
        )
    return Box(high - low, low, tilt, [kind == "pp" for kind in kinds.split()])


def _check_flat(lines: Lines, header: Header, names: list[str], triple: tuple[str, ...]) -> None:
    """Positions with no third column are those of a system in two dimensions."""
    for other in (f"z{suffix}" for suffix in _POSITIONS):
        if other in names:
            raise lines.error(
                f"the columns {triple[0]} {triple[1]} {other} are of different forms. Write {' '.join(triple)}."
            )
    if header.box.lengths[2] > THIN * header.box.lengths[:2].min():
        header.warnings.append(f"it has no column {triple[2]}, so all particles were put at z = 0")


def _chunks(lines: Lines, header: Header, names: list[str], chunks: Iterator[Rows]) -> Chunks:
    def has(triple: tuple[str, ...]) -> bool:
        return {*triple[:2]} <= {*names}

    triples = {suffix: tuple(axis + suffix for axis in "xyz") for suffix in _POSITIONS}
    offered = [suffix for suffix in _POSITIONS if has(triples[suffix])]
    offered = [suffix for suffix in offered if triples[suffix][2] in names] or offered
    if not offered:
        raise lines.error(
            f"the dump has no positions among its columns '{' '.join(names)}'. "
            "It needs x y z, xu yu zu, xs ys zs or xsu ysu zsu."
        )
    if triples[offered[0]][2] not in names:
        _check_flat(lines, header, names, triples[offered[0]])
    unwrapped = None if has(_VECTORS["image"]) else next((suffix for suffix in offered if "u" in suffix), None)
    type_column = next((name for name in ("type", "typelabel", "element") if name in names), "")
    kinds: dict[str, object] = {name: kind for name, (_, kind) in _SCALARS.items()} | {
        type_column: NAME,
        "element": NAME,
    }
    kinds |= {name: int if column == "image" else float for column, triple in _VECTORS.items() for name in triple}
    kinds |= {name: float for suffix in (offered[0], unwrapped or offered[0]) for name in triples[suffix]}
    done, box = 0, header.box
    header.leave_out([name for name in names if name not in _READ and not _BOOKKEEPING.fullmatch(name)])
    for name in {name for name in names if name in _READ and names.count(name) > 1}:
        raise lines.error(f"the column {name} occurs twice. Write it once.")
    for triple in _VECTORS.values():
        if not has(triple) and (lone := [name for name in triple if name in names]):
            header.warnings.append(f"{' and '.join(lone)} was left out, since a vector needs all of {' '.join(triple)}")
    lacking = [triple[2] for triple in _VECTORS.values() if has(triple) and triple[2] not in names]
    lacking = [name for name in lacking if name != "iz" or box.periodic[2]]
    for rows in chunks:
        table = rows.parse([(name, kinds.get(name)) for name in names])
        count = len(rows.lines)
        columns: Columns = {column: table[name] for name, (column, _) in _SCALARS.items() if name in table}
        columns |= {column: vectors(table, triple) for column, triple in _VECTORS.items() if has(triple)}
        columns.setdefault("id", done + 1 + np.arange(count))
        rows.require(columns["id"] >= 0, "an id cannot be negative")
        columns["type"] = header.index_types(table.get(type_column, np.ones(count, int)))
        if "element" in table:
            columns["atom_name"] = header.index_names("atom_name", table["element"])
        places = {suffix: vectors(table, triples[suffix]) for suffix in (offered[0], unwrapped) if suffix is not None}
        for suffix in places.keys() & {"s", "su"}:
            places[suffix] = (box.origin + places[suffix] @ box.cell) * [1, 1, triples[suffix][2] in names]
        columns["position"] = places[offered[0]]
        if lacking:
            rows.require(
                np.abs(columns["position"][:, 2]) < 1e-6,
                f"the dump is not flat, but has no column {lacking[0]}. Write that too",
            )
        if "u" in offered[0] and "image" in columns:  # the flags are in those positions already
            columns["position"] = columns["position"] - columns["image"] @ box.cell
        if unwrapped is not None:
            columns["image"] = np.rint((places[unwrapped] - columns["position"]) @ box.inverse)
        if not rows.lines[-1].endswith("\n"):
            header.warnings.append(
                "it has no newline at its end. If a killed job wrote it, the last number may be cut short."
            )
        done += count
        yield "particles", columns


def write_frame(file: SharedText, frame: System, with_units: bool) -> None:
    """Units and time are never written, since MDAnalysis and VMD stop at those items. Collective."""
    box = frame.box
    titles = (
        {"id": "id", "type": "type"} | {column: name for name, (column, _) in _SCALARS.items()} | {"position": "x y z"}
    )
    titles |= {column: " ".join(triple) for column, triple in _VECTORS.items()}
    titles["atom_name"] = "element"
    atoms = sort_rows(frame.comm, {name: frame.particles[name] for name in titles if name in frame.particles}, "id")
    atoms["type"] = np.array(frame.types)[atoms["type"]]
    if "atom_name" in atoms:
        atoms["atom_name"] = as_words(frame.names["atom_name"])[atoms["atom_name"]]
    bounds = np.column_stack([box.origin, box.origin + box.lengths]) + _overhang(box.tilt)
    if box.tilt.any():
        bounds = np.column_stack([bounds, box.tilt])
    boundaries = " ".join("pp" if periodic else "ff" for periodic in box.periodic)
    file.write(
        f"ITEM: TIMESTEP\n{frame.step}\nITEM: NUMBER OF ATOMS\n{frame.size}\n"
        + f"ITEM: BOX BOUNDS {'xy xz yz ' * bool(box.tilt.any())}{boundaries}\n"
        + "".join(" ".join(map(str, row)) + "\n" for row in bounds.tolist())
        + f"ITEM: ATOMS {' '.join(titles[name] for name in atoms)}\n"
    )
    file.write_rows(*atoms.values())
