"""Several files as one trajectory, in which a frame that a restart wrote again counts once."""

import glob
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from hpccg.errors import InputError
from hpccg.io.files import PathLike
from hpccg.io.formats.frames import Header
from hpccg.io.formats.reading import FrameReader
from hpccg.parallel.comm import Comm
from hpccg.parallel.messages import log
from hpccg.system.system import System


def _by_numbers(name: str) -> list[str | int]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]


def files_named(files: PathLike | Sequence[PathLike]) -> list[Path]:
    """A * in a file's name stands for anything, and its matches come in the order of their numbers."""
    found = []
    for path in map(Path, [files] if isinstance(files, str | os.PathLike) else files):
        pattern = glob.escape(path.name).replace("[*]", "*")
        matches = [] if path.exists() else sorted(glob.glob(pattern, root_dir=path.parent), key=_by_numbers)
        found += [path.parent / name for name in matches] or [path]
    if not found:
        raise InputError("the list of trajectory files is empty. Name one.")
    return found


class FrameSequence:
    """`index` counts the whole frames that are no repeats. Every method is collective.

    A repeat has a step that the run has passed. One that goes back to the run's first step begins a new run.
    """

    def __init__(self, comm: Comm, paths: Sequence[Path], units: str | None, file_units: str | None) -> None:
        self._comm, self._paths, self._units, self._file_units = comm, paths, units, file_units
        self.index, self.share, self.path, self.repeats = -1, 0.0, paths[0], 0
        self.header: Header

    def frames(self, wanted: Callable[[int], bool], stop: int | None = None) -> Iterator[System]:
        first = last = None
        for number, path in enumerate(self._paths):
            self.path = path
            with closing(FrameReader(self._comm, self.path, self._units, file_units=self._file_units)) as reader:
                reader.may_be_empty = number > 0
                while (stop is None or self.index + 1 < stop) and reader.advance():
                    step, frame = reader.header.step, None
                    is_repeat = first is not None and first < step <= last  # type: ignore[operator]
                    if not (reader.skip() if is_repeat or not wanted(self.index + 1) else (frame := reader.load())):
                        break
                    self.repeats += is_repeat
                    if not is_repeat:
                        first, last = step if first is None else min(first, step), step
                        self.index, self.header = self.index + 1, reader.header
                        self.share = (number + reader.header.share) / len(self._paths)
                    if frame:
                        yield frame
            if self.index + 1 == stop:
                return

    def count(self) -> int:
        list(self.frames(lambda index: False))
        return self.index + 1

    def warn_of_repeats(self) -> None:
        if self.repeats:
            log.warning("%d frames had steps that came before, as after a restart, and were counted once", self.repeats)
