"""Make any system with a model's site types ready for that model."""

import operator
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.system.bond_graph import distinct_bonds, implied_terms, sequence_codes, sequence_of
from hpccg.system.system import System
from hpccg.system.topology import ATOMS_IN_TERM

IMPLIED = ("angles", "dihedrals")


def adopt_sites(system: System, own: System) -> System:
    """A copy of `system` with the types, masses, charges, exclusions and terms of a model's `own` sites. Collective."""
    counts = dict(zip(own.types, own.type_counts(), strict=True))
    for name, count in zip(system.types, system.type_counts(), strict=True):
        if count and not counts.get(name):
            known = ", ".join(name for name, count in counts.items() if count)
            raise InputError(f"the system has the type {name!r}, which the model lacks. Its site types are: {known}.")
    if system.box.dimensions != own.box.dimensions:
        raise InputError(
            f"the model has {own.box.dimensions} dimensions, but the system {system.box.dimensions}. "
            "Set `system.dimensions`."
        )
    adopted = system.copy()
    indices = np.array([own.types.index(name) if name in own.types else 0 for name in system.types], np.int32)
    adopted.particles["type"] = indices[adopted.particles["type"]]
    adopted.types, adopted.coefficients = list(own.types), {}
    if own.has_masses():
        adopted.set_masses(dict(zip(own.types, own.type_masses(), strict=True)))
    adopted.set_special(**own.special)
    _adopt_charges(adopted, own)
    for family in ATOMS_IN_TERM:
        _adopt_terms(adopted, own, family)
    return adopted


def _adopt_charges(system: System, own: System) -> None:
    """A system that has charges keeps them, since the sites of one type need not have the same charge."""
    if "charge" not in own.particles:
        return
    if "charge" in system.particles and system.comm.any(system.particles["charge"].any()):
        return
    kinds, charges = own.particles["type"], own.particles["charge"]
    means = own.comm.sum(np.bincount(kinds, charges, len(own.types)).astype(float)) / np.maximum(own.type_counts(), 1)
    if own.comm.any(np.abs(charges - means[kinds]).max(initial=0.0) > 1e-6):
        raise InputError("the model's sites of one type differ in charge, so the system must have its own charges")
    system.particles["charge"] = means[system.particles["type"]]


def _implied(system: System, family: str) -> NDArray:
    return implied_terms(system, distinct_bonds(system, system.terms("bonds")[:, 1:]), family)


def _types_by_sequence(own: System, family: str) -> dict[int, set[int]]:
    """For the code of each sequence of site types, the types of the model's terms that have it."""
    rows = own.terms(family)
    pairs = set(zip(sequence_codes(own, rows[:, 1:]).tolist(), rows[:, 0].tolist(), strict=True))
    found = defaultdict(set)
    for code, kind in own.comm.merge(pairs, operator.or_):
        found[code].add(kind)
    return found


def _adopt_terms(system: System, own: System, family: str) -> None:
    """Give each term the model's type for its sequence of site types. Where there are several, its name decides."""
    comm, term, wanted = system.comm, family[:-1], own.count_terms(family)
    rows, given = system.terms(family), system.term_types.get(family, [])
    if not wanted:
        if system.count_terms(family):
            raise InputError(
                f"the system has {family}, but the model has no force for them. Remove them from its file."
            )
        return
    if family in IMPLIED and not system.count_terms(family):
        if comm.sum(len(_implied(own, family))) != wanted:
            raise InputError(f"the model's {family} do not follow from its bonds, so the system must list its own")
        members = _implied(system, family)
        rows, given = np.column_stack([np.zeros(len(members), np.int64), members]), [""]
    names, choices = own.term_types[family], _types_by_sequence(own, family)
    keys, which = np.unique(
        np.column_stack([sequence_codes(system, rows[:, 1:]), rows[:, 0]]), axis=0, return_inverse=True
    )
    chosen = {}
    for code, kind in sorted(comm.merge(set(map(tuple, keys.tolist())), operator.or_)):
        candidates = sorted(choices.get(code, ()))
        matching = candidates if len(candidates) == 1 else [k for k in candidates if names[k] == given[kind]]
        if not matching:
            sequence = "-".join(sequence_of(code, system.types, ATOMS_IN_TERM[family]))
            cure = f"Give it one of the {term} types {', '.join(names[k] for k in candidates)}."
            raise InputError(
                f"the system has a {term} of the sites {sequence}, for which the model has "
                + (f"several types. {cure}" if candidates else "no force. Fit the model on molecules that have one.")
            )
        chosen[code, kind] = matching[0]
    kinds = np.array([chosen[code, kind] for code, kind in keys.tolist()], np.int64)[which.ravel()]
    system.set_terms(family, names, np.column_stack([kinds, rows[:, 1:]]))


def term_sequences(sites: System) -> dict[str, dict[str, list[str]]]:
    """For each family and each type of its terms, the sequences of site types that it joins. Collective."""
    found: dict[str, dict[str, list[str]]] = {}
    for family, names in sites.term_types.items():
        if family not in ATOMS_IN_TERM:
            continue
        for code, kinds in sorted(_types_by_sequence(sites, family).items()):
            for kind in sorted(kinds):
                sequence = "-".join(sequence_of(code, sites.types, ATOMS_IN_TERM[family]))
                found.setdefault(family, {}).setdefault(names[kind], []).append(sequence)
    return found
