"""How the sites and their molecules move, measured alike in the fine system and in runs of a model."""

from collections.abc import Mapping as Table
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.basis import smooth_through
from hpccg.mapping.base import Mapping
from hpccg.observe.correlations import Correlations, StressCorrelation, TimeCorrelation
from hpccg.simulation import Simulation
from hpccg.stream import Stream
from hpccg.system.molecules import Molecules
from hpccg.system.system import System
from hpccg.targets.statistics import Estimate

MOST_SITES = 2000  # of each type, which bounds the memory
FIRST_WINDOW = 16  # samples of the centres in the longest lag of the velocities
LONGEST_LAG = 2**16  # of the centres, in their samples
FEWEST_WINDOWS = 8  # in a run, for a window of lags to be used
PLATEAU = 0.05  # a change of the diffusion from one window to the next that does not matter
PRECISE = 0.03  # the relative error up to which a longer window is the better one, where there is no plateau


class CentreDisplacements(Correlations):
    """The mean squared displacement of the centres of each kind of molecule, from one frame in every `stride`."""

    def __init__(self, stride: int, dt: float | None) -> None:
        super().__init__(LONGEST_LAG, ["msd"], method="multiple-tau", most=MOST_SITES, dt=dt)
        self._stride = stride
        self.needed_columns = ["velocity"]  # so that it takes the same frames of a file as the VACF
        self._molecules: Molecules | None = None

    def observe(self, frame: System) -> None:
        shown = self.sums.get("shown", 0)
        self.sums["shown"] = shown + 1
        if shown % self._stride:
            return
        self._molecules = molecules = self._molecules or Molecules(frame)
        positions = molecules.positions(frame)
        columns = {"id": molecules.labels, "type": molecules.kinds, "position": molecules.centres(positions)}
        if "image" in frame.particles:  # the positions are unwrapped already
            columns["image"] = np.zeros((len(molecules.labels), 3), np.int32)
        centres = frame.with_columns(columns)
        centres.types = molecules.names
        super().observe(centres)
        radii = np.bincount(molecules.kinds, molecules.squared_radii(positions), len(molecules.names)).astype(float)
        self.sums["radii"] = self.sums.get("radii", 0.0) + frame.comm.sum(radii) / molecules.counts
        self.sums.update(composition=molecules.members, site_types=frame.types)


def overlapping(observer: TimeCorrelation, value: Any, error: Any, window: float) -> Estimate:
    """An estimate from lags up to `window`. Neighbouring blocks share some of its intervals, which hides error."""
    count, duration = observer.blocks()
    return Estimate.of(value, error * np.sqrt(1 + 0.5 * window / duration), max(count - 1, 1))


@dataclass
class Diffusion:
    """Of one kind of molecule, from the slope of the mean squared displacement between half the `window` and all of it.

    Attributes:
        followed: the number of such molecules that it is the mean over.
        sites: the number of sites of each type in all of them.
    """

    estimate: Estimate
    window: float
    is_plateau: bool
    followed: int
    sites: dict[str, int]

    @property
    def value(self) -> float:
        return float(self.estimate.value[0])

    @property
    def error(self) -> float:
        return float(self.estimate.error[0])


@dataclass
class Motion:
    """Each entry is a value and its error. The tables are by type of site, but for that of the `molecules`.

    Attributes:
        short_diffusion: of the sites over the lags of the VACF. Bonded sites move faster there than their molecules.
        duration: of the run.
    """

    time: NDArray
    vacf: dict[str, Any]
    short_diffusion: dict[str, tuple[float, float]]
    diffusion_from_vacf: dict[str, tuple[float, float]]
    molecules: dict[str, Diffusion]
    duration: float

    @property
    def interval(self) -> float:
        return float(self.time[1])

    @property
    def diffusion(self) -> dict[str, tuple[float, float]]:
        """For each type of site, that of the molecules which it is part of."""
        found = {}
        for name in self.vacf:
            shares = np.array([each.sites.get(name, 0) for each in self.molecules.values()], float)
            values, errors = np.array([(each.value, each.error) for each in self.molecules.values()]).T
            found[name] = float(shares @ values / shares.sum()), float(np.linalg.norm(shares * errors) / shares.sum())
        return found

    def shape(self, name: str, time: NDArray) -> NDArray:
        return vacf_shape(self.vacf[name][0], self.interval, time)


def vacf_shape(vacf: NDArray, interval: float, time: NDArray) -> NDArray:
    """A VACF over its first value, at these lags."""
    return smooth_through(vacf / vacf[0])(np.minimum(time / interval, len(vacf) - 1))


@dataclass(frozen=True)
class MotionPlan:
    """The velocities are sampled `every` so many steps, and correlated over so many `lags`.

    Attributes:
        dt: the time step of a file whose frames have no times, or rounded ones.
        follows_centres: false for a job that release 1 began, which followed the sites alone.
    """

    every: int
    lags: int
    dt: float | None = None
    follows_centres: bool = True


class MotionSampler:
    """Every method is collective."""

    def __init__(self, plan: MotionPlan, with_stress: bool = True) -> None:
        self.plan, self._with_stress = plan, with_stress
        self.sites, self.stress = Correlations(plan.lags, most=MOST_SITES, dt=plan.dt), StressCorrelation(plan.lags)
        stride = max(round(plan.lags / FIRST_WINDOW), 1)
        self._centres = CentreDisplacements(stride, plan.dt) if plan.follows_centres else None

    def watch(self, source: Stream, mapping: Mapping | None = None) -> None:
        for observer in filter(None, (self.sites, self._centres)):
            source.observe(observer, self.plan.every, mapping=mapping)
        if self._with_stress and isinstance(source, Simulation):
            source.observe(self.stress, self.plan.every)

    def end(self, source: Stream) -> None:
        for observer in filter(None, (self.sites, self._centres, self.stress)):
            source.unobserve(observer)

    def types(self) -> list[str]:
        return [name for name, count in zip(self.sites.sums["types"], self.sites.sums["members"], strict=True) if count]

    def result(self, windows: Table[str, float] | None = None) -> Motion:
        sites, names = self.sites, self.types()
        return Motion(
            sites.time,
            {name: sites.result("vacf", name) for name in names},
            {name: sites.diffusion(name) for name in names},
            {name: sites.diffusion(name, "vacf") for name in names},
            self.diffusions(windows),
            sites.sums["seen"] * sites.sums["interval"],
        )

    def diffusions(self, windows: Table[str, float] | None = None) -> dict[str, Diffusion]:
        """By kind of molecule: over the given `windows` as far as the run allows, or else on the first plateau."""
        observer = self._centres or self.sites
        kinds = [name for name, count in zip(observer.sums["types"], observer.sums["members"], strict=True) if count]
        found = {}
        for kind in kinds:
            usable = self._usable_windows()
            if windows:
                found[kind] = self._diffusion(kind, min(windows[kind], usable[-1]))
                continue
            tried = [self._diffusion(kind, window) for window in usable]
            precise = [each for each in tried if each.error < PRECISE * each.value]
            found[kind] = next((each for each in tried if each.is_plateau), precise[-1] if precise else tried[0])
        return found

    def _usable_windows(self) -> list[float]:
        if self._centres is None:
            return [float(self.sites.time[-1])]
        sums, time = self._centres.sums, self._centres.time
        windows = [FIRST_WINDOW * 2**k * sums["interval"] for k in range((LONGEST_LAG // FIRST_WINDOW).bit_length())]
        usable = [window for window in windows if FEWEST_WINDOWS * window <= sums["seen"] * sums["interval"]]
        usable = [window for window in usable if window <= time[-1]]  # which short separate runs may not reach
        return usable or [min(windows[0], float(time[-1]))]

    def _diffusion(self, kind: str, window: float) -> Diffusion:
        observer = self._centres or self.sites
        sums, index = observer.sums, observer.sums["types"].index(kind)
        estimate = overlapping(observer, *observer.diffusion(kind, until=window), window)
        change = overlapping(observer, *observer.diffusion_change(kind, window), window)
        is_plateau = abs(change.value[0]) <= max(PLATEAU * estimate.value[0], 2 * change.error[0])
        followed = int(sums["members"][index])
        if self._centres is None:
            return Diffusion(estimate, window, bool(is_plateau), followed, {kind: followed})
        # The centre of a chain moves faster than in the long run until it has gone as far as the chain is large.
        moved = np.interp(window / 2, observer.time, observer.result("msd", kind)[0])
        is_plateau &= moved >= sums["radii"][index] / sums["seen"]
        sites = dict(zip(sums["site_types"], sums["composition"][index].tolist(), strict=True))
        return Diffusion(estimate, window, bool(is_plateau), followed, sites)
