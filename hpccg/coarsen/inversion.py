"""The loop of Boltzmann inversion: one simulation, whose tables change between its runs."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.coarsen.check import DISCARDED, STEPS_PER_SAMPLE, safe_time_step, thermostat_for
from hpccg.errors import SimulationError
from hpccg.fit.boltzmann import BoltzmannInversion
from hpccg.fit.distributions import Histograms
from hpccg.fit.indirect import indirect_change
from hpccg.fit.model import Model
from hpccg.fit.refinement import corrected
from hpccg.forces.base import fingerprint
from hpccg.io.checkpoint import Checkpoint
from hpccg.observe.pressure import MeanPressure
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.system import System

SLOWING, LEAST_DAMPING = 0.7, 0.2
LARGEST_RAMP = 0.1  # in kT
DIVERGED = 1.5  # the last error over the least
HARMLESS = 0.03  # an error that may be noise, however tight the tolerance


class _IterationPressure(MeanPressure):
    def __init__(self, label: str) -> None:
        self._label = label

    def name(self) -> str:
        return f"MeanPressure {self._label}"


class Inversion:
    """Every method is collective. `pressure` is the one to reach, if any, and `base` a model to correct."""

    def __init__(
        self,
        fit: BoltzmannInversion,
        sites: System,
        temperature: float,
        pressure: float | None,
        base: Model | None = None,
    ) -> None:
        self._fit, self._sites, self._temperature, self._pressure = fit, sites, temperature, pressure
        self._densities = sites.type_counts() / sites.box.volume
        self._kt = sites.units.boltzmann * temperature
        self._potentials = fit.potentials(sites, self._kt)
        self._base = base
        for each in self._potentials if base else ():
            each.energy = 0 * each.energy
        self._damping = fit.damping or (0.5 if len(self._potentials) > 1 and fit.update == "plain" else 1.0)
        self.dt = fit.dt or safe_time_step(self.model(), sites, temperature)
        self._history: list[dict[str, Any]] = []
        self._converged, self._harmless = False, max(3 * fit.tolerance, HARMLESS)
        self._best: tuple[float, int, list[NDArray]] = (math.inf, 0, [])  # an error, its iteration and its energies
        self._setback: str | None = None

    def model(self) -> Model:
        base = self._base or Model(explained=math.nan)
        model = replace(base, pairs=dict(base.pairs), terms={family: dict(each) for family, each in base.terms.items()})
        for each in self._potentials:
            tables: Any = model.pairs if each.family == "pairs" else model.terms.setdefault(each.family, {})
            tables[each.name] = corrected(tables[each.name], each) if self._base else each.table()
        return model

    def _binned(self, histograms: Histograms, which: int = 0) -> list[NDArray]:
        found = histograms.found(self._sites.box.dimensions, which)
        return [found[each.family, each.name].on(each.edges) for each in self._potentials]

    def _ideal_pairs(self, histograms: Histograms) -> list[NDArray | None]:
        """How many an ideal gas would have put in each bin."""
        return [
            np.add.reduceat(histograms.rdf.ideal_counts(*each.name), np.append(0, np.arange(1, histograms.rdf.bins, 2)))
            if each.family == "pairs"
            else None
            for each in self._potentials
        ]

    def _indirect(self, values: list[NDArray], bonded: Histograms) -> list[Any]:
        sites, edges = self._sites, self._potentials[0].edges
        rdfs, misfits = np.ones((2, len(sites.types), len(sites.types), len(edges) - 1))
        whole, misfits[:], places = bonded.found(sites.box.dimensions), 0.0, []
        for each, g in zip(self._potentials, values, strict=True):
            if each.family == "pairs":
                a, b = map(sites.types.index, each.name)
                rdfs[a, b] = rdfs[b, a] = whole["pairs", each.name].on(edges)
                misfits[a, b] = misfits[b, a] = each.target - g
                places.append((a, b))
        found = indirect_change(edges, rdfs, misfits, self._densities, sites.box.dimensions)
        return [found[place] for place in places] + [0.0] * (len(values) - len(places))

    def _measured(self, histograms: Histograms, bonded: Histograms, pressure: MeanPressure) -> dict[str, Any]:
        values = self._binned(histograms)
        indirect = [0.0] * len(values) if self._fit.update == "plain" else self._indirect(values, bonded)
        found = {"values": values, "ideal": self._ideal_pairs(histograms), "indirect": indirect}
        return found | {"frames": histograms.rdf.sums["frames"], "pressure": pressure.result()}

    def _ramp(self, found: dict[str, Any]) -> float:
        """The A of A (1 - r / cutoff) that would bring the pressure home if the RDFs stayed as they are."""
        assert self._pressure is not None and self._fit.cutoff
        pairs = zip(self._potentials, found["values"], found["ideal"], strict=True)
        moment = sum((each.centres * g * ideal)[:-1].sum() for each, g, ideal in pairs if ideal) / found["frames"]
        box, gap = self._sites.box, (self._pressure - found["pressure"][0]) / self._sites.units.pressure_per_density
        return float(
            np.clip(
                gap * box.dimensions * box.volume * self._fit.cutoff / moment,
                -LARGEST_RAMP * self._kt,
                LARGEST_RAMP * self._kt,
            )
        )

    def _learn(self, found: dict[str, Any]) -> None:
        parts = [
            (each, np.array(values), ideal and np.array(ideal))
            for each, values, ideal in zip(self._potentials, found["values"], found["ideal"], strict=True)
        ]
        errors = {each.label: each.misfit(values, ideal) for each, values, ideal in parts}
        worst, (pressure, noise) = max(errors.values()), found["pressure"]
        log.info("iteration %d: largest error %.4f, pressure %.4g", len(self._history) + 1, worst, pressure)
        if self._history and worst > max(self._history[-1]["errors"].values()):
            self._damping = max(SLOWING * self._damping, min(LEAST_DAMPING, self._damping))
        self._history.append({"errors": errors, "pressure": pressure, "pressure_error": noise})
        if worst < self._best[0]:
            self._best = worst, len(self._history), [each.energy.copy() for each in self._potentials]
        self._converged = worst < self._fit.tolerance and (
            self._pressure is None or abs(pressure - self._pressure) < 2 * noise
        )
        ramp = 0.0 if self._pressure is None else self._ramp(found)
        for (each, values, ideal), indirect in () if self._converged else zip(parts, found["indirect"], strict=True):
            each.update(values, ideal, self._damping, np.array(indirect))
            if each.family == "pairs":
                each.energy += ramp * (1 - each.x / each.x[-1])

    def run(self, seed: int, checkpoint: Checkpoint | None) -> System:
        """Iterate, and return the sites as the last run left them."""
        fit, sites = self._fit, self._sites
        if checkpoint:
            targets = fingerprint(*(each.target for each in self._potentials))
            checkpoint.facts = fit.facts() | {
                "sampled": targets,
                **({"base": self._base.fingerprint()} if self._base else {}),
                "seed": seed,
                "temperature": self._temperature,
                "goal": self._pressure,
            }
            checkpoint.discard_if_other(sites.comm)
        thermostat = thermostat_for(self._temperature, self.dt)
        simulation = Simulation(
            sites.copy, dt=self.dt, thermostat=thermostat, seed=seed, checkpoint=checkpoint, comm=sites.comm
        )
        try:
            while simulation.planned_step < simulation.step or (
                len(self._history) < fit.iterations and not self._converged
            ):
                self._iterate(simulation)
        except SimulationError as error:
            if not self._history:
                raise
            self._fall_back(f"iteration {len(self._history) + 1} blew up ({error})")
            return sites
        worst = max(self._history[-1]["errors"].values()) if self._history else 0.0
        if worst > max(DIVERGED * self._best[0], self._harmless):
            self._fall_back(f"the error has grown to {worst:.3g}")
        return simulation.system

    def _iterate(self, simulation: Simulation) -> None:
        fit, sites = self._fit, self._sites
        settling, every = int(DISCARDED * fit.steps), min(fit.steps // 50, STEPS_PER_SAMPLE)
        simulation.label = label = f"iteration {len(self._history) + 1}"
        simulation.forces = self.model().forces()
        simulation.run(settling)
        histograms = simulation.observe(fit.histograms(sites, label), every)
        pressure = simulation.observe(_IterationPressure(label), every * (5 if self._pressure is None else 1))
        bonded = histograms
        if "bonds" in sites.term_types and fit.update != "plain":
            cutoff, spacing = histograms.arguments[:2]
            bonded = Histograms(cutoff, spacing, None, [], f"{label} with bonded pairs", exclusions=False)
            simulation.observe(bonded, 10 * every)
        simulation.run(fit.steps - settling)
        self._learn(simulation.remember(label, partial(self._measured, histograms, bonded, pressure)))
        for each in (histograms, bonded, pressure):
            simulation.forget(each)

    def _fall_back(self, symptom: str) -> None:
        error, number, energies = self._best
        for each, energy in zip(self._potentials, energies, strict=True):
            each.energy = energy
        self._setback = (
            f"ibi diverged: {symptom}. The model is that of iteration {number}, whose error was {error:.3g}. "
            "Lower `damping`, or give a smoother target."
        )

    def summary(self) -> dict[str, Any]:
        return {
            "iterations": self._history,
            "converged": self._converged,
            "kept": self._best[1] if self._setback else len(self._history),
            "tolerance": self._fit.tolerance,
            "pressure": self._pressure,
            "steps": self._fit.steps,
        }

    def warnings(self) -> list[str]:
        worst = max(self._history[-1]["errors"].values()) if self._history else 0.0
        late = f"ibi ended at an error of {worst:.3g}. Raise `iterations`, or `steps` if the error no longer falls."
        return [self._setback] if self._setback else [late] * (worst > self._harmless and not self._base)

    def beside_targets(self, histograms: Histograms | None) -> dict[tuple[str, Any], dict[str, Any]]:
        """The targets, and what a run of the model gave, as curves for the report."""
        curves = {
            (each.family, each.name): {"r": each.centres, "fine": each.target, "fine_error": 0 * each.target}
            for each in self._potentials
        }
        if histograms:
            found = zip(
                curves.values(),
                self._binned(histograms),
                self._binned(histograms, 1),
                self._ideal_pairs(histograms),
                strict=True,
            )
            for curve, values, errors, ideal in found:
                first = 0 if ideal is None else int(np.argmax(ideal >= min(1000, ideal.max() / 4)))
                curve.update(
                    {
                        name: column[first:]
                        for name, column in (curve | {"coarse": values, "coarse_error": errors}).items()
                    }
                )
        return curves
