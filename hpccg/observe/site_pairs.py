"""The force that each site exerts on each other, summed from the pair forces between their atoms."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.cluster_lanes import C, load
from hpccg.compiled.evaluation import evaluate
from hpccg.compiled.lanes import lowest_bit, store
from hpccg.errors import InputError
from hpccg.forces.field import ForceField
from hpccg.forces.friction import Dissipative
from hpccg.forces.pair import PairForce
from hpccg.neighbours.lists import Lists
from hpccg.neighbours.slots import at, dot, gaps, repeated
from hpccg.observe.surroundings import Surroundings
from hpccg.parallel.keyed import ID_BITS, Keyed, home_of, row_for
from hpccg.system.system import System


@kernel
def _add_between(
    force_over_r: Any,
    numbers: NDArray,
    x: NDArray,
    types: NDArray,
    labels: NDArray,
    slots: NDArray,
    starts: NDArray,
    entries: NDArray,
    scratch: NDArray,
    table: NDArray,
    keys: NDArray,
    sums: NDArray,
) -> int:
    """Sum a central force by the pair of `labels`, which are by slot. Returns the number of keys, or -1 if too many."""
    count = 0
    for row in range(len(slots)):
        i, label = at(slots[row]), labels[slots[row]]
        for k in range(starts[row], starts[row + 1] if label else 0):
            entry = np.int64(entries[np.uint64(k)])
            first, d = (entry >> 8) * C, gaps(repeated(x, i), x, (entry >> 8) * (3 * C))
            g = evaluate(force_over_r, numbers, dot(d, d), types[slots[row]], types, first)
            others = load(labels, first)
            bits = entry & 0xFF & ~(g == 0.0) & ~(others == label) & ~(others == 0.0)
            if count + C > len(keys):
                return -1
            for c in range(3):
                store(scratch, c * C, g * d[c])
            while bits:
                lane = lowest_bit(bits)
                one, two = np.int64(label), np.int64(labels[np.uint64(first + lane)])
                place, count = row_for(min(one, two) << ID_BITS | max(one, two), table, keys, count)
                for c in range(3):
                    sums[place, c] += (1.0 if one < two else -1.0) * scratch[np.uint64(c * C + lane)]
                bits &= bits - 1
    return count


def _central(lists: Lists, force: PairForce, distance: int, labels: NDArray) -> tuple[NDArray, NDArray]:
    clusters, program, room = lists.clusters, force.force_over_r(distance), 4 * len(labels) + C
    places = clusters.x, clusters.types, labels.take(clusters.particle).astype(float) if len(labels) else np.zeros(0)
    while program:
        table, keys, sums = Keyed.room(room, 3)
        if (
            count := _add_between(
                program, program.numbers, *places, *lists.pairs[distance], np.empty(3 * C), table, keys, sums
            )
        ) >= 0:
            return keys[:count], sums[:count]
        room *= 4
    return np.zeros(0, np.int64), np.zeros((0, 3))


def _oriented(ids: NDArray, vectors: NDArray) -> tuple[NDArray, NDArray]:
    """The keys of pairs of ids, and their vectors as the lower id sees them."""
    first, second = ids
    return np.minimum(first, second) << ID_BITS | np.maximum(first, second), vectors * np.sign(second - first)[:, None]


def why_not_in_pairs(sites: System) -> str | None:
    """What keeps the forces on these sites from being split into pairs, if anything. Collective."""
    frame, mapping = sites.origin or (sites, None)
    forces = frame.field.forces if frame.field else frame.forces
    if mapping and (mapping.site_ids(frame) is None or "half_bond" in sites.particles):
        return "the sites share particles"
    if not forces:
        return "a file has only total forces. Give the fine system's own as [[force]]"
    if any(sites.count_terms(family) for family in sites.term_types):
        return "the sites are bonded"
    for force in forces:
        if force.with_charges or not (isinstance(force, PairForce) or force.family):
            return f"the force {force.label()} does not act in pairs"
    return None


def _forces_between(sites: System) -> Keyed:
    frame, mapping = sites.origin or (sites, None)
    field, labels = frame.field, mapping.site_ids(frame) if mapping else frame.particles["id"]
    if field is None:
        copy = frame.copy(frame.term_types)
        copy.particles["site"], field = labels, ForceField(copy, frame.forces)
        field.lists.rebuild()
        labels = copy.particles["site"]
    lists = field.lists
    labels = np.concatenate([labels, np.zeros(lists.system.particles.ghosts, np.int64)])
    lists.domain.halo.forward(labels)
    parts = [(np.zeros(0, np.int64), np.zeros((0, 3)))]
    for force, distance in itertools.product(field.forces, lists.pairs):
        if isinstance(force, PairForce):
            parts.append(_central(lists, force, distance, labels))
        if isinstance(force, Dissipative) and lists.is_moving and force.force_over_r(distance):
            pairs = lists.pairs_within(force.cutoff, distance, labels)
            parts.append(_oriented(labels[pairs.ends], force.friction_between(lists, distance, *pairs)))
    return Keyed.at_home(sites.comm, *map(np.concatenate, zip(*parts, strict=True)))


class SitePairs(NamedTuple):
    """All pairs within a cutoff, each on the rank of its lower id.

    `kinds` counts the pairs of types (a, b) with a <= b, and `e` points to the lower id, on which `force` acts.
    `everywhere` has the force of every pair that feels any, at any distance.
    """

    keys: NDArray
    kinds: NDArray
    r: NDArray
    e: NDArray
    force: NDArray
    everywhere: Keyed


class PairSplitter:
    def __init__(self, cutoff: float, what: str) -> None:
        self._cutoff, self._what = cutoff, what
        self._surroundings, self._checked = Surroundings(cutoff), False

    def check(self, sites: System) -> None:
        """Collective."""
        if reason := why_not_in_pairs(sites):
            raise InputError(
                f"{self._what} needs the force between each two sites, but {reason}. Or use force matching."
            )
        if self._cutoff > sites.box.half_width * (1 + 1e-9):
            raise InputError(
                f"{self._what}: the cutoff {self._cutoff:g} is more than half the box, {sites.box.half_width:g}. "
                "Shorten it."
            )
        if sites.comm.any(((sites.particles["id"] < 1) | (sites.particles["id"] >> ID_BITS > 0)).any()):
            raise InputError(f"{self._what} needs ids from 1 to {2**ID_BITS - 1}. Number the particles anew.")
        self._checked = True

    def __call__(self, sites: System) -> SitePairs:
        """Collective."""
        if not self._checked:
            self.check(sites)
        everywhere, lists, count = _forces_between(sites), self._surroundings.find(sites), len(sites.types)
        ends, d, r2 = lists.pairs_within(self._cutoff)
        keys, d = _oriented(lists.system.particles.with_ghosts("id")[ends], d)
        first, second = lists.system.particles.with_ghosts("type").take(ends)
        a, b = np.minimum(first, second), np.maximum(first, second)
        rows = {"key": keys, "kind": a * count - a * (a + 1) // 2 + b, "d": d, "r": np.sqrt(r2)}
        keys, kinds, d, r = sites.comm.route(rows, home_of(sites.comm, keys)).values()
        return SitePairs(keys, kinds, r, d / np.maximum(r, 1e-150)[:, None], everywhere.at(keys), everywhere)
