"""Take up the checkpoints of a coarse-graining job that have format version 1.

There, one observer, "Sampler", held the fit and all the histograms of the fitted stretch, and another, "Structure",
held those of the held-out stretch or of the model's run. Now each target has an observer of its own.
"""

from typing import Any

from hpccg.stream import Stream, first_format, free_key, saved_observers, taken_keys

BINS, ANGLE_BINS = 80, 90
EVERY_PAIR = [1.0, 1.0, 1.0]  # those RDFs counted the bonded pairs too


def _plans(ranges: list[Any]) -> dict[str, dict[str, Any]]:
    """By target, in the order of the histograms."""
    cutoff, longest_bond, families = ranges
    plans: dict[str, dict[str, Any]] = {"rdf": {"cutoff": cutoff, "bins": BINS, "weights": EVERY_PAIR}}
    if longest_bond:
        plans["bonds"] = {"cutoff": longest_bond, "bins": BINS}
    return plans | {name: {"cutoff": 180.0 if name == "angles" else 360.0, "bins": ANGLE_BINS} for name in families}


def _split(saved: dict[str, Any], ranges: list[Any], parts: list[Any], seen: int | None, suffix: str) -> None:
    for name, state in zip(_plans(ranges), parts, strict=True):
        key = "UnbondedRDF" if name == "rdf" else f"distribution of {name}"
        saved[key + suffix] = {"seen": seen, "state": state}


def migrate(stream: Stream, fit_name: str | None = None) -> None:
    """Rewrite its saved observers. `fit_name` is that of the observer which fits the forces, if there is one."""
    if first_format(stream) != 1:
        return
    saved, suffix = saved_observers(stream), ""
    if fit_name and (sampler := saved.pop("Sampler", None)):
        state, seen, suffix = sampler["state"], sampler["seen"], "'"
        facts = {key: value for key, value in sampler["facts"].items() if key != "rdf_cutoff"}
        saved[free_key(fit_name, taken_keys(stream))] = {"facts": facts, "seen": seen, "state": state["fit"]}
        saved["Conditions"] = {"seen": seen, "state": {"temperatures": state["temperatures"]}}
        if structure := state["structure"]:
            _split(saved, structure["ranges"], structure["parts"], seen, "")
            for name, plan in _plans(structure["ranges"]).items():
                stream.remember(f"plan of {name}", plan.copy)
    if structure := saved.pop("Structure", None):
        _split(saved, structure["facts"]["ranges"], structure["state"]["parts"], structure["seen"], suffix)
