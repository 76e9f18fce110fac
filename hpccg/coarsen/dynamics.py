"""Give a model the fine system's dynamics: what all kinds of friction share, and their refinement against its runs."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hpccg.coarsen.motion import Motion, MotionSampler
from hpccg.errors import InputError, one_of, positive, whole
from hpccg.fit.oscillators import Frequencies, fit_oscillators
from hpccg.fit.volterra import invert, smooth_through
from hpccg.forces.base import Force
from hpccg.forces.memory import MemoryKernel
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.system import System

FEWEST_WINDOWS = 10  # the length of a run of the model, in longest lags
SITE_WINDOWS = 20_000  # of a candidate's run, which gives the diffusion to 1.5%, unless the fine run is far shorter
DIFFUSION_TOLERANCE = 0.1
STEEPEST_CORRECTION = 2.5  # the power of the ratio of diffusions by which a friction may change in a round


@dataclass(frozen=True)
class Dynamics:
    """How the model's friction is fitted.

    Args:
        method: "gle" for a memory kernel, "langevin" for a plain friction, "dpd" for friction between pairs,
            "non-markovian-dpd" for that with memory, "auto" for the simplest of them that matches, or "none".
        every: steps between samples of the velocities. By default, from the size of the sites' forces.
        length: the longest time lag. By default 500 samples, or a tenth of all.
        terms: the oscillators in each kernel. By default, from the data.
        rounds: how often at most the model is run to refine the friction. By default 4; 0 for "dpd", and 6 for "auto".
        dt: the time step, for a trajectory whose frames have steps but no times.
        plateau: for "dpd", where the integral of the force correlation is read. By default, where it levels off.
        cutoff: the range of a pair friction that comes from its memory. By default 1.6 mean distances between sites.
    """

    method: str = "none"
    every: int | None = None
    length: float | None = None
    terms: int | None = None
    rounds: int | None = None
    dt: float | None = None
    plateau: float | None = None
    cutoff: float | None = None

    def __post_init__(self) -> None:
        one_of("method", self.method, ("none", "langevin", "gle", "dpd", "non-markovian-dpd", "auto"))
        object.__setattr__(
            self,
            "rounds",
            {"dpd": 0, "auto": 6}.get(self.method, 4) if self.rounds is None else whole("rounds", self.rounds, 0),
        )
        for name, checked in (
            ("every", whole),
            ("terms", whole),
            ("length", positive),
            ("dt", positive),
            ("plateau", positive),
            ("cutoff", positive),
        ):
            if getattr(self, name) is not None:
                checked(name, getattr(self, name))


class Friction:
    """`_frictions` holds the strength of each type's, and `_terms` any memory. Every method is collective."""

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
        self._terms: dict[str, Any] = {}
        self.method, self.rounds, self.is_candidate = settings.method, 0, False

    def _shape(self, motion: Motion, name: str) -> Any:
        """The VACF over its first value, at the fine system's lags."""
        vacf = motion.vacf[name][0]
        return smooth_through(vacf / vacf[0])(np.minimum(self.fine.time / motion.interval, len(vacf) - 1))

    def thermostat(self) -> Any:
        return None

    def forces(self) -> list[Force]:
        return []

    def facts(self) -> Any:
        """What tells this friction from others, where there is no thermostat to do so."""
        return None

    def _longest_step(self) -> float:
        """That resolves the friction."""
        return math.inf

    def time_step(self, longest: float) -> float:
        """The longest that divides the interval of the fine samples."""
        count = math.ceil(self.fine.interval / min(longest, self._longest_step()))
        return float(f"{self.fine.interval / count:.6g}")

    def sampler_for(self, dt: float) -> MotionSampler:
        every = max(round(self.fine.interval / dt), 1)
        return MotionSampler(every, max(round(self.fine.time[-1] / (every * dt)), 8))

    def steps_for(self, dt: float, steps: int) -> int:
        windows = self.is_candidate * min(SITE_WINDOWS / min(self.fine.members.values()), 1.5 * self.fine.windows)
        return max(steps, math.ceil(max(windows, FEWEST_WINDOWS) * self.fine.time[-1] / dt))

    def vacf_error(self, coarse: Motion, name: str) -> float:
        """In the L2 norm."""
        shape = self._shape(self.fine, name)
        return float(np.linalg.norm(self._shape(coarse, name) - shape) / np.linalg.norm(shape))

    def _corrected(self, coarse: Motion, powers: dict[str, float]) -> list[dict[str, Any]]:
        """The next `_frictions` and `_terms`."""
        ratios = {name: coarse.diffusion[name][0] / fine for name, (fine, _) in self.fine.diffusion.items()}
        return [
            {name: friction * ratios[name] ** powers[name] for name, friction in self._frictions.items()},
            dict(self._terms),
        ]

    def _reshaped(
        self, name: str, used: MemoryKernel, coarse: Motion, power: float, friction: float, terms: int
    ) -> Any:
        """The terms of a kernel whose free VACF has a transform larger by that of the fine VACF over the model's."""
        interval, grid = self.fine.interval, Frequencies(len(self.fine.time))
        wanted, found = (grid.transform(self._shape(motion, name))[0] for motion in (self.fine, coarse))
        free = 1 / (grid.s + MemoryKernel(used.terms * interval).laplace(grid.s))
        target = free * (wanted / found) ** (1 + (power - 1) / (1 + grid.s * grid.count / 4))
        return (fit_oscillators(grid, target, friction * interval, terms).terms / interval).tolist()

    def _kernel(self, name: str) -> Any:
        """The memory of a site's own friction at the fine lags, if it has any."""
        return None

    def _described(self) -> dict[str, Any]:
        return {}

    def refine(self, simulation: Simulation, steps: int) -> None:
        """Run the model and correct the friction, until the diffusion matches. Leaves the result in the simulation."""
        assert simulation.dt
        history: list[dict[str, tuple[float, float]]] = []
        while self.rounds < (self._settings.rounds or 0):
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
            simulation.thermostat, replaced = self.thermostat(), self.forces()
            simulation.forces[len(simulation.forces) - len(replaced) :] = replaced
            if self.rounds > 1 and all(
                abs(ratios[name] - 1) < error / value for name, (value, error) in coarse.diffusion.items()
            ):
                break

    def summary(self, coarse: Motion | None) -> dict[str, Any]:
        """What report.json says of the dynamics."""
        runs = {"fine": self.fine} | ({"coarse": coarse} if coarse else {})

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
                "vacf_error": coarse and self.vacf_error(coarse, name),
                "kernel": {
                    "time": time,
                    "fine": invert(shape, None, None, "first", "tikhonov", None) / self.fine.interval**2,
                    "model": self._kernel(name),
                    "terms": self._terms.get(name),
                },
            }
        return {
            "dynamics": {"method": self._settings.method, "rounds": self.rounds, "types": types} | self._described(),
            "diffusion": beside(Motion.mean_diffusion),
            "viscosity": beside(lambda motion: motion.viscosity),
        }

    def warnings(self, coarse: Motion | None) -> list[str]:
        found = []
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
