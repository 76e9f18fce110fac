"""Several files as one trajectory: one run or several, in which a frame that a restart wrote again counts once."""

import bisect
import glob
import os
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Literal

from hpccg.errors import InputError
from hpccg.io.files import PathLike
from hpccg.io.formats.frames import Header
from hpccg.io.formats.joints import OtherFrames, is_copy, is_on_path, is_repeat, is_successor
from hpccg.io.formats.reading import FrameReader
from hpccg.parallel.comm import Comm
from hpccg.parallel.messages import log
from hpccg.system.system import System

Role = Literal["next", "repeat", "new run"]
Place = tuple[int, int]  # the number of a file, and the index of a frame in it


def _by_numbers(name: str) -> list[str | int]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]


def _matches(path: Path) -> list[Path]:
    if os.path.exists(path) or not set("*?[") & set(str(path)):
        return [path]
    root = next(folder for folder in (*path.parents, Path()) if os.path.isdir(folder))
    pattern = str(path.relative_to(root))
    with_plain_brackets = pattern.replace("[", "[[]")
    names = glob.glob(with_plain_brackets, root_dir=root) or glob.glob(pattern, root_dir=root)
    if not names:
        raise InputError(
            f"{path}: no such file, and none matches it as a pattern. "
            "Check the name; in a case, it is relative to the case file."
        )
    return [root / name for name in sorted(names, key=_by_numbers)]


def files_named(files: PathLike | Sequence[PathLike]) -> list[Path]:
    """A name may be a pattern with *, ? or [ ], as in a shell. Its matches come in the order of their numbers."""
    names = [files] if isinstance(files, str | os.PathLike) else files
    if not names:
        raise InputError("the list of trajectory files is empty. Name one.")
    return [path for name in names for path in _matches(Path(name))]


class Run:
    """The frames of one run so far.

    Attributes:
        first: the index of its first frame in the sequence.
        start, end: the times of its first and last frame.
        has_single_times: whether those are in single precision.
    """

    def __init__(self, first: int, time: float, has_single_times: bool) -> None:
        self.first, self.start, self.end, self.has_single_times = first, time, time, has_single_times
        self.steps, self._files, self._indices = array("q"), array("q"), array("q")

    def add(self, place: Place, step: int, time: float) -> None:
        self.steps.append(step)
        self._files.append(place[0])
        self._indices.append(place[1])
        self.end = time

    def place(self, frame: int) -> Place:
        return self._files[frame], self._indices[frame]


class FrameSequence:
    """One pass through the files. `index` counts the whole frames that are no repeats. Every method is collective.

    Args:
        roles: those of the frames that had to be compared with earlier ones. Passes share it, so that each is once.
    """

    def __init__(
        self, comm: Comm, paths: Sequence[Path], units: str | None, file_units: str | None, roles: dict[Place, Role]
    ) -> None:
        self._comm, self._paths, self._units, self._file_units, self._roles = comm, paths, units, file_units, roles
        self.index, self.share, self.path, self.repeats = -1, 0.0, paths[0], 0
        self.runs: list[Run] = []
        self.header: Header
        self._earlier, self._later = OtherFrames(self._open), OtherFrames(self._open)  # so that neither turns back
        self._repeat: tuple[Place, int] | None = None  # the place and step of the frame before, if it was a repeat

    def _open(self, number: int) -> FrameReader:
        reader = FrameReader(self._comm, self._paths[number], self._units, file_units=self._file_units)
        reader.may_be_empty = number > 0
        return reader

    def _role_by_clock(self, place: Place, step: int, time: float) -> Role | None:
        """What a frame is, if its step and time are enough to tell."""
        if not self.runs:
            return "new run"
        run, begins_file = self.runs[-1], place[1] == 0
        if step > run.steps[-1]:
            if self._repeat:
                return self._roles.get(place)
            if not begins_file or run.place(-1)[1] == 0:  # in the second case, each frame has a file of its own
                return "next"
            is_on_beat = len(run.steps) > 1 and step - run.steps[-1] == run.steps[-1] - run.steps[-2]
            return self._roles.get(place) if is_on_beat else "new run"
        if time > run.end and not self._is_same_moment(step, time):
            has_no_steps = step == run.steps[0] == run.steps[-1]
            return "next" if has_no_steps else "new run"
        if step < run.steps[0] or len(run.steps) == 1:
            return "new run"
        if not begins_file and self._repeat and step > self._repeat[1]:
            return "repeat"
        return self._roles.get(place)

    def _is_same_moment(self, step: int, time: float) -> bool:
        """Whether this is the run's last step and time again, but for rounding."""
        run = self.runs[-1]
        interval = (run.end - run.start) / max(len(run.steps) - 1, 1)
        return step == run.steps[-1] and abs(time - run.end) < 0.1 * interval

    def _original(self, step: int) -> tuple[System, System]:
        """The run's frame at this step, or else the nearest after it or its last; and the frame before that one."""
        run = self.runs[-1]
        at = min(bisect.bisect_left(run.steps, step), len(run.steps) - 1)
        before = self._earlier.load(*run.place(max(at - 1, 0)))
        return before, self._earlier.load(*run.place(at))

    def _is_rerun(self, place: Place) -> bool:
        """Whether the run is written again from its start. Separate runs may share a first frame, but no second."""
        run = self.runs[-1]
        if place[1] == 0 and self._paths[place[0]] == self._paths[run.place(0)[0]]:  # listed twice on purpose
            return False
        before, original = self._original(run.steps[1])
        second = self._later.find(place[0], place[1] + 1)
        return second is not None and is_copy(second, before, original)

    def _role_by_positions(self, place: Place, frame: System) -> Role:
        run = self.runs[-1]
        if frame.step == run.steps[0]:
            return "repeat" if self._is_rerun(place) else "new run"
        before, original = self._original(frame.step)
        if frame.step <= run.steps[-1]:
            return "repeat" if is_repeat(frame, before, original) else "new run"
        if self._repeat:  # a restart that has drifted from the first attempt goes on from other positions
            return "next" if is_on_path(self._later.load(*self._repeat[0]), before, original) else "new run"
        return "next" if is_successor(frame, before, original) else "new run"

    def _count(self, role: Role, place: Place, header: Header, time: float) -> None:
        self._repeat = (place, header.step) if role == "repeat" else None
        if role == "repeat":
            self.repeats += 1
            return
        self.index, self.header = self.index + 1, header
        self.share = (place[0] + header.share) / len(self._paths)
        if role == "new run":
            self.runs.append(Run(self.index, time, header.has_single_times))
        self.runs[-1].add(place, header.step, time)

    def _frames_of(self, number: int, wanted: Callable[[int], bool], stop: int | None) -> Iterator[System]:
        with closing(self._open(number)) as reader:
            while (stop is None or self.index + 1 < stop) and reader.advance():
                place, is_wanted = (number, reader.index), wanted(self.index + 1)
                time = reader.header.time * reader.header.scale.get("time", 1.0)
                role, frame = self._role_by_clock(place, reader.header.step, time), None
                if role is None or (is_wanted and role != "repeat"):
                    if (frame := reader.load()) is None:
                        return
                    if role is None:
                        role = self._roles[place] = self._role_by_positions(place, frame)
                elif not reader.skip():
                    return
                self._count(role, place, reader.header, time)
                if frame and is_wanted and role != "repeat":
                    frame.run = len(self.runs) - 1
                    yield frame

    def frames(self, wanted: Callable[[int], bool], stop: int | None = None) -> Iterator[System]:
        with closing(self._earlier), closing(self._later):
            for number, path in enumerate(self._paths):
                self.path = path
                yield from self._frames_of(number, wanted, stop)
                if self.index + 1 == stop:
                    return

    def count(self) -> int:
        list(self.frames(lambda index: False))
        return self.index + 1

    def tell_of_joints(self) -> None:
        if self.repeats:
            log.warning("%d frames had steps that came before, as after a restart, and were counted once", self.repeats)
        if len(self.runs) > 1:
            log.info("the frames are of %d separate runs, and no time correlation goes across two", len(self.runs))
