"""Force matching beside `csg_fmatch` of VOTCA: the same text dump and the same knots, from start to exit.

The frames are of liquid argon, so both must give back its force.
"""

import argparse
import json
import resource
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from launching import ask_worker, machine, output_of

import hpccg

SIGMA, EPSILON, START, CUTOFF, SPACING, ATOMS = 3.4, 0.238, 3.1, 10.0, 0.1, 2048
SETTINGS = f"""<cg><nbsearch>grid</nbsearch>
<fmatch><constrainedLS>true</constrainedLS><frames_per_block>{{}}</frames_per_block></fmatch>
<non-bonded><name>A-A</name><type1>*</type1><type2>*</type2><fmatch><min>{START / 10}</min><max>{CUTOFF / 10}</max>
<step>{SPACING / 10}</step><out_step>{SPACING / 10}</out_step></fmatch></non-bonded></cg>"""
TOPOLOGY = f"""<topology><molecules><molecule name="A" nmols="{ATOMS}" nbeads="1">
<bead name="A" type="A" mass="39.95" q="0"/></molecule></molecules></topology>"""
CHECKED = np.arange(3.3, 9.5, 0.1)


def prepare(folder: Path, frames: int) -> None:
    system = hpccg.build_lattice("fcc", 8, 0.8 / SIGMA**3, units="real")
    system.set_masses({"1": 39.95})
    argon = hpccg.LennardJones({"1-1": {"epsilon": EPSILON, "sigma": SIGMA}}, cutoff=CUTOFF)
    simulation = hpccg.Simulation(system, [argon], dt=10.0, thermostat=hpccg.Langevin(150.0, 500.0))
    simulation.run(500)
    with open(folder / "run.dump", "w") as file:
        for _ in range(frames):
            simulation.run(10)
            columns, side = system.gather("position", "force"), system.box.lengths[0]
            file.write(f"ITEM: TIMESTEP\n{system.step}\nITEM: NUMBER OF ATOMS\n{ATOMS}\nITEM: BOX BOUNDS pp pp pp\n")
            file.write(f"0 {side:.9g}\n" * 3 + "ITEM: ATOMS id type x y z fx fy fz\n")
            rows = np.column_stack([np.arange(ATOMS) + 1, np.ones(ATOMS), columns["position"] % side, columns["force"]])
            np.savetxt(file, rows, "%.9g")
    (folder / "topol.xml").write_text(TOPOLOGY)


def require_argon(who: str, force: np.ndarray) -> None:
    exact = 24 * EPSILON * (2 * (SIGMA / CHECKED) ** 12 - (SIGMA / CHECKED) ** 6) / CHECKED
    if np.abs(force - exact).max() > 0.01 * exact.max():
        sys.exit(f"{who} misses the force by {np.abs(force - exact).max():.2g}")


def worker(folder: Path, frames: int) -> None:
    trajectory = hpccg.Trajectory(folder / "run.dump", units="real", stop=frames)
    fit = trajectory.observe(hpccg.ForceMatching(CUTOFF, SPACING, start=START))
    trajectory.run()
    require_argon("hpccg", fit.solve(150.0).pairs["1", "1"](CHECKED)[1])
    print(json.dumps(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024))


def time_votca(folder: Path, frames: int, block: int) -> float:
    (folder / "settings.xml").write_text(SETTINGS.format(block))
    began = time.perf_counter()
    files = ["--top", "topol.xml", "--trj", "run.dump", "--options", "settings.xml"]
    output_of("csg_fmatch", *files, "--no-map", "--nframes", frames, cwd=folder)
    seconds = time.perf_counter() - began
    r, force = np.loadtxt(folder / "A-A.force", usecols=(0, 1)).T
    require_argon("VOTCA", np.interp(CHECKED, 10 * r, force / 41.868))
    return seconds


def time_ours(folder: Path, frames: int) -> tuple[float, float]:
    began = time.perf_counter()
    memory = ask_worker(1, __file__, "fit", folder, frames)
    return time.perf_counter() - began, memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=200)
    frames = parser.parse_args().frames
    if not shutil.which("csg_fmatch"):
        print("csg_fmatch is not installed, so force matching is not timed.")
        return
    print(f"{machine()}\n\n| frames | hpccg, s | its peak memory, MiB | VOTCA, s | ratio |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ask_worker(1, __file__, "prepare", folder, frames)
        time_ours(folder, 10)  # fills the cache of compiled code
        block = min((1, 2, 5), key=lambda each: time_votca(folder, 10, each))
        for count in (frames // 10, frames):
            (ours, memory), theirs = time_ours(folder, count), time_votca(folder, count, block)
            print(f"| {count} | {ours:.1f} | {memory:.0f} | {theirs:.1f} | {theirs / ours:.1f} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] != ["--worker"]:
        main()
    elif sys.argv[2] == "prepare":
        print(json.dumps(prepare(Path(sys.argv[3]), int(sys.argv[4]))))
    else:
        worker(Path(sys.argv[3]), int(sys.argv[4]))
