"""The local-density term of a model."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, positive, suggest, whole
from hpccg.forces.base import Force
from hpccg.forces.density import POWERS, LocalDensity, counted_pairs, local_densities, lucy_norm
from hpccg.forces.known import in_order_of
from hpccg.io.section import Section
from hpccg.model.files import ModelReader, ModelWriter
from hpccg.model.term import Term
from hpccg.observe.surroundings import Surroundings
from hpccg.system.system import System
from hpccg.system.units import Units


class DensityTerm(Term):
    """An energy ψ(ρ) of each site, where ρ is the density of the others around it. `force` runs it."""

    kind = "local-density"

    def __init__(self, force: LocalDensity | None = None) -> None:
        self.force = force
        self._cutoff, self._powers = 0.0, range(0)

    @classmethod
    def to_fit(cls, options: Mapping[str, Any]) -> Self:
        """ψ' is fitted to the power `degree` of ρ. A constant would be a pair force, so only a `first` fit has one."""
        for key in options.keys() - (known := ["cutoff", "degree", "first"]):
            raise InputError(f"local_density has the unknown key {key!r}. {suggest(key, known)}")
        if "cutoff" not in options:
            raise InputError("local_density is missing its `cutoff`. Try the first minimum of the sites' RDF.")
        degree = whole("local_density.degree", options.get("degree", 1))
        if degree >= len(POWERS):
            raise InputError(f"local_density.degree may be at most {len(POWERS) - 1}")
        term = cls()
        term._cutoff = positive("local_density.cutoff", options["cutoff"])
        term.is_fitted_first = bool(options.get("first"))
        term._powers = range(0 if term.is_fitted_first else 1, degree + 1)
        term._surroundings = Surroundings(term._cutoff, exclusions=True)
        return term

    _surroundings: Surroundings

    def options(self) -> dict[str, Any]:
        return {"cutoff": self._cutoff, "degree": self._powers[-1], "first": self.is_fitted_first}

    def is_empty(self) -> bool:
        return self.force is None

    def forces(self) -> list[Force]:
        return [self.force] if self.force else []

    def unknowns(self, types: Sequence[str]) -> list[str]:
        return [f"a{power} of {name}" for name in types for power in self._powers]

    def columns(self, frame: System) -> NDArray:
        lists, cutoff = self._surroundings.find(frame), self._cutoff
        particles, density = lists.system.particles, local_densities(lists, cutoff)
        kinds = particles.with_ghosts("type")
        slopes = [(kinds == kind) * density**power for kind in range(len(frame.types)) for power in self._powers]
        columns = np.zeros((len(density), 3, len(slopes)))
        for distance in counted_pairs(lists):
            ends, d, r2 = lists.pairs_within(cutoff, distance)
            d = d * ((1 - np.sqrt(r2) / cutoff) ** 2)[:, None]
            for k, slope in enumerate(slopes):
                columns[:, :, k] += on_both_ends(ends, slope[ends].sum(axis=0)[:, None] * d, len(density))
        lists.domain.halo.reverse(columns)
        scale = 12 * lucy_norm(cutoff, frame.box.dimensions) / cutoff**2
        return in_order_of(frame, lists.system, scale * columns[: particles.count])

    def energies(self, frame: System) -> NDArray:
        lists = self._surroundings.find(frame)
        kinds, count = lists.system.particles["type"], len(frame.types)
        density = local_densities(lists, self._cutoff)[: len(kinds)]
        sums = [np.bincount(kinds, density ** (power + 1) / (power + 1), count) for power in self._powers]
        return frame.comm.sum(np.array(sums, float)).T.ravel()

    def values_in(self, fitted: Term | None, types: Sequence[str]) -> NDArray:
        force = getattr(fitted, "force", None)
        slopes = force.slopes(list(types)) if force else np.zeros((len(POWERS), len(types)))
        return slopes[list(self._powers)].T.ravel()

    def unused(self) -> Self:
        return self.to_fit(self.options())

    def fitted(self, types: Sequence[str], values: NDArray, errors: NDArray) -> Self:
        keys = [f"a{power}" for power in self._powers]
        rows = values.reshape(len(types), len(keys)).tolist()
        slopes = {name: dict(zip(keys, row, strict=True)) for name, row in zip(types, rows, strict=True)}
        return type(self)(LocalDensity(slopes, cutoff=self._cutoff))

    def warnings(self) -> list[str]:
        found = []
        for name, entry in self.force.coefficients.items() if self.force else ():
            highest = next((value for value in reversed(entry.values()) if value), 0.0)
            if highest < 0:
                found.append(
                    f"the local-density term of type {name} favours crowding, so the model may collapse. "
                    "Try another `cutoff` or `degree` in `coarsen.forces.local_density`."
                )
        return found

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        return {"force": [writer.force(force) for force in self.forces()]}

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        return cls(reader.only_force(table, LocalDensity))

    def summary(self) -> dict[str, Any]:
        return {"local_density": self.force and self.force.settings()}

    def rows(self, units: Units) -> dict[str, str]:
        return {
            f"Local density at {name}": ", ".join(f"{key} = {value:.4g}" for key, value in entry.items() if value)
            for name, entry in (self.force.coefficients.items() if self.force else ())
        }


def on_both_ends(ends: NDArray, vectors: NDArray, rows: int) -> NDArray:
    """The sum for each row of the vectors of its pairs, which the second of a pair takes with the opposite sign."""
    return np.column_stack([np.bincount(ends[0], v, rows) - np.bincount(ends[1], v, rows) for v in vectors.T])
