"""The molecules of a system, each on one rank, and the distinct graphs that they have."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.mapping.dividing.graph import Bond, MoleculeGraph
from hpccg.mapping.dividing.layout import molecule_likeness, name_types
from hpccg.parallel.comm import Columns
from hpccg.parallel.tables import Directory, run_starts, sort_rows, take
from hpccg.system.bond_graph import distinct_bonds, molecule_labels
from hpccg.system.system import NAME_COLUMNS, System

DESCRIBING = ("type", *NAME_COLUMNS, "residue", "mass", "massless", "charge")


def atoms_of(system: System) -> Columns:
    """What a mapping needs of this rank's particles, with 0 for what is not known. Collective."""
    particles = system.particles
    atoms = {name: particles[name] for name in ("id", "type", *NAME_COLUMNS) if name in particles}
    for name, kind in (("molecule", np.int64), ("residue", np.int64), ("mass", float), ("charge", float)):
        atoms[name] = particles.get(name, np.zeros(particles.count, kind))
    return atoms | {"massless": _massless(system)}


def _massless(system: System) -> NDArray:
    """A mass of 0 also stands for one that is not known. It is meant if the user or a full topology gives it."""
    particles = system.particles
    if "mass" not in particles:
        return np.zeros(particles.count, bool)
    is_topology = {"molecule_name", "charge"} <= particles.keys() and system.comm.any(particles["mass"].any())
    is_meant = np.array([is_topology or name in system.massless for name in system.types], bool)
    return (particles["mass"] == 0) & is_meant[particles["type"]]


def bonded_labels(system: System, atoms: Columns) -> NDArray:
    """For each of these atoms, the lowest id of all that it is joined to by bonds. Collective."""
    directory = Directory(system.comm, system.particles["id"], {"label": molecule_labels(system)})
    return directory.look_up(atoms["id"])[0]["label"]


class MoleculeTable:
    """Atoms with the same `block` are a molecule, and those of block 0 are left out. Making one is collective.

    Args:
        rigid: pairs of ids that a constraint holds, on any rank.

    Attributes:
        atoms: this rank's, in order of block and id. Blocks ascend across the ranks.
        starts: the row at which each molecule begins.
        graphs: the distinct ones of this rank, in the order in which they first appear.
        graph_of: for each molecule, its index in those.
        is_crossed: whether any bond joins two molecules.
    """

    def __init__(self, system: System, atoms: Columns, rigid: NDArray | None = None) -> None:
        comm = self._comm = system.comm
        self.atoms = sort_rows(comm, take(atoms, atoms["block"] != 0), "block", "id")
        ids, blocks = self.atoms["id"], self.atoms["block"]
        self.starts = run_starts(blocks)
        seats = {"rank": np.full(len(ids), comm.rank), "row": np.arange(len(ids)), "block": blocks}
        self._seats = Directory(comm, ids, seats)
        bonds, self.is_crossed = self._inner_pairs(distinct_bonds(system, system.terms("bonds")[:, 1:]))
        held = self._inner_pairs(np.zeros((0, 2), np.int64) if rigid is None else rigid)[0]
        self._find_graphs(system, bonds, held)

    def _inner_pairs(self, pairs: NDArray) -> tuple[list[NDArray], bool]:
        """For each molecule, its pairs of atoms counted from 0; and whether any pair spans two molecules."""
        seats, found = self._seats.look_up(pairs.ravel())
        are_kept = found.reshape(-1, 2).all(axis=1)
        is_inner = are_kept & (seats["block"][::2] == seats["block"][1::2])
        rows = np.sort(seats["row"].reshape(-1, 2)[is_inner], axis=1)
        rows = self._comm.route({"rows": rows}, seats["rank"][::2][is_inner])["rows"]
        rows = rows[np.lexsort(rows.T[::-1])]
        molecule = np.searchsorted(self.starts, rows[:, 0], side="right") - 1
        parts = np.split(rows - self.starts[molecule, None], np.searchsorted(rows[:, 0], self.starts[1:]))
        return parts, self._comm.any((are_kept & ~is_inner).any())

    def _find_graphs(self, system: System, bonds: Sequence[NDArray], held: Sequence[NDArray]) -> None:
        sizes = np.diff(self.starts, append=len(self.atoms["id"]))
        atoms = self.atoms | {"residue": self.atoms["residue"] - np.repeat(self.atoms["residue"][self.starts], sizes)}
        described = np.column_stack([atoms[name] for name in DESCRIBING if name in atoms])
        index: dict[tuple[bytes, ...], int] = {}
        self.graphs: list[MoleculeGraph] = []
        self.graph_of = np.empty(len(self.starts), np.int64)
        for k, (start, size) in enumerate(zip(self.starts.tolist(), sizes.tolist(), strict=True)):
            key = described[start : start + size].tobytes(), bonds[k].tobytes(), held[k].tobytes()
            if key not in index:
                index[key] = len(self.graphs)
                self.graphs.append(_graph(system, take(atoms, np.arange(start, start + size)), bonds[k], held[k]))
            self.graph_of[k] = index[key]

    @cached_property
    def numbers(self) -> list[str]:
        """For each graph, the number of its kind of molecule: "1", "2", ... Collective."""
        kinds = [molecule_likeness(graph) for graph in self.graphs]
        names = name_types(self._comm, kinds)[1]
        return [names[kind] for kind in kinds]

    def molecules_by_graph(self) -> list[NDArray]:
        order = np.argsort(self.graph_of, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.graph_of))[:-1]) if self.graphs else []


def _pairs(rows: NDArray) -> tuple[Bond, ...]:
    return tuple(map(tuple, rows.tolist()))


def _graph(system: System, atoms: Columns, bonds: NDArray, held: NDArray) -> MoleculeGraph:
    def names(column: str) -> tuple[str, ...]:
        if column not in atoms:
            return ("",) * len(atoms["id"])
        return tuple(system.names[column][k] for k in atoms[column].tolist())

    residues = np.unique(atoms["residue"], return_inverse=True)[1] + 1
    is_one_residue = residues.max() == 1
    return MoleculeGraph(
        name=names("molecule_name")[0] or (names("residue_name")[0] if is_one_residue else ""),
        first_id=int(atoms["id"][0]),
        types=tuple(system.types[k] for k in atoms["type"].tolist()),
        atom_names=names("atom_name"),
        residue_names=names("residue_name"),
        residues=tuple(residues.tolist()),
        masses=tuple(atoms["mass"].tolist()),
        massless=tuple(atoms["massless"].tolist()),
        charges=tuple(atoms["charge"].tolist()),
        bonds=_pairs(bonds),
        rigid=_pairs(held),
    )


def molecules_in(system: System, atoms: Columns, rigid: NDArray | None = None) -> MoleculeTable:
    """The molecules that the ids make; or in a system with no molecule ids, those that the bonds make. Collective."""
    if system.comm.any(atoms["molecule"].any()):
        return MoleculeTable(system, atoms | {"block": atoms["molecule"]}, rigid)
    if not system.count_terms("bonds"):
        raise InputError(
            "mapping: the system has neither molecule ids nor bonds. Give a `system.file` that has them, such as a "
            ".tpr or a LAMMPS data file."
        )
    return bonded_molecules(system, atoms, rigid)


def bonded_molecules(system: System, atoms: Columns, rigid: NDArray | None = None) -> MoleculeTable:
    """The molecules that the bonds make, whatever their ids. Collective."""
    labels = bonded_labels(system, atoms)
    labels += 1 - system.comm.min(int(labels.min(initial=1)))  # an id may be 0, which is no block
    has_ids = system.comm.any(atoms["molecule"].any())
    molecules = {"molecule": labels} if has_ids else {}
    blocks = np.where(atoms["molecule"] != 0, labels, 0) if has_ids else labels
    return MoleculeTable(system, atoms | molecules | {"block": blocks}, rigid)
