"""A many-body force from the local density: Han, Jin and Voth, J. Chem. Phys. 154, 084122 (2021)."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.cluster_lanes import C, load, splat
from hpccg.compiled.lanes import keep, sqrt, store, total
from hpccg.errors import InputError, positive, suggest
from hpccg.forces.base import Coefficients, Force, checked_parameters
from hpccg.neighbours.lists import Lists
from hpccg.neighbours.slots import add_lanes, at, dot, gaps, push_apart, repeated
from hpccg.system.system import System
from hpccg.system.topology import weights_by_distance

POWERS = dict.fromkeys(("a0", "a1", "a2", "a3"), 0.0)


def lucy(q: Any) -> Any:
    """The weight of Lucy, Astron. J. 82, 1013 (1977), which is 1 at q = 0 and ends at q = 1."""
    return (1 + 3 * q) * np.maximum(1 - q, 0.0) ** 3


def lucy_norm(cutoff: float, dimensions: int) -> float:
    """The factor that makes its integral 1."""
    return 5 / (math.pi * cutoff**2) if dimensions == 2 else 105 / (16 * math.pi * cutoff**3)


@kernel
def _add_weights(
    x: NDArray, per_length: float, sums: NDArray, slots: NDArray, starts: NDArray, entries: NDArray
) -> None:
    for row in range(len(slots)):
        i, own = at(np.int64(slots[row])), splat(0.0)
        for k in range(starts[row], starts[row + 1]):
            entry = np.int64(entries[np.uint64(k)])
            d, first = gaps(repeated(x, i), x, (entry >> 8) * (3 * C)), (entry >> 8) * C
            left = 1.0 - sqrt(dot(d, d)) * per_length
            weight = keep(entry & (left > 0.0), (4.0 - 3.0 * left) * left * left * left)
            own += weight
            store(sums, first, load(sums, first) + weight)
        sums[slots[row]] += total(own)


@kernel
def _add_pushes(
    x: NDArray, f: NDArray, per_length: float, pushes: NDArray, slots: NDArray, starts: NDArray, entries: NDArray
) -> None:
    """f_i += (push_i + push_j) (1 - q)² (x_i - x_j), and f_j -= the same."""
    for row in range(len(slots)):
        i, own = at(np.int64(slots[row])), pushes[slots[row]]
        force = splat(0.0), splat(0.0), splat(0.0)
        for k in range(starts[row], starts[row + 1]):
            entry = np.int64(entries[np.uint64(k)])
            j = (entry >> 8) * (3 * C)
            d = gaps(repeated(x, i), x, j)
            left = 1.0 - sqrt(dot(d, d)) * per_length
            g = keep(entry & (left > 0.0), (own + load(pushes, (entry >> 8) * C)) * left * left)
            force = push_apart(f, j, force, g * d[0], g * d[1], g * d[2])
        add_lanes(f, i, force)


def counted_pairs(lists: Lists) -> list[int]:
    """The keys of the lists of those neighbours that are not excluded."""
    weights = weights_by_distance(lists.system.special["lj"])
    return [distance for distance in lists.pairs if weights[distance]]


def local_densities(lists: Lists, cutoff: float) -> NDArray:
    """Of the owned particles and the ghosts, from lists that hold each pair once. Collective."""
    clusters, halo, sums = lists.clusters, lists.domain.halo, np.zeros(len(lists.clusters.particle))
    for distance in counted_pairs(lists):
        _add_weights(clusters.x, 1 / cutoff, sums, *lists.pairs[distance])
    density = np.zeros(len(lists.position) + 1)  # empty slots write to the last
    density[clusters.particle] = sums * lucy_norm(cutoff, lists.system.box.dimensions)
    halo.reverse(density[:-1])
    halo.forward(density[:-1])
    return density[:-1]


class LocalDensity(Force):
    """Each particle has an energy ψ(ρ), with ψ' = a0 + a1 ρ + a2 ρ² + a3 ρ³.

    ρ sums Lucy's weight, (1 + 3q)(1 - q)³ with q = r / cutoff and a unit integral, over the other particles. Bonded
    neighbours count unless their `special` weight is 0.

    Args:
        coefficients: those four for each type. They default to 0, as they do for the types that are left out.
    """

    kind = "local-density"
    cutoff: float

    def __init__(self, coefficients: Coefficients, *, cutoff: float) -> None:
        if not coefficients:
            raise InputError("coefficients is empty. Give a1, at least, for a type.")
        self.cutoff = positive("cutoff", cutoff)
        self.coefficients = {
            str(name): checked_parameters(f"coefficients.{name}", entry, POWERS) for name, entry in coefficients.items()
        }

    def slopes(self, types: list[str]) -> NDArray:
        """The coefficients of ψ', by power and type."""
        return np.array([[self.coefficients.get(name, POWERS)[key] for name in types] for key in POWERS])

    def bind(self, system: System) -> None:
        for name in self.coefficients.keys() - set(system.types):
            raise InputError(f"{self.kind}: coefficients.{name} names no type. {suggest(name, system.types)}")
        slopes = self.slopes(system.types)
        self._energy = polynomial.polyint(slopes)
        self._push = slopes * 12 * lucy_norm(self.cutoff, system.box.dimensions) / self.cutoff**2

    def _at(self, coefficients: NDArray, density: NDArray, lists: Lists) -> NDArray:
        if coefficients.shape[1] > 1:
            coefficients = coefficients.take(lists.system.particles.with_ghosts("type"), axis=1)
        return polynomial.polyval(density, coefficients, tensor=False)

    def add_pair_forces(self, lists: Lists) -> None:
        clusters, pushes = lists.clusters, self._at(self._push, local_densities(lists, self.cutoff), lists)
        by_slot = np.append(pushes, 0.0).take(clusters.particle)
        for distance in counted_pairs(lists):
            _add_pushes(clusters.x, clusters.f, 1 / self.cutoff, by_slot, *lists.pairs[distance])

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        density, owned = local_densities(lists, self.cutoff), lists.system.particles.count
        shares[:owned, 0] += self._at(self._energy, density, lists)[:owned]
        pushes = self._at(self._push, density, lists)
        for distance in counted_pairs(lists):
            ends, d, r2 = lists.pairs_within(self.cutoff, distance)
            halves = 0.5 * pushes[ends].sum(axis=0) * (1 - np.sqrt(r2) / self.cutoff) ** 2
            for column, (a, b) in enumerate(((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)), start=1):
                shares[:, column] += np.bincount(ends.ravel(), np.tile(halves * d[:, a] * d[:, b], 2), len(shares))

    def measure(self, lists: Lists) -> NDArray:
        shares = np.zeros((len(lists.position), 7))
        self.measure_each(lists, shares)
        return shares.sum(axis=0)

    def settings(self) -> dict[str, Any]:
        return {"kind": self.kind, "cutoff": self.cutoff, "coefficients": self.coefficients}
