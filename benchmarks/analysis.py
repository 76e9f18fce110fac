"""Reading a dump beside MDAnalysis, and an RDF beside freud and MDAnalysis, on one core and 32,000 particles."""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import speed
from launching import ask_worker, machine, peak_mebibytes, print_heading, print_row, timed

import hpccg

FRAMES, BINS = 10, 100


def write_dump(system: hpccg.System, path: Path, frames: int) -> None:
    columns = system.gather("position", "velocity", "force")
    rows = np.column_stack(
        [columns["id"], np.ones(system.size), *(columns[k] for k in ("position", "velocity", "force"))]
    )
    body = "".join(" ".join(f"{x:.6g}" for x in row) + "\n" for row in np.random.default_rng(0).permutation(rows))
    box = f"0 {system.box.lengths[0]:.9g}\n" * 3
    with open(path, "w") as file:
        for step in range(frames):
            file.write(
                f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{system.size}\nITEM: BOX BOUNDS pp pp pp\n{box}"
            )
            file.write(f"ITEM: ATOMS id type x y z vx vy vz fx fy fz\n{body}")


def read_ours(path: Path, frames: int) -> float:
    return sum(np.square(frame.particles["force"]).sum() for frame in hpccg.Trajectory(path, stop=frames))


def compare_reading(path: Path) -> None:
    import MDAnalysis

    universe = MDAnalysis.Universe(path, format="LAMMPSDUMP")

    def read_theirs() -> float:
        return sum(np.square(frame.forces, dtype=float).sum() for frame in universe.trajectory[:FRAMES])

    runs = np.array([(timed(read_ours, path, FRAMES), timed(read_theirs)) for _ in range(3)])
    np.testing.assert_allclose(runs[:, 0, 1], runs[:, 1, 1], rtol=1e-6)
    ours, theirs = 1e3 * runs[..., 0].min(axis=0) / FRAMES
    print_heading("hpccg, ms a frame", "MDAnalysis", "ratio", f"MiB for {FRAMES} frames", f"for {10 * FRAMES}")
    print_row(ours, theirs, theirs / ours, *(ask_worker(1, __file__, path, k * FRAMES) for k in (1, 10)))


def compare_rdfs(system: hpccg.System, cutoff: float) -> None:
    import freud
    from MDAnalysis.lib.distances import self_capped_distance

    freud.parallel.set_num_threads(1)
    position, side, rdf = system.gather("position")["position"], system.box.lengths[0], hpccg.RDF(cutoff, BINS)

    def ours() -> np.ndarray:
        rdf.observe(system)
        return rdf.result()[0]

    def by_freud() -> np.ndarray:
        found = freud.density.RDF(BINS, cutoff, normalization_mode="finite_size")
        cell, centred = freud.box.Box.cube(side), position - side / 2
        return found.compute(freud.locality.AABBQuery(cell, centred)).rdf

    def by_mdanalysis() -> np.ndarray:
        distances = self_capped_distance(position, cutoff, box=np.array([side] * 3 + [90.0] * 3))[1]
        counts, edges = np.histogram(distances, BINS, (0, cutoff))
        return counts * side**3 / (2 * np.pi / 3 * np.diff(edges**3) * system.size * (system.size - 1))

    runs = [[timed(each) for each in (ours, by_freud, by_mdanalysis)] for _ in range(4)]
    for _, curve in runs[-1][1:]:
        np.testing.assert_allclose(curve, runs[-1][0][1], atol=2e-3)  # the peers work in single precision
    first, *others = 1e3 * np.min([[seconds for seconds, _ in run] for run in runs], axis=0)
    print_row(cutoff, first, *others, min(others) / first)


def main() -> None:
    warnings.simplefilter("ignore")
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        speed.prepare("lennard-jones", Path(name))
        system = hpccg.read(Path(name, "start.data"))
        hpccg.Simulation(system, speed.forces_of("lennard-jones", Path(name))).thermo()
        write_dump(system, Path(name, "run.dump"), 10 * FRAMES)
        compare_reading(Path(name, "run.dump"))
    print_heading("range of the RDF", "hpccg, ms a frame", "freud", "MDAnalysis", "over the faster")
    for cutoff in (2.5, 5.0):
        compare_rdfs(system, cutoff)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        read_ours(Path(sys.argv[2]), int(sys.argv[3]))
        print(json.dumps(peak_mebibytes()))
    else:
        main()
