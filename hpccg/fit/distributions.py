"""The distributions that Boltzmann inversion matches, from a run or from a table, on any bins."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpccg.errors import InputError
from hpccg.observe.base import Observer
from hpccg.observe.structure import RDF, BondLengths, TermAngles
from hpccg.system.system import System

BOND_BINS, ANGLE_BINS = 2000, 360

Key = tuple[str, Any]  # "pairs" and two types, or a family of terms and one


class Distribution(NamedTuple):
    """`values` between `edges`: an RDF, whose bins weigh r to the `power`, or with a power of 1 a density."""

    edges: NDArray
    values: NDArray
    power: int

    @classmethod
    def through(cls, x: ArrayLike, values: ArrayLike, power: int, name: str) -> "Distribution":
        """From the values of bins that are centred on `x`. It is 0 before the first."""
        x, values = np.array(x, float), np.array(values, float)
        if x.ndim != 1 or x.shape != values.shape or len(x) < 4 or not np.isfinite([x, values]).all():
            raise InputError(f"{name} needs four or more points, each with a finite value")
        if x[0] < 0 or (np.diff(x) <= 0).any() or (values < 0).any() or not values.any():
            raise InputError(f"{name}: the points must start at 0 or later and increase, and no value may be negative")
        edges = np.concatenate(
            [[max(1.5 * x[0] - 0.5 * x[1], 0.0)], 0.5 * (x[1:] + x[:-1]), [1.5 * x[-1] - 0.5 * x[-2]]]
        )
        return cls(np.append(0.0, edges), np.append(0.0, values), power) if edges[0] > 0 else cls(edges, values, power)

    def on(self, edges: NDArray) -> NDArray:
        """The means between other edges."""
        from scipy.interpolate import PchipInterpolator

        own, other = self.edges**self.power, edges**self.power
        summed = np.append(0.0, np.cumsum(self.values * np.diff(own)))
        return np.maximum(np.diff(PchipInterpolator(own, summed)(other.clip(own[0], own[-1]))), 0.0) / np.diff(other)

    def normalised(self) -> "Distribution":
        return self._replace(values=self.values / (self.values @ np.diff(self.edges)))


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
