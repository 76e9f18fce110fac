"""Counter-based random numbers: Philox4x32-10 of Salmon, Moraes, Dror and Shaw (Proceedings of SC11, 2011).

The seed and the purpose make the key; the particle id and the step make the counter. Noise is therefore the same on
any number of ranks, and a checkpoint stores no stream.
"""

import hashlib
import math
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from hpccg.compiled.cache import intrinsic, kernel
from hpccg.compiled.cluster_lanes import C
from hpccg.compiled.lanes import Lanes, data_of, keep, lanes, store, total
from hpccg.compiled.vector import I64, Vector, W, broadcast, from_bits, load_vector, longs

LOW = 0xFFFFFFFF


def stream_key(seed: int, purpose: str) -> int:
    """A 64-bit key. Neighbouring seeds, and different purposes, give unrelated streams."""
    return int.from_bytes(hashlib.blake2b(f"{seed}/{purpose}".encode(), digest_size=8).digest(), "little", signed=True)


def shared_generator(key: int, step: int) -> np.random.Generator:
    """A generator for the few numbers that all ranks must agree on at a step."""
    return np.random.Generator(np.random.Philox(key=key % 2**64, counter=step << 128))


def _philox_words(b: Any, key: Any, ids: Any, step: Any) -> list[Any]:
    """Four words for each lane, whose low 32 bits are random."""

    def halves(value: Any) -> tuple[Any, Any]:
        return b.and_(value, longs(LOW)), b.lshr(value, longs(32))

    words = [*halves(ids), *halves(broadcast(b, step))]
    keys = halves(broadcast(b, key))
    for _ in range(10):
        low0, high0 = halves(b.mul(b.and_(words[0], longs(LOW)), longs(0xD2511F53)))
        low1, high1 = halves(b.mul(b.and_(words[2], longs(LOW)), longs(0xCD9E8D57)))
        words = [b.xor(b.xor(high1, words[1]), keys[0]), low1, b.xor(b.xor(high0, words[3]), keys[1]), low0]
        keys = b.add(keys[0], longs(0x9E3779B9)), b.add(keys[1], longs(0xBB67AE85))
    return words


def _philox(b: Any, key: Any, ids: Any, step: Any) -> list[Vector]:
    """Four uniform numbers in (0, 1) for each lane."""
    words = _philox_words(b, key, ids, step)
    # The 32 bits and a half go into the mantissa of a number in [1, 2).
    return [
        from_bits(b, b.or_(b.shl(b.and_(w, longs(LOW)), longs(20)), longs(0x3FF0000000080000))) - 1.0 for w in words
    ]


def _box_muller(uniform: list[Vector]) -> list[Vector]:
    normal = []
    for first, second in (uniform[:2], uniform[2:]):
        radius = (first.log() * -2.0).sqrt()
        normal += [radius * factor for factor in (second * (2 * math.pi)).sin_cos()]
    return normal


def _draw(ids: Any, transform: Any) -> Any:
    def emit(c: Any, b: Any, s: Any, a: Any) -> Any:
        uniform = _philox(b, a[0], load_vector(b, data_of(c, b, s.args[1], a[1]), a[2], element=I64), a[3])
        return c.make_tuple(b, s.return_type, [number.value for number in transform(uniform)])

    return types.UniTuple(lanes, 4)(types.int64, ids, types.intp, types.int64), emit


@intrinsic
def four_normals(_: Any, key: Any, ids: Any, at: Any, step: Any) -> Any:
    """Four unit normals for each of ids[at : at + 8]."""
    return _draw(ids, _box_muller)


@intrinsic
def four_uniforms(_: Any, key: Any, ids: Any, at: Any, step: Any) -> Any:
    return _draw(ids, list)


@intrinsic
def pair_noise(_: Any, tokens: Any, own: Any, at: Any) -> Any:
    """Uniform numbers of unit variance for the pairs of tokens[own] with tokens[at : at + C].

    The first three change sign with the order of the pair, and the fourth does not. The two tokens are random, so
    mixing their sum, as SplitMix64 does, makes the pairs independent at a tenth of the cost of Philox.
    """

    def emit(c: Any, b: Any, s: Any, a: Any) -> Any:
        data = data_of(c, b, s.args[0], a[0])
        one, other = broadcast(b, b.load(b.gep(data, [a[1]])), C), load_vector(b, data, a[2], C, I64)
        mixed = b.add(one, other)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            mixed = b.mul(b.xor(mixed, b.lshr(mixed, longs(shift, C))), longs(factor - 2**64, C))
        mixed = b.xor(mixed, b.lshr(mixed, longs(31, C)))
        fields = [
            b.and_(moved, longs((2**21 - 1) << 31, C))
            for moved in (b.lshr(mixed, longs(12, C)), b.shl(mixed, longs(9, C)), b.shl(mixed, longs(30, C)))
        ]
        even = [(from_bits(b, b.or_(field, longs(0x3FF0000040000000, C))) - 1.5) * math.sqrt(12) for field in fields]
        odd = [number.unless(b.icmp_signed("<", one, other), number * -1.0) for number in even]
        return c.make_tuple(b, s.return_type, [number.value for number in (*odd, even[0])])

    return types.UniTuple(Lanes(C), 4)(tokens, types.intp, types.intp), emit


@intrinsic
def _store_tokens(_: Any, key: Any, ids: Any, at: Any, step: Any, tokens: Any) -> Any:
    def emit(c: Any, b: Any, s: Any, a: Any) -> None:
        words = _philox_words(b, a[0], load_vector(b, data_of(c, b, s.args[1], a[1]), a[2], element=I64), a[3])
        place = b.bitcast(b.gep(data_of(c, b, s.args[4], a[4]), [a[2]]), words[0].type.as_pointer())
        b.store(b.or_(b.shl(words[0], longs(32)), b.and_(words[1], longs(LOW))), place, align=8)

    return types.none(types.int64, ids, types.intp, types.int64, tokens), emit


@kernel
def draw_tokens(key: int, ids: NDArray, step: int, tokens: NDArray) -> None:
    """64 random bits for each id, from which `pair_noise` follows."""
    for at in range(0, len(ids), W):
        _store_tokens(key, ids, at, step, tokens)


@kernel
def _fill_pairs(tokens: NDArray, count: int, out: NDArray) -> None:
    for k in range(count):
        noise = pair_noise(tokens, k, count + k)
        for n in range(4):
            out[k, n] = total(keep(1, noise[n]))


def noise_of_pairs(key: int, pairs: NDArray, step: int) -> NDArray:
    """The four numbers of `pair_noise` for each column of two ids."""
    first, second = pairs
    ids = np.concatenate([first, second, np.zeros(W + -2 * len(first) % W, np.int64)])
    tokens, out = np.empty_like(ids), np.empty((len(first), 4))
    draw_tokens(key, ids, step, tokens)
    _fill_pairs(tokens, len(first), out)
    return out


@kernel
def _fill(key: int, ids: NDArray, step: int, gaussian: bool, out: NDArray) -> None:
    for at in range(0, len(ids), W):
        numbers = four_normals(key, ids, at, step) if gaussian else four_uniforms(key, ids, at, step)
        for k in range(4):
            store(out, k * len(ids) + at, numbers[k])


def _numbers(key: int, ids: NDArray, step: int, gaussian: bool) -> NDArray:
    padded = np.concatenate([ids, np.zeros(-len(ids) % W, np.int64)]).astype(np.int64)
    out = np.empty(4 * len(padded))
    _fill(key, padded, step, gaussian, out)
    return out.reshape(4, -1).T[: len(ids)].copy()


def normals(key: int, ids: NDArray, step: int = 0) -> NDArray:
    """Unit normals of shape (len(ids), 4)."""
    return _numbers(key, ids, step, True)


def uniforms(key: int, ids: NDArray, step: int = 0) -> NDArray:
    """Uniform numbers in (0, 1) of shape (len(ids), 4)."""
    return _numbers(key, ids, step, False)
