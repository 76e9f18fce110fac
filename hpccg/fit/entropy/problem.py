"""The unknowns of a relative-entropy fit, what the fine system gives for each, and the model that they make."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.fit.entropy.fluid import Fluid
from hpccg.fit.entropy.moments import POWERS, Layout
from hpccg.fit.entropy.newton import Constraint, Expansion
from hpccg.fit.entropy.potential import EDGE_SAMPLES, SplinePotential
from hpccg.fit.entropy.reference import MOST_FRAMES, Reference, counts_of, ideal_counts
from hpccg.fit.structure.support import seldom_seen
from hpccg.model.entropy import EntropyTerm
from hpccg.model.model import Model
from hpccg.model.tables import FittedTable, label_of
from hpccg.model.term import Term
from hpccg.model.time_step import safe_time_step
from hpccg.states.state import State
from hpccg.targets.given import Key

ROUGHNESS = 0.3  # in kT: the third difference of the coefficients that the fit may add with no evidence
FEWEST_SAMPLES = 10 * EDGE_SAMPLES  # of a pair or a term, for it to be fitted
SELDOM_STEP = 2.0  # times the safe time step, for the far tails of a potential
NORM_DOUBT = 1.0  # of an RDF from a file, times the number of sites
WELL_SAMPLED = 0.02  # of the largest ideal count, for a column to count in the error of an RDF


class Problem:
    """The unknowns are the coefficients of each spline, then those of the `others`, and with several temperatures the
    change of each spline's over their range. Making one is collective.

    Args:
        base: the model that the fit starts from, and whose other terms it keeps.

    Attributes:
        matrix: gives the columns A from a frame's moments.
        warnings: name what could not be fitted.
    """

    def __init__(
        self,
        layout: Layout,
        states: Sequence[State],
        references: Sequence[Reference],
        base: Model,
        others: Sequence[Term],
    ) -> None:
        from scipy import sparse

        self.layout, self.states, self.others, self._base = layout, states, others, base
        temperatures = [state.temperature for state in states]
        assert base.temperature
        self._middle, self._span = base.temperature, max(temperatures) - min(temperatures)
        self.kt = states[0].sites.units.boltzmann * self._middle
        self._ideal = [{key: ideal_counts(key, layout, state) for key in layout.places} for state in states]
        self._fluids = [Fluid(layout, *each) for each in zip(states, references, strict=True)]
        self.warnings: list[str] = []
        self._fixed: dict[Key, FittedTable] = {}
        self.potentials = self._potentials(references)
        ends = np.cumsum([0, *(each.size for each in self.potentials)]).tolist()
        self._places = [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        self._splines = ends[-1]
        self._columns = self._splines + layout.others.stop - layout.others.start
        matrix = sparse.lil_matrix((self._columns, layout.size))
        for each, place in zip(self.potentials, self._places, strict=True):
            matrix[place, layout.places[each.family, each.name]] = each.from_moments()
        matrix[self._splines :, layout.others] = np.eye(self._columns - self._splines)
        self.matrix, self._references = matrix.tocsr(), references
        self.holds_pressure = any(each.pressure for each in references)
        self.start = self._first_guess()
        self._prior = self._smoothness() + self._doubt_of_norms()

    def _counts(self, reference: Reference, key: Key) -> NDArray:
        return counts_of(reference, self.layout, key)

    def _table_of(self, key: Key) -> FittedTable | None:
        if key[0] == "dihedrals" and self._base.fade_from:
            return None  # matched forces say little of it, since the few nearly straight angles outweigh all others
        tables: dict = self._base.pairs if key[0] == "pairs" else self._base.terms.get(key[0], {})
        return tables.get(key[1])

    def _potentials(self, references: Sequence[Reference]) -> list[SplinePotential]:
        found = []
        for key in self.layout.places:
            counts = np.sum([each.frames * self._counts(each, key) for each in references], axis=0)
            ideal = np.sum([each.frames * own[key] for each, own in zip(references, self._ideal, strict=True)], axis=0)
            grid = self.layout.grids[key[0]]
            if counts.sum() >= FEWEST_SAMPLES:
                found.append(SplinePotential(*key, grid, counts, ideal, self.kt, self.layout.pair_stride))
            elif key[0] == "pairs":
                self._fixed[key], warning = seldom_seen(key[1], self._table_of(key), grid.end, counts, ideal, self.kt)
                self.warnings += [warning] if ideal.any() else []
            elif ideal.any():
                raise InputError(
                    f"the {label_of(*key)} has only {counts.sum():.0f} samples, too few to fit. Sample for longer."
                )
        if not found:
            raise InputError("relative entropy: hardly any two sites came within the cutoff. Check it, and its units.")
        return found

    def softening(self, step: NDArray, frames: Sequence[NDArray]) -> float:
        """How far this step would take the model towards demixing or cavitation at any state, as a share of the way."""
        shares = []
        for k, (state, own) in enumerate(zip(self.states, frames, strict=True)):
            surplus = own[:, :-1].mean(axis=0) - self.matrix @ self._references[k].mean
            change, misfits, changes = self._jacobian(state) @ step / state.scope.kt, {}, {}
            for each, place in zip(self.potentials, self._places, strict=True):
                key = each.family, each.name
                if each.family == "pairs" and self._ideal[k][key].all():
                    values = each.on_grid * (each.grid.centres > each.low)[:, None]
                    misfits[key] = values @ (surplus[place] / (self._ideal[k][key] @ values))
                    changes[key] = values @ change[place]
            shares.append(self._fluids[k].softening(misfits, changes))
        return max(shares)

    def _first_guess(self) -> NDArray:
        indirect, splines = self._fluids[0].indirect_correlations(), []
        for each in self.potentials:
            key = each.family, each.name
            splines.append(each.first_guess(self._table_of(key), indirect.get(key)))
        own = {term.kind: term for term in self._base.parts}
        others = [term.values_in(own.get(term.kind), self.layout.types) for term in self.others]
        return np.concatenate([*splines, *others, np.zeros(self._splines if self._span else 0)])

    def _jacobian(self, state: State) -> NDArray:
        identity = np.eye(self._columns)
        if not self._span:
            return identity
        return np.hstack([identity, identity[:, : self._splines] * (state.temperature - self._middle) / self._span])

    def _smoothness(self) -> NDArray:
        """The Hessian of a prior which holds the change of each spline smooth, where the data are too few to."""
        prior = np.zeros((len(self.start),) * 2)
        for offset in (0, self._columns) if self._span else (0,):
            for each, place in zip(self.potentials, self._places, strict=True):
                own, differences = slice(place.start + offset, place.stop + offset), each.differences(3)
                prior[own, own] = differences.T @ differences / (ROUGHNESS * self.kt) ** 2
        worth = sum(
            min(each.frames, MOST_FRAMES) * state.sites.size
            for each, state in zip(self._references, self.states, strict=True)
        )
        return prior * self.states[0].sites.size * len(self.states) / worth

    def _doubt_of_norms(self) -> NDArray:
        """The Hessian of a prior for RDFs from files, whose height is unsure by one over the number of sites.

        Programs normalise differently, and the file's box is not the model's. Without this, the fit would chase that
        difference with a long tail that makes the liquid rigid, or lets it cavitate.
        """
        prior = np.zeros((len(self.start),) * 2)
        for state, reference in zip(self.states, self._references, strict=True):
            means, counts = (
                self.matrix @ reference.mean,
                dict(zip(self.layout.types, state.sites.type_counts(), strict=True)),
            )
            for each, place in zip(self.potentials, self._places, strict=True):
                if each.family == "pairs" and ("pairs", each.name) in state.scope.given:
                    doubt = NORM_DOUBT / max(math.sqrt(counts[each.name[0]] * counts[each.name[1]]), 1.0)
                    shift = doubt * means[place] @ self._jacobian(state)[place] / state.scope.kt
                    prior += np.outer(shift, shift) * self.states[0].sites.size / state.sites.size
        return prior

    def _expansion(self, k: int, frames: NDArray) -> Expansion:
        state, reference, frames = self.states[k], self._references[k], frames[:, :-1]
        gram, of_files = np.diag(frames.var(axis=0)), []
        for each, place in zip(self.potentials, self._places, strict=True):
            key, values = (each.family, each.name), each.on_grid
            gram[place, place] = (values.T * self._counts(reference, key)) @ values
            if (variances := reference.variances[self.layout.places[key]][::POWERS]).any():
                of_files.append(np.zeros((len(variances), self._columns)))
                of_files[-1][:, place] = np.sqrt(variances)[:, None] * values
        noise = np.vstack([(self.matrix @ reference.noise.T).T, *of_files])
        found = Expansion.of_state(self.matrix @ reference.mean, noise, frames, gram, 1 / state.scope.kt)
        found.floor[self._splines :] = 0.0  # it is for counts, and the other columns are energies
        return found

    def expansion(self, unknowns: NDArray, frames: Sequence[NDArray]) -> Expansion:
        """From the columns in each frame of a run at each state. The states weigh alike for each site."""
        parts = [self._expansion(k, each) for k, each in enumerate(frames)]
        weights = [self.states[0].sites.size / state.sites.size for state in self.states]
        whole = Expansion.joined(parts, list(map(self._jacobian, self.states)), weights)
        whole.gradient = whole.gradient + self._prior @ (unknowns - self.start)
        whole.hessian = whole.hessian + self._prior
        return whole

    def constraints(self, frames: Sequence[NDArray]) -> list[Constraint]:
        """For each state whose pressure is to be met. The virial of a many-body term is left out of the slope."""
        found = []
        for state, reference, own in zip(self.states, self._references, frames, strict=True):
            if reference.pressure is None:
                continue
            virials = np.zeros(self._columns)
            for each, place in zip(self.potentials, self._places, strict=True):
                if each.family in ("pairs", "bonds"):
                    moments = reference.mean[self.layout.places[each.family, each.name]]
                    virials[place] = each.from_moments(virial=True) @ moments
            box = state.sites.box
            explicit = virials * state.sites.units.pressure_per_density / (box.dimensions * box.volume)
            own_state = Constraint.of_state(reference.pressure, own[:, -1], explicit, own[:, :-1], 1 / state.scope.kt)
            found.append(replace(own_state, slope=own_state.slope @ self._jacobian(state)))
        return found

    def errors(self, frames: Sequence[NDArray]) -> tuple[dict[str, float], float]:
        """The largest difference of each distribution, as a verdict measures it; and the model's largest noise."""
        errors, noise = dict.fromkeys((each.label for each in self.potentials), 0.0), 0.0
        for k, own in enumerate(frames):
            expansion, kt = self._expansion(k, own), self.states[k].scope.kt
            gaps, noises = kt * np.abs(expansion.gradient), kt * np.linalg.norm(expansion.model_noise, axis=0)
            for each, place in zip(self.potentials, self._places, strict=True):
                key, inside = (each.family, each.name), each.grid.centres > each.low
                values = np.abs(each.on_grid[inside])
                scale = self._ideal[k][key][inside] @ values
                if each.family != "pairs":
                    scale = np.full(each.size, (self._counts(self._references[k], key)[inside] @ values).max())
                counted = scale > WELL_SAMPLED * scale.max()
                errors[each.label] = max(
                    errors[each.label], float((gaps[place][counted] / scale[counted]).max(initial=0.0))
                )
                noise = max(noise, float((noises[place][counted] / scale[counted]).max(initial=0.0)))
        return errors, noise

    def largest_change(self, step: NDArray) -> float:
        """In kT: of any potential within its sampled range at any state, or of another term's energy for each site."""
        largest = 0.0
        for state, reference in zip(self.states, self._references, strict=True):
            change = self._jacobian(state) @ step
            for each, place in zip(self.potentials, self._places, strict=True):
                largest = max(largest, each.size_of(change[place]) / state.scope.kt)
            energies = np.abs(change[self._splines :] * reference.mean[self.layout.others])
            largest = max(largest, energies.max(initial=0.0) / (state.sites.size * state.scope.kt))
        return float(largest)

    def time_step(self, unknowns: NDArray) -> float:
        """It resolves the motion where the sites usually are, and is still stable where they seldom go. Collective."""
        whole, usual = self.model(unknowns), self.model(unknowns)
        for each in self.potentials:
            tables: dict = usual.pairs if each.family == "pairs" else usual.terms[each.family]
            tables[each.name].trusted = each.usual
        steps = [
            factor * safe_time_step(model.at(state.temperature), state.sites, state.temperature)
            for state in self.states
            for model, factor in ((usual, 1.0), (whole, SELDOM_STEP))
        ]
        return float(f"{min(steps):.2g}")

    def model(self, unknowns: NDArray, noise: NDArray | None = None) -> Model:
        """At the middle temperature. `noise` is a matrix N such that NᵀN is the covariance of the unknowns."""
        tables, entropies = dict(self._fixed), {}
        for each, place in zip(self.potentials, self._places, strict=True):
            table = tables[each.family, each.name] = each.table(unknowns[place])
            if noise is not None:
                errors = np.linalg.norm(each.functions(table.r, 1) @ noise[:, place].T, axis=1)
                table.error = np.where((table.r >= each.low) & (table.r <= each.high), errors, np.nan)
            if self._span:
                slopes = unknowns[self._columns :][place] / self._span
                entropies[each.family, each.name] = each.table(-slopes, with_walls=False)
        terms: list[Term] = [EntropyTerm(entropies)]
        first = self._splines
        for term in self.others:
            own = slice(first, first := first + len(term.unknowns(self.layout.types)))
            errors = np.zeros_like(unknowns[own]) if noise is None else np.linalg.norm(noise[:, own], axis=0)
            terms.append(term.fitted(self.layout.types, unknowns[own], errors))
        ordered = [(key, tables[key]) for key in self.layout.places if key in tables]
        pairs = {name: table for (family, name), table in ordered if family == "pairs"}
        bonded = {
            each: {name: table for (family, name), table in ordered if family == each}
            for each in self.layout.term_types
        }
        return self._base.with_parts(*terms).with_tables(pairs, bonded)
