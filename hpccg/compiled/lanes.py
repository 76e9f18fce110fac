"""An eight-lane float64 value for Numba, so that kernels written as plain arithmetic compile to SIMD."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model
from numpy.typing import NDArray

from hpccg.compiled.cache import intrinsic
from hpccg.compiled.vector import DOUBLES, F64, FLAGS, I8, I32, I64, Vector, W, broadcast, call, load_vector, shuffle


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, DOUBLES)


lanes = Lanes()


def aligned_zeros(count: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line, so that no load of eight straddles two."""
    padded = np.zeros(count + W)
    skip = -padded.ctypes.data % 64 // 8
    return padded[skip : skip + count]


def data_of(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return context.make_array(array_type)(context, builder, array).data


def _widen(context: Any, builder: Any, value: Any, numba_type: Any) -> Vector:
    if numba_type != lanes:
        value = broadcast(builder, context.cast(builder, value, numba_type, types.float64))
    return Vector(builder, value)


def _define(operation: Callable[[Any, Any], Any], result: Any, emit: Callable[[Vector, Vector], Any]) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            return result(*arguments) if lanes in arguments else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(*(_widen(context, builder, *pair) for pair in zip(values, signature.args, strict=True)))

    for pattern in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *pattern)(lower)


for _operation in (operator.add, operator.iadd):
    _define(_operation, lanes, lambda x, y: (x + y).value)
for _operation in (operator.sub, operator.isub):
    _define(_operation, lanes, lambda x, y: (x - y).value)
_define(operator.mul, lanes, lambda x, y: (x * y).value)
_define(operator.truediv, lanes, lambda x, y: (x / y).value)
# A comparison gives an integer with one bit for each lane.
_define(operator.lt, types.int64, lambda x, y: x.builder.zext(x.builder.bitcast(x < y, I8), I64))
_define(operator.gt, types.int64, lambda x, y: x.builder.zext(x.builder.bitcast(x > y, I8), I64))
_define(
    operator.eq,
    types.int64,
    lambda x, y: x.builder.zext(x.builder.bitcast(x.builder.fcmp_ordered("==", x.value, y.value), I8), I64),
)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """The number in every lane."""
    return lanes(number), lambda c, b, s, a: _widen(c, b, a[0], s.args[0]).value


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    return lanes(array, types.intp), lambda c, b, s, a: load_vector(b, data_of(c, b, s.args[0], a[0]), a[1])


@intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    def emit(c: Any, b: Any, s: Any, a: Any) -> None:
        b.store(a[2], b.bitcast(b.gep(data_of(c, b, s.args[0], a[0]), [a[1]]), DOUBLES.as_pointer()), align=8)

    return types.none(array, types.intp, lanes), emit


@intrinsic
def load_triples(_: Any, array: Any, at: Any) -> Any:
    """The x, y and z of the eight vectors in array[at : at + 24]."""

    def emit(c: Any, b: Any, s: Any, a: Any) -> Any:
        mixed = load_vector(b, data_of(c, b, s.args[0], a[0]), a[1], 3 * W)
        return c.make_tuple(b, s.return_type, [shuffle(b, mixed, mixed, range(d, 3 * W, 3)) for d in range(3)])

    return types.UniTuple(lanes, 3)(array, types.intp), emit


@intrinsic
def store_triples(_: Any, array: Any, at: Any, x: Any, y: Any, z: Any) -> Any:
    def emit(c: Any, b: Any, s: Any, a: Any) -> None:
        halves = shuffle(b, a[2], a[3], range(2 * W)), shuffle(b, a[4], a[4], range(2 * W))
        mixed = shuffle(b, *halves, picks=[k // 3 + k % 3 * W for k in range(3 * W)])
        b.store(mixed, b.bitcast(b.gep(data_of(c, b, s.args[0], a[0]), [a[1]]), mixed.type.as_pointer()), align=8)

    return types.none(array, types.intp, lanes, lanes, lanes), emit


@intrinsic
def all_equal(_: Any, array: Any, at: Any) -> Any:
    """Whether the eight 32-bit integers from array[at] on are the same."""

    def emit(c: Any, b: Any, s: Any, a: Any) -> Any:
        values = load_vector(b, data_of(c, b, s.args[0], a[0]), a[1], element=I32)
        return b.icmp_unsigned(
            "==", b.bitcast(b.icmp_unsigned("!=", values, shuffle(b, values, values, [0] * W)), I8), I8(0)
        )

    return types.boolean(array, types.intp), emit


@intrinsic
def floor(_: Any, value: Any) -> Any:
    return lanes(lanes), lambda c, b, s, a: call(b, "llvm.floor.v8f64", DOUBLES, a[0])


@intrinsic
def cos(_: Any, value: Any) -> Any:
    return lanes(lanes), lambda c, b, s, a: Vector(b, a[0]).cos().value


@intrinsic
def choose(_: Any, bits: Any, yes: Any, no: Any) -> Any:
    """The number `yes` in the lanes whose bit is set, and `no` in the rest."""
    return lanes(types.int64, types.float64, types.float64), lambda c, b, s, a: b.select(
        b.bitcast(b.trunc(a[0], I8), FLAGS), broadcast(b, a[1]), broadcast(b, a[2])
    )


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""
    return types.float64(lanes), lambda c, b, s, a: call(
        b, "llvm.vector.reduce.fadd.v8f64", F64, F64(-0.0), a[0], fastmath=("reassoc",)
    )


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return lanes(lanes), lambda c, b, s, a: Vector(b, a[0]).sqrt().value


@intrinsic
def keep(_: Any, bits: Any, value: Any) -> Any:
    """The value in the lanes whose bit is set, and 0 in the rest."""
    return lanes(types.int64, lanes), lambda c, b, s, a: b.select(
        b.bitcast(b.trunc(a[0], I8), FLAGS), a[1], ir.Constant(DOUBLES, None)
    )


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda c, b, s, a: b.cttz(a[0], ir.IntType(1)(1))
