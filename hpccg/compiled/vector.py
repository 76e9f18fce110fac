"""Arithmetic and elementary functions on float64 lanes, emitted as LLVM IR.

LLVM lowers the lanes to whatever the CPU has (AVX-512, AVX2, NEON), but would call libm once a lane for exp, log and
sin. The series here stay in registers and are good to a few units in the last place.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

W = 8  # lanes, unless a value comes from a cluster
F64, I64, I32, I8, I1 = ir.DoubleType(), ir.IntType(64), ir.IntType(32), ir.IntType(8), ir.IntType(1)
CONTRACT = ("contract", "nsz")
LN2_HIGH, LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
HALF_PI_HIGH, HALF_PI_LOW = 1.57079632673412561417e00, 6.07710050650619224932e-11
ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, which then sits in the low bits


def longs(value: int, width: int = W) -> Any:
    return ir.Constant(ir.VectorType(I64, width), [value] * width)


def broadcast(builder: Any, scalar: Any, width: int = W) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, width), None), scalar, I32(0))
    return shuffle(builder, first, first, [0] * width)


def shuffle(builder: Any, x: Any, y: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(x, y, ir.Constant(ir.VectorType(I32, len(picks)), list(picks)))


def call(builder: Any, name: str, result: Any, *arguments: Any, fastmath: tuple[str, ...] = ()) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, fastmath=fastmath)


def load_vector(builder: Any, pointer: Any, index: Any, count: int = W, element: Any = F64) -> Any:
    address = builder.bitcast(builder.gep(pointer, [index]), ir.VectorType(element, count).as_pointer())
    return builder.load(address, align=1)


class Vector:
    """Doubles under construction: Python operators on it append instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value, self.width = builder, value, value.type.count

    def of(self, element: Any) -> Any:
        """The type with as many lanes of another element."""
        return ir.VectorType(element, self.width)

    def longs(self, value: int) -> Any:
        return longs(value, self.width)

    def apply(self, function: str) -> "Vector":
        return self.like(call(self.builder, f"llvm.{function}.v{self.width}f64", self.value.type, self.value))

    def like(self, other: Any) -> "Vector":
        if isinstance(other, Vector):
            return other
        is_number = isinstance(other, int | float)
        return Vector(self.builder, ir.Constant(self.of(F64), [float(other)] * self.width) if is_number else other)

    def __add__(self, other: Any) -> "Vector":
        return self.like(self.builder.fadd(self.value, self.like(other).value, flags=CONTRACT))

    def __sub__(self, other: Any) -> "Vector":
        return self.like(self.builder.fsub(self.value, self.like(other).value, flags=CONTRACT))

    def __mul__(self, other: Any) -> "Vector":
        return self.like(self.builder.fmul(self.value, self.like(other).value, flags=CONTRACT))

    def __truediv__(self, other: Any) -> "Vector":
        return self.like(self.builder.fdiv(self.value, self.like(other).value))

    def __lt__(self, other: Any) -> Any:
        return self.builder.fcmp_ordered("<", self.value, self.like(other).value)

    def __gt__(self, other: Any) -> Any:
        return self.builder.fcmp_ordered(">", self.value, self.like(other).value)

    def unless(self, flags: Any, other: Any) -> "Vector":
        """`other` in the flagged lanes, and this value in the rest."""
        return self.like(self.builder.select(flags, self.like(other).value, self.value))

    def bits(self) -> Any:
        return self.builder.bitcast(self.value, self.of(I64))

    def polynomial(self, coefficients: list[float]) -> "Vector":
        total = self.like(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = total * self + coefficient
        return total

    def sqrt(self) -> "Vector":
        return self.apply("sqrt")

    def exp(self) -> "Vector":
        rounded = self * (1 / math.log(2)) + ROUNDER
        power = rounded - ROUNDER
        series = (self - power * LN2_HIGH - power * LN2_LOW).polynomial([1 / math.factorial(n) for n in range(14)])
        scale = from_bits(
            self.builder, self.builder.shl(self.builder.add(rounded.bits(), self.longs(1023)), self.longs(52))
        )
        return (series * scale).unless(self < -708.0, 0.0).unless(self > 709.0, math.inf)

    def log(self) -> "Vector":
        b = self.builder
        root_half = 0x3FE6A09E667F3BCD  # centres the mantissa on 1
        shifted = b.add(self.bits(), self.longs(0x3FF0000000000000 - root_half))
        power = from_bits(b, b.or_(b.lshr(shifted, self.longs(52)), self.longs(0x4330000000000000))) - (2.0**52 + 1023)
        mantissa = from_bits(b, b.add(b.and_(shifted, self.longs(2**52 - 1)), self.longs(root_half)))
        s = (mantissa - 1.0) / (mantissa + 1.0)
        value = power * math.log(2) + s * (s * s).polynomial([2 / (2 * n + 1) for n in range(10)])
        return self.like(math.nan).unless(self > 0.0, value)

    def sin_cos(self) -> tuple["Vector", "Vector"]:
        b = self.builder
        rounded = self * (2 / math.pi) + ROUNDER
        quarters = rounded - ROUNDER
        x = self - quarters * HALF_PI_HIGH - quarters * HALF_PI_LOW
        sine = x * (x * x).polynomial([(-1) ** n / math.factorial(2 * n + 1) for n in range(8)])
        cosine = (x * x).polynomial([(-1) ** n / math.factorial(2 * n) for n in range(9)])

        def turned(quadrant: Any) -> Vector:
            value = sine.unless(b.trunc(quadrant, self.of(I1)), cosine)
            return from_bits(b, b.xor(value.bits(), b.shl(b.and_(quadrant, self.longs(2)), self.longs(62))))

        return turned(rounded.bits()), turned(b.add(rounded.bits(), self.longs(1)))

    def sin(self) -> "Vector":
        return self.sin_cos()[0]

    def cos(self) -> "Vector":
        return self.sin_cos()[1]


def from_bits(builder: Any, bits: Any) -> Vector:
    return Vector(builder, builder.bitcast(bits, ir.VectorType(F64, bits.type.count)))
