"""Dissipative particle dynamics: friction and noise between pairs, which conserve momentum."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpccg.compiled.evaluation import values_at
from hpccg.compiled.formula import ZERO, Formula, R, where
from hpccg.compiled.program import Program, cubic_pieces, spline
from hpccg.compiled.random import draw_tokens, noise_of_pairs, stream_key
from hpccg.errors import InputError, not_negative
from hpccg.forces.base import Coefficients, by_type_pair, file_coefficients, fingerprint, numbers_named
from hpccg.forces.friction_loop import COINCIDENT, add_friction
from hpccg.forces.pair import PairForce, PairPotential
from hpccg.neighbours.lists import Lists
from hpccg.system.system import System

TABLE_INTERVALS = 400


class Dissipative(PairForce):
    """A pair force that also has friction, with the noise that holds the `temperature`.

    The friction takes the velocities of the half step before, as `pair dpd` in LAMMPS does. The noise is uniform.
    """

    with_velocities = True
    temperature: float

    def _weights(self, system: System) -> tuple[Formula, Formula | None]:
        """√γ∥ and √γ⊥, once `_formulas` has been called."""
        raise NotImplementedError

    def bind(self, system: System) -> None:
        super().bind(system)
        if self.cutoff > system.box.half_width * (1 + 1e-9):
            raise InputError(
                f"{self.label()}: "
                f"the cutoff {self.cutoff:g} is more than half the box, {system.box.half_width:g}, so a "
                "pair would meet its noise twice. Shorten it, or make the box larger with `replicate`."
            )
        weights, shape, shares = self._weights(system), self._cutoffs.shape, [1.0, *system.special["lj"]]
        self._friction = {
            distance: [
                None if weight is None else Program(where(self._cutoffs > R, scale * weight, 0), shape)
                for weight in weights
            ]
            for distance in self._programs
            for scale in [math.sqrt(shares[distance])]
        }
        self._kt, self._depth = system.units.boltzmann * self.temperature, float(system.box.dimensions == 3)

    def prepare_run(self, dt: float, seed: int, number: int) -> None:
        self._size, self._key = math.sqrt(2 * self._kt / dt), stream_key(seed, f"pair noise {number}")

    def add_moving_pair_forces(self, lists: Lists) -> None:
        clusters = lists.clusters
        draw_tokens(self._key, clusters.ids, lists.system.step, clusters.tokens)
        for distance, pairs in lists.pairs.items():
            if distance in self._programs:
                push, (radial, across) = self._programs[distance][1], self._friction[distance]
                assert radial
                programs = push, push.numbers, radial, radial.numbers, across, (across or radial).numbers
                places = clusters.x, clusters.v, clusters.f, clusters.tokens, clusters.types
                add_friction(*programs, self._size, self._depth, *places, *pairs)

    def _pair_weights(self, lists: Lists, distance: int, ends: NDArray, r2: NDArray) -> list[NDArray]:
        kinds = lists.system.particles.with_ghosts("type")[ends]
        return [
            np.where(r2 > COINCIDENT, values_at(program, r2, *kinds), 0.0)[:, None] if program else np.zeros((1, 1))
            for program in self._friction[distance]
        ]

    def drag(self, lists: Lists, velocity: NDArray) -> NDArray:
        sums = np.zeros((2, 3, 3))
        for distance in lists.pairs.keys() & self._programs.keys():
            ends, d, r2 = lists.pairs_within(self.cutoff, distance)
            radial, across = (weight**2 for weight in self._pair_weights(lists, distance, ends, r2))
            e, v = d / np.sqrt(r2 + COINCIDENT)[:, None], velocity[ends[0]] - velocity[ends[1]]
            sums[0] -= ((radial - across) * e * np.einsum("pd,pd->p", e, v)[:, None] + across * v).T @ d
            sums[1] += ((radial - across) * e * e + across).T @ (d * d)
        return sums

    def friction_between(self, lists: Lists, distance: int, ends: NDArray, d: NDArray, r2: NDArray) -> NDArray:
        """The friction and noise of the last step, on the first of each of these flat pairs."""
        radial, across = self._pair_weights(lists, distance, ends, r2)
        e, v = d / np.sqrt(r2 + COINCIDENT)[:, None], lists.velocities_as_loaded()
        v = v[ends[0]] - v[ends[1]]
        noise = self._size * noise_of_pairs(
            self._key, lists.system.particles.with_ghosts("id")[ends], lists.system.step
        )
        kick = noise[:, :3] * (1, 1, self._depth) if self._friction[distance][1] else noise[:, 3:] * e
        along = np.einsum("pd,pd->p", e, kick - (radial + across) * v)[:, None]
        return (radial - across) * along * e + across * (kick - across * v)


class DPD(Dissipative, PairPotential):
    """The fluid of Groot and Warren, J. Chem. Phys. 107, 4423 (1997), as `pair dpd` in LAMMPS. Use no thermostat.

    With w = 1 - r / cutoff, the force along a pair is a w - gamma w² v + noise, where v is the rate at which it parts.

    Args:
        coefficients: for each pair of types, `a` (a force), `gamma` (a force / velocity) and optionally a `cutoff`.
            By default, the data file's Coeffs.
    """

    kind = "dpd"

    @staticmethod
    def energy(r: Any, a: Any, gamma: Any, reach: Any = 0.0) -> Any:
        return 0.5 * a * (reach - r) * (reach - r) / reach

    def __init__(self, coefficients: Coefficients | None = None, *, cutoff: float, temperature: float) -> None:
        super().__init__(coefficients, cutoff=cutoff)
        self.temperature = not_negative("temperature", temperature)

    def _checked(self, where: str, entry: Mapping[str, Any]) -> dict[str, float]:
        values = super()._checked(where, entry)
        not_negative(f"{where}.gamma", values["gamma"])
        return values | {"reach": values.get("cutoff", self._default_cutoff)}

    def _complete(self, system: System, pairs: dict[tuple[int, int], dict[str, float]]) -> None:
        for section, keys in (("PairIJ Coeffs", 2), ("Pair Coeffs", 1)) if not pairs else ():
            for words in file_coefficients(system, section, ["dpd"], self.label()):
                a, b = sorted((int(words[0]) - 1, int(words[keys - 1]) - 1))
                place = f"{self.label()}: {section} {' '.join(words[:keys])}"
                pairs.setdefault(
                    (a, b), self._checked(place, numbers_named(place, words[keys:], ["a", "gamma"], ["cutoff"]))
                )

    def _weights(self, system: System) -> tuple[Formula, None]:
        return np.sqrt(self._values["gamma"]) * (1 - R / self._cutoffs), None

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"temperature": self.temperature}


class FrictionTable:
    """The `radial` and `transverse` friction of a pair (force / velocity), at increasing distances `r`.

    They are constant before the first point, and 0 after the last. Between the points their roots are interpolated
    by monotone cubics, so they are never negative.
    """

    def __init__(self, r: ArrayLike, radial: ArrayLike, transverse: ArrayLike = 0.0, name: str = "friction") -> None:
        self.r, self.radial, self.name = np.array(r, float), np.array(radial, float), name
        self.transverse = (
            np.zeros_like(self.r) + transverse if np.ndim(transverse) == 0 else np.array(transverse, float)
        )
        if self.r.ndim != 1 or len(self.r) < 2 or not self.r.shape == self.radial.shape == self.transverse.shape:
            raise InputError(f"{name}: r, radial and transverse must have the same length, of at least 2")
        values = np.array([self.r, self.radial, self.transverse])
        if not (sound := (np.isfinite(values) & (values >= 0)).all(axis=0) & (np.diff(self.r, prepend=-1) > 0)).all():
            raise InputError(
                f"{name}: the distances must increase, and no value may be negative. "
                f"Correct point {sound.argmin() + 1}."
            )

    def roots(self, r: NDArray, derivative: int = 0) -> NDArray:
        """√γ∥ and √γ⊥, or their slopes, up to the last point."""
        from scipy.interpolate import PchipInterpolator

        curves = PchipInterpolator(self.r, np.sqrt([self.radial, self.transverse]), axis=1)
        return curves(r.clip(*self.r[[0, -1]]), derivative) * ((r >= self.r[0]) | (derivative == 0))

    def __call__(self, r: ArrayLike) -> NDArray:
        """The radial and the transverse friction at these distances."""
        r = np.asarray(r, float)
        return self.roots(r) ** 2 * (r <= self.r[-1])


class PairFriction(Dissipative):
    """Radial and transverse friction from a `FrictionTable` for each pair of types. Use it with no thermostat.

    Junghans, Praprotnik and Kremer, Soft Matter 4, 156 (2008). It adds no conservative force, and pairs of types that
    are left out have no friction.
    """

    kind = "pair-friction"

    def __init__(self, coefficients: Mapping[Any, FrictionTable], *, temperature: float) -> None:
        if not coefficients or not all(isinstance(table, FrictionTable) for table in coefficients.values()):
            raise InputError("coefficients must hold a FrictionTable for at least one pair of types")
        self.tables, self.temperature = dict(coefficients), not_negative("temperature", temperature)

    def markovian(self, system: System) -> "PairFriction":
        return self

    def _formulas(self, system: System, present: NDArray) -> tuple[Formula, Formula]:
        pairs = by_type_pair(self.label(), self.tables, system.types)
        self._listed, self._which = list(pairs.values()), np.zeros(present.shape, np.int64)
        self._cutoffs = np.zeros(present.shape)
        for k, ((a, b), table) in enumerate(pairs.items()):
            self._which[a, b] = self._which[b, a] = k
            self._cutoffs[a, b] = self._cutoffs[b, a] = table.r[-1]
        return ZERO, ZERO

    def _weights(self, system: System) -> tuple[Formula, Formula | None]:
        ends, pieces = np.array([table.r[-1] for table in self._listed]), []
        for table, end in zip(self._listed, ends, strict=True):
            grid = np.linspace(0.0, end, max(TABLE_INTERVALS, 2 * len(table.r)) + 1)
            pieces.append(list(map(cubic_pieces, table.roots(grid), table.roots(grid, 1) * grid[1])))
        radial, across = (
            spline(0 * ends[self._which], ends[self._which], each, self._which) for each in zip(*pieces, strict=True)
        )
        return radial, across if any(table.transverse.any() for table in self._listed) else None

    def add_pair_forces(self, lists: Lists) -> None:
        pass

    def measure(self, lists: Lists) -> NDArray:
        return np.zeros(7)

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        pass

    def explain(self, lists: Lists, row: int) -> tuple[float, str]:
        return 0.3, "the pair friction is too strong for this time step. Reduce dt."

    def settings(self) -> dict[str, Any]:
        tables = [fingerprint(table.r, table.radial, table.transverse) for table in self._listed]
        return {
            "kind": self.kind,
            "temperature": self.temperature,
            "cutoff": self._cutoffs.tolist(),
            "coefficients": [tables, self._which.tolist()],
        }
