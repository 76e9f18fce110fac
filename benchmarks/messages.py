"""Each rank's messages, bytes and memory on many oversubscribed ranks, with the same work for each, and a cost model.

Every run must end at the energy that one rank finds for the same system.
"""

import argparse
import json
import math
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import speed
import traffic
import water
from launching import ask_worker, machine, output_of, peak_mebibytes, print_heading, print_row

import hpccg

JOBS = ("lennard-jones", "dpd", "melt", "water", "clusters", "mapped melt", "voronoi", "held field")
STARTS = {"mapped melt": "melt", "voronoi": "lennard-jones", "held field": "lennard-jones"}
COUNTED = ("messages", "bytes", "reductions", "others")
FIRST_STEPS, STEPS, SAMPLE_EVERY, GYRATION = 10, 40, 10, 0.95
LATENCY, BANDWIDTH, PARTICLE_STEP = 2e-6, 1e10, 1.6e-7  # assumed by the model: seconds, bytes a second, seconds


def simulation_of(job: str, system: hpccg.System) -> hpccg.Simulation:
    if job == "water":
        return hpccg.Simulation(system, water.forces(1e-4), dt=water.DT, constraints=water.RIGID)
    if job == "melt":
        system.set_special(lj=[0, 1, 1])
        return hpccg.Simulation(system, speed.forces_of("melt", Path()), dt=0.01, thermostat=hpccg.Langevin(1.0, 2.0))
    held = hpccg.Constraints(gyration=GYRATION) if job == "clusters" else None
    dt = {"dpd": 0.02, "clusters": 0.002}.get(job, 0.005)
    return hpccg.Simulation(system, speed.forces_of(job, Path()), dt=dt, constraints=held)


def prepare(folder: Path) -> None:
    """What one rank gets."""
    chains = hpccg.build_chains(200, 10, 0.8442)
    clusters = hpccg.build_clusters(200, 10, 0.4, GYRATION)
    hpccg.push_off(chains, 0.97)
    hpccg.push_off(clusters, gyration=GYRATION)
    cubes = {name: hpccg.build_lattice("fcc", 8, density) for name, density in (("lennard-jones", 0.8442), ("dpd", 3))}
    for job, system in (cubes | {"melt": chains, "clusters": clusters}).items():
        system.draw_velocities(2.0)
        simulation_of(job, system).run(300)
        hpccg.write(system, folder / f"{job}.data")
    hpccg.write(water.liquid_water((1, 300)), folder / "water.data")


def set_up(job: str, folder: Path, side: int) -> tuple[hpccg.Simulation, Callable[[], float]]:
    """The run, and what gives the energy to check. For Voronoi sites that is their kinetic one."""
    start = STARTS.get(job, job)
    system = hpccg.read(folder / f"{start}.data", units="real" if job == "water" else "lj")
    simulation = simulation_of(start, system := hpccg.replicate(system, [side] * 3))
    if job == "voronoi":
        simulation.follow(cells := hpccg.VoronoiMapping(system.size // 20, mass=1.0))
        return simulation, lambda: cells(system).kinetic_energy()
    if job == "held field":
        points = np.indices((4 * side,) * 2).reshape(2, -1).T * system.box.lengths[0] / (4 * side)
        simulation.thermostat = hpccg.TemperatureField("bilinear", points, np.ones(len(points)), solver="sparse")
    if job == "mapped melt":
        mapping = hpccg.MoleculeMapping()
        for observer in (hpccg.RDF(4.0), hpccg.ForceMatching(4.0, 0.2), hpccg.Correlations(4)):
            simulation.observe(observer, SAMPLE_EVERY, mapping=mapping)
    return simulation, lambda: simulation.thermo().potential


def measure(job: str, folder: Path, side: int, sent: traffic.Traffic | None) -> list[float]:
    """The energy; and of the rank with the most, the COUNTED a step, and the peak of its new arrays."""
    simulation, energy = set_up(job, folder, side)
    simulation.run(FIRST_STEPS)
    if sent is None:
        simulation.run(STEPS)
        return [energy()]
    sent.begin()
    tracemalloc.start()
    simulation.run(STEPS)
    sent.end()
    counts = [*(sent.counts[name] / STEPS for name in COUNTED), tracemalloc.get_traced_memory()[1]]
    tracemalloc.stop()
    return [energy(), *simulation.comm.max(counts)]


def worker(folder: Path, side: int) -> None:
    comm = hpccg.build_lattice("fcc", 2, 1.0).comm
    sent = traffic.Traffic(comm) if comm.size > 1 else None
    answer = [{job: measure(job, folder, side, sent) for job in JOBS}, comm.max(peak_mebibytes())]
    if comm.rank == 0:
        print(json.dumps(answer))


def print_model(messages: float, size: float, reductions: float) -> None:
    """From the counts for 2,048 Lennard-Jones particles a rank. Only the depth of a reduction grows."""
    targets = (64, 1000, 10_000)
    print_heading("a model: particles a rank", *(f"efficiency on {count:,}" for count in targets))
    for particles in (500, 2048, 32_000):
        transfer = size * (particles / 2048) ** (2 / 3) / BANDWIDTH
        waits = (transfer + LATENCY * (messages + reductions * math.log2(count)) for count in targets)
        print_row(particles, *(1 / (1 + wait / (particles * PARTICLE_STEP)) for wait in waits))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", nargs="+", type=int, default=[2, 3, 4], help="ranks along each axis")
    sides = parser.parse_args().sides
    print(machine())
    print_heading("job", "ranks", "messages", "kB", "reductions", "all-to-alls", "new MiB", "peak MiB", "energy off by")
    with tempfile.TemporaryDirectory() as folder:
        ask_worker(1, __file__, folder)
        for side in sides:
            launcher = ["mpiexec", "--oversubscribe", "--mca", "mpi_yield_when_idle", 1]
            alone = ask_worker(1, __file__, folder, side)[0]
            command = [*launcher, "-n", side**3, sys.executable, __file__, "--worker", folder, side]
            found, peak = json.loads(output_of(*command))
            for job, (energy, messages, size, *collectives, memory) in found.items():
                miss = abs(energy / alone[job][0] - 1)
                if not miss < 1e-8:
                    sys.exit(f"{job}: {side**3} ranks end at {energy}, and one at {alone[job][0]}")
                print_row(job, side**3, messages, size / 1e3, *collectives, memory / 2**20, round(peak), miss)
    print_model(*found["lennard-jones"][1:4])


if __name__ == "__main__":
    if sys.argv[1:2] != ["--worker"]:
        main()
    elif len(sys.argv) == 3:
        print(json.dumps(prepare(Path(sys.argv[2]))))
    else:
        worker(Path(sys.argv[2]), int(sys.argv[3]))
