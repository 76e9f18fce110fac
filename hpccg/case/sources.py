"""What the jobs of a case are made of: its simulation or trajectory, its outputs and its state. All are collective."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from hpccg.case.case import Case, Coarsening
from hpccg.case.fits import read_refinement
from hpccg.case.outputs import Options, Outputs
from hpccg.case.states import StateCase
from hpccg.coarsen.pipeline import Pipeline, pipeline_for
from hpccg.coarsen.sites import show_mapping
from hpccg.fit.runner import JOBS
from hpccg.io.checkpoint.checkpoint import Checkpoint
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.states.state import EXTENDED, State
from hpccg.stream import first_format, remembered
from hpccg.trajectory import Trajectory


def simulation_of(case: Case, checkpoint: Checkpoint | None = None) -> Simulation:
    return Simulation(
        lambda: case.system.make(case.forces, case.constraints),
        case.forces,
        constraints=case.constraints,
        seed=case.seed,
        skin=case.skin,
        checkpoint=checkpoint,
        comm=case.comm,
    )


def up_to_last_stage(
    case: Case,
    outputs: Outputs,
    simulation: Simulation,
    last_facts: dict[str, Any],
    rehearse: Callable[[], object] = lambda: None,
) -> int | None:
    """Run all stages but the last, and set the simulation up for that one. Returns its steps, if the case gives them.

    `rehearse` is called first, so that a mistake which concerns the last stage does not wait for the others.
    """
    checkpoint = outputs.checkpoint
    facts = {"units": case.units, "system": case.system.facts()}
    checkpoint.require_facts(facts | case.stage_facts(len(case.stages) + 1) | last_facts)
    total = sum(stage.steps for stage in case.stages)
    if simulation.step > total and case.last_steps is not None and not remembered(simulation, EXTENDED):
        raise case.top.error(
            "cannot restart: "
            f"the stages have {total} steps in all, but {checkpoint.path} is at step {simulation.step}. Raise `steps`.",
            "stage",
        )
    simulation.system.forces = case.forces
    simulation.thermostat = case.stages[-1].thermostat
    rehearse()
    for stage in case.stages:
        stage.rehearse(simulation.system, bool(case.constraints))
    for writer, every in outputs.writers.values():
        simulation.observe(writer, every)
    for k, stage in enumerate(case.stages, start=1):
        simulation.dt, simulation.thermostat = stage.dt, stage.thermostat
        simulation.barostat, simulation.frozen, simulation.flow = stage.barostat, stage.frozen, stage.flow
        simulation.reflect = stage.reflect
        if stage.model:
            simulation.forces = stage.model.forces()
            for warning in stage.model.beyond_its_states(simulation.system):
                log.warning("in stage %d, %s", k, warning)
        simulation.label = f"stage {k} of {len(case.stages)}"
        checkpoint.facts = facts | case.stage_facts(k)
        if k < len(case.stages):
            with stage.measured(simulation, outputs.folder):
                simulation.run(stage.steps)
    checkpoint.facts |= last_facts
    return case.last_steps


def open_source(case: Case, plan: Coarsening, checkpoint: Checkpoint | None) -> Simulation | Trajectory:
    if plan.trajectory is None:
        return simulation_of(case, checkpoint)
    system = case.system
    return Trajectory(
        plan.trajectory,
        system=system.topology() if system.is_given else None,
        units=case.units,
        file_units=plan.file_units,
        masses=system.masses,
        dimensions=system.dimensions,
        special=system.special,
        forces=case.forces,
        checkpoint=checkpoint,
        comm=case.comm,
        **plan.frames,
    )


def sampled_source(
    case: Case, plan: Coarsening, outputs: Outputs, job: str
) -> tuple[Simulation | Trajectory, int | None]:
    """The frames that [coarsen] is about, and for a simulation with stages how many steps of it."""
    source, checkpoint = open_source(case, plan, outputs.checkpoint), outputs.checkpoint
    if job == "coarsen":
        plan.choose_defaults(source)
        if plan.refine and first_format(source) == 1:
            plan.refine = read_refinement(plan.table, is_usual=True, usual="ibi")
    facts: dict[str, Any] = {"the command": job, "coarsen": plan.facts()}
    if isinstance(source, Trajectory) or not case.stages:
        checkpoint.facts = facts | {"units": case.units, "system": case.system.facts()}
        checkpoint.require_facts(checkpoint.facts)
        for writer, every in () if plan.has_targets else outputs.writers.values():
            source.observe(writer, every)
        return source, None
    if case.stages[-1].measurements:
        raise case.top.error(
            f"`hpccg {job}` samples the last stage, so that takes no `stage.profile` and no `stage.flow.file`. "
            "Use `hpccg run`.",
            "stage",
        )
    facts["the number of the last [[stage]]"] = len(case.stages)
    facts["whether the last [[stage]] has `steps`"] = case.last_steps is not None
    if case.last_steps is None and not (plan.temperature or case.stages[-1].thermostat):
        raise plan.table.error(
            "the last stage needs `steps`, or a temperature to plan its run at. Add `coarsen.temperature`."
        )
    rehearse: Callable[[], object] = partial(
        show_mapping, State(source, plan.mapping), outputs.folder, with_warnings=True
    )
    if job == "coarsen":
        rehearse = partial(plan.rehearse, source, case.last_steps, outputs.folder)
    steps = up_to_last_stage(case, outputs, source, facts, rehearse)
    if source.step > source.planned_step and "the command" not in checkpoint.saved_facts:
        raise case.top.error(
            f"cannot restart: {checkpoint.path} is inside the last stage, which was run without sampling. "
            "Add a [[stage]] to sample after it, or start afresh with --overwrite.",
            "stage",
        )
    return source, steps


def plan_and_outputs(case: Case, options: Options, job: str) -> tuple[Coarsening, Outputs]:
    if case.coarsening is None:
        raise case.top.error(
            f'`hpccg {job}` needs a [coarsen] table. Add one, with `mapping = {{ kind = "molecule" }}` at least.'
        )
    outputs = Outputs(case, options, f"{job}-state.h5")
    if case.coarsening.trajectory:
        outputs.writers.clear()  # the stages do not run
    return case.coarsening, outputs


def require_samples(case: Case, plan: Coarsening) -> None:
    if not (case.stages or plan.trajectory or plan.has_targets or (case.forces and _temperature(case, plan))):
        raise plan.table.error(
            "there is nothing to sample. Give a [[force]] and a temperature, add a [[stage]], or name a file as "
            "coarsen.trajectory."
        )


def claimed_outputs(case: Case, options: Options, results: list[Path]) -> Outputs:
    """The outputs of one fine system, with the checkpoints of its model's runs."""
    plan, outputs = plan_and_outputs(case, options, "coarsen")
    require_samples(case, plan)
    outputs.checkpoint.at_end = True  # a stop in the run of the model needs the finished fit
    others = [outputs.checkpoint.beside(job) for job in JOBS]
    outputs.claim([*(path for each in others for path in (each.previous, each.path)), *results])
    return outputs


def _temperature(case: Case, plan: Coarsening) -> float | None:
    return plan.temperature or (None if case.stages or plan.trajectory else case.system.temperature)


def state_of(each: StateCase, source: Simulation | Trajectory, steps: int | None) -> State:
    temperature, plan = _temperature(each.case, each.plan), each.plan
    state = State(
        source,
        plan.mapping,
        steps=steps,
        every=plan.every,
        temperature=temperature,
        name=each.name,
        targets=each.targets,
        is_predicted=each.is_predicted,
    )
    state.is_source = each.case.parent is None
    state.file_dt = each.case.stages[-1].dt if each.case.stages else None
    state.file_constraints = each.case.constraints
    return state


def unsampled_state(each: StateCase) -> State:
    """The state as it begins, with no checkpoint, but with the thermostat of the stage that will be sampled."""
    case, source = each.case, open_source(each.case, each.plan, None)
    each.plan.choose_defaults(source)
    if isinstance(source, Trajectory) or not case.stages:
        return state_of(each, source, None)
    source.thermostat = case.stages[-1].thermostat
    return state_of(each, source, case.last_steps)


def pipeline_of(case: Case, plan: Coarsening, states: list[State], out: Path) -> Pipeline:
    fits = plan.fit, plan.refine, plan.dynamics
    return pipeline_for(states, *fits, plan.check, case.seed, out, targets=plan.targets, charges=plan.charges)
