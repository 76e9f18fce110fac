"""Formulas traced to SIMD code agree with NumPy, and their derivatives with finite differences."""

import math

import numpy as np
import pytest

import hpccg
from hpccg.compiled.formula import R, derivative, value_at

from support import reference
from support.systems import jittered

FORMULAS = {
    "morse": lambda r, a, b: a * np.exp(-b * (r - 1.1)) * (np.exp(-b * (r - 1.1)) - 2),
    "yukawa and roots": lambda r, a, b: a * np.exp(-b * r) / r + np.sqrt(a + r * r) + (b + r) ** -2.5 + r**0.3,
    "waves": lambda r, a, b: a * np.cos(7 * b * r) * np.sin(r) + np.tanh(b * (r - 1.5)) + np.log(a + r),
    "branches": lambda r, a, b: np.where(r < b, a * (b - r) ** 2, 0) + np.maximum(r, a) ** 3 + np.abs(r - 1.7) * r**-b,
}


def potential_of(formula):
    return type("Custom", (hpccg.PairPotential,), {"energy": staticmethod(formula)})


def slope(function, r, h=1e-30):
    """The complex step: a finite difference with no cancellation."""
    return function(r + 1j * h).imag / h


@pytest.mark.serial
@pytest.mark.parametrize("name", FORMULAS)
def test_derivative_matches_a_finite_difference(name):
    r = np.random.default_rng(1).uniform(0.5, 3.0, 200)
    traced = FORMULAS[name](R, 1.3, 1.4)
    np.testing.assert_allclose(value_at(traced, r), FORMULAS[name](r, 1.3, 1.4), rtol=1e-13, atol=1e-14)
    difference = (FORMULAS[name](r + 1e-6, 1.3, 1.4) - FORMULAS[name](r - 1e-6, 1.3, 1.4)) / 2e-6
    np.testing.assert_allclose(value_at(derivative(traced), r), difference, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", FORMULAS)
def test_a_users_formula_gives_the_direct_sum(comm, name):
    box, formula = hpccg.Box([6.0, 5.5, 7.0]), FORMULAS[name]
    position = jittered(box.lengths)
    kinds = np.arange(len(position)) % 2
    a, b = np.array([[1.3, 0.7], [0.7, 2.0]]), np.array([[1.4, 1.9], [1.9, 1.2]])
    coefficients = {(i, j): {"a": a[i, j], "b": b[i, j]} for i, j in [(0, 0), (0, 1), (1, 1)]}
    system = hpccg.System.from_arrays(box, position, types=kinds, comm=comm)

    def exact(r, i, j):
        parameters = a[kinds[i], kinds[j]], b[kinds[i], kinds[j]]
        return formula(r, *parameters), -value_at(derivative(formula(R, *parameters)), r) if name == "branches" else (
            -slope(lambda z: formula(z, *parameters), r)
        )

    simulation = hpccg.Simulation(system, [potential_of(formula)(coefficients, cutoff=2.6)])
    reference.assert_matches(simulation, reference.pair_sum(position, box, 2.6, exact))


@pytest.mark.parametrize(
    "formula, named",
    [(lambda r: math.exp(r), "math module"), (lambda r: r if r < 1 else 0, "`if`"), (lambda r: np.arctan(r), "arctan")],
)
def test_a_formula_that_cannot_be_traced_says_what_may_be_used(comm, formula, named):
    system = hpccg.build_lattice("sc", 3, 0.5, comm=comm)
    with pytest.raises(hpccg.InputError, match=f"{named}.*It may use"):
        hpccg.Simulation(system, [potential_of(formula)({"1-1": {}}, cutoff=2.0)]).thermo()
