"""Turn a traced formula into straight-line SIMD code that any kernel can inline.

The instructions are part of a Numba type, so one pair loop serves every potential, and the disk cache tells the
potentials apart, wherever they were defined. The numbers stay in an array: new parameters need no compilation.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import NativeValue, models, register_model, typeof_impl, unbox
from numpy.typing import NDArray

from hpccg.compiled.cache import intrinsic
from hpccg.compiled.formula import ZERO, Formula, Polynomial, R, as_formula
from hpccg.compiled.lanes import aligned_zeros, data_of, lanes
from hpccg.compiled.vector import DOUBLES, I32, I64, INTS, LONGS, Vector, W, broadcast, load_vector, longs

Instruction = tuple[Any, ...]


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
    def __init__(self, instructions: tuple[Instruction, ...], stride: int, count: int) -> None:
        self.instructions, self.stride, self.count = instructions, stride, count
        super().__init__(f"program_{hashlib.sha256(repr((instructions, stride, count)).encode()).hexdigest()[:24]}")


class Program:
    """A formula, compiled for `shape` = (kinds of the first particle, kinds of the second or of the bond).

    A kernel takes the program and its `numbers`, and calls `evaluate`.
    """

    def __init__(self, formula: Formula, shape: tuple[int, ...]) -> None:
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
        self._numba_type_ = ProgramType(tuple(self._places), stride, len(self._coefficients))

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


def _shuffle(b: Any, x: Any, y: Any, picks: Sequence[int]) -> Any:
    return b.shuffle_vector(x, y, ir.Constant(ir.VectorType(I32, len(picks)), list(picks)))


def _by_kind(b: Any, pointer: Any, kinds: Any, stride: int) -> Any:
    """pointer[kinds] in each lane. Up to eight kinds, that is one permutation of a register."""
    table = load_vector(b, pointer, I64(0))
    out = ir.Constant(DOUBLES, None)
    for lane in range(W):
        kind = b.extract_element(kinds, I32(lane))
        value = b.extract_element(table, kind) if stride == W else b.load(b.gep(pointer, [kind]))
        out = b.insert_element(out, value, I32(lane))
    return out


def _spline(b: Any, numbers: Any, position: Vector, low: Vector, high: Vector) -> Vector:
    position = low.unless(position > low, position)
    position = high.unless(position < high, position)
    interval = b.fptosi(position.value, INTS)
    t = position - b.sitofp(interval, DOUBLES)
    base = b.gep(numbers, [b.fptosi(b.load(numbers), I64)])
    offsets = b.shl(interval, ir.Constant(INTS, [2] * W))
    rows = [load_vector(b, base, b.zext(b.extract_element(offsets, I32(n)), I64), 4) for n in range(W)]
    # Eight rows of four become four vectors of eight.
    joined = [_shuffle(b, rows[n], rows[n + 2], range(8)) for n in (0, 1, 4, 5)]
    even, odd = (
        [_shuffle(b, joined[n], joined[n + 1], [k, k + 8, k + 2, k + 10, k + 4, k + 12, k + 6, k + 14]) for n in (0, 2)]
        for k in (0, 1)
    )
    c = [
        _shuffle(b, half[0], half[1], [k, k + 1, k + 4, k + 5, k + 8, k + 9, k + 12, k + 13])
        for k in (0, 2)
        for half in (even, odd)
    ]
    return ((t * c[3] + c[2]) * t + c[1]) * t + c[0]


@intrinsic
def evaluate(_: Any, program: Any, numbers: Any, r2: Any, row: Any, kinds: Any, at: Any) -> Any:
    """The formula at eight squared distances, for the kind `row` against the int32 kinds[at : at + 8]."""

    def emit(c: Any, b: Any, s: Any, a: Any) -> Any:
        data = data_of(c, b, s.args[1], a[1])
        first = b.add(b.mul(a[3], I64(program.count * program.stride)), I64(W))
        lane_kinds = b.zext(load_vector(b, data_of(c, b, s.args[4], a[4]), a[5], element=I32), LONGS)
        if program.stride == W:
            lane_kinds = b.and_(lane_kinds, longs(W - 1))
        square = Vector(b, a[2])
        values: list[Any] = []
        for operation, *operands in program.instructions:
            if operation in ("shared", "by_kind"):
                pointer = b.gep(data, [b.add(first, I64(operands[0] * program.stride))])
                shared = operation == "shared"
                value = broadcast(b, b.load(pointer)) if shared else _by_kind(b, pointer, lane_kinds, program.stride)
                values.append(square.like(value))
            elif operation == "number":
                values.append(square.like(operands[0]))
            elif operation == "spline":
                values.append(_spline(b, data, *(values[k] for k in operands)))
            else:
                values.append(square if operation == "r2" else _OPERATIONS[operation](*(values[k] for k in operands)))
        return values[-1].value

    return lanes(program, numbers, lanes, types.intp, kinds, types.intp), emit


_OPERATIONS: dict[str, Any] = {
    "add": Vector.__add__,
    "multiply": Vector.__mul__,
    "less": Vector.__lt__,
    "reciprocal": lambda x: x.like(1.0) / x,
    "where": lambda flags, yes, no: no.unless(flags, yes),
    "result": lambda x: x,
    **{name: getattr(Vector, name) for name in ("sqrt", "exp", "log", "sin", "cos")},
}
