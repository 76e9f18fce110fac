"""Iterative Boltzmann inversion: Reith, Pütz and Müller-Plathe, J. Comput. Chem. 24, 1624 (2003)."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpccg.errors import InputError, finite, not_negative, one_of, positive, whole
from hpccg.fit.fitter import Account, only_state
from hpccg.fit.runner import Runner
from hpccg.fit.structure.base import STRUCTURAL, ForceFit, aim_at_pressure, fitted_terms
from hpccg.fit.structure.distributions import Histograms
from hpccg.fit.structure.given_targets import checked_targets, given_distributions, reach_of_targets
from hpccg.fit.structure.inversion import Inversion
from hpccg.fit.structure.inverted import Inverted
from hpccg.forces.base import fingerprint, key_text
from hpccg.model.model import Model
from hpccg.states.state import State
from hpccg.system.system import System
from hpccg.targets.distributions import longest_bond
from hpccg.targets.given import Distribution, Key
from hpccg.targets.stretch import Stretch

MOST_NODES = 5000


class BoltzmannInversion(ForceFit):
    """Finds the potentials whose RDFs, and distributions of bonds, angles and dihedrals, are those of a target.

    Give it to `coarse_grain`. Each iteration runs the model, and adds kT ln(g / g_target) to each potential. It needs
    no forces in the frames. Pairs that the sites' `special` weights exclude are left out of the RDFs.

    Args:
        cutoff: the range of the pair potentials, which is rounded to the spacing. By default as for `ForceMatching`.
        spacing: of their nodes, and of the bins centred on those. By default that of the `targets`, or cutoff / 50.
        targets: in place of the sampled ones. Under "pairs", "bonds", "angles" or "dihedrals", for each type or pair of
            types, the centres of bins and their values, as from `read_distribution`. Angles are in degrees.
        iterations: at most so many.
        steps: of each, of which the first fifth is discarded.
        tolerance: it ends once no RDF differs by more, nor any other distribution over its peak.
        update: "hnc" allows for the answer of the other sites, and needs far fewer iterations than "plain".
        damping: scales the update. By default 1, or 0.5 for several "plain" ones. It falls whenever the error grows.
        pressure: a pressure to reach too, by adding a ramp to the pair potentials; or True for the fine system's.
        dt: the time step. By default, from the stiffest force.
    """

    by_slice = True
    method, title = "ibi", "Boltzmann inversion"
    table = "coarsen.forces"  # of a case, where its keys are

    def __init__(
        self,
        cutoff: float | None = None,
        spacing: float | None = None,
        *,
        targets: Mapping[str, Mapping[Any, Any]] | None = None,
        iterations: int = 30,
        steps: int = 10_000,
        tolerance: float = 0.01,
        update: str = "hnc",
        damping: float | None = None,
        pressure: float | bool = False,
        dt: float | None = None,
    ) -> None:
        super().__init__(cutoff, spacing)
        self.iterations, self.steps = whole("iterations", iterations, 0), whole("steps", steps, 100)
        self.tolerance, self.dt = not_negative("tolerance", tolerance), None if dt is None else positive("dt", dt)
        self.update = one_of("update", update, ("hnc", "plain"))
        self.damping = None if damping is None else positive("damping", damping)
        self.pressure = pressure if isinstance(pressure, bool) else finite("pressure", pressure)
        self.targets = checked_targets(targets)
        if self.spacing is None and self.targets.get("pairs"):
            self.spacing = max(float(f"{np.median(np.diff(x)):.6g}") for x, _ in self.targets["pairs"].values())
        self._asked = {"method": self.method, "cutoff": cutoff, "spacing": spacing}
        self._histograms: Histograms | None = None
        self._inversion: Inversion | None = None

    def settings(self) -> dict[str, Any]:
        return self._asked

    def facts(self) -> dict[str, Any]:
        """What the iterations depend on. Their number and the tolerance may change at a restart."""
        tables = {
            f"{family} {key_text(name)}": fingerprint(*entry)
            for family, each in self.targets.items()
            for name, entry in each.items()
        }
        return (
            self._asked
            | {name: getattr(self, name) for name in ("steps", "update", "damping", "pressure", "dt")}
            | {"targets": tables}
        )

    def _longest_cutoff(self, frame: System) -> float:
        return min(0.95 * frame.box.half_width - (self.spacing or 0.0), reach_of_targets(self.targets))

    def choose_grid(self, frame: System) -> float:
        if "half_bond" in frame.particles:
            raise InputError('ibi does not fit virtual sites. Use method = "force-matching".')
        cutoff = super().choose_grid(frame)
        assert self.spacing
        nodes = math.floor(cutoff / self.spacing + 1e-6)
        if not 4 <= nodes <= MOST_NODES:
            raise InputError(
                f"ibi: the cutoff {cutoff:g} must be 4 to {MOST_NODES} times the spacing {self.spacing:g}. "
                "Check their units."
            )
        self.cutoff = float(f"{nodes * self.spacing:.12g}")
        if self.cutoff + 0.5 * self.spacing > frame.box.half_width * (1 + 1e-9):
            raise InputError(
                f"ibi: the last bin, at the cutoff {self.cutoff:g}, reaches past half the box, "
                f"{frame.box.half_width:g}. Shorten it."
            )
        self._given(frame)
        return self.cutoff

    def histograms(self, sites: System, label: str = "") -> Histograms:
        """An observer for these sites, or for a model of them. Collective."""
        if self._histograms:
            return Histograms(*self._histograms.arguments, label=label)  # type: ignore[misc]
        cutoff, families, longest = self.choose_grid(sites), list(fitted_terms(sites)), None
        assert self.spacing
        if "bonds" in families:
            longest = float(f"{3 * longest_bond(sites):.2g}")
        self._histograms = Histograms(cutoff, self.spacing, longest, families)
        return self.histograms(sites, label)

    def observe(self, frame: System) -> None:
        if not self.sums:
            self.histograms(frame)
            self.sums.update(frames=0, term_types=fitted_terms(frame))
        assert self._histograms
        self._histograms.observe(frame)
        self.sums["frames"] += 1

    def state(self) -> dict[str, Any]:
        return self.sums | (
            {"arguments": self._histograms.arguments} | self._histograms.state()
            if self.sums and self._histograms
            else {}
        )

    def restore(self, state: dict[str, Any]) -> None:
        super().restore({name: state[name] for name in ("frames", "term_types") if state})
        if state:
            self._histograms, (self.cutoff, self.spacing) = Histograms(*state["arguments"]), state["arguments"][:2]
            self._histograms.restore(state)

    def _given(self, sites: System) -> dict[Key, Distribution]:
        return given_distributions(self.targets, sites, self.cutoff or 0.0, "ibi")

    def potentials(self, sites: System, kt: float, given: Mapping[Key, Distribution] | None = None) -> list[Inverted]:
        """The potentials of mean force, from which the iterations start. Collective."""
        self.histograms(sites)
        assert self._histograms and self.cutoff and self.spacing
        targets = (self._histograms.found(sites.box.dimensions) if self.sums else {}) | self._given(sites)
        targets |= given or {}
        members = dict(zip(sites.types, sites.type_counts(), strict=True))
        wanted: list[Key] = [
            ("pairs", (a, b))
            for a, b in itertools.combinations_with_replacement(sites.types, 2)
            if members[a] and members[b]
        ]
        for family, names in fitted_terms(sites).items():
            used = sites.comm.sum(np.bincount(sites.terms(family)[:, 0], minlength=len(names)))
            wanted += [(family, name) for name, count in zip(names, used, strict=True) if count]
        for family, name in (key for key in wanted if key not in targets):
            raise InputError(
                f"ibi: there is no target for {family[:-1]} {key_text(name)}. "
                f"Add targets.{family}.{key_text(name)}, or frames to sample."
            )
        return [Inverted(*key, targets[key], self.cutoff, self.spacing, kt, sites.box.dimensions) for key in wanted]

    def prepare(self, state: State, sites: System) -> None:
        rehearsal = self.rehearsal()
        rehearsal.choose_grid(sites)
        state.scope.given = rehearsal._given(sites)
        aim_at_pressure(state, self.pressure, self.table)

    def invert(self, model: Model, state: State, runner: Runner, base: Model | None) -> Model:
        """Iterate from the potentials of mean force, or from the `base`."""
        pressure = state.scope.pressure
        if self.pressure is True:
            pressure = state.fitted.observers["pressure"].result()[0]  # type: ignore[attr-defined]
        inversion = Inversion(self, state, pressure, model, base)
        inversion.run(runner)
        self._inversion = inversion
        return inversion.model()

    def fit(self, model: Model, states: Sequence[State], runner: Runner) -> Model:
        return self.invert(model, only_state(states, self.title), runner, None)

    def aims(self) -> set[str]:
        return set() if self.pressure is False else {"pressure"}

    def advice(self, target: str) -> str:
        if self._inversion is None or target not in (*STRUCTURAL, "pressure"):
            return ""
        return self._inversion.advice()

    def account(self, fine: Stretch, model: Stretch | None) -> Account:
        assert self._inversion
        account, entries = self._inversion.account(fine.scope.units), self.grid_entries(math.nan)
        entries["fit"] |= account.entries
        nodes = self.grid_words(fine.scope.units.length)
        rows = {"Forces": f"iterative Boltzmann inversion, with nodes {nodes}"} | account.rows
        return Account(entries, rows, account.figures, account.warnings)
