"""Run the command: inside this process on all its ranks, or as a job of real processes."""

import contextlib
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import psutil
import pytest

from hpccg.cli.main import main
from hpccg.parallel.launch import world
from hpccg.parallel.messages import log

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
# Taken before any test starts MPI, which adds variables that would mislead a second launcher.
ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",  # or the launcher waits two seconds after each status but 0
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def save(path, content):
    """Write text or bytes once for all ranks."""
    world().barrier()
    world().on_root(lambda: path.write_bytes(content if isinstance(content, bytes) else content.encode()))
    return path


def cli(*arguments, expect=0):
    """What rank 0 printed, on every rank."""
    out, err = io.StringIO(), io.StringIO()
    level = log.level
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
    log.setLevel(level)
    assert status == expect, err.getvalue()
    return world().broadcast(Outcome(status, out.getvalue(), err.getvalue()))


class Job:
    """`hpccg ARGUMENTS`, or a Python script, started on so many ranks."""

    def __init__(self, ranks, *arguments, environment=None, launcher=MPIEXEC, **options):
        if ranks > 1 and not launcher:
            pytest.skip("there is no mpiexec")
        program = [] if str(arguments[0]).endswith(".py") or arguments[0] == "-c" else ["-m", "hpccg"]
        command = [*([launcher, "-n", ranks] if ranks > 1 else []), sys.executable, *program, *arguments]
        self._launched = ranks > 1
        self.process = subprocess.Popen(
            list(map(str, command)),
            env=ENVIRONMENT | (environment or {}),
            text=True,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            **options,
        )

    def ranks(self):
        top = psutil.Process(self.process.pid)
        return [each for each in top.children(recursive=True) if not each.children()] if self._launched else [top]

    def wait_until(self, condition, seconds=120):
        """Returns False if the job ended first."""
        deadline = time.monotonic() + seconds
        while not condition():
            if self.process.poll() is not None:
                return False
            if time.monotonic() > deadline:
                raise AssertionError(f"the job made no progress: {self.kill().err}")
            time.sleep(0.0002)
        return True

    def kill(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            for rank in self.ranks():
                rank.send_signal(signal.SIGKILL)
        return self.finish(expect=None)

    def finish(self, expect=0, seconds=240):
        try:
            out, err = self.process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            raise AssertionError(f"the job hangs: {self.kill().err}") from None
        assert expect in (None, self.process.returncode), f"status {self.process.returncode}: {err}"
        return Outcome(self.process.returncode, out, err)


def launch(ranks, *arguments, expect=0, **options):
    return Job(ranks, *arguments, **options).finish(expect)
