"""The three-body term of Stillinger and Weber, Phys. Rev. B 31, 5262 (1985)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.errors import InputError, positive, suggest
from hpccg.forces.base import Coefficients, Force, checked_parameters
from hpccg.neighbours.lists import Lists
from hpccg.system.system import System

DEFAULTS = {"strength": None, "gamma": None, "cutoff": None, "cos0": -1 / 3}


@kernel
def _triplets(
    position: NDArray,
    types: NDArray,
    first: NDArray,
    last: NDArray,
    partners: NDArray,
    parameters: NDArray,
    near: NDArray,
    rows: NDArray,
    force: NDArray,
    shares: NDArray,
) -> None:
    """Add to `force`, or if that is empty, give the energy and virial of each centre to `shares`.

    For each neighbour, `near` gets its direction, 1 / r, its cut-off factor, that factor's log-slope, and its force.
    """
    for i in range(len(first)):
        strength, gamma, cutoff, cos0 = (
            parameters[types[i], 0],
            parameters[types[i], 1],
            parameters[types[i], 2],
            parameters[types[i], 3],
        )
        count, energy = 0, 0.0
        for k in range(first[i], last[i] if strength else first[i]):
            j = partners[k]
            x, y, z = position[j, 0] - position[i, 0], position[j, 1] - position[i, 1], position[j, 2] - position[i, 2]
            if x * x + y * y + z * z < cutoff * cutoff * (1 - 1e-12):
                r, row = math.sqrt(x * x + y * y + z * z), near[count]
                row[0], row[1], row[2], row[3] = x / r, y / r, z / r, 1 / r
                row[4], row[5], row[6], row[7], row[8] = (
                    math.exp(gamma / (r - cutoff)),
                    -gamma / (r - cutoff) ** 2,
                    0.0,
                    0.0,
                    0.0,
                )
                rows[count] = j
                count += 1
        for a in range(count):
            for b in range(a):
                cosine = near[a, 0] * near[b, 0] + near[a, 1] * near[b, 1] + near[a, 2] * near[b, 2]
                bend = strength * near[a, 4] * near[b, 4] * (cosine - cos0)
                u = bend * (cosine - cos0)
                energy += u
                for d in range(3):
                    near[a, 6 + d] -= (
                        2 * bend * (near[b, d] - cosine * near[a, d]) * near[a, 3] + u * near[a, 5] * near[a, d]
                    )
                    near[b, 6 + d] -= (
                        2 * bend * (near[a, d] - cosine * near[b, d]) * near[b, 3] + u * near[b, 5] * near[b, d]
                    )
        for a in range(count):
            for d in range(3):
                if len(force):
                    force[rows[a], d] += near[a, 6 + d]
                    force[i, d] -= near[a, 6 + d]
                else:
                    for e in range(d, 3):
                        shares[i, 1 + d if d == e else 3 + d + e] += near[a, d] / near[a, 3] * near[a, 6 + e]
        if not len(force):
            shares[i, 0] += energy


class ThreeBody(Force):
    """For each particle and each pair of its neighbours, at r and s and the angle theta:

        U = strength (cos theta - cos0)^2 exp[gamma / (r - cutoff) + gamma / (s - cutoff)]

    In `pair_style sw`'s terms, `strength` is lambda epsilon, `gamma` is gamma sigma and `cutoff` is a sigma. Bonded
    neighbours count like any others.

    Args:
        coefficients: those four for each type at the centre. `cos0` defaults to -1/3. Other types are no centres.
    """

    kind = "three-body"

    def __init__(self, coefficients: Coefficients) -> None:
        if not coefficients:
            raise InputError("coefficients is empty. Give a strength, gamma and cutoff for a type.")
        self._given = {
            str(name): checked_parameters(f"coefficients.{name}", entry, DEFAULTS)
            for name, entry in coefficients.items()
        }
        for name, entry in self._given.items():
            positive(f"coefficients.{name}.gamma", entry["gamma"])
        self.around = max(
            positive(f"coefficients.{name}.cutoff", entry["cutoff"]) for name, entry in self._given.items()
        )

    def bind(self, system: System) -> None:
        for name in self._given.keys() - set(system.types):
            raise InputError(f"{self.kind}: coefficients.{name} names no type. {suggest(name, system.types)}")
        self._parameters = np.array(
            [[self._given.get(name, {}).get(key, 0.0) for key in DEFAULTS] for name in system.types]
        )

    def _run(self, lists: Lists, force: NDArray, shares: NDArray) -> None:
        most = (lists.neighbours.last - lists.neighbours.first).max(initial=0)
        types = lists.system.particles["type"]
        _triplets(
            lists.position,
            types,
            *lists.neighbours,
            self._parameters,
            np.empty((most, 9)),
            np.empty(most, np.uint32),
            force,
            shares,
        )

    def add_forces(self, lists: Lists) -> None:
        self._run(lists, lists.force, np.empty((0, 7)))

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        self._run(lists, np.empty((0, 3)), shares)

    def measure(self, lists: Lists) -> NDArray:
        shares = np.zeros((lists.system.particles.count, 7))
        self.measure_each(lists, shares)
        return shares.sum(axis=0)

    def settings(self) -> dict[str, Any]:
        return {"kind": self.kind, "coefficients": self._given}
