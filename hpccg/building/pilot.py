"""A small, well equilibrated system of short molecules, which shows what shapes the model gives them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hpccg.building.contents import Contents, Species
from hpccg.building.placing import place_molecules
from hpccg.building.relaxation import Relaxation
from hpccg.building.shapes import (
    MOST_SWELLING,
    Copies,
    IdealChains,
    MeltChains,
    Shapes,
    measured_distances,
)
from hpccg.errors import Stopped
from hpccg.forces.base import Force
from hpccg.io.checkpoint.checkpoint import Checkpoint
from hpccg.model.model import Model
from hpccg.observe.base import Accumulator
from hpccg.parallel.comm import Comm
from hpccg.parallel.messages import log
from hpccg.system.system import System
from hpccg.targets.chain_size import GROUPS, ChainSize
from hpccg.targets.statistics import PLANNED_NOISE, Estimate

LENGTH = 16  # sites, to which shorter chains are lengthened
FEWEST_SITES, MOST_SITES = 1200, 6000
FRAMES = 48  # of its first stretch
LOOKS_PER_SITE = 2  # that stretch takes the steps of so many first looks for each site of its longest backbone
LEAST_MELT = 0.5  # the share of the mass that chains must have for the theory of melts to apply


@dataclass
class Blueprint:
    """The `shapes` to build a species from, the `distances` that it should have, and why those may be wrong."""

    shapes: Shapes
    distances: Estimate
    caveat: str = ""


class _Frames(Accumulator):
    """The unwrapped positions in order of id, on one rank."""

    def observe(self, frame: System) -> None:
        columns = frame.gather("position", "image")
        self.sums.setdefault("steps", []).append(frame.step)
        self.sums.setdefault("positions", []).append(columns["position"] + columns["image"] @ frame.box.cell)

    def until(self, step: int) -> NDArray:
        return np.array(self.sums["positions"])[np.array(self.sums["steps"]) <= step]


def _shortened(species: Species) -> Species:
    if species.chain is None:
        return species
    return replace(species, kind=species.chain.lengthened(min(species.chain.length_from(LENGTH), species.kind.size)))


def pilot_contents(contents: Contents) -> Contents:
    """With the same density, and the same share of the sites for each species."""
    short = list(map(_shortened, contents.species))
    shares = [each.sites / contents.sites for each in contents.species]
    needed = max(GROUPS * each.kind.size / share for each, share in zip(short, shares, strict=True))
    sites = min(max(needed, FEWEST_SITES), MOST_SITES)
    counts = [max(round(sites * share / each.kind.size), 1) for each, share in zip(short, shares, strict=True)]
    return replace(contents, species=[replace(each, count=count) for each, count in zip(short, counts, strict=True)])


def _first_shapes(species: Species, seed: int) -> Shapes:
    found = species.found
    if species.kind is found.kind:
        return Copies(found.shapes, seed)
    return IdealChains(found.kind, found.shapes, species.kind, seed)


def _blueprint(built: Species, short: Species, frames: NDArray, contents: Contents, seed: int) -> Blueprint:
    if built.kind.size == short.kind.size:
        shapes = Copies(frames.reshape(-1, short.kind.size, 3), seed)
        return Blueprint(shapes, measured_distances(short.kind, frames))
    assert built.chain
    chains = [each for each in contents.species if each.chain or len(each.kind.backbone) >= LENGTH]
    volume = contents.box.volume
    melt = MeltChains(short.kind, frames, built.kind, sum(each.sites for each in chains) / volume, seed)
    share = sum(each.count * each.kind.mass for each in chains) / (contents.density * volume)
    caveat = ""
    if share < LEAST_MELT or melt.swelling > MOST_SWELLING:
        caveat = "the chains are too dilute to be a melt, and may swell or collapse beyond what short ones show"
    elif len(built.chain.repeats) > 1:
        caveat = "the blocks were built mixed, and long ones may separate where short ones do not"
    return Blueprint(melt, melt.distances, caveat)


def _is_precise(blueprint: Blueprint) -> bool:
    """An error that is unknown, for want of molecules, would stay so in a longer run."""
    noise = blueprint.distances.error / blueprint.distances.value
    return not (noise > PLANNED_NOISE["scalar"] * ChainSize.tolerance).any()


@dataclass
class Pilot:
    """It runs on one rank, since it is small, and so is the same whatever their number."""

    model: Model
    stages: list[list[Force]]
    steps: int
    budget: int
    seed: int
    checkpoint: Checkpoint

    def _run(self, contents: Contents) -> list[Blueprint]:
        small, alone, like = pilot_contents(contents), Comm(), self.model.sites
        assert like
        first = [_first_shapes(each, self.seed) for each in small.species]
        self.checkpoint.facts |= {"the pilot": small.facts()}
        relaxation = Relaxation(
            self.model,
            self.stages,
            lambda: place_molecules(small, first, like, self.seed, alone),
            self.steps,
            self.seed,
            self.checkpoint,
            alone,
        )
        length = LOOKS_PER_SITE * self.steps * min(max(len(each.kind.backbone) for each in small.species), LENGTH)
        relaxation.steps_per_rounding = length
        relaxation.push_off(small, "pushing the pilot off")
        simulation = relaxation.simulation
        simulation.label = "running the pilot"
        simulation.labelled_steps = simulation.planned_step, simulation.planned_step + length + length // 4
        relaxation.run(length // 4)
        frames = simulation.observe(_Frames(), math.ceil(length / FRAMES))
        stretches = 0
        while True:
            more = max(stretches, 1)
            relaxation.run(more * length, saves=True)
            stretches += more
            blueprints = self._blueprints(contents, small, frames.until(simulation.planned_step))
            if 2 * stretches > self.budget or all(map(_is_precise, blueprints)):
                return blueprints
            log.info("the pilot's internal distances are still noisy, so its run is doubled")

    def _blueprints(self, contents: Contents, small: Contents, frames: NDArray) -> list[Blueprint]:
        found = []
        for index, (built, short) in enumerate(zip(contents.species, small.species, strict=True)):
            start = small.first_id(index) - 1
            own = frames[:, start : start + short.sites].reshape(len(frames), short.count, short.kind.size, 3)
            found.append(_blueprint(built, short, own, contents, self.seed))
        return found

    def blueprints(self, contents: Contents, comm: Comm) -> list[Blueprint]:
        """One for each species. Collective."""
        if all(each.kind.size == 1 for each in contents.species):
            return [Blueprint(Copies(np.zeros((1, 1, 3)), self.seed), Estimate.of([], []))] * len(contents.species)

        def unless_stopped() -> list[Blueprint] | None:
            try:
                return self._run(contents)
            except Stopped:
                return None

        blueprints = comm.on_root(unless_stopped)
        if blueprints is None:
            raise Stopped
        return blueprints
