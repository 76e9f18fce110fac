"""Imported set-ups of GROMACS conserve energy, and hold its density and potential energy at constant pressure.

It needs `gmx`, and HPCCG_TEST_DATA must name a folder whose gromacs/NAME/ each hold topol.top, conf.gro and grompp.mdp.
"""

import os
import re
import sys
from pathlib import Path

import numpy as np
from study import Study

import hpccg
from hpccg.case.case import Case
from hpccg.case.importing import import_set_up
from hpccg.case.jobs import run_case
from hpccg.case.outputs import Options
from hpccg.interop.gromacs.importer import read_gromacs
from hpccg.interop.gromacs.installation import find_program
from hpccg.interop.gromacs.preprocessor import plain_name
from hpccg.interop.gromacs.units import ENERGY, LENGTH
from hpccg.interop.importing.programs import run_program

AT_PRESSURE = {"hexane_opls": 2, "amber_peptide": 1, "charmm_peptide": 1}  # how long each runs, as hexane is slow
# At constant energy, to settle at constant pressure, and to measure there.
STEPS = {"quick": (100, 500, 1000), "standard": (400, 2500, 5000), "paper": (20_000, 50_000, 500_000)}
BLOCKS = 5
GRAMS_PER_CUBIC_CENTIMETRE = 1.66053907  # in a g/mol for each Å³
ORDINARY = {"fourierspacing": 0.12, "pme-order": 4, "ewald-rtol": 1e-5, "verlet-buffer-tolerance": 0.0005}
ORDINARY |= {"nstlist": 20, "nstxout": 0, "nstfout": 0, "nstcalcenergy": 20, "nstenergy": 20, "continuation": "no"}
CONSTANT_PRESSURE = {"dt": 0.002, "define": "", "constraints": "h-bonds", "tau-t": 0.2, "pcoupl": "C-rescale"}
CONSTANT_PRESSURE |= {"tau-p": 1.0, "ref-p": 1.0, "compressibility": 1e-4, "rvdw": 0.9, "rcoulomb": 0.9}
CONSTANT_PRESSURE |= {"rvdw-switch": 0.7}


def write_mdp(study: Study, given: Path, path: Path, changes: dict[str, object]) -> Path:
    changed = set(map(plain_name, changes))
    lines = (given / "grompp.mdp").read_text().splitlines()
    kept = [line for line in lines if plain_name(line.partition("=")[0].strip()) not in changed]

    def write() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join([*kept, *(f"{key} = {value}" for key, value in changes.items()), ""]))

    study.comm.on_root(write)
    return path


def run_here(study: Study, given: Path, structure: Path, mdp: Path) -> tuple[np.ndarray, hpccg.System]:
    """The log of the imported case, and its system. A run that has begun goes on."""
    out, files = mdp.with_suffix(""), [given / "topol.top", structure, mdp]
    case = import_set_up(lambda: read_gromacs(files, check=False), out, study.comm, overwrite=True, check=False)
    simulation = run_case(Case(case, study.comm), Options(out, **study.run_options()))
    return study.comm.on_root(lambda: np.genfromtxt(out / "thermo.csv", delimiter=",", names=True)), simulation.system


def run_gromacs(given: Path, structure: Path, mdp: Path) -> np.ndarray:
    """Rows of the potential energy and the volume, in the units of a case. A run that has ended is not repeated."""
    name, folder = mdp.stem, mdp.parent
    commands = [
        ["grompp", "-f", mdp, "-p", given / "topol.top", "-c", structure, "-o", name],
        ["mdrun", "-nt", "1", "-nb", "cpu", "-notunepme", "-deffnm", name],
        ["energy", "-f", name, "-o", name],
    ]
    for command in [] if (folder / f"{name}.xvg").exists() else commands:
        done = run_program([find_program() or "gmx", *command], folder, answers="Potential\nVolume\n0\n")
        if done.returncode:
            raise hpccg.SimulationError(f"gmx {command[0]} failed: {done.stdout[-1000:]}")
    return np.loadtxt(folder / f"{name}.xvg", comments=["#", "@"])[:, 1:] * [ENERGY, LENGTH**3]


def mean_and_error(series: np.ndarray) -> tuple[float, float]:
    means = np.array([block.mean() for block in np.array_split(series, BLOCKS)])
    return means.mean(), means.std(ddof=1) / np.sqrt(BLOCKS)


def conserve_energy(study: Study, given: Path, steps: int) -> None:
    changes = ORDINARY | {"tcoupl": "no", "nsteps": steps, "nstenergy": 10}
    mdp = write_mdp(study, given, study.out / given.name / "constant-energy.mdp", changes)
    log, system = run_here(study, given, given / "conf.gro", mdp)
    log = log[len(log) // 10 :]
    drift = np.polyfit(log["time"] / 1000, log["total"], 1)[0] / ENERGY / system.size
    study.report(f"{given.name}: spread of the total over the potential's", log["total"].std() / log["potential"].std())
    study.report(f"{given.name}: drift in kJ/mol/ps for each atom", drift)


def hold_pressure(study: Study, given: Path, settling: int, steps: int) -> None:
    """Both programs go on from where GROMACS has brought the system."""
    folder, comm = (study.out / given.name).absolute(), study.comm
    changes = ORDINARY | CONSTANT_PRESSURE
    first = write_mdp(study, given, folder / "settle.mdp", changes | {"nsteps": settling})
    mdp = write_mdp(study, given, folder / "constant-pressure.mdp", changes | {"nsteps": steps})
    comm.on_root(lambda: run_gromacs(given, given / "conf.gro", first))
    theirs = comm.on_root(lambda: run_gromacs(given, folder / "settle.gro", mdp))
    log, system = run_here(study, given, folder / "settle.gro", mdp)
    mass = comm.sum(float(system.particles["mass"].sum())) * GRAMS_PER_CUBIC_CENTIMETRE
    for program, (potential, volume) in {"hpccg": (log["potential"], log["volume"]), "GROMACS": theirs.T}.items():
        study.report(f"{given.name}: density in g/cm³, {program}", *mean_and_error(mass / volume))
        study.report(f"{given.name}: potential in kcal/mol, {program}", *mean_and_error(potential))


def main() -> None:
    with Study(re.sub(r"\s+", " ", __doc__)) as study:
        data = Path(os.environ.get("HPCCG_TEST_DATA", "")).absolute() / "gromacs"
        if not data.is_dir():
            sys.exit(f"error: there is no folder {data}. Set HPCCG_TEST_DATA.")
        conserving, settling, steps = STEPS[study.size]
        for name, factor in AT_PRESSURE.items():
            hold_pressure(study, data / name, factor * settling, factor * steps)
        for given in sorted(data.iterdir()):
            conserve_energy(study, given, conserving)


if __name__ == "__main__":
    main()
