"""What the theory of simple liquids says of a state, which guides the first steps of a relative-entropy fit."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from hpccg.fit.entropy.moments import Layout
from hpccg.fit.entropy.reference import Reference, counts_of, ideal_counts
from hpccg.fit.structure.indirect import indirect_correlation, softening
from hpccg.states.state import State
from hpccg.targets.given import Key


class Fluid:
    """It says nothing of bonded sites, whose structure factor needs their shapes too. Making one is collective."""

    def __init__(self, layout: Layout, state: State, reference: Reference) -> None:
        self._layout, self._edges = layout, layout.grids["pairs"].edges
        self._densities, self._dimensions = state.sites.type_counts() / state.sites.box.volume, state.scope.dimensions
        ideal = {key: ideal_counts(key, layout, state) for key in layout.places if key[0] == "pairs"}
        excess = {key: counts_of(reference, layout, key) / each - 1 for key, each in ideal.items() if each.all()}
        self._rdfs = 1 + self._by_types(excess)

    def _place(self, key: Key) -> tuple[int, int]:
        return self._layout.types.index(key[1][0]), self._layout.types.index(key[1][1])

    def _by_types(self, curves: Mapping[Key, NDArray]) -> NDArray:
        """By type, type and interval. A pair with no curve gets zeros."""
        matrix = np.zeros((len(self._densities), len(self._densities), len(self._edges) - 1))
        for key, curve in curves.items():
            matrix[self._place(key)] = matrix[self._place(key)[::-1]] = curve
        return matrix

    def indirect_correlations(self) -> dict[Key, NDArray]:
        if self._layout.term_types:
            return {}
        found = indirect_correlation(self._edges, self._rdfs, self._densities, self._dimensions)
        return {key: found[self._place(key)] for key in self._layout.places}

    def softening(self, misfits: Mapping[Key, NDArray], changes: Mapping[Key, NDArray]) -> float:
        """For a model whose RDFs exceed these by the `misfits`, and whose potentials get these `changes`, in kT."""
        if self._layout.term_types:
            return 0.0
        rdfs = self._rdfs + self._by_types(misfits)
        return softening(self._edges, rdfs, self._by_types(changes), self._densities, self._dimensions)
