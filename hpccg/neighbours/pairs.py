"""Cluster-pair lists: for each owned particle, the clusters in reach, and which of their lanes count.

An entry is (cluster << 8 | lane bits). A bonded neighbour's bit is cleared, so exclusions cost the force loop nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.cluster_lanes import SHIFT, C, load, splat
from hpccg.compiled.lanes import lowest_bit
from hpccg.neighbours.clusters import Clusters
from hpccg.neighbours.slots import at, dot, gaps, repeated
from hpccg.system.box import Box
from hpccg.system.topology import EXCLUDED


class PairList(NamedTuple):
    """Row k pairs the particle in `slots[k]` with entries[starts[k] : starts[k + 1]]."""

    slots: NDArray
    starts: NDArray
    entries: NDArray


@kernel
def _bounding_boxes(x: NDArray, particle: NDArray, axes: NDArray, boxes: NDArray) -> None:
    for cluster in range(len(boxes)):
        for k in range(3):
            first = cluster * 3 * C + axes[k] * C
            low = high = x[np.uint64(first)]
            for lane in range(1, C):
                value = x[np.uint64(first + lane)] if particle[np.uint64(cluster * C + lane)] >= 0 else low
                low, high = value if value < low else low, value if value > high else high
            boxes[cluster, k], boxes[cluster, 3 + k] = low, high


@kernel
def _search(
    x: NDArray,
    particle: NDArray,
    bins: NDArray,
    origin: NDArray,
    density: NDArray,
    boxes: NDArray,
    reach: float,
    both_ways: bool,
    near: NDArray,
    slots: NDArray,
    starts: NDArray,
    entries: NDArray,
) -> int:
    """Fill the list, and return the number of entries, or -1 if they did not fit."""
    _, rows, columns, height = bins.shape
    reach2 = reach * reach
    count = row = 0
    starts[0] = 0
    for own_a in range(rows):
        for own_b in range(columns):
            for own in range(bins[0, own_a, own_b, 0] >> SHIFT, (bins[0, own_a, own_b, height - 1] + C - 1) >> SHIFT):
                a0, b0, c0, a1, b1, c1 = (
                    boxes[own, 0],
                    boxes[own, 1],
                    boxes[own, 2],
                    boxes[own, 3],
                    boxes[own, 4],
                    boxes[own, 5],
                )
                bottom = np.uint64(max(int((c0 - reach - origin[2]) * density[2]), 0))
                top = np.uint64(min(int((c1 + reach - origin[2]) * density[2]) + 1, height - 1))
                a_first, a_last = (
                    max(int((a0 - reach - origin[0]) * density[0]), 0),
                    min(int((a1 + reach - origin[0]) * density[0]), rows - 1),
                )
                b_first, b_last = (
                    max(int((b0 - reach - origin[1]) * density[1]), 0),
                    min(int((b1 + reach - origin[1]) * density[1]), columns - 1),
                )
                found = 0
                for group in range(2):
                    half = group == 0 and not both_ways
                    for a in range(own_a if half else a_first, a_last + 1):
                        for b in range(own_b if half and a == own_a else b_first, b_last + 1):
                            begin, end = (
                                bins[group, np.uint64(a), np.uint64(b), bottom],
                                bins[group, np.uint64(a), np.uint64(b), top],
                            )
                            if begin == end:
                                continue
                            for other in range(max(begin >> SHIFT, own + 1 if half else 0), (end + C - 1) >> SHIFT):
                                j = np.uint64(other)
                                da = max(boxes[j, 0] - a1, a0 - boxes[j, 3], 0.0)
                                db = max(boxes[j, 1] - b1, b0 - boxes[j, 4], 0.0)
                                dc = max(boxes[j, 2] - c1, c0 - boxes[j, 5], 0.0)
                                near[np.uint64(found)] = other
                                found += (da * da + db * db + dc * dc < reach2) & (other != own)
                if count + C * (found + 1) > len(entries):
                    return -1
                for slot in range(own * C, own * C + C):
                    if particle[np.uint64(slot)] < 0:
                        break
                    here = repeated(x, at(slot))
                    d = gaps(here, x, own * 3 * C)
                    hits = (dot(d, d) < reach2) & (~(1 << (slot & (C - 1))) if both_ways else 0xFE << (slot & (C - 1)))
                    entries[np.uint64(count)] = own << 8 | hits
                    count += hits != 0
                    for n in range(found):
                        other = near[n]
                        d = gaps(here, x, other * 3 * C)
                        hits = dot(d, d) < reach2
                        entries[np.uint64(count)] = other << 8 | hits
                        count += hits != 0
                    slots[row] = slot
                    row += 1
                    starts[row] = count
    return count


@kernel
def _label_slots(particle: NDArray, ids: NDArray, slot_ids: NDArray) -> None:
    for slot in range(len(particle)):
        slot_ids[slot] = ids[particle[slot]]


@kernel
def _separate(
    x: NDArray,
    particle: NDArray,
    slot_ids: NDArray,
    special: NDArray,
    kept: NDArray,
    inverse: NDArray,
    small_box: bool,
    slots: NDArray,
    starts: NDArray,
    entries: NDArray,
    taken: NDArray,
) -> int:
    """Clear the bits of bonded neighbours. Those at a `kept` distance go to `taken` as (slot, entry, distance)."""
    count = 0
    for row in range(len(slots)):
        i = np.uint32(particle[slots[row]])
        for n in range(special.shape[1]):
            partner = special[i, n, 0]
            if partner < 0:
                break
            wanted, distance = splat(partner), special[i, n, 1]
            for k in range(starts[row], starts[row + 1]):
                entry = np.int64(entries[np.uint64(k)])
                bits = (load(slot_ids, (entry >> 8) * C) == wanted) & entry
                if small_box:  # only the nearest image is the bonded one
                    rest = bits
                    while rest:
                        lane = lowest_bit(rest)
                        rest &= rest - 1
                        for d in range(3):
                            fraction = 0.0
                            for e in range(3):
                                fraction += (
                                    x[at(slots[row]) + e * C] - x[at((entry >> 8) * C + lane) + e * C]
                                ) * inverse[e, d]
                            if abs(fraction) > 0.5:
                                bits &= ~(1 << lane)
                entries[np.uint64(k)] = entry ^ bits
                if kept[distance] and bits and count < len(taken):
                    taken[count, 0], taken[count, 1], taken[count, 2] = slots[row], entry & ~0xFF | bits, distance
                    count += 1
    return count


class PairSearch:
    """Builds lists into buffers that it keeps."""

    def __init__(self) -> None:
        self._entries = np.empty(0, np.uint32)

    def find(self, clusters: Clusters, owned: int, reach: float, both_ways: bool = False) -> PairList:
        """The pairs within `reach`: each once, or with `both_ways` every neighbour of every owned particle."""
        count = len(clusters.particle) // C
        boxes = np.empty((count, 6))
        _bounding_boxes(clusters.x, clusters.particle, clusters.axes, boxes)
        slots, starts = np.empty(owned, np.uint32), np.empty(owned + 1, np.int64)
        near = np.empty(count + 1, np.int32)
        while (
            used := _search(
                clusters.x,
                clusters.particle,
                clusters.starts,
                clusters.origin,
                clusters.density,
                boxes,
                reach,
                both_ways,
                near,
                slots,
                starts,
                self._entries,
            )
        ) < 0:
            self._entries = np.empty(max(2 * len(self._entries), 32 * owned), np.uint32)  # untouched pages cost nothing
        return PairList(slots, starts, self._entries[:used])


def separate_bonded(
    pairs: PairList, clusters: Clusters, ids: NDArray, special: NDArray, kept: list[int], box: Box, reach: float
) -> dict[int, PairList]:
    """Take the `special` neighbours out of `pairs`. Returns a list for each of the bond distances in `kept`."""
    slot_ids = np.empty(len(clusters.particle))
    _label_slots(clusters.particle, ids, slot_ids)
    taken = np.empty((2 * special.shape[0] * special.shape[1] if kept else 0, 3), np.int64)
    is_kept = np.array([distance in kept for distance in range(EXCLUDED + 1)])
    in_periods, is_small = box.inverse * box.wraps, reach > box.half_width
    count = _separate(clusters.x, clusters.particle, slot_ids, special, is_kept, in_periods, is_small, *pairs, taken)
    lists = {}
    for distance in kept:
        rows = taken[:count][taken[:count, 2] == distance]
        lists[distance] = PairList(rows[:, 0].astype(np.uint32), np.arange(len(rows) + 1), rows[:, 1].astype(np.uint32))
    return lists
