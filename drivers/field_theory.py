"""Soft fluids through auxiliary fields, beside exact sums and particles: Jin, Han and Voth, arXiv:2508.20025.

The theory came with no numbers, so no row has a published one.
"""

import itertools
from typing import Any

import numpy as np
from lattice_gas import ONE_FIELD, TWO_FIELDS, summed, table_of
from study import Study

import hpccg

STEPS = {"quick": 60, "standard": 1500, "paper": 50_000}
METHODS = ("monte-carlo", "complex-langevin")
R = np.linspace(0.0, 3.6, 361)


def gaussian(height: float, well: float = 0.0) -> hpccg.Table:
    """A `well` as narrow as the core, at r = 1.5, gives the transform both signs."""
    energy = height * np.exp(-(R**2)) - well * (np.exp(-2 * (R - 1.5) ** 2) + np.exp(-2 * (R + 1.5) ** 2))
    return hpccg.Table(R, energy - energy[-1], -np.gradient(energy, R, edge_order=2))


class Insertions(hpccg.Accumulator):
    """Widom's mean of exp(-ΔU / kT), over the nearest images."""

    def __init__(self, table: hpccg.Table) -> None:
        self._r, self._energy = table.r, table.energy

    def observe(self, frame: hpccg.System) -> None:
        side = frame.box.lengths[0]
        gaps = np.random.default_rng(frame.step).uniform(0, side, (40, 1, 3)) - frame.gather("position")["position"]
        energies = np.interp(np.linalg.norm(gaps - side * np.rint(gaps / side), axis=2), self._r, self._energy).sum(
            axis=1
        )
        self.sums["means"] = np.append(self.sums.get("means", []), np.exp(-energies).mean())


def particles(
    study: Study, name: str, table: hpccg.Table, side: float, count: int, dt: float = 0.04
) -> tuple[hpccg.RDF, float]:
    """The RDF, and the activity at which count and count + 1 particles are as likely."""
    simulation = hpccg.Simulation(
        lambda: hpccg.System.from_arrays(hpccg.Box([side] * 3), np.random.default_rng(1).uniform(0, side, (count, 3))),
        [hpccg.PairTable({"1-1": table})],
        dt=dt,
        thermostat=hpccg.Langevin(1.0, 25 * dt),
        checkpoint=study.checkpoint(f"{name} particles"),
    )
    simulation.run(500)
    rdf, insertions = simulation.observe(hpccg.RDF(side / 2, 40), 8), simulation.observe(Insertions(table), 40)
    simulation.run(round(STEPS[study.size] * 50 * min((60 / count) ** 0.5, 1)))
    return rdf, (count + 1) / side**3 / insertions.sums["means"].mean()


def fields(
    study: Study, name: str, table: hpccg.Table, box: list[float], spacing: float, longer: float = 1.0, **options: Any
) -> hpccg.FieldResult:
    steps, name = round(longer * STEPS[study.size]), f"{name}, {options.get('method', METHODS[0])}"
    theory = hpccg.FieldTheory(
        [table], 1.0, box, spacing, chains=8, settle=min(steps, 100), checkpoint=study.checkpoint(name), **options
    )
    result = theory.run(steps)
    study.report(f"{name}: sign", *result.sign)
    study.report(f"{name}: effective samples", result.effective_samples)
    study.report(f"{name}: gives numbers", float(not result.problem))
    if "tail_power" in result.checks:
        study.report(f"{name}: power of the tail of the drift", result.checks["tail_power"])
    if result.number and result.structure_factor and "activity" in options:
        study.report(f"{name}: particles", *result.number)
        study.report(f"{name}: S at the longest wave", *np.array(result.structure_factor)[:, 0])
    return result


def rdf_error(found: hpccg.FieldResult, rdf: hpccg.RDF, count: int) -> float:
    """The field's g is per N² pairs, and the particles' per N (N - 1). These seldom meet within a cell."""
    if found.rdf is None:
        return np.nan
    far = found.r > rdf.cutoff / 6
    return np.abs(found.rdf[0] * count / (count - 1) - np.interp(found.r, rdf.r, rdf.result()[0]))[far].max()


def exact_cases(study: Study) -> None:
    ideal = fields(study, "ideal gas", gaussian(0.0), [4.0] * 3, 1.0, 0.5, activity=0.7)
    study.report("ideal gas: ln Ξ over zV", (ideal.log_partition or [np.nan])[0] / (0.7 * 64))
    for (name, spectrum), method in itertools.product((("one field", ONE_FIELD), ("two fields", TWO_FIELDS)), METHODS):
        found = fields(
            study, f"ring with {name}", table_of(spectrum), [4.0], 1.0, 4, activity=1.0, lattice=True, method=method
        )
        exact = summed(spectrum)
        study.report(f"ring with {name}, {method}: particles, summed directly", exact[1])
        if found.log_partition:
            study.report(
                f"ring with {name}: ln Ξ less the direct sum", found.log_partition[0] - exact[0], found.log_partition[1]
            )


def fluid(study: Study, name: str, table: hpccg.Table, side: float, panel: Any, longer: float = 1.0) -> None:
    """At unit activity, and then with as many particles as that holds."""
    spacing = 0.5 if side < 10 else 0.6
    found = {m: fields(study, name, table, [side] * 3, spacing, longer, activity=1.0, method=m) for m in METHODS}
    count = round(found[METHODS[0]].gaussian["density"] * side**3)
    (rdf, low), (_, high) = (particles(study, f"{name} {n}", table, side, n) for n in (count, count - 1 - count // 10))
    number = count + 0.5 + (1 + count // 10) * np.log(low) / np.log(high / low)
    study.report(f"{name}, particle runs: particles", number)
    panel.plot(rdf.r[3:], rdf.result()[0][3:], label="particles")
    for method in METHODS:
        study.report(
            f"{name}, {method}: density over that of particles", (found[method].number or [np.nan])[0] / number
        )
        closed = fields(study, f"{name}, canonical", table, [side] * 3, spacing, longer, count=count, method=method)
        study.report(f"{name}, {method}: RDF error", rdf_error(closed, rdf, count))
        if closed.rdf:
            panel.errorbar(closed.r, *np.array(closed.rdf) * count / (count - 1), fmt=".", label=method)
    panel.set(xlabel="r", ylabel="g(r)", title=name, xlim=(0, 3))


def fitted(study: Study, panel: Any) -> None:
    """One site for each chain of a melt."""

    def melt() -> hpccg.System:
        system = hpccg.build_chains(120, 20, 0.8)
        hpccg.push_off(system, 0.97)
        system.draw_velocities(1.0)
        return system

    unit, steps = {"epsilon": 1.0, "sigma": 1.0}, STEPS[study.size] * 20
    forces = [hpccg.WCA({"1-1": unit}), hpccg.Fene({"1": {"k": 30.0, "r0": 1.5, **unit}})]
    fine = hpccg.Simulation(
        melt, forces, dt=0.002, thermostat=hpccg.Langevin(1.0, 0.1), checkpoint=study.checkpoint("melt")
    )
    fine.run(500)  # gently, since the push-off leaves strain
    fine.dt, fine.thermostat = 0.01, hpccg.Langevin(1.0, 10.0)
    fine.run(steps)
    fit = fine.observe(hpccg.ForceMatching(7.0, 1.4), 10, mapping=hpccg.MoleculeMapping())
    fine.run(4 * steps)
    (table,), side = fit.solve(1.0).pairs.values(), float(fine.system.box.lengths[0])
    study.report("fitted melt: potential at contact, in kT", table.energy[0])
    rdf, _ = particles(study, "fitted melt", table, side, 120, dt=0.1)
    panel.plot(rdf.r[3:], rdf.result()[0][3:], label="particles")
    for method in METHODS:
        try:
            found = fields(study, "fitted melt", table, [side] * 3, 0.9, count=120, method=method)
        except hpccg.InputError:  # a short run fits too rough a potential
            continue
        study.report(f"fitted melt, {method}: RDF error", rdf_error(found, rdf, 120))
        if found.rdf:
            panel.errorbar(found.r, *np.array(found.rdf) * 120 / 119, fmt=".", label=method)
    panel.set(xlabel="r", ylabel="g(r)", title="fitted melt")


def where_it_holds(study: Study, panels: Any) -> None:
    step = 2 if study.size == "quick" else 1
    densities, heights = (0.15, 0.5, 1.5, 4.0)[::step], (0.5, 1.0, 2.0, 4.0, 8.0)[::step]
    errors = np.full((2, len(densities), len(heights)), np.nan)
    for (i, density), (j, height) in itertools.product(enumerate(densities), enumerate(heights)):
        name, count = f"density {density}, height {height}", round(density * 5.4**3)
        found = [fields(study, name, gaussian(height), [5.4] * 3, 0.54, count=count, method=m) for m in METHODS]
        if any(each.rdf for each in found):
            rdf, _ = particles(study, name, gaussian(height), 5.4, count)
            errors[:, i, j] = [rdf_error(each, rdf, count) for each in found]
        for method, error in zip(METHODS, errors[:, i, j], strict=True):
            study.report(f"{name}, {method}: RDF error", error)
    for panel, method, values in zip(panels, METHODS, errors, strict=True):
        panel.imshow(values, vmin=0, vmax=0.1, cmap="Wistia", origin="lower")
        for (i, j), value in np.ndenumerate(values):
            panel.text(j, i, "refused" if np.isnan(value) else f"{value:.3f}", ha="center", size="x-small")
        panel.set(xticks=range(len(heights)), xticklabels=heights, yticks=range(len(densities)), yticklabels=densities)
        panel.set(xlabel="height / kT", ylabel="density", title=f"RDF error, {method}")


if __name__ == "__main__":
    with Study(__doc__) as study, study.figure("fields", 3, 3) as panels:
        exact_cases(study)
        for height, panel in zip((1.0, 2.0, 4.0), panels, strict=False):
            fluid(study, f"height {height}", gaussian(height), 6.0, panel, 2.0)
        fluid(study, "both signs", gaussian(1.0, 0.06), 6.0, panels[3], 2.0)
        for height, panel in zip((1.0, 2.0), panels[4:], strict=False):
            fluid(study, f"height {height} in a large box", gaussian(height), 12.0, panel, 0.5)
        fitted(study, panels[6])
        where_it_holds(study, panels[7:])
