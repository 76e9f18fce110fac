"""Virtual sites, as the lines of a case's file of massless sites."""

from typing import Any, NamedTuple

import numpy as np

from hpccg.interop.importing.notes import Notes, Place
from hpccg.interop.openmm.source import LENGTH, Source, plain


class Site(NamedTuple):
    """Its parents are counted from 0."""

    kind: str
    parents: list[int]
    numbers: list[float]


def _along_a_line(native: Any, parents: list[int]) -> Site | None:
    """A site with local coordinates that lies on their first axis, as do the lone pairs of CHARMM's halogens."""
    along, *across = plain(native.getLocalPosition())
    origin, axis = np.array(native.getOriginWeights()), np.array(native.getXWeights())
    if np.abs(across).max() > 1e-12 or origin[0] != 1 or origin[1:].any() or not axis[0] or len(parents) > 3:
        return None
    distance = -np.sign(axis[0]) * along * LENGTH
    if not axis[2:].any():
        return Site("2fd", parents[:2], [distance])
    return Site("3fd", parents, [-axis[2] / axis[0], distance])


def _site(native: Any) -> Site | None:
    kind, parents = type(native).__name__, [native.getParticle(k) for k in range(native.getNumParticles())]
    if kind in ("TwoParticleAverageSite", "ThreeParticleAverageSite"):
        return Site("average", parents, [native.getWeight(k) for k in range(len(parents))])
    if kind == "OutOfPlaneSite":
        return Site(
            "3out", parents, [native.getWeight12(), native.getWeight13(), plain(native.getWeightCross()) / LENGTH]
        )
    return _along_a_line(native, parents) if kind == "LocalCoordinatesSite" else None


def virtual_sites(source: Source, notes: Notes) -> dict[int, Site]:
    sites = {}
    for index in filter(source.system.isVirtualSite, range(source.system.getNumParticles())):
        native = source.system.getVirtualSite(index)
        if site := _site(native):
            sites[index] = site
        else:
            reason = "only averages, sites out of a plane, and sites on the first local axis are supported"
            notes.refuse(Place(source.file), type(native).__name__, reason)
    return sites


def sites_text(sites: dict[int, Site]) -> str:
    lines = []
    for index, site in sites.items():
        ids = " ".join(str(each + 1) for each in [index, *site.parents])
        lines.append(f"{site.kind} {ids} : {' '.join(f'{number:.15g}' for number in site.numbers)}\n")
    return "".join(lines)
