"""Which atoms are in which sites, and the linear maps that follow: R = C r, V = C v and F = B f.

Noid, Chu, Ayton, Krishna, Izvekov, Voth, Das and Andersen, J. Chem. Phys. 128, 244114 (2008).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.mapping.dividing.layout import Layout
from hpccg.mapping.table import MoleculeTable
from hpccg.parallel.comm import Columns
from hpccg.parallel.tables import Directory, concatenate, places_in_runs, run_starts, smallest, take
from hpccg.system.groups import Groups
from hpccg.system.system import System


def _members(table: MoleculeTable, layouts: Sequence[Layout], first_sites: NDArray) -> Columns:
    """A row for each atom of each site, in order of site. A weight that was not given is NaN."""
    parts = [dict.fromkeys(("row", "site"), np.zeros(0, np.int64)) | dict.fromkeys(("weight", "force"), np.zeros(0))]
    for layout, molecules in zip(layouts, table.molecules_by_graph(), strict=True):
        rows = []
        for k, site in enumerate(layout.sites):
            unset = [np.nan] * len(site.atoms)
            own = zip(site.atoms, site.weights or unset, site.force_weights or unset, strict=True)
            rows += [(k, *each) for each in own]
        sites, atoms, weights, forces = np.array(rows, float).reshape(-1, 4).T
        parts.append(
            {
                "row": np.add.outer(table.starts[molecules], atoms.astype(np.int64)).ravel(),
                "site": np.add.outer(first_sites[molecules], sites.astype(np.int64)).ravel(),
                "weight": np.tile(weights, len(molecules)),
                "force": np.tile(forces, len(molecules)),
            }
        )
    members = concatenate(parts)
    return take(members, np.argsort(members["site"], kind="stable"))


class Membership:
    """This rank's sites, with a member for each atom of each. Making one is collective, and so is each method.

    Attributes:
        site_ids: count from 1 over all ranks, in order of molecule.
        first_sites: for each molecule of the table, the index of its first site.
        atoms: the columns of the members, in order of site.
        starts: the member at which each site begins.
        weights: the c of each member, which add up to 1 in a site.
        portions: how much of its atom each member is: 1, unless the atom is shared.
        is_shared: whether any atom is, on any rank.
    """

    def __init__(self, system: System, table: MoleculeTable, layouts: Sequence[Layout]) -> None:
        comm = self._comm = system.comm
        counts = np.array([len(layout.sites) for layout in layouts], np.int64)[table.graph_of]
        self.first_sites = np.cumsum(counts) - counts
        self.site_ids = comm.offset(int(counts.sum())) + 1 + np.arange(counts.sum())
        members = _members(table, layouts, self.first_sites)
        self._site, self.starts = members["site"], run_starts(members["site"])
        self.atoms = take(table.atoms, members["row"])
        rows, self._atom, copies = np.unique(members["row"], return_inverse=True, return_counts=True)
        self._copies = copies[self._atom]
        self.is_shared = comm.any((copies > 1).any())
        self._weigh(system, members["weight"])
        self._forces = self._force_map(members["force"], len(rows))
        ids = table.atoms["id"][rows]
        if self.is_shared:  # then a whole molecule is joined up, since its sites hang together
            self._groups = Groups(system, ids, table.atoms["block"][rows])
        else:
            self._groups = Groups(system, self.atoms["id"], self.site_ids[self._site])
        self._directory = Directory(comm, ids, {"sites": self._sites_of_atoms(len(rows))})

    def _weigh(self, system: System, given: NDArray) -> None:
        """A shared atom is split between its sites in the ratio of its weights, or else equally."""
        atoms, is_default = self.atoms, np.isnan(given)
        kind = smallest(self._comm, atoms["type"][is_default & ~(atoms["mass"] > 0) & ~atoms["massless"]])
        if kind is not None:
            name = system.types[kind]
            raise InputError(
                f"type {name} has no mass. Give one, as in `masses = {{ {name} = 12.011 }}` under [system]. A virtual "
                "site has the mass 0."
            )
        weights = np.where(is_default, atoms["mass"] / self._copies, given)
        totals = self._by_site(weights)
        weightless = smallest(self._comm, atoms["id"][self.starts[totals <= 0]])
        if weightless is not None:
            raise InputError(
                f"mapping: the weights of the site with atom {weightless} add up to 0. Give one atom a positive weight."
            )
        self.weights = weights / totals[self._site]
        of_atom = np.bincount(self._atom, weights)[self._atom]
        self.portions = np.divide(weights, of_atom, out=1 / self._copies, where=of_atom > 0)

    def _by_site(self, values: NDArray) -> NDArray:
        return np.bincount(self._site, values, len(self.starts)).astype(float)

    def _force_map(self, given: NDArray, atom_count: int) -> Any:
        """The sparse B, or None if each site feels the plain sum of its atoms' forces.

        The mean of B f is the mean force on the sites only if B Cᵀ = 1. Splitting the force of a shared atom, B0, keeps
        the total force but does not meet that. Noid's map N, from the atoms that a site has to itself, meets it but
        does not keep the total. B = B0 + (1 - B0 Cᵀ) N does both.
        """
        from scipy.sparse import csr_matrix, identity

        def matrix(values: NDArray) -> Any:
            return csr_matrix((values, (self._site, self._atom)), shape=(len(self.starts), atom_count))

        if not self.is_shared and np.isnan(given).all():
            return None
        split = matrix(np.where(np.isnan(given), self.portions, given))
        if not self.is_shared:
            return split
        is_own = np.isclose(self.portions, 1.0, rtol=0, atol=1e-12) & (self.weights > 0)
        own_weight = self._by_site(self.weights * is_own)
        if (culprit := smallest(self._comm, self.atoms["id"][self.starts[own_weight == 0]])) is not None:
            raise InputError(
                f"mapping: the site with atom {culprit} shares all its atoms with other sites, so no force can be "
                "given to it. Give each site an atom of its own, with a positive weight."
            )
        if not len(self.starts):
            return None
        noid = matrix(is_own / own_weight[self._site])
        return split + (identity(len(self.starts)) - split @ matrix(self.weights).T) @ noid

    def _sites_of_atoms(self, atom_count: int) -> NDArray:
        """For each mapped atom, the ids of its sites, padded with 0."""
        order = np.argsort(self._atom, kind="stable")
        place = places_in_runs(self._atom[order])
        sites = np.zeros((atom_count, self._comm.max(int(place.max(initial=0))) + 1), np.int64)
        sites[self._atom[order], place] = self.site_ids[self._site[order]]
        return sites

    def masses(self) -> NDArray | None:
        """1 / M = sum c² / m, where m is the site's portion of the atom. None if an atom with a weight has no mass."""
        mass, has_weight = self.atoms["mass"] * self.portions, self.weights > 0
        if self._comm.any((has_weight & ~(mass > 0)).any()):
            return None
        return 1 / self._by_site(np.divide(self.weights**2, mass, out=np.zeros(len(mass)), where=has_weight))

    def charges(self) -> NDArray:
        return self._by_site(self.atoms["charge"] * self.portions).round(12)

    def sites_of(self, ids: NDArray) -> NDArray:
        """For each of these particles, the ids of its sites in ascending order, padded with 0."""
        rows, found = self._directory.look_up(ids)
        return rows["sites"] * found[:, None]

    def bonded_sites(self, bonds: NDArray) -> NDArray:
        """The pairs of sites that share an atom, or that are joined by a bond which lies in no site."""
        first, second = (self.sites_of(ends) for ends in bonds.T)
        across = np.stack(np.broadcast_arrays(first[:, :, None], second[:, None, :]), axis=3)
        is_inner = ((across[..., 0] == across[..., 1]) & (across[..., 0] > 0)).any(axis=(1, 2))
        pairs = across[~is_inner].reshape(-1, 2)
        if self.is_shared:
            others = self.sites_of(self.atoms["id"])
            own = np.broadcast_to(self.site_ids[self._site, None], others.shape)
            pairs = np.concatenate([pairs, np.column_stack([own.ravel(), others.ravel()])])
        return pairs[(pairs > 0).all(axis=1) & (pairs[:, 0] != pairs[:, 1])]

    def collect(self, frame: System) -> Columns:
        """The members' positions, velocities and forces, with an `image` that makes each site whole."""
        members = self._groups.collect(frame, ["velocity", "force"])
        return take(members, self._atom) if self.is_shared else members

    def sums(self, values: NDArray) -> NDArray:
        """The sum over the members of each site."""
        return np.add.reduceat(values, self.starts) if len(self.starts) else values

    def centres(self, values: NDArray) -> NDArray:
        return self.sums(self.weights[:, None] * values)

    def forces(self, of_members: NDArray) -> NDArray:
        if self._forces is None:
            return self.sums(of_members)
        of_atoms = np.empty((self._forces.shape[1], 3))
        of_atoms[self._atom] = of_members
        return self._forces @ of_atoms
