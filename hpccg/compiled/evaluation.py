"""Emit the SIMD code of a `Program` inside a kernel."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from hpccg.compiled.cache import intrinsic, kernel
from hpccg.compiled.lanes import data_of, load, store
from hpccg.compiled.program import Program, ProgramType
from hpccg.compiled.vector import F64, I32, I64, Vector, W, broadcast, load_vector, shuffle

_OPERATIONS: dict[str, Any] = {
    "add": Vector.__add__,
    "multiply": Vector.__mul__,
    "less": Vector.__lt__,
    "reciprocal": lambda x: x.like(1.0) / x,
    "where": lambda flags, yes, no: no.unless(flags, yes),
    "result": lambda x: x,
    **{name: getattr(Vector, name) for name in ("sqrt", "exp", "log", "sin", "cos")},
}


def _by_kind(b: Any, pointer: Any, kinds: Any, stride: int, width: int) -> Any:
    """pointer[kinds[lane]] in each lane. With eight lanes and up to eight kinds, that is one permutation."""
    table, out = load_vector(b, pointer, I64(0)), ir.Constant(ir.VectorType(F64, width), None)
    places = b.zext(load_vector(b, kinds, I64(0), width, I32), ir.VectorType(I64, width))
    places = b.and_(places, ir.Constant(places.type, [W - 1] * width))
    for lane in range(width):
        if stride == width == W:
            value = b.extract_element(table, b.extract_element(places, I32(lane)))
        else:
            value = b.load(b.gep(pointer, [b.zext(b.load(b.gep(kinds, [I64(lane)])), I64)]))
        out = b.insert_element(out, value, I32(lane))
    return out


def _locate(b: Any, position: Vector, low: Vector, high: Vector) -> tuple[Vector, Any]:
    """How far across its interval each lane is, and where that interval's row of coefficients begins."""
    position = low.unless(position > low, position)
    position = high.unless(position < high, position)
    interval = b.fptosi(position.value, position.of(I32))
    return position - b.sitofp(interval, position.of(F64)), b.shl(
        interval, ir.Constant(interval.type, [2] * position.width)
    )


def _columns(b: Any, rows: list[Any]) -> list[Any]:
    """Four or eight rows of four become four vectors."""
    if len(rows) == 4:
        halves = [[shuffle(b, rows[n], rows[n + 2], [k, k + 1, k + 4, k + 5]) for n in (0, 1)] for k in (0, 2)]
        return [shuffle(b, half[0], half[1], [k, k + 4, k + 2, k + 6]) for half in halves for k in (0, 1)]
    joined = [shuffle(b, rows[n], rows[n + 2], range(8)) for n in (0, 1, 4, 5)]
    even, odd = (
        [shuffle(b, joined[n], joined[n + 1], [k, k + 8, k + 2, k + 10, k + 4, k + 12, k + 6, k + 14]) for n in (0, 2)]
        for k in (0, 1)
    )
    return [
        shuffle(b, half[0], half[1], [k, k + 1, k + 4, k + 5, k + 8, k + 9, k + 12, k + 13])
        for k in (0, 2)
        for half in (even, odd)
    ]


def _cubic(b: Any, numbers: Any, t: Vector, offsets: list[Any]) -> Vector:
    base = b.gep(numbers, [b.fptosi(b.load(numbers), I64)])
    rows = [load_vector(b, base, b.zext(offset, I64), 4) for offset in offsets]
    c = _columns(b, rows)
    return ((t * c[3] + c[2]) * t + c[1]) * t + c[0]


def _emit(c: Any, b: Any, signature: Any, arguments: Any, stage: str) -> Any:
    """All the instructions. LLVM drops those that the `stage`, "ahead", "after" or "whole", has no use for."""
    program: ProgramType = signature.args[0]
    numbers, kinds = (data_of(c, b, signature.args[k], arguments[k]) for k in (1, 4))
    square, row, at = Vector(b, arguments[2]), arguments[3], arguments[5]
    first = b.add(b.mul(row, I64(program.count * program.stride)), I64(W))
    width, doubles, kinds = square.width, square.of(F64), b.gep(kinds, [at])
    if not any(instruction[0] == "spline" for instruction in program.instructions):
        stage = "whole"

    def note(k: int, kind: Any) -> Any:
        place = b.add(arguments[7], I64(k * width))
        return b.bitcast(b.gep(data_of(c, b, signature.args[6], arguments[6]), [place]), kind.as_pointer())

    def through_notes(k: int, value: Vector) -> Vector:
        if stage == "ahead":
            b.store(value.value, note(k, doubles), align=8)
        return square.like(b.load(note(k, doubles), align=8)) if stage == "after" else value

    def spline(*operands: Vector) -> Vector:
        t, offsets = _locate(b, *operands)
        if stage == "ahead":
            b.store(offsets, note(2, offsets.type), align=8)
        each = [
            b.load(b.gep(note(2, I32), [I64(n)])) if stage == "after" else b.extract_element(offsets, I32(n))
            for n in range(width)
        ]
        return _cubic(b, numbers, through_notes(1, t), each)

    values: list[Any] = []
    for operation, *operands in program.instructions:
        if operation in ("shared", "by_kind"):
            pointer = b.gep(numbers, [b.add(first, I64(operands[0] * program.stride))])
            shared = operation == "shared"
            value = (
                broadcast(b, b.load(pointer), width) if shared else _by_kind(b, pointer, kinds, program.stride, width)
            )
        elif operation in ("number", "r2"):
            value = operands[0] if operands else square
        elif operation == "sqrt" and values[operands[0]] is square:
            value = through_notes(0, square.sqrt())
        else:
            value = (spline if operation == "spline" else _OPERATIONS[operation])(*(values[k] for k in operands))
        values.append(value if operation == "less" else square.like(value))
    return values[-1].value


@intrinsic
def evaluate(_: Any, program: Any, numbers: Any, r2: Any, row: Any, kinds: Any, at: Any) -> Any:
    """The formula at these squared distances, for the kind `row` against the int32 kinds from `at` on."""
    return r2(program, numbers, r2, types.intp, kinds, types.intp), lambda c, b, s, a: _emit(c, b, s, a, "whole")


@intrinsic
def look_ahead(_: Any, program: Any, numbers: Any, r2: Any, row: Any, kinds: Any, at: Any, notes: Any, n: Any) -> Any:
    """The first half of `evaluate`, which finds a spline's rows and leaves them in three vectors from notes[n] on.

    In one piece, a spline is too long a chain for the CPU to overlap with the next. Other formulas do nothing here.
    """
    signature = r2(program, numbers, r2, types.intp, kinds, types.intp, notes, types.intp)
    return signature, lambda c, b, s, a: _emit(c, b, s, a, "ahead")


@intrinsic
def finish(_: Any, program: Any, numbers: Any, r2: Any, row: Any, kinds: Any, at: Any, notes: Any, n: Any) -> Any:
    """The rest of `evaluate`, after `look_ahead`."""
    signature = r2(program, numbers, r2, types.intp, kinds, types.intp, notes, types.intp)
    return signature, lambda c, b, s, a: _emit(c, b, s, a, "after")


@intrinsic
def times_charges(_: Any, program: Any, value: Any, charges: Any, own: Any, at: Any) -> Any:
    """value * charges[own] * the charges from `at` on, if the program is `charged`, and else the value."""

    def emit(c: Any, b: Any, s: Any, a: Any) -> Any:
        if not program.charged:
            return a[1]
        data = data_of(c, b, s.args[2], a[2])
        return (
            Vector(b, load_vector(b, data, a[4], value.width))
            * broadcast(b, b.load(b.gep(data, [a[3]])), value.width)
            * a[1]
        ).value

    return value(program, value, charges, types.intp, types.intp), emit


@kernel
def _evaluate_all(program: Any, numbers: NDArray, r2: NDArray, row: int, kinds: NDArray, out: NDArray) -> None:
    for at in range(0, len(r2), W):
        store(out, at, evaluate(program, numbers, load(r2, at), row, kinds, at))


def values_at(program: Program, r2: NDArray, first: NDArray, second: NDArray) -> NDArray:
    """The formula for a flat list of pairs, from their squared distances and their two kinds."""
    values, kinds = np.empty(len(r2)), np.flatnonzero(np.bincount(first))
    for kind in kinds.tolist():
        rows = np.flatnonzero(first == kind) if len(kinds) > 1 else slice(None)
        count = len(r2[rows])
        squares, others = (np.concatenate([each[rows], np.zeros(-count % W, each.dtype)]) for each in (r2, second))
        _evaluate_all(program, program.numbers, squares, kind, others, squares)
        values[rows] = squares[:count]
    return values
