"""The command that builds a larger system from a model."""

import argparse
from pathlib import Path
from typing import Any

from hpccg.building.contents import ByKind
from hpccg.building.job import BUDGET, STEPS, build_from_model
from hpccg.case.plugins import import_plugin
from hpccg.errors import InputError
from hpccg.model.model import Model
from hpccg.parallel.launch import world


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """All but --restart, --overwrite and --walltime."""
    parser.add_argument("source", type=Path, metavar="MODEL", help="the folder model/ that `hpccg coarsen` wrote")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    for flag, letter, meaning in (("--count", "N", "the molecules in all"), ("--length", "L", "the sites in a chain")):
        parser.add_argument(
            flag, action="append", metavar=letter, help=f"{meaning}; or NAME={letter}, once for each kind of molecule"
        )
    parser.add_argument("--density", type=float, help="of mass, in g/cm³ for real units (default: the model's)")
    parser.add_argument(
        "--steps", type=int, default=STEPS, metavar="N", help=f"to equilibrate for at first (default: {STEPS})"
    )
    parser.add_argument(
        "--budget",
        type=int,
        default=BUDGET,
        metavar="N",
        help=f"how many times longer the runs may become, to decide the verdict (default: {BUDGET})",
    )
    parser.add_argument("--seed", type=int, default=1, help="another one builds an independent system")
    parser.add_argument(
        "--plugin", type=Path, action="append", default=[], metavar="FILE", help="a Python file that defines its terms"
    )


def _by_kind(flag: str, words: list[str] | None) -> ByKind:
    if not words:
        return None
    values = {}
    for word in words:
        name, _, number = word.rpartition("=")
        if not number.isdecimal():
            raise InputError(f"{flag} {word}: give a whole number, or a molecule's name and one, as in {flag} 1=100")
        if name in values or (not name and len(words) > 1):
            raise InputError(f"{flag} is given more than once. Give one number, or NAME=number once for each kind.")
        values[name] = int(number)
    return values.get("", values)


def build(
    source: Path, out: Path, count: list[str] | None, length: list[str] | None, plugin: list[Path], **options: Any
) -> None:
    """Build an equilibrated system of more molecules, or of longer chains, from a saved model."""
    comm, counts, lengths = world(), _by_kind("--count", count), _by_kind("--length", length)
    if comm.on_root(lambda: out.resolve() == source.resolve()):
        raise InputError(f"the build would replace the model in {source}. Choose another --out.")
    for path in plugin:
        import_plugin(path, comm)
    built = build_from_model(Model.load(source, comm=comm), out, count=counts, length=lengths, **options)
    print(built.summary())
    print(f"Run it with: hpccg run {(out / 'case.toml').resolve()}")
