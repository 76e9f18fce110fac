"""Sites at the weighted centres of groups of atoms: R = sum c r, V = sum c v, F = sum f and 1 / M = sum c² / m.

Noid, Chu, Ayton, Krishna, Izvekov, Voth, Das and Andersen, J. Chem. Phys. 128, 244114 (2008).
"""

import collections.abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, not_negative, suggest
from hpccg.mapping.base import Mapping
from hpccg.mapping.terms import join_sites
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.messages import log
from hpccg.parallel.tables import run_starts, smallest, sort_rows, take
from hpccg.system.groups import Groups
from hpccg.system.system import System

Weights = Sequence[float] | collections.abc.Mapping[str, float] | None


class CentreMapping(Mapping):
    _angles = _dihedrals = False

    def __init__(self, weights: Weights, types: Sequence[str] | None) -> None:
        super().__init__(types=types)
        self._weights: Any = None
        if isinstance(weights, collections.abc.Mapping):
            self._weights = {str(name): not_negative(f"weights.{name}", weight) for name, weight in weights.items()}
        elif weights is not None:
            self._weights = [not_negative("weights", weight) for weight in weights]

    def _assign(self, system: System, atoms: Columns) -> tuple[Columns, list[str] | None]:
        """The mapped atoms with a `site` label, which ascends within and across ranks; and a name for each atom's site.

        The names are a list, indexed by a column `name`. With None, sites are typed by their sequence of atom types.
        """
        raise NotImplementedError

    def _plan(self, system: System) -> None:
        comm, particles = system.comm, system.particles
        needs_masses = self._needs_masses()
        if needs_masses or system.units.name == "lj":
            system.require_masses()
        has_masses = system.has_masses()
        atoms = {
            name: particles[name] for name in ("id", "type", "charge", *["mass"] * has_masses) if name in particles
        }
        atoms["molecule"] = particles.get("molecule", np.zeros(particles.count, np.int64))
        atoms, names = self._assign(system, take(atoms, self._chosen_types(system)[atoms["type"]]))
        starts = run_starts(atoms["site"])
        site = np.searchsorted(starts, np.arange(len(atoms["id"])), side="right") - 1
        first_id = comm.offset(len(starts)) + 1
        self._groups = Groups(system, atoms["id"], first_id + site)
        weights = self._atom_weights(system, atoms)
        totals = np.bincount(site, weights, len(starts))
        weightless = smallest(comm, atoms["id"][starts[totals <= 0]])
        if weightless is not None:
            raise InputError(
                f"mapping: the weights of the site with atom {weightless} add up to 0. Give one atom a positive weight."
            )
        self._shares = weights / totals[site]
        columns = {"id": first_id + np.arange(len(starts)), "molecule": atoms["molecule"][starts]}
        if has_masses:
            columns["mass"] = 1 / np.bincount(site, self._shares**2 / atoms["mass"], len(starts))
        if "charge" in atoms:
            columns["charge"] = np.bincount(site, atoms["charge"], len(starts)).round(12)
        if names is None:
            names, columns["type"] = _types_by_sequence(comm, atoms["type"], starts)
        else:
            columns["type"] = atoms["name"][starts]
        self._sites = System(comm, system.box, system.units, names, columns)
        self._atom_masses = atoms.get("mass")
        join_sites(self._sites, self._groups.bonds_between, self._angles, self._dihedrals)

    def _needs_masses(self) -> bool:
        return self._weights is None

    def _atom_weights(self, system: System, atoms: Columns) -> NDArray:
        if "weight" in atoms:
            return np.where(np.isnan(atoms["weight"]), atoms.get("mass", 0.0), atoms["weight"])
        if self._weights is None:
            return atoms["mass"]
        if isinstance(self._weights, dict):
            for name in self._weights:
                if name not in system.types:
                    raise InputError(
                        f"mapping: weights names the type {name!r}, which the system lacks. "
                        f"{suggest(name, system.types)}"
                    )
            weights = np.array([self._weights.get(name, np.nan) for name in system.types])[atoms["type"]]
            kind = smallest(system.comm, atoms["type"][np.isnan(weights)])
            if kind is not None:
                raise InputError(f"mapping: weights has no entry for type {system.types[kind]}. Add one.")
            return weights
        starts = run_starts(atoms["site"])
        odd = smallest(system.comm, atoms["id"][starts[np.diff(starts, append=len(atoms["id"])) != len(self._weights)]])
        if odd is not None:
            raise InputError(
                f"mapping: weights lists {len(self._weights)} numbers, but the site with atom {odd} has another number "
                "of atoms. List one for each atom of a site, or give a table by type."
            )
        return np.tile(np.array(self._weights, float), len(starts))

    def _apply(self, frame: System) -> System:
        members = self._groups.collect(frame, ["velocity", "force"])
        starts = self._groups.starts
        columns = dict(self._sites.particles)

        def summed(values: NDArray) -> NDArray:
            return np.add.reduceat(values, starts) if len(starts) else values

        # Relative to the first atom's cell, so that no digits are lost far from the box.
        image = members["image"][starts]
        relative = members["image"] - np.repeat(image, np.diff(starts, append=len(self._shares)), axis=0)
        members["position"] += relative @ frame.box.cell
        columns["position"] = summed(self._shares[:, None] * members["position"])
        columns["image"] = image
        if "velocity" in members:
            members["velocity"][:, 0] += frame.box.slide * relative[:, 1]
            columns["velocity"] = summed(self._shares[:, None] * members["velocity"])
        if "force" in members:
            columns["force"] = summed(members["force"])
        sites = self._sites_from(columns, members)
        sites.box, sites.step, sites.time, sites.images_known = frame.box, frame.step, frame.time, frame.images_known
        sites.is_live = frame.is_live
        if "velocity" in members:
            sites.particles["velocity"] = sites.wrapped_velocity()
        sites.particles["position"], sites.particles["image"] = sites.wrapped()
        return sites

    def site_ids(self, frame: System) -> NDArray:
        return self._groups.labels_of(frame.particles["id"])

    def _sites_from(self, columns: Columns, members: Columns) -> System:
        """From the columns of the centres, and of their atoms, made whole."""
        return self._sites.with_columns(columns)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"weights": self._weights}


def _types_by_sequence(comm: Comm, atom_types: NDArray, starts: NDArray) -> tuple[list[str], NDArray]:
    """Number the distinct sequences of atom types in order of first appearance."""
    sequences = [part.tobytes() for part in np.split(atom_types, starts[1:])] if len(starts) else []
    distinct = comm.merge(dict.fromkeys(sequences), lambda one, other: one | other)
    index = {sequence: k for k, sequence in enumerate(distinct)}
    return [str(k + 1) for k in range(len(index))], np.array([index[sequence] for sequence in sequences], np.int32)


def in_molecules(comm: Comm, atoms: Columns) -> Columns:
    """The atoms of molecules, in order of molecule and id. As in LAMMPS, molecule 0 means none."""
    loose = comm.sum(int((atoms["molecule"] == 0).sum()))
    if loose:
        log.info("mapping: left out %d particles of molecule 0, which means no molecule", loose)
    return sort_rows(comm, take(atoms, atoms["molecule"] != 0), "molecule", "id")
