"""Many-body DPD of Voronoi sites, with and without memory: Han, Jin and Voth, J. Chem. Phys. 154, 084122 (2021)."""

from typing import Any

import numpy as np
from blobs import DT, SYSTEMS, TEMPERATURE, liquid, reach, spacing
from study import Study

import hpccg

STEPS = {"quick": 1200, "standard": 60_000, "paper": 1_000_000}
PUBLISHED = {"B": (0.0232, 1.039, 1.431), "D": (0.0144, 0.819, 0.583)}  # the diffusion, and the two models' over it


def watch(simulation: hpccg.Simulation, name: str, length: float, mapping: Any = None) -> list[Any]:
    assert simulation.dt
    every = max(round(0.02 / simulation.dt), 1)
    observers = {
        hpccg.RDF(reach(name), 40): 5 * every,
        hpccg.LocalDensities(1.6 * spacing(name), 1.0 / spacing(name) ** 3, 100): 5 * every,
        hpccg.Correlations(round(length / (every * simulation.dt)), ["msd", "vacf"]): every,
    }
    return [simulation.observe(each, interval, mapping=mapping) for each, interval in observers.items()]


def compare(study: Study, name: str, panels: Any) -> None:
    (atoms, count), steps, cutoff = SYSTEMS[name], STEPS[study.size], reach(name)
    fine, mapping, length = (
        liquid(atoms, study.checkpoint(name)),
        hpccg.VoronoiMapping(count),
        min(4.0, steps * DT / 12),
    )
    fine.follow(mapping)
    fine.run(steps // 60)
    density, near = {"cutoff": 1.6 * spacing(name)}, round(1.6 * spacing(name), 1)
    fits = {
        label: fine.observe(hpccg.ForceMatching(cutoff, cutoff / 16, local_density=term), 8, mapping=mapping)
        for label, term in (("pair", None), ("density first", density | {"first": True}))
    }
    known = hpccg.ForceMatching(cutoff, cutoff / 16, local_density=density)
    memory = hpccg.PairMemory(near, round(length / DT / 4), known, learning=steps // 20)
    runs = {"mapped": watch(fine, name, length, mapping)}
    fine.observe(memory, 2, mapping=mapping)
    made = hpccg.coarse_grain(
        fine,
        mapping,
        hpccg.ForceMatching(cutoff, cutoff / 16, local_density=density),
        steps=steps,
        every=8,
        dynamics=hpccg.Dynamics("non-markovian-dpd", every=2, length=length, cutoff=near),
        check=hpccg.Check(steps // 2, cutoff=cutoff),
        out=study.out / "models" / name,
        overwrite=True,
    )
    *conservative, refined = made.model.forces()
    measured = memory.solve(TEMPERATURE).friction
    models = {label: fit.solve(TEMPERATURE).forces() for label, fit in fits.items()}
    for label, friction in (("measured", measured), ("refined", refined)):
        models[f"{label} memory"] = [*conservative, friction]
        models[f"{label} Markov limit"] = [*conservative, friction.markovian(made.sites)]
    for label, forces in models.items():
        thermostat = hpccg.Langevin(TEMPERATURE, 2.0) if label in fits else None
        checkpoint, dt = study.checkpoint(f"{name} {label}"), DT if "Markov" in label else 2 * DT
        coarse = hpccg.Simulation(made.sites.copy, forces, dt=dt, thermostat=thermostat, checkpoint=checkpoint)
        coarse.run(steps // 20)
        runs[label] = watch(coarse, name, length)
        coarse.run(round(steps * DT / dt))
    (g, _), (p, _), (diffusion, noise) = (
        runs["mapped"][0].result(),
        runs["mapped"][1].result(),
        runs["mapped"][2].diffusion(),
    )
    study.report(f"{name}, mapped: diffusion", diffusion, noise, PUBLISHED[name][0])
    for label, (rdf, densities, motion) in runs.items():
        if label in (*fits, "refined memory"):
            shown = label if label in fits else "joint fit"
            study.report(f"{name}, {shown}: RDF error", np.abs(rdf.result()[0] - g).max())
            study.report(
                f"{name}, {shown}: ∫|Δp| of the density", np.abs(densities.result()[0] - p).sum() * 2 * densities.r[0]
            )
        if label not in (*fits, "mapped"):
            ratio, error = np.array(motion.diffusion()) / diffusion
            published = PUBLISHED[name][1 + ("Markov" in label)]
            study.report(
                f"{name}, {label}: diffusion over the mapped",
                ratio,
                np.hypot(error, ratio * noise / diffusion),
                published,
            )
        if label in ("mapped", *fits, "refined memory"):
            panels[0].plot(rdf.r, rdf.result()[0], label=label)
            panels[1].plot(densities.r, densities.result()[0], label=label)
        if label not in fits:
            panels[2].plot(motion.time, motion.result("vacf")[0], label=label)
    time = np.linspace(0, 1, 200)
    for label, friction in (("measured", measured), ("refined", refined)):
        for part, kernel in friction.kernels["1", "1"].items():
            panels[3].plot(time, kernel(time), label=f"{label}, {part}")
    for panel, x, y in zip(panels, ("r", "ρ", "t", "t"), ("g", "p", "VACF", "kernel per mass"), strict=True):
        panel.set(xlabel=x, ylabel=y, title=name, xlim=(0, 1) if x == "t" else None)


if __name__ == "__main__":
    with Study(__doc__) as study, study.figure("many-body", 2, 4) as panels:
        for name, row in zip(PUBLISHED, panels.reshape(2, 4), strict=True):
            compare(study, name, row)
