"""Run a fitted model, and compare its structure with the fine system's."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpccg.coarsen.dynamics import Friction
from hpccg.coarsen.motion import Motion
from hpccg.coarsen.sampling import Structure
from hpccg.dynamics.thermostats import Langevin, Thermostat
from hpccg.errors import InputError, positive, whole
from hpccg.fit.model import FittedTable, Model
from hpccg.io.checkpoint import Checkpoint
from hpccg.observe.base import Observer
from hpccg.observe.pressure import MeanPressure
from hpccg.simulation import Simulation
from hpccg.system.system import System

DISCARDED = 0.2  # of the run, while the sites forget the fine system
STEPS_PER_SAMPLE = 20
STEPS_PER_TAU = 200
FEWEST_PAIRS, AMPLE_PAIRS = 100, 10_000  # in a bin of an RDF: below the first it is only noise
MOST_FRAMES = 8000


@dataclass(frozen=True)
class Check:
    """How the fitted model is run and compared.

    Args:
        steps: the least length of the run, of which the first fifth is discarded. A friction, or a case that plans its
            own fine run, may need a longer one. 0 skips it.
        dt: its time step. By default, from the stiffest force in the model.
        cutoff: the range of the RDFs. By default 1.25 times that of the forces, and less than half the box.
        held_out: the last share of the fine run, which no fit sees and the model is judged by. By default 0.45 if the
            forces are refined or the dynamics is "auto", and else 0.
    """

    steps: int = 20_000
    dt: float | None = None
    cutoff: float | None = None
    held_out: float | None = None

    def __post_init__(self) -> None:
        if not 0 <= (self.held_out or 0) <= 0.9:
            raise InputError(f"held_out must be a share from 0 to 0.9, not {self.held_out}")
        whole("steps", self.steps, 0)
        for name in ("dt", "cutoff"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))


@dataclass
class Measured:
    """On the fine system or on a model. `cost` is the seconds for a unit of its time."""

    structure: Any
    pressure: MeanPressure
    motion: Motion | None = None
    cost: float | None = None


def safe_time_step(model: Model, sites: System, temperature: float) -> float:
    """About 15 steps to the fastest vibration sampled, and 50 to cross a spacing at the thermal speed. Collective."""
    if not sites.has_masses():
        return 1.0
    masses = dict(zip(sites.types, sites.type_masses() * sites.units.energy_per_mv2, strict=True))
    lightest = min(mass for mass, count in zip(masses.values(), sites.type_counts(), strict=True) if count)
    length = min(sites.spacing, *(table.r[-1] for table in model.pairs.values()))
    dt = 0.02 * length / math.sqrt(sites.units.boltzmann * temperature / lightest)
    shortest = min((table.trusted[0] for table in model.terms.get("bonds", {}).values()), default=length)
    families: dict[str, dict[Any, FittedTable]] = {"pairs": model.pairs, **model.terms}
    for family, tables in families.items():
        for name, table in tables.items():
            sampled = (table.r[1:] >= table.trusted[0]) & (table.r[:-1] <= table.trusted[1])
            stiffness = (-np.diff(table.force) / np.diff(table.r))[sampled].max(initial=0.0)
            mobility = sum(1 / masses[kind] for kind in name) if family == "pairs" else 2 / lightest
            if family not in ("pairs", "bonds"):
                mobility *= 3 * (180 / math.pi / shortest) ** 2
            if stiffness > 0:
                dt = min(dt, 0.4 / math.sqrt(stiffness * mobility))
    return float(f"{dt:.2g}")


def thermostat_for(temperature: float, dt: float) -> Langevin:
    return Langevin(temperature, tau=float(f"{STEPS_PER_TAU * dt:.6g}"))


def run_model(
    model: Model,
    sites: System,
    structure: Observer,
    thermostat: Thermostat | None,
    friction: Friction | None,
    *,
    dt: float,
    steps: int,
    least_measured: int,
    seed: int,
    checkpoint: Checkpoint | None,
) -> Measured:
    """Refine the `friction`, if any, and measure the model as the fine system was. Collective."""
    if checkpoint:
        checkpoint.facts |= {
            "steps": steps,
            "least measured": least_measured,
            "dt": dt,
            "seed": seed,
            "forces": model.fingerprint(),
            "start": thermostat.settings() if thermostat else friction and friction.facts(),
        }
        checkpoint.discard_if_other(sites.comm)  # the fit may have gone on since
    simulation = Simulation(
        sites.copy,
        model.forces(),
        dt=dt,
        thermostat=thermostat,
        constraints=model.constraints(),
        seed=seed,
        checkpoint=checkpoint,
        comm=sites.comm,
    )
    simulation.label, settling = "settling the model", int(DISCARDED * steps)
    simulation.run(settling)
    sampler, steps = None, steps - settling
    if friction:
        steps = friction.steps_for(dt, steps)
        friction.refine(simulation, steps)
        sampler = friction.sampler_for(dt)
        sampler.watch(simulation)
    steps = max(steps, least_measured)
    every = max(
        min(max(steps // 100, 1), STEPS_PER_SAMPLE), steps // MOST_FRAMES * bool(friction and friction.is_candidate)
    )
    simulation.observe(structure, every)
    pressure = simulation.observe(MeanPressure(), every)
    simulation.label = "running the model"
    simulation.cost()
    simulation.run(steps)
    return Measured(structure, pressure, sampler.result(simulation) if sampler else None, simulation.cost())


def curves_of(fine: Structure, coarse: Structure | None) -> dict[tuple[str, Any], dict[str, Any]]:
    """The curves of both systems, by family and name."""
    runs, found = {"fine": fine} | ({"coarse": coarse} if coarse else {}), {}
    for a, b in itertools.combinations_with_replacement(fine.rdf.sums["types"], 2):
        ideal = np.array([run.rdf.ideal_counts(a, b) for run in runs.values()])
        g, error = np.stack([run.rdf.result(a, b) for run in runs.values()], axis=1)
        if not ideal.any():
            continue
        most = ideal.min(axis=0).max()
        enough = max(min(FEWEST_PAIRS, most / 4), min(AMPLE_PAIRS, most / 100))
        first = int(
            np.argmax(
                (ideal.min(axis=0) >= enough)
                | ((g * ideal).max(axis=0) >= max(FEWEST_PAIRS, enough)) & (g.max(axis=0) > 1)
            )
        )
        r, g, error = fine.rdf.r[first:], g[:, first:], error[:, first:]
        found["pairs", (a, b)] = _curves(r, dict(zip(runs, zip(g, error, strict=True), strict=True)))
    for family, histogram in fine.terms.items():
        for name in histogram.sums["types"]:
            found[family, name] = _curves(
                histogram.r, {label: run.terms[family].result(name) for label, run in runs.items()}
            )
    return found


def compare(curves: dict[tuple[str, Any], dict[str, Any]]) -> dict[str, Any]:
    """The curves, and where the RDFs differ most, as they stand in report.json."""
    found: dict[str, Any] = {"rdf_error": None, "rdf_error_at": None, "rdf": {}, "terms": {}}
    for (family, name), curve in curves.items():
        if family != "pairs":
            found["terms"].setdefault(family, {})[name] = curve
            continue
        found["rdf"]["-".join(name)], gaps = curve, np.abs(curve["fine"] - curve.get("coarse", 0.0))
        if "coarse" in curve and gaps.max() >= (found["rdf_error"] or 0.0):
            k = gaps.argmax()
            noise = np.hypot(curve["fine_error"][k], curve["coarse_error"][k])
            found |= {
                "rdf_error": gaps[k],
                "rdf_error_at": {"pair": "-".join(name), "r": curve["r"][k], "noise": noise},
            }
    return found


def _curves(r: Any, results: dict[str, Any]) -> dict[str, Any]:
    curves = {"r": r}
    for label, (values, errors) in results.items():
        curves |= {label: values, f"{label}_error": errors}
    return curves
