"""A dihedral whose energy fades out as either of its two angles straightens."""

import math

from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.neighbours.geometry import DEGREES, TINY, Triple, between
from hpccg.neighbours.slots import dot


@inline
def _factor(a: Triple, b: Triple, start: float) -> tuple[float, float]:
    """f and df/dcos θ, for the angle θ between two bonds that point away from their common site."""
    cosine = dot(a, b) / math.sqrt(dot(a, a) * dot(b, b))
    if cosine >= math.cos(start / DEGREES):
        return 1.0, 0.0
    beyond = (DEGREES * math.acos(max(cosine, -1.0)) - start) / (180.0 - start)
    sine = math.sqrt(max(1 - cosine**2, 1e-12))
    return 1 - beyond**2, 2 * beyond * DEGREES / ((180.0 - start) * sine)


@inline
def _add_cosine_gradient(a: Triple, b: Triple, weight: float, gradients: NDArray, first: int) -> None:
    lengths = math.sqrt(dot(a, a) * dot(b, b)) + TINY
    cosine = dot(a, b) / lengths
    for d in range(3):
        at_a = weight * (b[d] / lengths - cosine * a[d] / dot(a, a))
        at_b = weight * (a[d] / lengths - cosine * b[d] / dot(b, b))
        gradients[first, d] += at_a
        gradients[first + 1, d] -= at_a + at_b
        gradients[first + 2, d] += at_b


@kernel
def fade(
    position: NDArray, members: NDArray, start: float, energy: NDArray, strength: NDArray, gradients: NDArray
) -> None:
    """Multiply each energy by f(θ₁) f(θ₂), and change its force, which is strength times gradients, to match.

    f is 1 up to the angle `start`, and falls as a parabola to 0 at 180 degrees.
    """
    for k in range(len(members)):
        a, b = between(position, members[k, 1], members[k, 0]), between(position, members[k, 1], members[k, 2])
        c, d = between(position, members[k, 2], members[k, 1]), between(position, members[k, 2], members[k, 3])
        (first, first_slope), (second, second_slope) = _factor(a, b, start), _factor(c, d, start)
        if first * second < 1.0:
            for place in range(4):
                for axis in range(3):
                    gradients[k, place, axis] *= first * second * strength[k]
            _add_cosine_gradient(a, b, -energy[k] * second * first_slope, gradients[k], 0)
            _add_cosine_gradient(c, d, -energy[k] * first * second_slope, gradients[k], 1)
            energy[k] *= first * second
            strength[k] = 1.0
