"""Where a massless site lies, and how a force on it is shared among its parents.

The constructions are those of Feenstra, Hess and Berendsen, J. Comput. Chem. 20, 786 (1999), under their names in
GROMACS. A site lies at an offset from its first parent i, which depends on the arms u, v and w from i to the others.
The force on each arm is the site's force times the derivative of that offset, and i takes what is left.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.errors import InputError, suggest

Vector = tuple[float, float, float]

AVERAGE, ALONG_BOND, IN_PLANE, AT_ANGLE, OUT_OF_PLANE, ALONG_NORMAL = range(6)


class Kind(NamedTuple):
    code: int
    parents: int  # 0 for any number, with a weight for each
    numbers: tuple[str, ...]


KINDS = {
    "average": Kind(AVERAGE, 0, ()),
    "2fd": Kind(ALONG_BOND, 2, ("d",)),
    "3fd": Kind(IN_PLANE, 3, ("a", "d")),
    "3fad": Kind(AT_ANGLE, 3, ("theta", "d")),
    "3out": Kind(OUT_OF_PLANE, 3, ("a", "b", "c")),
    "4fdn": Kind(ALONG_NORMAL, 4, ("a", "b", "c")),
}


class Construction(NamedTuple):
    """How a site is built. Its `level` is 0 if no parent is a site, and else one more than the highest of theirs."""

    kind: str
    parents: int
    numbers: Sequence[float]
    level: int = 0

    def check(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"there is no kind of site {self.kind!r}. {suggest(self.kind, KINDS)}")
        kind = KINDS[self.kind]
        if kind.code == AVERAGE:
            if not self.parents or len(self.numbers) != self.parents:
                raise InputError("an average needs the id of the site, those of its parents, and a weight for each")
            if abs(math.fsum(self.numbers)) <= 1e-9 * max(map(abs, self.numbers)):
                raise InputError("the weights of an average must not add up to 0")
        elif (self.parents, len(self.numbers)) != (kind.parents, len(kind.numbers)):
            raise InputError(
                f"{self.kind} needs the id of the site, those of {kind.parents} parents, and the numbers "
                f"{', '.join(kind.numbers)}"
            )

    def coefficients(self) -> list[float]:
        """The numbers as the kernels take them."""
        if self.kind == "average":
            return [weight / math.fsum(self.numbers) for weight in self.numbers]
        if self.kind == "3fad":
            theta, distance = math.radians(self.numbers[0]), self.numbers[1]
            return [distance * math.cos(theta), distance * math.sin(theta)]
        return list(self.numbers)


class Tables(NamedTuple):
    """Constructions as arrays, with a row for each."""

    codes: NDArray
    parents: NDArray
    coefficients: NDArray


def tables_of(constructions: Sequence[Construction]) -> Tables:
    coefficients = np.zeros((len(constructions), max(3, *(len(each.numbers) for each in constructions))))
    for row, each in zip(coefficients, constructions, strict=True):
        row[: len(each.numbers)] = each.coefficients()
    codes = np.array([KINDS[each.kind].code for each in constructions])
    return Tables(codes, np.array([each.parents for each in constructions]), coefficients)


@kernel
def _arm(position: NDArray, start: int, end: int) -> Vector:
    return (
        position[end, 0] - position[start, 0],
        position[end, 1] - position[start, 1],
        position[end, 2] - position[start, 2],
    )


@kernel
def _times(a: float, u: Vector) -> Vector:
    return a * u[0], a * u[1], a * u[2]


@kernel
def _mix(a: float, u: Vector, b: float, v: Vector) -> Vector:
    return a * u[0] + b * v[0], a * u[1] + b * v[1], a * u[2] + b * v[2]


@kernel
def _dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@kernel
def _cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@kernel
def _of_length(length: float, u: Vector) -> Vector:
    return _times(length / math.sqrt(_dot(u, u)), u)


@kernel
def _across(u: Vector, v: Vector) -> Vector:
    """The part of v that is perpendicular to u."""
    return _mix(1.0, v, -_dot(u, v) / _dot(u, u), u)


@kernel
def _force_on_direction(length: float, u: Vector, force: Vector) -> Vector:
    """The force on u, from one on the end of `_of_length(length, u)`."""
    return _times(length / math.sqrt(_dot(u, u)), _across(u, force))


@kernel
def _offset(code: int, a: float, b: float, c: float, u: Vector, v: Vector, w: Vector) -> Vector:
    if code == ALONG_BOND:
        return _of_length(a, u)
    if code == IN_PLANE:
        return _of_length(b, _mix(1 - a, u, a, v))
    if code == AT_ANGLE:
        return _mix(1.0, _of_length(a, u), 1.0, _of_length(b, _across(u, v)))
    if code == OUT_OF_PLANE:
        return _mix(1.0, _mix(a, u, b, v), c, _cross(u, v))
    return _of_length(c, _cross(_mix(a, v, -1.0, u), _mix(b, w, -1.0, u)))


@kernel
def _forces_on_arms(
    code: int, a: float, b: float, c: float, u: Vector, v: Vector, w: Vector, f: Vector
) -> tuple[Vector, Vector, Vector]:
    none = (0.0, 0.0, 0.0)
    if code == ALONG_BOND:
        return _force_on_direction(a, u, f), none, none
    if code == IN_PLANE:
        g = _force_on_direction(b, _mix(1 - a, u, a, v), f)
        return _times(1 - a, g), _times(a, g), none
    if code == AT_ANGLE:
        g = _force_on_direction(b, _across(u, v), f)
        on_v = _across(u, g)
        turning = _mix(_dot(u, v), on_v, _dot(u, g), _across(u, v))
        return _mix(1.0, _force_on_direction(a, u, f), -1 / _dot(u, u), turning), on_v, none
    if code == OUT_OF_PLANE:
        return _mix(a, f, c, _cross(v, f)), _mix(b, f, c, _cross(f, u)), none
    first, second = _mix(a, v, -1.0, u), _mix(b, w, -1.0, u)
    g = _force_on_direction(c, _cross(first, second), f)
    on_first, on_second = _cross(second, g), _cross(g, first)
    return _mix(-1.0, on_first, -1.0, on_second), _times(a, on_first), _times(b, on_second)


@inline
def _arms(position: NDArray, members: NDArray, s: int, parents: int) -> tuple[Vector, Vector, Vector]:
    """With fewer than four parents, the last arm is repeated."""
    i = members[s, 1]
    return (
        _arm(position, i, members[s, 2]),
        _arm(position, i, members[s, min(3, parents)]),
        _arm(position, i, members[s, min(4, parents)]),
    )


@kernel
def place(
    position: NDArray, members: NDArray, kinds: NDArray, codes: NDArray, parents: NDArray, coefficients: NDArray
) -> None:
    """Set the position of each site. A row of `members` has its row in `position`, and then those of its parents."""
    for s in range(len(members)):
        kind, site, i = kinds[s], members[s, 0], members[s, 1]
        offset = (0.0, 0.0, 0.0)
        if codes[kind] == AVERAGE:
            for p in range(1, parents[kind]):
                offset = _mix(1.0, offset, coefficients[kind, p], _arm(position, i, members[s, p + 1]))
        else:
            u, v, w = _arms(position, members, s, parents[kind])
            offset = _offset(codes[kind], coefficients[kind, 0], coefficients[kind, 1], coefficients[kind, 2], u, v, w)
        for d in range(3):
            position[site, d] = position[i, d] + offset[d]


@inline
def _hand_over(position: NDArray, force: NDArray, site: int, parent: int, share: Vector, virial: NDArray) -> None:
    """Give a parent its share of the force, and add the change of the virial: xx, yy, zz, xy, xz and yz."""
    x, y, z = _arm(position, site, parent)
    for d in range(3):
        force[parent, d] += share[d]
    virial[0] += x * share[0]
    virial[1] += y * share[1]
    virial[2] += z * share[2]
    virial[3] += x * share[1]
    virial[4] += x * share[2]
    virial[5] += y * share[2]


@kernel
def spread(
    position: NDArray,
    force: NDArray,
    members: NDArray,
    kinds: NDArray,
    codes: NDArray,
    parents: NDArray,
    coefficients: NDArray,
    virials: NDArray,
) -> None:
    """Move the force on each site to its parents, and add the change of the virial, which is 0 for an average."""
    for s in range(len(members)):
        kind, site = kinds[s], members[s, 0]
        f = (force[site, 0], force[site, 1], force[site, 2])
        force[site, 0] = force[site, 1] = force[site, 2] = 0.0
        if codes[kind] == AVERAGE:
            for p in range(parents[kind]):
                for d in range(3):
                    force[members[s, p + 1], d] += coefficients[kind, p] * f[d]
            continue
        u, v, w = _arms(position, members, s, parents[kind])
        a, b, c = coefficients[kind, 0], coefficients[kind, 1], coefficients[kind, 2]
        on_u, on_v, on_w = _forces_on_arms(codes[kind], a, b, c, u, v, w, f)
        rest = _mix(1.0, _mix(1.0, f, -1.0, on_u), -1.0, _mix(1.0, on_v, 1.0, on_w))
        shares = (rest, on_u, on_v, on_w)
        for p in range(parents[kind]):
            _hand_over(position, force, site, members[s, p + 1], shares[p], virials[s])
