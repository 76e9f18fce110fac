"""Five fluids, each from a case that gives only a system, a mapping and a temperature."""

import numpy as np
from quantum_water import water
from study import Study

import hpccg

UNIT = {"epsilon": 1.0, "sigma": 1.0}
LJ = [hpccg.LennardJones({"1-1": UNIT}, cutoff=2.5, shift=True)]
DISPERSION = {"O-O": {"epsilon": 0.1553, "sigma": 3.166}, "H-H": {"epsilon": 0.0, "sigma": 1.0}}


def pushed_off(system: hpccg.System, **options: float) -> hpccg.System:
    hpccg.push_off(system, 0.97, **options)
    return system


def stars(count: int, solvent: int) -> dict:
    repulsion = hpccg.WCA(dict.fromkeys(["1-1", "2-2"][: 1 + bool(solvent)], UNIT))
    return {
        "system": lambda: pushed_off(hpccg.build_stars(count, 6, 2, 0.7, solvent=solvent)),
        "forces": [repulsion, hpccg.Fene({"1": {"k": 30.0, "r0": 1.5, **UNIT}})],
    }


def clusters(gyration: float) -> dict:
    return {
        "system": lambda: pushed_off(hpccg.build_clusters(200, 10, 0.8, gyration), gyration=gyration),
        "forces": LJ,
        "constraints": hpccg.Constraints(gyration=gyration),
    }


def spce(count: int = 233) -> hpccg.System:
    system = water(count, 15.9994, 9.0)
    system.particles["charge"] *= 0.8476 / 0.84
    return system


WATER = {
    "system": spce,
    "forces": [hpccg.LennardJones(DISPERSION, cutoff=9.0), hpccg.PME(cutoff=9.0, accuracy=1e-3)],
    "constraints": hpccg.Constraints({"1": 1.0}, {"1": 109.47}),
}
FLUIDS = {
    "star melt": (stars(200, 0), 1.0),
    "dense clusters": (clusters(1.4397), 3.0),
    "water": (WATER, 300.0),
    "stars in solvent": (stars(100, 2200), 1.0),
    "Voronoi fluid": ({"system": lambda: hpccg.build_lattice("fcc", 6, 0.8442), "forces": LJ}, 2.0),
}


def mapping_of(name: str) -> hpccg.VoronoiMapping | hpccg.MoleculeMapping:
    return hpccg.VoronoiMapping(100) if "Voronoi" in name else hpccg.MoleculeMapping()


def viscosity(simulation: hpccg.Simulation, time: float) -> tuple[float, float]:
    """By shear, which is far less noisy than the report's Green-Kubo integral."""
    simulation.flow, steps = hpccg.Shear(0.03), round(time / (simulation.dt or 1.0))
    simulation.run(steps // 8)
    found = simulation.observe(hpccg.FlowViscosity(), every=10)
    simulation.run(steps)
    return found.result()


def judge(study: Study, name: str, panel) -> None:
    (setup, temperature), is_quick = FLUIDS[name], study.size == "quick"
    fine = hpccg.Simulation(**setup, checkpoint=study.checkpoint(name))
    options = {"refine": hpccg.Refinement(), "dynamics": hpccg.Dynamics("auto")}
    if is_quick:
        fine.dt, fine.thermostat = 0.004, hpccg.Bussi(temperature, 0.1)
        options = {
            "refine": hpccg.Refinement(1, steps=200),
            "dynamics": hpccg.Dynamics("auto", 4, rounds=1),
            "steps": 2400,
            "check": hpccg.Check(200),
        }
    out = study.out / name.replace(" ", "-")
    made = hpccg.coarse_grain(fine, mapping_of(name), temperature=temperature, out=out, overwrite=True, **options)
    report, targets = made.report, made.report["targets"]
    label, diffusion = f"{name}, {report['dynamics']['method']}", report["diffusion"]
    study.report(f"{label}: RDF error", targets["rdf"]["error"], targets["rdf"]["noise"])
    study.report(
        f"{label}: diffusion over the fine one", diffusion["coarse"] / diffusion["fine"], targets["diffusion"]["noise"]
    )
    study.report(f"{label}: VACF error", targets["vacf"]["error"])
    study.report(f"{label}: speed-up", report["speed_up"] or np.nan)
    if "clusters" in name:
        coarse = hpccg.Simulation(
            made.sites.copy, made.model.forces(), dt=made.dt, checkpoint=study.checkpoint(f"{name} model")
        )
        atoms = hpccg.Simulation(
            **setup | {"system": fine.system.copy},
            dt=fine.dt,
            thermostat=fine.thermostat,
            checkpoint=study.checkpoint(f"{name} shear"),
        )
        for run, simulation in (("atoms", atoms), ("model", coarse)):
            study.report(f"{label}: viscosity by shear, {run}", *viscosity(simulation, 300.0))
    (curve,) = report["rdf"].values()
    panel.plot(curve["r"], curve["fine"], label="fine")
    panel.plot(curve["r"], curve["coarse"], "--", label=report["dynamics"]["method"])
    panel.set(xlabel="r", ylabel="g(r)", title=name)


if __name__ == "__main__":
    with Study(__doc__) as study, study.figure("fluids", 2, 3) as panels:
        for name, panel in zip(list(FLUIDS)[: 1 if study.size == "quick" else None], panels, strict=False):
            judge(study, name, panel)
        panels[-1].remove()
