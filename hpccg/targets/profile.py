"""Whether a system is uniform, and where it is not, its density profiles."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.observe.base import Accumulator, Observer, add_to_blocks
from hpccg.system.molecules import Molecules
from hpccg.system.system import System
from hpccg.targets.finding import Comparison, Finding
from hpccg.targets.statistics import Estimate
from hpccg.targets.stretch import Scope, Stretch
from hpccg.targets.target import Target

HARMONICS = 4  # along each axis, so that up to four layers are seen
FEWEST_BINS, MOST_BINS = 8, 48
LEAST_EXCESS = 8.0  # of S(k) over that of an ideal gas of the same molecules, in a system that is not uniform
SAME_LENGTH = 1e-6  # the share by which two sides of a box may differ, and still be alike
LEAST_AMPLITUDE = 0.2  # of such a wave, over the mean density


def wave_numbers(dimensions: int) -> NDArray:
    """The harmonics along each axis in turn, and then the longest waves along the diagonals."""
    axes = [n * row for row in np.eye(3, dtype=int)[:dimensions] for n in range(1, HARMONICS + 1)]
    signs = itertools.product((1, 0, -1), repeat=dimensions)
    diagonals = [(*each, 0)[:3] for each in signs if np.count_nonzero(each) > 1 and each > (0,) * dimensions]
    return np.array([*axes, *diagonals])


def _density_waves(frame: System) -> tuple[NDArray, NDArray]:
    """Σ exp(i k · r) by type and wave, and the fractional position of each site. Collective."""
    fractions = (frame.particles["position"] - frame.box.origin) @ frame.box.inverse
    phases = 2 * np.pi * fractions @ wave_numbers(frame.box.dimensions).T
    of_type = (frame.particles["type"] == np.arange(len(frame.types))[:, None]).astype(float)
    cosines, sines = frame.comm.sum(np.array([of_type @ np.cos(phases), of_type @ np.sin(phases)]))
    return cosines + 1j * sines, fractions


def _strengths(waves: NDArray, dimensions: int) -> NDArray:
    """Of the strongest of one type's waves along each axis."""
    return (np.abs(waves[: dimensions * HARMONICS]) ** 2).reshape(dimensions, HARMONICS).max(axis=1)


class DensityWaves(Accumulator):
    """S(k) of the longest waves, and the profile of each type along each axis.

    A slab wanders, so each frame is first shifted to centre the strongest wave of the type `reference`. Layers may
    also form along any of the axes that have one length, so those are swapped into the order of the `ranks`, where 0
    is for the axis with the strongest wave.
    """

    def __init__(
        self, reference: int, bins: int, molecule_sizes: list[float], ranks: Sequence[int] = (0, 1, 2)
    ) -> None:
        self._reference, self._bins, self._molecule_sizes = reference, bins, np.array(molecule_sizes)
        self._ranks = np.array(ranks)

    def _turn(self, frame: System, waves: NDArray, fractions: NDArray) -> None:
        box, members = frame.box, frame.type_counts()[self._reference]
        strengths, axes = _strengths(waves[self._reference], box.dimensions), np.arange(box.dimensions)
        if strengths.max() < LEAST_EXCESS * self._molecule_sizes[self._reference] * members or box.tilt.any():
            return
        lengths, sources = box.lengths[: box.dimensions], axes.copy()
        for length in lengths:
            alike = axes[np.isclose(lengths, length, rtol=SAME_LENGTH)]
            sources[alike[np.argsort(self._ranks[alike])]] = alike[np.argsort(-strengths[alike])]
        fractions[:, axes] = fractions[:, sources]
        waves[:, : len(axes) * HARMONICS] = waves[:, (HARMONICS * sources[:, None] + np.arange(HARMONICS)).ravel()]

    def observe(self, frame: System) -> None:
        (waves, fractions), box, count = _density_waves(frame), frame.box, len(frame.types)
        self._turn(frame, waves, fractions)
        counts = np.zeros((box.dimensions, count * self._bins))
        for axis, along in enumerate(waves[self._reference, : box.dimensions * HARMONICS].reshape(-1, HARMONICS)):
            strongest = int(np.abs(along).argmax())
            centre = np.angle(along[strongest]) / (2 * np.pi * (strongest + 1))
            places = np.floor((fractions[:, axis] - centre + 0.5) * self._bins).astype(int) % self._bins
            counts[axis] = np.bincount(frame.particles["type"] * self._bins + places, minlength=count * self._bins)
        counts = frame.comm.sum(counts).reshape(box.dimensions, count, self._bins)
        add_to_blocks(self.sums, counts * self._bins / box.volume)
        members = np.append(counts[0].sum(axis=1), frame.size)
        power = np.abs(np.vstack([waves, waves.sum(axis=0)])) ** 2 / np.maximum(members, 1)[:, None]
        self.sums.update(power=self.sums.get("power", 0.0) + power, members=members, types=frame.types)
        self.sums.update(lengths=box.lengths, volume=box.volume, dimensions=box.dimensions)

    def structure_factors(self) -> NDArray:
        """By type and wave. The last row is for all the sites together."""
        return self.sums["power"] / self.sums["frames"]

    def strong_waves(self) -> NDArray:
        """In the same layout, whether each wave is far stronger than the thermal waves of a uniform fluid."""
        factors = self.structure_factors()
        amplitudes = 2 * np.sqrt(factors / np.maximum(self.sums["members"], 1)[:, None])
        return (factors > LEAST_EXCESS * self._molecule_sizes[:, None]) & (amplitudes > LEAST_AMPLITUDE)

    def uneven_axes(self) -> list[int]:
        along = self.strong_waves().any(axis=0)[: self.sums["dimensions"] * HARMONICS]
        return np.flatnonzero(along.reshape(-1, HARMONICS).any(axis=1)).tolist()


def waves_of(stretch: Stretch | None) -> DensityWaves | None:
    """Its observer of density waves, if that has seen a frame."""
    observer = stretch.observers.get(DensityProfile.name) if stretch else None
    return observer if isinstance(observer, DensityWaves) and observer.sums else None


class DensityProfile(Target):
    """The density of each type along each axis on which the fine system, or the model, is not uniform."""

    name, title, tolerance = "profile", "density profile", 0.05  # of the densest phase's density

    def plan(self, sites: System, scope: Scope) -> dict[str, Any]:
        waves = _density_waves(sites)[0]
        reference = int((np.abs(waves).max(axis=1) ** 2 / np.maximum(sites.type_counts(), 1)).round(6).argmax())
        molecules = Molecules(sites)
        members = np.column_stack([molecules.members, molecules.members.sum(axis=1)]).astype(float)
        sizes = (members**2 / molecules.counts[:, None]).sum(axis=0) / np.maximum(members.sum(axis=0), 1)
        bins = round(sites.box.lengths[: sites.box.dimensions].max() / sites.spacing * 2)
        return {
            "reference": reference,
            "ranks": np.argsort(np.argsort(-_strengths(waves[reference], sites.box.dimensions).round(6))).tolist(),
            "bins": int(np.clip(bins, FEWEST_BINS, MOST_BINS)),
            "molecule_sizes": sizes.tolist(),
        }

    def observer(self, plan: dict[str, Any]) -> Observer:
        return DensityWaves(**plan)

    def judge(self, fine: Stretch, model: Stretch | None) -> Finding | None:
        is_measured = waves_of(fine) and (model is None or waves_of(model))
        return super().judge(fine, model) if is_measured else None

    def compare(self, fine: Stretch, model: Stretch | None) -> list[Comparison]:
        runs = [waves for waves in map(waves_of, (fine, model)) if waves]
        if len(runs) < (2 if model else 1):
            return []
        sums, units, bins, found = runs[0].sums, fine.scope.units, fine.plans[self.name]["bins"], []
        unit = f"1/{units.length}{'²' if sums['dimensions'] == 2 else '³'}"
        for axis in sorted({axis for waves in runs for axis in waves.uneven_axes()}):
            densest = float(sums["blocks"].sum(axis=0)[axis].sum(axis=0).max() / sums["frames"])
            x = ((np.arange(bins) + 0.5) / bins - 0.5) * sums["lengths"][axis]
            for kind in np.flatnonzero(sums["members"][:-1]):
                own, *other = (
                    Estimate.from_blocks(waves.sums, lambda sample, at=(axis, kind): sample[at]).at_least(  # type: ignore[misc]
                        bins / (sums["volume"] * waves.sums["frames"])
                    )
                    for waves in runs
                )
                label = f"density of {sums['types'][kind]} along {'xyz'[axis]}"
                found.append(
                    Comparison(label, own, other[0] if other else None, unit, densest, x, "xyz"[axis], units.length)
                )
        return found

    def advice(self, finding: Finding, scope: Scope) -> str:
        return (
            "Pair forces alone seldom hold both sides of an interface. Fit a many-body term by force matching, with "
            "`coarsen.forces.local_density = { cutoff = ... }` near the first minimum of the RDF."
        )
