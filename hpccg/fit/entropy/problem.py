"""The unknowns of a relative-entropy fit, what the fine system gives for each, and the model that they make."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.fit.entropy.moments import POWERS, Layout
from hpccg.fit.entropy.newton import Expansion
from hpccg.fit.entropy.potential import EDGE_SAMPLES, SplinePotential, free_measure
from hpccg.fit.structure.support import flat_table, seldom_seen
from hpccg.model.entropy import EntropyTerm
from hpccg.model.model import Model
from hpccg.model.tables import BondedTables, FittedTable, PairTables, label_of
from hpccg.model.term import Term
from hpccg.states.state import State
from hpccg.targets.given import Distribution, Key

SUBDIVISIONS = 8  # of an interval, for the moments of a distribution from a file
MOST_FRAMES = 20_000  # that a reference is taken to be worth, however smooth it is
ROUGHNESS = 0.3  # in kT: the third difference of the coefficients that the fit may add with no evidence
FEWEST_SAMPLES = 10 * EDGE_SAMPLES  # of a pair or a term, for it to be fitted
WELL_SAMPLED = 0.02  # of the largest ideal count, for a column to count in the error of an RDF


@dataclass
class Reference:
    """The mean moments of one state; a matrix N such that NᵀN is their covariance; and the frames behind them."""

    mean: NDArray
    noise: NDArray
    frames: float
    variances: NDArray  # of the count in each interval, for the distributions that come from files


def ideal_counts(key: Key, layout: Layout, state: State) -> NDArray:
    """In each interval and in one frame, with no potential."""
    (family, name), sites = key, state.sites
    measure = free_measure(family, layout.grids[family], sites.box.dimensions)
    if family != "pairs":
        kinds = sites.comm.sum(np.bincount(sites.terms(family)[:, 0], minlength=len(layout.term_types[family])))
        return measure / measure.sum() * kinds[layout.term_types[family].index(name)]
    first, second = (float(sites.type_counts()[layout.types.index(each)]) for each in name)
    return measure * (first * (first - 1) / 2 if name[0] == name[1] else first * second) / sites.box.volume


def reference_of(state: State, layout: Layout, sums: dict) -> Reference:
    """From the block sums of its moments, and from the distributions that stand in for some of them. Collective."""
    found = Reference(np.zeros(layout.size), np.zeros((0, layout.size)), MOST_FRAMES, np.zeros(layout.size))
    if sums:
        found.mean, found.frames = sums["blocks"].sum(axis=0) / sums["frames"], sums["frames"]
        blocks = sums["blocks"][: sums["frames"] // sums["block_length"]] / sums["block_length"]
        found.noise = (blocks - blocks.mean(axis=0)) / np.sqrt(max(len(blocks) * (len(blocks) - 1), 1))
    for key, place in layout.places.items():
        ideal = ideal_counts(key, layout, state)
        if given := state.scope.given.get(key):
            found.mean[place], found.variances[place] = _given_moments(given, key[0], layout, ideal)
            found.noise[:, place] = 0.0
        elif not sums and ideal.any():
            name = label_of(*key).partition(" ")[2]
            raise InputError(
                f"there is no target for the {label_of(*key)}. Add targets.{key[0]}.{name}, or frames to sample."
            )
    return found


def _given_moments(given: Distribution, family: str, layout: Layout, ideal: NDArray) -> tuple[NDArray, NDArray]:
    grid = layout.grids[family]
    edges = np.linspace(0.0, grid.end, SUBDIVISIONS * grid.intervals + 1)
    sizes = np.diff(edges**given.power)
    norm = ideal.sum() / sizes.sum() if family == "pairs" else ideal.sum()
    counts = (norm * given.on(edges) * sizes).reshape(grid.intervals, SUBDIVISIONS)
    t = (np.arange(SUBDIVISIONS) + 0.5) / SUBDIVISIONS
    variances = np.zeros((grid.intervals, POWERS))
    variances[:, 0] = given.estimate(grid.edges).variance * (norm * np.diff(grid.edges**given.power)) ** 2
    return (counts @ np.vander(t, POWERS, increasing=True)).ravel(), variances.ravel()


class Problem:
    """The unknowns are the coefficients of each spline, then those of the `others`, and with several temperatures the
    change of each spline's over their range. Making one is collective.

    Args:
        base: the model that the fit starts from, and whose other terms it keeps.
        frozen: the tables that are not fitted.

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
        frozen: Sequence[Key],
    ) -> None:
        from scipy import sparse

        self.layout, self.states, self.others, self._base = layout, states, others, base
        temperatures = [state.temperature for state in states]
        assert base.temperature
        self._middle, self._span = base.temperature, max(temperatures) - min(temperatures)
        self.kt = states[0].sites.units.boltzmann * self._middle
        self._ideal = [{key: ideal_counts(key, layout, state) for key in layout.places} for state in states]
        self.warnings: list[str] = []
        self._fixed: dict[Key, FittedTable] = {}
        self.potentials = self._potentials(references, frozen)
        ends = np.cumsum([0, *(each.size for each in self.potentials)]).tolist()
        self._places = [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]
        self._splines = ends[-1]
        self._columns = self._splines + layout.others.stop - layout.others.start
        matrix = sparse.lil_matrix((self._columns, layout.size))
        for each, place in zip(self.potentials, self._places, strict=True):
            matrix[place, layout.places[each.family, each.name]] = each.from_moments()
        matrix[self._splines :, layout.others] = np.eye(self._columns - self._splines)
        self.matrix, self._references = matrix.tocsr(), references
        self.start = self._first_guess()
        self._prior = self._smoothness()

    def _counts(self, reference: Reference, key: Key) -> NDArray:
        return reference.mean[self.layout.places[key]][::POWERS]

    def _table_of(self, key: Key) -> FittedTable | None:
        tables: dict = self._base.pairs if key[0] == "pairs" else self._base.terms.get(key[0], {})
        return tables.get(key[1])

    def _potentials(self, references: Sequence[Reference], frozen: Sequence[Key]) -> list[SplinePotential]:
        found = []
        for key in self.layout.places:
            counts = np.sum([each.frames * self._counts(each, key) for each in references], axis=0)
            ideal = np.sum([each.frames * own[key] for each, own in zip(references, self._ideal, strict=True)], axis=0)
            grid = self.layout.grids[key[0]]
            if key in frozen:
                self._fixed[key] = flat_table(*key, grid.end)
            elif counts.sum() >= FEWEST_SAMPLES:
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

    def _first_guess(self) -> NDArray:
        splines = [each.first_guess(self._table_of((each.family, each.name))) for each in self.potentials]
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

    def _expansion(self, k: int, frames: NDArray) -> Expansion:
        state, reference = self.states[k], self._references[k]
        gram, of_files = np.diag(frames.var(axis=0)), []
        for each, place in zip(self.potentials, self._places, strict=True):
            key, values = (each.family, each.name), each.functions(each.grid.centres)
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

    def errors(self, frames: Sequence[NDArray]) -> tuple[dict[str, float], float]:
        """The largest difference of each distribution, as a verdict measures it; and the model's largest noise."""
        errors, noise = dict.fromkeys((each.label for each in self.potentials), 0.0), 0.0
        for k, own in enumerate(frames):
            expansion, kt = self._expansion(k, own), self.states[k].scope.kt
            gaps, noises = kt * np.abs(expansion.gradient), kt * np.linalg.norm(expansion.model_noise, axis=0)
            for each, place in zip(self.potentials, self._places, strict=True):
                key, inside = (each.family, each.name), each.grid.centres > each.low
                values = np.abs(each.functions(each.grid.centres[inside]))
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
        return self._base.with_parts(PairTables(pairs), BondedTables(bonded), *terms)
