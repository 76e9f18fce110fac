"""Checkpoint and restart of 2 million particles: the time beside a plain write of as many bytes, and peak memory."""

import argparse
import json
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

from launching import ENVIRONMENT, ask_worker, machine

import hpccg

STEPS = 5


def worker(task: str, folder: Path, cells: int) -> None:
    """The task "write" checkpoints after STEPS steps, and "restart" goes on from there. Both end at 2 STEPS."""

    def build() -> hpccg.System:
        system = hpccg.build_lattice("fcc", cells, 0.8442)
        system.draw_velocities(1.44)
        return system

    forces = [hpccg.LennardJones({"1-1": {"epsilon": 1.0, "sigma": 1.0}}, cutoff=2.5)]
    checkpoint = hpccg.Checkpoint(folder / "state.h5", restart=task == "restart", overwrite=True)
    began = time.perf_counter()
    simulation = hpccg.Simulation(build, forces, dt=0.005, checkpoint=checkpoint)
    checkpoint.at_end = False
    simulation.run(STEPS)
    if task == "write":
        checkpoint.at_end, began = True, time.perf_counter()
        simulation.run(0)
    seconds, checkpoint.at_end = time.perf_counter() - began, False
    simulation.run(STEPS)
    comm = simulation.comm
    peak = comm.max(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1024
    answer = {"seconds": comm.max(seconds), "peak": peak, "energy": simulation.thermo().total}
    if comm.rank == 0:
        print(json.dumps(answer))


def plain_write(path: Path, size: int) -> float:
    content, began = os.urandom(2**20), time.perf_counter()
    with open(path, "wb") as file:
        for _ in range(size // 2**20):
            file.write(content)
        os.fsync(file.fileno())
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2, 4])
    parser.add_argument("--cells", type=int, default=80, help="of the fcc lattice, along each axis")
    parser.add_argument("--folder", type=Path, default=Path(), help="on the file system to measure")
    options = parser.parse_args()
    ENVIRONMENT["OMPI_MCA_rmaps_base_oversubscribe"] = "1"
    print(f"{machine()}; {4 * options.cells**3} particles. Times with more ranks than cores are left out.\n")
    print("| ranks | file, MiB | checkpoint, s | plain write, s | restart, s | peak MiB a rank: run | restart |")
    print("|---" * 7 + "|")
    for ranks in options.ranks:
        with tempfile.TemporaryDirectory(dir=options.folder) as name:
            folder = Path(name)
            for task in ("write", "restart"):  # compiling would count as memory
                ask_worker(ranks, __file__, task, folder, 8)
            write, restart = (ask_worker(ranks, __file__, task, folder, options.cells) for task in ("write", "restart"))
            if write["energy"] != restart["energy"]:
                sys.exit(f"the restart ended with the energy {restart['energy']}, not {write['energy']}")
            size = (folder / "state.h5").stat().st_size
            times = write["seconds"], plain_write(folder / "plain", size), restart["seconds"]
            shown = " | ".join(f"{seconds:.2f}" if ranks <= (os.cpu_count() or 1) else "" for seconds in times)
            print(
                f"| {ranks} | {size / 2**20:.0f} | {shown} | {write['peak']:.0f} | {restart['peak']:.0f} |", flush=True
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(sys.argv[2], Path(sys.argv[3]), int(sys.argv[4]))
    else:
        main()
