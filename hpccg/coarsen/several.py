"""What a job with several states must check before any long run, and how a state that is only judged is measured."""

from collections.abc import Sequence

from hpccg.errors import InputError
from hpccg.fit.fitter import Fitter
from hpccg.fit.friction.settings import Dynamics
from hpccg.fit.structure.base import ForceFit
from hpccg.fit.structure.boltzmann import BoltzmannInversion
from hpccg.fit.structure.given_targets import given_distributions
from hpccg.fit.structure.mean_force import MeanForce
from hpccg.model.model import Model
from hpccg.model.sites import term_sequences
from hpccg.states.state import FEWEST_FRAMES, State
from hpccg.system.system import System

MASS_TOLERANCE = 1e-3


class Prediction(Fitter):
    """Stands in for the fitters at a state that they do not see."""

    def __init__(self, first: Fitter) -> None:
        self._first = first

    def prepare(self, state: State, sites: System) -> None:
        state.scope.given = given_distributions(state.targets or {}, sites, 0.0, f"the state {state.name}")

    def blank(self, model: Model, sites: System) -> Model:
        return (self._first.rehearsal() if isinstance(self._first, ForceFit) else self._first).blank(model, sites)


def require_joint(fitters: Sequence[Fitter], dynamics: Dynamics) -> None:
    """Refuse the fitters that know of one state only."""
    for fitter in fitters:
        if isinstance(fitter, BoltzmannInversion | MeanForce):
            raise InputError(
                f"{fitter.title} fits one state only. For several, use force matching or relative entropy, and refine "
                'with `coarsen.refine.method = "relative-entropy"`.'
            )
    if dynamics.method != "none":
        raise InputError('a friction is fitted at one state only. Set `coarsen.dynamics.method = "none"`.')


def _described(sites: System) -> dict[str, object]:
    """What must agree between two states, by the words for it."""
    return {
        "units": sites.units.name,
        "dimensions": sites.box.dimensions,
        "site types": sites.types,
        **{f"types of {family}": each for family, each in term_sequences(sites).items()},
        "weights of bonded pairs": sites.special["lj"] if sites.count_terms("bonds") else None,
    }


def require_alike(states: Sequence[State]) -> None:
    """One model needs the same sites in each state. Collective."""
    outlines = [state.outline() for state in states]
    first, wanted = states[0], _described(outlines[0])
    for k, (state, sites) in enumerate(zip(states, outlines, strict=True)):
        if any(other.source is state.source for other in states[:k]):
            raise InputError(f"the state {state.name} has the source of an earlier one. Give each state once.")
        if state.has_few_samples():
            raise InputError(f"the state {state.name} has fewer than {FEWEST_FRAMES} frames, too few to fit or judge")
        found = _described(sites)
        for what in wanted | found:
            if found.get(what) != wanted.get(what):
                raise InputError(
                    f"the {what} differ between the states: {first.name} has {wanted.get(what)}, and {state.name} has "
                    f"{found.get(what)}. One model needs the same in each, so change the mappings or the systems."
                )
        if sites.has_masses() and outlines[0].has_masses():
            is_shared = (sites.type_counts() > 0) & (outlines[0].type_counts() > 0)
            masses = zip(sites.types, outlines[0].type_masses(), sites.type_masses(), is_shared, strict=True)
            for name, own, other, counts in masses:
                if counts and abs(other / own - 1) > MASS_TOLERANCE:
                    raise InputError(
                        f"the sites of type {name} have the mass {own:g} in the state {first.name}, but {other:g} in "
                        f"{state.name}, so they are not the same sites. Name the site types in the mappings."
                    )
