"""One model for two temperatures, and one for two compositions, each judged at a third state that it never saw.

Beside each stands the model of the first state alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from minimal_cases import WATER, spce
from study import Study

import hpccg

BEADS, BEAD_DENSITY, MIXTURE_TEMPERATURE = 1200, 0.8, 1.5
ATTRACTIONS = {"A-A": 1.0, "A-B": 0.8, "B-B": 0.5}


def water(temperature: float, checkpoint: hpccg.Checkpoint) -> hpccg.Simulation:
    """SPC/E, at the density of 300 K."""
    setup = WATER | {"system": lambda: spce(512)}
    return hpccg.Simulation(**setup, dt=2.0, thermostat=hpccg.Bussi(temperature, 200.0), checkpoint=checkpoint)


def mixture(share: float, checkpoint: hpccg.Checkpoint) -> hpccg.Simulation:
    """Flexible trimers, which have this share of the beads, and dimers that attract half as much."""
    pairs = {pair: {"epsilon": epsilon, "sigma": 1.0} for pair, epsilon in ATTRACTIONS.items()}
    springs = hpccg.HarmonicBond({kind: {"k": 100.0, "r0": 1.0} for kind in ("1", "2")})
    forces = [hpccg.LennardJones(pairs, cutoff=2.5, shift=True), springs]

    def chain(name: str, length: int) -> hpccg.System:
        position = np.add([(k, 0.3 * (k % 2), 0) for k in range(length)], 2.0)
        bonds = [(k, k + 1) for k in range(1, length)]
        return hpccg.System.from_arrays(hpccg.Box([8.0] * 3), position, types=[name] * length, mass=1.0, bonds=bonds)

    def build() -> hpccg.System:
        counts = [round(share * BEADS / 3), round((1 - share) * BEADS / 2)]
        system = hpccg.build_molecules([chain("A", 3), chain("B", 2)], counts, BEAD_DENSITY)
        system.set_special(lj=[0, 1, 1])
        hpccg.push_off(system, 0.97)
        system.draw_velocities(MIXTURE_TEMPERATURE)
        return system

    thermostat = hpccg.Langevin(MIXTURE_TEMPERATURE, 5.0)
    return hpccg.Simulation(build, forces, dt=0.006, thermostat=thermostat, checkpoint=checkpoint)


@dataclass(frozen=True)
class Series:
    """The `values` of what `make` varies: the two that are fitted, and then the one between."""

    make: Callable[[float, hpccg.Checkpoint], hpccg.Simulation]
    values: tuple[float, float, float]
    steps: int
    cutoff: float


SERIES = {
    "water by temperature": Series(water, (280.0, 360.0, 320.0), 50_000, 9.0),
    "mixture by composition": Series(mixture, (0.25, 0.75, 0.5), 200_000, 3.6),
}


def predict(study: Study, name: str) -> None:
    series, is_quick = SERIES[name], study.size == "quick"
    steps = {"quick": 1000, "standard": series.steps, "paper": 10 * series.steps}[study.size]
    checkpoints = {value: study.checkpoint(f"{name} {value:g}") for value in series.values}
    first, second, between = series.values
    for label, others in (("both states", [second, between]), ("the first state alone", [between])):
        sources = {value: series.make(value, checkpoints[value]) for value in (first, *others)}
        for source in sources.values():
            source.run(steps // 10)
        sampling = {"steps": steps, "every": 25}
        states = [
            hpccg.State(sources[x], hpccg.MoleculeMapping(), name=f"{x:g}", is_predicted=x == between, **sampling)
            for x in others
        ]
        report = hpccg.coarse_grain(
            sources[first],
            hpccg.MoleculeMapping(),
            hpccg.ForceMatching(series.cutoff),
            refine=hpccg.RelativeEntropy(iterations=1, steps=200) if is_quick else hpccg.RelativeEntropy(),
            check=hpccg.Check(200 if is_quick else 40_000, held_out=0.0),
            states=states,
            out=study.out / f"{name} {label}".replace(" ", "-"),
            overwrite=True,
            **sampling,
        ).report
        for state, each in report["states"].items():
            rdf, where = each["targets"]["rdf"], f"{first:g}" if state == "fitted" else state
            study.report(
                f"{name}, fitted to {label}: RDF error at {where}, {rdf['verdict']}", rdf["error"], rdf["noise"]
            )
        checkpoints = {value: study.continued(each) for value, each in checkpoints.items()}


if __name__ == "__main__":
    with Study(__doc__) as study:
        for name in SERIES:
            predict(study, name)
