"""A blueprint: the topology of a molecule to build, and where its template has a fragment for each of its sites."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from hpccg.backmapping.atoms.rings import small_rings
from hpccg.backmapping.atoms.stereo import stereo_elements
from hpccg.backmapping.library.library import Library
from hpccg.backmapping.library.template import Template
from hpccg.parallel.comm import Columns
from hpccg.system.system import DISTANCES

SPRINGS, STEREO, RINGS = "springs", "stereo", "rings"  # families of terms that only serve the building


def atoms_by_site(home: NDArray, sites: int) -> list[NDArray]:
    order = np.argsort(home, kind="stable")
    return np.split(order, np.searchsorted(home[order], np.arange(1, sites)))


@dataclass
class Springs:
    """They stand in for the bonds and constraints while the atoms overlap. Each array has an entry for each spring."""

    lengths: NDArray
    are_held: NDArray
    are_in_rings: NDArray


@dataclass
class Blueprint:
    """`atoms`, `terms`, `site_types` and `site_bonds` are as in a `Template`, with three more families of terms.

    Attributes:
        sources: for each site, the template's site whose fragments it takes.
        segments: for each site, a number. The sites of a segment take the stereochemistry of one sample.
        springs: what the type of each term of `SPRINGS` stands for.
        measures, signs: for each type of `STEREO`, its measure; and by sample, whether that is positive.
    """

    template: Template
    atoms: Columns
    terms: dict[str, NDArray]
    site_types: NDArray
    site_bonds: NDArray
    sources: NDArray
    segments: NDArray
    springs: Springs
    measures: NDArray
    signs: NDArray

    @property
    def size(self) -> int:
        return len(self.atoms["type"])

    @property
    def home(self) -> NDArray:
        return self.atoms["sites"][:, 0]

    @property
    def is_resized(self) -> bool:
        return len(self.sources) != len(self.template.site_types)

    @cached_property
    def site_atoms(self) -> list[NDArray]:
        return atoms_by_site(self.home, len(self.sources))

    @cached_property
    def places(self) -> NDArray:
        """For each atom, its index among those of its site."""
        places = np.zeros(self.size, np.int64)
        for atoms in self.site_atoms:
            places[atoms] = np.arange(len(atoms))
        return places

    def name(self, library: Library) -> str:
        """That of the molecule, which is empty if the fine system gave it none."""
        if "molecule_name" not in self.atoms:
            return ""
        return library.system.names["molecule_name"][self.atoms["molecule_name"][0]]

    def counterpart(self, site: int, other: int) -> int:
        """The template's site that lies to the source of `site` as `other` lies to `site`."""
        return int(self.sources[site]) + other - site


def _held_pairs(template: Template, library: Library) -> NDArray:
    constraints, parts = library.run.constraints, [np.zeros((0, 2), np.int64)]
    for family in ("bonds", "angles"):
        if family in constraints:
            rows, names = template.terms[family], library.system.term_types[family]
            is_held = np.array([name in constraints[family] for name in names])[rows[:, 0]]
            parts.append(rows[is_held][:, [1, -1]])
    if constraints.get("distances"):
        parts.append(template.members(DISTANCES))
    return np.sort(np.concatenate(parts), axis=1)


def _numbered(members: NDArray) -> NDArray:
    return np.column_stack([np.arange(len(members)), members])


def blueprint_of(template: Template, library: Library) -> Blueprint:
    """That of the molecule as the fine run had it."""
    has_mass, bonds, held = template.atoms["mass"] > 0, template.members("bonds"), _held_pairs(template, library)
    bonds = np.sort(bonds[has_mass[bonds].all(axis=1)], axis=1)
    rings = small_rings(template.size, bonds)
    pairs = np.unique(np.concatenate([bonds, held]), axis=0)
    ring_bonds = np.sort(np.stack([rings, np.roll(rings, 1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    code = np.array([template.size, 1])
    lengths = np.linalg.norm(template.samples[:, pairs[:, 0]] - template.samples[:, pairs[:, 1]], axis=2)
    springs = Springs(
        lengths.mean(axis=0, dtype=float), np.isin(pairs @ code, held @ code), np.isin(pairs @ code, ring_bonds @ code)
    )
    elements, signs = stereo_elements(template)
    sites = np.arange(len(template.site_types))
    return Blueprint(
        template,
        template.atoms,
        template.terms | {SPRINGS: _numbered(pairs), STEREO: _numbered(elements[:, 1:]), RINGS: _numbered(rings)},
        template.site_types,
        template.site_bonds,
        sites,
        np.zeros_like(sites),
        springs,
        elements[:, 0],
        signs,
    )
