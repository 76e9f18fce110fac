"""The loops of pair friction with memory.

One particle of each pair holds it, chosen by their ids. `partners` lists the others' ids for each holder, and `state`
has for each of those the step at which it was last in range, and then the auxiliary variables by term, by one of two,
and by component: one along the pair, and a vector across it if there is transverse friction.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.compiled.lanes import store
from hpccg.compiled.random import four_normals
from hpccg.compiled.vector import W

BLOCK = 16 * W


@inline
def _holds(own: int, other: int) -> bool:
    return (own < other) == ((own + other) & 1 == 0)  # so that each holds half of its pairs


@kernel
def most_held(ids: NDArray, first: NDArray, last: NDArray, neighbours: NDArray) -> int:
    most = 0
    for i in range(len(first)):
        count = 0
        for k in range(first[i], last[i]):
            count += _holds(ids[i], ids[neighbours[k]])
        most = max(most, count)
    return most


@kernel
def relist(
    ids: NDArray,
    first: NDArray,
    last: NDArray,
    neighbours: NDArray,
    old_partners: NDArray,
    old_state: NDArray,
    partners: NDArray,
    state: NDArray,
    rows: NDArray,
) -> None:
    """Carry the state over to new lists. `rows` gets each partner's row, and comes as -1."""
    for i in range(len(first)):
        count = 0
        for k in range(first[i], last[i]):
            other = ids[neighbours[k]]
            if _holds(ids[i], other):
                partners[i, count], rows[i, count], state[i, count, 0] = other, neighbours[k], -2.0
                for old in range(old_partners.shape[1]):
                    # In a small box two images of a partner may be listed, of which only one is in range.
                    if old_partners[i, old] == other and old_state[i, old, 0] > state[i, count, 0]:
                        for n in range(state.shape[2]):
                            state[i, count, n] = old_state[i, old, n]
                count += 1


@kernel
def in_range(
    position: NDArray,
    velocity: NDArray,
    ids: NDArray,
    rows: NDArray,
    lag: float,
    cutoff: float,
    places: NDArray,
    keys: NDArray,
    drives: NDArray,
) -> int:
    """List the pairs in range now or a `lag` ago, with √φ times their velocity along and across, as it was then."""
    count = 0
    for i in range(len(rows)):
        for k in range(rows.shape[1]):
            j = rows[i, k]
            if j < 0:
                break
            now = then = rate = 0.0
            for d in range(3):
                gap, speed = position[i, d] - position[j, d], velocity[i, d] - velocity[j, d]
                now, then, rate = now + gap * gap, then + (gap - lag * speed) ** 2, rate + (gap - lag * speed) * speed
            if min(now, then) < cutoff * cutoff:
                r = math.sqrt(then) + 1e-150
                left = max(1 - r / cutoff, 0.0)
                weight = left * math.sqrt((4 - 3 * left) * left)
                places[count, 0], places[count, 1], keys[count] = i, k, (ids[i] << 32) + ids[j]
                drives[count, 0] = weight * rate / r
                for d in range(3):
                    speed = velocity[i, d] - velocity[j, d]
                    along = (position[i, d] - position[j, d] - lag * speed) / r * (rate / r)
                    drives[count, 1 + d] = weight * (speed - along)
                count += 1
    return count


@kernel
def _draw(key: int, keys: NDArray, first: int, count: int, step: int, noise: NDArray, start: int) -> None:
    for k in range(0, count, W):
        normal = four_normals(key, keys, first + k, step)
        for c in range(4):
            store(noise, start + c * BLOCK + k, normal[c])


@kernel
def advance(
    places: NDArray,
    keys: NDArray,
    drives: NDArray,
    rows: NDArray,
    types: NDArray,
    factors: NDArray,
    streams: NDArray,
    step: int,
    noise: NDArray,
    state: NDArray,
) -> None:
    """A step of the implicit midpoint rule. A pair that has just come into range starts from equilibrium.

    `factors`, by two types, term and component, holds the 2x2 decay, the gains of the drive and of the noise, and the
    spread in equilibrium.
    """
    terms, components = factors.shape[2], factors.shape[3]
    for n in range(len(places)):
        i, k = places[n, 0], places[n, 1]
        for term in range(terms * (state[i, k, 0] != step - 1)):
            for half in range(2):
                _draw(streams[term, 1 + half], keys, n, 1, step, noise, 0)
                for c in range(components):
                    spread = factors[types[i], types[rows[i, k]], term, c, 8]
                    state[i, k, 1 + (2 * term + half) * components + c] = spread * noise[c * BLOCK]
        state[i, k, 0] = step
    for first in range(0, len(places), BLOCK):
        count = min(BLOCK, len(places) - first)
        for term in range(terms):
            _draw(streams[term, 0], keys, first, count, step, noise, 4 * BLOCK * term)
        for n in range(count):
            i, k = np.uint64(places[first + n, 0]), np.uint64(places[first + n, 1])
            own, z = factors[np.uint32(types[i]), np.uint32(types[np.uint64(rows[i, k])])], state[i, k]
            for term in range(terms):
                for c in range(components):
                    a = np.uint64(1 + 2 * term * components + c)
                    b, f = a + np.uint64(components), own[term, c]
                    drive, kick = drives[np.uint64(first + n), c], noise[np.uint64((4 * term + c) * BLOCK + n)]
                    z[a], z[b] = (
                        f[0] * z[a] + f[1] * z[b] + f[4] * drive + f[6] * kick,
                        f[2] * z[a] + f[3] * z[b] + f[5] * drive + f[7] * kick,
                    )


@kernel
def pull(
    position: NDArray,
    rows: NDArray,
    types: NDArray,
    couplings: NDArray,
    cutoff: float,
    step: int,
    state: NDArray,
    sums: NDArray,
    force: NDArray,
    shares: NDArray,
) -> None:
    """Add to `force`, or if that is empty, give each holder's virial to `shares`."""
    components = couplings.shape[3]
    for i in range(len(rows)):
        for k in range(rows.shape[1]):
            j = rows[i, k]
            if j < 0:
                break
            if state[i, k, 0] != step:
                continue
            own, z = couplings[np.uint32(types[i]), np.uint32(types[j])], state[i, k]
            for c in range(components):
                value = 0.0
                for n in range(len(own)):
                    value += own[n, c] * z[np.uint64(1 + n * components + c)]
                sums[c] = value
            gap = position[i, 0] - position[j, 0], position[i, 1] - position[j, 1], position[i, 2] - position[j, 2]
            r = math.sqrt(gap[0] ** 2 + gap[1] ** 2 + gap[2] ** 2) + 1e-150
            left = max(1 - r / cutoff, 0.0)
            weight = left * math.sqrt((4 - 3 * left) * left)
            along = (sums[0] - (sums[1] * gap[0] + sums[2] * gap[1] + sums[3] * gap[2]) / r) / r
            for d in range(3):
                push = -weight * (along * gap[d] + sums[1 + d])
                if len(force):
                    force[i, d] += push
                    force[j, d] -= push
                else:
                    for e in range(d, 3):
                        shares[i, 1 + d if d == e else 3 + d + e] += push * gap[e]
