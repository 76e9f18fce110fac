"""Several forces may share the types of a family among them, but together they must cover all that are in use."""

from collections.abc import Callable, Sequence

import numpy as np

from hpccg.errors import InputError
from hpccg.forces.base import Force
from hpccg.forces.pair import PairForce, PairPotential
from hpccg.forces.term import ListedForce
from hpccg.parallel.messages import log
from hpccg.parallel.tables import smallest
from hpccg.system.system import System


def _check_family(system: System, family: str, forces: Sequence[Force], held: Sequence[str]) -> None:
    own = [force for force in forces if isinstance(force, ListedForce) and force.family == family]
    # A Coulomb force acts on every type, and would hide the gaps of the others.
    own = [force for force in own if not force.with_charges] or own
    names, kinds = system.term_types[family], system.terms(family)[:, 0]
    bare = kinds[~np.any([np.isin(names, held), *(force.covered for force in own)], axis=0)[kinds]]
    first, count = smallest(system.comm, bare), system.comm.sum(len(bare))
    if first is not None and own:
        term, name = family[:-1].replace("_", " "), names[first]
        raise InputError(f"no coefficients for {term} type {name}. Add `coefficients.{name}` to a force on {family}.")
    if count:
        log.warning("the system has %d %s that no force acts on", count, family)


def _check_pairs(system: System, forces: Sequence[Force]) -> None:
    own = [force for force in forces if isinstance(force, PairForce) and not force.with_charges]
    partial = [force for force in own if isinstance(force, PairPotential) and force.is_partial]
    if not partial or any(force not in partial and not force.with_velocities for force in own):
        return
    present = system.type_counts() > 0
    bare = np.argwhere(np.outer(present, present) & ~np.any([force.covered for force in partial], axis=0))
    if len(bare):
        pair = "-".join(system.types[k] for k in bare[0])
        raise InputError(
            f"no pair potential covers the pair {pair}. Add `coefficients.{pair}` to one, with a strength of 0 if the "
            "two are not to interact."
        )


def check_coverage(system: System, forces: Sequence[Force], held: Callable[[str], list[str]]) -> None:
    """Refuse a type that its family's forces skip, and warn of families with none. Some are `held`. Collective."""
    for family in system.term_types:
        if family != "exclusions":
            _check_family(system, family, forces, held(family))
    _check_pairs(system, forces)
