"""Several sites in each molecule."""

import collections.abc
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpccg.errors import InputError, not_negative, suggest, whole
from hpccg.mapping.centres import CentreMapping, Weights, in_molecules
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.tables import places_in_runs, run_starts, smallest, sort_rows, take
from hpccg.system.system import System, index_names


class GroupMapping(CentreMapping):
    """Several sites in each molecule. Sites whose atoms are bonded are bonded too.

    Args:
        size: so many consecutive atoms make a site. A system with no molecule ids counts as one molecule.
        sites: or else, for each site of a molecule, its type `name`, its `atoms`, and optionally their `weights`. An
            atom is counted from 1 in order of id; or is the name of a type, which takes all the molecule's atoms of
            that type. Atoms that no site lists are left out.
        weights: with `size`, as for `MoleculeMapping`, but for the atoms of a site.
        angles, dihedrals: also give the sites those that their bonds make, with no pair force across them.
    """

    kind = "groups"

    def __init__(
        self,
        size: int | None = None,
        *,
        sites: Sequence[collections.abc.Mapping[str, Any]] | None = None,
        weights: Weights = None,
        types: Sequence[str] | None = None,
        angles: bool = False,
        dihedrals: bool = False,
    ) -> None:
        super().__init__(weights, types)
        self._angles, self._dihedrals = angles, dihedrals
        if (size is None) == (not sites):
            raise InputError("size or sites must be given, and only one of them")
        if sites and weights is not None:
            raise InputError("weights goes inside each of the sites, when those are listed")
        self._size = None if size is None else whole("size", size)
        self._listed = [_checked_site(f"sites[{k}]", site) for k, site in enumerate(sites or (), start=1)]
        atoms = [atom for site in self._listed for atom in site["atoms"]]
        self._by_name = any(isinstance(atom, str) for atom in atoms)
        if self._by_name and not all(isinstance(atom, str) for atom in atoms):
            raise InputError("sites must give all their atoms by number, or all by name")
        self._last = 0 if self._by_name else max(atoms, default=0)
        if len(set(atoms)) < len(atoms):
            raise InputError(
                f"sites lists atom {next(a for a in atoms if atoms.count(a) > 1)} twice. An atom belongs to one site."
            )

    def _needs_masses(self) -> bool:
        return any(site["weights"] is None for site in self._listed) if self._listed else self._weights is None

    def _assign(self, system: System, atoms: Columns) -> tuple[Columns, list[str] | None]:
        comm = system.comm
        has_molecules = comm.any(atoms["molecule"].any())
        atoms = in_molecules(comm, atoms) if has_molecules else self._cut_into_blocks(comm, atoms)
        block = atoms.pop("block", atoms["molecule"])
        place, starts = places_in_runs(block), run_starts(block)
        sizes = np.diff(starts, append=len(block))
        last = self._last
        odd = sizes % self._size != 0 if self._size else sizes < last
        culprit = smallest(comm, atoms["id"][starts[odd]])
        if culprit is not None:
            length = comm.max(int(sizes[atoms["id"][starts] == culprit].max(initial=0)))
            fault = (
                f"is no multiple of size = {self._size}" if self._size else f"is fewer than the {last} that sites lists"
            )
            raise InputError(
                f"mapping: the molecule that begins with atom {culprit} has {length} atoms, which {fault}. "
                "Change the groups, or choose the atoms with `types`."
            )
        if self._size:
            return atoms | {"site": np.cumsum(place % self._size == 0)}, None
        names, name_of_site = index_names(site["name"] for site in self._listed)
        keys = system.types if self._by_name else list(range(1, last + 2))
        site_of, weight_of = np.full(len(keys), -1), np.full(len(keys), np.nan)
        for k, site in enumerate(self._listed):
            for name in set(site["atoms"]) - set(keys):
                raise InputError(f"mapping: the system has no type {name!r}. {suggest(name, system.types)}")
            rows = list(map(keys.index, site["atoms"]))
            site_of[rows], weight_of[rows] = k, site["weights"] or np.nan
        place = atoms["type"] if self._by_name else np.minimum(place, last)
        atoms |= {
            "site": np.searchsorted(block, block) * len(self._listed) + site_of[place],
            "weight": weight_of[place],
            "name": name_of_site[site_of[place]],
        }
        atoms = take(atoms, site_of[place] >= 0)
        return take(atoms, np.argsort(atoms["site"], kind="stable")), names

    def _cut_into_blocks(self, comm: Comm, atoms: Columns) -> Columns:
        """With no molecule ids, consecutive blocks of one site's, or one list of sites', atoms."""
        length = self._size or self._last
        if not length:
            raise InputError(
                "mapping: atoms can be given by name only if the system has molecule ids. Count them instead."
            )
        atoms = sort_rows(comm, atoms, "id")
        block = (comm.offset(len(atoms["id"])) + np.arange(len(atoms["id"]))) // length
        return sort_rows(comm, atoms | {"block": block}, "block", "id")

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "size": self._size,
            "sites": self._listed,
            "angles": self._angles,
            "dihedrals": self._dihedrals,
        }


def _checked_site(where: str, site: collections.abc.Mapping[str, Any]) -> dict[str, Any]:
    for key in site:
        if key not in ("name", "atoms", "weights"):
            raise InputError(f"{where} has the unknown key {key!r}. {suggest(key, ('name', 'atoms', 'weights'))}")
    name, atoms, weights = str(site.get("name", "")), site.get("atoms"), site.get("weights")
    if not re.fullmatch(r"\w+", name, re.ASCII):
        raise InputError(f"{where}.name must be made of letters, digits and _, not {name!r}")
    if not isinstance(atoms, Sequence) or isinstance(atoms, str) or not atoms:
        raise InputError(
            f"{where}.atoms must list the site's atoms, counted from 1 within the molecule or by type name"
        )
    if weights is not None and (not isinstance(weights, Sequence) or len(weights) != len(atoms)):
        raise InputError(f"{where}.weights must list a number for each of the {len(atoms)} atoms")
    return {
        "name": name,
        "atoms": [atom if isinstance(atom, str) else whole(f"{where}.atoms", atom) for atom in atoms],
        "weights": None if weights is None else [not_negative(f"{where}.weights", weight) for weight in weights],
    }
