"""Start the workers of a benchmark and LAMMPS, and describe the machine."""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def output_of(*command: object, **options: Any) -> str:
    done = subprocess.run(list(map(str, command)), env=ENVIRONMENT, errors="replace", capture_output=True, **options)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout


def ask_worker(ranks: int, script: str, *arguments: object) -> Any:
    """Run `script --worker ARGUMENTS`, and return the JSON that it prints."""
    launcher = ["mpiexec", "-n", ranks] if ranks > 1 else []
    return json.loads(output_of(*launcher, sys.executable, script, "--worker", *arguments))


def add_lammps_option(parser: argparse.ArgumentParser) -> None:
    default = Path(__file__).parent.parent / ".venv-lammps" / "bin" / "lmp"
    parser.add_argument("--lammps", type=Path, default=default, help="the program, with its mpiexec beside it")


def lammps_output(program: Path, ranks: int, script: str, folder: Path | None = None) -> str:
    program = program.absolute()
    launcher = [program.with_name("mpiexec"), "-n", ranks] if ranks > 1 else []
    return output_of(*launcher, program, "-sf", "opt", "-log", "none", input=script, cwd=folder)


def last_loop_seconds(lammps_log: str) -> float:
    return float(re.findall(r"Loop time of (\S+)", lammps_log)[-1])


def machine() -> str:
    cpus = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    found = json.loads(output_of(sys.executable, "-m", "hpccg", "doctor", "--json"))
    return f"{name[1] if name else platform.machine()}, {os.cpu_count()} cores, {found['simd']}, {found['mpi']}"


def peak_mebibytes() -> float:
    """Of this process. Unlike `getrusage`, it does not count what the parent held."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def print_heading(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)


def print_row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
