"""The thermal conductivity of rigid SPC/E water under a held temperature field, beside LAMMPS.

LAMMPS runs the same model from the same state, and moves heat at a set rate between two slabs with `fix ehex`:
Wirnsberger, Frenkel and Dellago, J. Chem. Phys. 143, 124104 (2015). Its side is left out if `lmp` is not on the PATH.
"""

import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from study import Study

import hpccg

TEMPERATURE, AMPLITUDE, DT, CUTOFF, BINS = 330.0, 50.0, 2.0, 7.5, 12
EPSILON, SIGMA, ANGLE, DENSITY = 0.1553, 3.166, 109.47, 0.985
BOLTZMANN = 0.0019872043  # kcal / (mol K)
WATTS_PER_METRE_KELVIN = 69477.0  # in 1 kcal / (mol fs Å K)
ROUGH_CONDUCTIVITY = 0.8 / WATTS_PER_METRE_KELVIN  # only to give LAMMPS about as steep a profile
BLOCKS = 12


@dataclass(frozen=True)
class Size:
    cubes: int  # of 125 molecules, along z
    warm_up: int  # steps, for the liquid and again for the profile
    steps: int
    lammps_steps: int


SIZES = {
    "quick": Size(2, 200, 600, 240),
    "standard": Size(3, 5000, 60_000, 60_000),
    "paper": Size(6, 50_000, 3_000_000, 3_000_000),
}


def forces() -> list[Any]:
    dispersion = {"O-O": {"epsilon": EPSILON, "sigma": SIGMA}, "H-H": {"epsilon": 0.0, "sigma": 1.0}}
    return [hpccg.LennardJones(dispersion, cutoff=CUTOFF), hpccg.PME(cutoff=CUTOFF, accuracy=1e-4)]


def water(cubes: int) -> hpccg.System:
    one = hpccg.System.from_arrays(
        hpccg.Box([10.0] * 3),
        np.add([[0, 0, 0], [0.8165, 0.5773, 0], [-0.8165, 0.5773, 0]], 5.0),
        types=["O", "H", "H"],
        mass=[15.9994, 1.008, 1.008],
        charge=[-0.8476, 0.4238, 0.4238],
        bonds=[(1, 2), (1, 3)],
        angles=[(2, 1, 3)],
        units="real",
    )
    cube = hpccg.build_molecules([one], [125], DENSITY)
    springs = [hpccg.HarmonicBond({"1": {"k": 500, "r0": 1.0}}), hpccg.HarmonicAngle({"1": {"k": 50, "theta0": ANGLE}})]
    hpccg.minimize(cube, [*forces(), *springs], steps=200)
    system = hpccg.replicate(cube, (1, 1, cubes))
    system.draw_velocities(TEMPERATURE)
    return system


def warm_water(study: Study, size: Size) -> hpccg.Simulation:
    simulation = hpccg.Simulation(
        lambda: water(size.cubes),
        forces(),
        dt=DT,
        constraints=hpccg.Constraints({"1": 1.0}, {"1": ANGLE}),
        thermostat=hpccg.Langevin(TEMPERATURE, 200.0),
        checkpoint=study.checkpoint("water"),
    )
    simulation.run(size.warm_up)
    return simulation


def lammps_script(system: hpccg.System, size: Size, power: float) -> str:
    """The slab from 0 to 1/4 of the box gains the `power`, and that from 1/2 to 3/4 loses it."""
    hydrogen, oxygen = (system.types.index(name) + 1 for name in "HO")
    z = system.box.origin[2] + system.box.lengths[2] * np.arange(4) / 4
    block = size.lammps_steps // BLOCKS
    return f"""units real
atom_style full
read_data water.data
pair_style lj/cut/coul/long/opt {CUTOFF}
pair_coeff {hydrogen} {hydrogen} 0 1
pair_coeff {oxygen} {oxygen} {EPSILON} {SIGMA}
kspace_style pppm 1e-4
bond_style harmonic
bond_coeff 1 0 1
angle_style harmonic
angle_coeff 1 0 {ANGLE}
neighbor 1.5 bin
neigh_modify every 1 delay 0
timestep {DT}
thermo {block}
velocity all zero linear
fix move all nve
fix warm all temp/berendsen {TEMPERATURE} {TEMPERATURE} 200
region hot block INF INF INF INF {z[0]} {z[1]}
region cold block INF INF INF INF {z[2]} {z[3]}
fix hot all ehex 1 {power} region hot constrain com
fix cold all ehex 1 {-power} region cold constrain com
fix rigid all rattle 1e-8 200 0 b 1 a 1
run {size.warm_up // 5}
unfix warm
run {size.warm_up}
reset_timestep 0
compute kinetic all ke/atom
compute bins all chunk/atom bin/1d z lower {1 / BINS!r} units reduced
fix profile all ave/chunk 10 {block // 10} {block} bins c_kinetic file profile.txt
run {size.lammps_steps}
"""


def run_lammps(folder: Path, script: str) -> NDArray:
    """The temperature in each block of time and each bin. A run that has ended is not repeated."""
    ended = folder / "ended.in"
    if not ended.exists() or ended.read_text() != script:
        (folder / "water.in").write_text(script)
        alone = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI", "PMI", "HYDRA"))}
        subprocess.run(["lmp", "-in", "water.in", "-screen", "none"], cwd=folder, env=alone, check=True)
        ended.write_text(script)
    rows = [line.split() for line in (folder / "profile.txt").read_text().splitlines() if not line.startswith("#")]
    kinetic = np.array([row[3] for row in rows if len(row) == 4], float).reshape(BLOCKS, -1)[:, :BINS]
    return kinetic / BOLTZMANN  # an atom of rigid water has two degrees of freedom on average


def lammps_side(study: Study, system: hpccg.System, size: Size) -> tuple[NDArray, float, float]:
    """The temperatures of the bins, and the conductivity with its error, from the first Fourier mode of -κ T'' = q."""
    folder, box = study.out / "lammps", system.box
    wavenumber = 2 * np.pi / box.lengths[2]
    heating = ROUGH_CONDUCTIVITY * wavenumber**2 * AMPLITUDE  # the amplitude of that mode of q
    power = heating * box.volume / (4 * np.sinc(1 / 4))
    study.comm.on_root(lambda: folder.mkdir(exist_ok=True))
    hpccg.write(system, folder / "water.data")
    script = lammps_script(system, size, power)
    temperatures = study.comm.on_root(lambda: run_lammps(folder, script))
    wave = np.cos(2 * np.pi * ((np.arange(BINS) + 0.5) / BINS - 1 / 8))
    amplitudes = 2 * (temperatures * wave).mean(axis=1) / np.sinc(1 / BINS)
    conductivity = WATTS_PER_METRE_KELVIN * heating / (wavenumber**2 * amplitudes.mean())
    error = conductivity * amplitudes.std(ddof=1) / np.sqrt(BLOCKS) / amplitudes.mean()
    return temperatures.mean(axis=0), conductivity, error


def held_field(simulation: hpccg.Simulation, size: Size) -> hpccg.Profile:
    box = simulation.system.box
    points = box.origin[2] + box.lengths[2] * (np.arange(4) + 0.5) / 4
    temperatures = TEMPERATURE + AMPLITUDE * np.array([1, 0, -1, 0])
    simulation.thermostat = hpccg.TemperatureField("cubic", points.tolist(), temperatures.tolist(), axis="z")
    simulation.run(size.warm_up)
    profile = simulation.observe(hpccg.Profile("z", BINS), 10)
    simulation.run(size.steps)
    return profile


def main() -> None:
    with Study(__doc__) as study:
        size = SIZES[study.size]
        simulation = warm_water(study, size)
        has_lammps = study.comm.on_root(lambda: shutil.which("lmp") is not None)
        theirs = lammps_side(study, simulation.system, size) if has_lammps else None
        profile = held_field(simulation, size)
        conductivity, error = WATTS_PER_METRE_KELVIN * np.array(profile.result("conductivity"))
        study.report("conductivity in a held field, W / (m K)", conductivity, error)
        study.report("mean temperature in a held field, K", profile.result("temperature")[0].mean())
        with study.figure("conductivity", 1, 1) as (axes,):
            axes.errorbar(profile.centres[0], *profile.result("temperature"), fmt="o", label="held field")
            axes.set(xlabel="z, Å", ylabel="temperature, K")
            if theirs:
                study.report("conductivity in LAMMPS, W / (m K)", *theirs[1:])
                study.report("mean temperature in LAMMPS, K", theirs[0].mean())
                axes.plot(profile.centres[0], theirs[0], label="LAMMPS, fix ehex")


if __name__ == "__main__":
    main()
