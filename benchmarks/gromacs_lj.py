"""The Lennard-Jones job of speed.py beside GROMACS in double precision, with σ = 1 nm and ε = 1 kJ/mol.

GROMACS gets the best of several list lifetimes and its default drift tolerance, so unlike hpccg it may miss pairs.
"""

import argparse
import re
import shutil
import sys
import tempfile
from pathlib import Path

import speed
from launching import ask_worker, machine, output_of, print_heading, print_row

import hpccg

JOB, STEPS = "lennard-jones", 400
TOPOLOGY = (
    "[ defaults ]\n1 2 no 1 1\n[ atomtypes ]\nA 1.0 0 A 1.0 1.0\n[ moleculetype ]\nA 0\n[ atoms ]\n1 A 1 A A 1 0\n"
    "[ system ]\nlj\n[ molecules ]\nA 32000\n"
)


def prepare(folder: Path) -> None:
    speed.prepare(JOB, folder)
    system = hpccg.read(folder / "start.data")
    dt = speed.JOBS[JOB].dt
    hpccg.Simulation(system, speed.forces_of(JOB, folder), dt=dt).run(0)
    # Leap-frog reads the velocities of half a step before the positions. The masses are 1.
    system.particles["velocity"] -= 0.5 * dt * system.particles["force"]
    with open(folder / "start.g96", "w") as file:
        file.write("TITLE\nlj\nEND\n")
        for title in ("position", "velocity"):
            rows = system.gather(title)[title]
            file.write(
                f"{title.upper()}RED\n" + "".join(f"{x:15.9f}{y:15.9f}{z:15.9f}\n" for x, y, z in rows) + "END\n"
            )
        file.write(f"BOX\n{f'{system.box.lengths[0]:15.9f}' * 3}\nEND\n")
    (folder / "topol.top").write_text(TOPOLOGY)


def gromacs(program: str, folder: Path, cores: int, lifetime: int, steps: int) -> str:
    (folder / "grompp.mdp").write_text(
        f"dt = 0.005\nnsteps = {steps}\ncontinuation = yes\nrvdw = 2.5\nrcoulomb = 2.5\nvdw-modifier = none\n"
        f"nstlist = {lifetime}\ncomm-mode = none\nnstcalcenergy = 1000\n"
    )
    output_of(program, "-nobackup", "grompp", "-c", "start.g96", "-maxwarn", 3, cwd=folder)
    options = ["-ntmpi", cores, "-ntomp", 1, "-noconfout", "-resethway", "-nstlist", lifetime]
    output_of(program, "-nobackup", "mdrun", *options, cwd=folder)
    return (folder / "md.log").read_text(errors="replace")


def seconds_a_step(log: str) -> float:
    return 86400 * 0.005e-3 / float(re.findall(r"Performance: +(\S+)", log)[-1])


def compare(program: str, folder: Path, ranks: int) -> None:
    log = gromacs(program, folder, ranks, 1, speed.CHECK_STEPS)  # A list for every step misses no pair.
    energy = float(re.findall(r"LJ \(SR\).*\n +(\S+)", log.partition("A V E R A G E S")[0])[-1])
    ours, theirs = [], []
    for lifetime in (10, 20, 40):
        our_energy, seconds = ask_worker(ranks, speed.__file__, JOB, folder, STEPS)
        if abs(our_energy / energy - 1) > 1e-5:
            sys.exit(f"the energy is {our_energy}, but GROMACS has {energy}")
        ours.append(seconds)
        theirs.append(seconds_a_step(gromacs(program, folder, ranks, lifetime, STEPS)))
    build = ", ".join(re.findall(rf"{name}: +(\S+)", log)[0] for name in ("GROMACS version", "SIMD instructions"))
    print_row(build, ranks, 1e3 * min(ours), 1e3 * min(theirs), min(theirs) / min(ours))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gromacs", nargs="+", default=["gmx_d"], help="the path of each build")
    programs = list(filter(None, map(shutil.which, parser.parse_args().gromacs)))
    print(machine() if programs else "GROMACS is not installed, so it is not timed.")
    print_heading("GROMACS", "ranks", "hpccg, ms a step", "GROMACS, ms a step", "ratio")
    with tempfile.TemporaryDirectory() as name:
        prepare(Path(name))
        for program in programs:
            for ranks in (1, 2):
                compare(program, Path(name), ranks)
