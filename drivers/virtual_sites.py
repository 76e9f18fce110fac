"""Sites at centres of mass beside virtual sites: Jin, Han and Voth, J. Chem. Phys. 150, 154103 (2019)."""

import itertools
from typing import Any, NamedTuple

import molecules
import numpy as np
from molecules import TEMPERATURE
from study import Study

import hpccg

RING, CUTOFF, SPACING, ARM = [1, 2, 3, 4, 5, 6], 10.0, 0.2, 0.5
FRAME, MODEL_DT = 200.0, 5.0  # fs
LIQUIDS = {"benzene": ([False], 0.87, 8.0), "toluene": ([True], 0.86, 8.4), "mixture": ([False, True], 0.86, 8.0)}
HALVES = {
    "benzene": [("A", [1, 2, 6, 7, 8, 12]), ("A", [3, 4, 5, 9, 10, 11])],
    "toluene": [("A", [1, 2, 6, 7, 8, 12, 13, 14, 15]), ("B", [3, 4, 5, 9, 10, 11])],
}
# S between the potentials of the pure liquid and of the mixture: Table 3-I of Jin's thesis (Chicago).
PUBLISHED = {
    "benzene": {"one site": 4.428e-3, "virtual sites": 4.294e-4},
    "toluene": {"one site": 1.345e-3, "virtual sites": 9.847e-5},
}


class Size(NamedTuple):
    molecules: int
    settle: float  # these are in fs
    sample: float
    model: float


SIZES = {
    "quick": Size(80, 400.0, 1600.0, 1000.0),
    "standard": Size(126, 10e3, 100e3, 200e3),
    "paper": Size(1000, 1e6, 5e6, 5e6),
}


class Fitted(NamedTuple):
    whole: hpccg.Model
    halves: list[hpccg.Model]


def mappings(name: str) -> dict[str, Any]:
    found: dict[str, Any] = {
        "one site": hpccg.MoleculeMapping(),
        "virtual sites": hpccg.MoleculeMapping(axis=RING, virtual_sites=ARM),
    }
    if name in HALVES:
        found["two sites"] = hpccg.GroupMapping(sites=[{"name": kind, "atoms": atoms} for kind, atoms in HALVES[name]])
    return found


def watch_centres(simulation: hpccg.Simulation, name: str, axis: list[int] | None) -> dict[str, Any]:
    watchers = {"rdf": hpccg.RDF(CUTOFF, 40), "adf": hpccg.NeighbourAngles(LIQUIDS[name][2], 45)}
    watchers |= {"odf": hpccg.Orientations(CUTOFF, 20)} if axis else {}
    mapping = hpccg.MoleculeMapping(axis=axis)
    return {
        key: simulation.observe(each, round(FRAME / simulation.dt), mapping=mapping) for key, each in watchers.items()
    }


def run_atoms(study: Study, name: str) -> tuple[hpccg.System, dict[str, Any], dict[str, Fitted]]:
    size, (kinds, density, _) = SIZES[study.size], LIQUIDS[name]
    counts = [size.molecules // len(kinds)] * len(kinds)
    simulation = molecules.settled(
        lambda: molecules.liquid([molecules.aromatic(methyl) for methyl in kinds], counts, density),
        size.settle,
        study.checkpoint(name),
    )
    structure, maps = watch_centres(simulation, name, RING), mappings(name)

    def new_fits() -> dict[str, hpccg.ForceMatching]:
        return {
            label: simulation.observe(
                hpccg.ForceMatching(CUTOFF, SPACING, degree=5), round(FRAME / simulation.dt), mapping=mapping
            )
            for label, mapping in maps.items()
        }

    whole, halves = new_fits(), []
    for _ in range(2):
        halves.append(new_fits())
        simulation.run(round(size.sample / 2 / simulation.dt))
        for fit in halves[-1].values():
            simulation.unobserve(fit)
    models = {
        label: Fitted(fit.solve(TEMPERATURE), [half[label].solve(TEMPERATURE) for half in halves])
        for label, fit in whole.items()
    }
    return simulation.system, structure, models


def run_model(study: Study, name: str, label: str, atoms: hpccg.System, model: hpccg.Model) -> dict[str, Any]:
    simulation = hpccg.Simulation(
        lambda: mappings(name)[label](atoms).copy(),
        model.forces(),
        dt=MODEL_DT,
        thermostat=hpccg.Langevin(TEMPERATURE, 1000.0),
        constraints=model.constraints(),
        checkpoint=study.checkpoint(f"{name} {label}"),
    )
    steps = round(SIZES[study.size].model / MODEL_DT)
    simulation.run(steps // 10)
    structure = watch_centres(simulation, name, [1, 2] if label == "virtual sites" else None)
    simulation.run(steps)
    return structure


def compare(study: Study, name: str) -> dict[str, Fitted]:
    atoms, fine, models = run_atoms(study, name)
    study.report(f"{name}: density at 1 atm", molecules.density_of(atoms), None, 0.832 if name == "mixture" else None)
    runs = {"atoms": fine} | {label: run_model(study, name, label, atoms, fit.whole) for label, fit in models.items()}
    pairs = list(itertools.combinations_with_replacement("12"[: len(LIQUIDS[name][0])], 2))
    with study.figure(name, 1, len(pairs) + 2) as (*rdfs, odf, adf):
        for label, found in runs.items():
            line = "k-" if label == "atoms" else "--"
            for pair, axes in zip(pairs, rdfs, strict=True):
                (g, error), (wanted, noise) = found["rdf"].result(*pair), fine["rdf"].result(*pair)
                where = f"{name}, {label}, {'-'.join(pair)}"
                study.report(f"{where}: peak of the RDF", g.max(), error[g.argmax()])
                if label != "atoms":
                    gap, floor = (np.sqrt(np.mean(each**2)) for each in (g - wanted, np.hypot(error, noise)))
                    study.report(f"{where}: RMS error of the RDF, beside the noise", gap, floor)
                axes.plot(found["rdf"].r, g, line, label=label)
                axes.set(xlabel="r / Å", ylabel=f"g, {'-'.join(pair)}", title=name, xlim=(3, CUTOFF))
            if "odf" in found:
                values, errors = found["odf"].result("1")
                for k in (8, 12):
                    study.report(f"{name}, {label}: orientation at {found['odf'].r[k]:.2f} Å", values[k], errors[k])
                odf.plot(found["odf"].r, values, line if label == "atoms" else "C1--")
            adf.plot(found["adf"].angles, found["adf"].result("1")[0], line)
        odf.set(xlabel="r / Å", ylabel="mean of |u·u′|")
        adf.set(xlabel="angle between neighbours", ylabel="density per degree")
    return models


def divergence(first: hpccg.Model, a: str, second: hpccg.Model, b: str) -> float:
    tables = first.pairs[a, a], second.pairs[b, b]
    start = max(table.r[0] for table in tables)
    return hpccg.kullback_leibler(*tables, TEMPERATURE, start=start, end=CUTOFF, units="real")


def transferability(study: Study, models: dict[str, dict[str, Fitted]]) -> None:
    with study.figure("potentials", 1, 2) as panels:
        for (kind, (name, published)), axes in zip(enumerate(PUBLISHED.items(), start=1), panels, strict=True):
            for label, value in published.items():
                pure, mixed, where = models[name][label], models["mixture"][label], f"{name}, {label}"
                study.report(
                    f"{where}: S, pure to mixed", divergence(pure.whole, "1", mixed.whole, str(kind)), None, value
                )
                # S is a variance. Two halves differ by four times that of their whole.
                floors = [
                    divergence(fit.halves[0], k, fit.halves[1], k) for fit, k in ((pure, "1"), (mixed, str(kind)))
                ]
                study.report(f"{where}: S from noise alone", sum(floors) / 4)
                r = np.linspace(3.0, CUTOFF, 200)
                for fit, k, line, text in ((pure, "1", "-", label), (mixed, str(kind), "--", "in the mixture")):
                    axes.plot(r, fit.whole.pairs[k, k](r)[0], line, label=text)
            axes.set(xlabel="r / Å", ylabel="U / kcal/mol", title=name, ylim=(-0.5, 1.0))


if __name__ == "__main__":
    with Study(__doc__) as study:
        transferability(study, {name: compare(study, name) for name in LIQUIDS})
