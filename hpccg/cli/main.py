"""The `hpccg` command: its arguments, and how it ends."""

import argparse
import contextlib
import io
import os
import re
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from hpccg.cli import backmapping, building, cases, files, importing, installation, kernel, models
from hpccg.errors import HpccgError, InputError
from hpccg.forces.memory import TIME_UNITS
from hpccg.parallel.launch import fail, launched_rank, world
from hpccg.parallel.messages import show_messages
from hpccg.system.units import STORED_UNITS
from hpccg.version import __version__

EXIT_STATUS = "Exit status: 0 done; 2 bad input; 1 a failed run; 75 stopped early with a checkpoint."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\n{self.format_usage().rstrip()}")


def seconds(text: str) -> float:
    """Seconds, a number with s, m, h or d, or [days-][hours:]minutes:seconds."""
    total = 0.0
    if match := re.fullmatch(r"(\d+\.?\d*|\.\d+)([smhd]?)", text):
        total = float(match[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[match[2]]
    elif match := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text):
        total = sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
    if total <= 0:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a length of time. Give seconds, or write it as 90m, 12h or 11:45:00."
        )
    return total


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hpccg",
        description="Molecular dynamics and coarse-graining. Each command also runs under mpiexec.",
        epilog=EXIT_STATUS,
    )
    parser.add_argument("--version", action="version", version=f"hpccg {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, function: Callable[..., None]) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=function.__doc__, description=function.__doc__, epilog=EXIT_STATUS)
        sub.set_defaults(function=function)
        return sub

    def add_json(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--json", action="store_true", dest="as_json", help="print one JSON object and nothing else")

    def add_out(sub: argparse.ArgumentParser) -> None:
        sub.add_argument(
            "--out", type=Path, default=Path(), metavar="DIR", help="the folder to write to (default: this one)"
        )

    def add_restart(sub: argparse.ArgumentParser) -> None:
        earlier = sub.add_mutually_exclusive_group()
        earlier.add_argument(
            "--restart", action="store_true", help="go on from the checkpoint, or start afresh if there is none"
        )
        earlier.add_argument("--overwrite", action="store_true", help="start afresh, and replace earlier results")
        sub.add_argument(
            "--walltime",
            type=seconds,
            metavar="TIME",
            help="stop with a checkpoint after this long: seconds, or 90m, 12h, 11:45:00",
        )

    sub = command("example", installation.example)
    sub.add_argument("name", nargs="?", metavar="NAME")
    add_out(sub)
    sub.add_argument("--overwrite", action="store_true", help="replace a case.toml that is already there")

    for name, function in (
        ("run", cases.run),
        ("coarsen", cases.coarsen),
        ("map", cases.map_sites),
        ("field", cases.field),
    ):
        sub = command(name, function)
        sub.add_argument("case", type=Path, metavar="CASE")
        add_out(sub)
        if name == "coarsen":
            sub.add_argument(
                "--dry-run", action="store_true", help="print the mapping, the plan and its estimated cost, and stop"
            )
        add_restart(sub)

    sub = command("energy", cases.energy)
    sub.add_argument("case", type=Path, metavar="CASE")
    add_json(sub)
    sub.add_argument("--forces", type=Path, metavar="FILE", help="replace FILE by lines of id fx fy fz")

    sub = command("import", importing.import_files)
    sub.add_argument("files", type=Path, nargs="+", metavar="FILE", help=importing.FORMS)
    sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write case.toml to")
    sub.add_argument(
        "--mapping",
        nargs="+",
        action="extend",
        default=[],
        metavar="M",
        help="adds [coarsen]: molecule, auto, a number of atoms for each site, or VOTCA's XML files",
    )
    sub.add_argument("--lammps", metavar="PATH", help="the LAMMPS program, if it is not on the PATH")
    sub.add_argument(
        "--var",
        nargs=2,
        action="append",
        default=[],
        dest="variables",
        metavar=("NAME", "VALUE"),
        help="a variable of the LAMMPS script, as with its -var",
    )
    sub.add_argument("--no-check", action="store_false", dest="check", help="write the case, and do not evaluate it")
    sub.add_argument("--overwrite", action="store_true", help="replace the files of an earlier import")

    backmapping.add_arguments(command("backmap", backmapping.backmap))

    sub = command("export", models.export)
    sub.add_argument("source", type=Path, metavar="MODEL", help="a model's folder, or a case that names one")
    sub.add_argument("--to", choices=["lammps"], required=True, help="the program")
    sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    sub.add_argument("--system", type=Path, metavar="FILE", help="the sites to run, in place of the model's own")
    sub.add_argument("--temperature", type=float, metavar="T", help="to run at, in place of the model's own")
    sub.add_argument(
        "--plugin", type=Path, action="append", default=[], metavar="FILE", help="a Python file that defines its terms"
    )
    sub.add_argument("--overwrite", action="store_true", help="replace an earlier export")

    sub = command("build", building.build)
    building.add_arguments(sub)
    add_restart(sub)

    sub = command("kernel", kernel.kernel)
    sub.add_argument("vacf", type=Path, metavar="VACF")
    sub.add_argument("--fvcf", type=Path, metavar="FILE", help="a table of <f(t) v(0)>, at the same times")
    sub.add_argument("--mass", type=float, metavar="M", help="of a particle, with --fvcf")
    sub.add_argument("--terms", type=int, metavar="N", help="how many oscillators (default: from the data)")
    sub.add_argument(
        "--time-unit", type=str.lower, choices=TIME_UNITS, help="of the table; a run in real units needs it"
    )
    sub.add_argument("--equation", choices=["first", "second"], default="first", help="the kind of Volterra equation")
    sub.add_argument("--regularisation", choices=["tikhonov", "svd", "none"], default="tikhonov")
    sub.add_argument("--strength", type=float, help="of the regularisation, from 0 to 1 (default: from the data)")
    add_out(sub)
    add_json(sub)

    sub = command("info", files.info)
    sub.add_argument("file", type=Path, metavar="FILE")
    add_json(sub)

    sub = command("convert", files.convert)
    sub.add_argument("source", type=Path, metavar="IN")
    sub.add_argument(
        "target", type=Path, metavar="OUT", help=".data, .dump, .xyz or .h5md; text may add .gz, .bz2 or .xz"
    )
    sub.add_argument("--frame", type=int, metavar="N", help="only this frame, counted from 0, or from -1 at the end")
    sub.add_argument("--units", choices=["lj", "real"], help="the units of a file that does not say")
    sub.add_argument("--file-units", choices=list(STORED_UNITS), help="the same, for one to be converted to real units")

    add_json(command("doctor", installation.doctor))
    return parser


def _printing_once() -> contextlib.AbstractContextManager[object]:
    return contextlib.redirect_stdout(io.StringIO()) if launched_rank() else contextlib.nullcontext()


def main(argv: Sequence[str] | None = None) -> int:
    try:
        show_messages()
        with _printing_once():  # before MPI starts, so that --version and --help work even where it cannot
            arguments = vars(_parser().parse_args(argv))
        world()
        with _printing_once():
            arguments.pop("function")(**arguments)
            sys.stdout.flush()
        return 0
    except HpccgError as error:
        status, message = 2 if isinstance(error, InputError) else 1, f"error: {error}"
    except MemoryError:
        status, message = 1, "error: out of memory. Use more nodes, a smaller system or a shorter cutoff."
    except KeyboardInterrupt:
        status, message = 130, "interrupted. SIGUSR1 or SIGTERM would have written a checkpoint first."
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception:
        status, message = 1, traceback.format_exc().rstrip()
    fail(lambda: print(message, file=sys.stderr), status)
    return status
