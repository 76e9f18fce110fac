"""Whether a difference between two noisy runs is within a tolerance: met, missed or undecided.

With d the difference, s its standard error, τ the tolerance and K the number of values that are compared,

    met       every value has  |d| ≤ τ  and  |d| + t(0.01) s ≤ 2τ
    missed    some value has   |d| - t(0.005 / K) s > τ

t(p) is exceeded with probability p by Student's t, with the degrees of freedom of Welch, Biometrika 34, 28 (1947).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

Verdict = Literal["met", "missed", "undecided"]

MET_RISK, MISSED_RISK, DRIFT_RISK = 0.01, 0.005, 0.0005
MOST_CORRELATION = 0.15  # of neighbouring blocks, above which they are not taken as independent
FEWEST_BLOCKS = 8
PLANNED_NOISE = {"curve": 0.316, "scalar": 0.5}  # over the tolerance, at which an exact model is mostly met


def student(probability: float, freedom: Any) -> Any:
    """The value that Student's t exceeds with this probability."""
    from scipy.special import stdtrit

    return -stdtrit(np.minimum(freedom, 1e6), probability)


@dataclass
class Estimate:
    """Means, with the `variance` of each and the degrees of `freedom` behind it. An unknown variance is NaN.

    `blocks` are the means over consecutive stretches of time, where those gave the variance.
    """

    value: NDArray
    variance: NDArray
    freedom: float = math.inf
    blocks: NDArray | None = None

    @classmethod
    def of(cls, value: ArrayLike, error: ArrayLike, freedom: float = math.inf) -> Self:
        return cls(np.atleast_1d(np.asarray(value, float)), np.atleast_1d(np.square(error, dtype=float)), freedom)

    @classmethod
    def from_blocks(cls, sums: dict[str, Any], pick: Callable[[NDArray], Any] = np.ravel) -> Self:
        """From sums that `add_to_blocks` filled. `pick` is a linear function that takes the values from a sample."""
        frames, length = sums["frames"], sums["block_length"]
        value = np.atleast_1d(pick(sums["blocks"].sum(axis=0) / frames))
        blocks = np.array([np.atleast_1d(pick(block / length)) for block in sums["blocks"][: frames // length]])
        if len(blocks) < FEWEST_BLOCKS:
            return cls(value, np.full_like(value, np.nan), 1.0)
        return cls(value, blocks.var(axis=0, ddof=1) * length / frames, len(blocks) - 1, blocks)

    @property
    def error(self) -> NDArray:
        return np.sqrt(self.variance)

    def at_least(self, error: ArrayLike) -> Self:
        """With no error below this one, such as the worth of one count in a histogram."""
        return type(self)(self.value, np.maximum(self.variance, np.square(error)), self.freedom, self.blocks)


@dataclass
class Difference:
    """Model less fine, in the measure that a tolerance applies to, and the variance that each run gives it."""

    value: NDArray
    fine_variance: NDArray
    model_variance: NDArray
    fine_freedom: float
    model_freedom: float

    @classmethod
    def between(cls, fine: Estimate, model: Estimate, scale: float | None) -> Self:
        """Over the `scale`; or with None, the logarithm of their ratio."""
        with np.errstate(all="ignore"):
            value = np.log(model.value / fine.value) if scale is None else (model.value - fine.value) / scale
            variances = [run.variance / (run.value if scale is None else scale) ** 2 for run in (fine, model)]
        is_known = np.isfinite(value)  # a noisy estimate of a positive quantity may be negative
        fine_variance, model_variance = (np.where(is_known & ~np.isnan(each), each, np.inf) for each in variances)
        return cls(np.where(is_known, value, 0.0), fine_variance, model_variance, fine.freedom, model.freedom)

    @property
    def noise(self) -> NDArray:
        return np.sqrt(self.fine_variance + self.model_variance)

    @property
    def freedom(self) -> NDArray:
        with np.errstate(all="ignore"):
            spread = self.fine_variance**2 / self.fine_freedom + self.model_variance**2 / self.model_freedom
            return np.nan_to_num(self.noise**4 / spread, nan=1.0).clip(1.0)

    def bound(self) -> NDArray:
        """What the true difference is shown not to exceed."""
        return np.abs(self.value) + student(MET_RISK, self.freedom) * self.noise

    def verdict(self, tolerance: float, count: int) -> Verdict:
        """`count` is the number of values that the whole target compares."""
        size = np.abs(self.value)
        if (size - student(MISSED_RISK / count, self.freedom) * self.noise > tolerance).any():
            return "missed"
        return "met" if ((size <= tolerance) & (self.bound() <= 2 * tolerance)).all() else "undecided"

    def scaled(self, fine: float, model: float) -> Self:
        """With the two variances multiplied by these factors."""
        variances = fine * self.fine_variance, model * self.model_variance if model else np.zeros_like(self.value)
        return type(self)(self.value, *variances, self.fine_freedom, self.model_freedom)


def block_correlation(estimates: Sequence[Estimate]) -> float:
    """The correlation of neighbouring blocks, averaged over all values and corrected for its bias."""
    found = []
    for blocks in (each.blocks for each in estimates if each.blocks is not None):
        offsets = blocks - blocks.mean(axis=0)
        squares = (offsets**2).sum(axis=0)
        varies = squares > 1e-24 * (blocks**2).sum(axis=0)
        found += list((offsets[1:] * offsets[:-1]).sum(axis=0)[varies] / squares[varies] + 1 / len(blocks))
    return float(np.mean(found)) if len(found) >= FEWEST_BLOCKS else 0.0


def correlation_factor(estimates: Sequence[Estimate]) -> float:
    """By how much the variances of one run must be multiplied, if its blocks are correlated.

    For an autoregression it is (1 + ρ) / (1 - ρ). A few blocks show only about half of a strong correlation, so ρ is
    taken as twice what they show. At worst the whole run counts as one block.
    """
    correlation = block_correlation(estimates)
    if correlation <= MOST_CORRELATION:
        return 1.0
    most = max(len(each.blocks) for each in estimates if each.blocks is not None)
    return min((1 + 2 * correlation) / max(1 - 2 * correlation, 1e-9), most)


def overall(verdicts: Sequence[Verdict]) -> Verdict:
    """Missed if any is, and met if there are some and all are."""
    if "missed" in verdicts:
        return "missed"
    return "met" if verdicts and "undecided" not in verdicts else "undecided"


def _without_trend(blocks: NDArray) -> Estimate:
    """The mean of these blocks, with a variance from their successive differences, which a steady drift leaves out."""
    steps = np.diff(blocks, axis=0)
    return Estimate(blocks.mean(axis=0), steps.var(axis=0, ddof=1) / 2 / len(blocks), 2 / 3 * (len(blocks) - 1))


def drift(stretches: Sequence[Estimate], scale: float | None, tolerance: float) -> float:
    """The largest change over one or two consecutive stretches that exceeds the tolerance and the noise; or else 0."""
    pairs = []
    for blocks in (each.blocks for each in stretches if each.blocks is not None):
        pairs.append([_without_trend(half) for half in np.array_split(blocks, 2)])
    if len(stretches) == 2:
        pairs.append([each if each.blocks is None else _without_trend(each.blocks) for each in stretches])
    largest = 0.0
    for early, late in pairs:
        change = Difference.between(early, late, scale)
        size, needed = np.abs(change.value), student(DRIFT_RISK / len(change.value), change.freedom) * change.noise
        largest = max(largest, size[(size > tolerance) & (size > needed) & (needed > 0)].max(initial=0.0))
    return float(largest)
