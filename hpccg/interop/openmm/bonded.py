"""Bonds, angles, torsions and constraints.

OpenMM keeps no bonds in a System: a Urey-Bradley term is one more spring, and a rigid angle one more distance. A case
finds its molecules and its mappings along the bonds, so those two are told from real bonds here.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpccg.interop.importing.notes import Notes
from hpccg.interop.importing.setup import Table
from hpccg.interop.openmm.forces import Force
from hpccg.interop.openmm.source import ENERGY, LENGTH, Source, plain
from hpccg.interop.openmm.terms import Terms, rounded

Pair = tuple[int, int]


def pair_of(a: int, b: int) -> Pair:
    return (a, b) if a < b else (b, a)


def _rows(forces: list[Force], what: str) -> list[list[Any]]:
    return [row for force in forces for row in force.rows(what)]


class Bonded:
    """Attributes:
    families: the terms, by the name of their family in a `System`.
    bonds: the pairs that are chemically bonded.
    """

    def __init__(self, source: Source, forces: dict[str, list[Force]], atom_types: Sequence[str], notes: Notes) -> None:
        self.families = {
            name: Terms(atom_types) for name in ("bonds", "angles", "dihedrals", "impropers", "crossterms")
        }
        self._named_bonds = source.labels.bonds if source.labels else set()
        self._springs: dict[Pair, list[Table]] = defaultdict(list)
        for a, b, length, k in _rows(forces["bonds"], "Bond"):
            self._springs[pair_of(a, b)].append(
                {"k": rounded(0.5 * k * ENERGY / LENGTH**2), "r0": rounded(length * LENGTH)}
            )
        self._lengths: dict[Pair, float] = {}
        for index in range(source.system.getNumConstraints()):
            a, b, length = source.system.getConstraintParameters(index)
            self._lengths[pair_of(a, b)] = rounded(plain(length) * LENGTH)
        self._add_angles(_rows(forces["angles"], "Angle"), self._take_rigid_angles())
        self._add_bonds()
        self.bonds = {pair for pair, springs in self._springs.items() if springs} | self._lengths.keys()
        self._add_torsions(forces)
        for force in forces["CMAP"]:
            self._add_cmap(force, notes)

    def _take_rigid_angles(self) -> dict[tuple[int, int, int], float]:
        """The longest side of a triangle of constraints holds the angle that faces it. Returns those, in degrees."""
        partners = defaultdict(set)
        for a, b in self._lengths:
            partners[a].add(b)
            partners[b].add(a)
        angles = {}
        for (a, c), side in self._lengths.items():
            for b in partners[a] & partners[c] if (a, c) not in self._named_bonds else ():
                first, second = self._lengths[pair_of(a, b)], self._lengths[pair_of(b, c)]
                if side > max(first, second) and self._is_arm(a, b, partners) and self._is_arm(c, b, partners):
                    cosine = (first**2 + second**2 - side**2) / (2 * first * second)
                    angles[a, b, c] = rounded(math.degrees(math.acos(max(cosine, -1.0))))
                    break
        for a, _, c in angles:
            del self._lengths[a, c]
        return angles

    def _is_arm(self, a: int, b: int, partners: dict[int, set[int]]) -> bool:
        """Whether this constraint is a bond, and so the longest side of no triangle."""
        side = self._lengths[pair_of(a, b)]
        others = ((self._lengths[pair_of(a, c)], self._lengths[pair_of(b, c)]) for c in partners[a] & partners[b])
        return pair_of(a, b) in self._named_bonds or all(side <= max(lengths) for lengths in others)

    def _add_angles(self, rows: list[list[Any]], rigid: dict[tuple[int, int, int], float]) -> None:
        angles = [((min(a, c), b, max(a, c)), theta, k) for a, b, c, theta, k in rows]
        triples = [*(atoms for atoms, _, _ in angles), *rigid]
        real_bonds = {pair_of(*atoms[k : k + 2]) for atoms in triples for k in (0, 1)} | self._named_bonds
        flexible = {atoms for atoms, _, _ in angles}
        angles += [(atoms, math.radians(theta), 0.0) for atoms, theta in rigid.items() if atoms not in flexible]
        for atoms, theta, k in angles:
            entry = {"k": rounded(0.5 * k * ENERGY), "theta0": rounded(math.degrees(theta))}
            ends, kind = (atoms[0], atoms[2]), "harmonic-angle"
            if ends not in real_bonds and self._springs.get(ends):
                spring, kind = self._springs[ends].pop(), "urey-bradley-angle"
                entry |= {"k_ub": spring["k"], "r_ub": spring["r0"]}
            self.families["angles"].add(atoms, {kind: entry}, rigid.pop(atoms, None))

    def _add_bonds(self) -> None:
        bonds = self.families["bonds"]
        for pair, springs in self._springs.items():
            for count, spring in enumerate(springs):
                bonds.add(pair, {"harmonic-bond": spring}, None if count else self._lengths.get(pair))
        for pair, length in self._lengths.items():
            if not self._springs.get(pair):
                bonds.add(pair, {"zero-bond": {}}, length)

    def _is_chain(self, atoms: Sequence[int]) -> bool:
        return all(pair_of(*atoms[k : k + 2]) in self.bonds for k in range(3))

    def _add_torsions(self, forces: dict[str, list[Force]]) -> None:
        waves: dict[tuple[int, ...], list[tuple[int, float, float]]] = defaultdict(list)
        for *atoms, n, phase, k in _rows(forces["periodic torsions"], "Torsion"):
            if k:
                waves[tuple(atoms)].append((n, rounded(math.degrees(phase)), rounded(k * ENERGY)))
        for quadruple, terms in waves.items():
            n, phase, k = map(list, zip(*sorted(terms), strict=True))
            family = "dihedral" if self._is_chain(quadruple) else "improper"
            self.families[f"{family}s"].add(quadruple, {f"periodic-{family}": {"k": k, "n": n, "phase": phase}})
        for row in _rows(forces["RB torsions"], "Torsion"):
            entry = {"c": [rounded(c * ENERGY) for c in row[4:]]}
            self.families["dihedrals"].add(row[:4], {"ryckaert-bellemans-dihedral": entry})
        for *atoms, (k, chi) in _rows(forces["impropers"], "Torsion"):
            improper = {"k": rounded(k * ENERGY), "chi0": rounded(math.degrees(chi))}
            self.families["impropers"].add(atoms, {"signed-improper": improper})

    def _add_cmap(self, force: Force, notes: Notes) -> None:
        """OpenMM's grid starts at 0 and runs along phi first. A case's starts at -180 and runs along psi first."""
        grids: dict[int, list[float]] = {}
        for kind, *atoms in force.rows("Torsion"):
            size, energies = force.native.getMapParameters(kind)
            if atoms[1:4] != atoms[4:7] or size % 2:
                notes.refuse(
                    force.place, force.title, "its dihedrals must share three atoms, and its grids be of even size"
                )
                return
            if kind not in grids:
                grid = np.reshape(plain(energies), (size, size)).T
                grids[kind] = (ENERGY * np.roll(grid, size // 2, axis=(0, 1))).ravel().tolist()
            self.families["crossterms"].add([*atoms[:4], atoms[7]], {"cmap": {"grid": grids[kind]}})
