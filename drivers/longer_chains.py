"""Fit a Kremer-Grest melt with chains of 10 sites, and build chains of 100.

A site is four beads. The built chains are compared with a fine melt that LAMMPS equilibrates, if `lmp` is on the PATH,
and with Auhl, Everaers, Grest, Kremer and Plimpton, J. Chem. Phys. 119, 12718 (2003).
"""

import shutil
from dataclasses import dataclass

import numpy as np
import swapped_melt
from study import Study

import hpccg
from hpccg.building.verdict import Check

BEADS, FITTED_SITES, BUILT_SITES, FINE_SITES = 4, 10, 100, 25
FINE_CHAINS = 40
SEPARATIONS = [1, 2, 3, 4, 6, 8, 12, 16, 20]
PLATEAU = [32, 48]  # sites apart
PUBLISHED = 1.7 * 0.97**2  # c∞ b², for a bond of the fine chain


@dataclass
class Size:
    sampled: int  # steps of the fine melt that is fitted
    swapped: int  # steps of the one that is compared with
    chains: int  # that are built
    budget: int  # of the build


SIZES = {
    "quick": Size(30_000, 10_000, 50, 1),
    "standard": Size(120_000, 120_000, 600, 1),
    "paper": Size(1_200_000, 3_000_000, 10_000, 16),
}


def fit_model(study: Study, steps: int) -> None:
    def melt() -> hpccg.System:
        system = hpccg.build_chains(FINE_CHAINS, BEADS * FITTED_SITES, swapped_melt.DENSITY)
        hpccg.push_off(system, 0.97)
        system.draw_velocities(1.0)
        return system

    forces = [
        hpccg.WCA({"1-1": {"epsilon": 1.0, "sigma": 1.0}}),
        hpccg.Fene({"1": {"k": 30.0, "r0": 1.5, "epsilon": 1.0, "sigma": 1.0}}),
    ]
    bath = hpccg.Langevin(1.0, tau=2.0)
    simulation = hpccg.Simulation(melt, forces, dt=0.01, thermostat=bath, checkpoint=study.checkpoint("fit"))
    simulation.run(steps * 6 // 5)
    simulation.thermostat = hpccg.Langevin(1.0, tau=10.0)
    hpccg.coarse_grain(
        simulation,
        hpccg.GroupMapping(BEADS, angles=True, dihedrals=True, pairs_across_dihedrals=True),
        hpccg.ForceMatching(),
        steps=steps,
        every=100,
        refine=hpccg.RelativeEntropy(iterations=8, steps=4000),
        check=hpccg.Check(steps=4000, held_out=0.1, budget=1),
        out=study.out / "fit",
    )


def built_distances(system: hpccg.System, separations: list[int]) -> np.ndarray:
    """R²(n)/n of each chain in the system that was written."""
    columns = system.gather("position", "image")
    chains = (columns["position"] + columns["image"] @ system.box.cell).reshape(-1, BUILT_SITES, 3)
    return np.column_stack([((chains[:, n:] - chains[:, :-n]) ** 2).sum(axis=2).mean(axis=1) / n for n in separations])


def report_plateau(study: Study, system: hpccg.System) -> None:
    """A site is the centre of its beads, which takes a third of a site off every R²(n) of a Gaussian chain."""
    n = np.array(PLATEAU)
    per_bead = (built_distances(system, PLATEAU) * n / (n - 1 / 3) / BEADS).mean(axis=1)
    study.report(
        "plateau for a bead", per_bead.mean(), per_bead.std(ddof=1) / len(per_bead) ** 0.5, round(PUBLISHED, 2)
    )


def compare_with_fine_melt(study: Study, system: hpccg.System, check: Check, steps: int) -> None:
    folder, beads = study.out / "fine", BEADS * FINE_SITES
    if not study.comm.on_root((folder / "done.txt").is_file):
        study.comm.on_root(lambda: swapped_melt.run_melt(folder, FINE_CHAINS, beads, steps))
    fine, fine_error = study.comm.on_root(lambda: swapped_melt.mapped_distances(folder, beads, BEADS, SEPARATIONS))
    chains = built_distances(system, SEPARATIONS)
    built, built_error = chains.mean(axis=0), chains.std(axis=0, ddof=1) / len(chains) ** 0.5
    ratio_error = built / fine * np.hypot(built_error / built, fine_error / fine)
    for k, n in enumerate(SEPARATIONS):
        study.report(f"fine R²({n})/{n}", fine[k], fine_error[k])
        study.report(f"built over fine at n = {n}", built[k] / fine[k], ratio_error[k])
    with study.figure("internal-distances", 1, 1) as (axes,):
        axes.errorbar(SEPARATIONS, fine, fine_error, fmt="o", label="mapped fine melt")
        axes.errorbar(check.n, check.built, check.built_error, label="built")
        axes.plot(check.n, check.expected, "--", label="expected from the pilot")
        axes.set(xscale="log", xlabel="n", ylabel="R²(n)/n")


def measure(study: Study, size: Size) -> None:
    model = hpccg.Model.load(study.out / "fit" / "model")
    earlier = study.checkpoint("build")
    built = hpccg.build_from_model(
        model,
        study.out / "built",
        count=size.chains,
        length=BUILT_SITES,
        budget=size.budget,
        restart=earlier.restart,
        overwrite=not earlier.restart,
        walltime=earlier.walltime,
    )
    check = built.checks[0]
    study.report(f"largest error against the pilot ({built.verdict})", check.error, check.noise)
    report_plateau(study, built.system)
    if shutil.which("lmp"):
        compare_with_fine_melt(study, built.system, check, size.swapped)


if __name__ == "__main__":
    with Study(__doc__) as study:
        fit_model(study, SIZES[study.size].sampled)
        measure(study, SIZES[study.size])
