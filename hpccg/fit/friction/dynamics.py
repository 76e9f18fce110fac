"""Give a model the fine system's dynamics: what all kinds of friction share, and their refinement against its runs."""

import math
from functools import partial
from typing import Any

import numpy as np

from hpccg.errors import InputError
from hpccg.fit.fitter import Account
from hpccg.fit.friction.oscillators import Frequencies, fit_oscillators
from hpccg.fit.friction.settings import Dynamics
from hpccg.fit.friction.volterra import invert
from hpccg.fit.runner import Trial, model_motion
from hpccg.forces.memory import MemoryKernel
from hpccg.model.plots import Figure, Line, Panel
from hpccg.model.term import Term
from hpccg.observe.correlations import running_integral
from hpccg.parallel.messages import log
from hpccg.system.system import System
from hpccg.system.units import Units
from hpccg.targets.motion import Motion, MotionSampler

KINDS = {
    "gle": "a memory kernel (GLE) for each type",
    "langevin": "a plain friction (Langevin) for each type",
    "dpd": "radial and transverse friction between pairs (DPD)",
    "non-markovian-dpd": "radial and transverse friction with memory between pairs (non-Markovian DPD)",
}
FEWEST_WINDOWS = 10  # the length of a run of the model, in longest lags
SITE_WINDOWS = 20_000  # of a run of the model, which gives the diffusion to 1.5%, unless the fine run is far shorter
LEAST_RATIO = 0.05
STEEPEST_CORRECTION = 2.5  # the power of the ratio of diffusions by which a friction may change in a round


class Friction:
    """`_frictions` holds the strength of each type's, and `_terms` any memory. Every method is collective."""

    def __init__(self, settings: Dynamics, fine: Motion, sites: System, temperature: float) -> None:
        self._settings, self.fine, self._comm, self._temperature = settings, fine, sites.comm, temperature
        units, self._unit = sites.units, "fs" if sites.units.name == "real" else "lj"
        speeds = dict(
            zip(sites.types, units.boltzmann * temperature / (sites.type_masses() * units.energy_per_mv2), strict=True)
        )
        for name, (diffusion, _) in fine.diffusion.items():
            if not min(diffusion, fine.short_diffusion[name][0]) > 0:
                raise InputError(
                    f"dynamics: the sites of type {name} do not diffuse. Sample for longer, or change "
                    "`coarsen.dynamics.length`."
                )
        self._frictions = {name: speeds[name] / diffusion for name, (diffusion, _) in fine.short_diffusion.items()}
        self._terms: dict[str, Any] = {}
        self.method, self.rounds = settings.method, 0

    def term(self) -> Term:
        """The friction as it is now, as a part of a model."""
        raise NotImplementedError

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

    def steps_for(self, dt: float, steps: int, is_precise: bool) -> int:
        """The length of a run of the model. A precise one gives the diffusion about as well as the fine run did."""
        durations = []
        for each in self.fine.molecules.values():
            durations.append(FEWEST_WINDOWS * each.window)
            if is_precise:
                durations.append(min(SITE_WINDOWS / each.followed * each.window, 1.5 * self.fine.duration))
        return max(steps, math.ceil(max(durations) / dt))

    def vacf_error(self, fine: Motion, coarse: Motion, name: str) -> float:
        """In the L2 norm."""
        shape = fine.shape(name, fine.time)
        return float(np.linalg.norm(coarse.shape(name, fine.time) - shape) / np.linalg.norm(shape))

    def _ratios(self, coarse: Motion) -> dict[str, float]:
        """The model's diffusion over the fine system's, for each type. A short, noisy run may find none."""
        return {
            name: max(coarse.diffusion[name][0] / fine, LEAST_RATIO) for name, (fine, _) in self.fine.diffusion.items()
        }

    def _corrected(self, coarse: Motion, powers: dict[str, float]) -> list[dict[str, Any]]:
        """The next `_frictions` and `_terms`."""
        ratios = self._ratios(coarse)
        return [
            {name: friction * ratios[name] ** powers[name] for name, friction in self._frictions.items()},
            dict(self._terms),
        ]

    def _reshaped(
        self, name: str, used: MemoryKernel, coarse: Motion, power: float, friction: float, terms: int
    ) -> Any:
        """The terms of a kernel whose free VACF has a transform larger by that of the fine VACF over the model's."""
        interval, grid = self.fine.interval, Frequencies(len(self.fine.time))
        wanted, found = (grid.transform(motion.shape(name, self.fine.time))[0] for motion in (self.fine, coarse))
        free = 1 / (grid.s + MemoryKernel(used.terms * interval).laplace(grid.s))
        target = free * (wanted / found) ** (1 + (power - 1) / (1 + grid.s * grid.count / 4))
        return (fit_oscillators(grid, target, friction * interval, terms).terms / interval).tolist()

    def _kernel(self, name: str) -> Any:
        """The memory of a site's own friction at the fine lags, if it has any."""
        return None

    def _described(self, units: Units) -> Account:
        """What only this kind of friction has to tell."""
        return Account()

    def refine(self, trial: Trial) -> None:
        """Run the model and correct the friction, until the diffusion matches. Leaves the result in the trial."""
        simulation, windows = trial.simulation, {kind: each.window for kind, each in self.fine.molecules.items()}
        plan = model_motion(trial.state, simulation.dt)
        assert plan
        history: list[dict[str, tuple[float, float]]] = []
        while self.rounds < (self._settings.rounds or 0):
            self.rounds += 1
            simulation.label = f"refining the friction, round {self.rounds}"
            sampler = MotionSampler(plan, with_stress=False)
            sampler.watch(simulation)
            simulation.run(trial.steps)
            sampler.end(simulation)
            coarse = sampler.result(windows)
            ratios = self._ratios(coarse)
            log.info(
                "round %d: the model's diffusion over the fine system's is %s",
                self.rounds,
                ", ".join(f"{ratio:.3f}" for ratio in ratios.values()),
            )
            history.append({name: (math.log(self._frictions[name]), math.log(ratio)) for name, ratio in ratios.items()})
            powers = {name: _secant_power([each[name] for each in history]) for name in ratios}
            correct = partial(self._comm.on_root, partial(self._corrected, coarse, powers))
            self._frictions, self._terms = simulation.remember(f"friction {self.rounds}", correct)
            trial.replace_model(trial.model.with_parts(self.term()))
            if self.rounds > 1 and all(
                abs(ratios[name] - 1) * abs(value) < error for name, (value, error) in coarse.diffusion.items()
            ):
                break

    def _of_type(self, name: str, fine: Motion, coarse: Motion | None) -> dict[str, Any]:
        """What report.json says of the motion of one type of site."""

        def beside(quantity: str) -> dict[str, Any]:
            found: dict[str, Any] = {}
            for label, motion in (("fine", fine), ("coarse", coarse)):
                found[label], found[f"{label}_error"] = getattr(motion, quantity)[name] if motion else (None, None)
            return found

        total = invert(fine.shape(name, fine.time), None, None, "first", "tikhonov", None) / fine.interval**2
        return {
            "friction": self._frictions[name],
            "diffusion": beside("diffusion"),
            "diffusion_from_vacf": beside("diffusion_from_vacf"),
            "vacf": beside("vacf") | {"time": fine.time, "coarse_time": coarse and coarse.time},
            "vacf_error": coarse and self.vacf_error(fine, coarse, name),
            "kernel": {"time": fine.time, "fine": total, "model": self._kernel(name), "terms": self._terms.get(name)},
        }

    def account(self, fine: Motion, coarse: Motion | None, units: Units) -> Account:
        """`fine` is of the stretch that judges the model."""
        account = self._described(units)
        types = {name: self._of_type(name, fine, coarse) for name in self._frictions}
        account.entries = {
            "dynamics": {"method": self.method, "rounds": self.rounds, "types": types} | account.entries,
            "settings": {"velocity_interval": fine.interval, "kernel_length": fine.time[-1]},
        }
        rounds = f"refined in {self.rounds} runs of the model" if self.rounds else "as measured"
        account.rows = {"Dynamics": f"{KINDS[self.method]}, {rounds}"} | account.rows
        for name, entry in types.items():
            account.figures.append(_motion_figure(name, entry["kernel"], fine, coarse, units))
            if fine.shape(name, fine.time)[1] < 0.7:
                account.warnings.append(
                    f"the VACF of type {name} falls within one sample. Sample the velocities more often, with a lower "
                    "`coarsen.dynamics.every` or in the trajectory."
                )
        return account


def _motion_figure(name: str, kernel: dict[str, Any], fine: Motion, coarse: Motion | None, units: Units) -> Figure:
    memory = [Line(kernel["time"], kernel["fine"], "fine system: all forces")]
    if kernel["model"] is not None:
        memory.append(Line(kernel["time"], kernel["model"], "model: the friction alone", style="model"))
    integrals = [Line(fine.time, running_integral(fine.vacf[name][0], fine.time), "fine system")]
    if coarse:
        integrals.append(Line(coarse.time, running_integral(coarse.vacf[name][0], coarse.time), "model", style="model"))
    across, lags = f"t ({units.time})", (fine.interval, float(fine.time[-1]))
    panels = [
        Panel(across, f"memory kernel (1/{units.time}²)", memory, "log", x_range=lags),
        Panel(across, f"integral of the VACF ({units.length}²/{units.time})", integrals, "log", x_range=lags),
    ]
    return Figure(f"motion of {name}", panels)


def _secant_power(history: list[tuple[float, float]]) -> float:
    """How far log friction must rise for log diffusion to fall by 1. For a free particle, 1."""
    (first_friction, first_ratio), (friction, ratio) = history[0], history[-1]
    if abs(friction - first_friction) < 0.1:  # the noise would decide
        return 1.0
    return 1 / min(max((first_ratio - ratio) / (friction - first_friction), 1 / STEEPEST_CORRECTION), 1.0)
