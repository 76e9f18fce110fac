"""All that a held field does to particles: it sums their moments by element, and changes their velocities.

The moments are the sums of p^i q^j, at the index i + 4 j, times each of six weights. Products of up to three shape
functions are sums of these, so everything else is algebra on the elements.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.compiled.lanes import all_equal, choose, load, load_triples, splat, store, store_triples
from hpccg.compiled.vector import W

TWICE_KINETIC, MASS, COUNT, MOMENTUM = range(4)  # the weights; momentum has three
WEIGHTS, POWERS = 6, 2 * W


@inline
def _with(sums: Any, powers: Any, share: float, m: float, x: float, y: float, z: float) -> Any:
    """The running sums of all the weights but the first, with one more particle."""
    heavy = powers * m
    return sums[0] + heavy, sums[1] + powers * share, sums[2] + heavy * x, sums[3] + heavy * y, sums[4] + heavy * z


@inline
def _flush(moments: NDArray, at: int, twice_kinetic: Any, others: Any) -> None:
    store(moments, at, load(moments, at) + twice_kinetic)
    for k in range(WEIGHTS - 1):
        store(moments, at + (k + 1) * POWERS, load(moments, at + (k + 1) * POWERS) + others[k])


@kernel
def add_moments(
    element: NDArray,
    p: NDArray,
    q: NDArray,
    on_line: bool,
    in_full: bool,
    v: NDArray,
    mass: NDArray,
    types: NDArray,
    shares: NDArray,
    moments: NDArray,
) -> None:
    """Unless `in_full`, only the kinetic energy gets the upper eight powers. Runs in one element stay in registers.

    A particle counts for the share that its type has of a free particle's degrees of freedom.
    """
    i, zero = 0, splat(0.0)
    while i < len(mass):
        e, lower, upper = element[np.uint64(i)], zero, zero
        lowers = uppers = (zero, zero, zero, zero, zero)
        while i < len(mass) and element[np.uint64(i)] == e:
            x, y, z, m = v[np.uint64(3 * i)], v[np.uint64(3 * i + 1)], v[np.uint64(3 * i + 2)], mass[np.uint64(i)]
            first, share = p[np.uint64(i)], shares[np.uint32(types[np.uint64(i)])]
            fourth = (first * first) ** 2 if on_line else q[np.uint64(i)]
            powers = choose(0xAA, first, 1.0) * choose(0xCC, first * first, 1.0) * choose(0xF0, fourth, 1.0)
            higher, twice_kinetic = powers * (fourth * fourth), m * (x * x + y * y + z * z)
            lower, upper = lower + powers * twice_kinetic, upper + higher * twice_kinetic
            lowers = _with(lowers, powers, share, m, x, y, z)
            if in_full:
                uppers = _with(uppers, higher, share, m, x, y, z)
            i += 1
        _flush(moments, np.int64(e) * WEIGHTS * POWERS, lower, lowers)
        _flush(moments, np.int64(e) * WEIGHTS * POWERS + W, upper, uppers)


@inline
def _value(field: NDArray, e: int, p: Any, q: Any, on_line: bool) -> Any:
    return field[e, 0] + field[e, 1] * p + (p * p if on_line else q) * (field[e, 2] + field[e, 3] * p)


@inline
def _damped(friction: Any, shift: NDArray, x: Any, y: Any, z: Any) -> Any:
    """The new velocity, and the gain in its square."""
    a, b, c = x - friction * x - shift[0], y - friction * y - shift[1], z - friction * z - shift[2]
    return a, b, c, a * a + b * b + c * c - (x * x + y * y + z * z)


@kernel
def damp(
    element: NDArray,
    p: NDArray,
    q: NDArray,
    on_line: bool,
    friction: NDArray,
    shift: NDArray,
    v: NDArray,
    mass: NDArray,
    energy_per_mv2: float,
    heat: NDArray,
) -> None:
    """v <- (1 - friction) v - shift, with the change of kinetic energy added to `heat`."""
    for start in range(0, len(mass), W):
        if start + W <= len(mass) and all_equal(element, start):
            xs, ys, zs = load_triples(v, 3 * start)
            frictions = _value(friction, element[start], load(p, start), load(q, start), on_line)
            xs, ys, zs, gains = _damped(frictions, shift, xs, ys, zs)
            store_triples(v, 3 * start, xs, ys, zs)
            store(heat, start, load(heat, start) + 0.5 * energy_per_mv2 * load(mass, start) * gains)
            continue
        for n in range(start, min(start + W, len(mass))):
            i, a, b, c = np.uint64(n), np.uint64(3 * n), np.uint64(3 * n + 1), np.uint64(3 * n + 2)
            v[a], v[b], v[c], gain = _damped(_value(friction, element[i], p[i], q[i], on_line), shift, v[a], v[b], v[c])
            heat[i] += 0.5 * energy_per_mv2 * mass[i] * gain


@kernel
def evaluate_field(element: NDArray, p: NDArray, q: NDArray, on_line: bool, field: NDArray, out: NDArray) -> None:
    for i in range(len(out)):
        out[i] = _value(field, element[i], p[i], q[i], on_line)


@kernel
def add_power(
    element: NDArray,
    p: NDArray,
    q: NDArray,
    on_line: bool,
    slopes: NDArray,
    axes: NDArray,
    energy: NDArray,
    v: NDArray,
    f: NDArray,
    mass: NDArray,
    per_energy: float,
    power: NDArray,
) -> None:
    """For each monomial s, add s (v·f - dE/dt) + ds/dt (e - E) along each particle's path, at a fixed field E."""
    for i in range(len(mass)):
        e, u = element[i], p[i]
        u_rate = slopes[0, i] * v[i, axes[0]]
        w = u * u if on_line else q[i]
        w_rate = 2 * u * u_rate if on_line else slopes[1, i] * v[i, axes[1]]
        values, rates = (1.0, u, w, u * w), (0.0, u_rate, w_rate, u_rate * w + u * w_rate)
        work = excess = 0.0
        for d in range(3):
            work += per_energy * v[i, d] * f[i, d]
            excess += 0.5 * mass[i] * v[i, d] ** 2
        for k in range(4):
            work -= energy[e, k] * rates[k]
            excess -= energy[e, k] * values[k]
        for k in range(4):
            power[e, k] += values[k] * work + rates[k] * excess
