"""Central pair forces: from one formula, or from anything else that can be traced."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cluster_lanes import C
from hpccg.compiled.formula import Formula, R, as_formula, value_at, where
from hpccg.compiled.program import Program
from hpccg.errors import InputError, positive
from hpccg.forces.base import (
    Coefficients,
    Force,
    by_type_pair,
    checked_parameters,
    fingerprint,
    key_text,
    parameter_defaults,
)
from hpccg.forces.pair_loop import add_both_forces, add_pair_forces, measure_pairs, share_pairs
from hpccg.forces.styles.endings import Ending
from hpccg.neighbours.lists import Lists
from hpccg.system.system import System
from hpccg.system.topology import weights_by_distance


class PairForce(Force):
    """A force between all pairs within a cutoff. Subclasses give the formulas."""

    cutoff: float
    _cutoffs: NDArray  # by type pair
    acts_on: NDArray  # by type: False where it is known to be zero with all others
    rider: "PairForce | None" = None  # for a Coulomb force: another, which it adds in its own pass

    def _formulas(self, system: System, present: NDArray) -> tuple[Formula, Formula]:
        """U(r) and -U'(r), with `_cutoffs` set. Only the type pairs that are `present` need coefficients."""
        raise NotImplementedError

    def bind(self, system: System) -> None:
        self._types, self._counts = system.types, system.type_counts()
        self.acts_on = np.ones(len(self._types), bool)
        energy, force = self._formulas(system, np.outer(self._counts > 0, self._counts > 0))
        self.cutoff = float(self._cutoffs.max())
        inside = self._cutoffs > R
        self._programs = {}
        for distance, weight in enumerate([1.0, *system.special["lj"]]):
            if weight:
                parts = (energy, force / R) if weight == 1 else (weight * energy, weight * force / R)
                self._programs[distance] = [Program(where(inside, part, 0), self._cutoffs.shape) for part in parts]

    def add_pair_forces(self, lists: Lists) -> None:
        clusters, rider = lists.clusters, self.rider
        places, kinds = (clusters.x, clusters.f), (clusters.types, clusters.charges)
        for distance, pairs in lists.pairs.items():
            if distance not in self._programs:
                if rider and distance in rider._programs:
                    plain = rider._programs[distance][1]
                    add_pair_forces(plain, plain.numbers, *places, clusters.notes, *kinds, *pairs)
                continue
            force = self._programs[distance][1]
            if rider and distance in rider._programs:
                plain = rider._programs[distance][1]
                add_both_forces(force, force.numbers, plain, plain.numbers, rider.acts_on, *places, *kinds, *pairs)
            else:
                add_pair_forces(force, force.numbers, *places, clusters.notes, *kinds, *pairs)

    def _measure_pairs(self, lists: Lists, distances: Iterable[int]) -> NDArray:
        sums, clusters = np.zeros(7), lists.clusters
        for distance in sorted(lists.pairs.keys() & self._programs.keys() & set(distances)):
            energy, force = self._programs[distance]
            measure_pairs(
                energy,
                energy.numbers,
                force,
                force.numbers,
                clusters.x,
                clusters.types,
                clusters.charges,
                *lists.pairs[distance],
                sums,
            )
        return sums

    def measure(self, lists: Lists) -> NDArray:
        return self._measure_pairs(lists, self._programs)

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        clusters = lists.clusters
        sums = np.zeros((len(clusters.particle) // C, 7, C))
        for distance in sorted(lists.pairs.keys() & self._programs.keys()):
            pairs, (energy, force) = lists.pairs[distance], self._programs[distance]
            kinds = clusters.types, clusters.charges
            share_pairs(energy, energy.numbers, force, force.numbers, clusters.x, *kinds, *pairs, sums.reshape(-1))
        used = clusters.particle >= 0
        shares[clusters.particle[used]] += 0.5 * sums.transpose(0, 2, 1).reshape(-1, 7)[used]

    def force_over_r(self, distance: int) -> Program | None:
        """For the pairs that are so many bonds apart, if it acts on them."""
        return self._programs[distance][1] if distance in self._programs else None

    def explain(self, lists: Lists, row: int) -> tuple[float, str] | None:
        particles = lists.system.particles
        ids, types = particles.with_ghosts("id"), particles.with_ghosts("type")
        distance = np.linalg.norm(lists.position - lists.position[row], axis=1)
        distance[row] = np.inf
        if "special" in particles:
            weights = np.array(weights_by_distance(lists.system.special["lj"]))
            partners, apart = particles["special"][row].T
            distance[np.isin(ids, partners[(apart > 0) & (weights[apart] == 0)])] = np.inf
        other = int(distance.argmin())
        r, cutoff = distance[other], self._cutoffs[types[row], types[other]]
        if not r < cutoff:
            return None
        first, second = sorted((ids[row], ids[other]))
        return 0.9 - 0.4 * r / cutoff, (
            f"particles {first} and {second} overlap: "
            f"they are {r:.3g} apart{self._too_close(types[row], types[other], r)}. "
            "Remove the overlap (`push_off` under [system] does that), or reduce dt."
        )

    def _too_close(self, a: int, b: int, r: float) -> str:
        return ""

    def _missing(self, a: int, b: int, cure: str) -> InputError:
        return InputError(f"{self.label()}: no coefficients for the pair {self._types[a]}-{self._types[b]}. {cure}")


class PairPotential(PairForce):
    """A pair potential given by one formula. Subclass it and write `energy`; the force is its exact derivative.

    The formula is compiled into the same SIMD loop as the built-in ones::

        class Morse(hpccg.PairPotential):
            @staticmethod
            def energy(r, depth, alpha, r0):
                decay = np.exp(-alpha * (r - r0))
                return depth * decay * (decay - 2)

        Morse({("A", "A"): dict(depth=1.0, alpha=2.0, r0=1.1)}, cutoff=3.0)

    Args:
        coefficients: for each pair of types, ("A", "B") or "A-B", the formula's parameters and optionally a `cutoff`.
        cutoff: the range (length).
        shift: subtract U(cutoff).
        force_shift: subtract U(cutoff) + (r - cutoff) U'(cutoff), so that the force too ends at 0.
        tail: add the energy and pressure of a uniform fluid beyond the cutoff.
        switch: bring the potential smoothly to 0 at the cutoff: "potential", "force", "charmm" or "charmm-force"; or
            "charmm-both" or "charmmfsw", which have the forces of LAMMPS's CHARMM styles.
        switch_from: the distance at which the switch begins.
        partial: act only between the types that have coefficients, and leave the other pairs to other forces.
    """

    energy: Any
    covered: NDArray  # by type pair
    plain_energy: Formula  # with no cutoff

    def __init__(
        self,
        coefficients: Coefficients | None = None,
        *,
        cutoff: float,
        shift: bool = False,
        force_shift: bool = False,
        tail: bool = False,
        switch: str | None = None,
        switch_from: float | None = None,
        partial: bool = False,
    ) -> None:
        self.cutoff = self._default_cutoff = positive("cutoff", cutoff)
        if tail and (shift or force_shift or switch):
            raise InputError(
                "tail corrects the plain truncated potential, so it cannot go with a shift or a switch. Turn one off, "
                'or replace `tail` by a force of the kind "dispersion-correction".'
            )
        self.ending, self.has_tail, self.is_partial = Ending(shift, force_shift, switch, switch_from), tail, partial
        self._names = parameter_defaults(self.energy)
        self._given = {
            key: self._checked(f"coefficients.{key_text(key)}", entry) for key, entry in (coefficients or {}).items()
        }

    def _checked(self, where: str, entry: Mapping[str, Any]) -> dict[str, float]:
        values = checked_parameters(where, entry, self._names, ["cutoff"])
        positive(f"{where}.cutoff", values.get("cutoff", 1.0))
        return values

    def energies(self, r: NDArray) -> dict[str, NDArray]:
        """The formula at these distances, with no shift, for each pair of types that was given coefficients."""
        curves = {}
        for key, entry in self._given.items():
            formula = as_formula(self.energy(R, **{name: entry[name] for name in self._names}))
            curves[key_text(key)] = value_at(formula, r) + np.zeros_like(r)
        return curves

    def _complete(self, system: System, pairs: dict[tuple[int, int], dict[str, float]]) -> None:
        """Add the pairs that the user may leave out."""

    def _formulas(self, system: System, present: NDArray) -> tuple[Formula, Formula]:
        pairs = by_type_pair(self.label(), self._given, system.types)
        count = len(system.types)
        self.covered = np.ones((count, count), bool)
        if self.is_partial:
            if not pairs:
                raise InputError(f"{self.label()}: a partial force needs `coefficients` for the pairs that it acts on")
            self.covered = np.array([[(min(a, b), max(a, b)) in pairs for b in range(count)] for a in range(count)])
            present = self.covered
        else:
            self._complete(system, pairs)
        like_first = sorted(
            itertools.combinations_with_replacement(range(count), 2), key=lambda pair: pair[0] != pair[1]
        )
        for a, b in like_first:
            if present[a, b] and (a, b) not in pairs:
                example = ", ".join(f"{name} = ..." for name, default in self._names.items() if default is None)
                raise self._missing(a, b, f"Add `coefficients.{system.types[a]}-{system.types[b]} = {{ {example} }}`.")
        stand_in = next(entry for pair, entry in pairs.items() if present[pair])  # for the pairs that it never meets
        entries = [
            [pairs[min(a, b), max(a, b)] if present[a, b] else stand_in for b in range(count)] for a in range(count)
        ]
        self._values = {name: np.array([[entry[name] for entry in row] for row in entries]) for name in self._names}
        self._ends = np.array([[entry.get("cutoff", self._default_cutoff) for entry in row] for row in entries])
        self._cutoffs = np.where(self.covered, self._ends, 0.0)
        self.plain_energy = as_formula(self.energy(R, **self._values))
        self._tail_sums = np.zeros(7)
        if self.has_tail:
            weights, dimensions = 0.5 * np.outer(self._counts, self._counts.astype(float)), system.box.dimensions
            energy, virial, _ = self.lost_to_cutoff(self.plain_energy, dimensions)
            self._tail_sums[0] = (weights * energy).sum()
            self._tail_sums[1 : 1 + dimensions] = (weights * virial).sum() / dimensions
        return self.ending.applied(self.plain_energy, self._ends)

    def entry(self, a: int, b: int) -> dict[str, float]:
        """The parameters and the cutoff of two types, after any mixing. Valid after `bind`."""
        return {name: float(values[a, b]) for name, values in (self._values | {"cutoff": self._ends}).items()}

    def lost_to_cutoff(self, energy: Formula, dimensions: int) -> NDArray:
        """`Ending.losses` of this potential, or of a part of it, for each pair of types that it covers."""
        return self.ending.losses(energy, self._ends, dimensions) * self.covered

    def measure(self, lists: Lists) -> NDArray:
        return super().measure(lists) + self._tail_sums / lists.system.box.volume * (lists.system.comm.rank == 0)

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        super().measure_each(lists, shares)
        shares[: lists.system.particles.count] += self._tail_sums / lists.system.box.volume / lists.system.size

    def settings(self) -> dict[str, Any]:
        probes = self._ends * np.linspace(0.3, 1.0, 8)[:, None, None]
        return {
            "kind": self.label(),
            "cutoff": self._cutoffs.tolist(),
            **self.ending.settings(),
            "tail": self.has_tail,
            **{f"coefficients.{name}": values.tolist() for name, values in self._values.items()},
            "formula": fingerprint(value_at(self.plain_energy, probes)),
        }
