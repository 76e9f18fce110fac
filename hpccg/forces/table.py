"""Tabulated pair and bond forces, on cubic splines."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpccg.compiled.formula import Formula
from hpccg.compiled.program import cubic_pieces, spline
from hpccg.errors import InputError, positive
from hpccg.forces.base import by_type_pair, fingerprint
from hpccg.forces.bond import BondForce
from hpccg.forces.fading import fade
from hpccg.forces.pair import PairForce
from hpccg.forces.term import TermForce
from hpccg.neighbours.lists import Lists
from hpccg.parallel.messages import log
from hpccg.system.system import System

MOST_INTERVALS = 50_000


class Table:
    """The energy, and the force -dU/dr, at increasing distances `r`.

    As in LAMMPS, each gets a cubic spline of its own. `force_slopes` is dF/dr at the two ends, and by default comes
    from the end intervals. `name` appears in messages.
    """

    def __init__(
        self,
        r: ArrayLike,
        energy: ArrayLike,
        force: ArrayLike,
        force_slopes: Sequence[float] | None = None,
        name: str = "table",
    ) -> None:
        self.r, self.energy, self.force = (np.array(values, float) for values in (r, energy, force))
        self.name, self._force_slopes = name, force_slopes
        if self.r.ndim != 1 or len(self.r) < 2 or not self.r.shape == self.energy.shape == self.force.shape:
            raise InputError(f"{name}: r, energy and force must have the same length, of at least 2")
        if not np.isfinite([self.r, self.energy, self.force]).all():
            raise InputError(f"{name}: a value is not finite. Start the table where the potential is.")
        if self.r[0] < 0 or (np.diff(self.r) <= 0).any():
            point = 1 if self.r[0] < 0 else int(np.argmax(np.diff(self.r) <= 0)) + 2
            raise InputError(f"{name}: the distances must be 0 or more and increase, but point {point} does not")

    def _splines(self) -> list[Any]:
        from scipy.interpolate import CubicSpline

        slopes = (np.diff(self.force) / np.diff(self.r))[[0, -1]] if self._force_slopes is None else self._force_slopes
        ends = ((self.energy, -self.force[[0, -1]]), (self.force, slopes))
        return [CubicSpline(self.r, values, bc_type=((1, low), (1, high))) for values, (low, high) in ends]

    def __call__(self, r: ArrayLike) -> tuple[NDArray, NDArray]:
        """The energy and the force at these distances."""
        energy, force = self._splines()
        return energy(r), force(r)

    def _pieces(self) -> list[NDArray]:
        """Both splines as cubics on an even grid: the table's own if that is even, or else a finer one."""
        gaps, span = np.diff(self.r), self.r[-1] - self.r[0]
        even = np.ptp(gaps) < 0.01 * gaps.mean()
        count = len(gaps) if even else max(len(gaps), min(max(int(2 * span / gaps.min()), 2000), MOST_INTERVALS))
        grid = np.linspace(self.r[0], self.r[-1], count + 1)
        return [cubic_pieces(curve(grid), curve(grid, 1) * span / count) for curve in self._splines()]

    def _warn_if_inconsistent(self) -> None:
        drop, work = -np.diff(self.energy), 0.5 * (self.force[1:] + self.force[:-1]) * np.diff(self.r)
        size = np.abs(drop) + np.abs(work)
        if size.any() and np.median(np.abs(drop - work)[size > 0] / size[size > 0]) > 0.1:
            flipped = np.median(np.sign(drop * work)[size > 0]) < 0
            cause = "the force's sign looks flipped" if flipped else "check the units, and that r is listed and not r²"
            log.warning("%s: the force and the energy disagree. The force must be -dU/dr; %s.", self.name, cause)


def _checked_tables(tables: Mapping[Any, Table]) -> dict[Any, Table]:
    for key, table in tables.items():
        if not isinstance(table, Table):
            raise InputError(f"coefficients.{key} must be a Table, as from read_table, not {table!r}")
        table._warn_if_inconsistent()
    return dict(tables)


def _splines(tables: list[Table], which: NDArray) -> tuple[Formula, Formula]:
    start, end = np.array([table.r[[0, -1]] for table in tables]).T
    energy, force = zip(*(table._pieces() for table in tables), strict=True)
    return spline(start[which], end[which], energy, which), spline(start[which], end[which], force, which)


def _fingerprints(tables: list[Table]) -> list[int]:
    return [fingerprint(table.r, table.energy, table.force) for table in tables]


class PairTable(PairForce):
    """A pair force from a `Table` for each pair of types.

    Args:
        coefficients: a table for each ("A", "B") or "A-B".
        cutoff: the range, which no table may fall short of. By default, each table's last point.

    A pair that comes closer than its table's first point ends the run.
    """

    kind = "table"

    def __init__(self, coefficients: Mapping[Any, Table], *, cutoff: float | None = None) -> None:
        self._given = _checked_tables(coefficients)
        self._limit = None if cutoff is None else positive("cutoff", cutoff)
        for table in self._given.values():
            if self._limit and not table.r[0] < self._limit <= table.r[-1] * (1 + 1e-9):
                raise InputError(
                    f"cutoff {cutoff:g} is outside {table.name}, which runs from {table.r[0]:g} to {table.r[-1]:g}. "
                    "Change the cutoff, or leave it out."
                )

    def _formulas(self, system: System, present: NDArray) -> tuple[Formula, Formula]:
        pairs = by_type_pair(self.label(), self._given, system.types)
        self._tables: list[Table] = []
        self._which = np.zeros(present.shape, np.int64)
        for a, b in np.argwhere(np.triu(present)).tolist():
            if (a, b) not in pairs:
                raise self._missing(
                    a,
                    b,
                    f'Add `coefficients.{system.types[a]}-{system.types[b]} = {{ file = "...", keyword = "..." }}`.',
                )
            if pairs[a, b] not in self._tables:
                self._tables.append(pairs[a, b])
            self._which[a, b] = self._which[b, a] = self._tables.index(pairs[a, b])
        self._cutoffs = np.array([min(table.r[-1], self._limit or np.inf) for table in self._tables])[self._which]
        return _splines(self._tables, self._which)

    def _too_close(self, a: int, b: int, r: float) -> str:
        table = self._tables[self._which[a, b]]
        return f", and {table.name} only starts at {table.r[0]:g}" if r < table.r[0] else ""

    def settings(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "cutoff": self._cutoffs.tolist(),
            "coefficients": [_fingerprints(self._tables), self._which.tolist()],
        }


class _TermTable(TermForce):
    _span: ClassVar[float] = 0.0  # the degrees that a table must cover

    def __init__(self, coefficients: Mapping[Any, Table]) -> None:
        self._given = _checked_tables(coefficients)
        for table in self._given.values() if self._span else ():
            if table.r[0] > 1e-9 or abs(table.r[-1] - self._span) > 1e-9:
                raise InputError(
                    f"{table.name} runs from {table.r[0]:g} to {table.r[-1]:g}, but must run from 0 to {self._span:g} "
                    "degrees"
                )

    def _formulas(self, system: System) -> tuple[Formula, Formula]:
        self._tables = self._for_every_type(system, self._by_type(system, self._given), 'file = "...", keyword = "..."')
        self._shortest, self._longest = np.array([table.r[[0, -1]] for table in self._tables]).T
        if self._span:
            self._longest = np.full(len(self._tables), np.inf)
        return _splines(self._tables, np.arange(len(self._tables)))

    def settings(self) -> dict[str, Any]:
        return {"kind": self.kind, "coefficients": [_fingerprints(self._tables), self.covered.tolist()]}


class BondTable(_TermTable, BondForce):
    """A bond force from a `Table` for each bond type. A bond that leaves its table's range ends the run."""

    kind = "table-bond"

    def describe(self) -> str:
        return "tabulated bond"


class AngleTable(_TermTable):
    """An angle force from a `Table` for each angle type, from 0 to 180 degrees, with its force per degree."""

    kind, family, _span = "table-angle", "angles", 180.0


class DihedralTable(_TermTable):
    """Likewise for dihedrals, from 0 to 360 degrees with trans at 180. `read_table` with `periodic` makes one.

    Args:
        fade_from: an angle, in degrees, from which the energy fades to 0 as either of the dihedral's two angles
            straightens, as in LAMMPS's `table/cut`. Without it, the force has no bound there.
    """

    kind, family, _span = "table-dihedral", "dihedrals", 360.0

    def __init__(self, coefficients: Mapping[Any, Table], fade_from: float | None = None) -> None:
        super().__init__(coefficients)
        if fade_from is not None and not 90 <= fade_from < 180:
            raise InputError(f"fade_from must be from 90 to below 180 degrees, not {fade_from}")
        self._fade_from = fade_from

    def _evaluated(self, lists: Lists, with_energy: bool) -> tuple[NDArray | None, NDArray, NDArray]:
        found = super()._evaluated(lists, with_energy or self._fade_from is not None)
        if self._fade_from is not None:
            fade(lists.position, self._terms(lists).members, float(self._fade_from), *found)
        return found

    def settings(self) -> dict[str, Any]:
        return super().settings() | ({"fade_from": self._fade_from} if self._fade_from else {})


class ImproperTable(DihedralTable):
    """Likewise, of the dihedral of an improper's four atoms."""

    kind, family = "table-improper", "impropers"
