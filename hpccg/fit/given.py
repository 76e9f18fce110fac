"""A model that is judged as it is, with no fit."""

from collections.abc import Sequence

from hpccg.errors import InputError
from hpccg.fit.fitter import Account, Fitter
from hpccg.fit.runner import Runner
from hpccg.model.model import Model
from hpccg.states.state import State
from hpccg.system.system import System
from hpccg.targets.stretch import Stretch


class GivenModel(Fitter):
    """Stands where the fitter of the forces would, and gives a model that was made before."""

    method = "model"

    def __init__(self, model: Model) -> None:
        if not model.pairs:
            raise InputError("the model to judge has no pair forces. Give one that `coarse_grain` made.")
        self.model = model

    def settings(self) -> dict[str, str]:
        return {"method": self.method}

    def prepare(self, state: State, sites: System) -> None:
        state.keeps_charges = any(force.with_charges for force in self.model.forces())
        self.model.adopt(sites)

    def blank(self, model: Model, sites: System) -> Model:
        return model.with_parts(*self.model.parts)

    def reach(self, sites: System) -> float:
        return max(float(table.r[-1]) for table in self.model.pairs.values())

    def fit(self, model: Model, states: Sequence[State], runner: Runner) -> Model:
        for state in states:
            state.sites = self.model.adopt(state.sites)
        given = model.with_parts(*self.model.parts)
        given.dt, given.explained = self.model.dt, self.model.explained
        return given

    def advice(self, target: str) -> str:
        return "Fit a model at this state: remove `coarsen.forces`."

    def account(self, fine: Stretch, model: Stretch | None) -> Account:
        entries = {"frames": fine.frames, "fit": {"method": self.method, "explained": self.model.explained}}
        return Account(entries, {"Forces": "those of a model that was made before, with no fit"})
