"""Rigid SPC/E water with PME, beside PPPM in LAMMPS and PME in GROMACS, at equal measured force error.

LAMMPS sets the error. hpccg and GROMACS then take their loosest settings that do no worse.
"""

import argparse
import itertools
import json
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from launching import add_lammps_option, ask_worker, lammps_output, last_loop_seconds, machine, output_of

import hpccg

CUTOFF, DT, STEPS, SIGMA, EPSILON, CHARGE = 10.0, 2.0, 100, 3.166, 0.1553, 0.4238
RIGID = hpccg.Constraints({"1": 1.0}, {"1": 109.47})
TOPOLOGY = f"""[ defaults ]\n1 2 no 1 1\n[ atomtypes ]
O 15.9994 0 A {SIGMA / 10} {EPSILON * 4.184}\nH 1.008 0 A 0 0\n[ moleculetype ]\nSOL 2\n[ atoms ]
1 O 1 SOL OW 1 {-2 * CHARGE}\n2 H 1 SOL HW1 1 {CHARGE}\n3 H 1 SOL HW2 1 {CHARGE}
[ settles ]\n1 1 0.1 {0.2 * np.sin(np.radians(109.47 / 2))}\n[ exclusions ]\n1 2 3\n2 1 3\n3 1 2
[ system ]\nwater\n[ molecules ]\nSOL """


def forces(accuracy: float) -> list:
    own = {"1-1": {"epsilon": EPSILON, "sigma": SIGMA}, "2-2": {"epsilon": 0.0, "sigma": 1.0}}
    return [hpccg.LennardJones(own, cutoff=CUTOFF), hpccg.PME(cutoff=CUTOFF, accuracy=accuracy)]


def liquid_water(*stages: tuple[int, int]) -> hpccg.System:
    """216 molecules at 300 K. Each stage replicates them so many times along each axis, and runs so many steps."""
    one = hpccg.System.from_arrays(
        hpccg.Box([10.0] * 3),
        [[5, 5, 5], [5.8165, 5.5773, 5], [4.1835, 5.5773, 5]],
        types=["1", "2", "2"],
        mass=[15.9994, 1.008, 1.008],
        charge=[-2 * CHARGE, CHARGE, CHARGE],
        bonds=[(1, 2), (1, 3)],
        angles=[(2, 1, 3)],
        units="real",
    )
    system = hpccg.build_molecules([one], [216], 1.0)
    springs = [hpccg.HarmonicBond({"1": {"k": 500, "r0": 1}}), hpccg.HarmonicAngle({"1": {"k": 50, "theta0": 109.47}})]
    hpccg.minimize(system, [*forces(1e-2), *springs], steps=200)
    for copies, steps in stages:
        system = hpccg.replicate(system, [copies] * 3)
        hpccg.Simulation(system, forces(1e-2), dt=DT, constraints=RIGID, thermostat=hpccg.Langevin(300, 50)).run(steps)
    return system


def prepare(folder: Path) -> None:
    """1,728 molecules, with their exact forces."""
    system = liquid_water((1, 600), (2, 200))
    hpccg.write(system, folder / "water.data")
    np.save(folder / "exact.npy", our_forces(folder, 1e-9))
    columns = system.gather("position", "image", "velocity")
    with open(folder / "water.g96", "w") as file:
        file.write("TITLE\nwater\nEND\n")
        whole = columns["position"] + columns["image"] * system.box.lengths
        for title, rows in (("POSITION", whole / 10), ("VELOCITY", columns["velocity"] * 100)):
            file.write(f"{title}\n")
            for k, (x, y, z) in enumerate(rows):
                file.write(
                    f"{k // 3 + 1:5} SOL   {('OW', 'HW1', 'HW2')[k % 3]:5}{k + 1:7}{x:15.9f}{y:15.9f}{z:15.9f}\n"
                )
            file.write("END\n")
        file.write(f"BOX\n{f'{system.box.lengths[0] / 10:15.9f}' * 3}\nEND\n")
    (folder / "topol.top").write_text(f"{TOPOLOGY}{system.size // 3}\n")


def our_forces(folder: Path, accuracy: float) -> np.ndarray:
    system = hpccg.read(folder / "water.data", units="real")
    hpccg.Simulation(system, forces(accuracy), constraints=RIGID).thermo()
    return system.gather("force")["force"]


def worker(folder: Path, accuracy: float) -> None:
    simulation = hpccg.Simulation(
        hpccg.read(folder / "water.data", units="real"), forces(accuracy), dt=DT, constraints=RIGID
    )
    simulation.run(20)
    began = time.perf_counter()
    simulation.run(STEPS)
    seconds = simulation.comm.max(time.perf_counter() - began)
    if simulation.comm.rank == 0:
        print(json.dumps(seconds / STEPS))


def lammps(program: Path, folder: Path, ranks: int, accuracy: float, skin: float, ending: str) -> str:
    script = (
        f"units real\natom_style full\nread_data water.data\npair_style lj/cut/coul/long {CUTOFF}\n"
        f"pair_coeff 1 1 {EPSILON} {SIGMA}\npair_coeff 2 2 0 1\nbond_style zero\nbond_coeff 1 1.0\nangle_style zero\n"
        f"angle_coeff 1 109.47\nkspace_style pppm {accuracy}\nneighbor {skin} bin\nneigh_modify every 1 delay "
        f"0\n{ending}"
    )
    return lammps_output(program, ranks, script, folder)


def time_lammps(program: Path, folder: Path, ranks: int, accuracy: float, skin: float) -> float:
    ending = f"timestep {DT}\nfix 1 all shake 1e-8 100 0 b 1 a 1\nfix 2 all nve\nrun {STEPS}\n"
    return last_loop_seconds(lammps(program, folder, ranks, accuracy, skin, ending)) / STEPS


def lammps_forces(program: Path, folder: Path, accuracy: float) -> np.ndarray:
    ending = "dump 1 all custom 1 f.dump id fx fy fz\ndump_modify 1 sort id format float %.12g\nrun 0\n"
    lammps(program, folder, 1, accuracy, 2.0, ending)
    return np.loadtxt(folder / "f.dump", skiprows=9)[:, 1:]


def gromacs(program: str, folder: Path, ranks: int, spacing: float, steps: int) -> None:
    (folder / "grompp.mdp").write_text(
        f"dt = {DT / 1000}\nnsteps = {steps}\nnstfout = {int(not steps)}\nnstxout = {int(not steps)}\ncontinuation = "
        "yes\n"
        f"coulombtype = pme\nrcoulomb = {CUTOFF / 10}\nrvdw = {CUTOFF / 10}\nfourier-spacing = {spacing}\n"
        f"ewald-rtol = {1e-5 * (spacing / 0.1) ** 4}\nverlet-buffer-tolerance = {0.005 if steps else 1e-7}\n"
    )
    output_of(program, "-nobackup", "grompp", "-c", "water.g96", "-maxwarn", 2, cwd=folder)
    options = ["-ntmpi", ranks, "-ntomp", 1, "-notunepme", "-noconfout", *["-resethway"] * bool(steps)]
    output_of(program, "-nobackup", "mdrun", *options, cwd=folder)


def time_gromacs(program: str, folder: Path, ranks: int, spacing: float) -> float:
    gromacs(program, folder, ranks, spacing, 2 * STEPS)
    return 86400 * DT / 1e6 / float(re.findall(r"Performance: +(\S+)", (folder / "md.log").read_text())[-1])


def gromacs_forces(program: str, folder: Path, spacing: float) -> np.ndarray:
    gromacs(program, folder, 1, spacing, 0)
    return hpccg.read(folder / "traj.trr", units="real").gather("force")["force"]


def loosest(folder: Path, find: Callable[[float], np.ndarray], settings: Iterable[float], allowed: float) -> tuple:
    """The first setting whose RMS error is allowed, and that error."""
    for setting in settings:
        error = np.sqrt(((find(setting) - np.load(folder / "exact.npy")) ** 2).sum(axis=1).mean())
        if error <= allowed:
            return setting, error
    sys.exit(f"no setting gives an error of {allowed:.2g}")


def compare(options: argparse.Namespace, folder: Path, asked: float) -> None:
    program, gmx = options.lammps, shutil.which(options.gromacs)
    _, allowed = loosest(folder, lambda each: lammps_forces(program, folder, each), [asked], np.inf)
    accuracy, error = loosest(
        folder, lambda each: our_forces(folder, each), 100 * asked * 0.8 ** np.arange(30), allowed
    )
    spacing, gmx_error = (
        loosest(folder, lambda each: gromacs_forces(gmx, folder, each), 0.2 * 0.87 ** np.arange(12), allowed)
        if gmx
        else (0.0, np.nan)
    )
    for ranks in options.ranks:
        runs = [
            (
                ask_worker(ranks, __file__, folder, accuracy),
                time_lammps(program, folder, ranks, asked, skin),
                time_gromacs(gmx, folder, ranks, spacing) if gmx else np.nan,
            )
            for skin, _ in itertools.product((1.0, 1.5, 2.0), range(options.repeats))
        ]
        ours, theirs, third = 1e3 * np.min(runs, axis=0)
        print(
            f"| {error:.2g}, {allowed:.2g}, {gmx_error:.2g} | {ranks} | {ours:.1f} | {theirs:.1f} | {third:.1f} "
            f"| {theirs / ours:.1f} | {third / ours:.1f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--accuracies", nargs="+", type=float, default=[1e-4, 1e-5], help="as LAMMPS is asked")
    parser.add_argument("--repeats", type=int, default=1, help="of each of three skins in LAMMPS")
    add_lammps_option(parser)
    parser.add_argument("--gromacs", default="gmx_d")
    options = parser.parse_args()
    print(
        f"{machine()}\n\n| errors, kcal/mol/Å | ranks | hpccg, ms a step | LAMMPS | GROMACS | over LAMMPS | over "
        "GROMACS |"
    )
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        ask_worker(1, __file__, folder)
        for asked in options.accuracies:
            compare(options, Path(folder), asked)


if __name__ == "__main__":
    if sys.argv[1:2] != ["--worker"]:
        main()
    elif len(sys.argv) == 3:
        print(json.dumps(prepare(Path(sys.argv[2]))))
    else:
        worker(Path(sys.argv[2]), float(sys.argv[3]))
