"""`hpccg coarsen --dry-run`: the mapping, the plan and its estimated cost. It writes nothing."""

import itertools
import time
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from hpccg.case.case import Case, Coarsening
from hpccg.case.jobs import _open_source, _plan_and_outputs
from hpccg.case.outputs import Options
from hpccg.coarsen.pipeline import needs_frames, usual_fitters
from hpccg.coarsen.rehearsal import describe_mapping, rehearse
from hpccg.fit.friction.settings import Dynamics
from hpccg.fit.structure.base import ForceFit
from hpccg.fit.structure.boltzmann import BoltzmannInversion
from hpccg.forces.table import PairTable, Table
from hpccg.observe.structure import RDF
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.states.planning import MOST_STEPS
from hpccg.states.state import State
from hpccg.system.system import System
from hpccg.trajectory import Trajectory

TIMED_SECONDS, MOST_TIMED_STEPS, TIMED_FRAMES = 1.0, 1000, 3
LARGEST_COUNTED = 2**30  # bytes of a trajectory, beyond which counting its frames would take too long
CAUTIOUS_STEP = {"lj": 0.001, "real": 0.2}
FRICTION_RUNS = 8  # about so many runs of the check's length fit a friction


class Step(NamedTuple):
    """A part of the plan, and the least and the most seconds that it is expected to take."""

    what: str
    least: float
    most: float


def describe_job(case: Case, options: Options) -> str:
    """Raise what the job would raise before its run, and say what it would do. Collective."""
    unused = replace(options, out=options.out / ".dry-run", restart=False)  # so that earlier results are not in the way
    plan, outputs = _plan_and_outputs(case, unused, "coarsen")
    temperature = plan.temperature or (None if case.stages or plan.trajectory else case.system.temperature)
    if not (case.stages or plan.trajectory or plan.has_targets or (case.forces and temperature)):
        raise plan.table.error("there is nothing to sample. Add a [[stage]], or name a file as coarsen.trajectory.")
    source = _open_source(case, plan, outputs)
    source.checkpoint = None
    plan.choose_defaults(source)
    steps = None
    if isinstance(source, Simulation) and case.stages:
        source.thermostat, steps = case.stages[-1].thermostat, case.stages[-1].steps
    state = State(source, plan.mapping, steps=steps, temperature=temperature)
    state.is_sampled = bool(steps) or not state.is_live or needs_frames(plan.fit, plan.dynamics)
    mapping = describe_mapping(state)
    fitters = usual_fitters(plan.fit, plan.refine, plan.dynamics, plan.check)
    for warning in rehearse(state, fitters, plan.check, options.out):
        log.warning("%s", warning)
    sites = state.outline()
    fit = plan.fit.rehearsal() if isinstance(plan.fit, ForceFit) else plan.fit
    cutoff = min(fit.reach(sites) or 2.5 * sites.spacing, 0.95 * sites.box.half_width)
    parts = []
    if isinstance(source, Trajectory):
        parts.append(_reading(source, plan, cutoff))
    elif state.is_sampled:
        parts += _fine_runs(source, case)
    parts += _model_runs(plan, sites, cutoff)
    return f"{mapping}\n\n{_plan_text(parts, case.comm.size)}"


def _seconds_per_step(simulation: Simulation) -> float:
    """The first steps are not timed, since they may compile the kernels."""
    simulation.label = "timing"
    simulation.run(2)
    steps, seconds = 2, 0.0
    while seconds < TIMED_SECONDS / 2 and steps < MOST_TIMED_STEPS:
        steps, start = 2 * steps, time.perf_counter()
        simulation.run(steps)
        seconds = simulation.comm.max(time.perf_counter() - start)
    return seconds / steps


def _fine_runs(simulation: Simulation, case: Case) -> list[Step]:
    simulation.dt, simulation.thermostat = CAUTIOUS_STEP[case.units], None
    if not case.stages:
        pace = _seconds_per_step(simulation)
        what = f"equilibrate and sample the fine system, for as long as a pilot run asks: up to {MOST_STEPS} steps"
        return [Step(what, 0.01 * MOST_STEPS * pace, MOST_STEPS * pace)]
    for stage in case.stages:
        stage.rehearse(simulation.system, bool(case.constraints))
    first = case.stages[0]
    simulation.dt, simulation.thermostat, simulation.frozen = first.dt, first.thermostat, first.frozen
    pace, parts = _seconds_per_step(simulation), []
    for k, stage in enumerate(case.stages, start=1):
        verb, share = ("sample", 2.0) if k == len(case.stages) else ("run", 1.0)  # analysis may take as long again
        parts.append(Step(f"{verb} stage {k}: {stage.steps} steps", stage.steps * pace, share * stage.steps * pace))
    return parts


def _reading(source: Trajectory, plan: Coarsening, cutoff: float) -> Step:
    """An RDF stands in for the analysis, which finds the same pairs a few times over."""
    comm, rdf, times = source.comm, RDF(cutoff), []
    for frame in itertools.islice(source, TIMED_FRAMES + 1):
        rdf.observe(plan.mapping.outline(frame))
        times.append(time.perf_counter())
    pace = comm.max(float(np.diff(times).mean()) if len(times) > 1 else 0.0)
    paths = plan.trajectory or []
    size = comm.on_root(lambda: sum(path.stat().st_size for path in paths))
    if size > LARGEST_COUNTED:
        return Step(
            f"read {size / 1e9:.3g} GB of frames, which were not counted; for each 1000", 1e3 * pace, 5e3 * pace
        )
    frames = len(source.chosen_frames())
    return Step(f"read and map {frames} frames of {source.path.name}", frames * pace, 5 * frames * pace)


def _stand_in(sites: System, cutoff: float) -> Simulation:
    """The sites at rest under pair tables of zeros, which cost as much as any."""
    sites = sites.copy()
    sites.particles["mass"] = np.ones(sites.particles.count)
    sites.particles["velocity"] = np.zeros((sites.particles.count, 3))
    flat = Table(np.linspace(0.0, cutoff, 50), np.zeros(50), np.zeros(50))
    tables = PairTable(dict.fromkeys(itertools.combinations_with_replacement(sites.types, 2), flat))
    return Simulation(sites, [tables], dt=1.0)


def _model_runs(plan: Coarsening, sites: System, cutoff: float) -> list[Step]:
    """Bonded terms, a thermostat, new lists and the analysis make a real run a few times slower than the stand-in."""
    fit, check = plan.fit, plan.check
    inversion = fit if isinstance(fit, BoltzmannInversion) else plan.refine
    parts = []
    if isinstance(fit, ForceFit):
        parts.append(Step(f"fit the forces by {fit.title}, with the cutoff {cutoff:g}", 0.0, 0.0))
    if not (inversion or check.steps):
        return parts
    least = 2 * _seconds_per_step(_stand_in(sites, cutoff))
    most = 4 * least
    if inversion:
        runs, steps = inversion.iterations, inversion.steps
        what = f"{'iterate' if inversion is fit else 'refine'}: up to {runs} runs of the model, of {steps} steps each"
        parts.append(Step(what, min(runs, 3) * steps * least, runs * steps * most))
    if check.steps and plan.dynamics.method != "none":
        parts.append(Step(_friction_in_words(plan.dynamics), 0.0, FRICTION_RUNS * check.steps * most))
    if check.steps:
        what = f"run the model for {check.steps} steps or more, and judge it"
        parts.append(Step(what, check.steps * least, check.steps * most))
    return parts


def _friction_in_words(dynamics: Dynamics) -> str:
    if dynamics.method == "auto":
        return "fit a friction, if the frames have enough velocities"
    return f"fit the friction by the method {dynamics.method}"


def _duration(least: float, most: float) -> str:
    low, high = (str(timedelta(seconds=max(round(float(f"{each:.2g}")), 1))) for each in (least, most))
    return low if low == high else f"{low} to {high}"


def _plan_text(parts: list[Step], ranks: int) -> str:
    lines = ["The plan:"]
    for k, part in enumerate(parts, start=1):
        lines.append(f"  {k}. {part.what}" + (f" ({_duration(part.least, part.most)})" if part.most else ""))
    total = _duration(sum(part.least for part in parts), sum(part.most for part in parts))
    lines.append(f"Estimated cost: {total} on {ranks} rank{'s' if ranks > 1 else ''}, in hours, minutes and seconds.")
    lines.append("An undecided verdict may extend the runs. Nothing was written.")
    return "\n".join(lines)
