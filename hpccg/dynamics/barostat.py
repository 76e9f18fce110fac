"""Stochastic cell rescaling: Bernetti and Bussi, J. Chem. Phys. 153, 114107 (2020).

A group of n axes, of d in all, has the strain ε, the sum of the logarithms of its lengths, and in each move

    Δε = r (P - P0) + sqrt(2 r kT / V) ξ,   with r = (n / d) β Δt / τ.

P is the mean of the pressure tensor's diagonal over the group. A tilt moves in the same way with its shear stress.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.random import shared_generator, stream_key
from hpccg.dynamics.step.freedoms import kinetic_tensor
from hpccg.dynamics.step.motion import Motion, set_box, tilts_of
from hpccg.dynamics.step.stage import Stage, Step
from hpccg.errors import InputError, SimulationError, finite, one_of, positive, whole
from hpccg.system.box import Box
from hpccg.system.system import System

COMPRESSIBILITY = {"lj": 0.05, "real": 6e-5}  # of a typical liquid
LARGEST_STRAIN = 0.03  # in one move, so that a start far from the pressure does not tear the system
MOST_TILT = 0.6  # of a length: past a half, so that a hexagonal or dodecahedral cell does not flip to and fro
COUPLINGS = {
    "isotropic": ["xyz"],
    "semi-isotropic": ["xy", "z"],
    "anisotropic": ["x", "y", "z"],
    "triclinic": ["x", "y", "z"],
}


class _Mode(NamedTuple):
    """One way for the box to change: the entries of the strain tensor that move together, and toward which pressure."""

    rows: list[int]
    columns: list[int]
    pressure: float
    rate: float


class Barostat:
    """Holds the pressure by scaling the box. With a thermostat, the volume has its isobaric distribution.

    Args:
        pressure: in atm, in real units. One number, or one for each group of axes.
        tau: the time in which the volume relaxes, if the `compressibility` is right.
        compressibility: by default a liquid's. It changes only that rate. One number, or one for each group of axes.
        every: steps between moves. They must span a small part of `tau`, since the error is of first order in that.
        coupling: the groups of axes that are scaled together: "isotropic", "semi-isotropic" (xy and z), "anisotropic"
            (x, y and z), "triclinic" (those and the tilts), or a list such as ["z"]. Closed axes are never scaled.
    """

    def __init__(
        self,
        pressure: float | Sequence[float],
        tau: float,
        compressibility: float | Sequence[float] | None = None,
        every: int = 20,
        coupling: str | Sequence[str] = "isotropic",
    ) -> None:
        self.tau, self.every = positive("tau", tau), whole("every", every)
        self.coupling = one_of("coupling", coupling, COUPLINGS) if isinstance(coupling, str) else list(coupling)
        self._groups = COUPLINGS[coupling] if isinstance(coupling, str) else list(coupling)
        letters = "".join(self._groups)
        if not (letters and all(self._groups) and set(letters) <= set("xyz") and len(set(letters)) == len(letters)):
            raise InputError(f'coupling must name each axis at most once, as in ["xy", "z"], not {self.coupling}')
        self.pressure = self._checked("pressure", pressure, finite)
        self.compressibility = None
        if compressibility is not None:
            self.compressibility = self._checked("compressibility", compressibility, positive)

    def _checked(self, key: str, given: Any, check: Any) -> Any:
        if not isinstance(given, list | tuple | np.ndarray):
            return check(key, given)
        if len(given) != len(self._groups):
            raise InputError(
                f"{key} must be one number, or one for each group of the coupling ({', '.join(self._groups)}), "
                f"not {len(given)}"
            )
        return [check(key, value) for value in given]

    @property
    def tilts(self) -> bool:
        return self.coupling == "triclinic"

    def check(self, system: System, dt: float, temperature: float | None) -> None:
        if temperature is None:
            raise InputError("a barostat needs a thermostat, whose temperature sets its noise. Add one.")
        if self.every * dt > 0.2 * self.tau:
            raise InputError(
                f"the barostat's tau must be at least {5 * self.every * dt:g}, five of its intervals. "
                "Raise it, or lower `every`."
            )
        if not isinstance(self.coupling, str):
            for name in "".join(self._groups):
                if not system.box.wraps["xyz".index(name)]:
                    raise InputError(f"coupling names {name}, but only periodic axes can be scaled. Leave it out.")
        if not system.box.wraps.any():
            raise InputError("a barostat scales the periodic axes, and this box has none. Remove the barostat.")

    def _modes(self, system: System, dt: float) -> list[_Mode]:
        box, count = system.box, len(self._groups)
        compressibility = self.compressibility or COMPRESSIBILITY[system.units.name]
        rates = np.broadcast_to(compressibility, count) * self.every * dt / self.tau
        modes = []
        for group, pressure, rate in zip(self._groups, np.broadcast_to(self.pressure, count), rates, strict=True):
            axes = [axis for axis in map("xyz".index, group) if box.wraps[axis]]
            if axes:
                modes.append(_Mode(axes, axes, float(pressure), rate * (len(axes) / box.dimensions)))
        for row, column in ((1, 0), (2, 0), (2, 1)) if self.tilts else ():
            if box.wraps[row] and box.wraps[column]:
                modes.append(_Mode([row], [column], 0.0, rates.mean() / box.dimensions))
        return modes

    def add_stages(self, step: Step, temperature: float) -> None:
        """The pressure is taken as the step opens, when positions, velocities and forces are of one moment."""
        system = step.motion.system
        modes, key = self._modes(system, step.motion.dt), stream_key(step.seed, "barostat")
        kt = system.units.boltzmann * temperature * system.units.pressure_per_density
        due: list[NDArray] = []

        def measure(_: Motion) -> None:
            if system.step % self.every == 0:
                noise = shared_generator(key, system.step).standard_normal(len(modes))
                due.append(_deformation(system, modes, _pressure_tensor(step), kt, noise))

        def scale(motion: Motion) -> None:
            if due:
                _deform(motion, due.pop())

        step.surround(before=[Stage("measure the pressure", measure, needs_held=True)])
        step.deforming.append(Stage("scale the box", scale, moves=True, stirs=True))
        if self.tilts:
            step.motion.most_tilt = MOST_TILT

    def settings(self) -> dict[str, Any]:
        return {
            "pressure": self.pressure,
            "tau": self.tau,
            "compressibility": self.compressibility,
            "every": self.every,
            "coupling": None if self.coupling == "isotropic" else self.coupling,
        }


def _pressure_tensor(step: Step) -> NDArray:
    """Along a flow of unknown profile, the kinetic part is taken from the other axes. Collective."""
    system = step.motion.system
    kinetic = kinetic_tensor(system)
    across = [axis for axis in range(system.box.dimensions) if axis not in step.streaming]
    for axis in step.streaming if across else ():
        kinetic[axis, axis] = kinetic[across, across].mean()
    pressure = (kinetic + step.virial()) * system.units.pressure_per_density / system.box.volume
    if not np.isfinite(pressure).all():
        raise SimulationError(f"step {system.step}: the pressure is not finite. Remove overlaps, or reduce dt.")
    return pressure


def _deformation(system: System, modes: Sequence[_Mode], pressure: NDArray, kt: float, noise: NDArray) -> NDArray:
    """The lower triangular matrix that a move multiplies row vectors by."""
    strain = np.zeros((3, 3))
    for mode, normal in zip(modes, noise, strict=True):
        drift = mode.rate * (pressure[mode.rows, mode.columns].mean() - mode.pressure)
        total = np.clip(drift, -LARGEST_STRAIN, LARGEST_STRAIN)
        total += normal * math.sqrt(2 * kt * mode.rate / system.box.volume)
        strain[mode.rows, mode.columns] = total / len(mode.rows)
    # Not np.exp, whose last bit for a strided array may depend on where that lies in memory.
    return np.tril(strain, -1) + np.diag([math.exp(each) for each in np.diag(strain)])


def _deform(motion: Motion, matrix: NDArray) -> None:
    """Deform the box and the positions, and the thermal velocities the other way. A shear flow keeps its rate."""
    system, box = motion.system, motion.system.box
    particles, cell = system.particles, box.cell @ matrix
    thermal = system.thermal_velocity() if box.slide else particles["velocity"]
    particles["position"] = particles["position"] @ matrix
    particles["velocity"] = thermal @ np.linalg.inv(matrix).T
    slide = box.slide * matrix[1, 1]
    set_box(motion.field, Box(np.diag(cell), box.origin @ matrix, tilts_of(cell), box.periodic, box.dimensions, slide))
    if slide:
        particles["velocity"][:, 0] += system.streaming()
    motion.field.follow_box()
    motion.is_stale = True
