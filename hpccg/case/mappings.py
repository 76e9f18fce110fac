"""The table coarsen.mapping."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Self

from hpccg.interop.votca.mapping import VotcaMapping
from hpccg.io.section import REQUIRED, Section
from hpccg.mapping.auto import AutoMapping
from hpccg.mapping.base import IdentityMapping, Mapping
from hpccg.mapping.groups import GroupMapping
from hpccg.mapping.molecules import MoleculeMapping
from hpccg.mapping.voronoi.mapping import VoronoiMapping
from hpccg.model.model import Model
from hpccg.parallel.comm import Comm

MAPPINGS: dict[str, Callable[..., Mapping]] = {
    kind.kind: kind
    for kind in (IdentityMapping, MoleculeMapping, GroupMapping, AutoMapping, VotcaMapping, VoronoiMapping)
}


class UsualTerms(NamedTuple):
    """What the sites get, unless the table says otherwise, where their terms follow from the bonds of the atoms."""

    angles: bool = False
    dihedrals: bool = False
    pairs_across_dihedrals: bool = True  # or the pressure of a melt would push the two ends into each other

    @classmethod
    def of_model(cls, model: Model) -> Self:
        return cls(
            "angles" in model.terms, "dihedrals" in model.terms, bool(model.sites and model.sites.special["lj"][2])
        )


def mapping_files(table: Section) -> list[Path]:
    if table.values.get("kind") != VotcaMapping.kind:
        return []
    names = table.get("files", str | list[str])
    return [table.path.parent / Path(name).expanduser() for name in ([names] if isinstance(names, str) else names)]


def read_mapping(table: Section, usual: UsualTerms, comm: Comm) -> Mapping:
    """Collective."""
    usual_kind = GroupMapping.kind if "molecules" in table.values else REQUIRED
    kind = MAPPINGS[table.choice("kind", MAPPINGS, usual_kind)]
    if kind is VotcaMapping:
        arguments = table.arguments(kind, "kind", "files") | {"files": mapping_files(table), "comm": comm}
    else:
        arguments = table.arguments(kind, "kind")
    if kind in (GroupMapping, AutoMapping):
        has_angles = arguments.setdefault("angles", usual.angles)
        if has_angles and usual.dihedrals and "dihedrals" not in arguments:
            arguments["dihedrals"] = True
            arguments.setdefault("pairs_across_dihedrals", usual.pairs_across_dihedrals)
    with table.blamed():
        return kind(**arguments)
