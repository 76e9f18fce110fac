"""The keys coarsen.states and coarsen.predict: several cases that one model is fitted to, or judged on."""

from dataclasses import dataclass
from pathlib import Path

from hpccg.case.case import Case, Coarsening
from hpccg.fit.friction.settings import Dynamics


@dataclass
class StateCase:
    """One of the cases of a job. It is only judged on, and not fitted to, if it is `predicted`."""

    name: str
    case: Case
    plan: Coarsening
    is_predicted: bool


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
    return StateCase(path.stem, case, own, key == "predict")


def read_states(parent: Case, plan: Coarsening) -> list[StateCase]:
    """The fitted ones first. A case that has a system or a trajectory of its own is a state too. Collective."""
    table, found = plan.table, []
    if parent.system.is_given or plan.trajectory:
        table.get("mapping", dict)
        found.append(StateCase(parent.top.path.stem, parent, plan, False))
    for key in ("states", "predict"):
        for name in table.get(key, list[str], []):
            state = _read(parent, plan, key, table.path.parent / Path(name).expanduser())
            for other in found:
                if (
                    other.case.top.path.resolve() == state.case.top.path.resolve()
                    or other.case.top.values == state.case.top.values
                ):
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
    return found
