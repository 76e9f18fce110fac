"""Distributions from files, which a fit of the structure can take in place of sampled ones."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpccg.errors import InputError, suggest
from hpccg.fit.structure.base import fitted_terms
from hpccg.forces.base import by_type_pair
from hpccg.system.system import System
from hpccg.system.topology import ATOMS_IN_TERM
from hpccg.targets.given import Distribution, Key

Targets = Mapping[str, Mapping[Any, Any]]  # by family and by type, the centres of the bins and their values


def checked_targets(targets: Targets | None) -> dict[str, dict[Any, Any]]:
    checked = {family: dict(entries) for family, entries in (targets or {}).items()}
    for family in checked.keys() - (families := ["pairs", *ATOMS_IN_TERM]):
        raise InputError(f"targets has the unknown key {family!r}. {suggest(family, families)}")
    return checked


def reach_of_targets(targets: Targets) -> float:
    """Where the shortest of their RDFs ends."""
    return min((float(np.max(x)) for x, _ in targets.get("pairs", {}).values()), default=math.inf)


def given_distributions(targets: Targets, sites: System, cutoff: float, method: str) -> dict[Key, Distribution]:
    """Checked against the sites, and against the cutoff of the `method` that is to fit them. Collective."""
    found: dict[Key, Distribution] = {}
    for (a, b), entry in by_type_pair(f"{method}: targets.pairs", targets.get("pairs", {}), sites.types).items():
        pair = sites.types[a], sites.types[b]
        target = found["pairs", pair] = Distribution.through(
            *entry, sites.box.dimensions, f"{method}: the target {'-'.join(pair)}"
        )  # type: ignore[call-arg]
        if np.max(entry[0]) < cutoff * (1 - 1e-6) or not 0.5 < target.values[-1] < 2:
            raise InputError(
                f"{method}: "
                f"the target {'-'.join(pair)} must be an RDF that reaches the cutoff {cutoff:g} and nears 1, "
                f"but it ends at {np.max(entry[0]):g} with {target.values[-1]:.3g}. Check its `length_unit`."
            )
    for family in targets.keys() - {"pairs"}:
        for name, entry in targets[family].items():
            if str(name) not in (names := fitted_terms(sites).get(family, [])):
                raise InputError(
                    f"{method}: targets.{family} names the type {name!r}, which the sites lack. {suggest(name, names)}"
                )
            x, values = np.array(entry[0], float), np.array(entry[1], float)
            if ATOMS_IN_TERM[family] == 4:
                x, first = np.unique(x % 360, return_index=True)
                values = values[first]
            if family != "bonds" and x.max(initial=0.0) < 7:
                raise InputError(
                    f'{method}: the target of {family[:-1]} {name} looks to be in radians. Set angle_unit = "radian".'
                )
            found[family, str(name)] = Distribution.through(
                x, values, 1, f"{method}: the target of {family[:-1]} {name}"
            ).normalised()
    return found
