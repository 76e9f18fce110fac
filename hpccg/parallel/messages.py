"""Notes, warnings and progress, shown once for the whole job on standard error."""

import logging
import os
import sys
import time
from contextlib import suppress
from datetime import timedelta
from typing import Any

from hpccg.parallel.launch import launched_rank

log = logging.getLogger("hpccg")
log.addFilter(lambda record: launched_rank() == 0)

QUIET_SECONDS = 1.0  # work that ends sooner shows no progress
LINE_SECONDS = 10.0


class _Terminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def show_messages() -> None:
    """Print notes and progress, as the command does. Without this call only warnings are shown."""
    log.setLevel(logging.INFO)
    if not log.handlers:
        log.addHandler(_Terminal())
        log.propagate = False


def _on_terminal() -> bool:
    if sys.stderr.isatty():
        return True
    with suppress(OSError):  # Open MPI gives its ranks a pipe, and copies it to its own standard error
        return "OMPI_COMM_WORLD_SIZE" in os.environ and os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(
            "/dev/pts/"
        )
    return False


class Progress:
    """A bar on a terminal, or plain lines in a log, with the time left. It makes no collective call."""

    def __init__(self, label: str, start: float, end: float) -> None:
        self._label, self._start, self._end = label, start, end
        self._shown = launched_rank() == 0 and log.isEnabledFor(logging.INFO)
        self._began: tuple[float, float] | None = None
        self._due = time.monotonic() + QUIET_SECONDS
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def update(self, done: float) -> None:
        now = time.monotonic()
        if self._began is None:  # the rate is taken from here, after any compilation
            self._began, self._due = (now, done), now + QUIET_SECONDS
        if not self._shown or now < self._due or done <= self._began[1]:
            return
        share = (done - self._start) / (self._end - self._start)
        left = timedelta(seconds=round((now - self._began[0]) * (self._end - done) / (done - self._began[1])))
        if self._bar or _on_terminal():
            self._draw(share, left)
            self._due = now + 0.2
        else:
            log.info("%s: %3.0f%%, %s left", self._label, 100 * share, left)
            self._due = now + min(max(LINE_SECONDS, 0.1 * (now - self._began[0])), 600.0)

    def _draw(self, share: float, left: timedelta) -> None:
        if self._bar is None:
            from rich import console, progress

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TextColumn("{task.fields[left]} left"),
                auto_refresh=False,
                transient=True,
                console=console.Console(stderr=True, force_terminal=True),
                redirect_stdout=False,
            )
            self._task = self._bar.add_task(self._label, total=1.0, left=left)
            self._bar.start()
        self._bar.update(self._task, completed=share, left=left, refresh=True)

    def __exit__(self, *error: object) -> None:
        if self._bar:
            self._bar.stop()
