"""H5MD 1.1 trajectories: de Buyl, Colberg and Höfling, Comput. Phys. Commun. 185, 1546 (2014)."""

import json
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, one_of, whole
from hpccg.io import hdf5, hdf5_journal
from hpccg.io.files import PathLike, draft_of, reserve, writing
from hpccg.io.output import OutputFile
from hpccg.parallel.messages import log
from hpccg.parallel.tables import sort_rows
from hpccg.system.rings import beads_of
from hpccg.system.system import NAME_COLUMNS, System
from hpccg.version import __version__

FORMAT_VERSION = 1
GROUP = "particles/trajectory"
STATIC = {"id": "id", "type": "species", "mass": "mass", "molecule": "molecule", "charge": "charge"}
LABELS = ("residue", *NAME_COLUMNS)  # fixed columns that are no part of H5MD
REAL_UNITS = {
    "position": "Angstrom",
    "velocity": "Angstrom fs-1",
    "force": "kcal mol-1 Angstrom-1",
    "ring": "Angstrom",
    "ring_force": "kcal mol-1 Angstrom-1",
    "box/edges": "Angstrom",
    "box/origin": "Angstrom",
    "time": "fs",
    "mass": "u",
    "charge": "e",
}
# A chunk takes its whole space at its first frame, so large ones waste a short file. Small ones lengthen the index.
CHUNK_BYTES, CHUNK_FRAMES, CHUNK_PARTICLES = 2**15, 128, 2**22
SLACK_BYTES = 2**16  # for the B-trees
FLUSH_STEPS = 1000


class TrajectoryWriter(OutputFile):
    """Writes frames to an H5MD file, in order of id, with positions wrapped into the box.

    Args:
        file: the path.
        columns: what to write beside `position` and `image`, where the frames have it.
        precision: "double" or "single".
        triclinic: keep room for a tilt that the first frame lacks, as before a shear flow.
        beads: the slices of a path integral to write, or 0 for its centroids alone. By default, as the first frame has.
        overwrite: replace a file that is already there.
    """

    def __init__(
        self,
        file: PathLike,
        *,
        columns: Sequence[str] = ("velocity", "force"),
        precision: str = "double",
        triclinic: bool = False,
        beads: int | None = None,
        overwrite: bool = False,
    ) -> None:
        super().__init__(file, overwrite)
        self._triclinic, self.beads = triclinic, None if beads is None else whole("beads", beads, 0)
        self.hbar: float | None = None  # of a path integral that starts after the first frame
        self._columns = [one_of("columns", name, ("position", "image", "velocity", "force")) for name in columns]
        self._real = np.dtype(
            np.float64 if one_of("precision", precision, ("double", "single")) == "double" else np.float32
        )
        self._shared: hdf5.SharedFile | None = None
        self._flushed_at = -math.inf
        self._frames = self._snapshot_frames = 0
        self._snapshot: dict[str, Any] | None = None
        self._missed: set[str] = set()  # the columns that a frame has lacked
        self.as_stored = False  # for conversions: no wrapping, and no image flags that the source lacks
        self.with_units = True

    def _vectors(self, frame: System) -> dict[str, NDArray]:
        particles = frame.particles
        columns = {name: particles[name] for name in ("position", "image", *self._columns) if name in particles}
        if not self.as_stored:
            columns["position"], columns["image"] = frame.wrapped()
            if "velocity" in columns:
                columns["velocity"] = frame.wrapped_velocity()
        self.beads = beads_of(frame) if self.beads is None else self.beads
        if self.beads:
            columns["ring"] = particles.get("ring", np.zeros((particles.count, self.beads, 3)))
            if "force" in columns:
                columns["ring_force"] = particles.get("ring_force", columns["force"][:, None].repeat(self.beads, 1))
        return columns

    def _create(self, frame: System) -> None:
        """Lay the file out on rank 0, and fill in what does not change with time."""
        comm = frame.comm
        fixed = {name: frame.particles[name] for name in (*STATIC, *LABELS) if name in frame.particles}
        static = sort_rows(comm, fixed, "id")
        pieces = {f"{GROUP}/{STATIC.get(name, name)}": values for name, values in static.items()}
        for kind in frame.term_types:
            rows = frame.terms(kind)
            rows = np.column_stack(
                list(
                    sort_rows(
                        comm,
                        {str(k): column for k, column in enumerate(rows.T)},
                        *map(str, range(1, rows.shape[1])),
                        "0",
                    ).values()
                )
            )
            pieces |= {f"connectivity/{kind}": rows[:, 1:], f"parameters/{kind}_types": rows[:, 0]}
        shapes = {name: ((comm.sum(len(values)), *values.shape[1:]), values.dtype) for name, values in pieces.items()}
        series: dict[str, Any] = {
            name: ((frame.size, *values.shape[1:]), np.int32 if name == "image" else self._real)
            for name, values in self._vectors(frame).items()
        }
        tilts = self._triclinic or frame.box.tilt.any() or (frame.flow and frame.flow.rate)
        series |= {"box/edges": ((3, 3) if tilts else (3,), float), "box/origin": ((3,), float)}
        draft = draft_of(self.path)

        def lay_out() -> None:
            with writing(self.path):
                size = SLACK_BYTES + sum(math.prod(shape) * dtype.itemsize for shape, dtype in shapes.values())
                reserve(draft, 0, size)
                with hdf5.open_file(draft, "w") as file:
                    self._lay_out(file, frame, shapes, series)
                reserve(draft, 0, draft.stat().st_size)

        comm.on_root(lay_out)
        shared = hdf5.SharedFile(comm, draft, self.path)
        offsets = {name: comm.offset(len(values)) for name, values in pieces.items()}
        shared.write(
            [(name, slice(offsets[name], offsets[name] + len(values)), values) for name, values in pieces.items()]
        )
        shared.close()
        comm.on_root(lambda: os.replace(draft, self.path))

    def _lay_out(self, file: Any, frame: System, shapes: dict[str, Any], series: dict[str, Any]) -> None:
        meta = file.create_group("h5md")
        meta.attrs["version"] = np.array([1, 1], np.int32)
        meta.create_group("author").attrs["name"] = "N/A"
        meta.create_group("creator").attrs.update(name="hpccg", version=__version__)
        box = file.create_group(f"{GROUP}/box")
        box.attrs.update(
            dimension=np.int32(3), boundary=np.array([b"periodic" if p else b"none" for p in frame.box.periodic])
        )
        described = {
            "units": frame.units.name if self.with_units else None,
            "dimensions": frame.box.dimensions,
            "types": frame.types,
            "names": frame.names,
            "term_types": frame.term_types,
            "special": frame.special,
            "coefficients": frame.coefficients,
            "images_known": frame.images_known,
            "hbar": self.hbar or frame.hbar,
        }
        parameters = file.create_group("parameters")
        parameters.attrs["format_version"] = FORMAT_VERSION
        parameters["hpccg"] = np.frombuffer(json.dumps(described).encode(), np.uint8)
        created = {}
        for path, (shape, dtype) in shapes.items():
            folder, _, name = path.rpartition("/")
            created[name] = hdf5.create_dataset(file.require_group(folder), name, shape, dtype)
            if folder == "connectivity":
                created[name].attrs["particles_group"] = file[GROUP].ref
        first = file.create_group(f"{GROUP}/position")
        step, created["time"] = (
            hdf5.create_dataset(first, name, (0,), kind, (CHUNK_FRAMES,))
            for name, kind in (("step", np.int64), ("time", float))
        )
        for name, (shape, dtype) in series.items():
            element = file[GROUP].require_group(name)
            frames = min(max(CHUNK_BYTES // (8 * math.prod(shape)), 1), CHUNK_FRAMES)
            chunks = (frames, -(-shape[0] // -(-math.prod(shape) // (3 * CHUNK_PARTICLES))), *shape[1:])
            created[name] = hdf5.create_dataset(element, "value", (0, *shape), dtype, chunks)
            if name != "position":
                element["step"], element["time"] = step, created["time"]
        if self.with_units and frame.units.name == "real":
            meta.create_group("modules/units").attrs.update(version=np.array([1, 0], np.int32), system="SI")
            for name in created.keys() & REAL_UNITS:
                created[name].attrs["unit"] = REAL_UNITS[name]

    def _resume(self, state: dict[str, Any]) -> bool:
        if not state["frames"]:
            return False
        if not hdf5_journal.matches(self.path, state["snapshot"]):
            raise self._not_ours()
        hdf5_journal.roll_back(self.path, state["snapshot"])
        return True

    def _open(self, state: dict[str, Any] | None) -> None:
        if state:
            self._frames = self._snapshot_frames = state["frames"]
            self._snapshot = state["snapshot"]

    def _file(self) -> hdf5.SharedFile:
        if self._shared is None:
            self._shared = shared = hdf5.SharedFile(self._comm, self.path)
            names = ("position", "image", "velocity", "force", "ring", "ring_force", "box/edges", "box/origin")
            paths = [*(f"{GROUP}/{name}/value" for name in names), f"{GROUP}/position/step", f"{GROUP}/position/time"]
            self._series = self._comm.on_root(
                lambda: {
                    path: (
                        shared.dataset(path).shape[1:],
                        shared.dataset(path).chunks[0],
                        shared.dataset(path).dtype.itemsize,
                    )
                    for path in paths
                    if path in shared.file
                }
            )
            self._end = self.path.stat().st_size if self._comm.rank == 0 else 0
        return self._shared

    def _has_columns_of_first(self, step: int, vectors: dict[str, NDArray]) -> bool:
        """A file may have velocities or forces in only some frames, but ours has the same columns in all."""
        written = {name for name in ("velocity", "force") if f"{GROUP}/{name}/value" in self._series}
        for name in sorted(vectors.keys() & {"velocity", "force"} - written):
            raise InputError(
                f"{self.path}: the frame at step {step} has a {name}, but the first has none, and H5MD needs the same "
                "in each. Start from that frame, or convert to .xyz or .dump."
            )
        lacking = written - vectors.keys()
        for name in sorted(lacking - self._missed):
            log.warning("%s leaves out the frames that have no %s, such as that at step %d", self.path, name, step)
        self._missed |= lacking
        return not lacking

    def observe(self, frame: System) -> None:
        self.start(frame.comm, restart=False)
        if not self._frames:
            self._create(frame)
        shared, comm, at = self._file(), self._comm, self._frames
        if self.beads is None and f"{GROUP}/ring/value" not in self._series:
            self.beads = 0
        vectors = self._vectors(frame)
        if not frame.unmapped.is_live and not self._has_columns_of_first(frame.step, vectors):
            return
        rows = sort_rows(comm, {"id": frame.particles["id"], **vectors}, "id")
        first = comm.offset(len(rows.pop("id")))
        pieces: list[tuple[str, Any, NDArray]] = [
            (f"{GROUP}/{name}/value", (at, slice(first, first + len(values))), values) for name, values in rows.items()
        ]
        tilted = self._series[f"{GROUP}/box/edges/value"][0] == (3, 3)
        whole_frame = {
            "position/step": frame.step,
            "position/time": frame.time,
            "box/origin/value": frame.box.origin,
            "box/edges/value": frame.box.cell if tilted else frame.box.lengths,
        }
        same_columns = len(pieces) + len(whole_frame) == len(self._series) and all(
            name in self._series for name, _, _ in pieces
        )
        if (
            not same_columns
            or any(
                self._series[f"{GROUP}/{name}/value"][0] != (frame.size, *each.shape[1:]) for name, each in rows.items()
            )
            or (frame.box.tilt.any() and not tilted)
        ):
            raise InputError(
                f"{self.path}: the frame at step {frame.step} has other particles, columns, beads or tilts than the "
                "first. "
                "H5MD needs the same in every frame: write to a new file."
            )
        if comm.rank == 0:
            pieces += [(f"{GROUP}/{name}", at, np.asarray(value)) for name, value in whole_frame.items()]
        growth = sum(
            math.prod(shape) * length * width for shape, length, width in self._series.values() if at % length == 0
        )
        if growth:
            comm.on_root(lambda: self._reserve(growth))
        shared.grow(list(self._series), at + 1)
        shared.write(pieces)
        self._frames += 1
        if (
            frame.step >= self._flushed_at + FLUSH_STEPS
        ):  # seldom, since a kill inside a flush tears the file until a restart
            shared.flush()
            self._flushed_at = frame.step

    def _reserve(self, growth: int) -> None:
        with writing(self.path):
            reserve(self.path, self._end, self._end + growth + SLACK_BYTES)
        self._end += growth + 512  # a bound on the B-trees' share

    def pause(self) -> None:
        if self._shared:
            shared, self._shared = self._shared, None
            shared.close()

    def _checkpoint(self) -> dict[str, Any]:
        if self._frames > self._snapshot_frames:
            self.pause()  # closing leaves the file whole, and at its true length
            self._snapshot = self._comm.on_root(self._take_snapshot)
            self._snapshot_frames = self._frames
        return {"frames": self._frames, "snapshot": self._snapshot}

    def _take_snapshot(self) -> dict[str, Any]:
        with writing(self.path), hdf5.open_file(self.path) as file:
            raw = [
                chunk for name in self._series for chunk in hdf5_journal.new_chunks(file[name], self._snapshot_frames)
            ]
            if self._snapshot is None:
                fixed: list[Any] = []
                file.visititems(
                    lambda _, item: (
                        fixed.append(item.id) if getattr(item, "chunks", True) is None and item.size else None
                    )
                )
                raw += [(data.get_offset(), data.get_offset() + data.get_storage_size()) for data in fixed]
            positions = file[f"{GROUP}/position/value"]
            row = (self._frames - 1) % positions.chunks[0]
            chunk = positions.id.get_chunk_info_by_coord((self._frames - 1 - row, 0, 0))
            width = chunk.size // positions.chunks[0]
            start = chunk.byte_offset + row * width
            return hdf5_journal.take_snapshot(self.path, self._snapshot, raw, (start, start + min(width, 4096)))
