"""32 beads of 216 flexible water molecules, beside LAMMPS driven by i-PI over a local socket, at equal force error.

`fix pimd/langevin` needs a process for each bead. On few cores it is timed only if given a build on Open MPI, whose
idle ranks yield. Beside it stands the least that it could take: a classical step for each bead, shared among the cores.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from launching import (
    ENVIRONMENT,
    add_lammps_option,
    ask_worker,
    lammps_output,
    last_loop_seconds,
    machine,
    output_of,
    print_heading,
    print_row,
    timed,
)
from water import loosest

import hpccg

sys.path.append(str(Path(__file__).parent.parent / "drivers"))
import quantum_water

BEADS, DT, CUTOFF, STEPS = 32, 0.25, 9.0, 40
LAMMPS = (
    f"units real\natom_style full\nread_data water.data\npair_style lj/cut/coul/long {CUTOFF}\npair_coeff * * 0 1\n"
    "pair_coeff {0} {0} 0.1554252 3.165492\nbond_style harmonic\nbond_coeff 1 529.581 1\nangle_style harmonic\n"
    f"angle_coeff 1 37.95 112\nkspace_style pppm 1e-4\nneighbor 1 bin\nneigh_modify every 1 delay 0\ntimestep {DT}\n"
)
IPI = f"""<simulation verbosity="low"><total_steps>{{steps}}</total_steps>
<output prefix="ipi"><properties stride="1" filename="out">[step, potential]</properties></output>
<ffsocket name="lammps" mode="unix" pbc="false"><address>{{name}}</address><latency>1e-4</latency></ffsocket>
<system><initialize nbeads="{BEADS}"><file mode="xyz">start.xyz</file>
<velocities mode="thermal" units="kelvin">300</velocities></initialize><forces><force forcefield="lammps"/></forces>
<ensemble><temperature units="kelvin">300</temperature></ensemble><motion mode="dynamics"><dynamics mode="nvt">
<timestep units="femtosecond">{DT}</timestep><thermostat mode="pile_l"><tau units="femtosecond">100</tau></thermostat>
</dynamics></motion></system></simulation>"""
HARTREE = 627.509474


def simulation_in(folder: Path, accuracy: float) -> hpccg.Simulation:
    forces = quantum_water.forces(CUTOFF)
    forces[1] = hpccg.PME(cutoff=CUTOFF, accuracy=accuracy)
    return hpccg.Simulation(hpccg.read(folder / "water.h5md", units="real"), forces, dt=DT)


def our_forces(folder: Path, accuracy: float) -> np.ndarray:
    simulation = simulation_in(folder, accuracy)
    simulation.thermo()
    return simulation.system.gather("force")["force"]


def prepare(folder: Path) -> str:
    """Returns the start of the input of LAMMPS."""
    system = quantum_water.water(216, quantum_water.OXYGEN, CUTOFF)
    hpccg.Simulation(system, quantum_water.forces(CUTOFF), dt=0.5, thermostat=hpccg.Langevin(300.0, 50.0)).run(2000)
    for suffix in ("data", "h5md"):
        hpccg.write(system, folder / f"water.{suffix}")
    columns, side = system.gather("position", "image", "type"), system.box.lengths[0]
    rows = zip(columns["type"], columns["position"] + columns["image"] * side, strict=True)
    (folder / "start.xyz").write_text(
        f"{system.size}\n# CELL(abcABC): {side} {side} {side} 90 90 90 positions{{angstrom}} cell{{angstrom}}\n"
        + "".join(f"{system.types[kind]} {x} {y} {z}\n" for kind, (x, y, z) in rows)
    )
    np.save(folder / "exact.npy", our_forces(folder, 1e-9))
    return LAMMPS.format(system.types.index("O") + 1)


def worker(folder: Path, accuracy: float, is_contracted: bool) -> None:
    simulation = simulation_in(folder, accuracy)
    contract = {"mesh": 1, "pairs": 5} if is_contracted else None
    simulation.thermostat = hpccg.PathIntegral(BEADS, 300.0, tau=100.0, contract=contract)
    simulation.run(STEPS)
    seconds = simulation.comm.max(timed(simulation.run, STEPS)[0])
    if simulation.comm.rank == 0:
        print(json.dumps(seconds / STEPS))


def run_ipi(program: Path, folder: Path, script: str, cores: int, steps: int) -> None:
    name, allowed = f"hpccg-{os.getpid()}", sorted(os.sched_getaffinity(0))[:cores]
    (folder / "ipi.xml").write_text(IPI.format(steps=steps, name=name))
    (folder / "in.client").write_text(f"{script}fix 1 all ipi {name} 0 unix\nrun 100000000\n")

    def start(*command: object) -> subprocess.Popen:
        pinned = ["taskset", "-c", ",".join(map(str, allowed)), *map(str, command)]
        return subprocess.Popen(
            pinned, cwd=folder, env=ENVIRONMENT, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )

    server = start(Path(sys.executable).with_name("i-pi"), "ipi.xml")
    while server.poll() is None and not Path(tempfile.gettempdir(), f"ipi_{name}").exists():
        time.sleep(0.01)
    clients = [start(program.absolute(), "-sf", "opt", "-log", "none", "-in", "in.client") for _ in range(cores)]
    try:
        server.wait(600)
    finally:
        for each in (server, *clients):
            each.kill()


def time_own_fix(program: Path, folder: Path, script: str, cores: int, energy: float) -> float:
    fix = "fix 1 all pimd/langevin ensemble nvt temp 300 thermostat PILE_L 1 tau 100\n"
    ending = f"run 0\nprint energy=$(pe)\n{fix}run {STEPS}\nrun {STEPS}\n"
    (folder / "in.pimd").write_text(f"atom_modify map yes\n{script}{ending}")
    allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    launcher = [program.with_name("mpiexec"), "--oversubscribe", "--bind-to", "none", "--mca", "mpi_yield_when_idle", 1]
    command = [program, "-sf", "opt", "-partition", f"{BEADS}x1", "-in", "in.pimd", "-screen", "none"]
    output_of("taskset", "-c", allowed, *launcher, "-n", BEADS, *command, cwd=folder)
    log = (folder / "log.lammps.0").read_text()
    if abs(float(re.findall(r"energy=(\S+)", log)[-1]) / energy - 1) > 2e-3:
        sys.exit("fix pimd/langevin starts from another energy")
    return last_loop_seconds(log) / STEPS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_lammps_option(parser)
    parser.add_argument("--lammps-open-mpi", type=Path, help="a build on Open MPI, with its mpiexec beside it")
    options = parser.parse_args()
    program, yielding = options.lammps, options.lammps_open_mpi
    print(machine())
    names = ["i-PI", "its own fix", "LAMMPS at best"]
    print_heading("cores", "hpccg, ms a step", "contracted", *names, *(f"over {name}" for name in names))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        script = prepare(folder)
        dump = "dump 1 all custom 1 f.dump id fx fy fz\ndump_modify 1 sort id format float %.12g\nrun 0\n"
        lammps_output(program, 1, script + dump, folder)
        _, allowed = loosest(folder, lambda _: np.loadtxt(folder / "f.dump", skiprows=9)[:, 1:], [0], 0.1)
        accuracy, _ = loosest(folder, lambda each: our_forces(folder, each), 0.01 * 0.8 ** np.arange(30), allowed)
        classical = last_loop_seconds(lammps_output(program, 1, script + "fix 1 all nve\nrun 400\n", folder)) / 400
        for cores in (1, 2):
            ours, contracted = (
                min(ask_worker(cores, __file__, folder, accuracy, each) for _ in range(2)) for each in (0, 1)
            )
            short, long = (timed(run_ipi, program, folder, script, cores, steps)[0] for steps in (5, 5 + STEPS))
            energy = HARTREE * np.loadtxt(folder / "ipi.out")[0, 1]
            if abs(energy / simulation_in(folder, accuracy).thermo().potential - 1) > 2e-3:
                sys.exit(f"i-PI starts from another energy, {energy}")
            own_fix = time_own_fix(yielding.absolute(), folder, script, cores, energy) if yielding else np.nan
            peers = (long - short) / STEPS, own_fix, classical * BEADS / cores
            print_row(cores, *(1e3 * each for each in (ours, contracted, *peers)), *(each / ours for each in peers))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(Path(sys.argv[2]), float(sys.argv[3]), sys.argv[4] == "1")
    else:
        main()
