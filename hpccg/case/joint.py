"""The job of a case with several states. Each keeps its log and its checkpoints in a folder of its own."""

import gc
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpccg.case.case import Case, Coarsening
from hpccg.case.outputs import Options, Outputs
from hpccg.case.sources import (
    claimed_outputs,
    pipeline_of,
    plan_and_outputs,
    sampled_source,
    state_of,
    unsampled_state,
)
from hpccg.case.states import StateCase, read_states
from hpccg.coarsen.pipeline import CoarseGrained, result_files
from hpccg.parallel.messages import log
from hpccg.parallel.shares import Shares
from hpccg.states.state import State


def _options_of(each: StateCase, options: Options) -> Options:
    return replace(options, out=options.out / "states" / each.name)


def _rehearse(case: Case, plan: Coarsening, cases: list[StateCase], out: Path) -> None:
    """Raise what can be foreseen before the first stage of any state. Collective."""
    states = list(map(unsampled_state, cases))
    with plan.table.blamed("states"):
        pipeline_of(case, plan, states, out).rehearse(states)


def _prepared(each: StateCase, outputs: Outputs) -> State:
    log.info("preparing the state %s", each.name)
    return state_of(each, *sampled_source(each.case, each.plan, outputs, "coarsen"))


def _sample_side_by_side(path: Path, shares: Shares, options: Options) -> None:
    """Take the fine run of each state to its end on a share of the ranks. What it measured is in its checkpoint."""
    case = Case(path, shares.comm)
    plan = plan_and_outputs(case, options, "coarsen")[0]
    cases, states = read_states(case, plan), dict[int, State]()

    def prepare(task: int) -> None:
        each = cases[task]
        outputs = plan_and_outputs(each.case, replace(_options_of(each, options), restart=True), "coarsen")[1]
        outputs.checkpoint.at_end = True
        states[task] = _prepared(each, outputs)

    shares.run(prepare)
    pipeline = pipeline_of(case, plan, list(states.values()), options.out)
    agreed: dict[str, Any] = {}

    def begin(task: int) -> dict[str, Any]:
        pipeline.rehearse([states[task]])
        states[task].agreed = agreed
        states[task].plan()
        if task == 0:
            pipeline.watch(states[task])
        return agreed

    def sample(task: int) -> None:
        if task > 0:
            pipeline.watch(states[task])
        pipeline.sample(states[task])

    agreed.update(shares.run(begin)[0])
    shares.run(sample)


def coarsen_states(case: Case, plan: Coarsening, options: Options) -> CoarseGrained:
    """Collective."""
    cases, results = read_states(case, plan), case.comm.on_root(lambda: result_files(options.out))
    _rehearse(case, plan, cases, options.out)
    outputs = [
        claimed_outputs(each.case, _options_of(each, options), [] if k else results) for k, each in enumerate(cases)
    ]
    if plan.is_side_by_side and case.comm.size > 1:
        log.info("the states run side by side, and only the first shows its progress")
        _sample_side_by_side(case.top.path, Shares(case.comm, len(cases)), options)
        gc.collect()  # so that each share lets go of the locks on its checkpoints
        case.comm.barrier()
        for own in outputs:
            own.checkpoint.restart = True
    states = list(map(_prepared, cases, outputs))
    return pipeline_of(case, plan, states, options.out).run(states, plan.is_side_by_side)
