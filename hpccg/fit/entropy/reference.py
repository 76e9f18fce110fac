"""What a state gives a relative-entropy fit to aim at: the mean moments of its frames, or of its files."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.fit.entropy.moments import POWERS, Layout
from hpccg.fit.entropy.potential import free_measure
from hpccg.model.tables import label_of
from hpccg.states.state import State
from hpccg.targets.given import Distribution, Key
from hpccg.targets.statistics import Estimate

SUBDIVISIONS = 8  # of an interval, for the moments of a distribution from a file
MOST_FRAMES = 20_000  # that a reference is taken to be worth, however smooth it is


@dataclass
class Reference:
    """The mean moments of one state; a matrix N such that NᵀN is their covariance; and the frames behind them."""

    mean: NDArray
    noise: NDArray
    frames: float
    variances: NDArray  # of the count in each interval, for the distributions that come from files
    pressure: Estimate | None = None  # one that the model is to have


def ideal_counts(key: Key, layout: Layout, state: State) -> NDArray:
    """In each interval and in one frame, with no potential."""
    (family, name), sites = key, state.sites
    measure = free_measure(family, layout.grids[family], sites.box.dimensions)
    if family != "pairs":
        kinds = sites.comm.sum(np.bincount(sites.terms(family)[:, 0], minlength=len(layout.term_types[family])))
        return measure / measure.sum() * kinds[layout.term_types[family].index(name)]
    first, second = (float(sites.type_counts()[layout.types.index(each)]) for each in name)
    # Not N (N - 1): a liquid has room for as many neighbours in a small box as in a large one.
    return measure * first * second / (2 if name[0] == name[1] else 1) / sites.box.volume


def reference_of(state: State, layout: Layout, sums: dict) -> Reference:
    """From the block sums of its moments, and from the distributions that stand in for some of them. Collective."""
    found = Reference(np.zeros(layout.size), np.zeros((0, layout.size)), MOST_FRAMES, np.zeros(layout.size))
    if sums:
        found.mean, found.frames = sums["blocks"].sum(axis=0) / sums["frames"], sums["frames"]
        blocks = sums["blocks"][: sums["frames"] // sums["block_length"]] / sums["block_length"]
        found.noise = (blocks - blocks.mean(axis=0)) / np.sqrt(max(len(blocks) * (len(blocks) - 1), 1))
    for key, place in layout.places.items():
        ideal = ideal_counts(key, layout, state)
        if given := state.scope.given.get(key):
            found.mean[place], found.variances[place] = _given_moments(given, key[0], layout, ideal)
            found.noise[:, place] = 0.0
        elif not sums and ideal.any():
            name = label_of(*key).partition(" ")[2]
            raise InputError(
                f"there is no target for the {label_of(*key)}. Add targets.{key[0]}.{name}, or frames to sample."
            )
    return found


def _given_moments(given: Distribution, family: str, layout: Layout, ideal: NDArray) -> tuple[NDArray, NDArray]:
    grid = layout.grids[family]
    edges = np.linspace(0.0, grid.end, SUBDIVISIONS * grid.intervals + 1)
    sizes = np.diff(edges**given.power)
    norm = ideal.sum() / sizes.sum() if family == "pairs" else ideal.sum()
    counts = (norm * given.resolved_on(edges) * sizes).reshape(grid.intervals, SUBDIVISIONS)
    t = (np.arange(SUBDIVISIONS) + 0.5) / SUBDIVISIONS
    variances = np.zeros((grid.intervals, POWERS))
    variances[:, 0] = given.estimate(grid.edges).variance * (norm * np.diff(grid.edges**given.power)) ** 2
    return (counts @ np.vander(t, POWERS, increasing=True)).ravel(), variances.ravel()


def counts_of(reference: Reference, layout: Layout, key: Key) -> NDArray:
    """The samples in each interval, in one frame."""
    return reference.mean[layout.places[key]][::POWERS]
