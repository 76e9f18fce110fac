"""The coordinate of each bond, angle or dihedral, and its gradient at each member. Angles are in degrees."""

import math

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.compiled.vector import W
from hpccg.neighbours.slots import dot
from hpccg.neighbours.terms import TermList

DEGREES = 180 / math.pi
TINY = 1e-150  # a straight angle has no plane to bend in, and gets no force

Triple = tuple[float, float, float]


@inline
def between(position: NDArray, start: int, end: int) -> Triple:
    return (
        position[end, 0] - position[start, 0],
        position[end, 1] - position[start, 1],
        position[end, 2] - position[start, 2],
    )


@inline
def _cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _lengths(position: NDArray, members: NDArray, values: NDArray, gradients: NDArray) -> None:
    for k in range(len(members)):
        a = between(position, members[k, 1], members[k, 0])
        values[k] = math.sqrt(dot(a, a))
        for d in range(3):
            gradients[k, 0, d], gradients[k, 1, d] = a[d] / (values[k] + TINY), -a[d] / (values[k] + TINY)


@kernel
def _angles(position: NDArray, members: NDArray, values: NDArray, gradients: NDArray) -> None:
    for k in range(len(members)):
        a, b = between(position, members[k, 1], members[k, 0]), between(position, members[k, 1], members[k, 2])
        normal = _cross(a, b)
        area = math.sqrt(dot(normal, normal))
        values[k] = DEGREES * math.atan2(area, dot(a, b))
        first, last = _cross(a, normal), _cross(normal, b)
        per_first, per_last = DEGREES / (dot(a, a) * area + TINY), DEGREES / (dot(b, b) * area + TINY)
        for d in range(3):
            gradients[k, 0, d], gradients[k, 2, d] = first[d] * per_first, last[d] * per_last
            gradients[k, 1, d] = -first[d] * per_first - last[d] * per_last


@kernel
def _dihedrals(position: NDArray, members: NDArray, values: NDArray, gradients: NDArray) -> None:
    """From 0 to 360, with trans at 180."""
    for k in range(len(members)):
        a, b = between(position, members[k, 0], members[k, 1]), between(position, members[k, 1], members[k, 2])
        c = between(position, members[k, 2], members[k, 3])
        m, n, b2 = _cross(a, b), _cross(b, c), dot(b, b)
        length = math.sqrt(b2)
        values[k] = 180.0 + DEGREES * math.atan2(-length * dot(a, n), -dot(m, n))
        first, last = -DEGREES * length / (dot(m, m) + TINY), DEGREES * length / (dot(n, n) + TINY)
        p, q = dot(a, b) / b2, dot(c, b) / b2
        for d in range(3):
            one, four = first * m[d], last * n[d]
            gradients[k, 0, d], gradients[k, 3, d] = one, four
            gradients[k, 1, d], gradients[k, 2, d] = q * four - (1 + p) * one, p * one - (1 + q) * four


def coordinates(position: NDArray, terms: TermList) -> tuple[NDArray, NDArray]:
    """The values, padded with 1 to a multiple of eight, and the gradients, of shape (terms, members, 3)."""
    count, width = terms.members.shape
    values, gradients = np.ones(count + -count % W), np.empty((count, width, 3))
    (_lengths, _angles, _dihedrals)[width - 2](position, terms.members, values, gradients)
    return values, gradients
