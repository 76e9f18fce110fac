"""Longer chains from a fitted one: its repeat unit is repeated, or its blocks grow in proportion."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpccg.building.kinds import Kind
from hpccg.errors import InputError
from hpccg.parallel.tables import take

FEWEST_SITES = 3
END_GROUPS = sorted(itertools.product(range(3), repeat=2), key=sum)  # the sites at the head and the tail, fewest first


def apportion(total: int, weights: Sequence[float]) -> list[int]:
    """Whole numbers with this total, in proportion to the weights, by the largest remainders."""
    shares = total * np.array(weights) / sum(weights)
    counts = np.floor(shares + 1e-9).astype(np.int64)
    counts[np.argsort(counts - shares, kind="stable")[: total - counts.sum()]] += 1
    return counts.tolist()


@dataclass(frozen=True)
class Repeat:
    """The `period` sites from `start` on may be repeated. They stand for so many `sites` of the fitted chain."""

    start: int
    period: int
    sites: int


class Chain:
    """A linear molecule, and the stretches of it that can be repeated with no term that the model lacks."""

    def __init__(self, kind: Kind, types: Sequence[str]) -> None:
        self.kind, self._sites = kind, take(kind.sites, kind.backbone)
        if kind.size < FEWEST_SITES:
            raise self._refusal(f"it has fewer than {FEWEST_SITES} sites. Fit the model on longer chains.")
        if not kind.is_linear:
            raise self._refusal("it has a branch or a ring, and only linear chains can be. Leave out its length.")
        charges = np.round(self._sites.get("charge", np.zeros(kind.size)), 6)
        self._labels = list(zip(self._sites["type"].tolist(), charges.tolist(), strict=True))
        self._terms = self._terms_by_first_site()
        self._span = max(max(offsets) for terms in self._terms for _, _, offsets in terms)  # of any term, in bonds
        interiors = [(head, kind.size - tail) for head, tail in END_GROUPS if self._are_end_groups(head, tail)]
        patterns = (find(*interior) for find in (self._periodic, self._blocks) for interior in interiors)
        self.repeats = next(filter(None, patterns), [])
        if not self.repeats:
            sequence = " ".join(types[index] for index in self._sites["type"])
            raise self._refusal(
                f"its sites ({sequence}), with their charges and terms, make neither a unit that repeats nor blocks. "
                f"Between its end groups, a chain needs its unit twice and {self._span} sites beyond the first unit, "
                f"or blocks of {self._span + 1} sites or more. Fit the model on such chains."
            )

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"molecule {self.kind.name} cannot be lengthened: {reason}")

    def _terms_by_first_site(self) -> list[set[tuple[str, int, tuple[int, ...]]]]:
        """For each place along the chain, the family, type and offsets of the terms that begin there."""
        place_of = np.argsort(self.kind.backbone)
        terms: list[set[tuple[str, int, tuple[int, ...]]]] = [set() for _ in place_of]
        for family, rows in self.kind.terms.items():
            for term_type, places in zip(rows[:, 0].tolist(), place_of[rows[:, 1:]], strict=True):
                offsets = tuple((places - places.min()).tolist())
                if family in ("bonds", "angles", "dihedrals"):  # which read the same from either end
                    offsets = min(offsets, offsets[::-1])
                terms[places.min()].add((family, term_type, offsets))
        return terms

    def _are_end_groups(self, head: int, tail: int) -> bool:
        """An end group of two needs an inner site that is found nowhere else. Else it is a short block, or chance."""
        labels = self._labels
        interior = labels[head : len(labels) - tail]
        groups = labels[:head], labels[::-1][:tail]
        return len(interior) > 1 and all(group[1] not in (group[0], *interior) for group in groups if len(group) == 2)

    def _has_period(self, start: int, end: int, period: int) -> bool:
        if end - start < period + max(period, self._span):
            return False
        for place in range(start, end - period):
            later = place + period
            unlike = self._terms[place] ^ self._terms[later]
            if self._labels[place] != self._labels[later] or any(later + max(term[2]) < end for term in unlike):
                return False
        return True

    def _periodic(self, start: int, end: int) -> list[Repeat]:
        periods = (period for period in range(1, end - start) if self._has_period(start, end, period))
        return [Repeat(start, period, end - start) for period in itertools.islice(periods, 1)]

    def _blocks(self, start: int, end: int) -> list[Repeat]:
        edges = [start, *(k for k in range(start + 1, end) if self._labels[k] != self._labels[k - 1]), end]
        blocks = list(itertools.pairwise(edges))
        if not all(self._has_period(first, last, 1) for first, last in blocks):
            return []
        return [Repeat(first, 1, last - first) for first, last in blocks]

    def length_from(self, least: int) -> int:
        """The shortest length that can be built, from this one on."""
        extra = max(least - self.kind.size, 0)
        return self.kind.size + extra + -extra % self.repeats[0].period

    def _origins(self, length: int) -> NDArray:
        """For each site of the longer chain, the place in the fitted chain that it is a copy of."""
        size, period = self.kind.size, self.repeats[0].period
        if length < size:
            raise InputError(f"molecule {self.kind.name} has {size} sites, and cannot be shortened to {length}")
        if (longer := self.length_from(length)) != length:
            raise InputError(
                f"molecule {self.kind.name} has a repeat unit of {period} sites, so it cannot have {length}. "
                f"Ask for a length of {longer - period} or {longer}."
            )
        copies = apportion((length - size) // period, [repeat.sites for repeat in self.repeats])
        origins = np.arange(size)
        for repeat, count in reversed(list(zip(self.repeats, copies, strict=True))):
            origins = np.insert(origins, repeat.start, np.tile(repeat.start + np.arange(period), count))
        return origins

    def lengthened(self, length: int) -> Kind:
        if length == self.kind.size:
            return self.kind
        origins = self._origins(length)
        rows: dict[str, list[list[int]]] = {family: [] for family in self.kind.terms}
        for place, origin in enumerate(origins.tolist()):
            for family, term_type, offsets in sorted(self._terms[origin]):
                rows[family].append([term_type, *(place + offset for offset in offsets)])
        terms = {
            family: np.array(rows[family], np.int64).reshape(-1, own.shape[1])
            for family, own in self.kind.terms.items()
        }
        return Kind(self.kind.name, take(self._sites, origins), terms, np.arange(length))
