"""Turn a traced formula into straight-line SIMD code that any kernel can inline.

The instructions are part of a Numba type, so one pair loop serves every potential, and the disk cache tells the
potentials apart, wherever they were defined. The numbers stay in an array: new parameters need no compilation.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import NativeValue, models, register_model, typeof_impl, unbox
from numpy.typing import NDArray

from hpccg.compiled.formula import ZERO, Formula, Polynomial, R, as_formula
from hpccg.compiled.lanes import aligned_zeros
from hpccg.compiled.vector import W

Instruction = tuple[Any, ...]


def cubic_pieces(value: NDArray, slope: NDArray) -> NDArray:
    """For `spline`, from the values at even points and the slopes per interval."""
    rise = np.diff(value)
    return np.column_stack(
        [value[:-1], slope[:-1], 3 * rise - 2 * slope[:-1] - slope[1:], slope[:-1] + slope[1:] - 2 * rise]
    )


def spline(start: NDArray, end: NDArray, pieces: Sequence[NDArray], which: NDArray) -> Formula:
    """Piecewise cubics in r on even grids, and NaN outside them.

    The type pair (a, b) uses pieces[which[a, b]], of shape (intervals, 4): the coefficients of 1, t, t², t³ for t
    from 0 to 1 across an interval. The intervals span start[a, b] to end[a, b].
    """
    guard = np.full((1, 4), np.nan)
    rows = np.concatenate([guard, *(part for piece in pieces for part in (piece, guard))])
    sizes = np.array([len(piece) for piece in pieces])
    first, count = (np.cumsum(sizes + 1) - sizes)[which], sizes[which]
    margin = 1e-11  # rounding must not carry either end onto a guard row
    position = first + margin + (R - start) * ((count - 2 * margin) / (end - start))
    return Formula("spline", position, as_formula(first - 0.5), as_formula(first + count + 0.5), rows)


class ProgramType(types.Type):
    def __init__(self, instructions: tuple[Instruction, ...], stride: int, count: int, charged: bool) -> None:
        self.instructions, self.stride, self.count, self.charged = instructions, stride, count, charged
        key = repr((instructions, stride, count, charged))
        super().__init__(f"program_{hashlib.sha256(key.encode()).hexdigest()[:24]}")


class Program:
    """A formula, compiled for `shape` = (kinds of the first particle, kinds of the second or of the bond).

    A kernel takes the program and its `numbers`, and calls `evaluation.evaluate`. If `charged`, pair loops multiply
    the result by both charges.
    """

    def __init__(self, formula: Formula, shape: tuple[int, ...], charged: bool = False) -> None:
        self._shape = shape
        self._places: dict[Instruction, int] = {}
        self._traced: dict[int, tuple[Formula, int]] = {}
        self._coefficients: list[NDArray] = []
        self._rows = np.empty((0, 4))
        self._emit("result", self._trace(formula))
        stride = W * -(-shape[1] // W)
        table = np.zeros((shape[0], len(self._coefficients), stride))
        for k, values in enumerate(self._coefficients):
            table[:, k, : shape[1]] = values
        # One leading block holds where the spline rows begin.
        self.numbers = aligned_zeros(W + table.size + self._rows.size)
        self.numbers[:] = np.concatenate([[W + table.size] * W, table.ravel(), self._rows.ravel()])
        self._numba_type_ = ProgramType(tuple(self._places), stride, len(self._coefficients), charged)

    def _emit(self, *instruction: Any) -> int:
        return self._places.setdefault(instruction, len(self._places))

    def _trace(self, x: Formula) -> int:
        if id(x) not in self._traced:
            if isinstance(x, Polynomial):
                place = self._polynomial(x.terms) if x is not ZERO else self._emit("number", 0.0)
            elif x.operation == "spline":
                self._rows = x.arguments[3]
                place = self._emit("spline", *map(self._trace, x.arguments[:3]))
            else:
                place = self._emit(x.operation, *map(self._trace, x.arguments))
            self._traced[id(x)] = x, place
        return self._traced[id(x)][1]

    def _coefficient(self, values: NDArray) -> int:
        if values.ndim == 0:
            return self._emit("number", float(values)) if values == 1 else self._coefficient(values[None])
        table = np.broadcast_to(values, self._shape)
        self._coefficients.append(table)
        same_in_every_lane = (table == table[:, :1]).all()
        return self._emit("shared" if same_in_every_lane else "by_kind", len(self._coefficients) - 1)

    def _power(self, n: int) -> int:
        if n in (2, 1, -2):
            square = self._emit("r2")
            return square if n == 2 else self._emit("sqrt" if n == 1 else "reciprocal", square)
        if n % 2:
            return self._emit("multiply", self._power(n - 1), self._power(1))
        half = 2 * int(n / 4)
        return self._emit("multiply", self._power(half), self._power(n - half))

    def _polynomial(self, terms: dict[int, NDArray]) -> int:
        """Horner's rule, in r for the powers from 0 up and in 1 / r for those below."""
        parts = []
        for powers in (sorted(n for n in terms if n < 0), sorted((n for n in terms if n >= 0), reverse=True)):
            value = None
            for n, following in zip(powers, [*powers[1:], 0], strict=False):
                coefficient = self._coefficient(np.asarray(terms[n]))
                value = coefficient if value is None else self._emit("add", value, coefficient)
                if n != following:
                    value = self._emit("multiply", value, self._power(n - following))
            if value is not None:
                parts.append(value)
        return parts[0] if len(parts) == 1 else self._emit("add", *parts)


register_model(ProgramType)(models.OpaqueModel)
typeof_impl.register(Program)(lambda program, _: program._numba_type_)
unbox(ProgramType)(lambda _, value, c: NativeValue(c.context.get_dummy_value()))
