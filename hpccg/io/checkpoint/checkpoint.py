"""When a run is checkpointed, how the files replace each other, and which one a restart uses."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpccg.errors import HpccgError, InputError, positive, whole
from hpccg.io.checkpoint.facts import plain, require_same
from hpccg.io.checkpoint.file import DamagedError, Saved, read_checkpoint, write_checkpoint
from hpccg.io.files import PathLike, draft_of, lock, refuse_to_overwrite, sync, writing
from hpccg.parallel.comm import Comm
from hpccg.parallel.messages import log
from hpccg.parallel.stop import StopRequest, keep_catching_usr1
from hpccg.system.system import System


class Checkpoint:
    """Makes a `Simulation` or a `Trajectory` safe to stop: give it as their `checkpoint`.

    It is written every so many steps, at the end of each run, and on SIGUSR1, SIGTERM or the wall time, which then
    raise `Stopped`. The one before is kept, as state.prev.h5 beside state.h5.

    Args:
        file: the path.
        every: steps between checkpoints. By default, only at the end and on a stop.
        restart: go on from the file, or start afresh if there is none.
        walltime: stop so many seconds after the process started.
        overwrite: without `restart`, replace a file that is already there.
    """

    def __init__(
        self,
        file: PathLike,
        every: int | None = None,
        *,
        restart: bool = False,
        walltime: float | None = None,
        overwrite: bool = False,
    ) -> None:
        self.path = Path(file)
        self.previous = self.path.with_name(f"{self.path.stem}.prev{self.path.suffix}")
        self.every = None if every is None else whole("every", every)
        self.restart, self._overwrite = restart, overwrite
        self.walltime = None if walltime is None else positive("walltime", walltime)
        self.stop_requested = StopRequest(self.walltime)
        self.at_end = True
        self.facts: dict[str, Any] = {}  # the caller's, beyond those of the simulation
        self.saved_facts: Mapping[str, Any] = {}

    def beside(self, job: str) -> "Checkpoint":
        """The checkpoint of another run of the same job, as state.check.h5 is beside state.h5."""
        path = self.path.with_name(f"{self.path.stem}.{job}{self.path.suffix}")
        return Checkpoint(path, self.every, restart=self.restart, walltime=self.walltime, overwrite=True)

    def _claim(self, comm: Comm) -> None:
        self._lock = lock(comm, self.path.with_name(f".{self.path.name}.lock"), str(self.path))

    def open(self, comm: Comm) -> Saved | None:
        """Claim the file, and return what there is to go on from. Collective."""
        self._claim(comm)
        keep_catching_usr1()
        if not self.restart:
            comm.on_root(self.discard if self._overwrite else self._refuse_to_overwrite)
            return None
        saved = self.read(comm)
        self.saved_facts = saved.state["facts"] if saved else {}
        if saved:
            self.at_end = True
            log.info("restarting from step %d of %s", saved.system.step, self.path)
        return saved

    def _refuse_to_overwrite(self) -> None:
        refuse_to_overwrite(self.path)
        refuse_to_overwrite(self.previous)

    def discard(self) -> None:
        with writing(self.path):
            self.previous.unlink(missing_ok=True)
            self.path.unlink(missing_ok=True)

    def discard_if_other(self, comm: Comm) -> None:
        """For a run that can be repeated: start afresh if the checkpoint has other `facts`. Collective."""
        self._claim(comm)
        saved = self.read(comm) if self.restart else None
        if saved and any(saved.state["facts"].get(name) != value for name, value in plain(self.facts).items()):
            comm.on_root(self.discard)

    def read(self, comm: Comm) -> Saved | None:
        """The newest sound checkpoint. Collective."""
        has_newest, has_previous = comm.on_root(lambda: (self.path.exists(), self.previous.exists()))
        problem = f"{self.path} is missing"
        if has_newest:
            try:
                return read_checkpoint(comm, self.path)
            except DamagedError as error:
                problem = str(error)
        elif not has_previous:
            return None
        cure = "Restore a copy, or start afresh with --overwrite in place of --restart."
        if not has_previous:
            raise InputError(f"{problem}, and there is no earlier checkpoint. {cure}")
        try:
            saved = read_checkpoint(comm, self.previous)
        except DamagedError as error:
            raise InputError(f"{problem}, and {error}. {cure}") from None
        log.warning("%s. Using the previous checkpoint, %s, from step %d.", problem, self.previous, saved.system.step)
        if has_newest:  # or it would become the previous one
            comm.on_root(lambda: self._move(self.path, self.path.with_name(f"{self.path.name}.damaged")))
        return saved

    def _move(self, old: Path, new: Path) -> None:
        with writing(new):
            os.replace(old, new)

    def require_facts(self, facts: Mapping[str, Any]) -> None:
        """Refuse to go on if these differ from the `facts` of the run that wrote the checkpoint."""
        require_same(self.path, self.saved_facts, facts)

    def write(self, system: System, state: dict[str, Any]) -> None:
        """Collective."""
        draft = draft_of(self.path)
        try:
            write_checkpoint(draft, self.path, system, state | {"facts": plain(self.facts)})
        except HpccgError:
            with suppress(OSError):
                draft.unlink()
            raise
        system.comm.on_root(lambda: self._take_place(draft))

    def _take_place(self, draft: Path) -> None:
        if self.path.exists():
            link = draft_of(self.previous)
            try:  # a second name, so that at no moment is there no checkpoint under the first
                link.unlink(missing_ok=True)
                os.link(self.path, link)
            except OSError:
                link = self.path
            self._move(link, self.previous)
        self._move(draft, self.path)
        sync(self.path.parent)
