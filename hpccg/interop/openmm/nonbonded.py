"""NonbondedForce, and the tables of Lennard-Jones coefficients that stand in for a part of it where there is NBFIX."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hpccg.interop.importing.notes import Notes
from hpccg.interop.importing.setup import ForceTable, Table
from hpccg.interop.openmm.bonded import Pair, pair_of
from hpccg.interop.openmm.forces import Force
from hpccg.interop.openmm.source import ENERGY, LENGTH, plain
from hpccg.interop.openmm.terms import Terms, rounded

NO_CUTOFF, CUTOFF_NON_PERIODIC, CUTOFF_PERIODIC, EWALD, PME, LJ_PME = range(6)  # OpenMM's methods
COARSEST_MESH = 1e-5
SAME = 1e-8  # relative


def _entry(epsilon: float, sigma: float) -> Table:
    if not (epsilon and sigma):
        return {"epsilon": 0.0, "sigma": 1.0}
    return {"epsilon": rounded(epsilon * ENERGY), "sigma": rounded(abs(sigma) * LENGTH)}


def _is_mixed(entry: Table, first: Table, second: Table) -> bool:
    epsilon, sigma = math.sqrt(first["epsilon"] * second["epsilon"]), 0.5 * (first["sigma"] + second["sigma"])
    is_as_deep = math.isclose(entry["epsilon"], epsilon, rel_tol=SAME)
    return is_as_deep and (not epsilon or math.isclose(entry["sigma"], sigma, rel_tol=SAME))


def _table_of(force: Force, name: str) -> NDArray:
    names = [force.native.getTabulatedFunctionName(k) for k in range(force.native.getNumTabulatedFunctions())]
    rows, columns, values = force.native.getTabulatedFunction(names.index(name)).getFunctionParameters()
    return np.reshape(values, (columns, rows))


def _has_correction(native: Any) -> bool:
    uses = getattr(native, "getUseDispersionCorrection", None) or native.getUseLongRangeCorrection
    return native.usesPeriodicBoundaryConditions() and uses()


class Nonbonded:
    """Attributes:
    charges: of each particle.
    identities: for each particle, all that sets its Lennard-Jones forces.
    """

    def __init__(self, forces: dict[str, list[Force]], count: int, notes: Notes) -> None:
        self._notes, self._pair_forces = notes, forces["1-4 pairs"]
        self._main = forces["nonbonded"][0] if forces["nonbonded"] else None
        self._tables = forces["LJ table"] + forces["LJ table of roots"]
        self._all = [*forces["nonbonded"][:1], *self._tables]
        for force in forces["nonbonded"][1:]:
            notes.refuse(force.place, force.title, "there is another one. Join them")
        self._particles = np.array(list(self._main.rows("Particle"))) if self._main else np.zeros((count, 3))
        self._exceptions = list(self._main.rows("Exception")) if self._main else []
        self._kinds = [[round(row[0]) for row in force.rows("Particle")] for force in self._tables]
        self.charges = self._particles[:, 0]
        entries = (tuple(_entry(epsilon, sigma).values()) for _, sigma, epsilon in self._particles.tolist())
        self.identities = list(zip(entries, *self._kinds, strict=True))
        self._excluded = self._common_exclusions()
        self._check()

    def _common_exclusions(self) -> set[Pair]:
        found = [{pair_of(*row[:2]) for row in self._exceptions}] if self._main else []
        for force in self._tables:
            native = force.native
            found.append({pair_of(*native.getExclusionParticles(k)) for k in range(native.getNumExclusions())})
            if found[-1] != found[0]:
                self._notes.refuse(force.place, force.title, "it must exclude the same pairs as the NonbondedForce")
        return found[0] if found else set()

    def _check(self) -> None:
        for force in self._tables:
            if force.native.getNumInteractionGroups():
                self._notes.refuse(force.place, force.title, "interaction groups are not supported")
        for force in self._all:
            if force.native.usesPeriodicBoundaryConditions() != self.is_periodic:
                self._notes.refuse(force.place, force.title, "the nonbonded forces must all be periodic, or none")
        if self._main is None:
            return
        native, reasons = self._main.native, []
        if native.getNonbondedMethod() == LJ_PME:
            reasons.append("LJPME is not supported. Use PME, with the dispersion correction")
        if native.getNumParticleParameterOffsets() or native.getNumExceptionParameterOffsets():
            reasons.append("parameter offsets are not supported. Add them to the parameters")
        if not native.getIncludeDirectSpace():
            reasons.append("a sum without its direct part is not supported")
        for reason in reasons:
            self._notes.refuse(self._main.place, self._main.title, reason)

    @property
    def is_periodic(self) -> bool | None:
        return self._all[0].native.usesPeriodicBoundaryConditions() if self._all else None

    def longest_cutoff(self, unlimited: float) -> float:
        return max((self._cutoff(force, unlimited) for force in self._all), default=0.0)

    @staticmethod
    def _cutoff(force: Force, unlimited: float) -> float:
        if force.native.getNonbondedMethod() == NO_CUTOFF:
            return unlimited
        return plain(force.native.getCutoffDistance()) * LENGTH

    def forces(self, examples: dict[str, int], unlimited: float) -> list[ForceTable]:
        """`examples` has a particle of each type, and `unlimited` is the cutoff that stands for none."""
        found = [(force, self._from_table(force, examples)) for force in self._tables]
        if self._main:
            entries = {f"{name}-{name}": _entry(*self._particles[k, [2, 1]]) for name, k in examples.items()}
            found.insert(0, (self._main, entries))
        found = [(force, entries) for force, entries in found if any(each["epsilon"] for each in entries.values())]
        tables = [ForceTable("lj", self._lj_options(force, unlimited), entries) for force, entries in found]
        corrections = {_has_correction(force.native) for force, _ in found}
        if len(corrections) > 1:
            force = found[-1][0]
            self._notes.refuse(force.place, force.title, "the dispersion correction must be on in both forces, or off")
        if any(corrections):
            tables.append(ForceTable("dispersion-correction", {"method": "openmm"}))
        if self._main and self.charges.any():
            tables.append(self._coulomb(self._main, unlimited))
        return tables

    def _lj_options(self, force: Force, unlimited: float) -> Table:
        options: Table = {"cutoff": self._cutoff(force, unlimited), "mixing": "arithmetic"}
        if force.native.getNonbondedMethod() != NO_CUTOFF and force.native.getUseSwitchingFunction():
            options |= {"switch": "potential", "switch_from": plain(force.native.getSwitchingDistance()) * LENGTH}
        return options

    def _from_table(self, force: Force, examples: dict[str, int]) -> dict[str, Table]:
        """The like pairs, and those others that break the mixing rule."""
        kinds = self._kinds[self._tables.index(force)]
        repulsion, attraction = _table_of(force, "acoef"), _table_of(force, "bcoef")
        if force.role == "LJ table of roots":
            repulsion = repulsion**2

        def entry(a: str, b: str) -> Table:
            c12, c6 = (float(table[kinds[examples[a]], kinds[examples[b]]]) for table in (repulsion, attraction))
            if c12 > 0 and c6 > 0:
                return _entry(c6**2 / (4 * c12), (c12 / c6) ** (1 / 6))
            if c12 or c6:
                self._notes.refuse(
                    force.place, force.title, "a pair that only repels, or only attracts, is not supported"
                )
            return _entry(0.0, 0.0)

        like = {name: entry(name, name) for name in examples}
        unlike = {(a, b): entry(a, b) for a, b in itertools.combinations(examples, 2)}
        return {f"{name}-{name}": values for name, values in like.items()} | {
            f"{a}-{b}": values for (a, b), values in unlike.items() if not _is_mixed(values, like[a], like[b])
        }

    def _coulomb(self, force: Force, unlimited: float) -> ForceTable:
        method, options = force.native.getNonbondedMethod(), {"cutoff": self._cutoff(force, unlimited)}
        if method == NO_CUTOFF:
            return ForceTable("coulomb", options)
        if method in (CUTOFF_NON_PERIODIC, CUTOFF_PERIODIC):
            beyond = force.native.getReactionFieldDielectric()
            return ForceTable("reaction-field", options | {"dielectric_beyond": beyond, "excluded": False})
        self._notes.replace(force.place, force.title, "its Ewald sum by a mesh of the case's own, at least as accurate")
        return ForceTable("pme", options | {"accuracy": min(force.native.getEwaldErrorTolerance(), COARSEST_MESH)})

    def listed_pairs(self, atom_types: Sequence[str]) -> Terms:
        """The exceptions that have a force, and the 1-4 pairs of a table."""
        lj: dict[Pair, list[Table]] = {}
        coulomb: dict[Pair, Table] = {}
        for a, b, product, sigma, epsilon in self._exceptions:
            if product:
                full = self.charges[a] * self.charges[b]
                weight = float(f"{product / full:.9g}") if full else math.inf
                coulomb[pair_of(a, b)] = {"weight": weight} if 0 < weight <= 1 else {"charge_product": rounded(product)}
            if product or epsilon:
                lj[pair_of(a, b)] = [_entry(epsilon, sigma)] if epsilon else []
        for force in self._pair_forces:
            for a, b, (sigma, epsilon) in force.rows("Bond"):
                lj.setdefault(pair_of(a, b), []).append(_entry(0.25 * force.factor * epsilon, sigma))
        terms, has_coulomb = Terms(atom_types), bool(coulomb)
        for pair, entries in lj.items():
            for entry in entries or [_entry(0.0, 0.0)]:
                charges = {"listed-coulomb": coulomb.pop(pair, {"weight": 0.0})} if has_coulomb else {}
                terms.add(pair, {"listed-lj": entry} | charges)
        return terms

    def exclusions(self, bonds: set[Pair]) -> tuple[list[float], list[Pair]]:
        """The weights of 1-2, 1-3 and 1-4 neighbours, and the excluded pairs that those do not account for."""
        count = len(self.charges)
        first, second = np.array(list(bonds), np.int64).reshape(-1, 2).T
        step = sparse.csr_matrix((np.ones(len(first), bool), (first, second)), (count, count))
        step = reach = step + step.T + sparse.identity(count, bool)
        weights, implied = [1.0, 1.0, 1.0], set()
        for depth in range(3):
            near = sparse.triu(reach, 1).tocoo()
            pairs = set(zip(near.row.tolist(), near.col.tolist(), strict=True))
            if not pairs <= self._excluded:
                break
            weights[depth], implied, reach = 0.0, pairs, reach @ step
        return weights, sorted(self._excluded - implied)
