"""Where the steps go back or a file ends, the positions tell whether the same run goes on."""

import math
from collections.abc import Callable

from hpccg.io.formats.reading import FrameReader
from hpccg.parallel.tables import Directory
from hpccg.system.system import System

# Each is a multiple of the distance between two successive frames of the run.
FURTHEST_REPEAT = 1.5  # a restart with other random numbers drifts from the first attempt by up to √2 of it
FURTHEST_SUCCESSOR = 3.0
# Over the width of the box. Unrelated frames of a fluid are 0.5 apart.
UNRELATED = 0.25
ROUNDING = 1e-3


class EarlierFrames:
    """A second reader, for frames that the first has passed. Every method is collective."""

    def __init__(self, open_file: Callable[[int], FrameReader]) -> None:
        self._open_file, self._number = open_file, -1
        self._reader: FrameReader | None = None

    def load(self, number: int, index: int) -> System:
        """The frame `index` of the file `number`."""
        if self._reader is None or number != self._number or index <= self._reader.index:
            self.close()
            self._reader, self._number = self._open_file(number), number
        while self._reader.advance() and self._reader.index < index:
            self._reader.skip()
        frame = self._reader.load()
        assert frame
        return frame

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


def is_successor(frame: System, before: System, last: System) -> bool:
    """Whether `frame` follows `last` as that followed `before`. Collective."""
    return distance(frame, last) <= FURTHEST_SUCCESSOR * distance(last, before)
