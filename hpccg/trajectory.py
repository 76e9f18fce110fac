"""A trajectory file as a stream of frames."""

import itertools
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpccg.errors import InputError, whole
from hpccg.forces.base import Force
from hpccg.forces.facts import force_facts
from hpccg.io.checkpoint.checkpoint import Checkpoint
from hpccg.io.files import PathLike
from hpccg.io.formats.frames import Header
from hpccg.io.formats.reading import FrameReader, warn_of
from hpccg.io.formats.residues import warn_of_residues
from hpccg.io.formats.sequence import FrameSequence, Run, files_named
from hpccg.observe.spacing import SINGLE_PRECISION, VAGUE
from hpccg.parallel.launch import as_comm
from hpccg.parallel.messages import Progress
from hpccg.parallel.tables import Directory, smallest, sort_rows
from hpccg.stream import Stream, Watch
from hpccg.system.system import System

LOOK_AHEAD = 1000  # frames, in which those with a certain column are looked for
_PLURALS = {"velocity": "velocities", "force": "forces"}


class Cadence(NamedTuple):
    """The frames that an observer will take.

    Attributes:
        frames, longest: how many there are in all, and in the longest run.
        interval: the time between two.
        dt: the time step, where the steps give better times than the file's own.
    """

    frames: int
    longest: int
    interval: float
    dt: float | None


class Trajectory(Stream):
    """The frames of a file, one at a time and spread over the ranks. Every method is collective.

    Loop over it, or `observe` and `run` it as you would a `Simulation`. An observer's `every` is then the least number
    of steps between the frames that it takes, and 1 takes all. An observer with `needed_columns` gets only the frames
    that have them.

    Args:
        file: any particle file, or several in a list or by a pattern. They may be parts of one run, or separate runs
            of one state. A frame that a restart repeated counts once.
        system: gives the frames its types, names, masses, molecules, charges and bonds, by id or, if the file has no
            ids, in order of id.
        units, file_units: as for `read`. By default, those of `system`.
        start, stop, stride: which frames, counted from 0, as in a slice.
        masses, dimensions, special: set on every frame, as by the methods of `System`.
        forces: those that made it, for the fits that split them into pairs.
        checkpoint: a `Checkpoint`.
        comm: an mpi4py communicator. By default, all ranks.
    """

    def __init__(
        self,
        file: PathLike | Sequence[PathLike],
        *,
        system: System | None = None,
        units: str | None = None,
        file_units: str | None = None,
        start: int = 0,
        stop: int | None = None,
        stride: int = 1,
        masses: Mapping[str, float] | None = None,
        dimensions: int | None = None,
        special: Mapping[str, Sequence[float]] | None = None,
        forces: Sequence[Force] = (),
        checkpoint: Checkpoint | None = None,
        comm: Any = None,
    ) -> None:
        super().__init__(system.comm if system else as_comm(comm), checkpoint)
        paths, units = self.comm.on_root(lambda: files_named(file)), units or (system.units.name if system else None)
        self.path, self._file_units = paths[0], file_units
        self._sequence = partial(FrameSequence, self.comm, paths, units, file_units, {})
        self._start, self._stride = whole("start", start, 0), whole("stride", stride)
        self._stop_frame = None if stop is None else whole("stop", stop)
        self._topology = _Topology(system) if system else None
        self._may_mistake_molecules = system is None or "molecule" not in system.particles
        self._warned: set[str] = set()
        self._masses, self._special, self.forces = masses, special, list(forces)
        self._dimensions = dimensions or (system.box.dimensions if system else None)
        self._done = self._saved_at = -1  # the index of the last frame observed, and of the last one checkpointed
        for path in paths:
            FrameReader(self.comm, path, file_units=file_units).close()
        if saved := self._open_checkpoint("a trajectory file"):
            self._require_same(saved.state["frames"], self._facts())
            self.system, self._done = saved.system, saved.state["done"]
            self._saved_at = self._done
            if self._stop_frame is not None and self._stop_frame <= self._done:
                raise InputError(
                    f"cannot restart: stop is {stop}, but the checkpoint has already taken frame {self._done}. "
                    "Raise it."
                )

    def _facts(self) -> dict[str, Any]:
        frames = {"start": self._start, "stride": self._stride}
        return {"frames": frames, "file_units": self._file_units} | force_facts(self.forces)

    def _frames(self, reader: FrameSequence, first: int) -> Iterator[System]:
        def wanted(index: int) -> bool:
            return index >= max(first, self._start) and (index - self._start) % self._stride == 0

        found = False
        for frame in reader.frames(wanted, self._stop_frame):
            found = True
            yield self._completed(frame, reader.header, reader.path)
        if not found:
            raise InputError(
                f"{self.path} holds {self._sequence().count()} frames, counted from 0, and none of them is "
                f"frame {max(first, self._start)} or a later one before `stop`. Check `start` and `stop`."
            )

    def _completed(self, frame: System, header: Header, path: Path) -> System:
        warn_of(path, header, self._warned)
        if header.residues_as_molecules and self._may_mistake_molecules:
            warn_of_residues(path, frame)
            self._may_mistake_molecules = False  # once is enough
        if self._topology:
            self._topology.give_to(frame, header.has_ids, path)
        if self._dimensions:
            frame.set_dimensions(self._dimensions)
        if self._masses:
            frame.set_masses(self._masses)
        if self._special is not None:
            frame.set_special(**self._special)
        frame.forces = self.forces
        return frame

    def __iter__(self) -> Iterator[System]:
        return self._frames(self._sequence(), 0)

    @cached_property
    def _runs(self) -> list[Run]:
        """Those of all the frames."""
        sequence = self._sequence()
        sequence.count()
        return sequence.runs

    def chosen_frames(self) -> range:
        return range(sum(len(run.steps) for run in self._runs))[self._start : self._stop_frame : self._stride]

    def _first_two(self, columns: Sequence[str]) -> tuple[System, System, int]:
        """The first two frames of one run that have these columns, and how many frames apart they are."""
        earlier, at = None, 0
        for index, frame in enumerate(itertools.islice(self, LOOK_AHEAD)):
            if all(name in frame.particles for name in columns):
                if earlier and earlier.run == frame.run:
                    return earlier, frame, index - at
                earlier, at = frame, index
        if earlier is None:
            raise InputError(
                f"{self.path} has no {_listed(columns)}, and the dynamics needs them. "
                "Write them too, or fit no dynamics."
            )
        raise InputError(
            f"{self.path} has only one frame with {_listed(columns)} in a run, and the dynamics needs many. "
            "Write them more often, or fit no dynamics."
        )

    def _rounded_time_step(self, run: Run, first: System, second: System) -> float | None:
        """The time step from the whole span of a run, if its times are too coarse to show the interval of frames."""
        span, steps = run.end - run.start, run.steps[-1] - run.steps[0]
        rounding = SINGLE_PRECISION * abs(run.end)
        if not run.has_single_times or not steps or span <= 0:
            return None
        dt = span / steps
        if rounding < 1e-3 * dt * (second.step - first.step):
            return None
        if rounding > VAGUE * span:
            raise InputError(
                f"{self.path} has times in single precision, which are too coarse at t = {run.end:g}. "
                "Give the time step of its run as dynamics.dt."
            )
        for other in self._runs:
            misfit = other.end - other.start - dt * (other.steps[-1] - other.steps[0])
            if abs(misfit) > VAGUE * (other.end - other.start) + SINGLE_PRECISION * abs(other.end):
                return None  # no one time step suits all runs
        roundest = (float(f"{dt:.{digits}g}") for digits in range(1, 18))
        return next(each for each in roundest if abs(each - dt) <= rounding / steps)

    def cadence(self, every: int, dt: float | None, columns: Sequence[str] = ("velocity",)) -> Cadence:
        """Of an observer with this `every` that needs these columns. `dt` is the time step, if it was given."""
        first, second, apart = self._first_two(columns)
        steps = second.step - first.step
        dt = dt or self._rounded_time_step(self._runs[first.run], first, second)
        interval = second.time - first.time if dt is None else steps * dt
        if interval <= 0:
            raise InputError(f"{self.path} has frames with no times. Give the time step of its run as dynamics.dt.")
        skip = -(-every // steps) if steps > 0 else 1
        chosen = self.chosen_frames()
        lengths = [
            bisect_left(chosen, run.first + len(run.steps)) - bisect_left(chosen, run.first) for run in self._runs
        ]
        return Cadence(len(chosen) // (apart * skip), max(lengths) // (apart * skip), interval * skip, dt)

    def run(self, *, until_frame: int | None = None) -> None:
        """Give the observers the frames that are left, or those up to this one. The last is kept as `system`.

        Raises `Stopped` if asked to stop first.
        """
        if until_frame is not None and self._done >= until_frame:
            return
        reader, checkpoint = self._sequence(), self.checkpoint
        with self._running(), Progress(self.path.name, 0.0, 1.0) as progress:
            saved_step, run = None, None
            for frame in self._frames(reader, self._done):
                saved_step = frame.step if saved_step is None else saved_step
                is_new_run, run = run not in (None, frame.run), frame.run
                if reader.index == self._done:
                    self._require_last_frame(frame)
                    continue
                self.system, self._done = frame, reader.index
                if is_new_run:
                    self._begin_run()
                self._show(self._is_due)
                progress.update(max(reader.share, (reader.index + 1) / (self._stop_frame or np.inf)))
                if checkpoint and self.comm.any(checkpoint.stop_requested):
                    self._write_checkpoint()
                    raise self._stop()
                if checkpoint and checkpoint.every and abs(frame.step - saved_step) >= checkpoint.every:
                    self._write_checkpoint()
                    saved_step = frame.step
                if until_frame is not None and self._done >= until_frame:
                    return
            reader.tell_of_joints()
            self._require_columns_met()
            if checkpoint and checkpoint.at_end:
                self._write_checkpoint()

    def _begin_run(self) -> None:
        """Sites with a path of their own start it anew, since the particles have jumped."""
        for mapping in self._followers:
            mapping.begin(self.system)

    def _is_due(self, watch: Watch) -> bool:
        if not all(name in self.system.particles for name in _needs(watch)):
            return False
        return watch.every == 1 or watch.seen is None or abs(self.system.step - watch.seen) >= watch.every

    def _require_columns_met(self) -> None:
        for watch in self._active():
            if _needs(watch) and watch.seen is None:
                raise InputError(
                    f"{self.path} has no {_listed(_needs(watch))} in the frames that were read, and "
                    f"{watch.observer.name()} needs them. Write them too, or check `start` and `stride`."
                )

    def _require_last_frame(self, frame: System) -> None:
        """The file may have grown or moved since the checkpoint, but it must be the same trajectory."""
        then, now = (
            self.comm.sum(system.particles["position"].view(np.uint32).sum(dtype=np.int64))
            for system in (self.system, frame)
        )
        if then != now:
            raise InputError(
                f"cannot restart: frame {self._done} of {self.path} is not the one in the checkpoint. "
                "Give the same trajectory, or start a new run."
            )

    def _write_checkpoint(self) -> None:
        if self._saved_at != self._done:
            self._save({"frames": self._facts(), "done": self._done})
            self._saved_at = self._done


def _needs(watch: Watch) -> Sequence[str]:
    return getattr(watch.observer, "needed_columns", ())


def _listed(columns: Sequence[str]) -> str:
    return " and ".join(_PLURALS.get(name, name) for name in columns)


class _Topology:
    """What a system knows of its particles that a trajectory may lack."""

    def __init__(self, system: System) -> None:
        self._system, comm = system, system.comm
        wanted = (
            "id",
            "type",
            "mass",
            "molecule",
            "charge",
            "residue",
            *system.names,
            *system.term_types,
            *system.ties,
        )
        names = [name for name in wanted if name in system.particles]
        self._columns = sort_rows(comm, {name: system.particles[name] for name in names}, "id")
        self._directories: dict[bool, Directory] = {}

    def give_to(self, frame: System, has_ids: bool, path: Path) -> None:
        system, comm, ids = self._system, frame.comm, self._columns["id"]
        if frame.size != system.size and (system.term_types or not has_ids):
            raise InputError(
                f"{path} has {frame.size} particles at step {frame.step}, but the system has {system.size}. "
                "Give the system that it came from."
            )
        if has_ids not in self._directories:
            keys = ids if has_ids else comm.offset(len(ids)) + 1 + np.arange(len(ids))
            self._directories[has_ids] = Directory(comm, keys, self._columns)
        columns, found = self._directories[has_ids].look_up(frame.particles["id"])
        stranger = smallest(comm, frame.particles["id"][~found])
        if stranger is not None:
            raise InputError(
                f"{path} has a particle {stranger}, which the system lacks. Give the system that it came from."
            )
        frame.particles.update(columns)
        frame.types, frame.special = system.types, dict(system.special)
        frame.names |= system.names
        frame.term_types |= system.term_types
        frame.ties, frame.massless_types = system.ties, system.massless_types
        frame.massless |= system.massless
        if system.box.closed_axes:  # XTC, TRR and DCD do not hold the boundary
            frame.box = frame.box.with_periodic(np.logical_and(frame.box.periodic, system.box.periodic).tolist())
