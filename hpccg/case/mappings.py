"""The table coarsen.mapping."""

from collections.abc import Callable
from pathlib import Path

from hpccg.interop.votca.mapping import VotcaMapping
from hpccg.io.section import REQUIRED, Section
from hpccg.mapping.auto import AutoMapping
from hpccg.mapping.base import IdentityMapping, Mapping
from hpccg.mapping.groups import GroupMapping
from hpccg.mapping.molecules import MoleculeMapping
from hpccg.mapping.voronoi.mapping import VoronoiMapping
from hpccg.parallel.comm import Comm

MAPPINGS: dict[str, Callable[..., Mapping]] = {
    kind.kind: kind
    for kind in (IdentityMapping, MoleculeMapping, GroupMapping, AutoMapping, VotcaMapping, VoronoiMapping)
}


def mapping_files(table: Section) -> list[Path]:
    if table.values.get("kind") != VotcaMapping.kind:
        return []
    names = table.get("files", str | list[str])
    return [table.path.parent / Path(name).expanduser() for name in ([names] if isinstance(names, str) else names)]


def read_mapping(table: Section, has_angles: bool, comm: Comm) -> Mapping:
    """`has_angles` is the default for a mapping whose terms follow from the bonds of the atoms. Collective."""
    usual = GroupMapping.kind if "molecules" in table.values else REQUIRED
    kind = MAPPINGS[table.choice("kind", MAPPINGS, usual)]
    if kind is VotcaMapping:
        arguments = table.arguments(kind, "kind", "files") | {"files": mapping_files(table), "comm": comm}
    else:
        arguments = table.arguments(kind, "kind")
    if kind in (GroupMapping, AutoMapping):
        arguments.setdefault("angles", has_angles)
    with table.blamed():
        return kind(**arguments)
