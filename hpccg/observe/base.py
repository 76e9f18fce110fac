"""Observers take frames, from a run or a file alike, and go into the checkpoint."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.forces.base import Force
from hpccg.parallel.comm import Comm
from hpccg.system.rings import slices_of
from hpccg.system.system import System

MOST_BLOCKS = 16


class Observer:
    """Takes frames. Every method is collective, and must not change the frame, but for a column of its own."""

    key = ""  # tells it from the other observers of its stream
    by_slice = False  # whether it takes each slice of a path integral as a frame
    needed_columns: Sequence[str] = ()  # of a file, it is given only the frames that have them

    def observe(self, frame: System) -> None:
        raise NotImplementedError

    def start(self, comm: Comm, restart: bool) -> None:
        """A stretch of frames follows. With `restart`, earlier output may be replaced."""

    def pause(self) -> None:
        """The stretch has ended, perhaps by an error."""

    def finish(self) -> None:
        """No more frames will come, so what only served to take them can go."""

    def name(self) -> str:
        """What a checkpoint knows this observer by. Equal names are told apart by their order."""
        return type(self).__name__

    def settings(self) -> dict[str, Any] | None:
        """Plain values that must not change at a restart, nor then may the interval or the mapping. None frees all."""
        return None

    def known_forces(self) -> Sequence[Force]:
        """The forces that it evaluates on the frames. They must not change at a restart."""
        return ()

    def state(self) -> dict[str, Any]:
        """What to checkpoint: nested dicts and lists of numbers, text and arrays, the same on every rank.

        What differs between the ranks goes in `OwnRows`.
        """
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        pass


class Accumulator(Observer):
    """An observer that keeps all it has learnt in `self.sums`, and so restarts with no code of its own.

    Subclass it and write `observe`. What goes into `sums` must be the same on every rank::

        class MeanHeight(hpccg.Accumulator):
            def observe(self, frame):
                height = frame.comm.sum(frame.particles["position"][:, 2].sum()) / frame.size
                self.sums["height"] = self.sums.get("height", 0.0) + height
    """

    @property
    def sums(self) -> dict[str, Any]:
        return self.__dict__.setdefault("_sums", {})

    def settings(self) -> dict[str, Any]:
        return {}

    def state(self) -> dict[str, Any]:
        return self.sums

    def restore(self, state: dict[str, Any]) -> None:
        self.sums.clear()
        self.sums.update(state)


def show(observer: Observer, frame: System) -> None:
    for each in slices_of(frame) if getattr(observer, "by_slice", False) else [frame]:
        observer.observe(each)


def add_to_blocks(sums: dict[str, Any], sample: NDArray) -> None:
    """Add a sample to consecutive blocks, which merge in pairs as they fill, so that the memory stays the same."""
    if "blocks" not in sums:
        sums.update(blocks=np.zeros((MOST_BLOCKS, *sample.shape)), block_length=1, frames=0)
    blocks = sums["blocks"]
    if sums["frames"] == MOST_BLOCKS * sums["block_length"]:
        blocks[: MOST_BLOCKS // 2] = blocks[::2] + blocks[1::2]
        blocks[MOST_BLOCKS // 2 :] = 0.0
        sums["block_length"] *= 2
    blocks[sums["frames"] // sums["block_length"]] += sample
    sums["frames"] += 1


def block_mean(sums: dict[str, Any]) -> tuple[NDArray, NDArray]:
    """The mean of the samples, and its standard error from the full blocks (NaN with fewer than two)."""
    frames, length = sums["frames"], sums["block_length"]
    mean, full = sums["blocks"].sum(axis=0) / frames, sums["blocks"][: frames // length] / length
    return mean, full.std(axis=0, ddof=1) * np.sqrt(length / frames) if len(full) > 1 else np.full_like(mean, np.nan)


def jackknife(sums: dict[str, Any], function: Callable[[NDArray], Any]) -> tuple[Any, Any]:
    """A function of the mean sample, and its standard error from leaving out each full block in turn."""
    frames, length, total = sums["frames"], sums["block_length"], sums["blocks"].sum(axis=0)
    count = frames // length
    with np.errstate(all="ignore"):
        value = function(total / frames)
        if count < 2:
            return value, value * np.nan
        others = [function((total - block) / (frames - length)) for block in sums["blocks"][:count]]
        return value, np.std(others, axis=0, ddof=1) * (frames - length) / np.sqrt(length * frames)
