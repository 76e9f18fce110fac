"""The local-density term of force matching: its options, and its columns of the design matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, positive, suggest, whole
from hpccg.forces.density import POWERS, counted_pairs, local_densities, lucy_norm
from hpccg.observe.surroundings import Surroundings
from hpccg.system.system import System


class DensityTerm:
    """ψ' is fitted to the power `degree` of ρ. A constant would be a pair force, so only a `first` fit has one."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        for key in options.keys() - (known := ["cutoff", "degree", "first"]):
            raise InputError(f"local_density has the unknown key {key!r}. {suggest(key, known)}")
        if "cutoff" not in options:
            raise InputError("local_density is missing its `cutoff`. Try the first minimum of the sites' RDF.")
        self.cutoff, self.first = positive("local_density.cutoff", options["cutoff"]), bool(options.get("first"))
        self.powers = range(1 - self.first, whole("local_density.degree", options.get("degree", 1)) + 1)
        if self.powers[-1] >= len(POWERS):
            raise InputError(f"local_density.degree may be at most {len(POWERS) - 1}")
        self._surroundings = Surroundings(self.cutoff, exclusions=True)

    def settings(self) -> dict[str, Any]:
        return {"cutoff": self.cutoff, "degree": self.powers[-1], "first": self.first}

    def with_columns(self, frame: System) -> System:
        """A copy with the column `densities`: the force of a unit coefficient, by axis and by type and power."""
        lists = self._surroundings.find(frame, *(name for name in frame.particles if name != "special"))
        particles, density = lists.system.particles, local_densities(lists, self.cutoff)
        kinds = particles.with_ghosts("type")
        slopes = [(kinds == kind) * density**power for kind in range(len(frame.types)) for power in self.powers]
        columns = np.zeros((len(density), 3, len(slopes)))
        for distance in counted_pairs(lists):
            ends, d, r2 = lists.pairs_within(self.cutoff, distance)
            d = d * ((1 - np.sqrt(r2) / self.cutoff) ** 2)[:, None]
            for k, slope in enumerate(slopes):
                columns[:, :, k] += on_both_ends(ends, slope[ends].sum(axis=0)[:, None] * d, len(density))
        lists.domain.halo.reverse(columns)
        scale = 12 * lucy_norm(self.cutoff, frame.box.dimensions) / self.cutoff**2
        return frame.with_columns(dict(particles) | {"densities": scale * columns[: particles.count]})


def on_both_ends(ends: NDArray, vectors: NDArray, rows: int) -> NDArray:
    """The sum for each row of the vectors of its pairs, which the second of a pair takes with the opposite sign."""
    return np.column_stack([np.bincount(ends[0], v, rows) - np.bincount(ends[1], v, rows) for v in vectors.T])
