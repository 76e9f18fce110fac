"""The viscosity that a driven flow shows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.dynamics.flows import heights
from hpccg.dynamics.step.freedoms import moving_mass
from hpccg.errors import InputError, SimulationError, whole
from hpccg.observe.base import Accumulator, add_to_blocks, jackknife
from hpccg.observe.local_state import follow_means
from hpccg.observe.quantum import ring_virial
from hpccg.system.rings import beads_of
from hpccg.system.system import System

LAYERED_SHARE = 0.15  # of a channel, beside each wall, where the fluid is not taken to be as in the bulk


def _shear_stress(frame: System) -> float:
    """-P_xy, with the friction, from the velocities of the half step that it acted on."""
    field, particles = frame.field, frame.particles
    if field is None or frame.thermo is None:
        raise InputError(
            "the viscosity in a shear flow needs the stress, which sites lack. Observe the simulation itself."
        )
    mass, velocity, virial = (
        particles["mass"] * frame.units.energy_per_mv2,
        frame.thermal_velocity(),
        frame.thermo().virial,
    )
    if beads_of(frame):
        virial = virial - ring_virial(frame)
    if field.has_friction:
        lag = 0.5 * field.dt * particles["force"] / mass[:, None]
        velocity, virial = velocity - lag, virial + field.drag(particles["velocity"] - lag)[0]
    return -(frame.comm.sum(float(mass @ (velocity[:, 0] * velocity[:, 1]))) + virial[0, 1]) / frame.box.volume


def _bins_in_slab(slabs: int) -> int:
    """A slope needs two bins between the slabs that are driven."""
    return 2 if slabs == 4 else 1


class FlowViscosity(Accumulator):
    """The viscosity in a simulation's `flow`, and the profile in `bins` along y. Observe it once the flow is steady.

    A `MomentumSwap` has its own slabs as the bins, or their halves if it has only four. `y` holds their centres.
    A `BodyForce` must drive the fluid between frozen walls that lie across y.
    """

    def __init__(self, bins: int = 20) -> None:
        self._bins = whole("bins", bins, 2)
        if bins % 2:
            raise InputError(f"bins must be even, so that none lies in both halves of the box, not {bins}")

    def settings(self) -> dict[str, Any]:
        return {"bins": self._bins}

    def observe(self, frame: System) -> None:
        sums, box, flow = self.sums, frame.box, frame.flow
        if flow is None or sums.setdefault("flow", flow.settings()) != flow.settings():
            raise InputError("FlowViscosity needs a simulation with a `flow`, and the same one all the time")
        if flow.kind != "body-force" and frame.comm.any((moving_mass(frame) != frame.particles["mass"]).any()):
            raise InputError(
                f"frozen particles take up momentum, so a {flow.kind} flow past them does not give the viscosity. "
                "Measure a `profile` in its place, or use a body-force flow between walls."
            )
        slabs = sums["flow"].get("slabs")
        bins = slabs * _bins_in_slab(slabs) if slabs else self._bins
        mass = moving_mass(frame) * frame.units.energy_per_mv2
        place = np.minimum((heights(frame) * bins).astype(int), bins - 1)
        weights = mass, mass * frame.wrapped_velocity()[:, 0]
        sample = frame.comm.sum(
            np.array([np.bincount(place, each, bins) for each in weights] + [np.zeros(bins)], float)
        )
        before = sums.get("last", [frame.time, frame.swapped])
        sample[2, 0] = frame.time - before[0]
        sample[2, 1] = _shear_stress(frame) if flow.rate else (frame.swapped - before[1]) * frame.units.energy_per_mv2
        sums["last"] = [frame.time, frame.swapped]
        follow_means(sums, volume=box.volume, low=box.origin[1], height=box.lengths[1])
        add_to_blocks(sums, sample)

    def _seen(self) -> dict[str, Any]:
        if "blocks" not in self.sums:
            raise SimulationError("the FlowViscosity has seen no frames. Observe it in a run first.")
        return self.sums

    @property
    def y(self) -> NDArray:
        bins = self._seen()["blocks"].shape[-1]
        return self.sums["low"] + (np.arange(bins) + 0.5) * self.sums["height"] / bins

    def profile(self) -> tuple[NDArray, NDArray]:
        """The velocity along x in each bin, and its standard error."""
        return jackknife(self._seen(), lambda mean: mean[1] / mean[0])

    def _viscosity(self, mean: NDArray) -> float:
        sums, flow, (mass, momentum), half = self.sums, self.sums["flow"], mean[:2], mean.shape[1] // 2
        if flow["kind"] == "shear":
            return mean[2, 1] / flow["rate"]
        if flow["kind"] == "poiseuille":
            speed = 0.5 * (momentum[:half].sum() / mass[:half].sum() - momentum[half:].sum() / mass[half:].sum())
            return mass.sum() / sums["volume"] * flow["acceleration"] * (sums["height"] / 2) ** 2 / (12 * speed)
        if flow["kind"] == "body-force":
            return self._from_curvature(mass, momentum)
        first = _bins_in_slab(flow["slabs"])
        inner = np.arange(first + half // 8, half - half // 8)  # clear of the slabs that are driven
        slope = np.polyfit(self.y[inner], 0.5 * ((momentum / mass)[inner] - (momentum / mass)[inner + half]), 1)[0]
        return mean[2, 1] / mean[2, 0] / (2 * sums["volume"] / sums["height"] * slope)

    def _from_curvature(self, mass: NDArray, momentum: NDArray) -> float:
        """η u'' = -ρ a in the middle of the channel, which needs neither its width nor the slip at its walls."""
        sums, total = self.sums, self.sums["blocks"].sum(axis=0)[0]
        order = np.roll(np.arange(len(total)), -int(total.argmin()))  # the channel may cross the side of the box
        channel = order[total[order] > 0.5 * np.median(total[total > 0])]
        layered = round(LAYERED_SHARE * len(channel))
        middle = channel[layered : len(channel) - layered]
        if len(middle) < 3:
            return np.nan
        y = (middle - order[0]) % len(total) * sums["height"] / len(total)
        density = mass[middle].mean() * len(total) / sums["volume"]
        return -density * sums["flow"]["acceleration"] / (2 * np.polyfit(y, momentum[middle] / mass[middle], 2)[0])

    def result(self) -> tuple[float, float]:
        """In energy x time / volume, with its standard error from blocks of frames."""
        return jackknife(self._seen(), self._viscosity)
