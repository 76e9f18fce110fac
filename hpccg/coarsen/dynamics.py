"""Give a model the fine system's dynamics: friction with memory or without, refined against runs of the model.

The fine VACF gives the kernel of a free particle, but the model's own forces slow its sites too. So the model is run,
and the transform of the kernel's free VACF is multiplied by that of the fine VACF over the model's.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hpccg.coarsen.motion import Motion, MotionSampler
from hpccg.dynamics.gle import GLE
from hpccg.dynamics.memory import MemoryKernel
from hpccg.dynamics.thermostats import Langevin
from hpccg.errors import InputError, one_of, positive, whole
from hpccg.fit.kernel import oscillators_for
from hpccg.fit.oscillators import Frequencies, fit_oscillators
from hpccg.fit.volterra import invert, smooth_through
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.system import System

FEWEST_WINDOWS = 10  # the length of a run of the model, in longest lags
DIFFUSION_TOLERANCE = 0.1
STEEPEST_CORRECTION = 2.5  # the power of the ratio of diffusions by which a friction may change in a round


@dataclass(frozen=True)
class Dynamics:
    """How the model's friction is fitted.

    Args:
        method: "gle" for a memory kernel, "langevin" for a plain friction, or "none".
        every: steps between samples of the velocities. By default, from the size of the sites' forces.
        length: the longest time lag. By default 500 samples, or a tenth of all.
        terms: the oscillators in each kernel. By default, from the data.
        rounds: how often at most the model is run to refine the friction.
        dt: the time step, for a trajectory whose frames have steps but no times.
    """

    method: str = "none"
    every: int | None = None
    length: float | None = None
    terms: int | None = None
    rounds: int = 4
    dt: float | None = None

    def __post_init__(self) -> None:
        one_of("method", self.method, ("none", "langevin", "gle"))
        whole("rounds", self.rounds, 0)
        for name, checked in (("every", whole), ("terms", whole), ("length", positive), ("dt", positive)):
            if getattr(self, name) is not None:
                checked(name, getattr(self, name))


class Friction:
    """The friction of each type of site. Every method is collective."""

    def __init__(self, settings: Dynamics, fine: Motion, sites: System, temperature: float) -> None:
        self._settings, self.fine, self._comm, self._temperature = settings, fine, sites.comm, temperature
        units, self._unit = sites.units, "fs" if sites.units.name == "real" else "lj"
        speeds = dict(
            zip(sites.types, units.boltzmann * temperature / (sites.type_masses() * units.energy_per_mv2), strict=True)
        )
        for name, (diffusion, _) in fine.diffusion.items():
            if not diffusion > 0:
                raise InputError(
                    f"dynamics: the sites of type {name} do not diffuse. Sample for longer, or set dynamics.length."
                )
        self._frictions = {name: speeds[name] / diffusion for name, (diffusion, _) in fine.diffusion.items()}
        self._terms = self._comm.on_root(self._free_kernels) if settings.method == "gle" else {}
        self.rounds = 0

    def _shape(self, motion: Motion, name: str) -> Any:
        """The VACF over its first value, at the fine system's lags."""
        vacf = motion.vacf[name][0]
        return smooth_through(vacf / vacf[0])(np.minimum(self.fine.time / motion.interval, len(vacf) - 1))

    def _free_kernels(self) -> dict[str, Any]:
        interval = self.fine.interval
        return {
            name: (
                oscillators_for(self._shape(self.fine, name), self._settings.terms, friction * interval).terms
                / interval
            ).tolist()
            for name, friction in self._frictions.items()
        }

    def thermostat(self) -> Langevin | GLE:
        if self._terms:
            return GLE(
                self._temperature, {name: MemoryKernel(terms, self._unit) for name, terms in self._terms.items()}
            )
        times = {name: 1 / friction for name, friction in self._frictions.items()}
        return Langevin(self._temperature, times if len(times) > 1 else next(iter(times.values())))

    def time_step(self, longest: float) -> float:
        """The longest that divides the interval of the fine samples, and resolves a plain friction."""
        longest = longest if self._terms else min(longest, 0.25 / max(self._frictions.values()))
        return float(f"{self.fine.interval / math.ceil(self.fine.interval / longest):.6g}")

    def sampler_for(self, dt: float) -> MotionSampler:
        every = max(round(self.fine.interval / dt), 1)
        return MotionSampler(every, max(round(self.fine.time[-1] / (every * dt)), 8))

    def steps_for(self, dt: float, steps: int) -> int:
        return max(steps, math.ceil(FEWEST_WINDOWS * self.fine.time[-1] / dt))

    def _corrected(self, coarse: Motion, powers: dict[str, float]) -> list[dict[str, Any]]:
        interval, grid = self.fine.interval, Frequencies(len(self.fine.time))
        frictions, terms = {}, {}
        for name, friction in self._frictions.items():
            frictions[name] = friction * (coarse.diffusion[name][0] / self.fine.diffusion[name][0]) ** powers[name]
            if self._terms:
                used = MemoryKernel(np.array(self._terms[name]) * interval)
                wanted, found = (grid.transform(self._shape(motion, name))[0] for motion in (self.fine, coarse))
                target = (wanted / found) ** (1 + (powers[name] - 1) / (1 + grid.s * grid.count / 4)) / (
                    grid.s + used.laplace(grid.s)
                )
                fitted = fit_oscillators(grid, target, frictions[name] * interval, len(used.terms))
                terms[name] = (fitted.terms / interval).tolist()
        return [frictions, terms]

    def refine(self, simulation: Simulation, steps: int) -> None:
        """Run the model and correct the friction, until the diffusion matches. Leaves the result as the thermostat."""
        assert simulation.dt
        history: list[dict[str, tuple[float, float]]] = []
        while self.rounds < self._settings.rounds:
            self.rounds += 1
            simulation.label = f"refining the friction, round {self.rounds}"
            sampler = self.sampler_for(simulation.dt)
            sampler.watch(simulation, with_stress=False)
            simulation.run(steps)
            coarse = sampler.result(simulation)
            ratios = {name: coarse.diffusion[name][0] / fine for name, (fine, _) in self.fine.diffusion.items()}
            log.info(
                "round %d: the model's diffusion over the fine system's is %s",
                self.rounds,
                ", ".join(f"{ratio:.3f}" for ratio in ratios.values()),
            )
            history.append({name: (math.log(self._frictions[name]), math.log(ratio)) for name, ratio in ratios.items()})
            powers = {name: _secant_power([each[name] for each in history]) for name in ratios}
            correct = partial(self._comm.on_root, partial(self._corrected, coarse, powers))
            self._frictions, self._terms = simulation.remember(f"friction {self.rounds}", correct)
            simulation.thermostat = self.thermostat()
            if self.rounds > 1 and all(
                abs(ratios[name] - 1) < error / value for name, (value, error) in coarse.diffusion.items()
            ):
                break

    def summary(self, coarse: Motion | None) -> dict[str, Any]:
        """What report.json says of the dynamics."""
        runs, thermostat = {"fine": self.fine} | ({"coarse": coarse} if coarse else {}), self.thermostat()

        def beside(pick: Any) -> dict[str, Any]:
            found = dict.fromkeys(("fine", "fine_error", "coarse", "coarse_error"))
            for label, motion in runs.items():
                found[label], found[f"{label}_error"] = pick(motion)
            return found

        types = {}
        for name, friction in self._frictions.items():
            shape, time = self._shape(self.fine, name), self.fine.time
            types[name] = {
                "friction": friction,
                "diffusion": beside(lambda motion, name=name: motion.diffusion[name]),
                "diffusion_from_vacf": beside(lambda motion, name=name: motion.diffusion_from_vacf[name]),
                "vacf": beside(lambda motion, name=name: motion.vacf[name])
                | {"time": time, "coarse_time": coarse and coarse.time},
                "vacf_error": coarse and np.linalg.norm(self._shape(coarse, name) - shape) / np.linalg.norm(shape),
                "kernel": {
                    "time": time,
                    "fine": invert(shape, None, None, "first", "tikhonov", None) / self.fine.interval**2,
                    "model": thermostat.kernel[name](time)
                    if isinstance(thermostat, GLE) and isinstance(thermostat.kernel, dict)
                    else None,
                    "terms": self._terms.get(name),
                },
            }
        return {
            "dynamics": {"method": self._settings.method, "rounds": self.rounds, "types": types},
            "diffusion": beside(Motion.mean_diffusion),
            "viscosity": beside(lambda motion: motion.viscosity),
        }

    def warnings(self, coarse: Motion | None) -> list[str]:
        found = []
        if not self.rounds:
            found.append(
                "the friction was not refined in a run of the model, whose forces will make it diffuse too slowly."
            )
        for name, (fine, error) in self.fine.diffusion.items():
            if self._shape(self.fine, name)[1] < 0.7:
                found.append(f"the VACF of type {name} falls within one sample. Sample the velocities more often.")
            early, _ = self.fine.early_diffusion[name]
            if abs(early - fine) > max(2 * DIFFUSION_TOLERANCE * fine, 4 * error):
                found.append(
                    f"the diffusion of type {name} is still changing at t = {self.fine.time[-1]:.3g}. "
                    "Raise dynamics.length."
                )
            value, noise = coarse.diffusion[name] if coarse else (fine, 0.0)
            if abs(value - fine) > max(DIFFUSION_TOLERANCE * fine, 3 * math.hypot(error, noise)):
                found.append(
                    f"type {name} diffuses {value / fine:.2f} times as fast in the model. "
                    "Raise dynamics.rounds, or remove more from the system."
                )
        return found


def _secant_power(history: list[tuple[float, float]]) -> float:
    """How far log friction must rise for log diffusion to fall by 1. For a free particle, 1."""
    (first_friction, first_ratio), (friction, ratio) = history[0], history[-1]
    if abs(friction - first_friction) < 0.1:  # the noise would decide
        return 1.0
    return 1 / min(max((first_ratio - ratio) / (friction - first_friction), 1 / STEEPEST_CORRECTION), 1.0)
