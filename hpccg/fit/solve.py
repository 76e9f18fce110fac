"""Solve the normal equations, judge where each fitted curve can be trusted, and tabulate it with walls outside."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.fit.basis import Basis
from hpccg.fit.model import Model
from hpccg.forces.table import Table
from hpccg.observe.structure import ball_volume
from hpccg.parallel.messages import log

SUBDIVISIONS = 8  # bins of the sample histogram in one knot interval
SIGHTINGS = 2  # each pair is counted from both its ends
EDGE_SAMPLES = 100  # among the outermost so many samples, the fit must earn its trust
SPARSE_SAMPLES = 10
RANK_THRESHOLD = 1e-13
TABLE_POINTS = 1000


@dataclass(frozen=True)
class Term:
    """One fitted curve: `name` is a pair of site types, or a bond type."""

    name: Any
    basis: Basis
    offset: int

    @property
    def is_pair(self) -> bool:
        return isinstance(self.name, tuple)

    @property
    def columns(self) -> NDArray:
        return self.offset + np.arange(self.basis.size)

    @property
    def label(self) -> str:
        return f"pair {'-'.join(self.name)}" if self.is_pair else f"bond {self.name}"


def _pseudo_inverse(matrix: NDArray) -> NDArray:
    """Empty columns are dropped, and the rest scaled to a unit diagonal."""
    scale = np.sqrt(np.diag(matrix))
    scale = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    kept = values > RANK_THRESHOLD * values[-1]
    half = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return half @ half.T


def _gap_penalty(terms: list[Term], samples: list[NDArray], size: int) -> NDArray:
    """Squared second differences across the nearly empty intervals that lie between sampled ones."""
    penalty = np.zeros((size, size))
    for term, counts in zip(terms, samples, strict=True):
        per_interval = counts.reshape(-1, SUBDIVISIONS).sum(axis=1)
        crowded, seen = np.flatnonzero(per_interval >= SPARSE_SAMPLES), np.flatnonzero(per_interval)
        sparse = (
            [k for k in range(crowded[0], seen[-1] + 1) if per_interval[k] < SPARSE_SAMPLES] if len(crowded) else []
        )
        empty = [k for k in range(seen[0], seen[-1]) if not per_interval[k]] if len(seen) else []
        centres = {k + term.basis.degree // 2 + a for k in (*sparse, *empty) for a in (0, term.basis.degree % 2)}
        for centre in centres & set(range(1, term.basis.size - 1)):
            three = term.columns[centre - 1 : centre + 2]
            penalty[np.ix_(three, three)] += np.outer([1, -2, 1], [1, -2, 1])
    return penalty


class _Curve:
    """A fitted force with its standard error, and the samples behind it."""

    def __init__(
        self, basis: Basis, values: NDArray, covariance: NDArray, samples: NDArray, seen: tuple[float, float]
    ) -> None:
        self.basis, self._values, self._covariance, self.samples, self.seen = basis, values, covariance, samples, seen
        self.edges = np.linspace(basis.start, basis.end, len(samples) + 1)

    def force(self, r: Any, derivative: int = 0) -> NDArray:
        return self.basis.design(np.atleast_1d(r), derivative) @ self._values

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
        design = self.basis.design(r)
        force, error = side * self.force(r), np.sqrt(np.maximum((design @ self._covariance * design).sum(axis=1), 0.0))
        restoring = (error < 0.25 * force) & (self.force(r, 1) <= 0)
        on_edge = passed < min(EDGE_SAMPLES, 0.1 * total)
        precise = error < 0.01 * np.abs(force[on_edge]).max(initial=0.0)
        doubtful = np.flatnonzero(on_edge & ~restoring & ~precise)
        sound = np.flatnonzero((error < 0.25 * np.abs(force)) | (error * self.basis.spacing < 0.25 * kt) | precise)
        sound = sound[sound > doubtful.max(initial=-1)]
        return float(r[sound[0] if len(sound) else -1])


def _tabulate(name: str, end: float, spacing: float, force: Callable[[NDArray], NDArray]) -> Table:
    """The force from near 0 to `end`, and its integral, which is 0 at the end."""
    points = TABLE_POINTS * min(math.ceil(5 * end / spacing / TABLE_POINTS), 10)
    r = end * np.arange(1, points + 1) / points
    nodes, weights = np.polynomial.legendre.leggauss(4)
    half = 0.5 * end / points
    work: Any = half * sum(
        weight * force(r[:-1] + half * (1 + node)) for node, weight in zip(nodes, weights, strict=True)
    )
    return Table(r, np.append(np.cumsum(work[::-1])[::-1], 0.0), force(r), name=name)


def _pair_table(
    term: Term, curve: _Curve | None, cutoff: float, pair_density: float, dimensions: int, kt: float
) -> tuple[Table, tuple[float, float]]:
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

    return _tabulate(term.label, cutoff, term.basis.spacing, force), (inner, outer)


def _bond_table(term: Term, curve: _Curve, kt: float) -> tuple[Table, tuple[float, float]]:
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

    table = _tabulate(term.label, float(f"{max(term.basis.end, 2 * high):.2g}"), term.basis.spacing, force)
    table.energy -= table.energy.min()
    return table, (low, high)


def solve_terms(terms: list[Term], sums: dict[str, Any], kt: float) -> Model:
    """The model from the sums of `ForceMatching`."""
    gram, projection, squared = sums["products"][:-1, :-1], sums["products"][:-1, -1], sums["products"][-1, -1]
    samples = [sums["counts"][k, : SUBDIVISIONS * term.basis.intervals] / SIGHTINGS for k, term in enumerate(terms)]
    cutoff = sums["cutoff"]
    warnings: list[str] = []
    if not gram.any():
        raise InputError(
            "force matching: "
            f"no two sites came between {terms[0].basis.start:g} and the cutoff {cutoff:g} with no other "
            f"closer, in {sums['frames']} frames, so there is nothing to fit. Check these lengths and their units."
        )

    def residual(values: NDArray) -> float:
        return max(float(squared - 2 * values @ projection + values @ gram @ values), 0.0)

    inverse = _pseudo_inverse(gram)
    penalty = _gap_penalty(terms, samples, len(gram))
    if penalty.any():  # with the weight of one sample if the forces are all noise, and of none if they are exact
        inverse = _pseudo_inverse(gram + max(residual(inverse @ projection) / (squared or 1.0), 1e-10) * penalty)
    values = inverse @ projection
    values += inverse @ (projection - gram @ values) * (not penalty.any())
    noise = residual(values) / max(sums["rows"] - np.count_nonzero(np.diag(gram)), 1)
    model = Model({}, {}, list(sums["special"]), {}, 1 - residual(values) / squared if squared else 1.0, warnings)
    for k, term in enumerate(terms):
        columns, seen = term.columns, (-sums["extremes"][k, 0], sums["extremes"][k, 1])
        curve = _Curve(term.basis, values[columns], noise * inverse[np.ix_(columns, columns)], samples[k], seen)
        count, outside = samples[k].sum(), sums["outside"][k] / SIGHTINGS
        fitted = gram[columns, columns].any()
        if outside > (0 if term.is_pair else 1e-3 * count):
            where, cure = (
                (f"closer than start = {term.basis.start:g}", "Lower `start`")
                if term.is_pair
                else (f"outside {term.basis.start:g} to {term.basis.end:g}", "Set `bond_range`")
            )
            warnings.append(
                f"{term.label}: {outside:.0f} samples were {where}, and their sites were left out. {cure} to fit them."
            )
        if term.is_pair:
            density = sums["pair_density"][sums["types"].index(term.name[0]), sums["types"].index(term.name[1])]
            if not fitted and density:
                warnings.append(
                    f"{term.label} was never seen between {term.basis.start:g} and {cutoff:g}. "
                    "Its table is a plain wall, not a fit."
                )
            model.pairs[term.name], model.trusted[term.name] = _pair_table(
                term, curve if fitted else None, cutoff, density, sums["dimensions"], kt
            )
        elif fitted:
            model.bonds[term.name], model.trusted[term.name] = _bond_table(term, curve, kt)
        elif outside or count:
            raise InputError(
                f"force matching: {term.label} has no usable sample from {term.basis.start:g} to {term.basis.end:g}. "
                "Set `bond_range`."
            )
        if fitted and count < EDGE_SAMPLES * term.basis.intervals / 10:
            warnings.append(
                f"{term.label} has only {count:.0f} samples for {term.basis.intervals} intervals. "
                "Sample for longer, or widen the spacing."
            )
    for warning in warnings:
        log.warning("%s", warning)
    return model
