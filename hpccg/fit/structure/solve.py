"""Solve the normal equations of force matching, and make a model of the solution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.fit.structure.design import LINEAR, SUBDIVISIONS, Spline
from hpccg.fit.structure.tables import EDGE_SAMPLES, SPARSE_SAMPLES, Curve, pair_table, periodic_table, walled_table
from hpccg.model.model import Model
from hpccg.model.term import Term

RANK_THRESHOLD = 1e-13
FEWEST_BLOCKS = 4


def pseudo_inverse(matrix: NDArray) -> NDArray:
    """Empty columns are dropped, and the rest scaled to a unit diagonal."""
    scale = np.sqrt(np.diag(matrix))
    scale = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    kept = values > RANK_THRESHOLD * values[-1]
    half = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return half @ half.T


def _gap_penalty(terms: list[Spline], samples: list[NDArray], size: int) -> NDArray:
    """Squared second differences across the nearly empty intervals that lie between sampled ones."""
    penalty = np.zeros((size, size))
    for term, counts in zip(terms, samples, strict=True):
        if term.is_periodic:
            continue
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


def _smoothing_penalty(terms: list[Spline], gram: NDArray) -> NDArray:
    """Squared second differences of the sampled functions, each curve's weighted by its mean diagonal."""
    penalty, diagonal = np.zeros_like(gram), np.diag(gram)
    for term in terms:
        sampled = diagonal[term.columns] > 0
        for centre in np.flatnonzero(sampled[:-2] & sampled[1:-1] & sampled[2:]):
            three = term.columns[centre : centre + 3]
            penalty[np.ix_(three, three)] += diagonal[term.columns][sampled].mean() * np.outer([1, -2, 1], [1, -2, 1])
    return penalty


def _folded(products: NDArray, terms: list[Spline]) -> NDArray:
    """With the functions past the end of each periodic curve added to those at its start."""
    products = products.copy()
    for term in terms:
        for extra, same in enumerate(term.columns.tolist(), start=term.offset):
            for view in (products, products.T) if extra != same else ():
                view[same] += view[extra]
                view[extra] = 0.0
    return products


class _Solution:
    """The columns `first` are fitted alone, or have the values `early`. The others are fitted to what they leave."""

    def __init__(
        self,
        terms: list[Spline],
        sums: dict[str, Any],
        samples: list[NDArray],
        smoothing: float,
        first: list[int],
        early: NDArray | None,
    ) -> None:
        whole = sums["products"]
        if early is None:
            early = pseudo_inverse(whole[np.ix_(first, first)]) @ whole[first, -1] if first else np.zeros(0)

        def prepared(products: NDArray) -> NDArray:
            products = _folded(products, terms)
            for view in (products, products.T):
                view[-1] -= early @ view[first]
                view[first] = 0.0
            return products

        products = prepared(whole)
        gram, projection, squared = products[:-1, :-1], products[:-1, -1], products[-1, -1]
        self.gram = gram

        def residual(values: NDArray) -> float:
            return max(float(squared - 2 * values @ projection + values @ gram @ values), 0.0)

        matrix = gram + smoothing * _smoothing_penalty(terms, gram) if smoothing else gram
        inverse, gaps = pseudo_inverse(matrix), _gap_penalty(terms, samples, len(gram))
        if gaps.any():  # with the weight of one sample if the forces are all noise, and of none if they are exact
            matrix = matrix + max(residual(inverse @ projection) / (squared or 1.0), 1e-10) * gaps
            inverse = pseudo_inverse(matrix)
        self.values = inverse @ projection
        self.values += inverse @ (projection - matrix @ self.values)
        self.explained = 1 - residual(self.values) / whole[-1, -1] if squared else 1.0
        # As if all rows were independent. It judges the edges of the sampled ranges, where blocks have too few samples.
        self.covariance = self.block_covariance = (
            inverse * residual(self.values) / max(sums["rows"] - np.count_nonzero(np.diag(gram)), 1)
        )
        by_state = []
        for blocks in sums["in_blocks"]:
            if blocks and (count := blocks["frames"] // blocks["block_length"]) >= FEWEST_BLOCKS:
                solved = np.append(-self.values, 1.0)
                pulls = np.array([inverse @ (prepared(block) @ solved)[:-1] for block in blocks["blocks"][:count]])
                by_state.append(np.atleast_2d(np.cov(pulls.T)) * blocks["frames"] / blocks["block_length"])
        if len(by_state) == len(sums["in_blocks"]):
            self.block_covariance = sum(by_state)
        self.values[first] = early


def warnings_about(term: Spline, count: float, outside: float, fitted: bool) -> list[str]:
    warnings, basis = [], term.basis
    if outside > (0 if term.family == "pairs" else 1e-3 * count):
        where, cure = f"outside {basis.start:g} to {basis.end:g}", "Set `coarsen.forces.bond_range`"
        if term.family == "pairs":
            where, cure = f"closer than start = {basis.start:g}", "Lower `coarsen.forces.start`"
        warnings.append(
            f"{term.label}: {outside:.0f} samples were {where}, and their sites were left out. {cure} to fit them."
        )
    if fitted and count < EDGE_SAMPLES * basis.intervals / 10:
        warnings.append(
            f"{term.label} has only {count:.0f} samples for {basis.intervals} intervals. "
            "Sample for longer, or widen its knots with `coarsen.forces.spacing`."
        )
    return warnings


def pooled(parts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The sums of `ForceMatching` over several states. Their blocks stay apart, since the states differ."""
    added = ("products", "counts", "outside", "rows", "frames", "pair_density")
    return parts[0] | {
        **{name: sum(part[name] for part in parts) for name in added},
        "extremes": np.max([part["extremes"] for part in parts], axis=0),
        "in_blocks": [part.get("in_blocks") for part in parts],
    }


def solve_terms(
    terms: list[Spline], linear: Sequence[Term], sums: dict[str, Any], kt: float, smoothing: float, fixed: Model | None
) -> Model:
    """The model from `pooled` sums. The splines of the family LINEAR are named by the kind of their term.

    With a `fixed` model, those terms keep the coefficients that they have in it.
    """
    samples = [sums["counts"][k, : SUBDIVISIONS * term.basis.intervals] / term.members for k, term in enumerate(terms)]
    cutoff = sums["cutoff"]
    if not sums["products"][:-1, :-1].any():
        raise InputError(
            "force matching: "
            f"no two sites came between {terms[0].basis.start:g} and the cutoff {cutoff:g} with no other "
            f"closer, in {sums['frames']} frames, so there is nothing to fit. Check these lengths and their units."
        )
    offsets = {
        each.kind: [term.offset for term in terms if (term.family, term.name) == (LINEAR, each.kind)] for each in linear
    }
    first = [offset for each in linear if each.is_fitted_first or fixed for offset in offsets[each.kind]]
    early = None
    if fixed and linear:
        by_kind = {term.kind: term for term in fixed.parts}
        early = np.concatenate([each.values_in(by_kind[each.kind], sums["types"]) for each in linear])
    solution = _Solution(terms, sums, samples, smoothing, first, early)
    model, errors = Model(explained=solution.explained), np.sqrt(np.diag(solution.block_covariance))
    for each in linear:
        fitted_term = each.fitted(sums["types"], solution.values[offsets[each.kind]], errors[offsets[each.kind]])
        model = model.with_parts(fitted_term)
        model.warnings += fitted_term.warnings()
    for k, term in enumerate(terms):
        if term.family == LINEAR:
            continue
        columns, own = term.columns, np.ix_(term.columns, term.columns)
        curve = Curve(
            term.basis,
            solution.values[columns],
            solution.covariance[own],
            samples[k],
            (-sums["extremes"][k, 0], sums["extremes"][k, 1]),
        )
        count, outside, fitted = (
            samples[k].sum(),
            sums["outside"][k] / term.members,
            solution.gram[columns, columns].any(),
        )
        model.warnings += warnings_about(term, count, outside, fitted)
        if term.family == "pairs":
            pairs = sums["pair_density"][sums["types"].index(term.name[0]), sums["types"].index(term.name[1])]
            if not fitted and pairs:
                model.warnings.append(
                    f"{term.label} was never seen between {term.basis.start:g} and {cutoff:g}. "
                    "Its table is a plain wall, not a fit."
                )
            table = model.pairs[term.name] = pair_table(
                term, curve if fitted else None, cutoff, pairs, sums["dimensions"], kt
            )
        elif fitted:
            table = periodic_table(term, curve) if term.is_periodic else walled_table(term, curve, kt)
            model.terms.setdefault(term.family, {})[term.name] = table
        elif outside or count:
            raise InputError(
                f"force matching: {term.label} has no usable sample from {term.basis.start:g} to {term.basis.end:g}. "
                "Set `coarsen.forces.bond_range`."
            )
        else:
            continue
        inside = (table.r >= table.trusted[0]) & (table.r <= table.trusted[1]) & fitted
        table.error = np.where(inside, curve.error(table.r, solution.block_covariance[own]), np.nan)
    return model
