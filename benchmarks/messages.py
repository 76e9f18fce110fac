"""Each rank's messages, bytes and memory on many oversubscribed ranks, at 4,000 Lennard-Jones particles a rank.

Open MPI does the counting, as the difference of two lengths of run. Every run must end at the energy of one rank's.
"""

import json
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from launching import ask_worker, machine, output_of, peak_mebibytes, print_heading, print_row
from scaling import liquid

SHORT, LONG = 10, 60
LATENCY, BANDWIDTH, PARTICLE_STEP = 2e-6, 1e10, 2.5e-7  # assumed by the model: seconds, bytes a second, seconds


def worker(side: int, steps: int) -> None:
    simulation = liquid(10, [side] * 3)
    simulation.run(steps)
    answer = [simulation.thermo().potential / simulation.system.size, simulation.comm.max(peak_mebibytes())]
    if simulation.comm.rank == 0:
        print(json.dumps(answer))


def counted(side: int, steps: int) -> tuple[list[float], np.ndarray]:
    """By rank, the messages and bytes that it sent itself, and those inside collectives."""
    with tempfile.TemporaryDirectory() as name:
        counting = {"enable": 2, "enable_output": 3, "filename": f"{name}/rank"}
        options = [word for key, value in counting.items() for word in ("--mca", f"pml_monitoring_{key}", value)]
        launcher = ["mpiexec", "--oversubscribe", "--mca", "mpi_yield_when_idle", 1, *options, "-n", side**3]
        answer = json.loads(output_of(*launcher, sys.executable, __file__, "--worker", side, steps))
        totals = np.zeros((side**3, 2, 2))
        for path in Path(name).iterdir():
            for kind, sender, _, size, count, *_ in (
                line.split("\t") for line in path.read_text().splitlines() if line[:2] in ("E\t", "I\t")
            ):
                totals[int(sender), "EI".index(kind)] += int(count.split()[0]), int(size.split()[0])
    return answer, totals.reshape(-1, 4)


def main() -> None:
    print(machine())
    print_heading(
        "ranks", "messages a step", "kB", "messages in reductions", "their bytes", "peak MiB", "energy, off by"
    )
    alone = ask_worker(1, __file__, 1, LONG)[0]
    for side in (2, 3, 4):
        (_, before), ((energy, memory), after) = counted(side, SHORT), counted(side, LONG)
        messages, size, *collective = ((after - before) / (LONG - SHORT)).max(axis=0).tolist()
        if abs(energy / alone - 1) > 1e-8:
            sys.exit(f"{side**3} ranks end at {energy}, and one at {alone}")
        print_row(side**3, messages, size / 1000, *collective, round(memory), abs(energy / alone - 1))
    print_heading("a model: particles a rank", *(f"efficiency on {ranks:,}" for ranks in (64, 1000, 10_000)))
    for count in (500, 4000, 32_000):
        halo = messages * LATENCY + size * (count / 4000) ** (2 / 3) / BANDWIDTH
        waits = (halo + LATENCY * math.ceil(math.log2(ranks)) for ranks in (64, 1000, 10_000))
        print_row(count, *(1 / (1 + wait / (count * PARTICLE_STEP)) for wait in waits))


if __name__ == "__main__":
    worker(int(sys.argv[2]), int(sys.argv[3])) if sys.argv[1:2] == ["--worker"] else main()
