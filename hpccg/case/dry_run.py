"""`hpccg coarsen --dry-run`: the mapping, the plan and its estimated cost. It writes nothing."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from hpccg.case.case import Case, Coarsening
from hpccg.case.outputs import Options
from hpccg.case.sources import pipeline_of, plan_and_outputs, require_samples, unsampled_state
from hpccg.case.states import StateCase, read_states
from hpccg.coarsen.sites import explicit_text, table_text
from hpccg.fit.entropy.fitter import RelativeEntropy
from hpccg.fit.friction.settings import Dynamics
from hpccg.fit.structure.base import ForceFit
from hpccg.fit.structure.boltzmann import BoltzmannInversion
from hpccg.forces.table import PairTable, Table
from hpccg.mapping.summary import summarise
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
FEWEST_RUNS = 4  # of an inversion
ENTROPY_RUNS = 8, 60  # its later runs are longer, so that all take as long as so many of its first
FRICTION_RUNS = 8  # about so many runs of the check's length fit a friction


class Step(NamedTuple):
    """A part of the plan, and the least and the most seconds that it is expected to take."""

    what: str
    least: float
    most: float


def describe_job(case: Case, options: Options) -> Iterator[str]:
    """Give each state's mapping, raise what the job would raise before its run, and give its plan. Collective."""
    unused = replace(options, out=options.out / ".dry-run", restart=False)  # so that earlier results are not in the way
    plan = plan_and_outputs(case, unused, "coarsen")[0]
    cases = read_states(case, plan) if plan.has_states else [StateCase("fitted", case, plan, False)]
    for each in cases:
        require_samples(each.case, each.plan)
    states = list(map(unsampled_state, cases))
    pipeline = pipeline_of(case, plan, states, options.out)
    for state in states:
        yield _mapping_text(state) + "\n"
    for warning in pipeline.rehearse(states):
        log.warning("%s", warning)
    parts = []
    for each, state in zip(cases, states, strict=True):
        prefix = f"{state.name}: " if plan.has_states else ""
        parts += [part._replace(what=prefix + part.what) for part in _parts(each, state, plan)]
    yield _plan_text(parts, case.comm.size)


def _mapping_text(state: State) -> str:
    """The table of the types of site, and an `auto` mapping written out."""
    state.mapping.is_shown = True
    table = table_text(state, summarise(state.mapping, state.first_frame()))
    explicit = explicit_text(state.mapping)
    return f"{table}\n\n{explicit.rstrip()}" if explicit else table


def _parts(each: StateCase, state: State, plan: Coarsening) -> list[Step]:
    source, sites = state.source, state.outline()
    fit = plan.fit.rehearsal() if isinstance(plan.fit, ForceFit) else plan.fit
    cutoff = min(fit.reach(sites) or 2.5 * sites.spacing, 0.95 * sites.box.half_width)
    parts = []
    if isinstance(source, Trajectory):
        parts.append(_reading(source, each.plan, cutoff))
    elif state.is_sampled:
        parts += _fine_runs(source, each.case)
    return parts + _model_runs(plan, state, sites, cutoff)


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


def _planned_run(pace: float) -> Step:
    what = f"equilibrate and sample the fine system, for as long as a pilot run asks: up to {MOST_STEPS} steps"
    return Step(what, 0.01 * MOST_STEPS * pace, MOST_STEPS * pace)


def _fine_runs(simulation: Simulation, case: Case) -> list[Step]:
    simulation.dt, simulation.thermostat = CAUTIOUS_STEP[case.units], None
    if not case.stages:
        return [_planned_run(_seconds_per_step(simulation))]
    for stage in case.stages:
        stage.rehearse(simulation.system, bool(case.constraints))
    first = case.stages[0]
    simulation.dt, simulation.thermostat, simulation.frozen = first.dt, first.thermostat, first.frozen
    simulation.reflect = first.reflect
    pace, parts = _seconds_per_step(simulation), list[Step]()
    for k, stage in enumerate(case.stages, start=1):
        if not stage.has_length:
            return [*parts, _planned_run(pace)]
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
    sites = sites.copy([])
    sites.particles["mass"] = np.ones(sites.particles.count)
    sites.particles["velocity"] = np.zeros((sites.particles.count, 3))
    flat = Table(np.linspace(0.0, cutoff, 50), np.zeros(50), np.zeros(50))
    tables = PairTable(dict.fromkeys(itertools.combinations_with_replacement(sites.types, 2), flat))
    return Simulation(sites, [tables], dt=1.0)


def _fitting_runs(fit: BoltzmannInversion | RelativeEntropy, sites: System) -> tuple[int, int]:
    """The fewest and the most steps that the runs of an iterative fit are expected to take in all."""
    runs = fit.iterations
    if isinstance(fit, BoltzmannInversion):
        return min(runs, FEWEST_RUNS) * fit.steps, runs * fit.steps
    first = fit.first_steps(sites) if runs else 0
    return ENTROPY_RUNS[0] * first, ENTROPY_RUNS[1] * first


def _model_runs(plan: Coarsening, state: State, sites: System, cutoff: float) -> list[Step]:
    """Bonded terms, a thermostat, new lists and the analysis make a real run a few times slower than the stand-in."""
    fit, check = plan.fit, plan.check
    least = 2 * _seconds_per_step(_stand_in(sites, cutoff))
    most = 4 * least
    parts = []
    if isinstance(fit, ForceFit) and not state.is_predicted:
        parts.append(Step(f"fit the forces by {fit.title}, with the cutoff {cutoff:g}", 0.0, 0.0))
    iterative = fit if isinstance(fit, BoltzmannInversion | RelativeEntropy) else plan.refine
    if iterative and not state.is_predicted:
        fewest_steps, most_steps = _fitting_runs(iterative, sites)
        what = f"{'iterate' if iterative is fit else 'refine'}, with runs of the model: {iterative.iterations} at most"
        parts.append(Step(what, fewest_steps * least, most_steps * most))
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
