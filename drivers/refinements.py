"""The two refinements side by side, on one fine run of each of the five minimal cases."""

from collections.abc import Sequence
from typing import Any

from minimal_cases import FLUIDS, mapping_of
from study import Study

import hpccg

METHODS = {"relative entropy": hpccg.RelativeEntropy, "ibi": hpccg.Refinement}


class Onlooker(hpccg.Fitter):
    """Samples the fine run for a refinement that is not applied, so that the checkpoint serves that one too."""

    def __init__(self, refinement: hpccg.Fitter) -> None:
        self._refinement = refinement

    def watch(self, state: hpccg.State) -> None:
        self._refinement.watch(state)

    def fit(self, model: hpccg.Model, states: Sequence[hpccg.State], runner: Any) -> hpccg.Model:
        return model


def compare(study: Study, name: str) -> None:
    (setup, temperature), is_quick = FLUIDS[name], study.size == "quick"
    checkpoint, lengths = study.checkpoint(name), {"iterations": 1, "steps": 200} if is_quick else {}
    for method in METHODS:
        fine, forces = hpccg.Simulation(**setup, checkpoint=checkpoint), hpccg.ForceMatching()
        refinements = {each: kind(**lengths) for each, kind in METHODS.items()}
        applied = refinements.pop(method)
        (other,) = refinements.values()
        other.guide = forces
        options = {"refine": applied, "fitters": [Onlooker(other)], "check": hpccg.Check(budget=1)}
        if is_quick:
            fine.dt, fine.thermostat = 0.004, hpccg.Bussi(temperature, 0.1)
            options |= {"steps": 2400, "check": hpccg.Check(200, budget=1)}
        options |= {"out": study.out / f"{name} {method}".replace(" ", "-"), "overwrite": True}
        made = hpccg.coarse_grain(fine, mapping_of(name), forces, temperature=temperature, **options)
        rdf = made.report["targets"]["rdf"]
        study.report(f"{name}, {method}: RDF error", rdf["error"], rdf["noise"])
        study.report(f"{name}, {method}: model runs", made.report["model_runs"])
        study.report(f"{name}, {method}: time step", made.dt)
        checkpoint = study.continued(checkpoint)


if __name__ == "__main__":
    with Study(__doc__) as study:
        for name in list(FLUIDS)[: 1 if study.size == "quick" else None]:
            compare(study, name)
