"""Force matching: Izvekov and Voth, J. Phys. Chem. B 109, 2469 (2005)."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpccg.compiled.basis import Basis
from hpccg.errors import InputError, SimulationError, not_negative, one_of, positive, whole
from hpccg.fit.base import ForceFit, fitted_terms
from hpccg.fit.density import DensityTerm
from hpccg.fit.design import MANY_BODY, Design, Term
from hpccg.fit.model import Model
from hpccg.fit.solve import solve_terms
from hpccg.forces.base import Force, checked_parameters
from hpccg.forces.known import KnownForces
from hpccg.forces.three_body import DEFAULTS, ThreeBody
from hpccg.observe.base import add_to_blocks
from hpccg.observe.surroundings import Surroundings
from hpccg.parallel.messages import log
from hpccg.system.rings import beads_of, joined, slices_of
from hpccg.system.system import System
from hpccg.system.units import units_named

MOST_COLUMNS = 12_000
MOST_COLUMNS_IN_BLOCKS = 800
BOND_INTERVALS, BOND_DEVIATIONS = 24, 8.0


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

    Sites with a neighbour closer than `start`, or with a bond outside its range, are left out of that frame's fit.
    """

    method, title = "force-matching", "force matching"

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
        shape = {name: default for name, default in DEFAULTS.items() if name != "strength"}
        self._three_body = {} if three_body is None else checked_parameters("three_body", three_body, shape)
        self._density = None if local_density is None else DensityTerm(local_density)
        self.by_slice = one_of("slices", slices, ("averaged", "each")) == "each"
        self._known: dict[str | None, KnownForces] = {None: KnownForces(self.subtract)}
        self._asked = {
            "cutoff": cutoff,
            "spacing": spacing,
            "start": start,
            "degree": degree,
            "bond_range": self._bond_range,
            "angle_spacing": angle_spacing,
            "three_body": self._three_body,
            "local_density": self._density and self._density.settings(),
            "subtract": [force.label() for force in subtract],
            "slices": slices if self.by_slice else None,
        }
        self._terms: list[Term] = []

    def settings(self) -> dict[str, Any]:
        return self._asked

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

    def longest_bond(self) -> float | None:
        return max((term.basis.end for term in self._terms if term.family == "bonds"), default=None)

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

    def _begin(self, frame: System) -> None:
        self.choose_grid(frame)
        arms = frame.particles.get("half_bond", np.zeros((0, 3)))
        rigid = float(f"{2 * frame.comm.max(float(np.linalg.norm(arms, axis=1).max(initial=0.0))):.12g}")
        self.sums.update(
            cutoff=self.cutoff,
            spacing=self.spacing,
            types=frame.types,
            bond_grids=self._bond_grids(frame),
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
        parts = [("pairs", pair, pair_basis) for pair in itertools.combinations_with_replacement(sums["types"], 2)]
        for family, names in sums["term_types"].items():
            bases = [Basis(0.0, (180 if family == "angles" else 360) / turn, turn, degree)] * len(names)
            if family == "bonds":
                bases = [Basis(low, spacing, BOND_INTERVALS, degree) for low, spacing in sums["bond_grids"]]
            parts += [(family, name, basis) for name, basis in zip(names, bases, strict=True)]
        parts += [("triplets", name, Basis(0.0, 1.0, 1, 0)) for name in sums["types"] if self._three_body]
        powers = self._density.powers if self._density else ()
        parts += [("densities", (name, power), Basis(0.0, 1.0, 1, 0)) for name in sums["types"] for power in powers]
        offsets = np.cumsum([0] + [basis.size for _, _, basis in parts]).tolist()
        self._terms = [Term(*part, offset) for part, offset in zip(parts, offsets, strict=False)]
        self._design = Design(self._terms, sums["types"], sums["cutoff"])

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if state:
            self._lay_out()

    def _with_known_forces(self, frame: System) -> System:
        """A frame whose forces are what is left to fit, with many-body forces of unit strength as columns."""
        if not (self.subtract or self._three_body or self._density):
            return frame
        if beads_of(frame):
            return joined([self._with_known_forces(each) for each in slices_of(frame)], MANY_BODY)
        frame.require_finite("position", "force")
        copy = frame.copy(["charge", "molecule", "half_bond", *frame.term_types])
        copy.is_charge_reported, copy.particles["target"] = self.sums["frames"] > 0, frame.particles["force"]
        if self.subtract:
            known = self._known[None].forces_in(copy)
            copy.particles["target"] -= known
        if self._three_body:
            copy.particles["triplets"] = np.zeros((copy.particles.count, 3, len(frame.types)))
            for k, name in enumerate(frame.types):
                if name not in self._known:
                    self._known[name] = KnownForces([ThreeBody({name: self._three_body | {"strength": 1.0}})])
                unit = self._known[name].forces_in(copy)
                copy.particles["triplets"][:, :, k] = unit
        copy.particles["force"] = copy.particles.pop("target")
        return self._density.with_columns(copy) if self._density else copy

    def observe(self, frame: System) -> None:
        if "force" not in frame.particles:
            raise InputError(
                f"step {frame.step}: the frame has no forces, and force matching needs them. Write the trajectory with "
                'forces (fx fy fz; nstfout), or fit the structure with method = "ibi".'
            )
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
        model = self.quietly(temperature)
        for warning in model.warnings:
            log.warning("%s", warning)
        return model

    def quietly(self, temperature: float) -> Model:
        """The same, with its warnings only in the model."""
        if not self.sums:
            raise SimulationError("force matching has seen no frames. Observe it in a run or a trajectory first.")
        kt = positive("temperature", temperature) * units_named(self.sums["units"]).boltzmann
        density = self._density.settings() if self._density else {}
        model = solve_terms(self._terms, self.sums, kt, self.smoothing, self._three_body, density)
        model.known, model.rigid = self.subtract, self.sums["rigid"]
        return model
