"""Flat walls at the closed sides of the box."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.errors import InputError, finite, not_negative, one_of, positive, suggest
from hpccg.forces.base import Coefficients, Force, checked_parameters
from hpccg.neighbours.lists import Lists
from hpccg.system.system import System

SIDES = ("xlo", "xhi", "ylo", "yhi", "zlo", "zhi")
STYLES = {
    "9-3": ("epsilon", "sigma"),
    "12-6": ("epsilon", "sigma"),
    "10-4": ("epsilon", "sigma"),
    "10-4-3": ("epsilon", "sigma"),
    "harmonic": ("epsilon",),
    "morse": ("epsilon", "sigma", "alpha"),
}
NINE_THREE, TWELVE_SIX, TEN_FOUR, TEN_FOUR_THREE, HARMONIC, MORSE = range(len(STYLES))
COLUMNS = ("epsilon", "sigma", "alpha", "cutoff")  # of the table by type
EPSILON, SIGMA, ALPHA, CUTOFF = range(len(COLUMNS))


@inline
def _potential(style: int, r: float, sigma: float, alpha: float, cutoff: float) -> tuple[float, float]:
    """U(r) and -U'(r), for an epsilon of 1."""
    if style == HARMONIC:
        return (cutoff - r) ** 2, 2 * (cutoff - r)
    if style == MORSE:
        decay = math.exp(-alpha * (r - sigma))
        return decay * (decay - 2), 2 * alpha * decay * (decay - 1)
    inverse = 1 / r
    s = sigma * inverse
    s3 = s * s * s
    if style == NINE_THREE:
        return s3 * (2 / 15 * s3 * s3 - 1), s3 * (1.2 * s3 * s3 - 3) * inverse
    s6 = s3 * s3
    if style == TWELVE_SIX:
        return 4 * s6 * (s6 - 1), 24 * s6 * (2 * s6 - 1) * inverse
    s4 = s3 * s
    energy, force = s4 * (0.4 * s6 - 1), 4 * s4 * (s6 - 1) * inverse
    if style == TEN_FOUR_THREE:
        depth = r + 0.61 * sigma / math.sqrt(2.0)
        layers = math.sqrt(2.0) / 3 * (sigma / depth) ** 3
        energy, force = energy - layers, force - 3 * layers / depth
    return 2 * math.pi * energy, 2 * math.pi * force


@kernel
def _push(
    position: NDArray,
    types: NDArray,
    axis: int,
    plane: float,
    inward: float,
    style: int,
    table: NDArray,
    linear_below: float,
    force: NDArray,
    energy: NDArray,
) -> None:
    """Add the wall's force. If `energy` has rows, set those of the particles in range to U(r), with no shift.

    A particle that is behind the wall gets NaN, unless the force is constant there.
    """
    for i in range(len(types)):
        kind, r = types[i], inward * (position[i, axis] - plane)
        if r >= table[kind, CUTOFF] or table[kind, EPSILON] == 0.0:
            continue
        at = max(r, linear_below)
        u, push = _potential(style, at, table[kind, SIGMA], table[kind, ALPHA], table[kind, CUTOFF])
        strength = table[kind, EPSILON] if at > 0.0 else np.nan
        force[i, axis] += inward * strength * push
        if len(energy):
            energy[i] = strength * (u + (at - r) * push)


class Wall(Force):
    """A flat wall at one closed side of the box. It acts on each particle through its distance r from the wall.

    With s = sigma / r, U(r) / epsilon is, by `style`::

        "9-3"       2/15 s^9 - s^3
        "12-6"      4 (s^12 - s^6)
        "10-4"      2 pi (2/5 s^10 - s^4)
        "10-4-3"    2 pi (2/5 s^10 - s^4 - sqrt(2)/3 [sigma / (r + 0.61 sigma / sqrt(2))]^3)
        "harmonic"  (r - cutoff)^2
        "morse"     exp(-2 alpha (r - sigma)) - 2 exp(-alpha (r - sigma))

    These are the walls of LAMMPS. The virial is r times the force, along the wall's axis.

    Args:
        coefficients: for each type, the `epsilon`, `sigma`, `alpha` or `cutoff` that differ from those for all types.
        side: "xlo", "xhi", "ylo", "yhi", "zlo" or "zhi".
        style: "9-3", "12-6", "10-4", "10-4-3", "harmonic" or "morse".
        epsilon: the strength (energy; for "harmonic", energy / length²). A type with 0 does not feel the wall.
        sigma: the size (length).
        alpha: the stiffness of "morse" (1 / length).
        cutoff: the range (length). By default it has no end.
        shift: subtract U(cutoff).
        position: the wall's coordinate. By default, that of the side.
        linear_below: the distance below which the force is constant, as it then is behind the wall too.
    """

    kind = "wall"

    def __init__(
        self,
        coefficients: Coefficients | None = None,
        *,
        side: str,
        style: str,
        epsilon: float | None = None,
        sigma: float | None = None,
        alpha: float | None = None,
        cutoff: float | None = None,
        shift: bool = True,
        position: float | None = None,
        linear_below: float | None = None,
    ) -> None:
        self.side, self._style, self._shift = one_of("side", side, SIDES), one_of("style", style, STYLES), shift
        self._axis, self._inward = SIDES.index(side) // 2, 1.0 if side.endswith("lo") else -1.0
        self._position = None if position is None else finite("position", position)
        self._linear_below = 0.0 if linear_below is None else positive("linear_below", linear_below)
        shared = dict(zip(COLUMNS, (epsilon, sigma, alpha, cutoff), strict=True))
        self._shared = self._checked("", {name: value for name, value in shared.items() if value is not None})
        self._by_type = {}
        for name, entry in (coefficients or {}).items():
            values = checked_parameters(f"coefficients.{name}", entry, {}, COLUMNS)
            self._by_type[str(name)] = self._checked(f"coefficients.{name}.", values)

    def _checked(self, prefix: str, values: Mapping[str, float]) -> dict[str, float]:
        for name, value in values.items():
            if name not in (*STYLES[self._style], "cutoff"):
                raise InputError(f"{prefix}{name} is no part of a {self._style} wall. Remove it.")
            not_negative(f"{prefix}{name}", value)
        if "cutoff" in values and positive(f"{prefix}cutoff", values["cutoff"]) <= self._linear_below:
            raise InputError(f"{prefix}cutoff must be longer than linear_below, which is {self._linear_below:g}")
        return dict(values)

    def _row(self, name: str, is_present: bool) -> list[float]:
        """The `COLUMNS` of one type."""
        values = self._shared | self._by_type.get(name, {})
        needed = [*STYLES[self._style], "cutoff"] if self._style == "harmonic" else STYLES[self._style]
        missing = [each for each in needed if each not in values]
        if not is_present or values.get("epsilon") == 0:
            return [0.0, 0.0, 0.0, math.inf]
        if missing:
            raise InputError(
                f"wall {self.side}: type {name} has no {missing[0]}. "
                f"Add `{missing[0]}` for all types, or `coefficients.{name}.{missing[0]}`."
            )
        return [values["epsilon"], values.get("sigma", 0.0), values.get("alpha", 0.0), values.get("cutoff", math.inf)]

    def bind(self, system: System) -> None:
        box = system.box
        box.require_axes(self.side[0])
        if self._axis not in box.closed_axes:
            closed = box.with_periodic([flag and axis != self._axis for axis, flag in enumerate(box.periodic)])
            raise InputError(
                f'wall {self.side}: the box is periodic along {self.side[0]}. Set `boundary = "{closed.boundary}"` '
                "under [system]."
            )
        for name in self._by_type:
            if name not in system.types:
                raise InputError(f"wall {self.side}: the system has no type {name!r}. {suggest(name, system.types)}")
        counts = system.type_counts()
        self._table = np.array([self._row(name, count > 0) for name, count in zip(system.types, counts, strict=True)])
        self._code = list(STYLES).index(self._style)
        self._offsets = np.zeros(len(self._table))
        for kind, (epsilon, sigma, alpha, cutoff) in enumerate(self._table.tolist()):
            if self._shift and math.isfinite(cutoff):
                self._offsets[kind] = epsilon * _potential.py_func(self._code, cutoff, sigma, alpha, cutoff)[0]

    def _plane(self, system: System) -> float:
        if self._position is not None:
            return self._position
        low = float(system.box.origin[self._axis])
        return low if self._inward > 0 else low + float(system.box.lengths[self._axis])

    def _distances(self, system: System) -> NDArray:
        return self._inward * (system.particles["position"][:, self._axis] - self._plane(system))

    def _apply(self, system: System, force: NDArray, energy: NDArray) -> None:
        particles, place = system.particles, (self._axis, self._plane(system), self._inward)
        _push(
            particles["position"], particles["type"], *place, self._code, self._table, self._linear_below, force, energy
        )

    def add_forces(self, lists: Lists) -> None:
        self._apply(lists.system, lists.force, np.empty(0))

    def _shares(self, system: System) -> NDArray:
        count, types, r = system.particles.count, system.particles["type"], self._distances(system)
        force, energy, shares = np.zeros((count, 3)), np.zeros(count), np.zeros((count, 7))
        self._apply(system, force, energy)
        shares[:, 0] = np.where(r < self._table[types, CUTOFF], energy - self._offsets[types], 0.0)
        shares[:, 1 + self._axis] = r * self._inward * force[:, self._axis]
        return shares

    def measure(self, lists: Lists) -> NDArray:
        return self._shares(lists.system).sum(axis=0)

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        shares[: lists.system.particles.count] += self._shares(lists.system)

    def explain(self, lists: Lists, row: int) -> tuple[float, str] | None:
        particles = lists.system.particles
        epsilon, sigma = self._table[particles["type"][row], [EPSILON, SIGMA]]
        r, identity = self._distances(lists.system)[row], particles["id"][row]
        if not epsilon or self._linear_below or r > 0.6 * sigma:
            return None
        place = f"only {r:.3g} from" if r > 0 else "on or behind"
        return (1.0 if r <= 0 else 0.95 - 0.4 * r / sigma), (
            f"particle {identity} is {place} the wall {self.side}. "
            "Leave room with `padding` under [system]; or, in a run, make the wall harder or reduce dt."
        )

    def settings(self) -> dict[str, Any]:
        columns = np.where(np.isfinite(self._table), self._table, 0.0).T.tolist()
        return {
            "kind": self.kind,
            "side": self.side,
            "style": self._style,
            "shift": self._shift,
            "position": self._position,
            "linear_below": self._linear_below,
            **dict(zip(COLUMNS, columns, strict=True)),
        }
