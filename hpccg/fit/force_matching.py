"""Force matching: the normal equations for pair and bond forces on B-splines.

Izvekov and Voth, J. Phys. Chem. B 109, 2469 (2005). A row of the design matrix must be complete before it is squared,
so each rank builds the rows of its own sites from all their neighbours. What is left is a plain sum over ranks.
"""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.errors import InputError, SimulationError, not_negative, positive, whole
from hpccg.fit.basis import Basis
from hpccg.fit.model import Model
from hpccg.fit.solve import SUBDIVISIONS, Term, solve_terms
from hpccg.observe.base import Accumulator
from hpccg.observe.surroundings import Neighbours, Surroundings
from hpccg.parallel.messages import log
from hpccg.system.system import System
from hpccg.system.units import units_named

BLOCK_NUMBERS = 2**18  # of the design matrix, at a time
MOST_COLUMNS = 12_000
BOND_INTERVALS, BOND_DEVIATIONS = 24, 8.0


@kernel
def _add_rows(
    sites: NDArray,
    position: NDArray,
    first: NDArray,
    last: NDArray,
    partners: NDArray,
    kinds: NDArray,
    by_partner: bool,
    weight: float,
    terms: NDArray,
    columns: NDArray,
    grids: NDArray,
    pieces: NDArray,
    rows: NDArray,
    counts: NDArray,
    extremes: NDArray,
    outside: NDArray,
    dropped: NDArray,
) -> None:
    """Add weight * B(r) * (x_i - x_j) / r to the three rows of each site.

    A neighbour's kind is kinds[partner], or with bonds kinds[place in the list]. It selects a term and its first
    column; grids[term] is (start, 1 / spacing, intervals). A site with a neighbour off the grid is `dropped`.
    """
    order = len(pieces)
    for n in range(len(sites)):
        i = sites[n]
        for k in range(first[i], last[i]):
            j = partners[np.uint64(k)]
            kind = np.uint32(kinds[j] if by_partner else kinds[np.uint64(k)])
            term = np.uint64(terms[kind])
            dx, dy, dz = (
                position[i, 0] - position[j, 0],
                position[i, 1] - position[j, 1],
                position[i, 2] - position[j, 2],
            )
            r = math.sqrt(dx * dx + dy * dy + dz * dz)
            x = (r - grids[term, 0]) * grids[term, 1]
            if not (0.0 <= x <= grids[term, 2] + 1e-6 and r > 0.0):
                outside[term] += 1
                dropped[n] = True
                continue
            x = min(x, grids[term, 2] - 1e-12)
            interval = int(x)
            counts[term, np.uint64(int(x * SUBDIVISIONS))] += 1
            extremes[term, 0], extremes[term, 1] = max(extremes[term, 0], -r), max(extremes[term, 1], r)
            t, scale = x - interval, weight / r
            for a in range(order):
                value = 0.0
                for p in range(order):
                    value = value * t + pieces[a, p]
                column = np.uint64(columns[kind] + interval + a)
                rows[n, 0, column] += value * scale * dx
                rows[n, 1, column] += value * scale * dy
                rows[n, 2, column] += value * scale * dz


class ForceMatching(Accumulator):
    """Fits a force between each pair of site types, and along each bond type, to the forces in the frames.

    Args:
        cutoff: the range of the pair forces. By default 2.5 mean distances between sites, and at most half the box.
        spacing: between the knots, which run from `start` to the first at or past the cutoff. By default cutoff / 50.
        start: the first knot. By default 0: functions that no pair reaches are dropped.
        degree: of the B-splines.
        bond_range: the first and last knot for bonds. By default from the lengths in the first frame.

    Sites with a neighbour closer than `start`, or with a bond outside its range, are left out of that frame's fit.
    """

    def __init__(
        self,
        cutoff: float | None = None,
        spacing: float | None = None,
        *,
        start: float = 0.0,
        degree: int = 3,
        bond_range: tuple[float, float] | None = None,
    ) -> None:
        self.cutoff = None if cutoff is None else positive("cutoff", cutoff)
        self.spacing = None if spacing is None else positive("spacing", spacing)
        self._start, self._degree = not_negative("start", start), whole("degree", degree, 0)
        if bond_range is not None and not 0 <= bond_range[0] < bond_range[1] < math.inf:
            raise InputError(f"bond_range must be two increasing lengths, not {list(bond_range)}")
        self._bond_range = None if bond_range is None else [float(end) for end in bond_range]
        self._asked = {
            "cutoff": cutoff,
            "spacing": spacing,
            "start": start,
            "degree": degree,
            "bond_range": self._bond_range,
        }
        self._surroundings: Surroundings | None = None
        self._terms: list[Term] = []

    def settings(self) -> dict[str, Any]:
        return self._asked

    def choose_grid(self, frame: System) -> float:
        """Fill in the cutoff and spacing that were left out, and return the cutoff."""
        if self.cutoff is None:
            self.cutoff = min(float(f"{2.5 * frame.spacing:.2g}"), frame.box.half_width)
            log.info("chose the cutoff %g for force matching", self.cutoff)
        if self.spacing is None:
            self.spacing = self.cutoff / 50
            log.info("chose the spacing %g for force matching", self.spacing)
        if self._start >= self.cutoff:
            raise InputError(f"force matching: start {self._start:g} must be less than the cutoff {self.cutoff:g}")
        columns = (
            len(frame.types) * (len(frame.types) + 1) / 2 * ((self.cutoff - self._start) / self.spacing + self._degree)
        )
        if columns > MOST_COLUMNS:
            raise InputError(
                f"force matching: {len(frame.types)} site types at the spacing {self.spacing:g} need {columns:.0f} "
                f"functions, and the limit is {MOST_COLUMNS}. Widen the spacing, or map to fewer types."
            )
        return self.cutoff

    def longest_bond(self) -> float | None:
        """The last knot of any bond type, once a frame has been seen."""
        return max((term.basis.end for term in self._terms if not term.is_pair), default=None)

    def _bond_grids(self, frame: System) -> list[list[float]]:
        """The first knot and the spacing for each bond type: wide around the lengths, with outliers set aside."""
        names = frame.term_types["bonds"] if frame.count_terms("bonds") else []
        if not names or self._bond_range:
            low, high = self._bond_range or (0.0, 0.0)
            return [[low, (high - low) / BOND_INTERVALS] for _ in names]
        lists = Surroundings(0.0, bonds=True).find(frame)
        lengths = np.linalg.norm(lists.bond_vectors(), axis=1)
        kinds, typical = lists.bonds.kinds[: len(lengths)], np.ones(len(lengths), bool)
        for _ in range(3):
            moments = [np.bincount(kinds, typical * lengths**power, len(names)) for power in range(3)]
            count, total, squares = frame.comm.sum(np.array(moments, float))
            mean = np.where(count > 0, total / np.maximum(count, 1), 1.0)
            deviation = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean**2, (0.03 * mean) ** 2))
            typical = np.abs(lengths - mean[kinds]) < 5 * deviation[kinds]
        low = np.maximum(mean - BOND_DEVIATIONS * deviation, 0.0)
        spacing = (mean + BOND_DEVIATIONS * deviation - low) / BOND_INTERVALS
        # Rounded, so that the knots do not depend on the order of the sums.
        return [[float(f"{value:.3g}") for value in grid] for grid in zip(low, spacing, strict=True)]

    def _begin(self, frame: System) -> None:
        self.choose_grid(frame)
        self.sums.update(
            cutoff=self.cutoff,
            spacing=self.spacing,
            types=frame.types,
            bond_grids=self._bond_grids(frame),
            bond_types=frame.term_types["bonds"] if frame.count_terms("bonds") else [],
            special=frame.special["lj"],
            units=frame.units.name,
            dimensions=frame.box.dimensions,
            frames=0,
            rows=0,
            sites=0,
            pair_density=0.0,
        )
        self._lay_out()
        size = sum(term.basis.size for term in self._terms) + 1
        self.sums.update(
            products=np.zeros((size, size)),
            extremes=np.full((len(self._terms), 2), -np.inf),
            counts=np.zeros(
                (len(self._terms), SUBDIVISIONS * max(term.basis.intervals for term in self._terms)), np.int64
            ),
            outside=np.zeros(len(self._terms), np.int64),
        )

    def _lay_out(self) -> None:
        """The terms in the order of their columns. The last column of `products` belongs to the target forces."""
        sums = self.sums
        self.cutoff, self.spacing = sums["cutoff"], sums["spacing"]
        pair_basis = Basis.covering(self._start, sums["cutoff"], sums["spacing"], self._degree)
        pairs = list(itertools.combinations_with_replacement(sums["types"], 2))
        bases = [pair_basis] * len(pairs) + [
            Basis(low, spacing, BOND_INTERVALS, self._degree) for low, spacing in sums["bond_grids"]
        ]
        offsets = np.cumsum([0] + [basis.size for basis in bases]).tolist()
        self._terms = [Term(*parts) for parts in zip([*pairs, *sums["bond_types"]], bases, offsets, strict=False)]
        self._grids = np.array([(basis.start, 1 / basis.spacing, basis.intervals) for basis in bases])
        self._pieces = pair_basis.pieces[:, ::-1].copy()

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if state:
            self._lay_out()

    def observe(self, frame: System) -> None:
        if "force" not in frame.particles:
            raise InputError(
                f"step {frame.step}: the frame has no forces, and force matching needs them. "
                "Write the trajectory with forces (fx fy fz; nstfout)."
            )
        if not self.sums:
            self._begin(frame)
        sums, comm = self.sums, frame.comm
        self._surroundings = self._surroundings or Surroundings(
            sums["cutoff"], both_ways=True, bonds=True, exclusions=True
        )
        lists = self._surroundings.find(frame, "force")
        types = lists.system.particles.with_ghosts("type")
        weights = [1.0, *sums["special"]]
        sources = [(self._surroundings.pairs(distance), types, True, weights[distance]) for distance in lists.pairs]
        if sums["bond_types"]:
            sources.append((self._surroundings.bonds(), lists.bonds.kinds, False, 1.0))
        found = {name: np.zeros_like(sums[name]) for name in ("products", "counts", "outside")}
        used = sum(self._add_type(kind, lists.system, sources, found) for kind in range(len(frame.types)))
        for name, values in found.items():
            sums[name] += comm.sum(values)
        sums["extremes"] = comm.max(sums["extremes"])
        members = frame.type_counts().astype(float)
        sums["pair_density"] += (np.outer(members, members) - np.diag(members * (members + 1) / 2)) / frame.box.volume
        sums["rows"] += comm.sum(used) * frame.box.dimensions
        sums["sites"] += frame.size
        sums["frames"] += 1

    def _add_type(
        self,
        kind: int,
        system: System,
        sources: list[tuple[Neighbours, NDArray, bool, float]],
        found: dict[str, NDArray],
    ) -> int:
        """Square the rows of this rank's sites of one type, on the columns that they touch. Returns their number."""
        name, particles = self.sums["types"][kind], system.particles
        own = [k for k, term in enumerate(self._terms) if not term.is_pair or name in term.name]
        columns = np.concatenate([*(self._terms[k].columns for k in own), [len(found["products"]) - 1]])
        terms, offsets = np.array(own), np.cumsum([0] + [self._terms[k].basis.size for k in own])
        split = len(self.sums["types"])
        sites = np.flatnonzero(particles["type"] == kind)
        products, used = np.zeros((len(columns), len(columns))), 0
        length = max(BLOCK_NUMBERS // (3 * len(columns)), 256)
        for block in (sites[k : k + length] for k in range(0, len(sites), length)):
            rows, dropped = np.zeros((len(block), 3, len(columns))), np.zeros(len(block), bool)
            for neighbours, kinds, is_pair, weight in sources:
                part = slice(0, split) if is_pair else slice(split, None)
                _add_rows(
                    block,
                    particles.with_ghosts("position"),
                    *neighbours,
                    kinds,
                    is_pair,
                    weight,
                    terms[part],
                    offsets[part],
                    self._grids,
                    self._pieces,
                    rows,
                    found["counts"],
                    self.sums["extremes"],
                    found["outside"],
                    dropped,
                )
            rows[:, :, -1] = particles["force"].take(block, axis=0)
            rows[dropped] = 0.0
            matrix = rows.reshape(-1, len(columns))
            products += matrix.T @ matrix
            used += len(block) - int(dropped.sum())
        found["products"][np.ix_(columns, columns)] += products
        return used

    def solve(self, temperature: float) -> Model:
        """The fitted model. The temperature sets how firm the walls are where nothing was sampled."""
        if not self.sums:
            raise SimulationError("force matching has seen no frames. Observe it in a run or a trajectory first.")
        kt = positive("temperature", temperature) * units_named(self.sums["units"]).boltzmann
        return solve_terms(self._terms, self.sums, kt)
