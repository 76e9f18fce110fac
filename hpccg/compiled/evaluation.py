"""Emit the SIMD code of a `Program` inside a kernel."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from hpccg.compiled.cache import intrinsic, kernel
from hpccg.compiled.lanes import data_of, lanes, load, store
from hpccg.compiled.program import Program, ProgramType
from hpccg.compiled.vector import DOUBLES, I32, I64, INTS, LONGS, Vector, W, broadcast, load_vector, longs, shuffle

_OPERATIONS: dict[str, Any] = {
    "add": Vector.__add__,
    "multiply": Vector.__mul__,
    "less": Vector.__lt__,
    "reciprocal": lambda x: x.like(1.0) / x,
    "where": lambda flags, yes, no: no.unless(flags, yes),
    "result": lambda x: x,
    **{name: getattr(Vector, name) for name in ("sqrt", "exp", "log", "sin", "cos")},
}


def _by_kind(b: Any, pointer: Any, kinds: Any, stride: int) -> Any:
    """pointer[kinds] in each lane. Up to eight kinds, that is one permutation of a register."""
    table = load_vector(b, pointer, I64(0))
    out = ir.Constant(DOUBLES, None)
    for lane in range(W):
        kind = b.extract_element(kinds, I32(lane))
        value = b.extract_element(table, kind) if stride == W else b.load(b.gep(pointer, [kind]))
        out = b.insert_element(out, value, I32(lane))
    return out


def _locate(b: Any, position: Vector, low: Vector, high: Vector) -> tuple[Vector, Any]:
    """How far across its interval each lane is, and where that interval's row of coefficients begins."""
    position = low.unless(position > low, position)
    position = high.unless(position < high, position)
    interval = b.fptosi(position.value, INTS)
    return position - b.sitofp(interval, DOUBLES), b.shl(interval, ir.Constant(INTS, [2] * W))


def _cubic(b: Any, numbers: Any, t: Vector, offsets: list[Any]) -> Vector:
    base = b.gep(numbers, [b.fptosi(b.load(numbers), I64)])
    rows = [load_vector(b, base, b.zext(offset, I64), 4) for offset in offsets]
    # Eight rows of four become four vectors of eight.
    joined = [shuffle(b, rows[n], rows[n + 2], range(8)) for n in (0, 1, 4, 5)]
    even, odd = (
        [shuffle(b, joined[n], joined[n + 1], [k, k + 8, k + 2, k + 10, k + 4, k + 12, k + 6, k + 14]) for n in (0, 2)]
        for k in (0, 1)
    )
    c = [
        shuffle(b, half[0], half[1], [k, k + 1, k + 4, k + 5, k + 8, k + 9, k + 12, k + 13])
        for k in (0, 2)
        for half in (even, odd)
    ]
    return ((t * c[3] + c[2]) * t + c[1]) * t + c[0]


def _emit(c: Any, b: Any, signature: Any, arguments: Any, stage: str) -> Any:
    """All the instructions. LLVM drops those that the `stage`, "ahead", "after" or "whole", has no use for."""
    program: ProgramType = signature.args[0]
    numbers, kinds = (data_of(c, b, signature.args[k], arguments[k]) for k in (1, 4))
    square, row, at = Vector(b, arguments[2]), arguments[3], arguments[5]
    first = b.add(b.mul(row, I64(program.count * program.stride)), I64(W))
    lane_kinds = b.zext(load_vector(b, kinds, at, element=I32), LONGS)
    if program.stride == W:
        lane_kinds = b.and_(lane_kinds, longs(W - 1))
    if not any(instruction[0] == "spline" for instruction in program.instructions):
        stage = "whole"

    def note(k: int, kind: Any) -> Any:
        place = b.add(arguments[7], I64(k * W))
        return b.bitcast(b.gep(data_of(c, b, signature.args[6], arguments[6]), [place]), kind.as_pointer())

    def through_notes(k: int, value: Vector) -> Vector:
        if stage == "ahead":
            b.store(value.value, note(k, DOUBLES), align=8)
        return square.like(b.load(note(k, DOUBLES), align=8)) if stage == "after" else value

    def spline(*operands: Vector) -> Vector:
        t, offsets = _locate(b, *operands)
        if stage == "ahead":
            b.store(offsets, note(2, INTS), align=8)
        each = [
            b.load(b.gep(note(2, I32), [I64(n)])) if stage == "after" else b.extract_element(offsets, I32(n))
            for n in range(W)
        ]
        return _cubic(b, numbers, through_notes(1, t), each)

    values: list[Any] = []
    for operation, *operands in program.instructions:
        if operation in ("shared", "by_kind"):
            pointer = b.gep(numbers, [b.add(first, I64(operands[0] * program.stride))])
            shared = operation == "shared"
            value = broadcast(b, b.load(pointer)) if shared else _by_kind(b, pointer, lane_kinds, program.stride)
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
    """The formula at eight squared distances, for the kind `row` against the int32 kinds[at : at + 8]."""
    return lanes(program, numbers, lanes, types.intp, kinds, types.intp), lambda c, b, s, a: _emit(c, b, s, a, "whole")


@intrinsic
def look_ahead(_: Any, program: Any, numbers: Any, r2: Any, row: Any, kinds: Any, at: Any, notes: Any, n: Any) -> Any:
    """The first half of `evaluate`, which finds a spline's rows and leaves them in notes[n : n + 24].

    In one piece, a spline is too long a chain for the CPU to overlap with the next. Other formulas do nothing here.
    """
    signature = lanes(program, numbers, lanes, types.intp, kinds, types.intp, notes, types.intp)
    return signature, lambda c, b, s, a: _emit(c, b, s, a, "ahead")


@intrinsic
def finish(_: Any, program: Any, numbers: Any, r2: Any, row: Any, kinds: Any, at: Any, notes: Any, n: Any) -> Any:
    """The rest of `evaluate`, after `look_ahead`."""
    signature = lanes(program, numbers, lanes, types.intp, kinds, types.intp, notes, types.intp)
    return signature, lambda c, b, s, a: _emit(c, b, s, a, "after")


@intrinsic
def times_charges(_: Any, program: Any, value: Any, charges: Any, own: Any, at: Any) -> Any:
    """value * charges[own] * charges[at : at + 8] if the program is `charged`, and else the value."""

    def emit(c: Any, b: Any, s: Any, a: Any) -> Any:
        if not program.charged:
            return a[1]
        data = data_of(c, b, s.args[2], a[2])
        return (Vector(b, load_vector(b, data, a[4])) * broadcast(b, b.load(b.gep(data, [a[3]]))) * a[1]).value

    return lanes(program, lanes, charges, types.intp, types.intp), emit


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
