"""What the methods that fit a model's conservative forces share."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from hpccg.errors import InputError, positive
from hpccg.fit.fitter import Fitter
from hpccg.forces.table import Table
from hpccg.model.density import DensityTerm
from hpccg.model.model import Model
from hpccg.model.tables import BondedTables, PairTables, as_fitted
from hpccg.model.term import Term
from hpccg.model.three_body import ThreeBodyTerm
from hpccg.observe.base import Accumulator
from hpccg.parallel.messages import log
from hpccg.states.state import State
from hpccg.system.system import System
from hpccg.targets.distributions import governed_families

STRUCTURAL = ("rdf", "bonds", "angles", "dihedrals", "impropers", "chain_size", "profile")
EXACT = 0.999  # the share of the force that a fit explains, above which there is nothing to refine
FORCE_LEFT = 1.0  # at the cutoff, in kT over the cutoff


def fitted_terms(frame: System) -> dict[str, list[str]]:
    """The types of each family that the frame has. The bonds between virtual sites are rigid, and are not fitted."""
    return {family: frame.term_types[family] for family in governed_families(frame)}


def many_body_terms(
    three_body: Mapping[str, float] | None, local_density: Mapping[str, Any] | None, terms: Sequence[Term]
) -> list[Term]:
    """The terms beside the tables that these arguments of a fit ask for."""
    found: list[Term] = [] if three_body is None else [ThreeBodyTerm.to_fit(three_body)]
    if local_density is not None:
        found.append(DensityTerm.to_fit(local_density))
    kinds = [getattr(term, "kind", "") for term in (*found, *terms)]
    if not all(isinstance(term, Term) for term in terms) or not all(kinds) or len(set(kinds)) < len(kinds):
        raise InputError("terms must each be a LinearTerm, with a `kind` that no other has")
    return [*found, *terms]


class ForceFit(Accumulator, Fitter):
    """Takes frames of sites. Once it has one, `sums` holds the `frames` so far and the `term_types` that are fitted."""

    method: ClassVar[str]
    title: ClassVar[str]
    linear: Sequence[Term] = ()  # the terms beside the tables that it fits
    _is_rehearsal = False

    def __init__(self, cutoff: float | None, spacing: float | None) -> None:
        self.cutoff = None if cutoff is None else positive("cutoff", cutoff)
        self.spacing = None if spacing is None else positive("spacing", spacing)

    def _longest_cutoff(self, frame: System) -> float:
        return frame.box.half_width

    def choose_cutoff(self, frame: System) -> float:
        if self.cutoff is None:
            self.cutoff = min(float(f"{2.5 * frame.spacing:.2g}"), self._longest_cutoff(frame))
            self._say("cutoff", self.cutoff)
        return self.cutoff

    def choose_grid(self, frame: System) -> float:
        """Fill in the cutoff and spacing that were left out, raise what can be foreseen, and return the cutoff."""
        cutoff = self.choose_cutoff(frame)
        if self.spacing is None:
            self.spacing = cutoff / 50
            self._say("spacing", self.spacing)
        return cutoff

    def _say(self, name: str, value: float) -> None:
        if not self._is_rehearsal:
            log.info("chose the %s %g for %s", name, value, self.title)

    def rehearsal(self) -> Self:
        """A copy whose choices do not last, since the box may change before the first sample."""
        rehearsal = copy.copy(self)
        rehearsal._is_rehearsal = True
        return rehearsal

    def prepare(self, state: State, sites: System) -> None:
        self.rehearsal().choose_grid(sites)

    def blank(self, model: Model, sites: System) -> Model:
        def flat(end: float) -> Any:
            return as_fitted(Table(np.linspace(0.0, end, 4), np.zeros(4), np.zeros(4)))

        cutoff = self.rehearsal().choose_grid(sites)
        spans = {"bonds": sites.box.half_width, "angles": 180.0}
        pairs = {pair: flat(cutoff) for pair in itertools.combinations_with_replacement(sites.types, 2)}
        bonded = {
            family: {name: flat(spans.get(family, 360.0)) for name in names}
            for family, names in fitted_terms(sites).items()
        }
        zeros = [np.zeros(len(term.unknowns(sites.types))) for term in self.linear]
        linear = [term.fitted(sites.types, each, each) for term, each in zip(self.linear, zeros, strict=True)]
        return model.with_parts(PairTables(pairs), BondedTables(bonded), *linear)

    def watch(self, state: State) -> None:
        if state.is_sampled:
            state.observe(self)

    def reach(self, sites: System) -> float:
        return self.choose_grid(sites)

    def grid_entries(self, explained: float) -> dict[str, Any]:
        """What report.json says of any such fit."""
        grid = {"cutoff": self.cutoff, "spacing": self.spacing}
        own = (self.settings() or {}) | {"method": self.method, "explained": explained} | grid
        return {"frames": self.sums.get("frames", 0), "fit": own, "settings": grid}

    def grid_words(self, length: str) -> str:
        apart = f"{self.spacing:g} {length} apart" if self.spacing else "that widen with the distance"
        return f"{apart}, to {self.cutoff:g} {length}"


def advice_to_refine(target: str, is_refinable: bool) -> str:
    """For forces that were matched, and not refined."""
    if target not in STRUCTURAL:
        return ""
    if is_refinable:
        return "Matched forces need not give the right structure. Set `coarsen.refine = true`."
    return "Try a longer `coarsen.forces.cutoff`, a finer `coarsen.forces.spacing`, or `coarsen.forces.three_body`."


def aim_at_pressure(state: State, pressure: float | bool, table: str) -> None:
    """For the key `pressure` of this table of a case: a number, or whether to take the fine system's."""
    if pressure is True and not (state.is_live and state.is_sampled):
        raise InputError(
            f"`{table}.pressure = true` takes the pressure of a fine run, and there is none. Give a number."
        )
    if not isinstance(pressure, bool):
        state.scope.pressure = pressure


def is_exact(guide: Fitter | None, model: Model) -> bool:
    """Whether the forces that `guide` matched leave nothing to refine."""
    return getattr(guide, "method", "") == "force-matching" and model.explained > EXACT


def is_refinable(state: State) -> bool:
    """Rings and virtual sites have no inversion."""
    return not (state.beads or state.mapping.settings().get("virtual_sites"))


def cutoff_warnings(model: Model, kt: float) -> list[str]:
    """For each pair whose matched force has not died away at the cutoff."""
    found = []
    for pair, table in model.pairs.items():
        last = (table.r > 0.95 * table.r[-1]) & (table.r <= table.trusted[1])
        if last.any():
            force, error = abs(table.force[last].mean()), np.nan_to_num(table.error[last]).mean()
            if force > max(FORCE_LEFT * kt / table.r[-1], 3 * error):
                found.append(
                    f"the force of the pair {'-'.join(pair)} is still {force:.2g} at the cutoff, which is too short. "
                    "Raise `coarsen.forces.cutoff`."
                )
    return found
