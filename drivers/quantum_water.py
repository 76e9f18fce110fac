"""One-site models of quantum water: Han, Jin, Wagner and Voth, J. Chem. Phys. 148, 102335 (2018).

The water is qSPC/Fw: Paesani, Zhang, Case, Cheatham and Voth, J. Chem. Phys. 125, 184507 (2006). In the paper's light
water the oxygen has the mass of a hydrogen. Its results are figures, so no row has a published number.
"""

from typing import Any

import numpy as np
from study import Study

import hpccg

TEMPERATURE, BEADS, HYDROGEN, OXYGEN, VOLUME = 300.0, 32, 1.008, 15.9994, 19.034**3 / 233
SIZES = {"quick": (64, 2, 40), "standard": (233, 4, 8000), "paper": (233, 10, 5_000_000)}  # molecules, substeps, fs
THREE_BODY = {"gamma": 1.2 * 3.8 / 1.8, "cutoff": 3.8}  # the range is the paper's, and the shape that of silicon


def forces(cutoff: float) -> list[Any]:
    dispersion = {"O-O": {"epsilon": 0.1554252, "sigma": 3.165492}, "H-H": {"epsilon": 0.0, "sigma": 1.0}}
    return [
        hpccg.LennardJones(dispersion, cutoff=cutoff),
        hpccg.PME(cutoff=cutoff, accuracy=1e-4),
        hpccg.HarmonicBond({"1": {"k": 1059.162 / 2, "r0": 1.0}}),
        hpccg.HarmonicAngle({"1": {"k": 75.90 / 2, "theta0": 112.0}}),
    ]


def water(count: int, oxygen: float, cutoff: float) -> hpccg.System:
    one = hpccg.System.from_arrays(
        hpccg.Box([10.0] * 3),
        np.add([[0, 0, 0], [0.829, 0.559, 0], [-0.829, 0.559, 0]], 5.0),
        types=["O", "H", "H"],
        mass=[OXYGEN, HYDROGEN, HYDROGEN],
        charge=[-0.84, 0.42, 0.42],
        bonds=[(1, 2), (1, 3)],
        angles=[(2, 1, 3)],
        units="real",
    )
    system = hpccg.build_molecules([one], [count], (OXYGEN + 2 * HYDROGEN) / (0.602214076 * VOLUME))
    hpccg.minimize(system, forces(cutoff), steps=200)
    system.set_masses({"O": oxygen})
    system.draw_velocities(TEMPERATURE)
    return system


def watch(simulation: hpccg.Simulation, cutoff: float, every: int, mapping: Any = None) -> list[Any]:
    observers = (
        hpccg.RDF(cutoff, round(cutoff / 0.08)),
        hpccg.NeighbourAngles(4.0, 36),
        hpccg.ImaginaryTime(TEMPERATURE),
    )
    return [simulation.observe(each, every, mapping=mapping) for each in observers]


def compare(study: Study, name: str, beads: int, oxygen: float, panels: Any) -> None:
    count, substeps, time = SIZES[study.size]
    cutoff, every = (
        min(9.0, round(0.48 * (count * VOLUME) ** (1 / 3), 1)),
        max(time // 100, 20) // (1 + 3 * (beads == 1)),
    )
    fine = hpccg.Simulation(
        lambda: water(count, oxygen, cutoff), forces(cutoff), dt=1.0, checkpoint=study.checkpoint(name)
    )
    steps = {"pairs": 2, "bonded": substeps // 2}
    for slices, length in ((1, time), (beads, time // 8)):
        contract = {"mesh": 1, "pairs": min(slices, 5)}
        fine.thermostat = hpccg.PathIntegral(slices, TEMPERATURE, tau=500.0, contract=contract, substeps=steps)
        fine.run(length)
    mapping = hpccg.MoleculeMapping()
    fits = {
        label: hpccg.ForceMatching(cutoff, 0.2, degree=5, three_body=term)
        for label, term in (("pair", None), ("three-body", THREE_BODY))
    }
    for fit in fits.values():
        fine.observe(fit, every, mapping=mapping)
    runs, energy = {"atoms": watch(fine, cutoff, every, mapping)}, fine.observe(hpccg.QuantumEnergy(TEMPERATURE), every)
    fine.run(time)
    for estimator in ("potential", "primitive", "virial"):
        study.report(f"{name}: {estimator} energy of a molecule, kcal/mol", *np.array(energy.result(estimator)) / count)
    for label, fit in fits.items():
        model = fit.solve(TEMPERATURE)
        coarse = hpccg.Simulation(
            lambda: mapping(fine.system).copy(["mass", "velocity"]),
            model.forces(),
            dt=1.0,
            thermostat=hpccg.PathIntegral(beads, TEMPERATURE, tau=300.0),
            checkpoint=study.checkpoint(f"{name} {label}"),
        )
        coarse.run(time // 8)
        runs[label] = watch(coarse, cutoff, every // 2)
        coarse.run(time // 2)
        r = np.linspace(2.4, cutoff, 200)
        panels[0].plot(r, model.pairs["1", "1"](r)[0], label=label)
    study.report(f"{name}: three-body strength, kcal/mol", model.three_body["1"]["strength"])
    for label, (rdf, angles, spread) in runs.items():
        (g, error), (p, _), (msd, noise) = rdf.result(), angles.result(), spread.result()
        study.report(f"{name}, {label}: height of the first peak", g.max(), error[g.argmax()])
        study.report(f"{name}, {label}: place of the first peak, Å", rdf.r[g.argmax()])
        study.report(f"{name}, {label}: R² at half the period, Å²", msd[beads // 2], noise[beads // 2])
        if label != "atoms":
            study.report(f"{name}, {label}: RDF error", np.abs(g - runs["atoms"][0].result()[0]).max())
            study.report(f"{name}, {label}: ∫|Δp| of the angles", 5 * np.abs(p - runs["atoms"][1].result()[0]).sum())
        for panel, curve in zip(panels[1:], ((rdf.r, g), (angles.angles, p), (spread.time, msd)), strict=True):
            panel.plot(*curve, "-" if label == "atoms" else "--", label=label)
    for panel, x, y in zip(
        panels, ("r, Å", "r, Å", "angle", "τ, fs"), ("U, kcal/mol", "g(r)", "p", "R², Å²"), strict=True
    ):
        panel.set(xlabel=x, ylabel=y, title=name)


if __name__ == "__main__":
    variants = {
        "classical light water": (1, HYDROGEN),
        "quantum light water": (BEADS, HYDROGEN),
        "quantum water": (BEADS, OXYGEN),
    }
    with Study(__doc__) as study, study.figure("water", 3, 4) as panels:
        for (name, variant), row in zip(variants.items(), panels.reshape(3, 4), strict=True):
            compare(study, name, *variant, row)
