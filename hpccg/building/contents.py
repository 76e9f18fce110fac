"""What is to be built: how many molecules of which kinds and lengths, in which box."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpccg.building.kinds import Found, Kind
from hpccg.building.lengthening import FEWEST_SITES, Chain, apportion
from hpccg.errors import InputError, positive, whole
from hpccg.parallel.comm import Comm
from hpccg.parallel.messages import log
from hpccg.system.box import Box
from hpccg.system.builders import box_of_volume
from hpccg.system.packing import GRAMS_PER_CM3
from hpccg.system.system import System

ByKind = int | Mapping[str, int] | None
LEAST_CHARGE = 1e-3  # that counts as one, for a molecule or for each thousand of them
UNEVEN = 0.2  # the amplitude of the longest wave of density, which is 0.64 for a box that is half full
LARGE_RING = 10  # sites
SIDE_IN_BONDS = 2.5  # the least, since a bond must stay under half the box


@dataclass(frozen=True)
class Species:
    """So many molecules of one kind. `found` are those in the model's own sites, and `chain` lengthens them."""

    kind: Kind
    count: int
    found: Found
    chain: Chain | None = None

    @property
    def sites(self) -> int:
        return self.count * self.kind.size


@dataclass(frozen=True)
class Contents:
    """The ids of the sites, and of the molecules, run through the species in turn. `density` is mass per volume."""

    species: list[Species]
    density: float
    dimensions: int

    @property
    def sites(self) -> int:
        return sum(each.sites for each in self.species)

    @property
    def molecules(self) -> int:
        return sum(each.count for each in self.species)

    @property
    def box(self) -> Box:
        mass = sum(each.count * each.kind.mass for each in self.species)
        return box_of_volume("cube", float(f"{mass / self.density:.12g}"), self.dimensions)

    def first_id(self, index: int) -> int:
        return 1 + sum(each.sites for each in self.species[:index])

    def first_molecule(self, index: int) -> int:
        return 1 + sum(each.count for each in self.species[:index])

    def share(self, index: int, comm: Comm) -> NDArray:
        """This rank's molecules of a species, counted from 0."""
        return np.arange(comm.rank, self.species[index].count, comm.size)

    def ids(self, index: int, comm: Comm) -> NDArray:
        """Of the sites of those molecules, as (molecules, sites)."""
        size = self.species[index].kind.size
        return self.first_id(index) + size * self.share(index, comm)[:, None] + np.arange(size)

    def facts(self) -> dict[str, object]:
        return {
            "count": {each.kind.name: each.count for each in self.species},
            "length": {each.kind.name: each.kind.size for each in self.species},
            "the box": self.box.lengths.tolist(),
        }


def _listing(found: list[Found], types: list[str]) -> str:
    def described(each: Found) -> str:
        held = ", ".join(types[index] for index in np.unique(each.kind.sites["type"]))
        return f"{each.kind.name} ({each.count} of length {each.kind.size}, with the site types {held})"

    return "The model's molecules are: " + "; ".join(map(described, found)) + "."


def _by_name(what: str, values: Mapping[str, int], least: int, found: list[Found], types: list[str]) -> dict[str, int]:
    for name in values:
        if str(name) not in [each.kind.name for each in found]:
            raise InputError(f"{what} names the molecule {name!r}, which the model lacks. {_listing(found, types)}")
    return {str(name): whole(f"the {what} of {name}", value, least) for name, value in values.items()}


def _lengths(length: ByKind, found: list[Found], wanted: list[Found], types: list[str]) -> dict[str, int]:
    if length is None:
        return {}
    if isinstance(length, Mapping):
        return _by_name("length", length, 1, found, types)
    chains = [each for each in wanted if each.kind.size >= FEWEST_SITES]
    if len(chains) > 1:
        raise InputError(
            f"several kinds of molecule may be chains. Say which is meant, as in --length "
            f"{chains[0].kind.name}={length}. {_listing(found, types)}"
        )
    return {max(wanted, key=lambda each: each.kind.size).kind.name: whole("length", length)}


def _counts_in_proportion(count: int | None, found: list[Found], kinds: list[Kind]) -> list[int]:
    """Each kind keeps its share of the sites. With no `count`, the one that grew most keeps its number."""
    growth = np.array([kind.size / each.kind.size for kind, each in zip(kinds, found, strict=True)])
    weights = np.array([each.count for each in found]) * growth.max() / growth
    counts = apportion(round(weights.sum()) if count is None else whole("count", count), weights.tolist())
    for kind, number in zip(kinds, counts, strict=True):
        if not number:
            raise InputError(
                f"{count} molecules are too few to hold one of the kind {kind.name} at the model's composition. "
                "Raise the count, or give one for each kind, as in --count NAME=N."
            )
    return counts


def _require_neutral(species: list[Species], found: list[Found]) -> None:
    def is_neutral(charge: float, molecules: int) -> bool:
        return abs(charge) < LEAST_CHARGE * max(1, molecules / 1000)

    fitted = sum(each.count * each.kind.charge for each in found)
    built = sum(each.count * each.kind.charge for each in species)
    was_neutral = is_neutral(fitted, sum(each.count for each in found))
    if was_neutral and not is_neutral(built, sum(each.count for each in species)):
        charges = ", ".join(f"{each.kind.name} has {each.kind.charge:.4g}" for each in species)
        raise InputError(
            f"these molecules have a net charge of {built:.4g}, and the model's have none ({charges}). "
            "Give counts that are neutral, as in --count NAME=N for each kind."
        )


def _require_uniform(sites: System, found: list[Found]) -> None:
    """The mean density of a slab or a droplet is that of neither phase. Collective."""
    phases = 2 * np.pi * sites.particles["position"] @ sites.box.inverse[:, : sites.box.dimensions]
    longest_waves = np.hypot(*(sites.comm.sum(part(phases).sum(axis=0)) for part in (np.cos, np.sin)))
    ideal_gas = np.sqrt(sum(each.count * each.kind.size**2 for each in found))
    if longest_waves.max() > max(UNEVEN * sites.size, 3 * ideal_gas):
        raise InputError(
            "the model's sites fill their box unevenly, as a slab or a droplet does, and only a uniform system can "
            "be built. Give the --density of the phase that you want."
        )


def _require_wide_box(contents: Contents) -> None:
    for each in contents.species:
        shapes, (first, second) = each.found.shapes, each.found.kind.bonds.T
        longest = np.linalg.norm(shapes[:, second] - shapes[:, first], axis=2).max(initial=0.0)
        if contents.box.lengths[0] < SIDE_IN_BONDS * longest:
            raise InputError(
                f"the box would be {contents.box.lengths[0]:.3g} wide, which is too small for bonds of {longest:.3g}. "
                "Raise the count."
            )


def choose_contents(
    sites: System, found: list[Found], count: ByKind, length: ByKind, density: float | None
) -> Contents:
    """`found` are the molecules in a model's `sites`. The rest is as for `build_from_model`. Collective."""
    named = _by_name("count", count, 0, found, sites.types) if isinstance(count, Mapping) else None
    wanted = [each for each in found if named is None or named.get(each.kind.name)]
    if not wanted:
        raise InputError("every count is 0, so there is nothing to build")
    lengths = _lengths(length, found, wanted, sites.types)
    for name in lengths.keys() - {each.kind.name for each in wanted}:
        raise InputError(f"molecule {name} has a length but no count. Add one, as in --count {name}=100.")
    chains = [
        Chain(each.kind, sites.types) if lengths.get(each.kind.name, each.kind.size) != each.kind.size else None
        for each in wanted
    ]
    kinds = [
        chain.lengthened(lengths[each.kind.name]) if chain else each.kind
        for chain, each in zip(chains, wanted, strict=True)
    ]
    if isinstance(count, Mapping):
        counts = [number for each in found if (number := (named or {}).get(each.kind.name))]
    else:
        counts = _counts_in_proportion(count, found, kinds)
    species = list(map(Species, kinds, counts, wanted, chains))
    _require_neutral(species, found)
    for kind in kinds:
        if sites.box.dimensions == 2 and kind.size > 1:
            raise InputError(
                f"molecule {kind.name} has bonds, which in two dimensions would be built across each other and stay "
                "so. Enlarge the system with `system.replicate` in a case."
            )
        if kind.has_ring and kind.size >= LARGE_RING:
            log.warning("molecule %s has a ring, and nothing keeps others from being built through it", kind.name)
    if density is None:
        _require_uniform(sites, found)
        density = sum(each.count * each.kind.mass for each in found) / sites.box.volume
    else:
        density = positive("density", density) / (GRAMS_PER_CM3 if sites.units.name == "real" else 1.0)
    contents = Contents(species, density, sites.box.dimensions)
    _require_wide_box(contents)
    return contents
