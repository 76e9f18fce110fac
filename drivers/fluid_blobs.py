"""Voronoi sites of a simple liquid, and their GLE: Han, Dama and Voth, J. Chem. Phys. 149, 044104 (2018).

The default coupling was calibrated to the published masses, so that agreement is no test.
"""

from typing import Any

import numpy as np
from blobs import DENSITY, DT, SYSTEMS, liquid, reach, spacing
from study import Study

import hpccg

MASSES = {"A": 4.636, "B": 6.858, "C": 8.717, "D": 13.815}
STEPS = {"quick": 600, "standard": 20_000, "paper": 1_000_000}


class Cells(hpccg.Accumulator):
    """The masses that the cells hold, and the closest that two sites come."""

    def observe(self, frame: hpccg.System) -> None:
        columns, sums = frame.gather("position", "inertial_mass"), self.sums
        gaps = columns["position"][:, None] - columns["position"]
        distances = np.linalg.norm(gaps - frame.box.lengths * np.rint(gaps / frame.box.lengths), axis=2)
        sums["closest"] = min(sums.get("closest", np.inf), float(distances[distances > 0].min()))
        sums["masses"] = np.append(sums.get("masses", []), columns["inertial_mass"])[-20_000:]


def resolution(study: Study, name: str, panels: Any) -> None:
    (atoms, count), steps = SYSTEMS[name], STEPS[study.size] * (5 if (name, study.size) == ("C", "standard") else 1)
    fine, mapping = liquid(atoms, study.checkpoint(name)), hpccg.VoronoiMapping(count)
    cells = fine.observe(Cells(), 20, mapping=mapping)
    fine.run(STEPS[study.size] // 20)
    made = hpccg.coarse_grain(
        fine,
        mapping,
        hpccg.ForceMatching(reach(name), reach(name) / 16),
        steps=steps,
        every=10,
        dynamics=hpccg.Dynamics("gle", every=2, length=min(4.0, steps * DT / 10)),
        check=hpccg.Check(STEPS[study.size], cutoff=reach(name)),
        out=study.out / "models" / name,
        overwrite=True,
    )
    report, (motion,) = made.report, made.report["dynamics"]["types"].values()
    mass, thermal = made.sites.gather("mass")["mass"][0], mapping.thermal_masses()
    study.report(f"{name}: Maxwell mass", mass, None, MASSES[name])
    study.report(f"{name}: mean thermal over inertial mass, last frame", thermal.mean() * count / atoms, None, 0.51)
    study.report(f"{name}: spread of the inertial mass over its mean", cells.sums["masses"].std() * count / atoms)
    study.report(f"{name}: closest approach in {steps} steps, in cell radii", cells.sums["closest"] / mapping.radius)
    study.report(f"{name}: RDF peak, mapped", max(report["rdf"]["1-1"]["fine"]))
    study.report(f"{name}: RDF peak, GLE", max(report["rdf"]["1-1"]["coarse"]))
    study.report(f"{name}: integral of the kernel", mass * motion["friction"])
    study.report(f"{name}: VACF error of the GLE", motion["vacf_error"])
    vacf, rdf = motion["vacf"], report["rdf"]["1-1"]
    study.report(f"{name}: steps to the dip of the VACF", vacf["time"][np.argmin(vacf["fine"])] / DT)
    for label, key, time, style in (("mapped", "fine", "time", "-"), ("GLE", "coarse", "coarse_time", "--")):
        study.report(f"{name}: diffusion, {label}", report["diffusion"][key], report["diffusion"][f"{key}_error"])
        panels[1].plot(np.divide(rdf["r"], spacing(name)), rdf[key], style, label=f"{name}, {label}")
        panels[2].plot(vacf[time], vacf[key], style, label=f"{name}, {label}")
    panels[0].hist(cells.sums["masses"], 40, density=True, histtype="step", label=f"{name}, inertial")
    panels[0].hist(thermal, 8, density=True, alpha=0.3)
    panels[3].plot(motion["kernel"]["time"], mass * np.array(motion["kernel"]["model"]), label=name)
    r = np.linspace(*made.model.pairs["1", "1"].trusted)
    panels[4].plot(r / spacing(name), made.model.pairs["1", "1"](r)[1], label=name)


def couplings(study: Study, panel: Any) -> None:
    """On system C. The last is the published map."""
    atoms, count = SYSTEMS["C"]
    for coupling, pull in ((0.0, 1.0), (0.5, 1.0), (0.67, 1.0), (0.8, 1.0), (1.0, 0.0)):
        fine = liquid(atoms, study.checkpoint(f"coupling {coupling}"))
        mapping, first = hpccg.VoronoiMapping(count, coupling=coupling, pull=pull), fine.planned_step
        fine.follow(mapping)
        try:
            fine.run(STEPS[study.size] // 20)
            rdf = fine.observe(hpccg.RDF(reach("C"), 40), 20, mapping=mapping)
            motion = fine.observe(hpccg.Correlations(min(STEPS[study.size] // 100, 100), ["msd"]), 8, mapping=mapping)
            fine.run(STEPS[study.size] // 2)
        except hpccg.SimulationError:
            study.report(f"coupling {coupling}: steps until it is unstable", fine.step - first)
            continue
        study.report(f"coupling {coupling}: mass ratio", mapping(fine.system).gather("mass")["mass"][0] * count / atoms)
        study.report(f"coupling {coupling}: RDF peak", rdf.result()[0].max())
        study.report(f"coupling {coupling}: diffusion", *motion.diffusion())
        panel.plot(rdf.r, rdf.result()[0], label=f"λ = {coupling}")


def shear(study: Study, panel: Any) -> None:
    fine, steps = liquid(2048, study.checkpoint("shear")), STEPS[study.size] // 2
    fine.flow = hpccg.MomentumSwap(50, 20, count=2)
    fine.run(steps // 2)
    mappings = {f"λ = {coupling}": hpccg.VoronoiMapping(216, coupling=coupling) for coupling in (0.0, 0.5, 0.67)}
    profiles = {
        label: fine.observe(hpccg.Profile("y", 20), 10, mapping=mapping)
        for label, mapping in ({"atoms": None} | mappings).items()
    }
    fine.run(steps)
    y, straight = (np.arange(20) + 0.5) * (2048 / DENSITY) ** (1 / 3) / 20, [np.arange(2, 9), np.arange(12, 19)]
    for label, profile in profiles.items():
        velocity, error = (each[:, 0] for each in profile.result("velocity"))
        weights = (y[straight[0]] - y[straight[0]].mean()) / (2 * 7 * y[straight[0]].var())
        slope = weights @ (velocity[straight[0]] - velocity[straight[1]])
        study.report(f"shear rate, {label}", abs(slope), np.sqrt(weights**2 @ (error[straight] ** 2).sum(axis=0)))
        panel.errorbar(y, velocity, error, label=label)


if __name__ == "__main__":
    with Study(__doc__) as study, study.figure("blobs", 2, 4) as panels:
        for name in SYSTEMS:
            resolution(study, name, panels)
        couplings(study, panels[5])
        shear(study, panels[6])
        labels = [
            ("mass", "p"),
            ("r / spacing", "g"),
            ("t", "VACF"),
            ("t", "kernel"),
            ("r / spacing", "force"),
            ("r", "g"),
            ("y", "velocity"),
        ]
        for panel, (x, y) in zip(panels, labels, strict=False):
            panel.set(xlabel=x, ylabel=y, xlim=(0, 1) if x == "t" else None)
        panels[7].remove()
