"""Energies and forces by direct sums over all images, sharing no code with the engine."""

import itertools

import numpy as np
from scipy.sparse import coo_matrix, csgraph


def lennard_jones(r, epsilon=1.0, sigma=1.0):
    """U and -dU/dr."""
    s6 = (sigma / r) ** 6
    return 4 * epsilon * (s6 * s6 - s6), 24 * epsilon * (2 * s6 * s6 - s6) / r


def fene(r, k=30.0, r0=1.5):
    energy, force = lennard_jones(r)
    near = r < 2 ** (1 / 6)
    stretch = 1 - (r / r0) ** 2
    return -0.5 * k * r0**2 * np.log(stretch) + near * (energy + 1), -k * r / stretch + near * force


def _sum(count, i, j, d, energy, force):
    r = np.linalg.norm(d, axis=1)
    pull = (force / r)[:, None] * d
    forces = np.zeros((count, 3))
    np.add.at(forces, i, pull)
    np.add.at(forces, j, -pull)
    return energy.sum(), forces, d.T @ pull


def _lengths(box):
    return box.lengths, np.arange(3) < box.dimensions


def all_pairs(position, box, cutoff):
    """(i, j, x_i - x_j, whether it is the nearest image) for every ordered pair within the cutoff."""
    lengths, periodic = _lengths(box)
    nearest = position[:, None] - position
    nearest -= np.rint(nearest / lengths) * lengths * periodic
    found = []
    for turns in itertools.product(*(range(-n, n + 1) for n in (cutoff / lengths + 0.5).astype(int) * periodic)):
        d = nearest + lengths * turns
        inside = (d * d).sum(axis=2) < cutoff**2
        if not any(turns):
            np.fill_diagonal(inside, False)
        found.append((*np.nonzero(inside), d[inside], np.full(inside.sum(), not any(turns))))
    return map(np.concatenate, zip(*found, strict=True))


def pair_sum(position, box, cutoff, potential, weights=None):
    """Energy, forces and virial. `potential(r, i, j)` gives U and -dU/dr; `weights[i, j]` acts on nearest images."""
    i, j, d, nearest = all_pairs(position, box, cutoff)
    weight = 0.5 * (np.ones(len(i)) if weights is None else np.where(nearest, weights[i, j], 1.0))
    energy, force = potential(np.linalg.norm(d, axis=1), i, j)
    return _sum(len(position), i, j, d, weight * energy, weight * force)


def bond_sum(position, box, bonds, potential):
    """As `pair_sum`, for bonds given as pairs of ids from 1."""
    lengths, periodic = _lengths(box)
    i, j = (np.asarray(bonds) - 1).T
    d = position[i] - position[j]
    d -= np.rint(d / lengths) * lengths * periodic
    return _sum(len(position), i, j, d, *potential(np.linalg.norm(d, axis=1)))


def special_weights(count, bonds, weights):
    graph = coo_matrix((np.ones(len(bonds)), (np.asarray(bonds) - 1).T), shape=(count, count))
    apart = np.minimum(csgraph.shortest_path(graph, directed=False, unweighted=True), 4).astype(int)
    return np.array([1.0, *weights, 1.0])[apart]


def assert_matches(simulation, *parts, tolerance=1e-11):
    """The simulation's energy, forces and virial are the sum of these parts."""
    energy, forces, virial = map(sum, zip(*parts, strict=True))
    thermo = simulation.thermo()
    found = simulation.system.gather("force")["force"]
    np.testing.assert_allclose(thermo.potential, energy, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(found, forces, rtol=0, atol=tolerance * max(np.abs(forces).max(), 1))
    np.testing.assert_allclose(thermo.virial, virial, rtol=0, atol=tolerance * max(np.abs(virial).max(), 1))


def mean_and_error(series, blocks=20):
    means = np.reshape(series[: len(series) // blocks * blocks], (blocks, -1)).mean(axis=1)
    return means.mean(), means.std(ddof=1) / np.sqrt(blocks)
