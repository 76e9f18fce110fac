"""From a GROMACS set-up to a model with `hpccg import` and `hpccg coarsen`, beside GROMACS followed by VOTCA.

The folder holds topol.top, conf.gro and production.mdp, and the mappings are VOTCA's files, one for each kind of
molecule, which list all its atoms. Both sides run on one core.

The peer runs the .mdp as it is, and `csg_stat` measures the RDFs. That is all that VOTCA needs before its first
iteration, so its time is a lower bound: inversions.py times the iterations. Its RDFs also check ours.
"""

import argparse
import itertools
import json
import re
import resource
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from launching import machine, output_of, print_heading, print_row, timed

from hpccg.interop.votca.molecule import read_molecule

STEPS_PER_FRAME = 100
PAIR = """<non-bonded><name>{0}-{1}</name><type1>{0}</type1><type2>{1}</type2>
<min>0</min><max>1.1</max><step>0.005</step></non-bonded>"""


def run_ours(source: Path, mappings: list[Path], folder: Path) -> None:
    files = [source / name for name in ("topol.top", "conf.gro", "production.mdp")]
    output_of(sys.executable, "-m", "hpccg", "import", *files, "--mapping", *mappings, "--out", folder)
    output_of(sys.executable, "-m", "hpccg", "coarsen", folder / "case.toml", "--out", folder)


def write_votca_files(source: Path, mappings: list[Path], folder: Path) -> None:
    """VOTCA may not read the .tpr of a newer GROMACS, so it gets a topology of its own, with the atoms numbered."""
    by_name = {read_molecule(path).ident: path for path in mappings}
    listed = re.findall(r"^(\w+)\s+(\d+)", (source / "topol.top").read_text().split("[ molecules ]")[1], re.MULTILINE)
    lines, molecules, types = (source / "conf.gro").read_text().splitlines()[2:], [], set()
    for name, count in listed:
        beads = read_molecule(by_name[name]).beads
        size, first_residue = sum(len(bead.atoms) for bead in beads), int(lines[0][:5])
        numbered = {
            f"{int(line[:5]) - first_residue + 1}:{line[5:10].strip()}:{line[10:15].strip()}": f"1:{name}:a{k}"
            for k, line in enumerate(lines[:size])
        }
        words = re.split(r"(\d+:[^\s:<]+:[^\s:<]+)", by_name[name].read_text())
        (folder / f"{name}.xml").write_text("".join(numbered.get(word, word) for word in words))
        atoms = "".join(f'<bead name="a{k}" type="a" mass="1" q="0"/>' for k in range(size))
        molecules.append(f'<molecule name="{name}" nmols="{count}" nbeads="{size}">{atoms}</molecule>')
        lines = lines[size * int(count) :]
        types |= {bead.type for bead in beads}
    (folder / "topol.xml").write_text(f"<topology><molecules>{''.join(molecules)}</molecules></topology>")
    pairs = "".join(PAIR.format(*pair) for pair in itertools.combinations_with_replacement(sorted(types), 2))
    (folder / "settings.xml").write_text(f"<cg>{pairs}</cg>")


def run_peer(source: Path, mappings: list[Path], folder: Path) -> None:
    folder.mkdir(parents=True)
    write_votca_files(source, mappings, folder)
    settings = (source / "production.mdp").read_text() + f"\nnstxout-compressed = {STEPS_PER_FRAME}\n"
    (folder / "md.mdp").write_text(settings)
    inputs = ["-f", "md.mdp", "-c", source / "conf.gro", "-p", source / "topol.top"]
    output_of("gmx", "grompp", *inputs, "-o", "md", "-maxwarn", 2, cwd=folder)
    output_of("gmx", "mdrun", "-nt", 1, "-deffnm", "md", cwd=folder)
    files = ["--top", "topol.xml", "--trj", "md.xtc", "--options", "settings.xml"]
    maps = ";".join(f"{read_molecule(path).ident}.xml" for path in mappings)
    output_of("csg_stat", *files, "--cg", maps, "--first-frame", 100, cwd=folder)


def largest_gaps(report: dict, folder: Path) -> tuple[float, float]:
    """Of our fine run's RDFs and of our model's, from those of `csg_stat` averaged over our bins."""
    gaps = []
    for pair, ours in report["rdf"].items():
        r, g = np.loadtxt(folder / f"{'-'.join(sorted(pair.split('-')))}.dist.new", usecols=(0, 1)).T
        centres = np.array(ours["r"]) / 10
        points = centres[:, None] + (centres[1] - centres[0]) * np.linspace(-0.45, 0.45, 10)
        theirs, is_measured = np.interp(points, r, g).mean(axis=1), points[:, -1] < r[-1]
        gaps.append([np.abs(theirs - ours[run])[is_measured].max() for run in ("fine", "coarse")])
    fine, model = np.max(gaps, axis=0)
    return float(fine), float(model)


def show_times(name: str, job: Callable[..., None], *arguments: object) -> None:
    def spent() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = spent()
    seconds, _ = timed(job, *arguments)
    print_row(name, round(seconds), round(spent() - before))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("mappings", type=Path, nargs="+")
    parser.add_argument("--ours", type=Path, metavar="FOLDER", help="the output of our job, if that has been run")
    options = parser.parse_args()
    if not (shutil.which("gmx") and shutil.which("csg_stat")):
        print("GROMACS or VOTCA is not installed, so nothing is timed.")
        return
    source, mappings = options.folder.absolute(), [path.absolute() for path in options.mappings]
    print(machine())
    print_heading("job", "seconds", "seconds of CPU")
    with tempfile.TemporaryDirectory() as name:
        ours, theirs = options.ours or Path(name, "ours"), Path(name, "theirs")
        show_times("GROMACS and csg_stat", run_peer, source, mappings, theirs)
        if not options.ours:
            show_times("hpccg import and coarsen", run_ours, source, mappings, ours)
        report = json.loads((ours / "report.json").read_text())
        print(f"\n{report['summary']}")
        print(
            "From VOTCA's RDFs, our fine run is within {:.3f}, and our model {:.3f}.".format(
                *largest_gaps(report, theirs)
            )
        )


if __name__ == "__main__":
    main()
