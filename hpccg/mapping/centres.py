"""Sites at the weighted centres of groups of atoms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.mapping.base import Mapping
from hpccg.mapping.contents import Contents, contents_of
from hpccg.mapping.dividing.layout import Layout, name_types
from hpccg.mapping.membership import Membership
from hpccg.mapping.table import MoleculeTable, atoms_of
from hpccg.mapping.terms import join_sites, set_listed_terms
from hpccg.parallel.comm import Columns
from hpccg.parallel.messages import log
from hpccg.parallel.tables import take
from hpccg.system.system import System


class CentreMapping(Mapping):
    """A subclass says what the molecules are, and how each is divided. This makes the sites."""

    _angles = _dihedrals = _pairs_across_dihedrals = False
    _lists_terms = False  # whether the layouts give the terms, in place of the atoms' bonds

    def _molecules(self, system: System, atoms: Columns) -> MoleculeTable:
        """The molecules that these atoms make. Collective."""
        raise NotImplementedError

    def _layouts(self, system: System, table: MoleculeTable) -> list[Layout]:
        """One for each of the table's graphs. Collective."""
        raise NotImplementedError

    def _require_sound(self, contents: Contents) -> None:
        """Raise if the sites cannot be what was meant."""

    def _plan(self, system: System) -> None:
        comm = system.comm
        if system.units.name == "lj":
            system.set_masses({})
        atoms = atoms_of(system)
        atoms = take(atoms, self._chosen_types(system)[atoms["type"]])
        table = self._molecules(system, atoms)
        if loose := comm.sum(len(atoms["id"]) - len(table.atoms["id"])):
            log.info("mapping: left out %d particles of molecule 0, which means no molecule", loose)
        layouts = self._layouts(system, table)
        names, name_of = name_types(comm, (site.kind for layout in layouts for site in layout.sites))
        if not names:
            raise InputError("mapping: no atom of the system is in any site. Check the atoms that the sites list.")
        site_types = [[name_of[site.kind] for site in layout.sites] for layout in layouts]
        members = self._members = Membership(system, table, layouts)
        self._sites = self._blank_sites(system, table, names, site_types)
        if self._lists_terms:
            set_listed_terms(self._sites, table, layouts, members)
        else:
            pairs = members.bonded_sites(system.terms("bonds")[:, 1:])
            join_sites(self._sites, pairs, self._angles, self._dihedrals, self._pairs_across_dihedrals)
        self._contents = contents_of(comm, table, layouts, site_types)
        self._contents.shares_atoms = members.is_shared
        self._require_sound(self._contents)
        for warning in self._contents.warnings():
            log.warning("mapping: %s", warning)

    def _blank_sites(self, system: System, table: MoleculeTable, names: list[str], types: list[list[str]]) -> System:
        """The sites with all that does not change from frame to frame. `types` has a list for each graph."""
        members, index = self._members, {name: k for k, name in enumerate(names)}
        columns = {"id": members.site_ids, "type": np.zeros(len(members.site_ids), np.int32)}
        for own, molecules in zip(types, table.molecules_by_graph(), strict=True):
            rows = np.add.outer(members.first_sites[molecules], np.arange(len(own)))
            columns["type"][rows] = [index[name] for name in own]
        for name in ("molecule", "molecule_name"):
            if name in members.atoms:
                columns[name] = members.atoms[name][members.starts]
        if (masses := members.masses()) is not None:
            columns["mass"] = masses
        if "charge" in system.particles:
            columns["charge"] = members.charges()
        sites = System(system.comm, system.box, system.units, names, columns)
        sites.names = {name: labels for name, labels in system.names.items() if name in columns}
        return sites

    def _apply(self, frame: System) -> System:
        members, starts = self._members.collect(frame), self._members.starts
        columns = dict(self._sites.particles)
        # Relative to the first atom's cell, so that no digits are lost far from the box.
        image = members["image"][starts]
        relative = members["image"] - np.repeat(image, np.diff(starts, append=len(members["image"])), axis=0)
        members["position"] += relative @ frame.box.cell
        columns["position"] = self._members.centres(members["position"])
        columns["image"] = image
        if "velocity" in members:
            members["velocity"][:, 0] += frame.box.slide * relative[:, 1]
            columns["velocity"] = self._members.centres(members["velocity"])
        if "force" in members:
            columns["force"] = self._members.forces(members["force"])
        sites = self._sites_from(columns, members)
        sites.box, sites.step, sites.time, sites.images_known = frame.box, frame.step, frame.time, frame.images_known
        sites.is_live = frame.is_live
        if "velocity" in members:
            sites.particles["velocity"] = sites.wrapped_velocity()
        sites.particles["position"], sites.particles["image"] = sites.wrapped()
        return sites

    def limit_exclusions(self, bonds: int) -> None:
        weights = [*self._sites.special["lj"][:bonds], *[1.0] * (3 - bonds)]
        self._sites.set_special(lj=weights, coulomb=weights)

    def site_ids(self, frame: System) -> NDArray | None:
        return None if self._members.is_shared else self.sites_of(frame)[:, 0]

    def sites_of(self, frame: System) -> NDArray:
        return self._members.sites_of(frame.particles["id"])

    def weights(self, frame: System) -> Columns | None:
        members = self._members
        sizes = np.diff(members.starts, append=len(members.weights))
        return {"atom": members.atoms["id"], "site": np.repeat(members.site_ids, sizes), "weight": members.weights}

    def contents(self) -> Contents:
        return self._contents

    def _sites_from(self, columns: Columns, members: Columns) -> System:
        """From the columns of the centres, and of their atoms, made whole."""
        return self._sites.with_columns(columns)

    def _term_settings(self) -> dict[str, Any]:
        across = {"pairs_across_dihedrals": True} if self._pairs_across_dihedrals else {}
        return {"angles": self._angles, "dihedrals": self._dihedrals} | across
