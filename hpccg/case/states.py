"""The keys coarsen.states and coarsen.predict: several cases that one model is fitted to, or judged on."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpccg.case.case import Case, Coarsening
from hpccg.fit.entropy.fitter import RelativeEntropy
from hpccg.fit.friction.settings import Dynamics


@dataclass
class StateCase:
    """One of the cases of a job. `targets` are its own files of distributions, if it is one of several."""

    name: str
    case: Case
    plan: Coarsening
    is_predicted: bool
    targets: Any = None


def _read(parent: Case, plan: Coarsening, key: str, path: Path) -> StateCase:
    with plan.table.blamed(key):
        case = Case(path, parent.comm, plan.table)
    own = case.coarsening
    assert own
    if own.has_states:
        raise own.table.error("a state cannot have states of its own. List them all in one case.")
    if case.units != parent.units and "units" in parent.top.values:
        raise plan.table.error(
            f"{path} is in {case.units} units, but this case in {parent.units}. Change `units`.", key
        )
    targets = getattr(own.fit, "targets", None)
    if targets and key == "states" and not isinstance(plan.fit, RelativeEntropy):
        setting = '`coarsen.forces.method = "relative-entropy"`'
        raise plan.table.error(f"{path.name} has files of distributions in place of frames. Set {setting}.", key)
    return StateCase(path.stem, case, own, key == "predict", targets)


def _are_the_same(case: Case, other: Case) -> bool:
    """Cases with the same text differ if they lie in other folders, and so name other files."""
    files, others = ([path.resolve() for path in each.inputs[1:]] for each in (case, other))
    return case.top.values == other.top.values and files == others


def read_states(parent: Case, plan: Coarsening) -> list[StateCase]:
    """The fitted ones first. A case that has a system or a trajectory of its own is a state too. Collective."""
    table, found = plan.table, []
    if parent.system.is_given or plan.trajectory:
        table.get("mapping", dict)
        found.append(StateCase(parent.top.path.stem, parent, plan, False, getattr(plan.fit, "targets", None)))
    elif plan.has_targets:
        raise table.error("files of distributions belong to one state. Move `targets` into its case.", "forces")
    for key in ("states", "predict"):
        for name in table.get(key, list[str], []):
            state = _read(parent, plan, key, table.path.parent / Path(name).expanduser())
            for other in found:
                if _are_the_same(other.case, state.case):
                    raise table.error(
                        f"{name} is the same case as {other.case.top.path.name}. List each state once.", key
                    )
                if other.name == state.name:
                    raise table.error(f"two states would both be called {state.name!r}. Rename one file.", key)
                if other.case.units != state.case.units:
                    raise table.error(
                        f"{name} is in {state.case.units} units, but {other.name} in {other.case.units}", key
                    )
            found.append(state)
    fitted = [state for state in found if not state.is_predicted]
    if not fitted:
        raise table.error(
            "there is nothing to fit. Give this case a system, or list cases in `coarsen.states`.", "predict"
        )
    if len(fitted) > 1 and "dynamics" not in table.values:
        plan.dynamics = Dynamics("none")
    for each in found:  # how the model is made is for the parent to say
        each.plan.fit, each.plan.refine = plan.fit, plan.refine
        each.plan.dynamics, each.plan.check = plan.dynamics, plan.check
    return found
