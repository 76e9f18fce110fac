"""Whether a built system has the internal distances that it should, and whether its energy has settled."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hpccg.building.contents import Contents
from hpccg.building.distances import (
    estimate_from_groups,
    internal_distances,
    judged_separations,
    molecules_of,
    sum_by_group,
)
from hpccg.building.pilot import Blueprint
from hpccg.observe.base import Accumulator
from hpccg.system.system import System
from hpccg.targets.chain_size import ChainSize
from hpccg.targets.statistics import Difference, Estimate, Verdict, overall

ENERGY_TOLERANCE = 0.05  # kT for each site
LOCAL = 4  # bonds, up to which the internal distances relax within a build


@dataclass
class Check:
    """One comparison, with its largest `error`, that one's `noise`, and a `bound` on the true error anywhere.

    Attributes:
        n: for internal distances, the bonds between the sites.
        expected, built: the values, each with its standard error.
        may_improve: whether a longer run could change the verdict.
    """

    name: str
    verdict: Verdict
    tolerance: float
    error: float
    noise: float
    bound: float
    expected: list[float]
    expected_error: list[float]
    built: list[float]
    built_error: list[float]
    n: list[int] = field(default_factory=list)
    advice: str = ""
    may_improve: bool = True

    def summary(self) -> str:
        text = f"{self.name}: {self.verdict}."
        if np.isfinite(self.noise):
            text += f" The error is {self.error:.3f} ± {self.noise:.3f}, for a tolerance of {self.tolerance}."
        return f"{text} {self.advice}".rstrip()


def _check(name: str, expected: Estimate, built: Estimate, scale: float | None, tolerance: float, count: int) -> Check:
    difference = Difference.between(expected, built, scale)
    worst = int(np.abs(difference.value).argmax())
    sizes = float(abs(difference.value[worst])), float(difference.noise[worst]), float(difference.bound().max())
    columns = (each.tolist() for each in (expected.value, expected.error, built.value, built.error))
    check = Check(name, difference.verdict(tolerance, count), tolerance, *sizes, *columns)  # type: ignore[call-arg]
    if check.verdict != "met":
        check.advice = "Go on with --restart and a larger --budget."
    return check


def _local(estimate: Estimate) -> Estimate:
    return Estimate(estimate.value[:LOCAL], estimate.variance[:LOCAL], estimate.freedom)


class Record(Accumulator):
    """For each frame, the energy of a site in kT, and the internal distances of groups of molecules."""

    def __init__(self, contents: Contents, kt: float) -> None:
        self._contents, self._kt = contents, kt
        self._judged = [index for index, each in enumerate(contents.species) if each.kind.size > 1]

    def observe(self, frame: System) -> None:
        assert frame.thermo
        self.sums.setdefault("steps", []).append(frame.step)
        self.sums.setdefault("energies", []).append(frame.thermo().potential / (frame.size * self._kt))
        for index in self._judged:
            values = internal_distances(self._contents.species[index].kind, molecules_of(frame, self._contents, index))
            sums = sum_by_group(values, self._contents.share(index, frame.comm))
            self.sums.setdefault(f"distances {index}", []).append(frame.comm.sum(sums))

    def _between(self, name: str, first: int, last: int) -> NDArray:
        steps = np.array(self.sums["steps"])
        return np.array(self.sums[name])[(steps > first) & (steps <= last)]

    def _energy_check(self, first: int, last: int) -> Check:
        halves = np.array_split(self._between("energies", first, last), 2)
        early, late = (Estimate.of(each.mean(), each.std(ddof=1) / len(each) ** 0.5, len(each) - 1) for each in halves)
        return _check("Drift of the energy", early, late, 1.0, ENERGY_TOLERANCE, 1)

    def _distance_check(self, index: int, blueprint: Blueprint, first: int, last: int) -> Check:
        species, tolerance = self._contents.species[index], ChainSize.tolerance
        built = estimate_from_groups(self._between(f"distances {index}", first, last).mean(axis=0), species.count)
        count = sum(len(judged_separations(self._contents.species[each].kind)) for each in self._judged)
        name = f"Internal distances of molecule {species.kind.name}"
        check = _check(name, blueprint.distances, built, None, tolerance, count)
        check.n = judged_separations(species.kind)
        local_verdict = Difference.between(_local(blueprint.distances), _local(built), None).verdict(tolerance, count)
        if check.verdict == "undecided" and (local_verdict == "met" or not np.isfinite(check.noise)):
            check.may_improve = False
            if not np.max(built.error / built.value) < np.max(blueprint.distances.error / blueprint.distances.value):
                check.advice = "There are too few molecules to tell, and a larger --count would."
        if blueprint.caveat:
            check.verdict = "missed" if check.verdict == "missed" else "undecided"
            check.advice = f"Run it until its size is steady: {blueprint.caveat}."
            check.may_improve = local_verdict != "met"
        return check

    def checks(self, blueprints: list[Blueprint], first: int, last: int) -> list[Check]:
        """From the frames after the step `first`, up to the step `last`."""
        distances = [self._distance_check(index, blueprints[index], first, last) for index in self._judged]
        return [*distances, self._energy_check(first, last)]


def verdict_of(checks: list[Check]) -> Verdict:
    return overall([check.verdict for check in checks])
