"""One site for each molecule, or two virtual ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpccg.errors import InputError, positive, whole
from hpccg.mapping.centres import CentreMapping
from hpccg.mapping.dividing.graph import MoleculeGraph
from hpccg.mapping.dividing.layout import Layout, Site, molecule_likeness, part_likeness
from hpccg.mapping.dividing.weights import AtomWeights, Weights
from hpccg.mapping.symmetry import find_axes
from hpccg.mapping.table import MoleculeTable, molecules_in
from hpccg.mapping.terms import join_sites
from hpccg.parallel.comm import Columns
from hpccg.parallel.tables import smallest
from hpccg.system.system import System


class MoleculeMapping(CentreMapping):
    """One site for each molecule. Those with the same atoms, bonds, name, mass and charge share a type: "1", "2", ...

    Args:
        weights: a number for each atom of a molecule, in order of id; or one for each type. By default, the masses.
        axis: atoms of each molecule, counted from 1, that give its site the column `axis`: the line through two, or the
            normal of a ring.
        virtual_sites: puts two sites on that axis, so far to each side of the centre. Each takes half the force, and
            has the mass that gives its velocity the right temperature. A rigid bond joins them.
    """

    kind = "molecule"

    def __init__(
        self,
        weights: Weights = None,
        *,
        types: Sequence[str] | None = None,
        axis: Sequence[int] | None = None,
        virtual_sites: float | None = None,
    ) -> None:
        super().__init__(types=types)
        self._weights = AtomWeights(weights)
        self._axis = [whole("axis", atom) for atom in axis or ()]
        self._distance = None if virtual_sites is None else positive("virtual_sites", virtual_sites)
        if (axis is not None or self._distance) and not 2 <= len(self._axis) == len(set(self._axis)):
            raise InputError("axis must list two different atoms, or those of a ring in order. Virtual sites need it.")

    def _plan(self, system: System) -> None:
        super()._plan(system)
        starts, ids = self._members.starts, self._members.atoms["id"]
        short = smallest(system.comm, ids[starts[np.diff(starts, append=len(ids)) < max(self._axis, default=0)]])
        if short is not None:
            raise InputError(
                f"mapping: the molecule that begins with atom {short} has no atom {max(self._axis)} for its axis. "
                "Choose molecules with `types`."
            )
        self._axis_rows = starts[:, None] + np.array(self._axis, np.int64) - 1
        if self._distance:
            self._axis_masses = self._members.atoms["mass"][self._axis_rows]
            if "mass" not in self._sites.particles or system.comm.any((self._axis_masses <= 0).any()):
                system.require_masses()
            doubled = {
                name: values.repeat(2, axis=0) for name, values in self._sites.particles.items() if name != "bonds"
            }
            doubled["id"] = 2 * doubled["id"] - np.tile([1, 0], len(starts))
            self._pairs = self._sites.with_columns(doubled)
            join_sites(self._pairs, doubled["id"].reshape(-1, 2), False, False)

    def _sites_from(self, columns: Columns, members: Columns) -> System:
        if not self._axis:
            return self._sites.with_columns(columns)
        axes = find_axes(
            *(members.get(name, 0 * members["position"])[self._axis_rows] for name in ("position", "velocity"))
        )
        comm, kinds, count = self._sites.comm, columns["type"], len(self._sites.types)
        if (flat := smallest(comm, columns["molecule"][~np.isfinite(axes.direction).all(axis=1)])) is not None:
            raise InputError(
                f"mapping: the axis atoms of molecule {flat} give no direction. Choose a ring, or two atoms."
            )
        if not self._distance:
            return self._sites.with_columns(columns | {"axis": axes.direction})
        lightness = 1 / columns["mass"] + self._distance**2 / 3 * (axes.sensitivity / self._axis_masses).sum(axis=1)
        total, members_of_type = comm.sum(
            np.array([np.bincount(kinds, each, count) for each in (lightness, None)], float)
        )
        sides = self._distance * np.tile([1.0, -1.0], len(kinds))[:, None]
        sites = {name: values.repeat(2, axis=0) for name, values in columns.items() if name != "bonds"} | dict(
            self._pairs.particles
        )
        sites |= {
            "half_bond": sides * axes.direction.repeat(2, axis=0),
            "mass": (members_of_type / total)[sites["type"]],
        }
        sites["position"] += sites["half_bond"]
        if "velocity" in sites:
            sites["velocity"] += sides * axes.rate.repeat(2, axis=0)
        return self._pairs.with_columns(
            sites | {name: sites[name] / 2 for name in ("force", "charge") if name in sites}
        )

    def weights(self, frame: System) -> Columns | None:
        return None if self._distance else super().weights(frame)

    def settings(self) -> dict[str, Any]:
        own = {"weights": self._weights.values, "axis": self._axis, "virtual_sites": self._distance}
        return super().settings() | own

    def _molecules(self, system: System, atoms: Columns) -> MoleculeTable:
        if not system.comm.any(atoms["molecule"].any()):
            raise InputError(
                "mapping: the system has no molecule ids. "
                'Give a file that has them under [system], or use kind = "groups" '
                "with the `size` of a molecule."
            )
        return molecules_in(system, atoms)

    def _layouts(self, system: System, table: MoleculeTable) -> list[Layout]:
        self._weights.require_types(system.types)
        with system.comm.together():
            return [Layout([self._site(graph)]) for graph in table.graphs]

    def _site(self, graph: MoleculeGraph) -> Site:
        """Where atoms are picked by their places, molecules that are numbered differently give different sites."""
        atoms = range(graph.size)
        kind = molecule_likeness(graph, by_sequence=self._weights.is_list or bool(self._axis))
        return Site(part_likeness(graph, atoms) if self._is_release_1 else kind, atoms, self._weights.of(graph, atoms))
