"""`hpccg backmap`."""

import argparse
from pathlib import Path

from hpccg.backmapping import job
from hpccg.parallel.launch import world


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="the folder model/ that `hpccg coarsen` wrote")
    parser.add_argument("file", type=Path, metavar="FILE", help="the sites")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    parser.add_argument("--frame", type=int, default=-1, metavar="N", help="of FILE, from 0 (default: the last)")
    parser.add_argument(
        "--steps",
        type=int,
        default=job.STEPS,
        metavar="N",
        help="of the run on the sites, and of the free run that checks it (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="fixes the fragments and the noise")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")


def backmap(model: Path, file: Path, out: Path, frame: int, steps: int, seed: int, overwrite: bool) -> None:
    """Give the sites of a model their atoms back, and write a case with the fine forces."""
    result = job.backmap(model, file, out, frame=frame, steps=steps, seed=seed, overwrite=overwrite, comm=world())
    print(*result.report.lines(), sep="\n")
    print(f"Run the atoms with: hpccg run {result.case} --out {out}")
