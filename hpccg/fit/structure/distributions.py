"""The histograms that Boltzmann inversion matches, on bins that are finer than its nodes."""

import itertools
from typing import Any

import numpy as np

from hpccg.observe.base import Observer
from hpccg.observe.structure import RDF, BondLengths, TermAngles
from hpccg.system.system import System
from hpccg.targets.given import Distribution, Key

BOND_BINS, ANGLE_BINS = 2000, 360


class Histograms(Observer):
    """RDFs with no excluded pairs, on bins of half the `spacing`, and the terms on bins finer than any need."""

    def __init__(
        self,
        cutoff: float,
        spacing: float,
        longest_bond: float | None,
        families: list[str],
        label: str = "",
        exclusions: bool = True,
    ) -> None:
        self.arguments: list[Any] = [cutoff, spacing, longest_bond, families]
        self._label = label
        bins = 2 * round(cutoff / spacing) + 1
        self.rdf = RDF(bins * spacing / 2, bins, exclusions=exclusions)
        self.terms: dict[str, Any] = {
            family: BondLengths(longest_bond or 1.0, BOND_BINS) if family == "bonds" else TermAngles(family, ANGLE_BINS)
            for family in families
        }

    def name(self) -> str:
        return f"Histograms {self._label}"

    def observe(self, frame: System) -> None:
        for part in (self.rdf, *self.terms.values()):
            part.observe(frame)

    def state(self) -> dict[str, Any]:
        return {"parts": [part.state() for part in (self.rdf, *self.terms.values())]}

    def restore(self, state: dict[str, Any]) -> None:
        for part, saved in zip((self.rdf, *self.terms.values()), state["parts"], strict=True):
            part.restore(saved)

    def found(self, dimensions: int, which: int = 0) -> dict[Key, Distribution]:
        """The means, or with `which` = 1 the standard errors."""
        found: dict[Key, Distribution] = {
            ("pairs", pair): Distribution(self.rdf.edges, np.nan_to_num(self.rdf.result(*pair)[which]), dimensions)
            for pair in itertools.combinations_with_replacement(self.rdf.sums["types"], 2)
        }
        for family, part in self.terms.items():
            found |= {
                (family, name): Distribution(part.edges, np.nan_to_num(part.result(name)[which]), 1)
                for name in part.sums["types"]
            }
        return found
