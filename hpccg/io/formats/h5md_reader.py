"""Read H5MD files: ours, and other programs'."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import HpccgError, InputError
from hpccg.io import hdf5
from hpccg.io.formats.cells import Cell, any_cell
from hpccg.io.formats.frames import Body, Chunks, Frames, Header
from hpccg.io.formats.h5md_writer import FORMAT_VERSION, LABELS, STATIC
from hpccg.io.text import CHUNK_ROWS
from hpccg.parallel.comm import Columns
from hpccg.parallel.tables import take
from hpccg.system.units import KILOJOULES_PER_KILOCALORIE

_AVOGADRO = 6.02214076e23
# In Å, fs, kcal and g/mol.
_UNITS = {
    "Angstrom": 1.0,
    "angstrom": 1.0,
    "A": 1.0,
    "Å": 1.0,
    "nm": 10.0,
    "pm": 0.01,
    "m": 1e10,
    "fs": 1.0,
    "ps": 1e3,
    "ns": 1e6,
    "s": 1e15,
    "kcal": 1.0,
    "kJ": 1 / KILOJOULES_PER_KILOCALORIE,
    "J": 1e-3 / KILOJOULES_PER_KILOCALORIE,
    "eV": 1.602176634e-22 / KILOJOULES_PER_KILOCALORIE,
    "mol": _AVOGADRO,
    "u": 1.0,
    "amu": 1.0,
    "Da": 1.0,
    "g": _AVOGADRO,
    "kg": 1e3 * _AVOGADRO,
}


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _to_real(path: Path, name: str, unit: str) -> float:
    factor = _AVOGADRO if name == "force" else 1.0  # our energies are per mole
    for k, part in enumerate(unit.split("/")):
        for word in part.split():
            match = re.fullmatch(r"([^\d+-]+)([+-]?\d)?", word)
            if not match or match[1] not in _UNITS:
                raise InputError(
                    f"{path}: the unit {unit!r} of {name} is not known. Those known are built from: "
                    f"{', '.join(_UNITS)}."
                )
            factor *= _UNITS[match[1]] ** (int(match[2] or 1) * (-1 if k else 1))
    return float(f"{factor:.15g}")


class _Element:
    """An H5MD element, fixed or with time, seen at the steps of the positions."""

    def __init__(self, item: Any) -> None:
        self.timed = not hasattr(item, "shape")
        self.values = item["value"] if self.timed else item
        self.unit = _text(self.values.attrs["unit"]) if "unit" in self.values.attrs else None
        self.steps = self.series(item["step"]) if self.timed and "step" in item else None

    def series(self, dataset: Any) -> NDArray:
        if dataset.ndim == 0:
            return dataset.attrs.get("offset", 0) + dataset[()] * np.arange(len(self.values))
        return dataset[()]

    def index(self, frame: int, step: int) -> tuple[int, ...] | None:
        if not self.timed:
            return ()
        if self.steps is None or (frame < len(self.steps) and self.steps[frame] == step):
            return (frame,)
        found = np.flatnonzero(self.steps == step)
        return (int(found[0]),) if len(found) else None

    def of_box(self, frame: int, step: int) -> NDArray:
        """The value at this step. One that never changes need not be there at every step."""
        index = self.index(frame, step)
        if index is None and np.ptp(self.values[()], axis=0).any():
            raise InputError(f"the box changes, and is not given at step {step}. Write it with every frame.")
        return np.array(self.values[(0,) if index is None else index], float)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except HpccgError:
        raise
    except hdf5.ERRORS as error:
        raise InputError(
            f"{path} is not a complete H5MD file ({error}). If a killed job wrote it, --restart repairs it."
        ) from None


def read_frames(path: Path) -> Frames:
    with hdf5.open_to_read(path) as file, _reading(path):
        groups = [name for name in file.get("particles", ()) if "position" in file["particles"][name]]
        if not groups:
            raise InputError(f"{path} has no particles/*/position, so it is not an H5MD trajectory")
        chosen = "trajectory" if "trajectory" in groups else groups[0]
        group = file["particles"][chosen]
        ours = json.loads(file["parameters/hpccg"][()].tobytes()) if "parameters/hpccg" in file else {}
        if ours and file["parameters"].attrs["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer hpccg. Upgrade to read it.")
        names = {"position": "position", "image": "image", "velocity": "velocity", **STATIC}
        names["force"] = "force" if "force" in group else "forces"  # ZnH5MD's spelling
        names |= {name: name for name in ("ring", "ring_force", *LABELS) if ours}
        elements = {column: _Element(group[name]) for column, name in names.items() if name in group}
        position, edges = elements["position"], _Element(group["box/edges"])
        origin = next((_Element(group["box"][name]) for name in ("origin", "offset") if name in group["box"]), None)
        scale = {
            name: _to_real(path, name, element.unit)
            for name, element in elements.items()
            if element.unit and name in ("position", "velocity", "force", "mass")
        }
        _require_all_units_or_none(path, elements, edges)
        clock = group["position"].get("time") if position.timed else None
        times = position.series(clock) if clock is not None else None
        if clock is not None and "unit" in clock.attrs:
            scale["time"] = _to_real(path, "time", _text(clock.attrs["unit"]))
        box_scale = _to_real(path, "box", edges.unit) / scale["position"] if edges.unit and position.unit else 1.0
        periodic = _periodic(path, group["box"])
        if "charge" in elements and elements["charge"].unit not in (None, "e"):
            raise InputError(f"{path}: the unit {elements['charge'].unit!r} of charge is not known. Give it in e.")
        warnings = [f"only particles/{chosen} was read, and not particles/{name}" for name in groups if name != chosen]
        if position.unit and clock is not None and "time" not in scale:
            warnings.append("its times have no unit, and were taken as fs. Add their `unit` attribute.")
        unknown = [] if ours else sorted(set(group) - {"box", *names.values()})
        if not ours and len(file.get("connectivity", ())):
            warnings.append("its connectivity was left out. For bonds, give a data file or a TPR file as the system.")
        for frame in range(len(position.values) if position.timed else 1):
            step = int(position.steps[frame]) if position.steps is not None else frame
            try:
                corner = origin.of_box(frame, step) * box_scale if origin else None
                cell = _cell(edges.of_box(frame, step) * box_scale, corner, periodic, ours.get("dimensions"))
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            header = Header(
                cell.box,
                position.values.shape[-2],
                step,
                0.0 if times is None else float(times[frame]),
                ours.get("units") or ("real" if position.unit else None),
                position.unit,
                scale,
                "id" in elements,
                list(ours.get("types", [])),
                names=ours.get("names", {}),
                term_types=ours.get("term_types", {}),
                coefficients=ours.get("coefficients", {}),
                special=ours.get("special"),
                images_known=ours.get("images_known", True),
                has_single_times=clock is not None and clock.dtype == np.float32,
                warnings=list(warnings),
                hbar=ours.get("hbar"),
                share=(frame + 1) / len(position.values),
            )
            header.leave_out(unknown)
            at = {
                name: (element.values, index)
                for name, element in elements.items()
                if (index := element.index(frame, step)) is not None
            }
            yield header, Body(_chunks(path, file, header, at, cell, bool(ours)))


def _require_all_units_or_none(path: Path, elements: dict[str, _Element], edges: _Element) -> None:
    units = {name: elements[name].unit for name in ("position", "velocity", "force") if name in elements}
    given = [name for name, unit in (units | {"box/edges": edges.unit}).items() if unit]
    lacking = [name for name, unit in units.items() if not unit]
    if given and lacking:
        raise InputError(f"{path}: {given[0]} has a unit but {lacking[0]} has none. Add its `unit` attribute.")


def _periodic(path: Path, box: Any) -> list[bool]:
    kinds = [_text(kind) for kind in np.atleast_1d(box.attrs.get("boundary", []))]
    for kind in set(kinds) - {"periodic", "none"}:
        raise InputError(f"{path}: the boundary {kind!r} is not known. H5MD has 'periodic' and 'none'.")
    return [*(kind == "periodic" for kind in kinds), True, True, True][:3]


def _cell(edges: NDArray, corner: NDArray | None, periodic: list[bool], dimensions: int | None) -> Cell:
    edges = np.diag(edges) if edges.ndim == 1 else edges
    if len(edges) == 2:
        edges, dimensions = np.pad(edges, (0, 1)) + np.diag([0, 0, 1]), 2
        corner = np.append(np.zeros(2) if corner is None else corner, -0.5)
    cell = any_cell(edges, corner, periodic)
    return cell._replace(box=cell.box.with_dimensions(dimensions or 3))


def _without_empty_slots(path: Path, columns: Columns, ids: Any) -> Columns:
    """A slot whose id is the fill value of the dataset `ids` holds no particle."""
    if hdf5.has_fill_value(ids):
        columns = take(columns, columns["id"] != ids.fillvalue)
    if (columns["id"] < 0).any():
        raise InputError(
            f"{path} has a particle with the id {columns['id'].min()}. "
            "If that marks an empty slot, make it the fill value of the dataset of ids."
        )
    return columns


def _chunks(path: Path, file: Any, header: Header, sources: dict[str, Any], cell: Cell, ours: bool) -> Chunks:
    with _reading(path):
        for first in range(0, header.count, CHUNK_ROWS):
            columns = {
                name: values[(*index, slice(first, first + CHUNK_ROWS))] for name, (values, index) in sources.items()
            }
            if "id" in sources and not ours:
                columns = _without_empty_slots(path, columns, sources["id"][0])
            count = len(columns["position"])
            for name in columns.keys() & {"position", "velocity", "force", "image"}:
                padded = np.pad(columns[name], ((0, 0), (0, 3 - columns[name].shape[1])))
                columns[name] = padded * cell.signs if name == "image" else padded.astype(float) @ cell.rotation
            for name in columns.keys() & {"mass", "charge", "ring", "ring_force"}:
                columns[name] = columns[name].astype(float)
            columns.setdefault("id", first + 1 + np.arange(count))
            if not ours:
                columns["type"] = header.index_types(columns.get("type", np.ones(count)).astype(np.int64))
            elif not ((columns["type"] >= 0) & (columns["type"] < len(header.types))).all():
                raise ValueError("a species has no name")
            for name, labels in header.names.items():
                if not ((columns[name] >= 0) & (columns[name] < len(labels))).all():
                    raise ValueError(f"a number in {name} stands for no name")
            yield "particles", columns
        for kind in header.term_types:
            ids, types = file[f"connectivity/{kind}"], file[f"parameters/{kind}_types"]
            if not all(np.can_cast(each.dtype, np.int64) for each in (ids, types)):
                raise ValueError(f"its {kind} are not whole numbers")
            for first in range(0, len(ids), CHUNK_ROWS):
                yield (
                    kind,
                    {"rows": np.column_stack([types[first : first + CHUNK_ROWS], ids[first : first + CHUNK_ROWS]])},
                )
