"""Sites at the weighted centres of groups of atoms: R = sum c r, V = sum c v, F = sum f and 1 / M = sum c² / m.

Noid, Chu, Ayton, Krishna, Izvekov, Voth, Das and Andersen, J. Chem. Phys. 128, 244114 (2008).
"""

import collections.abc
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, not_negative, suggest, whole
from hpccg.mapping.base import Mapping
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.messages import log
from hpccg.parallel.tables import Directory, places_in_runs, run_starts, smallest, sort_rows, take
from hpccg.system.groups import Groups
from hpccg.system.system import System, index_names

Weights = Sequence[float] | collections.abc.Mapping[str, float] | None


class _CentreMapping(Mapping):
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
        atoms = {name: particles[name] for name in ("id", "type", *["mass"] * has_masses)}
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
        if names is None:
            names, columns["type"] = _types_by_sequence(comm, atoms["type"], starts)
        else:
            columns["type"] = atoms["name"][starts]
        self._sites = System(comm, system.box, system.units, names, columns)
        self._sites.set_special(lj=[0, 1, 1])
        _bond_sites(self._sites, self._groups.bonds_between)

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
        columns["position"] = summed(self._shares[:, None] * (members["position"] + relative @ frame.box.cell))
        columns["image"] = image
        if "velocity" in members:
            columns["velocity"] = summed(self._shares[:, None] * members["velocity"])
        if "force" in members:
            columns["force"] = summed(members["force"])
        sites = self._sites.with_columns(columns)
        sites.box, sites.step, sites.time, sites.images_known = frame.box, frame.step, frame.time, frame.images_known
        sites.is_live = frame.is_live
        sites.particles["position"], sites.particles["image"] = sites.wrapped()
        return sites

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"weights": self._weights}


def _types_by_sequence(comm: Comm, atom_types: NDArray, starts: NDArray) -> tuple[list[str], NDArray]:
    """Number the distinct sequences of atom types in order of first appearance."""
    sequences = [part.tobytes() for part in np.split(atom_types, starts[1:])] if len(starts) else []
    distinct = dict.fromkeys(sequence for part in comm.allgather(list(dict.fromkeys(sequences))) for sequence in part)
    index = {sequence: k for k, sequence in enumerate(distinct)}
    return [str(k + 1) for k in range(len(index))], np.array([index[sequence] for sequence in sequences], np.int32)


def _bond_sites(sites: System, pairs: NDArray) -> None:
    """Bond the sites whose atoms are bonded, with a bond type for each pair of site types."""
    comm = sites.comm
    if not comm.any(len(pairs)):
        return
    pairs = np.sort(pairs, axis=1)
    pairs = np.unique(comm.route({"pair": pairs}, pairs[:, 0] % comm.size)["pair"], axis=0)
    types = Directory(comm, sites.particles["id"], {"type": sites.particles["type"]}).look_up(pairs.ravel())[0]["type"]
    codes = np.sort(types.reshape(-1, 2), axis=1) @ (len(sites.types), 1)
    distinct = np.unique(np.concatenate(comm.allgather(np.unique(codes))))
    sites.set_terms(
        "bonds", [str(k + 1) for k in range(len(distinct))], np.column_stack([np.searchsorted(distinct, codes), pairs])
    )


def _in_molecules(comm: Comm, atoms: Columns) -> Columns:
    """The atoms of molecules, in order of molecule and id. As in LAMMPS, molecule 0 means none."""
    loose = comm.sum(int((atoms["molecule"] == 0).sum()))
    if loose:
        log.info("mapping: left out %d particles of molecule 0, which means no molecule", loose)
    return sort_rows(comm, take(atoms, atoms["molecule"] != 0), "molecule", "id")


class MoleculeMapping(_CentreMapping):
    """One site for each molecule. Molecules with the same sequence of atom types share a site type: "1", "2", ...

    Args:
        weights: a number for each atom of a molecule, in order of id; or one for each type. By default, the masses.
    """

    kind = "molecule"

    def __init__(self, weights: Weights = None, *, types: Sequence[str] | None = None) -> None:
        super().__init__(weights, types)

    def _assign(self, system: System, atoms: Columns) -> tuple[Columns, None]:
        if not system.comm.any(atoms["molecule"].any()):
            raise InputError(
                "mapping: the system has no molecule ids. "
                'Give a file that has them under [system], or use kind = "groups" '
                "with the `size` of a molecule."
            )
        atoms = _in_molecules(system.comm, atoms)
        return atoms | {"site": atoms["molecule"]}, None


class GroupMapping(_CentreMapping):
    """Several sites in each molecule. Sites whose atoms are bonded are bonded too.

    Args:
        size: so many consecutive atoms make a site. A system with no molecule ids counts as one molecule.
        sites: or else, for each site of a molecule, its type `name`, its `atoms` counted from 1 in order of id, and
            optionally their `weights`. Atoms that no site lists are left out.
        weights: with `size`, as for `MoleculeMapping`, but for the atoms of a site.
    """

    kind = "groups"

    def __init__(
        self,
        size: int | None = None,
        *,
        sites: Sequence[collections.abc.Mapping[str, Any]] | None = None,
        weights: Weights = None,
        types: Sequence[str] | None = None,
    ) -> None:
        super().__init__(weights, types)
        if (size is None) == (not sites):
            raise InputError("size or sites must be given, and only one of them")
        if sites and weights is not None:
            raise InputError("weights goes inside each of the sites, when those are listed")
        self._size = None if size is None else whole("size", size)
        self._listed = [_checked_site(f"sites[{k}]", site) for k, site in enumerate(sites or (), start=1)]
        atoms = [atom for site in self._listed for atom in site["atoms"]]
        if len(set(atoms)) < len(atoms):
            raise InputError(
                f"sites lists atom {next(a for a in atoms if atoms.count(a) > 1)} twice. An atom belongs to one site."
            )

    def _needs_masses(self) -> bool:
        return any(site["weights"] is None for site in self._listed) if self._listed else self._weights is None

    def _assign(self, system: System, atoms: Columns) -> tuple[Columns, list[str] | None]:
        comm = system.comm
        has_molecules = comm.any(atoms["molecule"].any())
        atoms = _in_molecules(comm, atoms) if has_molecules else self._cut_into_blocks(comm, atoms)
        block = atoms.pop("block", atoms["molecule"])
        place, starts = places_in_runs(block), run_starts(block)
        sizes = np.diff(starts, append=len(block))
        last = max((max(site["atoms"]) for site in self._listed), default=0)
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
        site_of, weight_of = np.full(last + 1, -1), np.full(last + 1, np.nan)
        for k, site in enumerate(self._listed):
            site_of[np.array(site["atoms"]) - 1] = k
            weight_of[np.array(site["atoms"]) - 1] = site["weights"] or np.nan
        place = np.minimum(place, last)
        atoms |= {
            "site": np.searchsorted(block, block) * len(self._listed) + site_of[place],
            "weight": weight_of[place],
            "name": name_of_site[site_of[place]],
        }
        atoms = take(atoms, site_of[place] >= 0)
        return take(atoms, np.argsort(atoms["site"], kind="stable")), names

    def _cut_into_blocks(self, comm: Comm, atoms: Columns) -> Columns:
        """With no molecule ids, consecutive blocks of one site's, or one list of sites', atoms."""
        length = self._size or max(max(site["atoms"]) for site in self._listed)
        atoms = sort_rows(comm, atoms, "id")
        block = (comm.offset(len(atoms["id"])) + np.arange(len(atoms["id"]))) // length
        return sort_rows(comm, atoms | {"block": block}, "block", "id")

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"size": self._size, "sites": self._listed}


def _checked_site(where: str, site: collections.abc.Mapping[str, Any]) -> dict[str, Any]:
    for key in site:
        if key not in ("name", "atoms", "weights"):
            raise InputError(f"{where} has the unknown key {key!r}. {suggest(key, ('name', 'atoms', 'weights'))}")
    name, atoms, weights = str(site.get("name", "")), site.get("atoms"), site.get("weights")
    if not re.fullmatch(r"\w+", name, re.ASCII):
        raise InputError(f"{where}.name must be made of letters, digits and _, not {name!r}")
    if not isinstance(atoms, Sequence) or isinstance(atoms, str) or not atoms:
        raise InputError(f"{where}.atoms must list the site's atoms, counted from 1 within the molecule")
    if weights is not None and (not isinstance(weights, Sequence) or len(weights) != len(atoms)):
        raise InputError(f"{where}.weights must list a number for each of the {len(atoms)} atoms")
    return {
        "name": name,
        "atoms": [whole(f"{where}.atoms", atom) for atom in atoms],
        "weights": None if weights is None else [not_negative(f"{where}.weights", weight) for weight in weights],
    }
