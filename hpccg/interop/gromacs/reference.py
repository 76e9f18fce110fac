"""Have GROMACS itself compute the energy and the forces of a set-up, in a folder of its own."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hpccg.errors import InputError
from hpccg.interop.gromacs.installation import about, find_program
from hpccg.interop.gromacs.mdp import Mdp
from hpccg.interop.gromacs.preprocessor import plain_name
from hpccg.interop.gromacs.styles import STYLES
from hpccg.interop.gromacs.units import ENERGY
from hpccg.interop.importing.programs import run_program
from hpccg.interop.importing.setup import EnergyTerm, Reference
from hpccg.io.formats.reading import read
from hpccg.parallel.comm import Comm

MOST_TERMS = 60
FORCE_ROUNDING = 5e-5  # for each Å of the box: a stiff bond times the rounding of a position in single precision
ENERGY_ROUNDING = 2e-8  # for each atom, of sums in single precision
_VARIABLES = {
    "OMP_NUM_THREADS": "1",
    "GMX_NBNXN_EWALD_TABLE": "1",  # which is closer than the approximation that it otherwise takes
    "GMX_DD_SINGLE_RANK": "0",  # or version 2026 takes the first pair forces before it builds the virtual sites
}
_KEPT = """
    define coulombtype coulomb-modifier rcoulomb epsilon-r epsilon-rf vdwtype vdw-modifier rvdw-switch rvdw DispCorr
    fourierspacing fourier-nx fourier-ny fourier-nz pme-order ewald-rtol ewald-geometry constraints pbc nwall wall-type
    wall-r-linpot wall-atomtype wall-density wall-ewald-zfac periodic-molecules"""
_ONE_EVALUATION = """
nsteps = 0
dt = 0.0001
continuation = yes
nstlist = 1
verlet-buffer-tolerance = -1
nstxout = 1
nstfout = 1
"""


class Files(NamedTuple):
    topology: Path
    structure: Path
    mdp: Path


class NoReference(Exception):
    """GROMACS gave no answer. The message says why."""


def _kinds(family: str) -> list[str]:
    return sorted({style.kind for style in STYLES.values() if style.family == family})


# For each part of the energy, the kinds of force here and the terms of GROMACS, by their old and new names.
_PARTS = {
    "bonds": (_kinds("bonds"), r"bond|g96bond|morse|cubicbonds|harmonicpot|fenebonds|restraintpot|connectbonds"),
    "angles": (_kinds("angles"), r"angle|g96angle|ub|restr\w*angles|quarticangles|bondcross|bacross"),
    "dihedrals": (_kinds("dihedrals"), r"properdih|ryckaertbell|fourierdih|restr\w*dih|cbtdih"),
    "impropers": (_kinds("impropers"), r"improperdih|perimpdih"),
    "CMAP": (["cmap"], r"cmapdih"),
    "listed Lennard-Jones": (["listed-c6-c12"], r"lj14"),
    "listed Coulomb": (["listed-coulomb"], r"coulomb14"),
    "Lennard-Jones": (["lj", "lj-c6-c12", "wall"], r"ljsr"),
    "dispersion correction": (["dispersion-correction"], r"dispercorr"),
    "Coulomb": (["pme", "reaction-field", "coulomb"], r"coulombsr|coulrecip"),
    "position restraints": (["position-restraint"], r"positionrest|flatbottomposres|flatbposres"),
}


def energy_terms(energies: Sequence[tuple[str, float]]) -> list[EnergyTerm]:
    """From the names and the values of the terms of GROMACS, in its units."""
    terms: dict[str, EnergyTerm] = {}
    for name, energy in energies:
        letters = re.sub(r"\W", "", plain_name(name))
        part = next((part for part, (_, pattern) in _PARTS.items() if re.fullmatch(pattern, letters)), name)
        kinds = _PARTS[part][0] if part in _PARTS else []
        terms.setdefault(part, EnergyTerm(part, 0.0, kinds)).energy += energy * ENERGY
    return list(terms.values())


def _settings(mdp: Mdp, topology: Path) -> str:
    """The keys that concern the forces, for one evaluation at the positions as they stand."""
    lines = [f"{key} = {mdp.entry(key).value}" for key in _KEPT.split() if mdp.has(key)]
    lines.append(f"rlist = {max(mdp.number('rvdw'), mdp.number('rcoulomb'))}")
    folders = [folder.resolve() for folder in mdp.include_folders(topology) if folder.is_dir()]
    lines.append("include = " + " ".join(f"-I{folder}" for folder in folders))
    return "\n".join(lines) + _ONE_EVALUATION


def _run(program: str, folder: Path, *arguments: str | Path, answers: str = "") -> None:
    done = run_program([program, *arguments], folder, _VARIABLES, answers)
    if done.returncode:
        found = re.search(r"(?:ERROR \d+ \[.*?\]:|Fatal error:)(.*?)\n\s*\n", done.stdout, re.DOTALL)
        reason = " ".join((found[1] if found else done.stdout[-300:]).split())
        raise NoReference(f"`gmx {arguments[0]}` failed on these files, and said: {reason}")


def _energies(text: str) -> list[tuple[str, float]]:
    """The terms up to the potential, which is the last, from what `gmx energy` wrote."""
    names = re.findall(r'^@ s\d+ legend "(.*)"', text, re.MULTILINE)
    values = next((line for line in text.splitlines() if line.strip() and line[0] not in "#@"), "").split()[1:]
    if "Potential" not in names or len(names) != len(values):
        raise NoReference("`gmx energy` gave no potential energy")
    return list(zip(names, map(float, values), strict=True))[: names.index("Potential") + 1]


def gromacs_reference(files: Files, mdp: Mdp, force_jump: float, coulomb_caveat: str) -> Reference:
    program = find_program()
    if program is None:
        raise NoReference("`gmx` is not on the PATH")
    threads = ["-ntomp", "1"] if about(program).get("MPI library") != "thread_mpi" else ["-nt", "1"]
    topology, structure = files.topology.absolute(), files.structure.absolute()
    with tempfile.TemporaryDirectory(prefix="hpccg-") as name:
        folder = Path(name)
        (folder / "grompp.mdp").write_text(_settings(mdp, files.topology), encoding="utf-8")
        try:
            _run(program, folder, "grompp", "-p", topology, "-c", structure, "-r", structure, "-maxwarn", "1000000")
            _run(program, folder, "mdrun", *threads, "-nb", "cpu", "-notunepme", "-noconfout")
            _run(program, folder, "energy", "-dp", answers=" ".join(map(str, range(1, MOST_TERMS))) + "\n0\n")
            frame = read(folder / "traj.trr", units="real", comm=Comm())
        except InputError as error:
            raise NoReference(str(error)) from None
        *terms, (_, potential) = _energies((folder / "energy.xvg").read_text(errors="replace"))
    parts = energy_terms(terms)
    for part in parts:
        part.caveat = coulomb_caveat if part.name == "Coulomb" else ""
    version = about(program).get("GROMACS version", "")
    reference = Reference(f"GROMACS {version}".strip(), potential * ENERGY, frame.particles["force"], parts)
    reference.force_jump = force_jump
    if about(program).get("Precision") != "double":
        reference.energy_tolerance += ENERGY_ROUNDING * frame.size
        reference.force_rounding = FORCE_ROUNDING * float(frame.box.lengths.max())
    return reference
