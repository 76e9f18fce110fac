"""A pair potential on a periodic grid, and its transform."""

import copy
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.formula import value_at
from hpccg.errors import InputError
from hpccg.forces.base import Force
from hpccg.forces.pair import PairForce
from hpccg.forces.table import PairTable, Table
from hpccg.parallel.comm import Comm
from hpccg.system.box import Box
from hpccg.system.system import System

Curve = Callable[[NDArray], NDArray]

EDGE_SHARE, VOLUME_ERROR, MOST_IMAGES = 0.05, 0.05, 10_000


def _continued(table: Table) -> Curve:
    """Inside its first point, by the parabola that is flat at r = 0."""
    start, slope = table.r[0], table.force[0]
    return lambda r: table(np.maximum(r, start))[0] + slope * np.maximum(start**2 - r**2, 0) / (2 * start or 1.0)


def _curve_of(force: Force | Table, units: str) -> tuple[Curve, float]:
    if isinstance(force, Table):
        return _continued(force), float(force.r[-1])
    if not isinstance(force, PairForce) or force.with_charges:
        raise InputError(f"a field theory takes short-ranged pair potentials, and {force.label()} is none. Remove it.")
    keys = list(getattr(force, "_given", None) or ["1-1"])
    name = str(keys[0][0]) if isinstance(keys[0], tuple) else keys[0][: len(keys[0]) // 2]
    if len(keys) > 1:
        raise InputError(f"a field theory has one type of particle, but {force.label()} has {len(keys)} pairs of types")
    lone = System.from_arrays(Box([1e6] * 3), [[0, 0, 0]], types=[name], units=units, comm=Comm())
    force.bind(lone)
    if isinstance(force, PairTable):
        return _continued(force._tables[0]), force.cutoff
    formula = force._formulas(lone, np.ones((1, 1), bool))[0]
    return lambda r: value_at(formula, np.maximum(r, 1e-9)[:, None, None]).reshape(r.shape), force.cutoff


def pair_energy(forces: Sequence[Force | Table], units: str) -> tuple[Curve, float]:
    """Their sum, and its range. Friction is left out, since it changes no average."""
    parts = [
        _curve_of(copy.copy(f), units)
        for f in forces
        if getattr(f, "kind", "") not in ("pair-friction", "memory-friction")
    ]

    def energy(r: NDArray) -> NDArray:
        return sum((np.where(r < cutoff, curve(np.minimum(r, cutoff)), 0.0) for curve, cutoff in parts), 0 * r)

    return energy, max((cutoff for _, cutoff in parts), default=0.0)


class Grid:
    """Cells in a periodic box of one, two or three dimensions."""

    def __init__(self, lengths: NDArray, shape: tuple[int, ...]) -> None:
        self.lengths, self.shape = lengths, shape
        self.volume, self.cell = float(lengths.prod()), float((lengths / shape).prod())
        self._turns = np.ix_(*(np.fft.fftfreq(count) for count in shape))
        self.k = np.sqrt(
            sum((2 * np.pi * t * n / side) ** 2 for t, n, side in zip(self._turns, shape, lengths, strict=True))
        )
        self.r = self._distances(np.zeros(len(shape)))

    def _distances(self, image: Sequence[float] | NDArray) -> NDArray:
        return np.sqrt(sum(((t + n) * side) ** 2 for t, n, side in zip(self._turns, image, self.lengths, strict=True)))

    def sampled(self, curve: Curve, cutoff: float) -> NDArray:
        """Between the first cell and each other, with all their images."""
        reach = np.floor(cutoff / self.lengths + 0.5).astype(int)
        if np.prod(2.0 * reach + 1) > MOST_IMAGES:
            raise InputError(f"the range of the potential, {cutoff:g}, spans too many boxes. Check its units.")
        images = itertools.product(*(range(-n, n + 1) for n in reach))
        return np.sum([curve(self._distances(image).ravel()) for image in images], axis=0).reshape(self.shape)

    def require_resolved(self, curve: Curve, cutoff: float, spectrum: NDArray) -> None:
        """`curve` is in kT."""
        edge = np.any(np.broadcast_arrays(*(np.abs(t) == np.abs(t).max() for t in self._turns)), axis=0)
        share = np.abs(spectrum[edge]).max() / (np.abs(spectrum).max() or 1.0)
        r, dimensions = (np.arange(4000) + 0.5) * cutoff / 4000, len(self.shape)

        def mayer(r: NDArray) -> NDArray:
            return np.abs(np.expm1(-curve(r)))

        exact = (2, 2 * np.pi, 4 * np.pi)[dimensions - 1] * (mayer(r) * r ** (dimensions - 1)).mean() * cutoff
        error = abs(self.sampled(mayer, cutoff).sum() * self.cell / exact - 1) if exact else 0.0
        if not (share < EDGE_SHARE and error < VOLUME_ERROR):
            raise InputError(
                f"the core of the potential, {curve(np.zeros(1))[0]:.3g} kT high, is too hard for the grid: the "
                "shortest "
                f"wave has {share:.0%} of the largest amplitude, and the excluded volume is off by {error:.0%}. "
                "Lower `spacing`, or flatten the core with `cap`."
            )
