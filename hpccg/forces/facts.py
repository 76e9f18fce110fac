"""What defines a force before it is bound to a system: the arguments that made it, and its formula."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpccg.compiled.formula import R, as_formula, value_at
from hpccg.forces.base import Force, fingerprint, key_text, parameter_defaults

PROBES = np.linspace(0.3, 1.2, 7)  # the distances at which a formula is evaluated


def arguments_of(made: Any) -> dict[str, Any]:
    """The arguments that an object was made with, by name. It must have kept them as `arguments`."""
    positional, named = made.arguments
    bound = inspect.signature(type(made).__init__).bind(made, *positional, **named).arguments
    return {name: value for name, value in bound.items() if value is not made and value is not None}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key_text(key): _plain(entry) for key, entry in value.items()}
    if hasattr(value, "__dict__"):  # a table or a kernel
        return fingerprint(*(each for each in vars(value).values() if isinstance(each, np.ndarray)))
    return value


def _formula(force: Force) -> int | None:
    """A checksum of a potential's formula, taken with parameters that are alike for every potential."""
    energy = getattr(force, "energy", None)
    if energy is None:
        return None
    parameters: dict[str, Any] = {name: 1.3 + 0.1 * k for k, name in enumerate(parameter_defaults(energy))}
    parameters |= {name: [parameters[name]] for name in getattr(force, "series", ())}
    with np.errstate(all="ignore"):
        return fingerprint(np.nan_to_num(value_at(as_formula(energy(R, **parameters)), PROBES)))


def force_facts(forces: Sequence[Force]) -> dict[str, Any]:
    """Plain values that change if the physics of these forces does. A restart compares them."""
    facts: dict[str, Any] = {"the list of known forces": [force.label() for force in forces]}
    for k, force in enumerate(forces, start=1):
        facts[f"the known force[{k}]"] = _plain(arguments_of(force)) | {"formula": _formula(force)}
    return facts
