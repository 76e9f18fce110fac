"""Pair friction from the fluctuations of the pair force: Lei, Caswell and Karniadakis, Phys. Rev. E 81, 026704 (2010).

With δf = f - <f>(r) e, each pair is binned by its distance at a time origin, and followed from there:

    γ∥(r, t) = β <(δf(0) · e₀) (J(t) · e₀)>,    J(t) = ∫ δf ds,    and γ⊥ likewise for each direction across e₀

So a pair needs one running integral for each origin, and no history.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.basis import Basis
from hpccg.compiled.cache import kernel
from hpccg.errors import InputError, SimulationError, positive, whole
from hpccg.forces.friction import FrictionTable
from hpccg.observe.base import Accumulator, add_to_blocks, jackknife
from hpccg.observe.site_pairs import PairSplitter, SitePairs
from hpccg.observe.spacing import Spacing
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.keyed import ID_BITS, Keyed, home_of
from hpccg.parallel.tables import OwnRows, concatenate, take
from hpccg.system.system import System
from hpccg.system.units import units_named

ORIGINS = 32  # that are followed at once
FEWEST_SAMPLES = 50  # in a bin
BINS_PER_KNOT = 3
LEVEL = 0.03  # what the running integral may still gain after its plateau has begun
NEGLIGIBLE = 2e-3  # the share of the friction that is cut off at long range
_EMPTY = {"key": np.zeros(0, np.int64), "place": np.zeros(0, np.int64), "origin": np.zeros(0, np.int64)} | {
    name: np.zeros((0, 3)) for name in ("e", "start", "impulse")
}


@kernel
def _add_products(place: NDArray, e: NDArray, start: NDArray, impulse: NDArray, sums: NDArray) -> None:
    """For each bin: the count, the product along e, and the whole product."""
    for k in range(len(place)):
        first = second = both = 0.0
        for d in range(3):
            first += start[k, d] * e[k, d]
            second += impulse[k, d] * e[k, d]
            both += start[k, d] * impulse[k, d]
        sums[0, place[k]] += 1
        sums[1, place[k]] += first * second
        sums[2, place[k]] += both


@dataclass(frozen=True)
class MeasuredFriction:
    """What `PairFluctuations.solve` finds. Measured values are pairs of a value and its standard error.

    Attributes:
        tables: a `FrictionTable` for each pair of types, smoothed through the `bins`.
        bins: for each pair of types, `r` and the measured `radial` and `transverse` friction.
        time, running: the upper limits of the integrals, and the sum of a site's pair frictions at each.
        plateau: the range of upper limits that was averaged over.
        langevin: for each type, the friction (force / velocity) from the fluctuation of a site's whole force.
        warnings: why it may not be trusted.
    """

    tables: dict[tuple[str, str], FrictionTable]
    bins: dict[tuple[str, str], dict[str, Any]]
    time: NDArray
    running: tuple[NDArray, NDArray]
    plateau: tuple[float, float]
    langevin: dict[str, tuple[float, float]]
    warnings: list[str]


class PairFluctuations(Accumulator):
    """Measures the radial and transverse friction between sites. Sample often enough to resolve their force.

    Args:
        cutoff, spacing: of the bins of distance.
        lags: the longest time lag, in frames.
        dt: the time step, for files whose frames have steps but no times.
    """

    def __init__(self, cutoff: float, spacing: float, lags: int, *, dt: float | None = None) -> None:
        self._cutoff, self._dt = positive("cutoff", cutoff), dt and positive("dt", dt)
        self._bins, self._stride = (
            max(round(cutoff / positive("spacing", spacing)), 1),
            -(-whole("lags", lags, 2) // ORIGINS),
        )
        self._lags = np.concatenate([np.arange(1, self._stride), np.arange(1, lags // self._stride + 1) * self._stride])
        self._split = PairSplitter(cutoff, "the measured pair friction")
        self._tracks: list[Columns] = []  # of each origin, the newest first
        self._pending = Keyed.room(0, 6)  # the impulse since the newest, and δf
        self._saved: tuple[Columns, Columns] | None = None

    def settings(self) -> dict[str, Any]:
        return {"cutoff": self._cutoff, "bins": self._bins, "lags": int(self._lags[-1]), "dt": self._dt}

    @property
    def _spacing(self) -> Spacing:
        return Spacing(self.sums, self._dt, type(self).__name__)

    def finish(self) -> None:
        self._tracks, self._pending, self._saved = [], Keyed.room(0, 6), None

    def state(self) -> dict[str, Any]:
        tables = self._saved or (
            concatenate([_EMPTY, *self._tracks]),
            {"key": self._pending.keys, "values": self._pending.values},
        )
        return self.sums | {"rows": [OwnRows(rows | {"id": rows["key"]}) for rows in tables]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        tracks, pending = (rows.columns for rows in self.sums.pop("rows"))
        self._saved = tracks, pending

    def _deal_out_saved(self, comm: Comm) -> None:
        if self._saved:
            tracks, pending = (comm.route(rows, home_of(comm, rows["key"])) for rows in self._saved)
            tracks = take({name: tracks[name] for name in _EMPTY}, np.argsort(tracks["key"], kind="stable"))
            self._tracks = [take(tracks, tracks["origin"] == origin) for origin in self.sums.get("origins", [])]
            self._pending, self._saved = Keyed.summed(pending["key"], pending["values"]), None

    def _fluctuations(self, frame: System, pairs: SitePairs, place: NDArray) -> tuple[NDArray, NDArray]:
        """δf of every pair, about the mean so far; and under the key (id, 0), its sum for each site."""
        along, size = np.einsum("pd,pd->p", pairs.force, pairs.e), self.sums["mean"].size // 3
        tallies = np.array([np.bincount(place, each, size) for each in (None, pairs.r, along)], float)
        self.sums["mean"] += frame.comm.sum(tallies).reshape(3, -1, self._bins)
        for kind, (count, r, total) in enumerate(self.sums["mean"].transpose(1, 0, 2)):
            if count.any():
                used, rows = count > 0, pairs.kinds == kind
                along[rows] = np.interp(pairs.r[rows], r[used] / count[used], total[used] / count[used])
        keys = np.concatenate([pairs.everywhere.keys, pairs.keys])
        _, keys, forces = Keyed.summed(keys, np.concatenate([pairs.everywhere.values, -along[:, None] * pairs.e]))
        ends = np.concatenate([keys >> ID_BITS, keys & 2**ID_BITS - 1])
        whole_sites = Keyed.at_home(frame.comm, ends << ID_BITS, np.concatenate([forces, -forces]))
        return np.concatenate([keys, whole_sites.keys]), np.concatenate([forces, whole_sites.values])

    def _tally(self, tracks: Columns, impulse: NDArray) -> NDArray:
        sums = np.zeros(self.sums["open"].shape[:2])
        _add_products(tracks["place"], tracks["e"], tracks["start"], impulse, sums)
        return sums

    def _new_tracks(self, frame: System, pairs: SitePairs, place: NDArray) -> Columns:
        own = frame.particles["id"] << ID_BITS
        sites = frame.comm.route({"key": own, "type": frame.particles["type"]}, home_of(frame.comm, own))
        tracks = {
            "key": np.concatenate([pairs.keys, sites["key"]]),
            "place": np.concatenate([place, self.sums["mean"].size // 3 + sites["type"]]),
            "e": np.concatenate([pairs.e, np.zeros((len(sites["key"]), 3))]),
        }
        tracks = take(tracks, np.argsort(tracks["key"]))
        start = self._pending.at(tracks["key"])[:, 3:].copy()
        return tracks | {
            "origin": np.full(len(start), self.sums["seen"]),
            "start": start,
            "impulse": np.zeros_like(start),
        }

    def observe(self, frame: System) -> None:
        self._deal_out_saved(frame.comm)
        sums, pairs, spacing = self.sums, self._split(frame), self._spacing
        if not sums:
            kinds = len(frame.types) * (len(frame.types) + 1) // 2
            sums.update(seen=0, origins=[], types=frame.types, sites=frame.size, units=frame.units.name)
            sums.update(dimensions=frame.box.dimensions, mean=np.zeros((3, kinds, self._bins)))
            sums["open"] = np.zeros((3, kinds * self._bins + len(frame.types), len(self._lags)))
        if spacing.is_new_run(frame):
            self._tracks, self._pending, sums["origins"] = [], Keyed.room(0, 6), []
        spacing.note(frame)
        place = pairs.kinds * self._bins + np.minimum(
            (pairs.r * (self._bins / self._cutoff)).astype(int), self._bins - 1
        )
        keys, now = self._fluctuations(frame, pairs, place)
        impulse, before = np.hsplit(self._pending.values, 2)
        rows = np.block([[impulse + 0.5 * before, 0 * before], [0.5 * now, now]])  # the trapezoid rule
        self._pending = Keyed.summed(np.concatenate([self._pending.keys, keys]), rows)
        if lag := spacing.seen_in_run % self._stride:
            for tracks in self._tracks[:1]:
                sums["open"][..., lag - 1] = frame.comm.sum(
                    self._tally(tracks, self._pending.at(tracks["key"], np.zeros_like(tracks["e"])))
                )
        elif spacing.seen_in_run:  # the first stretch of a run only finds the mean force
            self._close_stretch(frame.comm)
            kept = len(self._lags) - self._stride
            self._tracks = [self._new_tracks(frame, pairs, place), *self._tracks[:kept]]
            sums["origins"] = [sums["seen"], *sums["origins"][:kept]]
            self._pending = Keyed.summed(keys, np.hstack([0 * now, now]))
        sums["seen"] += 1

    def _close_stretch(self, comm: Comm) -> None:
        sample = np.zeros_like(self.sums["open"])
        for age, tracks in enumerate(self._tracks):
            self._pending.at(tracks["key"], tracks["impulse"])
            sample[..., self._stride - 1 + age] = self._tally(tracks, tracks["impulse"])
        if self._tracks:
            add_to_blocks(self.sums, comm.sum(sample) + self.sums["open"])

    def solve(self, temperature: float, plateau: float | None = None) -> MeasuredFriction:
        """The friction, averaged over upper limits from `plateau` to twice that.

        By default `plateau` is the first time after which the friction on a site gains no more than 3%, or its noise.
        """
        sums = self.sums
        if "blocks" not in sums:
            raise SimulationError("the PairFluctuations has seen too few frames. Observe it for ten times its lags.")
        self._spacing.require_interval()
        scale = sums["interval"] / (positive("temperature", temperature) * units_named(sums["units"]).boltzmann)
        counts, binned, axes = sums["blocks"][:, 0].sum(axis=0), sums["mean"].size // 3, sums["dimensions"]
        reached = counts.any(axis=0)
        time = self._lags[reached] * sums["interval"]
        running = jackknife(
            sums, lambda mean: 2 * scale / axes * mean[2, :binned].sum(0)[reached] / mean[0, binned:].sum(0)[reached]
        )
        first = min(positive("plateau", plateau), time[-1]) if plateau else time[_plateau_start(*running)]
        window = np.flatnonzero(reached)[(time >= first * (1 - 1e-9)) & (time <= 2 * first * (1 + 1e-9))]
        window = window if len(window) else np.searchsorted(time, [first])

        def frictions(mean: NDArray) -> NDArray:
            count, radial, both = mean[..., window].sum(axis=2)
            return scale / count * np.array([radial, (both - radial) / (axes - 1), both / axes])

        values, errors = jackknife(sums, frictions)
        bins, tables = {}, {}
        for kind, pair in enumerate(itertools.combinations_with_replacement(sums["types"], 2)):
            own = kind * self._bins + np.flatnonzero(
                counts[kind * self._bins : (kind + 1) * self._bins, window[0]] >= FEWEST_SAMPLES
            )
            if len(own) > 1:
                seen, r, _ = sums["mean"].reshape(3, -1)[:, own]
                bins[pair] = {"r": r / seen} | {
                    name: (values[k, own], errors[k, own]) for k, name in enumerate(("radial", "transverse"))
                }
                tables[pair] = smooth_friction(
                    r / seen, values[:2, own], seen, self._cutoff, BINS_PER_KNOT * self._cutoff / self._bins
                )
        if not tables:
            raise InputError("the measured pair friction: too few pairs came within the cutoff. Sample for longer.")
        langevin = {name: (values[2, binned + k], errors[2, binned + k]) for k, name in enumerate(sums["types"])}
        rising = f"the pair friction has no plateau by t = {time[-1]:.3g}, so it is too low. Raise dynamics.length."
        return MeasuredFriction(
            tables,
            bins,
            time,
            running,
            (first, min(2 * first, time[-1])),
            langevin,
            [rising] * bool(first > 0.6 * time[-1] and not plateau),
        )


def _plateau_start(values: NDArray, errors: NDArray) -> int:
    """The first lag that no later value exceeds by more than `LEVEL`, or by more than its own error."""
    ceiling = np.maximum.accumulate((values - np.nan_to_num(errors))[::-1])[::-1]
    return int(np.argmax(values * (1 + LEVEL) >= ceiling))


def smooth_friction(r: NDArray, values: NDArray, counts: NDArray, cutoff: float, spacing: float) -> FrictionTable:
    """Cubic splines that are nowhere negative, through the radial and transverse `values`, to where they end."""
    from scipy.optimize import nnls

    basis = Basis.covering(r[0], cutoff, spacing, 3)
    weights, bend = np.sqrt(counts), np.diff(np.eye(basis.size), 3, axis=0) * np.sqrt(FEWEST_SAMPLES)
    matrix = np.vstack([weights[:, None] * basis.design(r), bend])
    fits = np.array(
        [nnls(matrix, np.append(weights * each, np.zeros(len(bend))), maxiter=100 * basis.size)[0] for each in values]
    )
    beyond = np.cumsum((counts * (basis.design(r) @ fits.sum(axis=0)))[::-1])[::-1]
    grid = np.linspace(r[0], np.append(r[1:][beyond[1:] < NEGLIGIBLE * beyond[0]], cutoff)[0], 101)
    return FrictionTable(grid, *np.maximum(fits @ basis.design(grid).T, 0.0))
