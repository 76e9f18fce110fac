"""How a Lennard-Jones step scales: with a second rank, in a half-empty box, and with size. And the time to start."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from launching import ENVIRONMENT, ask_worker, machine, output_of, peak_mebibytes, print_heading, print_row, timed

import hpccg

FORCES = [hpccg.LennardJones({"1-1": {"epsilon": 1.0, "sigma": 1.0}}, cutoff=2.5)]


def liquid(cells: int, copies: list[int], stretch: float = 1.0) -> hpccg.Simulation:
    """Copies of a melted cube, in a box that is `stretch` times as long."""
    system = hpccg.build_lattice("fcc", cells, 0.8442)
    system.draw_velocities(3.0)
    hpccg.Simulation(system, FORCES, dt=0.005).run(100)
    system.draw_velocities(0.72)
    system = hpccg.replicate(system, copies)
    if stretch > 1:
        system.particles["position"], system.particles["image"] = system.wrapped()[0], 0 * system.particles["image"]
        system.box = hpccg.Box(system.box.lengths * (stretch, 1, 1))
    return hpccg.Simulation(system, FORCES, dt=0.005)


def exchange_seconds(simulation: hpccg.Simulation, repeats: int = 50) -> float:
    """The halo's two exchanges of a step, with no rank late: the most that overlapping them with forces could hide."""
    halo = simulation._field.lists.domain.halo
    simulation.comm.barrier()
    return timed(lambda: [(halo.send_positions(), halo.return_forces()) for _ in range(repeats)])[0] / repeats


def worker(cells: int, copies: list[int], stretch: float, steps: int) -> None:
    simulation = liquid(cells, copies, stretch)
    simulation.run(steps // 3)
    comm, seconds = simulation.comm, timed(simulation.run, steps)[0]
    answer = [
        comm.max(seconds) / steps,
        simulation.system.size,
        comm.sum(peak_mebibytes()),
        exchange_seconds(simulation),
    ]
    if comm.rank == 0:
        print(json.dumps(answer))


def measure(ranks: int, cells: int, copies: list[int], stretch: float = 1.0, steps: int = 600) -> list:
    return ask_worker(ranks, __file__, json.dumps([cells, copies, stretch, steps]))


def two_ranks() -> None:
    jobs = [(1, 16, [1, 1, 1]), (2, 16, [2, 1, 1]), (2, 16, [2, 1, 1], 2.0)]
    (alone, *_), (both, *_, exchange), (half_empty, *_) = np.min(
        [[measure(*job) for job in jobs] for _ in range(3)], axis=0
    )
    print_heading(
        "16,384 on 1 rank, ms a step",
        "twice that on 2",
        "efficiency",
        "in a half-empty box",
        "over balanced",
        "halo, % of a step",
    )
    print_row(1e3 * alone, 1e3 * both, alone / both, 1e3 * half_empty, half_empty / both, 100 * exchange / both)


def sizes() -> None:
    print_heading("particles", "ns a particle and step", "peak MiB", "bytes a particle, over the first row")
    first = None
    for copies in (2, 4, 6, 9):
        seconds, size, memory, _ = measure(1, 10, [copies] * 3, steps=max(3000 // copies**3, 45))
        first = first or (size, memory)
        print_row(
            size, 1e9 * seconds / size, round(memory), round(2**20 * (memory - first[1]) / (size - first[0] or 1))
        )


def start_up() -> None:
    with tempfile.TemporaryDirectory() as name:
        command, case = [sys.executable, "-m", "hpccg"], Path(name, "case.toml")
        output_of(*command, "example", "stars", "--out", name)
        ENVIRONMENT["HPCCG_CACHE_DIR"] = f"{name}/cache"
        cold, warm = (
            timed(output_of, "mpiexec", "-n", 2, *command, "coarsen", case, "--out", name, "--overwrite")[0]
            for _ in range(2)
        )
        start = min(timed(output_of, *command, "energy", case)[0] for _ in range(3))
    print_heading("the demo on 2 ranks, s", "compiling, in a first run", "a warm `hpccg energy` of it")
    print_row(warm, cold - warm, start)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*json.loads(sys.argv[2]))
    else:
        print(machine())
        for part in (two_ranks, sizes, start_up):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
