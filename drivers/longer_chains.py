"""Fit a Kremer-Grest melt with chains of 10 sites, and build chains of 100.

A site is four beads. The built chains are compared with Auhl, Everaers, Grest, Kremer and Plimpton, J. Chem. Phys. 119,
12718 (2003). They are also compared with the melt of LAMMPS's benchmark, 320 chains of 100 beads, if the variable
HPCCG_FINE_MELT names its file, bench/data.chain.
"""

import os
from dataclasses import dataclass

import numpy as np
from study import Study

import hpccg
from hpccg.building.verdict import Check

BEADS, FITTED_SITES, BUILT_SITES, FINE_SITES = 4, 10, 100, 25
FITTED_CHAINS, DENSITY = 40, 0.85
SEPARATIONS = [1, 2, 3, 4, 6, 8, 12, 16, 20]
PLATEAU = [32, 48]  # sites apart
PUBLISHED = 1.7 * 0.97**2  # c∞ b², for a bond of the fine chain


@dataclass
class Size:
    sampled: int  # steps of the fine melt that is fitted
    chains: int  # that are built
    budget: int  # of the build


SIZES = {
    "quick": Size(30_000, 50, 1),
    "standard": Size(120_000, 600, 1),
    "paper": Size(1_200_000, 10_000, 16),
}


def fit_model(study: Study, steps: int) -> None:
    def melt() -> hpccg.System:
        system = hpccg.build_chains(FITTED_CHAINS, BEADS * FITTED_SITES, DENSITY)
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
        overwrite=True,
    )


def internal_distances(system: hpccg.System, length: int, group: int, separations: list[int]) -> np.ndarray:
    """R²(n)/n of each chain of `length` sites, where a site is the centre of a `group` of particles."""
    bonds = np.diff(system.gather("position")["position"].reshape(-1, length * group, 3), axis=1)
    bonds -= system.box.lengths * np.rint(bonds / system.box.lengths)
    chains = np.cumsum(np.pad(bonds, ((0, 0), (1, 0), (0, 0))), axis=1).reshape(-1, length, group, 3).mean(axis=2)
    return np.column_stack([((chains[:, n:] - chains[:, :-n]) ** 2).sum(axis=2).mean(axis=1) / n for n in separations])


def mean_and_error(by_chain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return by_chain.mean(axis=0), by_chain.std(axis=0, ddof=1) / len(by_chain) ** 0.5


def report_plateau(study: Study, system: hpccg.System) -> None:
    """A site is the centre of its beads, which takes a third of a site off every R²(n) of a Gaussian chain."""
    n = np.array(PLATEAU)
    per_bead = (internal_distances(system, BUILT_SITES, 1, PLATEAU) * n / (n - 1 / 3) / BEADS).mean(axis=1)
    study.report("plateau for a bead", *map(float, mean_and_error(per_bead)), round(PUBLISHED, 2))


def compare_with_fine_melt(study: Study, system: hpccg.System, check: Check, melt: hpccg.System) -> None:
    fine, fine_error = mean_and_error(internal_distances(melt, FINE_SITES, BEADS, SEPARATIONS))
    built, built_error = mean_and_error(internal_distances(system, BUILT_SITES, 1, SEPARATIONS))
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
    if path := os.environ.get("HPCCG_FINE_MELT"):
        compare_with_fine_melt(study, built.system, check, hpccg.read(path, units="lj"))


if __name__ == "__main__":
    with Study(__doc__) as study:
        fit_model(study, SIZES[study.size].sampled)
        measure(study, SIZES[study.size])
