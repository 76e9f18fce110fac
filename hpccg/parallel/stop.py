"""Requests to stop: signals and the wall time. A request only sets a flag, which the ranks agree on between steps."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psutil

SIGNALS = (signal.SIGUSR1, signal.SIGTERM)

_signalled = False


def _note(number: int, frame: Any) -> None:
    global _signalled
    _signalled = True


@contextmanager
def catching_signals() -> Iterator[None]:
    """Inside this block SIGUSR1 and SIGTERM ask for a stop, and do not kill."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, _note) for number in SIGNALS if in_main_thread}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def holding_signals() -> Iterator[None]:
    """A helper process that is started in this block never gets SIGUSR1 or SIGTERM, since it inherits the mask.

    Launchers signal every process of a job, and a helper must live until its rank has written a checkpoint. This
    process gets a signal that came in the meantime as the block ends.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def keep_catching_usr1() -> None:
    """Let a SIGUSR1 that comes between two runs stop the second, unless the program has its own use for it."""
    if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:
        signal.signal(signal.SIGUSR1, _note)


class StopRequest:
    """Whether this rank wants to stop. `walltime` is in seconds since the process started."""

    def __init__(self, walltime: float | None) -> None:
        self._deadline = None if walltime is None else psutil.Process().create_time() + walltime

    def __bool__(self) -> bool:
        return _signalled or (self._deadline is not None and time.time() > self._deadline)

    def clear(self) -> None:
        """Forget a signal that has been acted on."""
        global _signalled
        _signalled = False
