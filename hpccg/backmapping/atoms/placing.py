"""Put a fragment on each site of some molecules that share a blueprint.

The sites of a molecule are taken in turn along its bonds. Several fragments are turned to fit the directions to the
nearby sites, and the atoms that are there already, and the one that fits best stays. Its centre is on the site.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpccg.backmapping.atoms.blueprint import STEREO, Blueprint, atoms_by_site
from hpccg.backmapping.library.template import partners_of
from hpccg.compiled.random import normals, stream_key, uniforms

TRIALS = 12
SECOND_WEIGHT = 0.25  # of the sites that are two bonds away
FIRST_DISORDER, LATER_DISORDER = 1e-4, 0.3  # of a rotation. The first only settles a spin that the fit leaves free


@dataclass
class Sites:
    """Those of some molecules, by molecule and by site of the blueprint. Each molecule is whole.

    `around` has the vectors from each site to its nearest others, and `spacing` is their usual length.
    """

    ids: NDArray
    position: NDArray
    around: NDArray
    spacing: float


def rotations(covariance: NDArray, dimensions: int) -> NDArray:
    """The proper rotations R that bring each row vector p nearest to its q, as p R, given the sums of pᵀ q.

    Kabsch, Acta Cryst. A 32, 922 (1976). None is a reflection, so no fragment changes its hand.
    """
    left, _, right = np.linalg.svd(covariance[..., :dimensions, :dimensions])
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    turned = np.zeros_like(covariance)
    turned[..., 2, 2] = 1.0
    turned[..., :dimensions, :dimensions] = left @ right
    return turned


def _growth_order(partners: list[list[int]]) -> list[tuple[int, int | None]]:
    """Each site, after the bonded one that it grows from."""
    order: list[tuple[int, int | None]] = []
    seen: set[int] = set()
    for root in range(len(partners)):
        queue: list[tuple[int, int | None]] = [] if root in seen else [(root, None)]
        seen.add(root)
        for site, _ in queue:
            queue += [(other, site) for other in partners[site] if other not in seen]
            seen.update(partners[site])
        order += queue
    return order


def models_of(blueprint: Blueprint, site_ids: NDArray, seed: int) -> NDArray:
    """For each site of each molecule, the sample whose stereochemistry it takes."""
    first_sites = np.unique(blueprint.segments, return_index=True)[1]
    ids = site_ids[:, first_sites]
    lots = uniforms(stream_key(seed, "stereochemistry"), ids.ravel())[:, 0].reshape(ids.shape)
    return (lots * len(blueprint.template.samples)).astype(np.int64)[:, blueprint.segments]


class Placer:
    """It needs no other rank, and its noise goes by the ids of the sites. Each `attempt` draws anew."""

    def __init__(self, blueprint: Blueprint, dimensions: int, seed: int, attempt: int) -> None:
        self._blueprint, self._template, self._dimensions = blueprint, blueprint.template, dimensions
        self._seed, self._attempt = seed, attempt
        self._source_atoms = atoms_by_site(self._template.home, len(self._template.site_types))
        self._partners = partners_of(len(blueprint.sources), blueprint.site_bonds)
        self._links: list[list[tuple[int, int]]] = [[] for _ in blueprint.sources]  # own atom, and one of another site
        for first, second in blueprint.terms.get("bonds", np.zeros((0, 3), np.int64))[:, 1:].tolist():
            if blueprint.home[first] != blueprint.home[second]:
                self._links[blueprint.home[first]].append((first, second))
                self._links[blueprint.home[second]].append((second, first))
        self._elements: list[set[int]] = [set() for _ in blueprint.sources]  # the types of stereo element in each site
        for kind, *atoms in blueprint.terms[STEREO].tolist():
            for site in blueprint.home[atoms]:
                self._elements[site].add(kind)

    def _noise(self, purpose: str, site_ids: NDArray, draw: Callable[..., NDArray] = uniforms) -> NDArray:
        """Four numbers for each trial at each of these sites."""
        ids = (site_ids[:, None] * TRIALS + np.arange(TRIALS)).ravel()
        return draw(stream_key(self._seed, purpose), ids, self._attempt).reshape(-1, TRIALS, 4)

    def _turned(self, covariance: NDArray, site_ids: NDArray, spacing: float) -> NDArray:
        rows = [self._noise(f"turning {axis}", site_ids, normals)[..., :3] for axis in "xyz"]
        size = np.maximum(np.linalg.norm(covariance, axis=(-2, -1), keepdims=True), 1e-3 * spacing**2)
        disorder = LATER_DISORDER if self._attempt else FIRST_DISORDER
        return rotations(covariance + disorder * size * np.stack(rows, axis=-2), self._dimensions)

    def _trials(self, site: int, site_ids: NDArray, models: NDArray, before: NDArray) -> NDArray:
        """Samples that have the stereochemistry of the `models` here. The first is the one `before`, if that has."""
        isomers = np.zeros(len(self._template.samples), np.int64)
        if self._elements[site]:
            signs = self._blueprint.signs[:, sorted(self._elements[site])]
            isomers = np.unique(signs, axis=0, return_inverse=True)[1].ravel()
        counts, wanted = np.bincount(isomers), isomers[models][:, None]
        places = (self._noise("fragments", site_ids)[..., 0] * counts[wanted]).astype(np.int64)
        trials = np.argsort(isomers, kind="stable")[(np.cumsum(counts) - counts)[wanted] + places]
        trials[:, 0] = np.where(isomers[before] == isomers[models], before, models)
        return trials

    def _in_sample(self, site: int, samples: NDArray, atoms: list[int] | NDArray) -> NDArray:
        """Where these samples have atoms of the blueprint that are in or near a site, seen from its centre."""
        blueprint, template = self._blueprint, self._template
        theirs = [
            self._source_atoms[blueprint.counterpart(site, blueprint.home[a])][blueprint.places[a]] for a in atoms
        ]
        centres = template.centres[samples, blueprint.sources[site]]
        return template.samples[samples[..., None], np.array(theirs, np.int64)] - centres[..., None, :]

    def _nearby(self, site: int) -> dict[int, float]:
        """The sites that turn its fragment, with their weights."""
        near = {other: SECOND_WEIGHT for partner in self._partners[site] for other in self._partners[partner]}
        near |= dict.fromkeys(self._partners[site], 1.0)
        known = range(len(self._template.site_types))
        return {k: weight for k, weight in near.items() if k != site and self._blueprint.counterpart(site, k) in known}

    def place(self, sites: Sites) -> NDArray:
        """The positions of the atoms of each molecule."""
        blueprint, centres, each = self._blueprint, self._template.centres, np.arange(len(sites.ids))
        models = models_of(blueprint, sites.ids, self._seed)
        position, chosen = np.zeros((len(each), blueprint.size, 3)), models.copy()
        expected: dict[tuple[int, int], NDArray] = {}  # by link: where the fragment at its far end would have the atom
        for site, previous in _growth_order(self._partners):
            ids, centre, near = sites.ids[:, site], sites.position[:, site, None], self._nearby(site)
            trials = self._trials(site, ids, models[:, site], chosen[:, site if previous is None else previous])
            links = [link for link in self._links[site] if link in expected]
            theirs = np.array([blueprint.counterpart(site, other) for other in near], np.int64)
            to_sites = centres[trials[..., None], theirs] - centres[trials, blueprint.sources[site], None]
            given = np.concatenate([to_sites, self._in_sample(site, trials, np.ravel(links))], axis=2)
            ends = [end[:, None] for link in links for end in (expected.pop(link), position[:, link[1]])]
            wanted = (np.concatenate([sites.position[:, list(near)], *ends], axis=1) - centre)[:, None]
            weights = np.array([*near.values(), *[1.0] * len(ends)])[:, None]
            covariance = given.swapaxes(-1, -2) @ (weights * wanted)
            turns = self._turned(covariance, ids, sites.spacing)
            best = (weights * (given @ turns - wanted) ** 2).sum(axis=(2, 3)).argmin(axis=1)
            chosen[:, site], turn = trials[each, best], turns[each, best]
            fragment = self._in_sample(site, chosen[:, site], blueprint.site_atoms[site])
            if len(weights) < 2:  # one direction leaves a free spin, and none leaves any rotation
                turns = self._turned(covariance[each, best, None], ids, sites.spacing)
                overlaps = _overlaps(fragment[:, None] @ turns, sites.around[:, site], sites.spacing)
                turn = turns[each, overlaps.argmin(axis=1)]
            position[:, blueprint.site_atoms[site]] = centre + fragment @ turn
            for own, other in set(self._links[site]) - set(links):
                expected[other, own] = (centre + self._in_sample(site, chosen[:, site], [other]) @ turn)[:, 0]
        return position


def _overlaps(trials: NDArray, around: NDArray, spacing: float) -> NDArray:
    """For each trial of each molecule, how deep its atoms reach into the sites around."""
    total = np.zeros(trials.shape[:2])
    for other in around.swapaxes(0, 1):
        squares = ((trials - other[:, None, None]) ** 2).sum(axis=3)
        total += np.exp(-4 * squares / spacing**2).sum(axis=2)
    return total.round(9)  # so that rounding does not choose between equals
