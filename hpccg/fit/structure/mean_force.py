"""The mean force between two sites: Lei, Caswell and Karniadakis, Phys. Rev. E 81, 026704 (2010)."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.basis import Basis
from hpccg.errors import InputError, SimulationError, positive
from hpccg.fit.fitter import Account, only_state
from hpccg.fit.runner import Runner
from hpccg.fit.structure.base import ForceFit, advice_to_refine, cutoff_warnings
from hpccg.fit.structure.design import SUBDIVISIONS, Spline
from hpccg.fit.structure.solve import pseudo_inverse, warnings_about
from hpccg.fit.structure.tables import Curve, pair_table
from hpccg.model.model import Model
from hpccg.observe.base import add_to_blocks, jackknife
from hpccg.observe.site_pairs import PairSplitter
from hpccg.parallel.messages import log
from hpccg.states.state import State
from hpccg.system.system import System
from hpccg.system.units import units_named
from hpccg.targets.stretch import Stretch

MOST_BINS = 10**6
STIFFNESS = 0.1  # the weight of a spline's second differences, in samples


class MeanForce(ForceFit):
    """The mean, at each distance, of the force that the atoms of one site exert on those of another.

    It gives the fine system's pressure wherever the model has its RDF. The sites may not be bonded, and a
    `Trajectory` must know its `forces`. `cutoff` and `spacing` are as for `ForceMatching`.
    """

    method, title = "mean-force", "the mean force"

    def __init__(self, cutoff: float | None = None, spacing: float | None = None) -> None:
        super().__init__(cutoff, spacing)
        self._asked = {"method": self.method, "cutoff": cutoff, "spacing": spacing}
        self._split: PairSplitter | None = None

    def settings(self) -> dict[str, Any]:
        return self._asked

    def choose_grid(self, frame: System) -> float:
        cutoff = super().choose_grid(frame)
        if self._basis().intervals * SUBDIVISIONS * len(frame.types) ** 2 > MOST_BINS:
            raise InputError(f"the mean force: the spacing {self.spacing:g} needs too many bins. Widen it.")
        return cutoff

    def _basis(self) -> Basis:
        assert self.cutoff and self.spacing
        return Basis.covering(0.0, self.cutoff, self.spacing, 3)

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if state:
            self.cutoff, self.spacing = state["cutoff"], state["spacing"]

    def observe(self, frame: System) -> None:
        self._split = self._split or PairSplitter(self.choose_grid(frame), self.title)
        sums, pairs, basis, members = self.sums, self._split(frame), self._basis(), frame.type_counts().astype(float)
        bins, kinds = SUBDIVISIONS * basis.intervals, len(members) * (len(members) + 1) // 2
        place = pairs.kinds * bins + np.minimum((pairs.r * (bins / basis.end)).astype(int), bins - 1)
        along = np.einsum("pd,pd->p", pairs.force, pairs.e)
        tallies = [np.bincount(place, each, kinds * bins) for each in (None, pairs.r, along, along**2)]
        add_to_blocks(sums, frame.comm.sum(np.array(tallies, float)).reshape(4, kinds, bins))
        density = (np.outer(members, members) - np.diag(members * (members + 1) / 2)) / frame.box.volume
        sums.update(cutoff=self.cutoff, spacing=self.spacing, types=frame.types, term_types={}, units=frame.units.name)
        sums.update(
            dimensions=frame.box.dimensions,
            pair_density=sums.get("pair_density", 0.0) + density[np.triu_indices(len(members))],
        )

    def _curve(self, kind: int) -> tuple[Curve, Any]:
        """The spline through the bins, and the function that gives its coefficients from any mean sample."""
        basis, frames, (count, r, total, squares) = (
            self._basis(),
            self.sums["frames"],
            self.sums["blocks"].sum(axis=0)[:, kind],
        )
        used = count > 0
        r = r[used] / count[used]
        design, bend = basis.design(r), np.diff(np.eye(basis.size), 2, axis=0)
        stiffness = STIFFNESS * bend.T @ bend

        def coefficients(mean: NDArray) -> NDArray:
            weights, forces = frames * mean[[0, 2], kind][:, used]
            return pseudo_inverse((design.T * weights) @ design + stiffness) @ (forces @ design)

        values, inverse = (
            coefficients(self.sums["blocks"].sum(axis=0) / frames),
            pseudo_inverse((design.T * count[used]) @ design + stiffness),
        )
        fitted = design @ values
        scatter = np.maximum(squares[used] - 2 * fitted * total[used] + count[used] * fitted**2, 0.0)
        return Curve(
            basis, values, inverse @ (design.T * scatter) @ design @ inverse, count, (r[0], r[-1])
        ), coefficients

    def solve(self, temperature: float) -> Model:
        """The model. The temperature sets how firm the walls are where nothing was sampled."""
        sums, basis, model = self.sums, self._basis() if self.sums else None, Model()
        if basis is None:
            raise SimulationError("the mean force has seen no frames. Observe it in a run or a trajectory first.")
        kt, totals = (
            positive("temperature", temperature) * units_named(sums["units"]).boltzmann,
            sums["blocks"].sum(axis=0),
        )
        if not totals[0].any():
            raise InputError(
                f"the mean force: no two sites came within the cutoff {self.cutoff:g}. Check it and its units."
            )
        for kind, pair in enumerate(itertools.combinations_with_replacement(sums["types"], 2)):
            term, count = Spline("pairs", pair, basis, 0), totals[0, kind].sum()
            curve, coefficients = self._curve(kind) if count else (None, None)
            table = model.pairs[pair] = pair_table(
                term, curve, sums["cutoff"], sums["pair_density"][kind], sums["dimensions"], kt
            )
            table.error = np.full(len(table.r), np.nan)
            if count:
                inside = (table.r >= table.trusted[0]) & (table.r <= table.trusted[1])
                design = basis.design(table.r[inside])
                table.error[inside] = jackknife(sums, lambda mean, fit=coefficients, at=design: at @ fit(mean))[1]  # type: ignore[misc]
            elif sums["pair_density"][kind]:
                model.warnings.append(
                    f"{term.label} was never seen within the cutoff. Its table is a plain wall, not a fit."
                )
            model.warnings += warnings_about(term, count, 0, count > 0)
        model.explained = float((totals[2] ** 2 / np.maximum(totals[0], 1)).sum() / (totals[3].sum() or 1.0))
        for warning in model.warnings:
            log.warning("%s", warning)
        model.units, model.temperature = sums["units"], temperature
        return model

    def prepare(self, state: State, sites: System) -> None:
        if state.beads:
            raise InputError("a path integral has no pair forces of its own. Fit it by force matching or inversion.")
        PairSplitter(self.rehearsal().choose_grid(sites), self.title).check(sites)

    def fit(self, model: Model, states: Sequence[State], runner: Runner) -> Model:
        state = only_state(states, self.title)
        matched = state.sites.comm.on_root(lambda: self.solve(state.temperature))
        model = model.with_parts(*matched.parts)
        model.explained, model.warnings = matched.explained, model.warnings + matched.warnings
        self._explained, self._warnings = matched.explained, cutoff_warnings(matched, state.scope.kt)
        return model

    def advice(self, target: str) -> str:
        return advice_to_refine(target, is_refinable=True)

    def account(self, fine: Stretch, model: Stretch | None) -> Account:
        knots = self.grid_words(fine.scope.units.length)
        rows = {"Forces": f"the mean force between two sites, on splines with knots {knots}"}
        return Account(self.grid_entries(self._explained), rows, warnings=self._warnings)
