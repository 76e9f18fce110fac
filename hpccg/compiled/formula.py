"""Trace a NumPy formula of the distance r, and differentiate it.

A potential is called once with the symbol `R` and with its parameters as arrays over type pairs. Arithmetic among the
parameters is done by NumPy there and then; whatever touches r is recorded. Powers of r are collected into
polynomials, so that a formula in (sigma / r) ** 6 needs one division and no square root.
"""

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from hpccg.errors import InputError

DEEPEST = 400  # operations inside each other. The functions that walk a formula recurse


class Formula(NDArrayOperatorsMixin):
    """A function of r: `operation` applied to `arguments`."""

    def __init__(self, operation: str, *arguments: Any) -> None:
        self.operation, self.arguments = operation, arguments
        self.depth: int = 1 + max((each.depth for each in arguments if isinstance(each, Formula)), default=0)
        if self.depth > DEEPEST:
            raise InputError(
                f"a potential's formula, or its derivative, is nested more than {DEEPEST} operations deep. "
                "Simplify it, or give it as a table."
            )

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method != "__call__" or ufunc.__name__ not in _RULES:
            raise _unsupported(f"numpy.{ufunc.__name__}")
        return _RULES[ufunc.__name__](*map(as_formula, inputs))

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> "Formula":
        if function is not np.where:
            raise _unsupported(f"numpy.{function.__name__}")
        return where(*arguments)

    def __bool__(self) -> bool:
        raise _unsupported("`if`, `and`, `or`, `min` or `max` on r")

    def __float__(self) -> float:
        raise _unsupported("the math module")


class Polynomial(Formula):
    """The sum of coefficient * r ** power over integer powers of either sign."""

    def __init__(self, terms: dict[int, NDArray]) -> None:
        super().__init__("polynomial")
        self.terms = terms


R = Polynomial({1: np.array(1.0)})
ZERO = Polynomial({})


def _unsupported(what: str) -> InputError:
    return InputError(
        f"a potential's formula cannot use {what}. It may use + - * / **, and NumPy's exp, log, sqrt, sin, cos, "
        "tanh, abs, minimum, maximum and where with one comparison."
    )


def as_formula(value: Any) -> Formula:
    return value if isinstance(value, Formula) else Polynomial({0: np.asarray(value, float)})


def monomial(x: Formula) -> tuple[int, NDArray] | None:
    """(power, coefficient) if x is a single power of r."""
    return next(iter(x.terms.items())) if isinstance(x, Polynomial) and len(x.terms) == 1 else None


def _constant(x: Formula) -> NDArray | None:
    term = monomial(x)
    return term[1] if term and term[0] == 0 else None


def _add(x: Formula, y: Formula) -> Formula:
    if x is ZERO or y is ZERO:
        return y if x is ZERO else x
    if isinstance(x, Polynomial) and isinstance(y, Polynomial):
        return Polynomial({n: np.add(x.terms.get(n, 0.0), y.terms.get(n, 0.0)) for n in {*x.terms, *y.terms}})
    return Formula("add", x, y)


def _multiply(x: Formula, y: Formula) -> Formula:
    if x is ZERO or y is ZERO:
        return ZERO
    if monomial(y):
        x, y = y, x
    term = monomial(x)
    if term is None:
        return Formula("multiply", x, y)  # never expanded: (r - r0) ** 8 would lose its digits
    if isinstance(y, Polynomial):
        return Polynomial({n + term[0]: c * term[1] for n, c in y.terms.items()})
    if y.operation == "add":
        return _add(*(_multiply(x, part) for part in y.arguments))
    if y.operation == "where":
        return where(y.arguments[0], *(_multiply(x, branch) for branch in y.arguments[1:]))
    if y.operation == "multiply" and isinstance(y.arguments[0], Polynomial):
        return Formula("multiply", _multiply(x, y.arguments[0]), y.arguments[1])
    return Formula("multiply", x, y)


def _power(x: Formula, exponent: Formula) -> Formula:
    values = _constant(exponent)
    if values is None or np.ptp(values) > 0:
        return np.exp(exponent * np.log(x))
    k = float(values.flat[0])
    term = monomial(x)
    if term and float(term[0] * k).is_integer():
        return Polynomial({int(term[0] * k): term[1] ** k})
    if not (2 * k).is_integer():
        return np.exp(k * np.log(x))
    if k < 0:
        return Formula("reciprocal", _power(x, as_formula(-k)))
    if k in (0, 0.5, 1):
        return {0: as_formula(1.0), 0.5: Formula("sqrt", x), 1: x}[k]
    if not k.is_integer():
        return x ** (k - 0.5) * x**0.5
    half = x ** (k // 2)
    return half * half * x if k % 2 else half * half


def _apply(name: str, x: Formula) -> Formula:
    values = _constant(x)
    return Formula(name, x) if values is None else as_formula(getattr(np, name)(values))


def _less(x: Formula, y: Formula) -> Formula:
    for distance, other, order in ((x, y, 1), (y, x, -1)):
        limit = _constant(other)
        if distance is R and limit is not None:  # compare squares, and spare the root
            return Formula("less", *(R**2, as_formula(limit * np.abs(limit)))[::order])
    return Formula("less", x, y)


def where(condition: Any, yes: Any, no: Any) -> Formula:
    if not isinstance(condition, Formula):
        condition = Formula("less", ZERO, as_formula(condition))
    yes, no = (ZERO if np.isscalar(x) and x == 0 else as_formula(x) for x in (yes, no))
    if condition.operation == "not":
        return where(condition.arguments[0], no, yes)
    if condition.operation != "less":
        raise _unsupported("a condition that is not a comparison")
    return Formula("where", condition, yes, no)


_RULES: dict[str, Any] = {
    "add": _add,
    "multiply": _multiply,
    "power": _power,
    "subtract": lambda x, y: x + -1.0 * y,
    "negative": lambda x: -1.0 * x,
    "positive": lambda x: x,
    "divide": lambda x, y: x * y**-1,
    "true_divide": lambda x, y: x * y**-1,
    "reciprocal": lambda x: x**-1,
    "square": lambda x: x**2,
    "sqrt": lambda x: x**0.5,
    "exp": lambda x: _apply("exp", x),
    "log": lambda x: _apply("log", x),
    "sin": lambda x: _apply("sin", x),
    "cos": lambda x: _apply("cos", x),
    "tanh": lambda x: 1.0 - 2.0 / (np.exp(2.0 * np.minimum(x, 40.0)) + 1.0),
    "absolute": lambda x: where(x < 0.0, -x, x),
    "minimum": lambda x, y: where(x < y, x, y),
    "maximum": lambda x, y: where(x < y, y, x),
    "less": _less,
    "greater": lambda x, y: _less(y, x),
    "less_equal": lambda x, y: Formula("not", _less(y, x)),
    "greater_equal": lambda x, y: Formula("not", _less(x, y)),
}


def derivative(x: Formula) -> Formula:
    """dx/dr."""
    if isinstance(x, Polynomial):
        terms = {n - 1: n * c for n, c in x.terms.items() if n}
        return Polynomial(terms) if terms else ZERO
    first = x.arguments[0]
    match x.operation:
        case "add":
            return derivative(first) + derivative(x.arguments[1])
        case "multiply" if first is x.arguments[1]:
            return 2.0 * derivative(first) * first
        case "multiply":
            return derivative(first) * x.arguments[1] + first * derivative(x.arguments[1])
        case "where":
            return where(first, *map(derivative, x.arguments[1:]))
        case "reciprocal":
            return -derivative(first) * (x * x)
        case "sqrt":
            return 0.5 * derivative(first) / x
        case "exp":
            return derivative(first) * x
        case "log":
            return derivative(first) / first
        case "sin":
            return derivative(first) * np.cos(first)
        case "cos":
            return -derivative(first) * np.sin(first)
    raise _unsupported("a comparison as a number")


def value_at(x: Formula, r: NDArray) -> NDArray:
    """The formula in NumPy, for distances that broadcast against its parameters."""
    if isinstance(x, Polynomial):
        return sum((c * r ** float(n) for n, c in x.terms.items()), np.zeros_like(r))
    with np.errstate(all="ignore"):
        return getattr(np, x.operation)(*(value_at(argument, r) for argument in x.arguments))
