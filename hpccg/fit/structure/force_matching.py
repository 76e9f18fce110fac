"""Force matching: Izvekov and Voth, J. Phys. Chem. B 109, 2469 (2005)."""

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpccg.compiled.basis import Basis
from hpccg.errors import InputError, SimulationError, not_negative, one_of, positive, whole
from hpccg.fit.fitter import Account
from hpccg.fit.runner import Runner
from hpccg.fit.structure.base import (
    EXACT,
    ForceFit,
    advice_to_refine,
    cutoff_warnings,
    fitted_terms,
    is_refinable,
    many_body_terms,
)
from hpccg.fit.structure.design import LINEAR, Design, Spline
from hpccg.fit.structure.solve import pooled, solve_terms
from hpccg.fit.structure.support import with_safe_dihedrals
from hpccg.fit.structure.temperatures import across_temperatures
from hpccg.forces.base import Force
from hpccg.forces.facts import arguments_of
from hpccg.forces.known import KnownForces
from hpccg.model.density import DensityTerm
from hpccg.model.known import KnownTerm, RingTerm
from hpccg.model.model import Model
from hpccg.model.term import LinearTerm, Term
from hpccg.model.three_body import ThreeBodyTerm
from hpccg.observe.base import add_to_blocks
from hpccg.observe.surroundings import Surroundings
from hpccg.parallel.messages import log
from hpccg.states.state import State
from hpccg.system.rings import beads_of, joined, slices_of
from hpccg.system.system import System
from hpccg.system.units import units_named
from hpccg.targets.stretch import Stretch

MOST_COLUMNS = 12_000
MOST_COLUMNS_IN_BLOCKS = 800
BOND_INTERVALS, BOND_DEVIATIONS = 24, 8.0
NO_FORCES = (
    "has no forces, and force matching needs them. Write the trajectory with forces (fx fy fz; nstfout), or fit the "
    'structure with `coarsen.forces.method = "relative-entropy"`.'
)


class ForceMatching(ForceFit):
    """Fits the forces between the sites, and on each type of bond, angle and dihedral, to the forces in the frames.

    Args:
        cutoff: the range of the pair forces. By default 2.5 mean distances between sites, and at most half the box.
        spacing: between the knots, which run from `start` to the first at or past the cutoff. By default cutoff / 50.
        start: the first knot. By default 0: functions that no pair reaches are dropped.
        degree: of the B-splines.
        bond_range: the first and last knot for bonds. By default from the lengths in the first frame.
        angle_spacing: between the knots for angles, in degrees. Dihedrals get twice this.
        three_body: `gamma`, `cutoff` and optionally `cos0` of a `ThreeBody`, whose strength is fitted for each type.
        local_density: the `cutoff` of a `LocalDensity` to fit too, and optionally the `degree` of ψ'. With `first` it
            is fitted alone, and the rest to what it leaves.
        subtract: known forces, which are taken off before the fit and kept in the model.
        smoothing: the weight of the splines' squared second differences, beside that of the data. Try 1e-3.
        slices: for a path integral, "averaged" matches each ring's mean force, and "each" the force on every slice.
        terms: further terms to fit, each a `LinearTerm` of your own.

    Sites with a neighbour closer than `start`, or with a bond outside its range, are left out of that frame's fit.
    """

    method, title = "force-matching", "force matching"
    needed_columns = ("force",)

    def __init__(
        self,
        cutoff: float | None = None,
        spacing: float | None = None,
        *,
        start: float = 0.0,
        degree: int = 3,
        bond_range: tuple[float, float] | None = None,
        angle_spacing: float = 5.0,
        three_body: Mapping[str, float] | None = None,
        local_density: Mapping[str, Any] | None = None,
        subtract: Sequence[Force] = (),
        smoothing: float = 0.0,
        slices: str = "averaged",
        terms: Sequence[Term] = (),
    ) -> None:
        super().__init__(cutoff, spacing)
        self._start, self._degree = not_negative("start", start), whole("degree", degree, 0)
        if bond_range is not None and not 0 <= bond_range[0] < bond_range[1] < math.inf:
            raise InputError(f"bond_range must be two increasing lengths, not {list(bond_range)}")
        self._bond_range = None if bond_range is None else [float(end) for end in bond_range]
        if not 0.5 <= angle_spacing <= 30:
            raise InputError(f"angle_spacing must be from 0.5 to 30 degrees, not {angle_spacing}")
        self._angle_intervals, self.smoothing, self.subtract = (
            round(180 / angle_spacing),
            not_negative("smoothing", smoothing),
            list(subtract),
        )
        self.linear = many_body_terms(three_body, local_density, terms)
        triplets = next((term for term in self.linear if isinstance(term, ThreeBodyTerm)), None)
        density = next((term for term in self.linear if isinstance(term, DensityTerm)), None)
        self.by_slice = one_of("slices", slices, ("averaged", "each")) == "each"
        self._known = KnownForces(self.subtract)
        self._knots: dict[str, Any] = {}  # those that several states share
        self._followers: list[ForceMatching] | None = None  # the fits of the states after the first
        self._asked = {
            "cutoff": cutoff,
            "spacing": spacing,
            "start": start,
            "degree": degree,
            "bond_range": self._bond_range,
            "angle_spacing": angle_spacing,
            "three_body": triplets.shape if triplets else {},
            "local_density": density and density.options(),
            "subtract": [force.label() for force in subtract],
            "slices": slices if self.by_slice else None,
            "terms": {term.kind: arguments_of(term) for term in terms} or None,
        }
        self._terms: list[Spline] = []

    def settings(self) -> dict[str, Any]:
        return self._asked

    def known_forces(self) -> Sequence[Force]:
        return self._known.forces

    def subtract_too(self, forces: Sequence[Force]) -> None:
        """Forces that the model has from elsewhere, and that are to be taken off before the fit as well."""
        self._known = KnownForces([*self.subtract, *forces])

    def choose_grid(self, frame: System) -> float:
        super().choose_grid(frame)
        assert self.cutoff and self.spacing
        if self._start >= self.cutoff:
            raise InputError(f"force matching: start {self._start:g} must be less than the cutoff {self.cutoff:g}")
        columns = (
            len(frame.types) * (len(frame.types) + 1) / 2 * ((self.cutoff - self._start) / self.spacing + self._degree)
        )
        if columns > MOST_COLUMNS:
            raise InputError(
                f"force matching: {len(frame.types)} site types at the spacing {self.spacing:g} need {columns:.0f} "
                f"functions, and the limit is {MOST_COLUMNS}. Widen the spacing, or map to fewer types."
            )
        return self.cutoff

    def _bond_grids(self, frame: System) -> list[list[float]]:
        """The first knot and the spacing for each bond type: wide around the lengths, with outliers set aside."""
        names = fitted_terms(frame).get("bonds", [])
        if not names or self._bond_range:
            low, high = self._bond_range or (0.0, 0.0)
            return [[low, (high - low) / BOND_INTERVALS] for _ in names]
        lists = Surroundings(0.0, ["bonds"]).find(frame)
        lengths = np.linalg.norm(lists.bond_vectors(), axis=1)
        kinds, typical = lists.bonds.kinds[: len(lengths)], np.ones(len(lengths), bool)
        for _ in range(3):
            moments = [np.bincount(kinds, typical * lengths**power, len(names)) for power in range(3)]
            count, total, squares = frame.comm.sum(np.array(moments, float))
            mean = np.where(count > 0, total / np.maximum(count, 1), 1.0)
            deviation = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean**2, (0.03 * mean) ** 2))
            typical = np.abs(lengths - mean[kinds]) < 5 * deviation[kinds]
        low = np.maximum(mean - BOND_DEVIATIONS * deviation, 0.0)
        spacing = (mean + BOND_DEVIATIONS * deviation - low) / BOND_INTERVALS
        # Rounded, so that the knots do not depend on the order of the sums.
        return [[float(f"{value:.3g}") for value in grid] for grid in zip(low, spacing, strict=True)]

    def _choose_knots(self, frame: System) -> dict[str, Any]:
        return {"cutoff": self.choose_grid(frame), "spacing": self.spacing, "bond_grids": self._bond_grids(frame)}

    def _begin(self, frame: System) -> None:
        arms = frame.particles.get("half_bond", np.zeros((0, 3)))
        rigid = float(f"{2 * frame.comm.max(float(np.linalg.norm(arms, axis=1).max(initial=0.0))):.12g}")
        self.sums.update(
            self._knots or self._choose_knots(frame),
            types=frame.types,
            term_types=fitted_terms(frame),
            rigid=dict.fromkeys(frame.term_types["bonds"], rigid) if rigid else {},
            units=frame.units.name,
            dimensions=frame.box.dimensions,
            frames=0,
            rows=0,
            pair_density=0.0,
        )
        self._lay_out()
        self.sums.update(self._design.empty_sums())
        if len(self.sums["products"]) > MOST_COLUMNS:
            raise InputError(
                f"force matching: the types of pairs and terms need over {MOST_COLUMNS} functions. Map to fewer types."
            )

    def _lay_out(self) -> None:
        """The terms in the order of their columns. The last column of `products` belongs to the target forces."""
        sums, degree, turn = self.sums, self._degree, self._angle_intervals
        self.cutoff, self.spacing = sums["cutoff"], sums["spacing"]
        pair_basis = Basis.covering(self._start, sums["cutoff"], sums["spacing"], degree)
        pairs = itertools.combinations_with_replacement(sums["types"], 2)
        parts: list[tuple[str, Any, Basis]] = [("pairs", pair, pair_basis) for pair in pairs]
        for family, names in sums["term_types"].items():
            bases = [Basis(0.0, (180 if family == "angles" else 360) / turn, turn, degree)] * len(names)
            if family == "bonds":
                bases = [Basis(low, spacing, BOND_INTERVALS, degree) for low, spacing in sums["bond_grids"]]
            parts += [(family, name, basis) for name, basis in zip(names, bases, strict=True)]
        for term in self.linear:
            parts += [(LINEAR, term.kind, Basis(0.0, 1.0, 1, 0))] * len(term.unknowns(sums["types"]))
        offsets = np.cumsum([0] + [basis.size for _, _, basis in parts]).tolist()
        self._terms = [Spline(*part, offset) for part, offset in zip(parts, offsets, strict=False)]
        self._design = Design(self._terms, sums["types"], sums["cutoff"])

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if state:
            self._lay_out()

    def _with_known_forces(self, frame: System) -> System:
        """A frame whose forces are what is left to fit, with the forces of the other terms' unknowns as a column."""
        if not (self._known.forces or self.linear):
            return frame
        if beads_of(frame):
            return joined([self._with_known_forces(each) for each in slices_of(frame)], [LINEAR])
        frame.require_finite("position", "force")
        left = frame.copy(["force", "charge", "molecule", "half_bond", *frame.term_types])
        left.is_charge_reported = self.sums["frames"] > 0
        if self._known.forces:
            left.particles["force"] -= self._known.forces_on(left)
        if self.linear:
            left.particles[LINEAR] = np.concatenate([term.columns(left) for term in self.linear], axis=2)
        return left

    def observe(self, frame: System) -> None:
        if "force" not in frame.particles:
            raise InputError(f"step {frame.step}: the frame {NO_FORCES}")
        if not self.sums:
            self._begin(frame)
        sums, found = self.sums, self._design.square(self._with_known_forces(frame))
        for name in ("products", "counts", "outside", "rows"):
            sums[name] += found[name]
        sums["extremes"] = np.maximum(sums["extremes"], found["extremes"])
        if len(found["products"]) <= MOST_COLUMNS_IN_BLOCKS:
            add_to_blocks(sums.setdefault("in_blocks", {}), found["products"])
        members, slices = frame.type_counts().astype(float), beads_of(frame) or 1
        sums["pair_density"] += (
            slices * (np.outer(members, members) - np.diag(members * (members + 1) / 2)) / frame.box.volume
        )
        sums["frames"] += 1

    def solve(self, temperature: float) -> Model:
        """The fitted model. The temperature sets how firm the walls are where nothing was sampled."""
        model = self.solution(temperature)
        for warning in model.warnings:
            log.warning("%s", warning)
        return model

    def solution(self, temperature: float) -> Model:
        """The fitted model, as from `solve`, but with its warnings kept in it and not shown."""
        if not self.sums:
            raise SimulationError("force matching has seen no frames. Observe it in a run or a trajectory first.")
        return self._solution([self], positive("temperature", temperature))

    def _solution(self, fits: "Sequence[ForceMatching]", temperature: float, fixed: Model | None = None) -> Model:
        """From the sums of these fits. The terms beside the tables keep the coefficients of a `fixed` model."""
        kt, sums = temperature * units_named(self.sums["units"]).boltzmann, pooled([fit.sums for fit in fits])
        model = solve_terms(self._terms, self.linear, sums, kt, self.smoothing, fixed)
        model.known, model.rigid = self.subtract, self.sums["rigid"]
        model.units, model.temperature = self.sums["units"], temperature
        return model

    def _joint_solution(self, states: Sequence[State], middle: float) -> Model:
        """States at one temperature share their tables. Between temperatures each table is a straight line."""
        fits, by_temperature = [self, *(self._followers or ())], dict[float, list[ForceMatching]]()
        for fit, state in zip(fits, states, strict=True):
            if not fit.sums:
                raise SimulationError(
                    f"force matching has seen no frames of the state {state.name}. Sample for longer."
                )
            by_temperature.setdefault(state.temperature, []).append(fit)
        whole = self._solution(fits, middle)
        if len(by_temperature) == 1:
            return whole
        models = [self._solution(each, temperature, whole) for temperature, each in by_temperature.items()]
        weights = [sum(fit.sums["rows"] for fit in each) for each in by_temperature.values()]
        return across_temperatures(models, weights, middle).with_parts(
            *(each for each in whole.parts if each.kind in {term.kind for term in self.linear})
        )

    def _shared_solution(self, states: Sequence[State], middle: float) -> Model:
        """Solved once, so that every rank has the same to the last bit. A user's own classes cannot be sent."""

        def solve() -> tuple[Model, dict[str, Any]]:
            whole = self._joint_solution(states, middle)
            own = {each.kind: (each.coefficients, each.errors) for each in whole.parts if isinstance(each, LinearTerm)}
            usual = Model(explained=whole.explained, warnings=whole.warnings)
            return usual.with_parts(*(each for each in whole.parts if each.kind not in (*own, KnownTerm.kind))), own

        model, own = states[0].sites.comm.on_root(solve)
        for term in self.linear:
            if term.kind in own:
                values, errors = (np.array(list(each.values())) for each in own[term.kind])
                model = model.with_parts(term.fitted(self.sums["types"], values, errors))
        return model.with_parts(KnownTerm(self.subtract))

    def prepare(self, state: State, sites: System) -> None:
        super().prepare(state, sites)
        if not state.has_column("force"):
            raise InputError(f"{getattr(state.source, 'path', 'the trajectory')} {NO_FORCES}")
        state.keeps_charges |= any(force.with_charges for force in self.subtract)
        self._is_refinable = is_refinable(state)

    def blank(self, model: Model, sites: System) -> Model:
        return super().blank(model, sites).with_parts(KnownTerm(self.subtract))

    def watch(self, state: State) -> None:
        if state.agreed is not None:
            sites = state.mapping.outline(state.first_frame())
            self._knots = state.shared("knots of force matching", lambda: self._choose_knots(sites))
            self.cutoff, self.spacing = self._knots["cutoff"], self._knots["spacing"]
        if self._followers is None:
            self._followers = []
            state.observe(self)
            return
        follower = copy.copy(self)
        vars(follower).update(_sums={}, _followers=None, _known=KnownForces(self._known.forces))
        follower.linear = [term.unused() for term in self.linear]
        self._followers.append(follower)
        state.observe(follower)

    def fit(self, model: Model, states: Sequence[State], runner: Runner) -> Model:
        first = states[0]
        matched = self._shared_solution(states, model.temperature or first.temperature)
        model = model.with_parts(*matched.parts)
        model.explained, model.warnings = matched.explained, model.warnings + matched.warnings
        if matched.explained <= EXACT:
            model = with_safe_dihedrals(model, states)
        if first.beads:
            model = model.with_parts(RingTerm(first.beads, first.hbar if first.sites.units.name == "lj" else None))
        self._explained, self._warnings = matched.explained, cutoff_warnings(matched, first.scope.kt)
        return model

    def advice(self, target: str) -> str:
        return advice_to_refine(target, self._is_refinable)

    def account(self, fine: Stretch, model: Stretch | None) -> Account:
        knots = self.grid_words(fine.scope.units.length)
        rows = {
            "Forces": f"force matching on B-splines of degree {self._degree}, with knots {knots}",
            "Squared force explained": f"{self._explained:.1%}. The rest is noise from the coordinates that were "
            "removed, or forces that the model's terms cannot hold.",
        }
        entries = self.grid_entries(self._explained)
        entries["frames"] += sum(fit.sums["frames"] for fit in self._followers or ())
        return Account(entries, rows, warnings=self._warnings)
