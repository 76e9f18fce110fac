"""The weights that the user gives to the atoms of a site."""

import collections.abc
from collections.abc import Sequence

from hpccg.errors import InputError, not_negative, suggest
from hpccg.mapping.dividing.graph import MoleculeGraph

Weights = Sequence[float] | collections.abc.Mapping[str, float] | None


class AtomWeights:
    """A list for the atoms of a site, a table by type, or None for the masses."""

    def __init__(self, weights: Weights) -> None:
        self.values: list[float] | dict[str, float] | None = None
        if isinstance(weights, collections.abc.Mapping):
            self.values = {str(name): not_negative(f"weights.{name}", weight) for name, weight in weights.items()}
        elif weights is not None:
            self.values = [not_negative("weights", weight) for weight in weights]

    @property
    def is_list(self) -> bool:
        return isinstance(self.values, list)

    def require_types(self, types: Sequence[str]) -> None:
        for name in self.values if isinstance(self.values, dict) else ():
            if name not in types:
                raise InputError(
                    f"mapping: weights names the type {name!r}, which the system lacks. {suggest(name, types)}"
                )

    def of(self, graph: MoleculeGraph, atoms: Sequence[int]) -> list[float] | None:
        if isinstance(self.values, dict):
            for name in sorted({graph.types[atom] for atom in atoms} - self.values.keys()):
                raise InputError(f"mapping: weights has no entry for type {name}. Add one.")
            return [self.values[graph.types[atom]] for atom in atoms]
        if self.values is not None and len(self.values) != len(atoms):
            raise InputError(
                f"mapping: weights lists {len(self.values)} numbers, but a site of {graph.title} has {len(atoms)} "
                "atoms. List one for each atom of a site, or give a table by type."
            )
        return self.values
