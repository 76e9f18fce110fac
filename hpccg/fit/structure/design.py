"""The design matrix of force matching, squared frame by frame.

A row must be complete before it is squared, so each rank builds the rows of its own sites from all their neighbours and
terms. What is left is a plain sum over ranks.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.basis import Basis
from hpccg.compiled.cache import inline, kernel
from hpccg.neighbours.geometry import coordinates
from hpccg.observe.surroundings import Surroundings
from hpccg.parallel.tables import run_starts, sort_rows
from hpccg.system.rings import beads_of, ring_radius
from hpccg.system.system import System
from hpccg.system.topology import ATOMS_IN_TERM

SUBDIVISIONS = 8  # bins of the sample histogram in one knot interval
LINEAR = "linear"  # the family of the unknowns of other terms, and the column in which a frame brings their forces
BLOCK_NUMBERS = 2**17  # of the matrix, at a time


@dataclass(frozen=True)
class Spline:
    """One fitted curve: of "pairs", named by two types; of a family such as "bonds"; or one unknown of another term."""

    family: str
    name: Any
    basis: Basis
    offset: int

    @property
    def members(self) -> int:
        return ATOMS_IN_TERM.get(self.family, 2)

    @property
    def is_periodic(self) -> bool:
        return self.members == 4

    @property
    def columns(self) -> NDArray:
        """Of each function. The last few of a periodic curve are its first again."""
        return self.offset + np.arange(self.basis.size) % (
            self.basis.intervals if self.is_periodic else self.basis.size
        )

    @property
    def label(self) -> str:
        return f"{self.family[:-1]} {'-'.join(self.name) if self.family == 'pairs' else self.name}"


@inline
def _add_sample(
    z: float,
    gx: float,
    gy: float,
    gz: float,
    term: int,
    column: int,
    grids: NDArray,
    pieces: NDArray,
    rows: NDArray,
    n: int,
    counts: NDArray,
    extremes: NDArray,
    outside: NDArray,
) -> bool:
    """Add B(z) times the gradient of z to the three rows of site n. Returns whether z was off the grid.

    grids[term] is the start, 1 / spacing and the intervals.
    """
    x = (z - grids[term, 0]) * grids[term, 1]
    if not (0.0 <= x <= grids[term, 2] + 1e-6 and gx == gx):
        outside[term] += 1
        return True
    x = min(x, grids[term, 2] - 1e-12)
    interval = int(x)
    counts[term, np.uint64(int(x * SUBDIVISIONS))] += 1
    extremes[term, 0], extremes[term, 1] = max(extremes[term, 0], -z), max(extremes[term, 1], z)
    for a in range(len(pieces)):
        value = 0.0
        for p in range(len(pieces)):
            value = value * (x - interval) + pieces[a, p]
        at = np.uint64(column + interval + a)
        rows[n, 0, at] += value * gx
        rows[n, 1, at] += value * gy
        rows[n, 2, at] += value * gz
    return False


@kernel
def _add_pairs(
    sites: NDArray,
    position: NDArray,
    first: NDArray,
    last: NDArray,
    partners: NDArray,
    types: NDArray,
    weight: float,
    cutoff: float,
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
    """A partner's type selects a term and its first column."""
    for n in range(len(sites)):
        i = np.uint64(sites[n])
        for k in range(first[i], last[i]):
            j = partners[np.uint64(k)]
            x, y, z = position[i, 0] - position[j, 0], position[i, 1] - position[j, 1], position[i, 2] - position[j, 2]
            r, kind = math.sqrt(x * x + y * y + z * z), np.uint32(types[j])
            if r > cutoff:
                continue
            scale, term = weight / r, np.uint64(terms[kind])
            dropped[n] |= _add_sample(
                r,
                scale * x,
                scale * y,
                scale * z,
                term,
                columns[kind],
                grids,
                pieces,
                rows,
                n,
                counts,
                extremes,
                outside,
            )


@kernel
def _add_terms(
    sites: NDArray,
    edges: NDArray,
    members: NDArray,
    kinds: NDArray,
    values: NDArray,
    gradients: NDArray,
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
    """Site i is a member of the terms from edges[i] to edges[i + 1]."""
    for n in range(len(sites)):
        for k in range(edges[sites[n]], edges[sites[n] + 1]):
            for place in range(members.shape[1]):
                if members[k, place] == sites[n]:
                    gx, gy, gz, kind = gradients[k, place, 0], gradients[k, place, 1], gradients[k, place, 2], kinds[k]
                    dropped[n] |= _add_sample(
                        values[k],
                        gx,
                        gy,
                        gz,
                        terms[kind],
                        columns[kind],
                        grids,
                        pieces,
                        rows,
                        n,
                        counts,
                        extremes,
                        outside,
                    )


class Design:
    def __init__(self, terms: list[Spline], types: list[str], cutoff: float) -> None:
        self._terms, self._types, self._size = terms, types, terms[-1].offset + terms[-1].basis.size + 1
        self._families = list(dict.fromkeys(term.family for term in terms if term.family in ATOMS_IN_TERM))
        self._cutoff, self._surroundings = cutoff, dict[float, Surroundings]()
        self._grids = np.array([(term.basis.start, 1 / term.basis.spacing, term.basis.intervals) for term in terms])
        self._pieces = terms[0].basis.pieces[:, ::-1].copy()

    def empty_sums(self) -> dict[str, Any]:
        count, bins = len(self._terms), SUBDIVISIONS * max(term.basis.intervals for term in self._terms)
        return {
            "products": np.zeros((self._size, self._size)),
            "counts": np.zeros((count, bins), np.int64),
            "extremes": np.full((count, 2), -np.inf),
            "outside": np.zeros(count, np.int64),
            "rows": 0,
        }

    def square(self, frame: System) -> dict[str, Any]:
        """One frame's sums. The rows of a ring are the mean of its slices' rows. Collective."""
        beads = beads_of(frame)
        reach = self._cutoff * (1 + (math.ceil(20 * ring_radius(frame) / self._cutoff) / 10 if beads else 0))
        if reach not in self._surroundings:
            self._surroundings[reach] = Surroundings(reach, self._families, both_ways=True, exclusions=True)
        lists = self._surroundings[reach].find(frame, "force", "molecule", "half_bond", "ring", LINEAR)
        particles, positions = lists.system.particles, [lists.position]
        if beads:
            lists.domain.halo.forward(ring := particles.with_ghosts("ring"))
            positions = [lists.position + ring[:, j] for j in range(beads)]
        types, weights = particles.with_ghosts("type"), np.array([1.0, *frame.special["lj"]]) / len(positions)
        pairs = {distance: self._surroundings[reach].pairs(distance) for distance in lists.pairs}
        sources: list[tuple[Any, str, tuple[Any, ...]]] = []
        for position in positions:
            for distance, partners in pairs.items():
                sources.append((_add_pairs, "pairs", (position, *partners, types, weights[distance], self._cutoff)))
            for family, terms in lists.terms.items():
                edges = np.searchsorted(terms.holders, np.arange(particles.count + 1))
                values, gradients = coordinates(position, terms)
                sources.append((_add_terms, family, (edges, *terms[:2], values, gradients * weights[0])))
        found = self.empty_sums()
        for kind in range(len(self._types)):
            self._add_type(kind, lists.system, sources, found)
        return {
            name: frame.comm.max(values) if name == "extremes" else frame.comm.sum(values)
            for name, values in found.items()
        }

    def _add_type(
        self, kind: int, system: System, sources: list[tuple[Any, str, tuple[Any, ...]]], found: dict[str, Any]
    ) -> None:
        """Square the rows of this rank's sites of one type, on the columns that they can touch. Collective."""
        particles, tallies = system.particles, [found[name] for name in ("counts", "extremes", "outside")]
        own = np.array(
            [k for k, term in enumerate(self._terms) if term.family != "pairs" or self._types[kind] in term.name]
        )
        spans = [self._terms[k].offset + np.arange(self._terms[k].basis.size) for k in own]
        columns, offsets = np.concatenate([*spans, [self._size - 1]]), np.cumsum([0, *map(len, spans)])[:-1]
        families = np.array([self._terms[k].family for k in own])
        sites, products, along = np.flatnonzero(particles["type"] == kind), np.zeros((len(columns), len(columns))), []
        length = max(BLOCK_NUMBERS // (3 * len(columns)), 256)
        for block in (sites[k : k + length] for k in range(0, len(sites), length)):
            rows, dropped = np.zeros((len(block), 3, len(columns))), np.zeros(len(block), bool)
            for add, family, arguments in sources:
                add(
                    block,
                    *arguments,
                    own[families == family],
                    offsets[families == family],
                    self._grids,
                    self._pieces,
                    rows,
                    *tallies,
                    dropped,
                )
            if LINEAR in particles:
                rows[:, :, offsets[families == LINEAR]] = particles[LINEAR][block]
            rows[:, :, -1] = particles["force"].take(block, axis=0)
            rows[dropped] = 0.0
            matrix = rows.reshape(-1, len(columns))
            products += matrix.T @ matrix
            found["rows"] += (len(block) - int(dropped.sum())) * system.box.dimensions
            if "half_bond" in particles:
                axes = particles["half_bond"][block]
                along.append(np.einsum("nd,ndc->nc", axes / np.linalg.norm(axes, axis=1, keepdims=True), rows))
        if "half_bond" in particles:
            products -= _absorbed(system, sites, np.concatenate([np.zeros((0, len(columns))), *along]))
        found["products"][np.ix_(columns, columns)] += products


def _absorbed(system: System, sites: NDArray, along: NDArray) -> NDArray:
    """The square of the stretching force between two virtual sites, which their constraint takes up. Collective."""
    rows = sort_rows(system.comm, {"molecule": system.particles["molecule"][sites], "along": along}, "molecule")
    stretch = np.add.reduceat(rows["along"], run_starts(rows["molecule"])) if len(rows["along"]) else rows["along"]
    return 0.5 * stretch.T @ stretch
