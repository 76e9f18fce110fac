"""A System of OpenMM, as a set-up."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hpccg.interop.importing.notes import Notes, Place
from hpccg.interop.importing.setup import EnergyTerm, ForceTable, Reference, SetUp, Table
from hpccg.interop.importing.types import TypeNames
from hpccg.interop.openmm.bonded import Bonded, Pair
from hpccg.interop.openmm.dynamics import stage_of
from hpccg.interop.openmm.forces import sorted_forces
from hpccg.interop.openmm.nonbonded import Nonbonded
from hpccg.interop.openmm.reference import evaluate
from hpccg.interop.openmm.sites import Site, sites_text, virtual_sites
from hpccg.interop.openmm.source import LENGTH, TIME, Labels, Source, app, plain, read_source
from hpccg.interop.openmm.terms import Terms, rounded
from hpccg.parallel.comm import Comm
from hpccg.system.box import Box
from hpccg.system.system import System

ROOM = 10.0  # Å, by which a system with no box may grow beyond twice its size
THERMO_EVERY = 1000
_PARTS = {
    "bonds and angles": ("bonds", "angles"),
    "torsions": ("dihedrals", "impropers"),
    "CMAP": ("crossterms",),
    "nonbonded": ("pairs", "listed_pairs"),
}


def read_openmm(files: list[Path]) -> SetUp:
    """From a serialised System and a structure, and optionally an Integrator and a State, in any order."""
    return set_up_of(read_source(files))


def _molecules(count: int, bonds: set[Pair], sites: dict[int, Site]) -> NDArray:
    links = np.array([*bonds, *((index, site.parents[0]) for index, site in sites.items())], np.int64).reshape(-1, 2)
    graph = sparse.coo_matrix((np.ones(len(links), bool), tuple(links.T)), (count, count))
    return connected_components(graph, directed=False)[1] + 1


def _molecule_names(molecules: NDArray, labels: Labels) -> list[str]:
    """That of its residue for a molecule with one, and otherwise one for each sequence of residues."""
    residues: dict[int, dict[int, str]] = {}
    for molecule, number, name in zip(molecules.tolist(), labels.residue_numbers, labels.residues, strict=True):
        residues.setdefault(molecule, {})[number] = name
    kinds, names = TypeNames(), {}
    for molecule, by_number in residues.items():
        sequence = tuple(by_number.values())
        names[molecule] = kinds.names[kinds.index(sequence, sequence[0] if len(sequence) == 1 else "chain")]
    return [names[molecule] for molecule in molecules.tolist()]


class _Importer:
    def __init__(self, source: Source) -> None:
        source.check()
        self._source, self._notes = source, Notes()
        self._count = source.system.getNumParticles()
        self._forces = sorted_forces(source, self._notes)
        self._sites = virtual_sites(source, self._notes)
        self._masses = np.array([rounded(plain(source.system.getParticleMass(k))) for k in range(self._count)])
        self._nonbonded = Nonbonded(self._forces, self._count, self._notes)
        self._types = self._type_of_each()
        self._bonded = Bonded(source, self._forces, self._types, self._notes)
        self._families: dict[str, Terms] = self._bonded.families | {
            "listed_pairs": self._nonbonded.listed_pairs(self._types)
        }

    def _type_of_each(self) -> list[str]:
        """A type is named for its first particle, or for the element of that mass."""
        types, labels, found = TypeNames(), self._source.labels, []
        for k, (identity, mass) in enumerate(zip(self._nonbonded.identities, self._masses.tolist(), strict=True)):
            element = app.Element.getByMass(mass) if mass and not labels else None
            wanted = labels.atoms[k].replace("-", "_") if labels else getattr(element, "symbol", "M")
            found.append(types.names[types.index((identity, mass, k in self._sites), wanted)])
        return found

    def set_up(self) -> SetUp:
        source, notes = self._source, self._notes
        stage = stage_of(source, self._forces, notes)
        is_fixed = (self._masses == 0) & ~np.isin(np.arange(self._count), list(self._sites))
        if is_fixed.any():
            stage.options["frozen"] = sorted({self._types[k] for k in np.flatnonzero(is_fixed)})
            self._masses[is_fixed] = 1.0
            notes.replace(Place(source.file), "particles with no mass", "frozen ones, with a mass of 1")
        box, unlimited = self._box()
        examples = {name: k for k, name in reversed(list(enumerate(self._types)))}
        forces = {"pairs": self._nonbonded.forces(dict(sorted(examples.items())), unlimited)}
        forces |= {family: list(terms.forces.values()) for family, terms in self._families.items()}
        notes.raise_refusals()

        theirs = evaluate(source, self._forces)
        weights, exclusions = self._nonbonded.exclusions(self._bonded.bonds)
        temperature = stage.options.get("thermostat", {}).get("temperature")
        system_keys: Table = {"special": {"lj": weights, "coulomb": weights}} if self._bonded.bonds else {}
        if self._sites:
            system_keys["massless"] = "massless.txt"
        if source.velocities is None and temperature:
            system_keys["temperature"] = temperature
        held = {family: terms.held for family, terms in self._families.items() if terms.held}
        return SetUp(
            sources=source.files,
            system=self._system(box, theirs.positions, exclusions),
            forces=[force for tables in forces.values() for force in tables],
            stages=[stage],
            notes=notes,
            temperature=temperature,
            top_keys={"constraints": held} if held else {},
            system_keys=system_keys,
            output={"thermo": {"file": "thermo.csv", "every": THERMO_EVERY}, "checkpoint": {"file": "state.h5"}},
            files={"massless.txt": sites_text(self._sites)} if self._sites else {},
            reference=Reference(
                theirs.program, sum(theirs.energies.values()), theirs.forces, _energy_terms(theirs.energies, forces)
            ),
        )

    def _box(self) -> tuple[Box, float]:
        """Also the cutoff that stands for none. A system with no box gets one in which no image is within reach."""
        source = self._source
        is_periodic = self._nonbonded.is_periodic
        if is_periodic or (is_periodic is None and source.system.usesPeriodicBoundaryConditions()):
            cell = LENGTH * source.cell()
            return Box(np.diag(cell), tilt=[cell[1, 0], cell[2, 0], cell[2, 1]]), math.inf
        positions = LENGTH * source.positions
        centre = positions.mean(axis=0)
        size = math.ceil(4 * np.linalg.norm(positions - centre, axis=1).max() + ROOM)
        length = size + self._nonbonded.longest_cutoff(size) + ROOM
        reason = f"a box of {length:g} Å, which changes nothing while the particles stay within {size} Å of each other"
        self._notes.replace(Place(source.file), "no periodic box", reason)
        return Box([length] * 3, centre - 0.5 * length), float(size)

    def _system(self, box: Box, positions: NDArray, exclusions: list[Pair]) -> System:
        source, labels = self._source, self._source.labels
        molecules = _molecules(self._count, self._bonded.bonds, self._sites)
        system = System.from_arrays(
            box,
            positions,
            types=self._types,
            velocity=None if source.velocities is None else LENGTH / TIME * source.velocities,
            mass=self._masses,
            molecule=molecules,
            charge=self._nonbonded.charges,
            residue=labels.residue_numbers if labels else None,
            atom_names=labels.atoms if labels else None,
            residue_names=labels.residues if labels else None,
            molecule_names=_molecule_names(molecules, labels) if labels else None,
            units="real",
            comm=Comm(),
        )
        system.massless_types = sorted({self._types[index] for index in self._sites})
        for family, terms in self._families.items():
            if len(terms):
                system.set_terms(family, *terms.names_and_rows())
        if exclusions:
            system.set_terms("exclusions", ["1"], np.pad(np.array(exclusions) + 1, ((0, 0), (1, 0))))
        return system


def _energy_terms(energies: dict[str, float], forces: dict[str, list[ForceTable]]) -> list[EnergyTerm]:
    kinds = {part: {force.kind for family in families for force in forces[family]} for part, families in _PARTS.items()}
    return [EnergyTerm(part, energy, sorted(kinds[part])) for part, energy in energies.items() if kinds[part]]


def set_up_of(source: Source) -> SetUp:
    return _Importer(source).set_up()
