"""Tilted and closed boxes, with direct sums over their images that share no code with the engine."""

import itertools

import numpy as np
from scipy.special import erf, erfc

import hpccg

VOIGT = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])  # xx, yy, zz, xy, xz, yz


def random_box(rng, shortest, longest, tilt, periodic=(True, True, True)):
    """Each tilt is up to `tilt` times its length, or 0 where a closed side needs that."""
    lengths = rng.uniform(shortest, longest, 3)
    tilts = rng.uniform(-tilt, tilt, 3) * lengths[[0, 0, 1]] * np.array(periodic)[[0, 0, 1]]
    return hpccg.Box(lengths, rng.uniform(-5, 5, 3), tilts, periodic)


def spread_out(rng, box, spacing):
    """Positions near a rectangular grid. It fills a brick that tiles space as the cell does, however tilted."""
    counts = np.maximum((box.lengths / spacing).astype(int), 1)
    grid = np.indices(counts).reshape(3, -1).T + 0.5
    return box.origin + (grid + rng.uniform(-0.08, 0.08, grid.shape)) * box.lengths / counts


def charged_chains(comm, box, net=0.0):
    """Chains of three charged beads, which cross the periodic faces. The charges sum to `net`."""
    rng = np.random.default_rng(2)
    position = spread_out(rng, box, 1.14)
    ids = np.arange(1, len(position) + 1)
    is_bond = (np.linalg.norm(np.diff(position, axis=0), axis=1) < 1.6) & (ids[:-1] % 3 > 0)
    charge = rng.normal(size=len(ids)) + 0.1 * position[:, 2]
    system = hpccg.System.from_arrays(
        box,
        position + 0.5 * np.array(box.periodic),
        charge=charge - charge.mean() + net / len(ids),
        molecule=np.cumsum(np.append(True, ~is_bond)),
        bonds=np.column_stack([ids[:-1], ids[1:]])[is_bond],
        comm=comm,
    )
    system.set_special(lj=[0, 1, 1], coulomb=[0, 0.5, 1])
    return system


def pairs_within(position, box, cutoff):
    """i, j and x_i - x_j for every ordered pair and image within the cutoff."""
    inverse, periodic = np.linalg.inv(box.cell), np.array(box.periodic)
    gaps = position[:, None] - position
    gaps -= (np.rint(gaps @ inverse) * periodic) @ box.cell
    most = (cutoff * np.linalg.norm(inverse, axis=0) + 0.5).astype(int) * periodic
    found = []
    for turns in itertools.product(*(range(-n, n + 1) for n in most)):
        d = gaps + np.array(turns) @ box.cell
        squares = (d * d).sum(axis=2)
        inside = (squares > 0) & (squares < cutoff**2)
        found.append((*np.nonzero(inside), d[inside]))
    return [np.concatenate(each) for each in zip(*found, strict=True)]


def central_sum(count, i, j, d, energy, force):
    """The energy, forces and virial of ordered pairs, each with its U and -dU/dr."""
    pull = (force / np.linalg.norm(d, axis=1))[:, None] * d
    forces = np.zeros((count, 3))
    np.add.at(forces, i, pull)
    return 0.5 * energy.sum(), forces, 0.5 * d.T @ pull


def _screened_energy(position, charge, box, alpha):
    i, j, d = pairs_within(position, box, 6 / alpha)
    r = np.linalg.norm(d, axis=1)
    return 0.5 * (charge[i] * charge[j] * erfc(alpha * r) / r).sum() - alpha / np.sqrt(np.pi) * (charge @ charge)


def _waves(vectors, longest):
    most = (longest * np.linalg.norm(vectors, axis=1) / (2 * np.pi)).astype(int)
    n = np.array(list(itertools.product(*(range(-m, m + 1) for m in most))))
    k = 2 * np.pi * n[n.any(axis=1)] @ np.linalg.inv(vectors).T
    return k[np.linalg.norm(k, axis=1) < longest]


def ewald_energy(position, charge, box, alpha=0.9):
    """Of neutral charges in a periodic box, to about 12 digits."""
    k = _waves(box.cell, 11 * alpha)
    k2, structure = (k * k).sum(axis=1), np.exp(1j * k @ position.T) @ charge
    waves = 2 * np.pi / box.volume * (np.exp(-k2 / (4 * alpha**2)) / k2 * np.abs(structure) ** 2).sum()
    return _screened_energy(position, charge, box, alpha) + waves


def parry_energy(position, charge, box, alpha=0.9):
    """The exact sum for charges that repeat along x and y alone: Parry, Surf. Sci. 49, 433 (1975)."""
    gaps, products, area = position[:, None] - position, np.outer(charge, charge), box.lengths[:2].prod()
    z, k = gaps[..., 2:], _waves(box.cell[:2, :2], 11 * alpha)
    size = np.linalg.norm(k, axis=1)
    decay = sum(np.exp(size * h) * erfc(size / (2 * alpha) + alpha * h) for h in (z, -z))
    waves = 0.5 * (np.cos(gaps[..., :2] @ k.T) * decay / size).sum(axis=2)
    sheets = z * erf(alpha * z) + np.exp(-((alpha * z) ** 2)) / (alpha * np.sqrt(np.pi))
    return _screened_energy(position, charge, box, alpha) + np.pi / area * (products * (waves - sheets[..., 0])).sum()


def assert_slopes_of(energy, position, box, force, virial, rng, tolerance):
    """The forces and the whole virial are central differences of `energy(position, box)`, in random directions."""
    step, move, strain = 1e-5, rng.normal(size=position.shape), np.tril(rng.normal(size=(3, 3)))

    def strained(size):
        matrix = np.eye(3) + size * strain
        cell = box.cell @ matrix
        tilt = cell[[1, 2, 2], [0, 0, 1]]
        return energy(position @ matrix, hpccg.Box(np.diag(cell), box.origin @ matrix, tilt, box.periodic))

    slope = (energy(position + step * move, box) - energy(position - step * move, box)) / (2 * step)
    assert abs(slope + (force * move).sum()) < tolerance * np.linalg.norm(force)
    slope = (strained(step) - strained(-step)) / (2 * step)
    assert abs(slope + (virial * strain).sum()) < 10 * tolerance * np.linalg.norm(force)
