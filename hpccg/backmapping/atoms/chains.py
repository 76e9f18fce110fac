"""Chains of another length than the fine run's, made by repeating or removing units in the middle of its chains."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hpccg.backmapping.atoms.blueprint import STEREO, Blueprint
from hpccg.backmapping.library.template import NUMBERED, Template, partners_of
from hpccg.parallel.tables import take

ALIKE_IN = ("type", "mass", "charge", "weights")


def chain_order(sites: int, bonds: NDArray) -> NDArray | None:
    """The sites of a linear chain, from its lower end to the other. None for any other molecule."""
    partners = partners_of(sites, bonds)
    if len(bonds) != sites - 1 or any(len(each) > 2 for each in partners):
        return None
    order = [next(site for site, each in enumerate(partners) if len(each) < 2)]
    while onward := [site for site in partners[order[-1]] if site not in order[-2:]]:
        order.append(onward[0])
    return np.array(order) if len(order) == sites else None


def _links(sites: int) -> NDArray:
    return np.column_stack([np.arange(sites - 1), np.arange(1, sites)])


def along_its_chain(template: Template) -> Template:
    """The template, with its sites numbered from end to end if it is a linear chain."""
    order = chain_order(len(template.site_types), template.site_bonds)
    if order is None:
        return template
    sites = template.atoms["sites"]
    atoms = template.atoms | {"sites": np.where(sites >= 0, np.argsort(order)[sites], -1)}
    return replace(template, atoms=atoms, site_types=template.site_types[order], site_bonds=_links(len(order)))


class Chain:
    """A blueprint whose sites are numbered from end to end. A term belongs to the first site that it has an atom in."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint, self._length = blueprint, len(blueprint.sources)
        self._owners = {family: blueprint.home[rows[:, 1:]].min(axis=1) for family, rows in blueprint.terms.items()}
        self._spans = np.ones(self._length, np.int64)  # how many sites further on the terms of each site reach
        self._spans[-1] = 0
        for family, rows in blueprint.terms.items():
            owners = self._owners[family]
            np.maximum.at(self._spans, owners, blueprint.home[rows[:, 1:]].max(axis=1) - owners)
        layouts = list(map(self._layout, range(self._length)))
        self._layouts = np.array([layouts.index(layout) for layout in layouts])

    def _signs(self, sites: NDArray) -> NDArray:
        """By sample, those of the stereo elements that are centred in these sites."""
        blueprint = self._blueprint
        return blueprint.signs[:, np.isin(blueprint.home[blueprint.terms[STEREO][:, 2]], sites)]

    def _layout(self, site: int) -> tuple[bytes, ...]:
        """Equal for sites that can stand for each other, whatever the names of their atoms."""
        blueprint, signs = self._blueprint, self._signs(np.array([site]))
        columns = [blueprint.atoms[name][blueprint.site_atoms[site]] for name in ALIKE_IN if name in blueprint.atoms]
        return tuple(each.tobytes() for each in (*columns, signs.all(axis=0), signs.any(axis=0)))

    def _cuts(self, length: int) -> Iterator[tuple[int, int]]:
        """The first site and the size of each unit that could make up the difference: small and central ones first."""
        for period in range(1, self._length // 2 + 1):
            if (length - self._length) % period == 0:
                removed = max(self._length - length, period)
                starts = range(self._length - removed)
                for start in sorted(starts, key=lambda start: abs(2 * start + removed - self._length)):
                    yield start, period

    def _is_seamless(self, sources: NDArray) -> bool:
        """Whether each term finds sites ahead of it that are like those it had."""
        for ahead in range(1, self._spans.max() + 1):
            sites = np.flatnonzero(self._spans[sources] >= ahead)
            if sites.max(initial=0) + ahead >= len(sources):
                return False
            if (self._layouts[sources[sites + ahead]] != self._layouts[sources[sites] + ahead]).any():
                return False
        return True

    def _is_atactic(self, start: int, period: int) -> bool:
        """Whether the samples differ in how the hands of this unit lie to those of the next."""
        own, following = (self._signs(np.arange(first, first + period)) for first in (start, start + period))
        if own.shape != following.shape:
            return False
        return len(np.unique(own == following, axis=0)) > 1

    def resized(self, site_types: NDArray) -> Blueprint | None:
        """The blueprint of a chain with this sequence of sites, if repeat units make it."""
        length, places = len(site_types), np.arange(len(site_types))
        for start, period in self._cuts(length):
            added = length - self._length
            sources = np.where(places < start, places, places - added)
            is_inserted = (places >= start) & (places < start + added)
            sources[is_inserted] = start + (places[is_inserted] - start) % period
            if np.array_equal(self._blueprint.site_types[sources], site_types) and self._is_seamless(sources):
                segments = np.zeros_like(places)
                if self._is_atactic(start, period):
                    segments[is_inserted] = 1 + (places[is_inserted] - start) // period
                return self._built(sources, segments)
        return None

    def _built(self, sources: NDArray, segments: NDArray) -> Blueprint:
        old = self._blueprint
        sizes = np.array([len(atoms) for atoms in old.site_atoms])[sources]
        starts = np.cumsum(sizes) - sizes
        atoms = take(old.atoms, np.concatenate([old.site_atoms[source] for source in sources]))
        atoms["sites"][:, 0] = np.repeat(np.arange(len(sources)), sizes)
        for name in atoms.keys() & NUMBERED:
            lowest = np.array([old.atoms[name][each].min() for each in old.site_atoms])
            steps = np.diff(lowest, append=lowest[-1])[sources]
            atoms[name] += np.repeat(np.cumsum(steps) - steps - lowest[sources], sizes)
            atoms[name] -= atoms[name].min()
        terms = {}
        for family, rows in old.terms.items():
            by_site = [rows[self._owners[family] == site] for site in range(self._length)]
            copied = np.concatenate([by_site[source] for source in sources])
            shifts = np.repeat(np.arange(len(sources)) - sources, [len(by_site[source]) for source in sources])
            copied[:, 1:] = starts[old.home[copied[:, 1:]] + shifts[:, None]] + old.places[copied[:, 1:]]
            terms[family] = copied
        types, bonds = old.site_types[sources], _links(len(sources))
        return replace(
            old, atoms=atoms, terms=terms, site_types=types, site_bonds=bonds, sources=sources, segments=segments
        )
