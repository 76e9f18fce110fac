"""The loops that serve every pair potential. The potential is inlined when they are compiled."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.cluster_lanes import SHIFT, C, load, splat
from hpccg.compiled.evaluation import evaluate, finish, look_ahead, times_charges
from hpccg.compiled.lanes import keep, store, total
from hpccg.neighbours.slots import add_lanes, at, dot, gaps, push_apart, repeated


@kernel
def add_pair_forces(
    force_over_r: Any,
    numbers: NDArray,
    x: NDArray,
    f: NDArray,
    notes: NDArray,
    types: NDArray,
    charges: NDArray,
    slots: NDArray,
    starts: NDArray,
    entries: NDArray,
) -> None:
    """f_i += g(r) (x_i - x_j) and f_j -= the same, with g = -U'(r) / r."""
    for row in range(len(slots)):
        i, kind = at(slots[row]), types[slots[row]]
        here = repeated(x, i)
        first, last = starts[row], starts[row + 1]
        for k in range(first, last):
            cluster = np.int64(entries[np.uint64(k)]) >> 8
            j, n = cluster * (3 * C), (k - first) * (3 * C)
            d = gaps(here, x, j)
            look_ahead(force_over_r, numbers, dot(d, d), kind, types, cluster * C, notes, n)
        force = splat(0.0), splat(0.0), splat(0.0)
        for k in range(first, last):
            entry = np.int64(entries[np.uint64(k)])
            j, n = (entry >> 8) * (3 * C), (k - first) * (3 * C)
            d = gaps(here, x, j)
            r2 = dot(d, d)
            g = finish(force_over_r, numbers, r2, kind, types, (entry >> 8) * C, notes, n)
            g = keep(entry, times_charges(force_over_r, g, charges, slots[row], (entry >> 8) * C))
            force = push_apart(f, j, force, g * d[0], g * d[1], g * d[2])
        add_lanes(f, i, force)


@kernel
def add_both_forces(
    coulomb: Any,
    coulomb_numbers: NDArray,
    plain: Any,
    plain_numbers: NDArray,
    acts_on: NDArray,
    x: NDArray,
    f: NDArray,
    types: NDArray,
    charges: NDArray,
    slots: NDArray,
    starts: NDArray,
    entries: NDArray,
) -> None:
    """The same for a Coulomb force and a plain one in one pass. The plain one `acts_on` only some types."""
    for row in range(len(slots)):
        i, kind = at(slots[row]), types[slots[row]]
        here = repeated(x, i)
        force = splat(0.0), splat(0.0), splat(0.0)
        has_both = acts_on[np.uint64(kind)]
        for k in range(starts[row], starts[row + 1]):
            entry = np.int64(entries[np.uint64(k)])
            j, first = (entry >> 8) * (3 * C), (entry >> 8) * C
            d = gaps(here, x, j)
            r2 = dot(d, d)
            g = times_charges(
                coulomb, evaluate(coulomb, coulomb_numbers, r2, 0, types, first), charges, slots[row], first
            )
            if has_both:
                g = g + evaluate(plain, plain_numbers, r2, kind, types, first)
            g = keep(entry, g)
            force = push_apart(f, j, force, g * d[0], g * d[1], g * d[2])
        add_lanes(f, i, force)


@kernel
def measure_pairs(
    energy: Any,
    energy_numbers: NDArray,
    force_over_r: Any,
    numbers: NDArray,
    x: NDArray,
    types: NDArray,
    charges: NDArray,
    slots: NDArray,
    starts: NDArray,
    entries: NDArray,
    sums: NDArray,
) -> None:
    """Add the energy, and the virial's xx, yy, zz, xy, xz and yz, to `sums`."""
    u = xx = yy = zz = xy = xz = yz = splat(0.0)
    for row in range(len(slots)):
        i, kind = at(slots[row]), types[slots[row]]
        here = repeated(x, i)
        for k in range(starts[row], starts[row + 1]):
            entry = np.int64(entries[np.uint64(k)])
            j = (entry >> 8) * (3 * C)
            dx, dy, dz = d = gaps(here, x, j)
            r2 = dot(d, d)
            first = (entry >> 8) * C
            both = times_charges(energy, splat(1.0), charges, slots[row], first)
            u += keep(entry, both * evaluate(energy, energy_numbers, r2, kind, types, first))
            g = keep(entry, both * evaluate(force_over_r, numbers, r2, kind, types, first))
            xx, yy, zz = xx + g * dx * dx, yy + g * dy * dy, zz + g * dz * dz
            xy, xz, yz = xy + g * dx * dy, xz + g * dx * dz, yz + g * dy * dz
    for k, value in enumerate((u, xx, yy, zz, xy, xz, yz)):
        sums[k] += total(value)


@kernel
def share_pairs(
    energy: Any,
    energy_numbers: NDArray,
    force_over_r: Any,
    numbers: NDArray,
    x: NDArray,
    types: NDArray,
    charges: NDArray,
    slots: NDArray,
    starts: NDArray,
    entries: NDArray,
    sums: NDArray,
) -> None:
    """Add the same seven of each pair to both its particles, in flat `sums` of shape (clusters, 7, lanes)."""
    for row in range(len(slots)):
        slot = np.int64(slots[row])
        i, own = at(slot), (slot >> SHIFT) * (7 * C) + (slot & (C - 1))
        for k in range(starts[row], starts[row + 1]):
            entry = np.int64(entries[np.uint64(k)])
            j, first = (entry >> 8) * (3 * C), (entry >> 8) * C
            dx, dy, dz = d = gaps(repeated(x, i), x, j)
            r2 = dot(d, d)
            both = times_charges(energy, splat(1.0), charges, slot, first)
            u = keep(entry, both * evaluate(energy, energy_numbers, r2, types[slot], types, first))
            g = keep(entry, both * evaluate(force_over_r, numbers, r2, types[slot], types, first))
            for n, value in enumerate(
                (u, g * dx * dx, g * dy * dy, g * dz * dz, g * dx * dy, g * dx * dz, g * dy * dz)
            ):
                store(sums, 7 * first + n * C, load(sums, 7 * first + n * C) + value)
                sums[own + n * C] += total(value)
