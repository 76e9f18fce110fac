"""The loops over the links between particles and the sites that own a share of them.

Link k of particle i joins it to the site sites[k]. With d = r_i - R_I, the weight w(d), its gradient g and the sum W of
the particle's weights, a row of `links` holds d, the share f = w / W, and g / W.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.compiled.program import cubic_pieces

REACH = 2.0  # of the weight, in cell radii
INTERVALS = 2048
SOFTNESS, EDGE, EDGE_WIDTH = 0.9, 1.4, 0.3


def weight_table() -> NDArray:
    """Cubics for w = (1 - tanh((x - 1) / s)) erfc((x - b) / γ) / 4, less its value at the reach: it has no jump."""
    from scipy.special import erfc

    x = np.linspace(0.0, REACH, INTERVALS + 1)
    inner, outer = np.tanh((x - 1) / SOFTNESS), erfc((x - EDGE) / EDGE_WIDTH)
    bell = 2 * np.exp(-(((x - EDGE) / EDGE_WIDTH) ** 2)) / (EDGE_WIDTH * math.sqrt(math.pi))
    weight, slope = (1 - inner) * outer / 4, -((1 - inner**2) * outer / SOFTNESS + (1 - inner) * bell) / 4
    return np.ascontiguousarray(cubic_pieces(weight - weight[-1], slope * x[1]).reshape(-1, 4))


@inline
def _cell(value: float, low: float, per_length: float, count: int) -> int:
    return min(max(int((value - low) * per_length), 0), count - 1)


@kernel
def bin_sites(
    centres: NDArray, low: NDArray, per_length: float, shape: NDArray, bins: NDArray, starts: NDArray, order: NDArray
) -> None:
    """Bin b then holds the sites order[starts[b] : starts[b + 1]]. `starts` comes as zeros, two more than the bins."""
    for j in range(len(centres)):
        place = 0
        for d in range(3):
            place = place * shape[d] + _cell(centres[j, d], low[d], per_length, shape[d])
        bins[j] = place
        starts[place + 2] += 1
    for b in range(2, len(starts)):
        starts[b] += starts[b - 1]
    for j in range(len(centres)):
        order[starts[bins[j] + 1]] = j
        starts[bins[j] + 1] += 1


@kernel
def find_links(
    position: NDArray,
    binned: NDArray,
    order: NDArray,
    low: NDArray,
    per_length: float,
    shape: NDArray,
    starts: NDArray,
    reach: float,
    edges: NDArray,
    sites: NDArray,
) -> bool:
    """Point i has the links from edges[i] to edges[i + 1]. `binned` is the centres in `order`. False if out of room."""
    count = edges[0] = 0
    for i in range(len(position)):
        x, y, z = position[i, 0], position[i, 1], position[i, 2]
        bottom, top = _cell(z - reach, low[2], per_length, shape[2]), _cell(z + reach, low[2], per_length, shape[2])
        b0, b1 = _cell(y - reach, low[1], per_length, shape[1]), _cell(y + reach, low[1], per_length, shape[1])
        for a in range(
            _cell(x - reach, low[0], per_length, shape[0]), _cell(x + reach, low[0], per_length, shape[0]) + 1
        ):
            for b in range(b0, b1 + 1):
                column = (a * shape[1] + b) * shape[2]
                first, last = starts[np.uint64(column + bottom)], starts[np.uint64(column + top + 1)]
                if count + last - first >= len(sites):
                    return False
                for n in range(first, last):
                    j = np.uint64(n)
                    sites[np.uint64(count)] = order[j]
                    count += (x - binned[j, 0]) ** 2 + (y - binned[j, 1]) ** 2 + (z - binned[j, 2]) ** 2 < reach * reach
        edges[i + 1] = count
    return True


@kernel
def weigh(
    position: NDArray,
    mass: NDArray,
    centres: NDArray,
    edges: NDArray,
    sites: NDArray,
    table: NDArray,
    per_length: float,
    links: NDArray,
    moments: NDArray,
) -> None:
    """Fill `links`, and add Σ m f d and Σ m f to each site's `moments`."""
    for i in range(len(position)):
        total = 1e-300
        for n in range(edges[i], edges[i + 1]):
            k = np.uint64(n)
            j = sites[k]
            x, y, z = position[i, 0] - centres[j, 0], position[i, 1] - centres[j, 1], position[i, 2] - centres[j, 2]
            r = math.sqrt(x * x + y * y + z * z + 1e-300)
            piece = np.uint32(min(int(r * per_length), len(table) - 1))
            t = r * per_length - piece
            w = ((table[piece, 3] * t + table[piece, 2]) * t + table[piece, 1]) * t + table[piece, 0]
            slope = ((3 * table[piece, 3] * t + 2 * table[piece, 2]) * t + table[piece, 1]) * per_length / r
            links[k, 0], links[k, 1], links[k, 2], links[k, 3] = x, y, z, w
            links[k, 4], links[k, 5], links[k, 6] = slope * x, slope * y, slope * z
            total += w
        scale = 1 / total
        for n in range(edges[i], edges[i + 1]):
            k = np.uint64(n)
            for c in range(3, 7):
                links[k, c] *= scale
            for c in range(3):
                moments[sites[k], c] += mass[i] * links[k, 3] * links[k, c]
            moments[sites[k], 3] += mass[i] * links[k, 3]


@kernel
def add_particle_terms(
    velocity: NDArray, mass: NDArray, edges: NDArray, sites: NDArray, links: NDArray, coupling: float, out: NDArray
) -> None:
    """Add Φ (C + λN) v."""
    for i in range(len(mass)):
        x, y, z, total = velocity[i, 0], velocity[i, 1], velocity[i, 2], 0.0
        for n in range(edges[i], edges[i + 1]):
            k = np.uint64(n)
            total += links[k, 4] * x + links[k, 5] * y + links[k, 6] * z
        for n in range(edges[i], edges[i + 1]):
            k = np.uint64(n)
            gain = coupling * (links[k, 4] * x + links[k, 5] * y + links[k, 6] * z - links[k, 3] * total)
            for c in range(3):
                out[sites[k], c] += mass[i] * (links[k, 3] * velocity[i, c] + gain * links[k, c])


@kernel
def add_site_terms(
    motion: NDArray, mass: NDArray, edges: NDArray, sites: NDArray, links: NDArray, rates: NDArray, out: NDArray
) -> None:
    """Add -Φ M times the sites' `motion`. `rates` is scratch for the links of one particle."""
    for i in range(len(mass)):
        first, total = edges[i], 0.0
        for n in range(edges[i + 1] - first):
            k = np.uint64(first + n)
            j = sites[k]
            rate = links[k, 4] * motion[j, 0] + links[k, 5] * motion[j, 1] + links[k, 6] * motion[j, 2]
            rates[np.uint64(n)] = rate
            total += rate
        for n in range(edges[i + 1] - first):
            k = np.uint64(first + n)
            j, gain = sites[k], mass[i] * (rates[np.uint64(n)] - links[k, 3] * total)
            x, y, z = gain * links[k, 0], gain * links[k, 1], gain * links[k, 2]
            out[j, 0], out[j, 1], out[j, 2] = out[j, 0] + x, out[j, 1] + y, out[j, 2] + z


@kernel
def nearest(centres: NDArray, edges: NDArray, sites: NDArray, squares: NDArray, others: NDArray) -> None:
    """From links between sites: the nearest other to each, where it is nearer than its entry of `squares`."""
    for i in range(len(squares)):
        for k in range(edges[i], edges[i + 1]):
            j, r2 = sites[k], 0.0
            for d in range(3):
                r2 += (centres[i, d] - centres[j, d]) ** 2
            if j != i and r2 < squares[i]:
                squares[i], others[i] = r2, j
