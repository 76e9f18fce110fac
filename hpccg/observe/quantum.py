"""What only a path integral has: estimators of the quantum energy, and correlations in imaginary time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.dynamics.step.freedoms import kinetic_tensor
from hpccg.errors import InputError, SimulationError, one_of, positive, suggest
from hpccg.observe.base import Accumulator, add_to_blocks, block_mean
from hpccg.system.rings import beads_of
from hpccg.system.system import System

ESTIMATORS = ("potential", "primitive", "virial", "primitive_total", "virial_total")


def ring_virial(frame: System) -> NDArray:
    """The tensor Σ (r - centroid) f, as a mean over the slices. Collective."""
    offsets, forces = (frame.particles[name].reshape(-1, 3) for name in ("ring", "ring_force"))
    return frame.comm.sum(offsets.T @ forces) / beads_of(frame)


class _OfRings(Accumulator):
    def __init__(self, temperature: float) -> None:
        self._temperature = positive("temperature", temperature)

    def settings(self) -> dict[str, Any]:
        return {"temperature": self._temperature}

    def _rings(self, frame: System) -> NDArray:
        if not beads_of(frame):
            raise InputError(f"step {frame.step}: {self.name()} needs rings. Observe it in a path integral.")
        return frame.particles["ring"]

    def _means(self) -> tuple[NDArray, NDArray]:
        if not self.sums:
            raise SimulationError(f"{self.name()} has seen no frames. Observe it in a run or a trajectory first.")
        return block_mean(self.sums)


class QuantumEnergy(_OfRings):
    """The mean potential energy of a path integral at this temperature, and two estimators of its kinetic energy."""

    def observe(self, frame: System) -> None:
        ring, kt = self._rings(frame), frame.units.boltzmann * self._temperature
        beads, steps = ring.shape[1], ring - np.roll(ring, 1, axis=1)
        stretch = frame.comm.sum(float(frame.particles["mass"] @ (steps**2).sum(axis=(1, 2))))
        classical = 0.5 * kt * (frame.size * frame.box.dimensions if frame.freedoms is None else frame.freedoms.sum())
        primitive = beads * (classical - 0.5 * frame.units.energy_per_mv2 * (kt / frame.hbar) ** 2 * stretch)
        potential = virial = np.nan
        if frame.thermo:  # its kinetic energy has the forces of constraints too
            thermo = frame.thermo()
            potential, virial = thermo.potential, classical + thermo.kinetic - 0.5 * np.trace(kinetic_tensor(frame))
        elif "ring_force" in frame.particles:
            virial = classical - 0.5 * np.trace(ring_virial(frame))
        add_to_blocks(self.sums, np.array([potential, primitive, virial, primitive + potential, virial + potential]))

    def result(self, name: str = "virial_total") -> tuple[float, float]:
        """With its standard error: "potential", "primitive" or "virial", or either of those two with "_total"."""
        (mean, error), k = self._means(), ESTIMATORS.index(one_of("name", name, ESTIMATORS))
        return float(mean[k]), float(error[k])


class ImaginaryTime(_OfRings):
    """Correlations between the slices of each ring, at the imaginary times `time` from 0 to ħ / kT.

    Args:
        origin: what the positions of "correlation" are measured from, at their nearest image. By default, the centroid.
    """

    def __init__(self, temperature: float, origin: tuple[float, float, float] | None = None) -> None:
        super().__init__(temperature)
        self._origin = None if origin is None else [float(x) for x in origin]

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"origin": self._origin}

    @property
    def time(self) -> NDArray:
        return np.linspace(0.0, self.sums["period"], self._means()[0].shape[-1])

    def observe(self, frame: System) -> None:
        ring, box = self._rings(frame), frame.box
        if self._origin:
            gaps = frame.particles["position"] - self._origin
            ring = ring + (gaps - (np.rint(gaps @ box.inverse) * box.wraps) @ box.cell)[:, None]
        power, sums = np.abs(np.fft.rfft(ring, axis=1)) ** 2, np.zeros((len(frame.types), ring.shape[1], 3))
        np.add.at(sums, frame.particles["type"], np.fft.irfft(power, ring.shape[1], axis=1) / ring.shape[1])
        mean = frame.comm.sum(sums).swapaxes(1, 2) / np.maximum(frame.type_counts(), 1)[:, None, None]
        mean = np.concatenate([mean, mean.sum(axis=1, keepdims=True)], axis=1)[..., [*range(ring.shape[1]), 0]]
        add_to_blocks(self.sums, np.array([mean, 2 * (mean[..., :1] - mean)]))
        self.sums.update(types=frame.types, period=frame.hbar / (frame.units.boltzmann * self._temperature))

    def result(
        self, quantity: str = "msd", name: str | None = None, axis: str | None = None
    ) -> tuple[NDArray, NDArray]:
        """For one type and axis, with its error: "correlation", <R(0) · R(τ)>; or "msd", <|R(τ) - R(0)|²>."""
        (mean, error), types = self._means(), self.sums["types"]
        if name not in types and (name is not None or len(types) > 1):
            raise InputError(f"the frames have no type {name!r}. {suggest(name, types)}")
        at = (
            int(one_of("quantity", quantity, ("correlation", "msd")) == "msd"),
            types.index(name) if name else 0,
            "xyz".index(one_of("axis", axis, ("x", "y", "z"))) if axis else 3,
        )
        return mean[at], error[at]
