"""What a mapping makes of a system: each type of site, and the atoms that are left out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpccg.mapping.base import Mapping
from hpccg.mapping.contents import in_words
from hpccg.mapping.names import SiteNames, names_by_type
from hpccg.system.system import System

SAME_MASS, SAME_CHARGE = 1e-4, 1e-3  # a share of the mass, and a charge


@dataclass(frozen=True)
class SiteType:
    """`mass` and `charge` hold the one value that all its sites have, the lowest and the highest, or none."""

    name: str
    count: int
    mass: list[float]
    charge: list[float]
    atoms: str

    def in_words(self) -> str:
        known = [f"{word} {_span(values)}" for word, values in (("mass", self.mass), ("charge", self.charge)) if values]
        count = "1 site" if self.count == 1 else f"{self.count} sites"
        return ", ".join([count, *known]) + (f": {self.atoms}" if self.atoms else "")


@dataclass(frozen=True)
class Summary:
    """`left_out` counts the particles that are in no site, by type, and `shared` those that are in several."""

    particles: int
    site_types: list[SiteType]
    left_out: dict[str, int]
    shared: int

    def left_out_in_words(self) -> str:
        parts = ", ".join(f"{count} of type {name}" for name, count in self.left_out.items())
        return f"{sum(self.left_out.values())} of {self.particles} atoms: {parts}" if parts else "no atoms"

    def text(self) -> str:
        rows = [("type", "count", "mass", "charge", "atoms")]
        rows += [
            (each.name, str(each.count), _span(each.mass), _span(each.charge), each.atoms) for each in self.site_types
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        lines.append(f"  left out: {self.left_out_in_words()}")
        if self.shared:
            lines.append(f"  shared by several sites: {self.shared} atoms")
        sites = sum(each.count for each in self.site_types)
        return "\n".join([f"The mapping makes {sites} sites of {self.particles} particles:", *lines])

    def warnings(self) -> list[str]:
        """Sites of one type that differ in mass or charge are likely to be different species."""
        found = [
            f"the sites of type {each.name} differ in {word}, from {_span(values)}, but share one set of forces. If "
            "they are different species, give each a type of its own under `coarsen.mapping.molecules`."
            for each in self.site_types
            for word, values in (("mass", each.mass), ("charge", each.charge))
            if len(values) > 1
        ]
        if self.shared:
            found.append(
                "some sites share atoms, so their velocities are correlated, and slower than those of free sites. The "
                "structure is not affected, but no model can match their motion at short times."
            )
        return found


def _span(values: list[float]) -> str:
    return " to ".join(f"{value:.6g}" for value in values) or "-"


def _extremes(sites: System, column: str) -> NDArray:
    """For each type, the lowest and highest value of a column, or NaN."""
    count = len(sites.types)
    if column not in sites.particles:
        return np.full((count, 2), np.nan)
    highest = np.full((count, 2), -np.inf)
    np.maximum.at(highest, sites.particles["type"], np.outer(sites.particles[column], (-1.0, 1.0)))
    return sites.comm.max(highest) * (-1.0, 1.0)


def _values(extremes: list[float], tolerance: float) -> list[float]:
    low, high = extremes
    if np.isnan(low):
        return []
    return [high] if high - low <= tolerance else [low, high]


def summarise(mapping: Mapping, frame: System) -> Summary:
    """Collective."""
    comm, sites = frame.comm, mapping.outline(frame)
    makeups, masses, charges = mapping.contents().makeups, _extremes(sites, "mass"), _extremes(sites, "charge")
    charges = charges.round(5) + 0.0  # a topology has them in single precision
    names = {} if makeups else names_by_type(mapping, frame)
    site_types = [
        SiteType(
            name,
            count,
            _values(mass, SAME_MASS * mass[1]),
            _values(charge, SAME_CHARGE),
            "; or ".join(map(in_words, makeups.get(name, {}).values())) or names.get(name, SiteNames()).in_words(),
        )
        for name, count, mass, charge in zip(
            sites.types, sites.type_counts().tolist(), masses.tolist(), charges.tolist(), strict=True
        )
        if count
    ]
    kinds, sites_of = frame.particles["type"], mapping.sites_of(frame)
    if sites_of is None:
        chosen = mapping.settings().get("types") or frame.types
        sites_of = np.isin(frame.types, chosen)[kinds, None]
    copies = (sites_of > 0).sum(axis=1)
    left_out = comm.sum(np.bincount(kinds[copies == 0], minlength=len(frame.types))).tolist()
    by_type = {name: count for name, count in zip(frame.types, left_out, strict=True) if count}
    return Summary(frame.size, site_types, by_type, comm.sum(int((copies > 1).sum())))
