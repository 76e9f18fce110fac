"""The user's LAMMPS, running in a scratch folder and taking one command at a time."""

import math
import os
import re
import select
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from hpccg.errors import InputError
from hpccg.interop.importing.programs import environment_without_launcher

PROGRAMS = ("lmp", "lmp_serial", "lmp_mpi", "lammps")
END_OF_REPLY = "<end of reply>"
POLL_SECONDS = 0.05
START_SECONDS, EXIT_SECONDS = 120.0, 10.0


class LammpsError(InputError):
    """LAMMPS has stopped. The message is its own."""


def find_lammps(program: str | Path | None) -> str:
    """The program that was named, or else one on the PATH or beside this Python."""
    if program is not None:
        found = shutil.which(os.path.expanduser(program))
        if not found:
            raise InputError(f"--lammps {program}: no such program. Give the path of the LAMMPS executable.")
        return os.path.abspath(found)
    folders = os.pathsep.join([os.environ.get("PATH", os.defpath), str(Path(sys.executable).parent)])
    for name in PROGRAMS:
        if found := shutil.which(name, path=folders):
            return os.path.abspath(found)
    raise InputError(
        f"a LAMMPS script is imported with the help of LAMMPS, but none of {', '.join(PROGRAMS)} is on the PATH. "
        "Name yours with --lammps PATH, or install one with `pip install lammps`."
    )


class Lammps:
    """Commands go to its standard input. Replies come through a named pipe, since its screen is buffered."""

    def __init__(self, program: str, scratch: Path, variables: dict[str, str]) -> None:
        self.program, self.scratch = program, scratch
        self._options = [word for name, value in variables.items() for word in ("-var", name, *value.split())]
        os.mkfifo(scratch / "replies")
        self._replies = os.open(scratch / "replies", os.O_RDWR)
        self.start()

    def start(self) -> None:
        with open(self.scratch / "screen", "wb") as screen:
            try:
                self._process = subprocess.Popen(
                    [self.program, "-log", "none", "-nocite", *self._options],
                    stdin=subprocess.PIPE,
                    stdout=screen,
                    stderr=subprocess.STDOUT,
                    cwd=self.scratch,
                    env=environment_without_launcher() | {"OMP_NUM_THREADS": "1"},
                )
            except OSError as error:
                raise InputError(f"{self.program} cannot be started ({error.strerror}). Check --lammps.") from None
        try:
            self._exchange((), "", time.monotonic() + START_SECONDS)
        except LammpsError as error:
            raise InputError(f"{self.program} does not run as LAMMPS does: {error}. Check --lammps.") from None

    def __enter__(self) -> "Lammps":
        return self

    def __exit__(self, *error: object) -> None:
        self._stop()
        os.close(self._replies)

    def _stop(self) -> None:
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()
        try:
            self._process.wait(EXIT_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def run(self, *commands: str) -> None:
        """Carry out the commands, and wait for them."""
        self._exchange(commands, "")

    def echo(self, text: str) -> str:
        """The text, which has no quotes, with its variables filled in."""
        return self._exchange((), text)

    def number(self, formula: str) -> float:
        return float(self.echo(f"$({formula}:%.17g)"))

    def is_true(self, condition: str) -> bool:
        """As LAMMPS's `if` finds it."""
        ask = f'if """{condition}""" then "variable hpccg_answer string yes"'
        return self._exchange(("variable hpccg_answer string no", ask), "${hpccg_answer}") == "yes"

    def _exchange(self, commands: tuple[str, ...], text: str, deadline: float = math.inf) -> str:
        assert self._process.stdin
        lines = [*commands, f'print "{text}{END_OF_REPLY}" append replies screen no', ""]
        with suppress(BrokenPipeError):  # its last words say more
            self._process.stdin.write("\n".join(lines).encode())
            self._process.stdin.flush()
        reply, end = b"", f"{END_OF_REPLY}\n".encode()
        while not reply.endswith(end):
            if select.select([self._replies], [], [], POLL_SECONDS)[0]:
                reply += os.read(self._replies, 2**16)
            elif self._process.poll() is not None or time.monotonic() > deadline:
                self._stop()
                raise LammpsError(self._last_words())
        return reply.removesuffix(end).decode(errors="replace")

    def screen(self) -> str:
        return (self.scratch / "screen").read_text(errors="replace")

    def _last_words(self) -> str:
        screen = self.screen()
        if error := re.search(r"^ERROR[^:]*: (.*)", screen, re.MULTILINE):
            return re.sub(r"\s*\(\S+\.(cpp|h):\d+\)", "", error[1])
        return f"it ended with the status {self._process.returncode} and the words {screen.strip()[-300:]!r}"
