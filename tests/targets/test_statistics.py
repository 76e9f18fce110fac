"""The rule that gives met, missed or undecided, on numbers whose truth is known."""

import numpy as np
import pytest

from hpccg.observe.base import add_to_blocks
from hpccg.targets.finding import Comparison
from hpccg.targets.given import Distribution
from hpccg.targets.statistics import Difference, Estimate, drift, overall, student
from hpccg.targets.target import Target

pytestmark = pytest.mark.serial


def difference(value, noise):
    """Of two runs of 8 blocks with equal variances."""
    fine, model = (Estimate.of(each, noise / np.sqrt(2), 7) for each in (0.0, value))
    return Difference.between(fine, model, 1.0)


def test_the_quantiles_are_those_of_the_tables():
    assert difference(0.0, 1.0).freedom == pytest.approx(14)
    assert student(np.array([0.01, 0.005, 0.005 / 60]), 14) == pytest.approx([2.624, 2.977, 5.084], abs=1e-3)


@pytest.mark.parametrize(
    ("value", "noise", "verdict"),
    [(0.9, 0.4, "met"), (0.9, 0.5, "undecided"), (2.0, 0.4, "undecided"), (2.3, 0.4, "missed"), (1.1, 0.0, "missed")],
)
def test_the_rule_by_hand(value, noise, verdict):
    assert difference(value, noise).verdict(1.0, 1) == difference(-value, noise).verdict(1.0, 1) == verdict


def test_an_unknown_error_or_a_negative_ratio_decides_nothing():
    assert difference(50.0, np.nan).verdict(1.0, 1) == "undecided"
    assert Difference.between(Estimate.of(1.0, 0.01), Estimate.of(-1.0, 0.01), None).verdict(1.0, 1) == "undecided"


def test_a_case_is_met_only_if_all_of_its_targets_are():
    cases = [], ["met"], ["met", "undecided"], ["undecided", "missed", "met"]
    assert list(map(overall, cases)) == ["undecided", "met", "undecided", "missed"]


def blocks_of(rng, mean, noise, correlation=0.0):
    """8 blocks whose mean has about this noise. Neighbouring bins, and if asked neighbouring blocks, are correlated."""
    white = rng.normal(size=(8, len(mean) + 2))
    values = (white[:, 2:] + white[:, 1:-1] + white[:, :-2]) / np.sqrt(3)
    for k in range(1, 8):
        values[k] = correlation * values[k - 1] + np.sqrt(1 - correlation**2) * values[k]
    sums = {}
    for row in values:
        add_to_blocks(sums, mean + row * noise * np.sqrt(8 * (1 - correlation) / (1 + correlation)))
    return Estimate.from_blocks(sums)


def rates(bins, error, noise, correlation=0.0, seeds=400):
    target, rng = Target(), np.random.default_rng(1)
    target.tolerance, bump = 1.0, error * np.exp(-0.5 * (np.arange(bins) - bins // 2) ** 2 / 16)
    verdicts = []
    for _ in range(seeds):
        runs = [blocks_of(rng, mean, noise / np.sqrt(2), correlation) for mean in (0 * bump, bump)]
        verdicts.append(target.assess([Comparison("curve", *runs)], None, None)[0].verdict)
    return verdicts.count("met") / seeds, verdicts.count("missed") / seeds


@pytest.mark.parametrize(("bins", "correlation"), [(1, 0.0), (60, 0.0), (60, 0.5)])
@pytest.mark.parametrize("noise", [0.3, 1.0, 30.0])
def test_both_false_rates_are_small_at_any_noise(bins, correlation, noise):
    assert rates(bins, 0.0, noise, correlation)[1] < 0.05
    assert rates(bins, 2.0, noise, correlation)[0] < 0.05


@pytest.mark.parametrize("bins", [1, 60])
def test_little_noise_decides(bins):
    assert rates(bins, 0.0, 0.2)[0] > 0.9 and rates(bins, 2.0, 0.1)[1] > 0.9


def test_a_drift_is_told_from_noise():
    rng, flat = np.random.default_rng(1), np.zeros(60)
    steady = [drift([blocks_of(rng, flat, 1.0), blocks_of(rng, flat, 1.0)], 1.0, 0.1) for _ in range(400)]
    assert np.count_nonzero(steady) < 20
    assert drift([blocks_of(rng, flat, 0.1), blocks_of(rng, flat + 3, 0.1)], 1.0, 1.0) == pytest.approx(3.3, abs=0.6)
    assert not drift([blocks_of(rng, flat, 0.01), blocks_of(rng, flat + 0.5, 0.01)], 1.0, 1.0)


def test_the_scatter_of_a_table_gives_its_counting_noise():
    edges = np.linspace(0.0, 4.0, 2001)
    r, ideal = 0.5 * (edges[1:] + edges[:-1]), 1e6 * np.diff(edges**3)
    g = (r > 0.9) * (1 + 1.5 * np.exp(-4 * (r - 1.1) ** 2))
    table = Distribution.through(r, np.random.default_rng(1).poisson(g * ideal) / ideal, 3, "g")
    wide = edges[600::50]
    exact = np.sqrt(table.on(wide) / (1e6 * np.diff(wide**3)))
    np.testing.assert_allclose(table.estimate(wide).error, exact, rtol=0.3)


@pytest.mark.parametrize("width", [0.03, 0.04])
def test_a_steep_rdf_in_wide_bins_is_put_on_narrow_ones_as_it_was(width):
    edges = np.arange(0, 1501) * width / 20

    def means(edges):
        r = np.linspace(edges[:-1], edges[1:], 401).clip(0.5)
        return (r**2 * np.exp(-6.4 * (r**-12 - r**-6))).sum(axis=0) / (r**2).sum(axis=0)

    wide, narrow = edges[::20], edges[::5]
    values = np.where(means(wide) > 1e-6, means(wide), 0.0)
    table = Distribution.through(0.5 * (wide[1:] + wide[:-1]), values, 3, "g")
    np.testing.assert_allclose(table.resolved_on(wide), values, atol=1e-9)
    np.testing.assert_allclose(table.resolved_on(narrow), means(narrow), atol=0.01)  # of a peak of 5
