"""The Newton step of relative entropy, on a ring of 16 cells with 6 particles, whose states can all be counted."""

import itertools

import numpy as np
import pytest

from hpccg.fit.entropy.newton import Constraint, Expansion, NewtonStep
from hpccg.targets.statistics import Estimate

CELLS = np.array([np.bincount(each, minlength=16) for each in itertools.combinations(range(16), 6)], float)
TRIPLES = (CELLS * np.roll(CELLS, 1, axis=1) * np.roll(CELLS, 2, axis=1)).sum(axis=1)
COLUMNS = np.column_stack([*((CELLS * np.roll(CELLS, n, axis=1)).sum(axis=1) for n in (1, 2, 3, 4)), TRIPLES])
ENERGY, ENTROPY = np.array([-0.8, 0.5, -0.3, 0.1, 0.6]), np.array([0.3, -0.2, 0.1, 0.0, 0.2])
NO_NOISE = np.zeros((0, 5))


def weights(coefficients, kt=1.0):
    boltzmann = np.exp(-COLUMNS @ coefficients / kt)
    return boltzmann / boltzmann.sum()


def exact_expansion(wanted, coefficients, kt=1.0):
    own = weights(coefficients, kt)
    hessian = np.cov(COLUMNS.T, aweights=own, ddof=0) / kt**2
    return Expansion((weights(wanted, kt) - own) @ COLUMNS / kt, hessian, hessian, NO_NOISE, NO_NOISE, 0 * hessian)


def largest(step):
    return np.abs(step).max()


def test_full_steps_find_an_energy_and_an_entropy_quadratically():
    jacobians = {kt: np.hstack([np.eye(5), -kt * np.eye(5)]) for kt in (0.8, 1.25)}
    wanted, unknowns, errors = np.append(ENERGY, ENTROPY), np.zeros(10), []
    for _ in range(5):
        parts = [exact_expansion(each @ wanted, each @ unknowns, kt) for kt, each in jacobians.items()]
        unknowns += NewtonStep(Expansion.joined(parts, list(jacobians.values()), [1, 1])).within(largest, np.inf)
        errors.append(largest(unknowns - wanted))
    np.testing.assert_allclose(errors[:4], [0.37, 0.10, 4e-3, 6e-6], rtol=0.15)
    assert errors[4] < 1e-10


def test_a_step_keeps_to_its_limit_and_still_goes_downhill():
    expansion = exact_expansion(ENERGY, np.zeros(5))
    step = NewtonStep(expansion).within(largest, 0.1)
    assert 0.03 < largest(step) <= 0.1 and step @ expansion.gradient < 0


@pytest.mark.serial
def test_at_the_minimum_the_decrement_is_the_noise_floor():
    rng, own, found = np.random.default_rng(0), weights(ENERGY), []
    for _ in range(600):
        fine, model = (COLUMNS[rng.choice(len(own), count, p=own)] for count in (1000, 2000))
        blocks = fine.reshape(20, 50, 5).mean(axis=1)
        noise = (blocks - fine.mean(axis=0)) / np.sqrt(20 * 19)
        expansion = Expansion.of_state(fine.mean(axis=0), noise, model, np.cov(model.T), 1.0)
        expansion.floor[:] = 0.0
        step = NewtonStep(expansion)
        found.append((step.decrement, step.fine_floor, step.model_floor))
    np.testing.assert_allclose(np.mean(found, axis=0), [0.0075, 5 / 1000, 5 / 2000], rtol=0.12)


def observable(coefficients):
    """One that depends on the coefficients itself, as the pressure does."""
    return CELLS[:, 0] * CELLS[:, 5] + TRIPLES**2 + COLUMNS**2 @ coefficients


def mean_of_observable(coefficients, kt):
    return weights(coefficients, kt) @ observable(coefficients)


def test_the_slope_of_a_constraint_is_the_derivative_of_its_mean():
    """With no energy all the states are equally likely, so their list is an exact sample."""
    found = Constraint.of_state(Estimate.of(1.0, 0.0), observable(np.zeros(5)), (COLUMNS**2).mean(axis=0), COLUMNS, 0.5)
    steps = 1e-5 * np.eye(5)
    central = [(mean_of_observable(step, 2.0) - mean_of_observable(-step, 2.0)) / 2e-5 for step in steps]
    np.testing.assert_allclose(found.slope, central, rtol=1e-7)


def test_constrained_steps_end_at_the_constrained_minimum_and_give_its_price():
    from scipy.optimize import minimize

    def relative_entropy(coefficients):
        return weights(ENERGY) @ np.log(weights(ENERGY) / weights(coefficients))

    values, unknowns = CELLS[:, 0] * CELLS[:, 5] + TRIPLES**2, ENERGY.copy()
    wanted = 1.05 * weights(ENERGY) @ values
    for _ in range(12):
        own = weights(unknowns)
        slope = -(own * (values - own @ values)) @ COLUMNS
        step = NewtonStep(exact_expansion(ENERGY, unknowns), [Constraint(slope, wanted - own @ values, 0.0)])
        unknowns += step.within(largest, 1.0)
    held = {"type": "eq", "fun": lambda coefficients: weights(coefficients) @ values - wanted}
    best = minimize(relative_entropy, ENERGY, constraints=held, tol=1e-14)
    np.testing.assert_allclose(unknowns, best.x, atol=1e-4)
    assert step.price == pytest.approx(best.fun, rel=0.1)
