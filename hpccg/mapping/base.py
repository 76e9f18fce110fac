"""The interface of a mapping, and the one that changes nothing."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, suggest
from hpccg.mapping.contents import Contents
from hpccg.parallel.comm import Columns
from hpccg.parallel.tables import Directory, take
from hpccg.system.rings import beads_of, joined, slices_of
from hpccg.system.system import NAME_COLUMNS, System


class Mapping:
    """Turns frames of a fine system into frames of sites: `sites = mapping(frame)`. Collective.

    It learns the topology from the first frame that it is given, so each system needs a mapping of its own.

    Args:
        types: the particle types to map. The others, such as a solvent, are left out. By default, all.
    """

    kind: ClassVar[str] = ""
    follows_every: int | None = None  # for sites with a path of their own: the steps between the frames that they need
    is_shown = False  # whether the table of its sites has been printed
    _is_release_1 = False

    def __init__(self, *, types: Sequence[str] | None = None) -> None:
        self._types = None if types is None else [str(name) for name in types]
        self._planned = False

    def _prepare(self, frame: System) -> None:
        if not self._planned:
            self._plan(frame)
            self._planned = True

    def __call__(self, frame: System) -> System:
        self._prepare(frame)
        sites = self._rings(frame) if beads_of(frame) else self._apply(frame)
        sites.hbar = frame.hbar
        sites.origin, sites.flow, sites.swapped = (frame, self), frame.flow, frame.swapped
        return sites

    def _rings(self, frame: System) -> System:
        """Each slice is mapped on its own, so that a site is a ring too."""
        if self.follows_every or self.settings().get("virtual_sites"):
            raise InputError(
                "mapping: a path integral needs sites that are fixed sums of atoms, not Voronoi or virtual ones"
            )
        return joined([self._apply(each) for each in slices_of(frame)])

    def outline(self, frame: System) -> System:
        """Sites of the right number and types, to check settings against. It starts no path."""
        return self(frame)

    def site_ids(self, frame: System) -> NDArray | None:
        """The site of each of the frame's particles, or 0. None if sites share particles."""
        return None

    def sites_of(self, frame: System) -> NDArray | None:
        """For each of the frame's particles, a row of its sites, padded with 0. None if those are not fixed."""
        ids = self.site_ids(frame)
        return None if ids is None else ids[:, None]

    def weights(self, frame: System) -> Columns | None:
        """Rows of `atom`, `site` and `weight`, on any rank. None unless each site is a fixed sum of atoms."""
        return None

    def contents(self) -> Contents:
        """What its sites are made of, once it has seen a frame."""
        return Contents()

    def keep_whole(self, rigid: Callable[[], NDArray]) -> None:
        """Offer it the pairs of ids that constraints hold, in case it chooses its own sites. Call it before a frame."""

    def limit_exclusions(self, bonds: int) -> None:
        """Keep the pair force between sites with more `bonds` between them, if it is the one that chooses that."""

    def keep_release_1(self) -> None:
        """Make and number the sites as release 1 did, for a job that began there. Call it before a frame."""
        self._is_release_1 = True

    def begin(self, frame: System) -> None:
        """A stream starts to show its frames, from this one."""

    def follow(self, frame: System) -> None:
        """Take a frame whose sites nobody wants."""

    def state(self) -> dict[str, Any]:
        """What to checkpoint of that path, as for an observer."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        pass

    def _plan(self, system: System) -> None:
        raise NotImplementedError

    def _apply(self, frame: System) -> System:
        raise NotImplementedError

    def _chosen_types(self, system: System) -> NDArray:
        """For each type, whether it is mapped."""
        for name in self._types or ():
            if name not in system.types:
                raise InputError(f"mapping: the system has no type {name!r}. {suggest(name, system.types)}")
        chosen = np.array([self._types is None or name in self._types for name in system.types]) & (
            system.type_counts() > 0
        )
        if not chosen.any():
            raise InputError("mapping: no particle has one of the `types`. List a type that the system has.")
        return chosen

    def settings(self) -> dict[str, Any]:
        return {"kind": self.kind or type(self).__name__, "types": self._types}


class IdentityMapping(Mapping):
    """Each particle is a site, with its own type name, charge, terms and 1-2, 1-3 and 1-4 weights."""

    kind = "identity"

    def _plan(self, system: System) -> None:
        comm, self._chosen = system.comm, self._chosen_types(system)
        members = take({"id": system.particles["id"]}, self._chosen[system.particles["type"]])
        sites, directory = System(comm, system.box, system.units, [], members), Directory(comm, members["id"], {})
        for family, names in system.term_types.items():
            rows = system.terms(family)
            rows = rows[directory.look_up(rows[:, 1:].ravel())[1].reshape(rows[:, 1:].shape).all(axis=1)]
            used = comm.sum(np.bincount(rows[:, 0], minlength=len(names))) > 0
            if used.any():
                kept = list(itertools.compress(names, used))
                sites.set_terms(family, kept, np.column_stack([np.cumsum(used)[rows[:, 0]] - 1, rows[:, 1:]]))
        self._term_types = sites.term_types
        self._terms = Directory(comm, members["id"], {family: sites.particles[family] for family in sites.term_types})

    def weights(self, frame: System) -> Columns:
        ids = frame.particles["id"][self._chosen[frame.particles["type"]]]
        return {"atom": ids, "site": ids, "weight": np.ones(len(ids))}

    def site_ids(self, frame: System) -> NDArray:
        return frame.particles["id"] * self._chosen[frame.particles["type"]]

    def _apply(self, frame: System) -> System:
        names: tuple[str, ...] = ("id", "type", "position", "image", "velocity", "force", "mass", "molecule", "charge")
        names += (*NAME_COLUMNS, "residue")
        columns = take(
            {name: frame.particles[name] for name in names if name in frame.particles},
            self._chosen[frame.particles["type"]],
        )
        columns["type"] = np.cumsum(self._chosen)[columns["type"]] - 1
        sites = frame.with_columns(columns)
        sites.types, sites.coefficients = list(itertools.compress(frame.types, self._chosen)), {}
        if self._term_types:
            sites.particles.update(self._terms.look_up(columns["id"])[0])
            sites.term_types = dict(self._term_types)
        return sites
