"""The jobs that a case can be given to: run, coarsen and map. All are collective."""

from hpccg.case.case import Case
from hpccg.case.joint import coarsen_states
from hpccg.case.outputs import Options, Outputs
from hpccg.case.sources import (
    claimed_outputs,
    pipeline_of,
    plan_and_outputs,
    sampled_source,
    simulation_of,
    state_of,
    up_to_last_stage,
)
from hpccg.case.states import StateCase
from hpccg.coarsen.pipeline import CoarseGrained, result_files
from hpccg.coarsen.sites import show_mapping
from hpccg.io.formats.h5md_writer import TrajectoryWriter
from hpccg.simulation import Simulation
from hpccg.states.sampling import interval_for
from hpccg.states.state import State
from hpccg.trajectory import Trajectory


def run_case(case: Case, options: Options) -> Simulation:
    if not case.stages:
        raise case.top.error("the case has no [[stage]], so there is nothing to run. Add one, or use `hpccg energy`.")
    steps, outputs = case.require_last_steps(), Outputs(case, options, "state.h5")
    outputs.claim([])
    simulation = simulation_of(case, outputs.checkpoint)
    up_to_last_stage(case, outputs, simulation, {})
    with case.stages[-1].measured(simulation, options.out):
        simulation.run(steps)
    return simulation


def coarsen_case(case: Case, options: Options) -> CoarseGrained:
    plan = plan_and_outputs(case, options, "coarsen")[0]
    if plan.has_states:
        return coarsen_states(case, plan, options)
    outputs = claimed_outputs(case, options, case.comm.on_root(lambda: result_files(options.out)))
    source, steps = sampled_source(case, plan, outputs, "coarsen")
    states = [state_of(StateCase("fitted", case, plan, False), source, steps)]
    return pipeline_of(case, plan, states, options.out).run(states)


def map_case(case: Case, options: Options) -> TrajectoryWriter:
    plan, outputs = plan_and_outputs(case, options, "map")
    if case.stages and not plan.trajectory:
        case.require_last_steps()
    writer = TrajectoryWriter(options.out / "mapped.h5md", overwrite=True)
    outputs.claim([writer.path])
    if not case.stages and not plan.trajectory:
        simulation = simulation_of(case)
        if case.forces:
            simulation.thermo()
        show_mapping(State(simulation, plan.mapping), options.out, with_warnings=True)
        writer.observe(plan.mapping(simulation.system))
        writer.pause()
        return writer
    source, steps = sampled_source(case, plan, outputs, "map")
    show_mapping(State(source, plan.mapping), options.out, with_warnings=True)
    every = plan.every or (outputs.writers["trajectory"][1] if "trajectory" in outputs.writers else None)
    source.observe(writer, interval_for(source, steps, every, plan.temperature), mapping=plan.mapping)
    source.run() if isinstance(source, Trajectory) else source.run(steps)
    return writer
