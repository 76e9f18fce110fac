"""How far a model can be trusted: the targets that it meets, and what is wrong with the data that it came from."""

from typing import Any

import numpy as np

from hpccg.fit.model import Model
from hpccg.observe.base import Accumulator

TOLERANCES = {"rdf": 0.03, "vacf": 0.1, "diffusion": 0.05, "viscosity": 0.2}
DRIFT_ERRORS, FEWEST_BLOCKS, CLEAR_ERRORS = 7.0, 8, 5.0
FORCE_LEFT = 1.0  # at the cutoff, in kT over the cutoff


def targets_of(report: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """For each, the `error` beside its `tolerance` and its `noise`, and whether it is `met`."""
    found, dynamics = {}, report["dynamics"]
    if report["rdf_error"] is not None:
        found["rdf"] = report["rdf_error"], report["rdf_error_at"]["noise"]
    types = [each for each in dynamics.get("types", {}).values() if each["vacf_error"] is not None]
    if types:
        found["vacf"] = max(each["vacf_error"] for each in types), None
        found["diffusion"] = max(_relative(each["diffusion"]) for each in types)
    if types and dynamics["method"].endswith("dpd") and report["viscosity"]["fine"]:
        found["viscosity"] = _relative(report["viscosity"])
    return {
        name: {"error": error, "noise": noise, "tolerance": TOLERANCES[name], "met": bool(error <= TOLERANCES[name])}
        for name, (error, noise) in found.items()
    }


def _relative(pair: dict[str, Any]) -> tuple[float, float]:
    size = abs(pair["fine"]) or 1e-300
    return abs(pair["coarse"] - pair["fine"]) / size, float(np.hypot(pair["fine_error"], pair["coarse_error"])) / size


def _drifts(observer: Accumulator, least: float) -> bool:
    """Whether the two halves of its blocks differ by more than `least`, and by more than their scatter explains."""
    sums = observer.sums
    count = sums["frames"] // sums["block_length"] if sums else 0
    if count < FEWEST_BLOCKS or sums["block_length"] < 4:
        return False
    halves = sums["blocks"][: count // 2 * 2].reshape(2, count // 2, -1) / sums["block_length"]
    gaps = np.abs(np.diff(halves.mean(axis=1), axis=0))
    noise = np.sqrt(np.diff(halves, axis=1).var(axis=1).sum(axis=0) / count)  # which a steady drift does not add to
    return bool(((gaps > DRIFT_ERRORS * noise) & (gaps > least) & (noise > 0)).any())


def doubts(
    model: Model, rdf: Accumulator | None, pressure: Accumulator, targets: dict[str, Any], kt: float
) -> list[str]:
    """`rdf` and `pressure` are of the stretch that was fitted."""
    found = []
    for name, drifts in (("RDF", rdf and _drifts(rdf, 5 * TOLERANCES["rdf"])), ("pressure", _drifts(pressure, 0.0))):
        if drifts:
            found.append(f"the {name} of the fine system drifts, so it is not at equilibrium. Equilibrate for longer.")
    for name, target in targets.items():
        noise = target["noise"] or 0
        is_clear_miss = target["error"] - CLEAR_ERRORS * noise > target["tolerance"]
        if noise > target["tolerance"] and not is_clear_miss:
            found.append(
                f"there is too little sampling to judge the {name.replace('rdf', 'RDF')}: its noise, {noise:.2g}, "
                "is more than the tolerance. Sample for longer, and raise check.steps."
            )
    for pair, table in model.pairs.items():
        last = (table.r > 0.95 * table.r[-1]) & (table.r <= table.trusted[1])
        force, error = (
            abs(each[last].mean()) if last.any() else 0.0 for each in (table.force, np.nan_to_num(table.error))
        )
        if force > max(FORCE_LEFT * kt / table.r[-1], 3 * error):
            found.append(
                f"the force of the pair {'-'.join(pair)} is still {force:.2g} at the cutoff, which is too short. Raise "
                "it."
            )
    return found
