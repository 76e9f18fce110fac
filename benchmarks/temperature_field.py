"""The cost of a step under a temperature field over that of a plain one, and how it grows with the number of points."""

import argparse
import json
import sys
import time

import numpy as np
from launching import ask_worker, machine

import hpccg

# The shape, the points along each axis, and the cells of the lattice.
CASES = [
    ("cubic", (4,), (100, 54)),
    ("bilinear", (2, 2), (104, 104)),
    ("cubic", (4,), (20, 20, 20)),
    *(("bilinear", (count, count), (6 * count, 6 * count)) for count in (8, 16, 32, 64)),
]


def worker(index: int, repeats: int) -> None:
    shape, counts, cells = CASES[index]
    system = hpccg.build_lattice("square" if len(cells) == 2 else "fcc", cells, 0.75)
    system.draw_velocities(1.25)
    unit = {"1-1": {"epsilon": 1.0, "sigma": 1.0}}
    forces = [hpccg.WCA(unit) if len(cells) == 2 else hpccg.LennardJones(unit, cutoff=2.5)]
    points = np.indices(counts).reshape(len(counts), -1).T / counts * system.box.lengths[: len(counts)]
    field = hpccg.TemperatureField(shape, points.squeeze(), np.resize([1.25, 1.5, 1.35, 1.0], len(points)))
    simulation = hpccg.Simulation(system, forces, dt=0.004, thermostat=field)
    steps = max(10_000_000 // system.size // (len(cells) - 1) ** 2, 100)
    simulation.run(500)
    times = []
    for simulation.thermostat in [None, field] * repeats:
        simulation.run(10)
        began = time.perf_counter()
        simulation.run(steps)
        times.append(system.comm.max(time.perf_counter() - began) / steps)
    miss = np.abs(field.measure(system) - np.resize([1.25, 1.5, 1.35, 1.0], len(points))).max()
    if system.comm.rank == 0:
        print(json.dumps([system.size, miss, *np.reshape(times, (-1, 2)).min(axis=0)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--repeats", type=int, default=4)
    options = parser.parse_args()
    print(f"{machine()}\n")
    print("| system | shape | points | ranks | plain, ms a step | held | ratio | µs a point |\n" + "|---" * 8 + "|")
    for index, (shape, counts, cells) in enumerate(CASES):
        for ranks in options.ranks:
            size, miss, plain, held = ask_worker(ranks, __file__, index, options.repeats)
            if miss > 1e-8:
                sys.exit(f"the field misses its targets by {miss}")
            system, points = f"{size:,} {'WCA, 2D' if len(cells) == 2 else 'LJ, 3D'}", np.prod(counts)
            each = f"{1e6 * held / points:.1f}" if points > 4 else ""
            print(
                f"| {system} | {shape} | {points} | {ranks} | {1e3 * plain:.2f} | {1e3 * held:.2f} | "
                f"{held / plain:.2f} | {each} |",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(int(sys.argv[2]), int(sys.argv[3]))
    else:
        main()
