"""The SIMD loop of pair friction and its noise.

With the weights w∥ = √γ∥ and w⊥ = √γ⊥, the force on i from j is

    f(r) e + (w∥ σ ξ - w∥² v) along e + (w⊥ σ ξ - w⊥² v) across e,    v = v_i - v_j,    σ = √(2 kT / dt)
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.cluster_lanes import C, splat
from hpccg.compiled.evaluation import evaluate
from hpccg.compiled.lanes import keep, sqrt
from hpccg.compiled.random import pair_noise
from hpccg.neighbours.slots import add_lanes, at, dot, gaps, push_apart, repeated

COINCIDENT = 1e-20  # a squared distance at which a pair has no direction


@kernel
def add_friction(
    push: Any,
    push_numbers: NDArray,
    radial: Any,
    radial_numbers: NDArray,
    across: Any,
    across_numbers: NDArray,
    size: float,
    depth: float,
    x: NDArray,
    v: NDArray,
    f: NDArray,
    tokens: NDArray,
    types: NDArray,
    slots: NDArray,
    starts: NDArray,
    entries: NDArray,
) -> None:
    """`across` is None where there is no transverse friction. `size` is σ, and `depth` scales the noise along z."""
    for row in range(len(slots)):
        slot = np.int64(slots[row])
        i, kind = at(slot), types[np.uint64(slot)]
        force = splat(0.0), splat(0.0), splat(0.0)
        for k in range(starts[row], starts[row + 1]):
            entry = np.int64(entries[np.uint64(k)])
            j, first = (entry >> 8) * (3 * C), (entry >> 8) * C
            d = gaps(repeated(x, i), x, j)
            r2 = dot(d, d)
            u = gaps(repeated(v, i), v, j)
            approach, inverse2 = dot(d, u), 1.0 / r2
            bits, noise = entry & (r2 > COINCIDENT), pair_noise(tokens, slot, first)
            g = evaluate(push, push_numbers, r2, kind, types, first)
            w = evaluate(radial, radial_numbers, r2, kind, types, first)
            if across is None:
                g = keep(bits, g + w * inverse2 * (size * noise[3] * sqrt(r2) - w * approach))
                gx, gy, gz = g * d[0], g * d[1], g * d[2]
            else:
                kx, ky, kz = size * noise[0], size * noise[1], size * depth * noise[2]
                side = keep(bits, evaluate(across, across_numbers, r2, kind, types, first))
                along = d[0] * kx + d[1] * ky + d[2] * kz
                g = keep(bits, g + (w - side) * (along - (w + side) * approach) * inverse2)
                gx = g * d[0] + side * (kx - side * u[0])
                gy = g * d[1] + side * (ky - side * u[1])
                gz = g * d[2] + side * (kz - side * u[2])
            force = push_apart(f, j, force, gx, gy, gz)
        add_lanes(f, i, force)
