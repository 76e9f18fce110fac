"""A float64 value with several lanes for Numba, so that kernels written as plain arithmetic compile to SIMD."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model
from numpy.typing import NDArray

from hpccg.compiled.cache import intrinsic
from hpccg.compiled.vector import F64, I1, I8, I32, I64, Vector, W, broadcast, call, from_bits, load_vector, shuffle


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"lanes{width}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(F64, numba_type.width))


lanes = Lanes(W)


def aligned_zeros(count: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line, so that no load of eight straddles two."""
    padded = np.zeros(count + W)
    skip = -padded.ctypes.data % 64 // 8
    return padded[skip : skip + count]


def data_of(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return context.make_array(array_type)(context, builder, array).data


def _widen(context: Any, builder: Any, value: Any, numba_type: Any, width: int) -> Vector:
    if not isinstance(numba_type, Lanes):
        value = broadcast(builder, context.cast(builder, value, numba_type, types.float64), width)
    return Vector(builder, value)


def _define(operation: Callable[[Any, Any], Any], result: Any, emit: Callable[[Vector, Vector], Any]) -> None:
    """With no `result`, it has the lanes of the operands."""

    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            wide = {each for each in arguments if isinstance(each, Lanes)}
            return (result or wide.pop())(*arguments) if len(wide) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width = max(getattr(each, "width", 0) for each in signature.args)
        return emit(*(_widen(context, builder, *pair, width) for pair in zip(values, signature.args, strict=True)))

    for pattern in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *pattern)(lower)


def _as_bits(x: Vector, flags: Any) -> Any:
    """A comparison gives an integer with one bit for each lane."""
    return x.builder.zext(x.builder.bitcast(flags, ir.IntType(x.width)), I64)


for _operation in (operator.add, operator.iadd):
    _define(_operation, None, lambda x, y: (x + y).value)
for _operation in (operator.sub, operator.isub):
    _define(_operation, None, lambda x, y: (x - y).value)
_define(operator.mul, None, lambda x, y: (x * y).value)
_define(operator.truediv, None, lambda x, y: (x / y).value)
_define(operator.lt, types.int64, lambda x, y: _as_bits(x, x < y))
_define(operator.gt, types.int64, lambda x, y: _as_bits(x, x > y))
_define(operator.eq, types.int64, lambda x, y: _as_bits(x, x.builder.fcmp_ordered("==", x.value, y.value)))


def sources(width: int) -> tuple[Any, Any]:
    """`splat`, which puts a number in every lane, and `load`. What is made from their values has as many lanes."""

    @intrinsic
    def splat(_: Any, number: Any) -> Any:
        return Lanes(width)(number), lambda c, b, s, a: _widen(c, b, a[0], s.args[0], width).value

    @intrinsic
    def load(_: Any, array: Any, at: Any) -> Any:
        return Lanes(width)(array, types.intp), lambda c, b, s, a: load_vector(
            b, data_of(c, b, s.args[0], a[0]), a[1], width
        )

    return splat, load


splat, load = sources(W)


@intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    def emit(c: Any, b: Any, s: Any, a: Any) -> None:
        b.store(a[2], b.bitcast(b.gep(data_of(c, b, s.args[0], a[0]), [a[1]]), a[2].type.as_pointer()), align=8)

    return types.none(array, types.intp, value), emit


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
    return value(value), lambda c, b, s, a: Vector(b, a[0]).apply("floor").value


@intrinsic
def cos(_: Any, value: Any) -> Any:
    return value(value), lambda c, b, s, a: Vector(b, a[0]).cos().value


@intrinsic
def choose(_: Any, bits: Any, yes: Any, no: Any) -> Any:
    """The number `yes` in the lanes whose bit is set, and `no` in the rest."""
    return lanes(types.int64, types.float64, types.float64), lambda c, b, s, a: b.select(
        b.bitcast(b.trunc(a[0], I8), ir.VectorType(I1, W)), broadcast(b, a[1]), broadcast(b, a[2])
    )


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""
    return types.float64(value), lambda c, b, s, a: call(
        b, f"llvm.vector.reduce.fadd.v{value.width}f64", F64, F64(-0.0), a[0], fastmath=("reassoc",)
    )


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return value(value), lambda c, b, s, a: Vector(b, a[0]).sqrt().value


@intrinsic
def keep(_: Any, bits: Any, value: Any) -> Any:
    """The value in the lanes whose bit is set, and 0 in the rest."""

    def emit(c: Any, b: Any, s: Any, a: Any) -> Any:
        x = Vector(b, a[1])
        if x.width == W:
            return x.like(0.0).unless(b.bitcast(b.trunc(a[0], I8), x.of(I1)), x).value
        # With no mask registers, LLVM would spread the bits over the lanes one at a time.
        rows = [ir.Constant(x.of(I64), [-(n >> k & 1) for k in range(x.width)]) for n in range(2**x.width)]
        masks = cgutils.global_constant(b, b.module.get_unique_name("masks"), ir.Constant.literal_array(rows))
        mask = b.load(b.gep(masks, [I64(0), b.and_(a[0], I64(len(rows) - 1))]))
        return from_bits(b, b.and_(x.bits(), mask)).value

    return value(types.int64, value), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda c, b, s, a: b.cttz(a[0], ir.IntType(1)(1))
