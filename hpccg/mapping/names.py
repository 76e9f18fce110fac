"""The names of the atoms, residues and molecules that each type of site stands for."""

from dataclasses import dataclass, field

import numpy as np

from hpccg.mapping.base import Mapping
from hpccg.mapping.dividing.graph import first_few
from hpccg.parallel.tables import Directory
from hpccg.system.system import System

FIELDS = {"atom_name": "atoms", "residue_name": "residues", "molecule_name": "molecules"}


@dataclass
class SiteNames:
    """The distinct names that a type of site has in the fine system."""

    atoms: list[str] = field(default_factory=list)
    residues: list[str] = field(default_factory=list)
    molecules: list[str] = field(default_factory=list)

    def in_words(self) -> str:
        """As in "HW1, HW2, OW of SOL"."""
        return " of ".join(first_few(names) for names in (self.atoms, self.molecules or self.residues) if names)


def names_by_type(mapping: Mapping, frame: System) -> dict[str, SiteNames]:
    """It is empty if the frame has no names, or if the sites have no fixed atoms. Collective."""
    columns = [column for column in FIELDS if column in frame.particles]
    if not columns or mapping.follows_every:
        return {}
    sites, sites_of = mapping.outline(frame), mapping.sites_of(frame)
    if sites_of is None:
        return {}
    atoms, places = np.nonzero(sites_of)
    ids = sites_of[atoms, places]
    if "half_bond" in sites.particles:  # each centre has become two virtual sites
        ids = 2 * ids
    kinds = Directory(frame.comm, sites.particles["id"], {"type": sites.particles["type"]}).look_up(ids)[0]["type"]
    found: dict[str, SiteNames] = {}
    for column in columns:
        names = frame.names[column]
        codes = np.unique(kinds.astype(np.int64) * len(names) + frame.particles[column][atoms])
        for code in frame.comm.merge(codes, np.union1d).tolist():
            kind, index = divmod(code, len(names))
            if names[index]:
                getattr(found.setdefault(sites.types[kind], SiteNames()), FIELDS[column]).append(names[index])
    return found
