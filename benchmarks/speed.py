"""Whole-step speed beside LAMMPS `-sf opt`: 32,000 particles or 500, the same state, the same cores, double precision.

LAMMPS gets the best of several skins, and like hpccg rebuilds its lists before any pair can be missed. The runs take
turns, the fastest of each counts, and no time counts unless the energies agree.
"""

import argparse
import json
import re
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from launching import add_lammps_option, ask_worker, lammps_output, last_loop_seconds, machine, output_of

import hpccg

UNIT = {"epsilon": 1.0, "sigma": 1.0}
CHECK_STEPS = 50
GAMMA = 4.5  # of DPD, after the check: the two programs draw different noise
SKINS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.8)


@dataclass(frozen=True)
class Job:
    dt: float
    goal: float  # with AVX-512; with AVX2 alone, three quarters of it
    lammps: str
    more_steps: int = 1


TABLE = "pair_style table spline 2000\npair_coeff 1 1 lj.table LJ"
WCA = "pair_style lj/cut 1.122462048309373\npair_modify shift yes\npair_coeff 1 1 1 1"
JOBS = {
    "lennard-jones": Job(0.005, 4.0, "pair_style lj/cut 2.5\npair_coeff 1 1 1 1"),
    "melt": Job(
        0.012, 2.5, f"special_bonds fene\nbond_style fene\nbond_coeff 1 30 1.5 1 1\ncomm_modify cutoff 1.6\n{WCA}"
    ),
    "wca-2d": Job(0.005, 2.5, WCA, 3),
    "table": Job(0.005, 3.0, TABLE),
    "dpd": Job(0.02, 3.0, "comm_modify vel yes\npair_style dpd 1 1 1\npair_coeff 1 1 25 0"),
    "table-500": Job(0.005, 2.0, TABLE, 20),
}


def forces_of(name: str, folder: Path, gamma: float = GAMMA) -> list:
    if name == "melt":
        return [hpccg.WCA({"1-1": UNIT}), hpccg.Fene({"1": {"k": 30.0, "r0": 1.5, **UNIT}})]
    if name == "dpd":
        return [hpccg.DPD({"1-1": {"a": 25.0, "gamma": gamma}}, cutoff=1.0, temperature=1.0)]
    if name == "wca-2d":
        return [hpccg.WCA({"1-1": UNIT})]
    if name.startswith("table"):
        return [hpccg.PairTable({"1-1": hpccg.read_table(folder / "lj.table")})]
    return [hpccg.LennardJones({"1-1": UNIT}, cutoff=2.5)]


def prepare(name: str, folder: Path) -> None:
    """The state points of the `lj` and `chain` benchmarks of LAMMPS, after the start has been forgotten."""
    r = np.linspace(0.7, 2.5, 2000)
    hpccg.write_table(hpccg.Table(r, 4 * (r**-12 - r**-6), 48 * r**-13 - 24 * r**-7), folder / "lj.table", "LJ")
    if name == "melt":
        system, temperature = hpccg.build_chains(320, 100, 0.8442), 1.0
        hpccg.push_off(system, 0.97)
    elif name == "dpd":
        system, temperature = hpccg.build_lattice("fcc", 20, 3.0), 1.0
    elif name == "wca-2d":
        system, temperature = hpccg.build_lattice("square", 179, 0.7), 1.0
    else:
        system, temperature = hpccg.build_lattice("fcc", 5 if name == "table-500" else 20, 0.8442), 0.72
    system.draw_velocities(2 * temperature)
    simulation = hpccg.Simulation(system, forces_of(name, folder), dt=0.005)
    for factor in (2, 1):
        simulation.thermostat = hpccg.Langevin(factor * temperature, 0.5)
        simulation.run(600)
    system.particles["position"], system.particles["image"] = system.wrapped()
    hpccg.write(system, folder / "start.data")


def worker(name: str, folder: Path, steps: int) -> None:
    system = hpccg.read(folder / "start.data")
    system.set_special(lj=[0, 1, 1])
    if name == "wca-2d":
        system.set_dimensions(2)
    simulation = hpccg.Simulation(system, forces_of(name, folder, 0.0), dt=JOBS[name].dt)
    simulation.run(CHECK_STEPS)
    energy = simulation.thermo().potential
    simulation.forces = forces_of(name, folder)
    simulation.thermostat = hpccg.Langevin(1.0, 10.0) if name == "melt" else None
    simulation.run(CHECK_STEPS)
    began = time.perf_counter()
    simulation.run(steps)
    seconds = system.comm.max(time.perf_counter() - began)
    if system.comm.rank == 0:
        print(json.dumps([energy, seconds / steps]))


def run_lammps(program: Path, ranks: int, name: str, folder: Path, steps: int, skin: float) -> tuple[float, float]:
    job, is_melt = JOBS[name], name == "melt"
    script = (
        f"dimension {2 if name == 'wca-2d' else 3}\n"
        f"atom_style {'bond' if is_melt else 'atomic'}\nread_data start.data\n{job.lammps}\n"
        f"neighbor {skin} bin\nneigh_modify every 1 delay 0 check yes\ntimestep {job.dt}\nfix 1 all nve\n"
        f"thermo_modify norm no\nrun {CHECK_STEPS}\nprint energy=$(pe:%.17g)\n"
        f"{f'pair_coeff 1 1 25 {GAMMA}' * (name == 'dpd')}\n"
        f"{'fix 2 all langevin 1 1 10 1' * is_melt}\nrun {CHECK_STEPS}\nrun {steps}\n"
    )
    log = lammps_output(program, ranks, script, folder)
    return float(re.findall(r"energy=(\S+)", log)[-1]), last_loop_seconds(log) / steps


def compare(name: str, ranks: int, folder: Path, options: argparse.Namespace) -> str:
    def theirs(skin: float, steps: int) -> tuple[float, float]:
        return run_lammps(options.lammps, ranks, name, folder, steps, skin)

    steps = options.steps * JOBS[name].more_steps
    skin = min(SKINS, key=lambda skin: theirs(skin, steps // 3)[1])
    times = []
    for _ in range(options.repeats):
        (energy, ours), (their_energy, seconds) = (
            ask_worker(ranks, __file__, name, folder, steps),
            theirs(skin, steps),
        )
        if abs(energy / their_energy - 1) > 1e-7:
            sys.exit(f"{name}: after {CHECK_STEPS} steps the energy is {energy}, but LAMMPS has {their_energy}")
        times.append((ours, seconds))
    ours, seconds = 1e3 * np.min(times, axis=0)
    return f"| {name} | {ranks} | {ours:.3g} | {seconds:.3g} | {skin} | {seconds / ours:.1f} | {JOBS[name].goal} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--repeats", type=int, default=3)
    add_lammps_option(parser)
    options = parser.parse_args()
    version = re.search(r"Simulator - (.*)", output_of(options.lammps, "-help"))
    print(f"{machine()}; LAMMPS {version and version[1]}\n")
    print("| job | ranks | hpccg, ms a step | LAMMPS, ms a step | its skin | ratio | goal |\n" + "|---" * 7 + "|")
    for name in options.jobs:
        with tempfile.TemporaryDirectory() as folder:
            prepare(name, Path(folder))
            for ranks in options.ranks:
                print(compare(name, ranks, Path(folder), options), flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(sys.argv[2], Path(sys.argv[3]), int(sys.argv[4]))
    else:
        main()
