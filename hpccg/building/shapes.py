"""Where the shapes of the built molecules come from, and the internal distances that they should have.

The internal distances of a chain follow from C(s) = ⟨b_i · b_(i+s)⟩, the correlation of bonds that are s apart. A melt
does not screen the excluded volume fully, and leaves the tail

    C(s) = b² c / (8 s^(3/2)),    c = √(24/π³) / (ρ b³)

with ρ the density of sites and b² the plateau of R²(n)/n: Wittmer, Beckrich, Meyer, Cavallo, Johner and Baschnagel,
Phys. Rev. E 76, 011803 (2007). That tail relaxes too slowly to be measured in a short run, unlike the first C(s).
"""

import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from hpccg.building.distances import estimate_from_molecules, internal_distances, judged_separations
from hpccg.building.growth import Walk, positions_of
from hpccg.building.kinds import Kind
from hpccg.compiled.random import shared_generator, stream_key
from hpccg.targets.statistics import Estimate

MEASURED = 4  # the largest s at which C(s) is taken from the pilot
END_BONDS = 2  # that are left out of it, since ends are floppier
SAMPLE_BONDS = 400_000  # that are grown to learn the walk's own C(s)
FEWEST_SAMPLED = 64  # chains
MOST_SWELLING = 0.5  # c, above which the expansion about an ideal chain fails


class Shapes(Protocol):
    def draw(self, numbers: NDArray) -> NDArray:
        """The positions of the molecules with these numbers, as (molecules, sites, 3)."""


class Copies:
    """Shapes that were seen, in a shuffled order. None is used twice before all have been."""

    def __init__(self, shapes: NDArray, seed: int) -> None:
        self._shapes = shared_generator(stream_key(seed, "build copies"), 0).permutation(shapes)

    def draw(self, numbers: NDArray) -> NDArray:
        return self._shapes[numbers % len(self._shapes)]


class IdealChains:
    """Walks with the local structure of shorter chains, and no correlation beyond it."""

    def __init__(self, seen: Kind, shapes: NDArray, grown: Kind, seed: int) -> None:
        self._walk, self._key = Walk(seen, shapes, grown), stream_key(seed, f"build chains {grown.name}")

    def draw(self, numbers: NDArray) -> NDArray:
        return positions_of(self._walk.bonds(self._key, numbers))


def measured_distances(kind: Kind, frames: NDArray) -> Estimate:
    """From the positions in a run, as (frames, molecules, sites, 3)."""
    return estimate_from_molecules(np.mean([internal_distances(kind, shapes) for shapes in frames], axis=0))


def _products(bonds: NDArray, apart: int) -> NDArray:
    """b_i · b_(i+s), for each chain and each i."""
    return np.einsum("...d,...d->...", bonds[..., apart:, :], bonds[..., : bonds.shape[-2] - apart, :])


def _inner_correlations(bonds: NDArray) -> NDArray:
    """C(0) to C(MEASURED) of each chain."""
    inner = bonds[..., END_BONDS:-END_BONDS, :]
    return np.stack([_products(inner, apart).mean(axis=-1) for apart in range(MEASURED + 1)], axis=-1)


def _sample(walk: Walk, kind: Kind, seed: int) -> NDArray:
    count = max(SAMPLE_BONDS // kind.size, FEWEST_SAMPLED)
    return walk.bonds(stream_key(seed, "build sample"), np.arange(count))


def _products_by_place(bonds: NDArray) -> list[NDArray]:
    """For each s, the mean of b_i · b_(i+s) at each i. It ends where three in a row are lost in the noise."""
    found: list[NDArray] = []
    quiet = 0
    while quiet < 3 and len(found) < bonds.shape[1]:
        products = _products(bonds, len(found))
        found.append(products.mean(axis=0))
        is_noise = abs(products.mean()) < 2 * products.std() / math.sqrt(products.size)
        quiet = quiet + 1 if is_noise and len(found) > MEASURED + 1 else 0
    return found[: len(found) - quiet]


def _distance_from_places(products: list[NDArray], n: int) -> float:
    """R²(n)/n: each product counts once for each stretch of n bonds that holds both of its bonds."""
    total, stretches = 0.0, len(products[0]) - n + 1
    for apart, means in enumerate(products[:n]):
        first = np.arange(len(means))
        holders = np.minimum(first, stretches - 1) - np.maximum(first + apart + 1 - n, 0) + 1
        total += (2 if apart else 1) * float(means @ holders)
    return total / (stretches * n)


def _weights(n: int, count: int) -> NDArray:
    """Of C(0), C(1), ... in R²(n)/n."""
    weights = 2 * np.maximum(1 - np.arange(count) / n, 0.0)
    weights[0] = 1.0
    return weights


def _spectrum(correlations: NDArray, modes: int) -> NDArray:
    """C(0) + 2 Σ C(s) cos(q s), at q = π k / modes."""
    return 2 * np.fft.rfft(correlations, 2 * modes).real[:modes] - correlations[0]


class MeltChains:
    """Long chains whose bonds have the correlations of a melt at every distance along them.

    A walk gets the local structure right. Each of its cosine modes is then scaled to the spectrum of C(s), which
    changes the long ones by a few percent, and the bonds and angles by far less than their thermal spread.

    Args:
        frames: the positions of the pilot's chains, which are of the `seen` kind, as (frames, molecules, sites, 3).
        density: of the sites of all chains.

    Attributes:
        distances: the R²(n)/n that they should have, with the errors of the pilot.
        swelling: c. Above `MOST_SWELLING` the distances are a guess.
    """

    def __init__(self, seen: Kind, frames: NDArray, grown: Kind, density: float, seed: int) -> None:
        shapes, modes = frames.reshape(-1, seen.size, 3), grown.size - 1
        self._walk, self._key = Walk(seen, shapes, grown), stream_key(seed, f"build chains {grown.name}")
        products = _products_by_place(_sample(self._walk, grown, seed))
        ideal = np.array([means.mean() for means in products])

        # What the walk lacks is measured on chains like the pilot's, so that ends and junctions cancel.
        walked = _inner_correlations(_sample(Walk(seen, shapes, seen), seen, seed)).mean(axis=0)
        lacking = _inner_correlations(np.diff(frames[:, :, seen.backbone], axis=2)).mean(axis=0) - walked
        local_plateau = _spectrum(ideal, modes)[0] + _spectrum(lacking.mean(axis=0), modes)[0]
        plateau = local_plateau
        for _ in range(20):  # the tail and the plateau depend on each other
            self.swelling = math.sqrt(24 / math.pi**3) / (density * plateau**1.5)
            amplitude = plateau * min(self.swelling, MOST_SWELLING) / 8
            plateau = local_plateau + 4 * amplitude / math.sqrt(MEASURED + 0.5)
        tail = amplitude * np.arange(MEASURED + 1, modes) ** -1.5
        added = np.column_stack([lacking, np.tile(tail, (len(lacking), 1))])  # for each chain of the pilot

        curves = [_distance_from_places(products, n) + added @ _weights(n, modes) for n in judged_separations(grown)]
        self.distances = estimate_from_molecules(np.column_stack(curves))
        ratio = 1 + _spectrum(added.mean(axis=0), modes) / np.maximum(_spectrum(ideal, modes), 0.01 * ideal[0])
        self._gains = np.sqrt(ratio.clip(0.5, 2.0))

    def draw(self, numbers: NDArray) -> NDArray:
        from scipy.fft import dct, idct

        bonds = self._walk.bonds(self._key, numbers)
        return positions_of(idct(dct(bonds, axis=1) * self._gains[:, None], axis=1))
