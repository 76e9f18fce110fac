"""Judge where a fitted curve can be trusted, and tabulate it with walls outside."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.basis import Basis
from hpccg.fit.structure.design import SUBDIVISIONS, Spline
from hpccg.model.tables import FittedTable
from hpccg.observe.correlations import running_integral
from hpccg.observe.structure import ball_volume

EDGE_SAMPLES = 100  # among the outermost so many samples, the fit must earn its trust
SPARSE_SAMPLES = 10
TABLE_POINTS = 1000


class Curve:
    """A fitted force with its standard error, and the samples behind it."""

    def __init__(
        self, basis: Basis, values: NDArray, covariance: NDArray, samples: NDArray, seen: tuple[float, float]
    ) -> None:
        self.basis, self._values, self.covariance, self.samples, self.seen = basis, values, covariance, samples, seen
        self.edges = np.linspace(basis.start, basis.end, len(samples) + 1)

    def force(self, r: Any, derivative: int = 0) -> NDArray:
        return self.basis.design(np.atleast_1d(r), derivative) @ self._values

    def error(self, r: NDArray, covariance: NDArray) -> NDArray:
        design = self.basis.design(r)
        return np.sqrt(np.maximum((design @ covariance * design).sum(axis=1), 0.0))

    def closer_than(self, r: Any) -> Any:
        return np.interp(r, self.edges, np.cumsum([0, *self.samples]))

    def edge_of_trust(self, outermost: float, side: int, kt: float) -> float:
        """Walk inward from the outermost sample on the short (+1) or long (-1) side until the fit is sound.

        Among the first samples, sound means a restoring force, clear of its error, that grows outward; or one with
        next to no error. Further in, a small error is enough.
        """
        total = self.samples.sum()
        inward = self.edges[::side][side * self.edges[::side] > side * outermost]
        r = np.concatenate([[outermost], inward.clip(*self.seen)])
        passed = np.abs(self.closer_than(r) - (side < 0) * total)
        r, passed = r[: max((passed <= total / 2).sum(), 1)], passed[: max((passed <= total / 2).sum(), 1)]
        force, error = side * self.force(r), self.error(r, self.covariance)
        restoring = (error < 0.25 * force) & (self.force(r, 1) <= 0)
        on_edge = passed < min(EDGE_SAMPLES, 0.1 * total)
        precise = error < 0.01 * np.abs(force[on_edge]).max(initial=0.0)
        doubtful = np.flatnonzero(on_edge & ~restoring & ~precise)
        sound = np.flatnonzero((error < 0.25 * np.abs(force)) | (error * self.basis.spacing < 0.25 * kt) | precise)
        sound = sound[sound > doubtful.max(initial=-1)]
        return float(r[sound[0] if len(sound) else -1])


def tabulate(
    name: str, end: float, spacing: float, force: Callable[[NDArray], NDArray], from_zero: bool = False
) -> FittedTable:
    """The force from 0, or near it, to `end`, and its integral, which is 0 at the end."""
    points = TABLE_POINTS * min(math.ceil(5 * end / spacing / TABLE_POINTS), 10)
    r = end * np.arange(1 - from_zero, points + 1) / points
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = 0.5 * end / points
    work: Any = half * sum(
        weight * force(r[:-1] + half * (1 + node)) for node, weight in zip(nodes, weights, strict=True)
    )
    return FittedTable(r, np.append(np.cumsum(work[::-1])[::-1], 0.0), force(r), name=name)


def pair_table(
    term: Spline, curve: Curve | None, cutoff: float, pair_density: float, dimensions: int, kt: float
) -> FittedTable:
    """The fit, with a core inside it. `pair_density` is the pairs of an ideal gas per volume, over all frames."""
    inner = outer = cutoff
    edge = slope = closer = 0.0
    if curve:
        inner, outer = curve.edge_of_trust(curve.seen[0], 1, kt), curve.seen[1]
        outer = cutoff if outer > cutoff - 0.5 * term.basis.spacing else outer
        edge, slope, closer = curve.force(inner)[0], max(-curve.force(inner, 1)[0], 0.0), curve.closer_than(inner)
    # The power law that matches the force and its slope, to second order so that it stays finite at r = 0.
    power = min(inner * slope / edge, 30.0) if edge > 0 else 0.0
    bend = 0.5 * max(edge, 0.0) * power * (power + 1) / inner**2
    # Half-way in, the core must also be high enough to explain how few pairs came there.
    depth, barrier = 0.5 * inner, 2 * kt * math.log1p(pair_density * ball_volume(inner, dimensions) / (closer + 1))
    bend = max(bend, 3 * (barrier - edge * depth - 0.5 * slope * depth**2) / depth**3)

    def force(r: NDArray) -> NDArray:
        fitted = curve.force(r.clip(inner, outer)) * (1 - (r - outer) / term.basis.spacing).clip(0, 1) if curve else 0.0
        return np.where(r < inner, edge + (slope + bend * (inner - r)) * (inner - r), fitted)

    table = tabulate(term.label, cutoff, term.basis.spacing, force)
    table.trusted = inner, outer
    return table


def walled_table(term: Spline, curve: Curve, kt: float) -> FittedTable:
    """The fit over the unbroken run of sampled intervals around the commonest length, and springs outside."""
    per_interval = curve.samples.reshape(-1, SUBDIVISIONS).sum(axis=1)
    empty, mode = np.flatnonzero(per_interval == 0), per_interval.argmax()
    first, last = empty[empty < mode].max(initial=-1) + 1, empty[empty > mode].min(initial=len(per_interval))
    bins = SUBDIVISIONS * first + np.flatnonzero(curve.samples[SUBDIVISIONS * first : SUBDIVISIONS * last])
    low = curve.edge_of_trust(max(curve.seen[0], curve.edges[bins[0]]), 1, kt)
    high = max(curve.edge_of_trust(min(curve.seen[1], curve.edges[bins[-1] + 1]), -1, kt), low)
    variance = np.cov(curve.edges[bins], aweights=curve.samples[bins], ddof=0) + (0.25 * term.basis.spacing) ** 2
    stiffness = np.maximum(-curve.force([low, high], 1), 0.5 * kt / variance)

    def force(r: NDArray) -> NDArray:
        return (
            curve.force(r.clip(low, high))
            + stiffness[0] * np.maximum(low - r, 0)
            - stiffness[1] * np.maximum(r - high, 0)
        )

    if term.family == "bonds":
        table = tabulate(term.label, float(f"{max(term.basis.end, 2 * high):.2g}"), term.basis.spacing, force)
    else:
        table = tabulate(term.label, term.basis.end, term.basis.spacing, force, from_zero=True)
    table.energy -= table.energy.min()
    table.trusted = low, high
    return table


def periodic_table(term: Spline, curve: Curve) -> FittedTable:
    """The fit where it was sampled, joined by straight lines elsewhere, and made to do no work round the circle."""
    r = np.linspace(0.0, term.basis.end, 4 * len(curve.samples) + 1)[:-1]
    per_interval = curve.samples.reshape(-1, SUBDIVISIONS).sum(axis=1)
    sampled = (per_interval >= min(SPARSE_SAMPLES, per_interval.max())).repeat(4 * SUBDIVISIONS)
    if not sampled.all():  # then the intervals at the edges are only partly sampled
        sampled &= (curve.samples > 0).repeat(4)
    values = np.interp(r, r[sampled], curve.force(r[sampled]), period=term.basis.end)
    # What must be taken off to close the circle comes from the gaps, or else from where the fit is least sure.
    nearest = np.abs((r[:, None] - r[sampled] + 180) % 360 - 180).min(axis=1)
    give = nearest if nearest.any() else curve.error(r, curve.covariance) ** 2 + 1e-300
    values -= give * values.sum() / give.sum()
    closed, force = np.append(r, term.basis.end), np.append(values, values[0])
    energy = -running_integral(force, closed)
    table = FittedTable(closed, energy - energy.min(), force, name=term.label)
    table.trusted = r[sampled][0], (closed[1:][sampled])[-1]
    return table
