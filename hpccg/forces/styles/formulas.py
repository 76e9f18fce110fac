"""Potentials whose formula is text in a case. It is parsed and traced, and never run as Python."""

import ast
import inspect
import math
import operator
from typing import Any

import numpy as np

from hpccg.compiled.formula import R, as_formula, derivative, where
from hpccg.errors import InputError, suggest
from hpccg.forces.angular import AnglePotential, DihedralPotential
from hpccg.forces.base import Coefficients
from hpccg.forces.bond import BondPotential
from hpccg.forces.pair import PairPotential
from hpccg.forces.styles.listed import ListedPairPotential
from hpccg.forces.term import TermPotential

LONGEST = 2000  # characters
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Any] = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}
_FUNCTIONS: dict[str, tuple[Any, int]] = {  # each with the number of its arguments
    **{name: (getattr(np, name), 1) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs")},
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "where": (where, 3),
}


class TextFormula:
    """A function of the `variable`, and of every other name in the text as a parameter."""

    def __init__(self, text: str, variable: str) -> None:
        self.text, self._variable = text, variable
        if len(text) > LONGEST:
            raise InputError(f"energy is longer than {LONGEST} characters. Simplify it, or give it as a table.")
        try:
            self._tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(
                f"energy is not a formula: {text!r}. Check its brackets, and write products with *."
            ) from None
        called = {id(node.func) for node in ast.walk(self._tree) if isinstance(node, ast.Call)}
        names = {node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name) and id(node) not in called}
        if variable not in names:
            raise InputError(f"energy must be a formula of {variable}, which {text!r} does not have")
        parameters = sorted(names - {variable, "pi"})
        if "cutoff" in parameters:
            raise InputError("energy cannot have a coefficient named cutoff, which is the range of a pair. Rename it.")
        named = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(name, named) for name in (variable, *parameters)])
        try:
            with np.errstate(all="ignore"):
                derivative(as_formula(self(R, **dict.fromkeys(parameters, 1.0))))  # so that its faults show now
        except (RecursionError, OverflowError):
            raise InputError("energy is nested too deeply, or has too large a number. Simplify it.") from None

    def __call__(self, x: Any, /, **parameters: Any) -> Any:
        return self._value(self._tree, {"pi": math.pi, self._variable: x, **parameters})

    def _value(self, node: ast.expr, names: dict[str, Any]) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.Name(id=name):
                return names[name]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._value(operand, names))
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._value(left, names), self._value(right, names))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in _FUNCTIONS:
                    raise InputError(f"energy cannot use the function {name}. {suggest(name, _FUNCTIONS)}")
                function, count = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise InputError(f"energy gives {name} {len(arguments)} arguments, but it takes {count}")
                first = self._condition if name == "where" else self._value
                return function(first(arguments[0], names), *(self._value(each, names) for each in arguments[1:]))
        raise InputError(
            f"energy cannot use {ast.unparse(node)!r}. It may use numbers, names, + - * / **, and the functions "
            f"{', '.join(_FUNCTIONS)}."
        )

    def _condition(self, node: ast.expr, names: dict[str, Any]) -> Any:
        match node:
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _COMPARISONS:
                return _COMPARISONS[type(op)](self._value(left, names), self._value(right, names))
        raise InputError(f"energy must begin `where` with one comparison, such as r < a, not {ast.unparse(node)!r}")


class FormulaPair(PairPotential):
    """A pair potential of your own. Its other keys are those of any pair potential.

    Args:
        energy: a formula of r. Every other name in it, but for pi, is a coefficient.
    """

    kind = "formula-pair"

    def __init__(
        self,
        coefficients: Coefficients | None = None,
        *,
        energy: str,
        cutoff: float,
        shift: bool = False,
        force_shift: bool = False,
        tail: bool = False,
        switch: str | None = None,
        switch_from: float | None = None,
        partial: bool = False,
    ) -> None:
        self.energy = TextFormula(energy, "r")
        super().__init__(
            coefficients,
            cutoff=cutoff,
            shift=shift,
            force_shift=force_shift,
            tail=tail,
            switch=switch,
            switch_from=switch_from,
            partial=partial,
        )


class _FormulaTerm(TermPotential):
    _variable = "r"
    energy: Any

    def __init__(self, coefficients: Coefficients | None = None, *, energy: str) -> None:
        self.energy = TextFormula(energy, self._variable)
        super().__init__(coefficients)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"energy": "".join(self.energy.text.split())}


class FormulaBond(_FormulaTerm, BondPotential):
    """A bond potential of your own. `energy` is a formula of r, as for "formula-pair"."""

    kind = "formula-bond"


class FormulaListedPair(_FormulaTerm, ListedPairPotential):
    """A potential of your own for listed pairs. `energy` is a formula of r, as for "formula-pair"."""

    kind = "formula-listed-pair"


class FormulaAngle(_FormulaTerm, AnglePotential):
    """An angle potential of your own. `energy` is a formula of theta, in radians."""

    kind, _variable = "formula-angle", "theta"


class FormulaDihedral(_FormulaTerm, DihedralPotential):
    """A dihedral potential of your own. `energy` is a formula of phi, which runs from 0 to 2 pi and is pi for trans."""

    kind, _variable = "formula-dihedral", "phi"


class FormulaImproper(FormulaDihedral):
    """As "formula-dihedral", of the dihedral of an improper's four atoms."""

    kind, family = "formula-improper", "impropers"
