"""Local averages in bins along a line or in a plane: Irving and Kirkwood, J. Chem. Phys. 18, 817 (1950)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.dynamics.step.freedoms import moving_mass, shares_of_freedom
from hpccg.errors import InputError, SimulationError, finite, one_of, whole
from hpccg.observe.base import Accumulator, add_to_blocks, jackknife
from hpccg.observe.local_state import (
    CHANNELS,
    COUNT,
    ELAPSED,
    ENERGY_FLUX,
    HEAT,
    IMPULSE,
    KINETIC,
    MASS,
    MOMENTUM,
    POTENTIAL,
    VIRIAL,
    LocalState,
    follow_means,
)
from hpccg.system.box import axis_numbers
from hpccg.system.system import System

MOST_NUMBERS = 2**24
THERMAL_SPEEDS = 5.0  # the range of the velocity distributions


@kernel
def _add_to_bins(
    place: NDArray, mass: NDArray, v: NDArray, energy_per_mv2: float, shares: NDArray, given: NDArray, sums: NDArray
) -> None:
    """`shares` has each particle's energy and virial, and `given` its heat and impulse since the last frame."""
    for i in range(len(place)):
        row, m = sums[place[i]], mass[i] * energy_per_mv2
        row[COUNT] += 1
        row[MASS] += m
        row[POTENTIAL] += shares[i, 0]
        row[HEAT] += given[i, 0]
        energy = shares[i, 0] + 0.5 * m * (v[i, 0] ** 2 + v[i, 1] ** 2 + v[i, 2] ** 2)
        for a in range(3):
            row[MOMENTUM + a] += m * v[i, a]
            row[IMPULSE + a] += given[i, 1 + a]
            row[ENERGY_FLUX + a] += energy * v[i, a]
            for b in range(3):
                virial = shares[i, 1 + a if a == b else 3 + a + b]
                row[KINETIC + 3 * a + b] += m * v[i, a] * v[i, b]
                row[VIRIAL + 3 * a + b] += virial
                row[ENERGY_FLUX + a] += virial * v[i, b]


class Profile(Accumulator):
    """Averages in `bins` along an `axis` such as "x", or in a plane such as "xy". Observe it in a steady state.

    Args:
        bins: how many along each axis, or one number for both.
        offset: moves the bins by this fraction of their width. -0.5 centres the first on the face of the box.
        velocity_bins: if not 0, also the distribution of each component of the velocity in each bin.

    Attributes:
        centres: of the bins, for each axis.
        velocities: the centres of the velocity bins. With unequal masses they are of v sqrt(m / mean m).
    """

    needed_columns = ("velocity",)

    def __init__(
        self, axis: str = "x", bins: int | Sequence[int] = 20, *, offset: float = 0.0, velocity_bins: int = 0
    ) -> None:
        self.axis, self._axes = axis, axis_numbers(axis)
        self._bins = [whole("bins", count) for count in (bins if isinstance(bins, Sequence) else [bins] * len(axis))]
        if len(self._bins) != len(axis):
            raise InputError(f"bins must have a count for each of the axes {axis}, not {self._bins}")
        self._offset, self._velocity_bins = finite("offset", offset), whole("velocity_bins", velocity_bins, 0)
        if math.prod(self._bins) * (CHANNELS + 3 * velocity_bins) > MOST_NUMBERS // 16:
            raise InputError(f"bins of {self._bins} with {velocity_bins} velocity_bins are too many. Use fewer.")

    def settings(self) -> dict[str, Any]:
        return {"axis": self.axis, "bins": self._bins, "offset": self._offset, "velocity_bins": self._velocity_bins}

    def _begin(self, frame: System) -> None:
        box = frame.box
        box.require_axes(self.axis)
        box.require_upright(self._axes, "a profile")
        if self._offset and not box.wraps[self._axes].all():
            raise InputError("the bins of a profile must end at the sides of a closed axis. Remove `offset`.")
        mass = frame.comm.sum(float(frame.particles["mass"].sum())) * frame.units.energy_per_mv2
        speed = math.sqrt(2 * frame.kinetic_energy() / (box.dimensions * mass))
        self.sums.update(
            units=frame.units.name,
            dimensions=box.dimensions,
            volume=box.volume / math.prod(self._bins),
            origin=box.origin[self._axes],
            lengths=box.lengths[self._axes],
            axes=self._axes,
            mean_mass=mass / frame.size,
            fastest=float(f"{THERMAL_SPEEDS * speed:.2g}") or 1.0,
            has_forces=frame.shares is not None,
            is_closed=not box.wraps[self._axes].all(),
            time=frame.time,
        )

    def _given_since_last_frame(self, frame: System) -> NDArray:
        """The heat and impulse that a held field gave each particle. What was last seen travels with the particles."""
        particles, name = frame.particles, f"seen by {self.key or self.name()}"
        now = np.zeros((particles.count, 4))
        if frame.thermo is None or "heat" not in particles:
            return now
        now[:, 0], now[:, 1:] = particles["heat"], particles.get("impulse", 0.0)
        given = (now - particles.get(name, 0.0)) * ("blocks" in self.sums)
        particles[name] = now
        return given

    def observe(self, frame: System) -> None:
        particles, sums, scale = frame.particles, self.sums, frame.units.energy_per_mv2
        if "velocity" not in particles:
            raise InputError(f"step {frame.step}: the frame has no velocities, and a profile needs them")
        frame.require_masses()
        mass, v = moving_mass(frame), particles["velocity"]
        if not sums:
            self._begin(frame)
        turns = (particles["position"][:, self._axes] - frame.box.origin[self._axes]) / frame.box.lengths[self._axes]
        bins = np.floor(turns * self._bins - self._offset).astype(int)
        beyond: Any = tuple("wrap" if frame.box.wraps[axis] else "clip" for axis in self._axes)
        place = np.ravel_multi_index(bins.T, self._bins, mode=beyond)
        count, width = math.prod(self._bins), self._velocity_bins
        sample = np.zeros((count, CHANNELS + sums["dimensions"] * width))
        shares = frame.shares() if frame.shares else np.zeros((particles.count, 7))
        _add_to_bins(place, mass, v, scale, shares, self._given_since_last_frame(frame), sample)
        for d in range(sums["dimensions"] if width else 0):
            slot = np.floor(
                (v[:, d] * np.sqrt(mass * scale / sums["mean_mass"]) / sums["fastest"] + 1) * width / 2
            ).astype(int)
            inside = (slot >= 0) & (slot < width)
            counts = np.bincount((place * width + slot)[inside], minlength=count * width)
            sample[:, CHANNELS + d * width :][:, :width] = counts.reshape(count, width)
        self._count_freedoms(frame, place)
        follow_means(
            sums,
            volume=frame.box.volume / count,
            origin=frame.box.origin[self._axes],
            lengths=frame.box.lengths[self._axes],
        )
        sample = frame.comm.sum(sample)
        sample[:, ELAPSED], sums["time"] = frame.time - sums["time"], frame.time
        add_to_blocks(sums, sample.reshape(*self._bins, -1))

    def _count_freedoms(self, frame: System, place: NDArray) -> None:
        """If some are held: the particles that each bin has had, and how many free ones would have their freedom."""
        shares, count = shares_of_freedom(frame)[frame.particles["type"]], math.prod(self._bins)
        if "freedoms" in self.sums or frame.comm.any((shares < 1).any()):
            found = np.array([np.bincount(place, weights, count) for weights in (None, shares)], float)
            self.sums["freedoms"] = self.sums.get("freedoms", 0.0) + frame.comm.sum(found).reshape(2, *self._bins)

    def _seen(self) -> dict[str, Any]:
        if not self.sums:
            raise SimulationError("the Profile has seen no frames. Observe it in a run or a trajectory first.")
        return self.sums

    @property
    def centres(self) -> list[NDArray]:
        axes = zip(self._seen()["origin"], self.sums["lengths"], self._bins, strict=True)
        return [low + (np.arange(count) + 0.5 + self._offset) * length / count for low, length, count in axes]

    @property
    def velocities(self) -> NDArray:
        return self._seen()["fastest"] * ((2 * np.arange(self._velocity_bins) + 1) / (self._velocity_bins or 1) - 1)

    def quantities(self) -> list[str]:
        """The names that `result` takes, given what the frames had."""
        total = self._seen()["blocks"].sum(axis=0)
        names = ["density", "temperature", "velocity"]
        if self.sums["has_forces"]:
            names += ["pressure", "pressure_tensor", "heat_flux"]
        if self._velocity_bins:
            names.append("velocity_distribution")
        if self._velocity_bins and "freedoms" not in self.sums:  # a held atom is slower than Maxwell's
            names.append("maxwell_temperature")
        if total[..., HEAT].any():
            names.append("heat_input")
        if total[..., IMPULSE : IMPULSE + 3].any():
            names.append("force_input")
        if max(self._bins) > 2 and not self.sums.get("is_closed"):  # these come from Fourier series
            pushed = "force_input" in names
            coefficient, balance = ("viscosity", "momentum_balance") if pushed else ("conductivity", "heat_balance")
            if pushed or "heat_input" in names:
                names += [coefficient, balance] if self.sums["has_forces"] else [coefficient]
        return names

    def result(self, name: str) -> tuple[Any, Any]:
        """One of the `quantities`, and its standard error from blocks of frames. An empty bin gives NaN."""
        one_of("the quantity", name, self.quantities())
        return jackknife(self.sums, lambda mean: getattr(LocalState(mean, self.sums), name))
