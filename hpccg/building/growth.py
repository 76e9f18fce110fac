"""Grow chains site by site, from the steps that shorter chains were seen to take."""

import math

import numpy as np
from numpy.typing import NDArray

from hpccg.building.kinds import Kind
from hpccg.compiled.random import uniforms

WINDOW = 4  # sites: a bond, with the angle and the dihedral that it makes
MOST_BINS, STEPS_PER_BIN = 8, 20


def _unit(vectors: NDArray) -> NDArray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _axes(before: NDArray, last: NDArray) -> NDArray:
    """Three rows: along the last bond, across it in the plane of the one before, and normal to both."""
    along = _unit(last)
    normal = _unit(np.cross(before + [1e-9, 2e-9, 3e-9], last))  # the offset gives straight chains a plane
    return np.stack([along, np.cross(normal, along), normal], axis=-2)


def _on_cone(lengths: NDArray, along: NDArray, turns: NDArray) -> NDArray:
    """Vectors with these lengths and first components, at these shares of a full turn round the first axis."""
    across = np.sqrt(np.maximum(lengths**2 - along**2, 0.0))
    return np.column_stack([along, across * np.cos(2 * np.pi * turns), across * np.sin(2 * np.pi * turns)])


class _Steps:
    """Bonds in the axes of the two before them, in bins of the length and the angle of the bond before.

    The lengths and angles of coarse sites are correlated, and the size of a chain depends on that.
    """

    def __init__(self, steps: NDArray, before: NDArray) -> None:
        bins = min(max(math.isqrt(len(steps) // STEPS_PER_BIN), 1), MOST_BINS)
        kept = len(steps) - len(steps) % bins**2
        lengths, cosines = np.linalg.norm(before, axis=1), _unit(before)[:, 0]
        rows = np.argsort(lengths[:kept], kind="stable").reshape(bins, -1)
        self._length_edges = lengths[rows[1:, 0]]
        rows = np.take_along_axis(rows, np.argsort(cosines[rows], axis=1, kind="stable"), axis=1)
        rows = rows.reshape(bins, bins, -1)
        self._cosine_edges, self._steps = cosines[rows[:, 1:, 0]], steps[rows]

    def any(self, chance: NDArray) -> NDArray:
        steps = self._steps.reshape(-1, 3)
        return steps[(chance * len(steps)).astype(np.int64)]

    def after(self, before: NDArray, chance: NDArray) -> NDArray:
        by_length = np.searchsorted(self._length_edges, np.linalg.norm(before, axis=1))
        by_cosine = (self._cosine_edges[by_length] < _unit(before)[:, :1]).sum(axis=1)
        return self._steps[by_length, by_cosine, (chance * self._steps.shape[2]).astype(np.int64)]


class Walk:
    """A Markov chain of bonds, for chains of the `grown` kind. It learns from `shapes` of the `seen` kind.

    Each step is one that was seen after the same types of site. Where four such sites were never seen in a row, the
    dihedral is drawn evenly.
    """

    def __init__(self, seen: Kind, shapes: NDArray, grown: Kind) -> None:
        bonds = np.diff(shapes[:, seen.backbone], axis=1)
        padded = np.concatenate([np.broadcast_to(np.eye(3)[:2], (len(bonds), 2, 3)), bonds], axis=1)
        steps = np.einsum("mbij,mbj->mbi", _axes(padded[:, :-2], padded[:, 1:-1]), bonds)
        before = np.roll(steps, 1, axis=1)
        known, wanted = (tuple(kind.sites["type"][kind.backbone].tolist()) for kind in (seen, grown))
        places: dict[tuple[int, ...], list[int]] = {}  # the bonds that end each sequence of types
        for width in range(2, WINDOW + 1):
            for end in range(width, len(known) + 1):
                places.setdefault(known[end - width : end], []).append(end - 2)
        self._windows = []
        for end in range(2, len(wanted) + 1):
            windows = (wanted[start:end] for start in range(max(end - WINDOW, 0), end - 1))
            self._windows.append(next(window for window in windows if window in places))
        self._steps = {}
        for window in set(self._windows):
            own, earlier = (each[:, places[window]].reshape(-1, 3) for each in (steps, before))
            self._steps[window] = _Steps(own, earlier)

    def bonds(self, key: int, numbers: NDArray) -> NDArray:
        """The bond vectors of the chains with these numbers, as (chains, bonds, 3)."""
        count = len(numbers)
        bonds = np.empty((len(self._windows) + 2, count, 3))
        bonds[:2] = np.eye(3)[:2, None]
        step = bonds[0]
        for k, window in enumerate(self._windows):
            chance = uniforms(key, numbers, k)
            steps = self._steps[window]
            step = steps.after(step, chance[:, 0]) if len(window) > 2 else steps.any(chance[:, 0])
            if len(window) < WINDOW:
                lengths = np.linalg.norm(step, axis=1)
                along = step[:, 0] if len(window) > 2 else lengths * (2 * chance[:, 1] - 1)
                step = _on_cone(lengths, along, chance[:, 2])
            bonds[k + 2] = np.einsum("mi,mij->mj", step, _axes(bonds[k], bonds[k + 1]))
        return bonds[2:].swapaxes(0, 1)


def positions_of(bonds: NDArray) -> NDArray:
    """Of chains that start at the origin."""
    return np.cumsum(np.pad(bonds, ((0, 0), (1, 0), (0, 0))), axis=1)
