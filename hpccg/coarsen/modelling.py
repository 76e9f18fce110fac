"""What follows the fine run: fit the forces, refine them, try each kind of dynamics, and compare."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpccg.coarsen.candidates import misfit, simplest
from hpccg.coarsen.check import Check, Measured, compare, curves_of, run_model, safe_time_step, thermostat_for
from hpccg.coarsen.dynamics import Dynamics, Friction
from hpccg.coarsen.export import export_model
from hpccg.coarsen.fine import FineRun
from hpccg.coarsen.inversion import Inversion
from hpccg.coarsen.sampling import Structure
from hpccg.coarsen.verdict import doubts, targets_of
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.errors import HpccgError, InputError, SimulationError
from hpccg.fit.base import ForceFit
from hpccg.fit.boltzmann import BoltzmannInversion
from hpccg.fit.force_matching import ForceMatching
from hpccg.fit.model import Model
from hpccg.io.checkpoint import Checkpoint
from hpccg.observe.pressure import MeanPressure
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.rings import beads_of
from hpccg.system.system import System
from hpccg.trajectory import Trajectory

EXACT = 0.999  # the share of the force that a fit explains, above which there is nothing to refine
RING_RADIANS = 1.5  # in a step, at half the highest frequency of a ring
JOBS = ("check", "ibi", "memory")


def checkpoint_beside(checkpoint: Checkpoint, job: str) -> Checkpoint:
    """The checkpoint of the model's runs for one of the `JOBS`, which goes beside the fine system's."""
    path = checkpoint.path.with_name(f"{checkpoint.path.stem}.{job}{checkpoint.path.suffix}")
    return Checkpoint(path, checkpoint.every, restart=checkpoint.restart, walltime=checkpoint.walltime, overwrite=True)


@dataclass
class Trial:
    """A model with one kind of friction, or none."""

    friction: Friction | None
    dt: float
    thermostat: Any
    found: Measured


class Modelling:
    """Every method is collective."""

    model: Model

    def __init__(
        self,
        source: Simulation | Trajectory,
        sites: System,
        fine: FineRun,
        fit: ForceFit,
        temperature: float,
        check: Check,
        seed: int,
        folder: Path,
    ) -> None:
        self._fine, self._fit, self._temperature, self._check, self._seed = fine, fit, temperature, check, seed
        self._folder, self._checkpoint = folder, source.checkpoint
        self._beads = beads_of(sites) * isinstance(fit, ForceMatching)  # an inversion makes a classical model
        self._hbar = (next(iter(source)) if self._beads and isinstance(source, Trajectory) else sites).hbar
        self.sites, self.warnings = _starting_state(sites, fit, temperature, seed), list[str]()
        self._inversion: Inversion | None = None
        self._candidates: list[dict[str, Any]] = []

    def _beside(self, job: str) -> Checkpoint | None:
        return self._checkpoint and checkpoint_beside(self._checkpoint, job)

    def _invert(self, fit: BoltzmannInversion, base: Model | None) -> None:
        pressure = _pressure_to_reach(fit, self._fine)
        self._inversion = inversion = Inversion(fit, self.sites, self._temperature, pressure, base)
        with _blamed("a run of the inversion", "check.dt" if base else "forces.dt", inversion.dt):
            last = inversion.run(self._seed, self._beside("ibi"))
        self.sites, self.model = _starting_state(last, self._fit, self._temperature, self._seed), inversion.model()
        self.warnings += inversion.warnings()

    def fit_forces(self) -> None:
        fit, refinement, sampler = self._fit, self._fine.refinement, self._fine.sampler
        if isinstance(fit, BoltzmannInversion):
            self._invert(fit, None)
            return
        # Once, so that every rank has the same to the last bit.
        self.model = self._matched = self.sites.comm.on_root(lambda: fit.solve(self._temperature))  # type: ignore[attr-defined]
        is_exact = isinstance(fit, ForceMatching) and self.model.explained > EXACT
        if refinement and sampler and sampler.structure and (not is_exact or refinement.pressure is not False):
            curves = [curve for (family, _), curve in curves_of(sampler.structure, None).items() if family == "pairs"]
            refinement.dt = self._check.dt
            noise = max(np.nan_to_num(curve["fine_error"], nan=1.0).max() for curve in curves)
            refinement.plan(self.sites, noise, self._fine.least_model_steps)
            try:
                self._invert(refinement, self.model)
            except InputError as error:
                self.warnings.append(f"the forces were not refined: {error}")

    def _thermostat(self, friction: Friction | None, dt: float) -> Any:
        if self._beads:
            return PathIntegral(
                self._beads, self._temperature, hbar=self._hbar if self.sites.units.name == "lj" else None
            )
        return friction.thermostat() if friction else thermostat_for(self._temperature, dt)

    def _export(self, trial: Trial) -> None:
        trial.thermostat = self._thermostat(trial.friction, trial.dt)
        self.model.friction = trial.friction.forces() if trial.friction else []
        export_model(
            self._folder / "model", self.model, self.sites, trial.dt, trial.thermostat, bool(trial.friction), self._seed
        )

    def _try(self, friction: Friction | None, dynamics: Dynamics, judged: Structure | None, job: str) -> Trial:
        sites, check = self.sites, self._check
        dt = self._inversion.dt if self._inversion else safe_time_step(self.model, sites, self._temperature)
        if self._beads:
            dt = min(
                dt,
                float(f"{RING_RADIANS * self._hbar / (self._beads * sites.units.boltzmann * self._temperature):.2g}"),
            )
        trial = Trial(
            friction, check.dt or (friction.time_step(dt) if friction else dt), None, Measured(None, MeanPressure())
        )
        self._export(trial)  # now, so that a run that fails leaves the model to look at
        log.info(
            "fitted %d frames of %d sites; the model is in %s",
            self._fit.sums.get("frames", 0),
            sites.size,
            self._folder / "model",
        )
        if not check.steps:
            return trial
        if checkpoint := self._beside(job):
            asked = asdict(replace(dynamics, method=friction.method) if friction else Dynamics())
            checkpoint.facts = {"dynamics": {name: value for name, value in asked.items() if name != "plateau"}}
        structure = Structure(judged.ranges) if judged else self._fit.histograms(sites)  # type: ignore[attr-defined]
        with _blamed("the run of the fitted model", "check.dt", trial.dt):
            trial.found = run_model(
                self.model,
                sites,
                structure,
                trial.thermostat,
                friction,
                dt=trial.dt,
                steps=check.steps,
                least_measured=self._fine.least_model_steps,
                seed=self._seed,
                checkpoint=checkpoint,
            )
        return trial

    def fit_dynamics(self, dynamics: Dynamics, judged: Structure | None) -> Trial:
        """Run each candidate, and write the model of the one that is kept."""
        motion, trials = self._fine.motion, []
        for friction, job in zip(
            motion.frictions(self.sites, self._temperature, self.warnings) if motion else (),
            ("check", "memory"),
            strict=False,
        ):
            try:
                trials.append(self._try(friction, dynamics, judged, job))
            except SimulationError as error:
                if not friction.is_candidate:
                    raise
                self.warnings.append(f"the dynamics {friction.method} was dropped: {error}")
        if dynamics.method == "auto":
            self._candidates = [misfit(each.friction, each.found.motion) for each in trials]  # type: ignore[arg-type]
        kept = (
            trials[simplest(self._candidates) if self._candidates else 0]
            if trials
            else self._try(None, dynamics, judged, "check")
        )
        if kept.friction:
            self._export(kept)
        return kept

    def summary(self, kept: Trial, has_targets: bool) -> dict[str, Any]:
        """What report.json says of the model."""
        fit, fine, inversion, friction = self._fit, self._fine, self._inversion, kept.friction
        judged, found, is_refined = fine.judged, kept.found, not isinstance(fit, BoltzmannInversion)
        if friction and judged.motion:
            friction.fine = judged.motion
            self.warnings += friction.warnings(found.motion)
        curves = (
            inversion.beside_targets(found.structure)
            if inversion and has_targets
            else curves_of(judged.structure, found.structure)
        )
        summary = {
            "sites": self.sites.size,
            "beads": self._beads or None,
            "frames": fit.sums.get("frames", 0),
            "every": fine.every,
            "fit": fit.settings()
            | {"method": fit.method, "cutoff": fit.cutoff, "spacing": fit.spacing, "explained": self.model.explained}
            | (inversion.summary() if inversion and not is_refined else {}),
            "refinement": inversion.summary() if inversion and is_refined else None,
            "dynamics": {"method": "none"},
            "candidates": self._candidates,
            "check": {"steps": self._check.steps, "dt": kept.dt, "held_out": fine.held_out},
            "settings": {"cutoff": fit.cutoff, "spacing": fit.spacing, "every": fine.every, "dt": kept.dt}
            | (
                {"velocity_interval": friction.fine.interval, "kernel_length": friction.fine.time[-1]}
                if friction
                else {}
            )
            | fine.chosen,
            "speed_up": judged.cost / found.cost if judged.cost and found.cost else None,
            "pressure": {
                f"{label}{part}": value
                for label, each in (("fine", judged.pressure), ("coarse", found.pressure))
                for part, value in zip(("", "_error"), each.result() if each.sums else (None, None), strict=True)
            },
            **compare(curves),
            **(friction.summary(found.motion) if friction else {}),
        }
        summary["targets"] = targets_of(summary)
        rdf = fine.sampler.structure.rdf if fine.sampler and fine.sampler.structure else None
        kt = self.sites.units.boltzmann * self._temperature
        self.warnings += doubts(self._matched if is_refined else Model(), rdf, fine.pressure, summary["targets"], kt)
        for warning in self.warnings:
            log.warning("%s", warning)
        return summary | {"warnings": self.model.warnings + self.warnings}


@contextmanager
def _blamed(run: str, key: str, dt: float) -> Iterator[None]:
    try:
        yield
    except HpccgError as error:
        raise SimulationError(f"{run}, with {key} = {dt:g}, failed: {error}") from None


def _pressure_to_reach(fit: BoltzmannInversion, fine: FineRun) -> float | None:
    if fit.pressure is True and not fine.pressure.sums:
        raise InputError("pressure = true takes the pressure of a fine run, and there is none. Give a number.")
    return fine.pressure.result()[0] if fit.pressure is True else None if fit.pressure is False else fit.pressure


def _starting_state(sites: System, fit: ForceFit, temperature: float, seed: int) -> System:
    charged = any(force.with_charges for force in getattr(fit, "subtract", ()))
    sites = sites.copy(["image", "mass", "molecule", *sites.term_types, *["charge"] * charged])
    sites.box = sites.box.sheared(sites.box.tilt[0], 0.0)
    sites.step, sites.time = 0, 0.0
    if sites.has_masses() or sites.units.name == "lj":
        sites.draw_velocities(temperature, seed)
    return sites
