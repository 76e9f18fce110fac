"""A fitter: something that makes a model better, from what was measured on its states."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from hpccg.errors import InputError
from hpccg.model.model import Model
from hpccg.model.plots import Figure
from hpccg.states.state import State
from hpccg.system.system import System
from hpccg.targets.stretch import Stretch

if TYPE_CHECKING:
    from hpccg.fit.runner import Runner


@dataclass
class Account:
    """What a fitter tells the report: its `entries` in report.json, and its `rows` in the table of how it was made."""

    entries: dict[str, Any] = field(default_factory=dict)
    rows: dict[str, str] = field(default_factory=dict)
    figures: list[Figure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Fitter:
    """One step of `coarse_grain`. Only `fit` must be written. Every method is collective.

    The methods are called in the order in which they stand here, those before `fit` once for each state.
    """

    def prepare(self, state: State, sites: System) -> None:
        """Before the fine run: raise what can be foreseen from these sites, and tell the state what is wished of it."""

    def blank(self, model: Model, sites: System) -> Model:
        """The model with stand-ins for the terms that this adds, so that its files can be tried before the fine run."""
        return model

    def watch(self, state: State) -> None:
        """Add the observers that the fit needs, with `state.observe`."""

    def reach(self, sites: System) -> float | None:
        """The range of the pair forces that it fits, which the RDFs must cover."""
        return None

    @property
    def tunes_by_runs(self) -> bool:
        """Whether it adjusts the model until its runs match, so that an honest verdict needs frames held out."""
        return False

    def fit(self, model: Model, states: Sequence[State], runner: "Runner") -> Model:
        """A better model. The one that it is given must stay as it is."""
        raise NotImplementedError

    def aims(self) -> set[str]:
        """The names of the optional targets, such as "pressure", that count towards the verdict on its account."""
        return set()

    def advice(self, target: str) -> str:
        """What to change in the case if this target is missed."""
        return ""

    def account(self, fine: Stretch, model: Stretch | None) -> Account:
        """`fine` is the stretch that judged the model, and `model` its run, if it had one."""
        return Account()


def only_state(states: Sequence[State], method: str) -> State:
    if len(states) > 1:
        raise InputError(
            f"{method} fits one state, and not {len(states)}. Use force matching, or "
            '`coarsen.forces.method = "relative-entropy"`.'
        )
    return states[0]
