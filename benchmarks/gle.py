"""The GLE beside `fix gld` of LAMMPS, with as many auxiliary variables: ten for each component, on free particles.

`fix gld` has only decaying exponentials, so both run a kernel that both can hold, and must reach its temperature.
"""

import argparse
import json
import re
import sys
import time
from pathlib import Path

import numpy as np
from launching import add_lammps_option, ask_worker, lammps_output, last_loop_seconds, machine

import hpccg

TIMES = [0.05, 0.1, 0.2, 0.4, 0.8]  # each is one oscillator, with two variables, or two equal exponentials
STRENGTH, DT, SETTLE = 4.0, 0.01, 400


def worker(cells: int, steps: int) -> None:
    system = hpccg.build_lattice("sc", cells, 1e-3)
    half = np.sqrt(STRENGTH / 2)
    kernel = hpccg.MemoryKernel([(2 / tau, 0.0, half, half) for tau in TIMES])
    simulation = hpccg.Simulation(system, dt=DT, thermostat=hpccg.GLE(1.0, kernel))
    simulation.run(SETTLE)
    began = time.perf_counter()
    simulation.run(steps)
    answer = [system.comm.max(time.perf_counter() - began) / steps, simulation.thermo().temperature]
    if system.comm.rank == 0:
        print(json.dumps(answer))


def run_lammps(program: Path, ranks: int, cells: int, steps: int) -> list[float]:
    series = " ".join(f"{STRENGTH / 2 * tau} {tau}" for tau in TIMES * 2)
    script = (
        f"atom_modify sort 0 0\nlattice sc 0.001\nregion box block 0 {cells} 0 {cells} 0 {cells}\ncreate_box 1 box\n"
        f"create_atoms 1 box\nmass 1 1\nneighbor 5 nsq\ntimestep {DT}\nfix 1 all gld 1 1 {2 * len(TIMES)} 1 pprony "
        f"{series}\n"
        f"run {SETTLE}\nrun {steps}\nprint temperature=$(temp)\n"
    )
    log = lammps_output(program, ranks, script)
    return [last_loop_seconds(log) / steps, float(re.findall(r"temperature=(\S+)", log)[-1])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--repeats", type=int, default=3)
    add_lammps_option(parser)
    options = parser.parse_args()
    print(f"{machine()}\n")
    print("| particles | ranks | hpccg, ms a step | LAMMPS, ms a step | ratio | goal |\n" + "|---" * 6 + "|")
    for cells, steps in ((10, 3000), (20, 400)):
        for ranks in options.ranks:
            runs = np.array(
                [
                    (
                        ask_worker(ranks, __file__, cells, steps),
                        run_lammps(options.lammps, ranks, cells, steps),
                    )
                    for _ in range(options.repeats)
                ]
            )
            if np.abs(runs[..., 1] - 1).max() > 4 * np.sqrt(2 / (3 * cells**3)):
                sys.exit(f"the temperatures are {runs[0, :, 1]}, not 1")
            ours, theirs = 1e3 * runs[..., 0].min(axis=0)
            print(f"| {cells**3:,} | {ranks} | {ours:.3f} | {theirs:.3f} | {theirs / ours:.1f} | 3.0 |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(int(sys.argv[2]), int(sys.argv[3]))
    else:
        main()
