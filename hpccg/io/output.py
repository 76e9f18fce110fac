"""Observers that append to a file, and go on from a checkpoint with no row doubled or missing."""

import os
import zlib
from pathlib import Path
from typing import Any

from hpccg.errors import InputError
from hpccg.io.files import PathLike, refuse_to_overwrite, sync, writing
from hpccg.observe.base import Observer
from hpccg.parallel.comm import Comm
from hpccg.parallel.messages import log
from hpccg.system.system import System


class OutputFile(Observer):
    def __init__(self, file: PathLike, overwrite: bool) -> None:
        self.path, self._overwrite = Path(file), overwrite
        self._saved: dict[str, Any] | None = None
        self._started = False

    def name(self) -> str:
        return f"{type(self).__name__} {self.path.name}"

    def start(self, comm: Comm, restart: bool) -> None:
        if not self._started:
            self._comm = comm
            resumed = comm.on_root(lambda: self._claim(restart))
            self._open(self._saved if resumed else None)
            self._started = True

    def _claim(self, restart: bool) -> bool:
        """Take the file back to the checkpoint, or clear the way for a new one. Returns whether it goes on."""
        with writing(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            if self._saved and not self.path.exists():
                log.warning("%s is gone, so it starts again from the checkpoint's step", self.path)
            elif self._saved and self._resume(self._saved):
                return True
            if not (restart or self._overwrite):
                refuse_to_overwrite(self.path)
            if self.path.is_file():
                self.path.unlink()
            return False

    def _not_ours(self) -> InputError:
        return InputError(
            f"{self.path} was changed or cut since the checkpoint was written. "
            "Put it back, or move it away to start a new one."
        )

    def _resume(self, state: dict[str, Any]) -> bool:
        """On rank 0: cut the file back to `state`. Returns False if it held nothing then."""
        raise NotImplementedError

    def _open(self, state: dict[str, Any] | None) -> None:
        raise NotImplementedError

    def _checkpoint(self) -> dict[str, Any]:
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        return self._checkpoint() if self._started else self._saved or {}

    def restore(self, state: dict[str, Any]) -> None:
        self._saved = state


class ThermoLog(OutputFile):
    """A CSV log of step, time, temperature, kinetic, potential, total and pressure. Energies are totals.

    Args:
        file: the path.
        with_volume: adds that as a last column.
        overwrite: replace a file that is already there.
    """

    COLUMNS = ("temperature", "kinetic", "potential", "total", "pressure")
    TAIL_BYTES = 256

    def __init__(self, file: PathLike, *, with_volume: bool = False, overwrite: bool = False) -> None:
        super().__init__(file, overwrite)
        self._with_volume = with_volume

    def _tail(self, size: int) -> int:
        with open(self.path, "rb") as file:
            return zlib.crc32(os.pread(file.fileno(), min(size, self.TAIL_BYTES), max(size - self.TAIL_BYTES, 0)))

    def _resume(self, state: dict[str, Any]) -> bool:
        if self.path.stat().st_size < state["size"] or self._tail(state["size"]) != state["tail"]:
            raise self._not_ours()
        os.truncate(self.path, state["size"])
        return True

    def _append(self, *fields: object) -> None:
        with self._comm.together():
            if self._comm.rank == 0:
                with writing(self.path), open(self.path, "a") as file:
                    file.write(",".join(map(str, fields)) + "\n")

    def _open(self, state: dict[str, Any] | None) -> None:
        if state is None:
            self._append("step", "time", *self.COLUMNS, *["volume"] * self._with_volume)
        else:
            self._with_volume = state["with_volume"]

    def observe(self, frame: System) -> None:
        if frame.thermo is None:
            raise InputError(
                "a ThermoLog needs the energies of a simulation. It cannot observe a file or mapped sites."
            )
        self.start(frame.comm, restart=False)
        thermo = frame.thermo()
        self._append(
            frame.step,
            frame.time,
            *(getattr(thermo, name) for name in self.COLUMNS),
            *[frame.box.volume] * self._with_volume,
        )

    def _checkpoint(self) -> dict[str, Any]:
        def mark() -> dict[str, Any]:
            if not self.path.is_file():
                return {}
            with writing(self.path):
                sync(self.path)
                size = self.path.stat().st_size
                return {"size": size, "tail": self._tail(size), "with_volume": self._with_volume}

        return self._comm.on_root(mark)
