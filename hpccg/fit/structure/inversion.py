"""The loop of Boltzmann inversion: one simulation, whose tables change between its runs."""

import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import SimulationError
from hpccg.fit.fitter import Account
from hpccg.fit.runner import DISCARDED, STEPS_PER_SAMPLE, Runner, blamed
from hpccg.fit.structure.distributions import Histograms
from hpccg.fit.structure.indirect import indirect_change
from hpccg.fit.structure.inverted import Inverted, corrected
from hpccg.fit.structure.support import with_safe_dihedrals
from hpccg.forces.base import fingerprint
from hpccg.model.model import Model
from hpccg.model.plots import Figure, Line, Panel
from hpccg.model.time_step import safe_time_step
from hpccg.observe.pressure import MeanPressure
from hpccg.parallel.messages import log
from hpccg.parallel.tables import Directory
from hpccg.simulation import Simulation
from hpccg.states.state import State
from hpccg.system.system import System
from hpccg.system.units import Units

if TYPE_CHECKING:
    from hpccg.fit.structure.boltzmann import BoltzmannInversion

SLOWING, LEAST_DAMPING = 0.7, 0.2
LARGEST_RAMP = 0.1  # in kT
WORSE = 0.02  # by which an error must exceed the least so far, since each holds the noise of its run
DIVERGED = 1.5  # in its place, for a job of release 1: the last error over the least
HARMLESS = 0.03  # an error that may be noise, however tight the tolerance


class _IterationPressure(MeanPressure):
    def __init__(self, label: str) -> None:
        self._label = label

    def name(self) -> str:
        return f"MeanPressure {self._label}"


@dataclass
class Iteration:
    """The largest error of each distribution in one run of the model, and its pressure."""

    errors: dict[str, float]
    pressure: float
    pressure_error: float

    @property
    def worst(self) -> float:
        return max(self.errors.values())


class Inversion:
    """Every method is collective. `pressure` is the one to reach, if any, and `base` a model to correct."""

    def __init__(
        self, fit: "BoltzmannInversion", state: State, pressure: float | None, model: Model, base: Model | None
    ) -> None:
        self._fit, self._state, self._sites, self._pressure = fit, state, state.sites, pressure
        self._densities, self._kt = state.sites.type_counts() / state.sites.box.volume, state.scope.kt
        self._potentials = fit.potentials(state.sites, self._kt, state.scope.given)
        self._is_guarded = not state.is_from_release_1
        self._model, self._base = with_safe_dihedrals(model, [state]), base
        for each in self._potentials if base else ():
            each.energy = 0 * each.energy
        self._damping = fit.damping or (0.5 if len(self._potentials) > 1 and fit.update == "plain" else 1.0)
        self._dt: float | None = None
        self._dt = fit.dt or safe_time_step(self.model(), state.sites, state.temperature)
        self._history: list[Iteration] = []
        self._converged, self._harmless = False, max(3 * fit.tolerance, HARMLESS)
        self._best: tuple[float, int, list[NDArray]] = (math.inf, 0, [])  # an error, its iteration and its energies
        self._best_found: dict[str, Any] = {}
        self._setback: str | None = None

    def model(self) -> Model:
        pairs, terms = dict(self._model.pairs), {family: dict(each) for family, each in self._model.terms.items()}
        for each in self._potentials:
            tables: Any = pairs if each.family == "pairs" else terms.setdefault(each.family, {})
            tables[each.name] = corrected(tables[each.name], each) if self._base else each.table()
        model = self._model.with_tables(pairs, terms)
        model.dt, model.explained = self._dt, self._base.explained if self._base else math.nan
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

    def _beside(self, found: dict[str, Any]) -> list[tuple[Inverted, NDArray, NDArray | None]]:
        """Each potential, with its distribution in a run and the counts of an ideal gas."""
        return [
            (each, np.array(values), ideal and np.array(ideal))
            for each, values, ideal in zip(self._potentials, found["values"], found["ideal"], strict=True)
        ]

    def _is_worse(self, error: float) -> bool:
        least = self._best[0]
        return error > max(least + WORSE if self._is_guarded else DIVERGED * least, self._harmless)

    def _learn(self, found: dict[str, Any]) -> None:
        errors = {each.label: each.misfit(values, ideal) for each, values, ideal in self._beside(found)}
        worst, (pressure, noise) = max(errors.values()), found["pressure"]
        log.info("iteration %d: largest error %.4f, pressure %.4g", len(self._history) + 1, worst, pressure)
        if self._is_guarded and self._is_worse(worst):
            self._damping /= 2
        elif self._history and worst > self._history[-1].worst:
            self._damping = max(SLOWING * self._damping, min(LEAST_DAMPING, self._damping))
        self._history.append(Iteration(errors, pressure, noise))
        if worst < self._best[0]:
            self._best = worst, len(self._history), [each.energy.copy() for each in self._potentials]
            self._best_found = found
        self._converged = worst < self._fit.tolerance and (
            self._pressure is None or abs(pressure - self._pressure) < 2 * noise
        )
        if self._is_guarded and self._is_worse(worst):
            log.info("that is worse, so the next step is a shorter one from iteration %d", self._best[1])
            # What the other sites add is a guess, and may have been the fault.
            found = self._best_found | {"indirect": [0.0] * len(self._potentials)}
            for each, energy in zip(self._potentials, self._best[2], strict=True):
                each.energy = energy.copy()
        ramp = 0.0 if self._pressure is None else self._ramp(found)
        for (each, values, ideal), indirect in (
            () if self._converged else zip(self._beside(found), found["indirect"], strict=True)
        ):
            each.update(values, ideal, self._damping, np.array(indirect))
            if each.family == "pairs":
                each.energy += ramp * (1 - each.x / each.x[-1])

    def run(self, runner: Runner) -> None:
        """Iterate. Later runs of the model start from where the last of these ended."""
        fit, state = self._fit, self._state
        facts = fit.facts() | {
            "sampled": fingerprint(*(each.target for each in self._potentials)),
            "base": self._base and self._base.fingerprint(),
            "seed": runner.seed,
            "temperature": state.temperature,
            "goal": self._pressure,
        }
        with blamed("a run of the inversion", "coarsen.check.dt" if self._base else "coarsen.forces.dt", self._dt):
            simulation = runner.start(self.model(), state, "ibi", facts)
            is_sound = self._iterate_all(simulation)
        runner.fitting_runs += len(self._history)
        if is_sound:
            state.sites = state.starting_frame(simulation.system, runner.seed)

    def _iterate_all(self, simulation: Simulation) -> bool:
        """Returns false if a run blew up."""
        try:
            while simulation.planned_step < simulation.step or (
                len(self._history) < self._fit.iterations and not self._converged
            ):
                self._iterate(simulation)
        except SimulationError as error:
            if not self._history:
                raise
            self._fall_back(f"iteration {len(self._history) + 1} blew up ({error})")
            return False
        if self._history and self._is_worse(self._history[-1].worst):
            self._fall_back(f"the error has grown to {self._history[-1].worst:.3g}")
        return True

    def _iterate(self, simulation: Simulation) -> None:
        fit, sites = self._fit, self._sites
        settling, every = int(DISCARDED * fit.steps), min(fit.steps // 50, STEPS_PER_SAMPLE)
        simulation.label = label = f"iteration {len(self._history) + 1}"
        simulation.labelled_steps = (simulation.planned_step, simulation.planned_step + fit.steps)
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
        if self._is_guarded and self._is_worse(self._history[-1].worst) and simulation.step == simulation.planned_step:
            self._put_back(simulation.system)

    def _put_back(self, sites: System) -> None:
        """To where they began, since sites that a bad model has demixed or frozen would stay so under a good one."""
        start = self._sites.particles
        columns = {"position": start["position"], "velocity": start["velocity"]}
        columns["image"] = start.get("image", np.zeros((start.count, 3), np.int32))
        places = Directory(sites.comm, start["id"], columns)
        sites.particles.update(places.look_up(sites.particles["id"])[0])

    def _fall_back(self, symptom: str) -> None:
        error, number, energies = self._best
        for each, energy in zip(self._potentials, energies, strict=True):
            each.energy = energy
        errors = self._history[number - 1].errors
        self._setback = (
            f"ibi diverged: {symptom}. The model is that of iteration {number}, whose error was {error:.3g}, largest "
            f"for the {max(errors, key=errors.__getitem__)}."
        )

    def advice(self) -> str:
        table = self._fit.table
        if self._setback:
            plain = f' and `{table}.update = "plain"`' if self._fit.update != "plain" else ""
            return f"Take smaller steps, with `{table}.damping = {(self._fit.damping or 1.0) / 2:g}`{plain}."
        if not self._converged:
            return f"Raise `{table}.iterations`, or `{table}.steps` if the error no longer falls."
        return (
            f"The inversion reached its own tolerance, {self._fit.tolerance:g}. Lower `{table}.tolerance` and raise "
            f"`{table}.steps`; or if the miss lies beyond the cutoff, raise `coarsen.forces.cutoff`."
        )

    def account(self, units: Units) -> Account:
        fit, history = self._fit, self._history
        entries = {
            "iterations": list(map(asdict, history)),
            "converged": self._converged,
            "kept": self._best[1] if self._setback else len(history),
            "tolerance": fit.tolerance,
            "pressure": self._pressure,
            "steps": fit.steps,
        }
        ended = "reached" if self._converged else "did not reach"
        account = Account(entries, {"Iterations": f"{len(history)}, which {ended} the tolerance {fit.tolerance:g}"})
        if self._setback:
            account.warnings.append(f"{self._setback} {self.advice()}")
        elif history and history[-1].worst > self._harmless:
            account.warnings.append(f"ibi ended at an error of {history[-1].worst:.3g}. {self.advice()}")
        if history:
            account.figures.append(self._figure(units))
        return account

    def _figure(self, units: Units) -> Figure:
        history, count = self._history, np.arange(1, len(self._history) + 1)
        errors = [
            Line(count, [each.errors[name] for each in history], name, style="series") for name in history[0].errors
        ]
        errors.append(Line([0, len(count) + 1], [self._fit.tolerance] * 2, "tolerance", style="guide"))
        values, noise = np.array([(each.pressure, each.pressure_error) for each in history]).T
        pressures = [Line(count, values, "", noise, "points")]
        if self._pressure is not None:
            pressures.append(Line([0, len(count) + 1], [self._pressure] * 2, "aim", style="guide"))
        panels = [
            Panel("iteration", "largest difference from the target", errors, y_scale="log"),
            Panel("iteration", f"pressure ({units.pressure})", pressures),
        ]
        return Figure("Convergence of the inversion", panels)
