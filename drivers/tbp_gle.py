"""Tributyl phosphate in chloroform, from atoms to a GLE: Wang, Li and Pan, Soft Matter 15, 7567 (2019)."""

from typing import NamedTuple

import molecules
import numpy as np
from molecules import TEMPERATURE
from study import Study

import hpccg

SOLUTE = ["P", "O2", "OS", "Ca", "Cb", "Cc", "Ha", "Hb"]
INTERVAL, MODEL_PARTICLES = 10.0, 1000  # the interval, in fs, is the model's time step too
PAPER_SIDE, PAPER_SOLVENT = 52.8, 1000


class Size(NamedTuple):
    counts: tuple[int, int]
    settle: float  # these are in fs
    sample: float
    longest_lag: float


SIZES = {
    "quick": Size((4, 100), 400.0, 4000.0, 600.0),
    "standard": Size((14, 518), 10e3, 150e3, 3000.0),
    "paper": Size((27, 1000), 2e6, 30e6, 10e3),
}


def run_atoms(study: Study, size: Size) -> tuple[hpccg.System, hpccg.Correlations]:
    simulation = molecules.settled(
        lambda: molecules.liquid([molecules.tributyl_phosphate(), molecules.chloroform()], size.counts, 1.43),
        size.settle,
        study.checkpoint("atoms"),
    )
    found = hpccg.Correlations(round(size.longest_lag / INTERVAL), ["vacf", "fvcf", "msd"])
    simulation.observe(found, round(INTERVAL / simulation.dt), mapping=hpccg.MoleculeMapping(types=SOLUTE))
    simulation.run(round(size.sample / simulation.dt))
    return simulation.system, found


def run_model(study: Study, size: Size, kernel: hpccg.MemoryKernel, mass: float) -> hpccg.Correlations:
    def free_particles() -> hpccg.System:
        position = np.random.default_rng(1).uniform(0, 1000, (MODEL_PARTICLES, 3))
        system = hpccg.System.from_arrays(hpccg.Box([1000.0] * 3), position, mass=mass, units="real")
        system.draw_velocities(TEMPERATURE)
        return system

    simulation = hpccg.Simulation(
        free_particles, dt=INTERVAL, thermostat=hpccg.GLE(TEMPERATURE, kernel), checkpoint=study.checkpoint("model")
    )
    found = simulation.observe(hpccg.Correlations(round(size.longest_lag / INTERVAL)))
    simulation.run(round(size.sample / INTERVAL))
    return found


def compare(study: Study) -> None:
    size = SIZES[study.size]
    atoms, fine = run_atoms(study, size)
    mass = float(hpccg.MoleculeMapping(types=SOLUTE)(atoms).type_masses()[0])
    vacf, errors = fine.result("vacf")
    fit = hpccg.fit_kernel(fine.time, vacf, time_unit="fs")
    model = run_model(study, size, fit.kernel, mass)
    side = atoms.box.lengths[0] * (PAPER_SOLVENT / size.counts[1]) ** (1 / 3)
    study.report("side of the box at 1 atm, for 1,000 chloroform, Å", side, None, PAPER_SIDE)
    study.report("terms", len(fit.kernel.terms), None, 5)
    gap, noise = (100 * np.linalg.norm(x) / np.linalg.norm(vacf) for x in (model.result("vacf")[0] - vacf, errors))
    study.report("VACF error in per cent, beside the noise", gap, noise)
    with study.figure("tbp", 1, 3) as (memory, velocity, msd):
        memory.plot(fit.time / 1e3, 1e6 * fit.inverted, label="inverted")
        memory.plot(fit.time / 1e3, 1e6 * fit.kernel(fit.time), "--", label="fitted")
        for label, found, line in (("atoms", fine, "-"), ("GLE", model, "--")):
            study.report(f"diffusion in Å²/ps, {label}", *1e3 * np.array(found.diffusion()))
            velocity.plot(found.time / 1e3, 3e6 * found.result("vacf")[0], line, label=label)
            msd.loglog(found.time[1:] / 1e3, found.result("msd")[0][1:], line)
        for axes, quantity in ((memory, "K / M, 1/ps²"), (velocity, "VACF, Å²/ps²"), (msd, "MSD, Å²")):
            axes.set(xlabel="t / ps", ylabel=quantity)


if __name__ == "__main__":
    with Study(__doc__) as study:
        compare(study)
