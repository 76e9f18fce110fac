"""Massless sites in a force field: placed before the forces are found, and relieved of their forces afterwards.

The rank that owns a site builds it, from ghosts where need be.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.neighbours.lists import Lists
from hpccg.system.system import MASSLESS
from hpccg.system.ties.geometry import AVERAGE, place, spread, tables_of
from hpccg.system.ties.massless import constructions_of


class _Level(NamedTuple):
    """Sites that are not built from each other."""

    members: NDArray
    kinds: NDArray
    virials: NDArray


@kernel
def _any_beyond(position: NDArray, listed_at: NDArray, rows: NDArray, limit2: float) -> bool:
    beyond = 0
    for i in rows:
        moved2 = 0.0
        for d in range(3):
            moved2 += (position[i, d] - listed_at[i, d]) ** 2
        beyond += not moved2 < limit2
    return beyond > 0


class MasslessSites:
    """Acts on the system of some lists. Every method is collective."""

    def __init__(self, lists: Lists) -> None:
        constructions = constructions_of(lists.system)
        self._lists, self._tables = lists, tables_of(constructions)
        self._level_of_kind = np.array([each.level for each in constructions])
        self._are_linear = bool((self._tables.codes == AVERAGE).all())
        self._terms: object = None
        self._spread_with: object = None

    def _levels(self) -> list[_Level]:
        terms = self._lists.terms[MASSLESS]
        if terms is not self._terms:
            kinds = terms.kinds[: len(terms.members)]
            masks = [self._level_of_kind[kinds] == level for level in range(self._level_of_kind.max() + 1)]
            self._listed = [_Level(terms.members[mask], kinds[mask], np.zeros((mask.sum(), 6))) for mask in masks]
            self._terms = terms
        return self._listed

    def place(self, limit2: float) -> bool:
        """Returns whether the square of a site's way since the last list build has passed the limit, on this rank."""
        lists = self._lists
        for level in self._levels():
            lists.domain.halo.send_positions()
            place(lists.position, level.members, level.kinds, *self._tables)
        return _any_beyond(lists.position, lists.system.particles["listed_at"], lists.terms[MASSLESS].holders, limit2)

    def spread(self) -> None:
        """Once the forces on ghosts have been returned to their owners."""
        lists = self._lists
        for level in reversed(self._levels()):
            lists.force[lists.system.particles.count :] = 0.0
            level.virials.fill(0.0)
            spread(lists.position, lists.force, level.members, level.kinds, *self._tables, level.virials)
            lists.domain.halo.return_forces()
        self._spread_with = self._terms

    @property
    def knows_virial(self) -> bool:
        """It does not if there have been no forces since the lists were built, as at a restart."""
        return self._are_linear or self._spread_with is self._lists.terms[MASSLESS]

    def virials(self) -> tuple[NDArray, NDArray]:
        """The rows of this rank's sites, and what spreading their forces added to xx, yy, zz, xy, xz and yz."""
        levels = self._levels()
        rows = np.concatenate([level.members[:, 0] for level in levels])
        return rows, np.concatenate([level.virials for level in levels])
