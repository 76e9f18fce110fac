"""Where the steps go back or a file ends, the positions tell whether the same run goes on."""

import math
from collections.abc import Callable

from hpccg.io.formats.reading import FrameReader
from hpccg.parallel.tables import Directory
from hpccg.system.system import System

# Each is a multiple of the distance between two successive frames of the run.
FURTHEST_REPEAT = 1.5  # a restart with other random numbers drifts from the first attempt by up to √2 of it
FURTHEST_SUCCESSOR = 3.0
FURTHEST_COPY = 1e-3
FURTHEST_ON_PATH = 0.1  # a smaller jump does not show in a time correlation
# Over the width of the box. Unrelated frames of a fluid are 0.5 apart.
UNRELATED = 0.25
ROUNDING = 1e-3


class OtherFrames:
    """A second reader, for frames other than the one that the first is at. Every method is collective."""

    def __init__(self, open_file: Callable[[int], FrameReader]) -> None:
        self._open_file, self._number = open_file, -1
        self._reader: FrameReader | None = None

    def load(self, number: int, index: int) -> System:
        """The frame `index` of the file `number`, which is known to be whole."""
        frame = self.find(number, index)
        assert frame
        return frame

    def find(self, number: int, index: int) -> System | None:
        """The frame `index` of the file `number`, if there is one."""
        if self._reader is None or number != self._number or index <= self._reader.index:
            self.close()
            self._reader, self._number = self._open_file(number), number
        while self._reader.advance():
            if self._reader.index == index:
                return self._reader.load()
            self._reader.skip()
        return None

    def close(self) -> None:
        if self._reader:
            self._reader.close()


def distance(one: System, other: System) -> float:
    """The root mean square distance between a particle's places in two frames, over those in both. Collective."""
    is_unwrapped = one.images_known and other.images_known
    here, there = (
        frame.particles["position"] + (frame.particles["image"] @ frame.box.cell if is_unwrapped else 0.0)
        for frame in (one, other)
    )
    rows, found = Directory(one.comm, other.particles["id"], {"at": there}).look_up(one.particles["id"])
    moves = (here - rows["at"])[found]
    moves = moves if is_unwrapped else one.box.nearest_image(moves)
    count = one.comm.sum(len(moves))
    return math.sqrt(one.comm.sum(float((moves**2).sum())) / count) if count else math.inf


def is_repeat(frame: System, before: System, original: System) -> bool:
    """Whether `frame` is a restart's copy of `original`, which followed `before`. Collective."""
    width = frame.box.volume ** (1 / frame.box.dimensions)
    allowed = min(FURTHEST_REPEAT * distance(original, before), UNRELATED * width)
    return distance(frame, original) <= max(allowed, ROUNDING * width)


def is_copy(frame: System, before: System, original: System) -> bool:
    """Whether `frame` is `original` again, and not of another run that set out from `before` too. Collective."""
    return frame.step == original.step and distance(frame, original) < FURTHEST_COPY * distance(original, before)


def is_on_path(frame: System, before: System, original: System) -> bool:
    """Whether a restart's `frame` has kept so close to `original` that what follows it follows both. Collective."""
    return frame.step == original.step and distance(frame, original) <= FURTHEST_ON_PATH * distance(original, before)


def is_successor(frame: System, before: System, last: System) -> bool:
    """Whether `frame` follows `last` as that followed `before`. Collective."""
    return distance(frame, last) <= FURTHEST_SUCCESSOR * distance(last, before)
