"""The size of molecules of three or more sites: the radius of gyration, the end-to-end and the internal distances."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.observe.base import Accumulator, Observer, add_to_blocks
from hpccg.parallel.tables import Directory, OwnRows
from hpccg.system.molecules import Molecules
from hpccg.system.system import System
from hpccg.targets.distributions import advice_to_add, governed_families
from hpccg.targets.finding import Comparison, Finding
from hpccg.targets.statistics import FEWEST_BLOCKS, Estimate
from hpccg.targets.stretch import Scope, Stretch
from hpccg.targets.target import Target

GROUPS = 16  # of molecules, whose scatter gives the error
FEWEST_SITES = 3
RELAXATIONS = 3  # of the end-to-end vector, after which a model has forgotten the fine chains that it began with


def separations(longest: int) -> list[int]:
    """1, 2, 3, 4, 6, 8, 12, ... bonds, up to the longest."""
    powers = [2**k for k in range(longest.bit_length())]
    return sorted(n for n in {*powers, *(3 * power for power in powers)} if n <= longest)


class ChainSizes(Accumulator):
    """Sums of Rg², of R² and of the squared internal distances, by kind of molecule and by group of molecules.

    A chain may relax more slowly than a run lasts, and blocks of time would then understate the error. Different
    chains are nearly independent, so groups of chains serve as blocks.
    """

    by_slice = True

    def __init__(self) -> None:
        self._molecules: Molecules | None = None
        self._first_ends: dict[str, NDArray] | None = None

    def _learn(self, frame: System) -> Molecules:
        molecules, comm = Molecules(frame), frame.comm
        rows, sizes = molecules.backbones(frame)
        order = np.zeros(len(sizes), np.int64)  # of each molecule among those of its kind
        for kind in range(len(molecules.names)):
            own = molecules.kinds == kind
            order[own] = comm.offset(int(own.sum())) + np.arange(own.sum())
        self._places = molecules.kinds * GROUPS + order % GROUPS
        self._size, last = len(molecules.names) * GROUPS, np.cumsum(sizes) - 1
        self._ends = rows[last - sizes + 1], rows[last]
        owner = np.repeat(np.arange(len(sizes)), sizes)
        steps = separations(comm.max(int(sizes.max(initial=1))) - 1)
        self._inner = []
        for n in steps:
            first = np.flatnonzero(owner[n:] == owner[: max(len(owner) - n, 0)])
            self._inner.append((rows[first], rows[first + n], self._places[owner[first]]))
        counts = [self._summed(self._places, None)] * 2 + [self._summed(places, None) for *_, places in self._inner]
        # Within a kind, the sizes of the groups are expected to go with the lengths of their chains.
        lengths = [self._summed(self._places, molecules.sizes), self._summed(self._places, sizes - 1)]
        self.sums.update(
            kinds=molecules.names,
            sites=molecules.members.sum(axis=1) / molecules.counts,
            separations=steps,
            counts=comm.sum(np.stack(counts, axis=1)),
            expected=comm.sum(np.stack([*lengths, *counts[2:]], axis=1)),
        )
        return molecules

    def _summed(self, places: NDArray, values: NDArray | None) -> NDArray:
        return np.bincount(places, values, self._size).astype(float).reshape(-1, GROUPS)

    def observe(self, frame: System) -> None:
        self._molecules = molecules = self._molecules or self._learn(frame)
        positions = molecules.positions(frame)
        ends = positions[self._ends[1]] - positions[self._ends[0]]
        sample = [
            self._summed(self._places, each) for each in (molecules.squared_radii(positions), (ends**2).sum(axis=1))
        ]
        for first, second, places in self._inner:
            sample.append(self._summed(places, ((positions[second] - positions[first]) ** 2).sum(axis=1)))
        add_to_blocks(self.sums, frame.comm.sum(np.stack(sample, axis=1)))
        self._note_relaxation(frame, molecules, ends)

    def _note_relaxation(self, frame: System, molecules: Molecules, ends: NDArray) -> None:
        """Note the frame at which the end-to-end vectors of each kind have lost all but 1/e of their first."""
        count = len(molecules.names)
        relaxed_at = self.sums.setdefault("relaxed_at", np.where(self.sums["sites"] < FEWEST_SITES, 1, 0))
        if relaxed_at.all():
            return
        self._first_ends = self._first_ends or {"id": molecules.labels, "ends": ends}
        first = Directory(frame.comm, self._first_ends["id"], self._first_ends).look_up(molecules.labels)[0]["ends"]
        products = [np.bincount(molecules.kinds, (first * each).sum(axis=1), count) for each in (ends, first)]
        kept, whole = frame.comm.sum(np.array(products, float))
        relaxed_at[(relaxed_at == 0) & (kept < whole / math.e)] = self.sums["frames"]

    def state(self) -> dict[str, Any]:
        return self.sums | {"first_ends": self._first_ends and OwnRows(self._first_ends)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        saved = self.sums.pop("first_ends")
        self._first_ends = saved and saved.columns


def _estimate(sums: dict[str, Any], kind: int, quantities: NDArray, divisors: Any = 1.0) -> Estimate:
    """With the larger of the errors from blocks of time and from groups of molecules."""
    counts, expected = sums["counts"][kind, quantities], sums["expected"][kind, quantities]
    norm = counts.sum(axis=1) * divisors
    in_time = Estimate.from_blocks(sums, lambda sample: sample[kind, quantities].sum(axis=1) / norm)
    groups = (counts > 0).sum(axis=1).min()
    if groups < FEWEST_BLOCKS:
        return in_time
    totals = sums["blocks"].sum(axis=0)[kind, quantities] / sums["frames"]
    offsets = totals - expected * (totals.sum(axis=1) / expected.sum(axis=1))[:, None]
    variance = (offsets**2).sum(axis=1) * groups / (groups - 1) / norm**2
    return Estimate(in_time.value, np.fmax(variance, in_time.variance), groups - 1)


class ChainSize(Target):
    """For a branched molecule, the end-to-end and internal distances are those along its longest path."""

    name, title, tolerance = "chain_size", "chain size", 0.05

    def plan(self, sites: System, scope: Scope) -> dict[str, Any] | None:
        if "bonds" not in governed_families(sites):
            return None
        return {} if sites.comm.any((Molecules(sites).sizes >= FEWEST_SITES).any()) else None

    def observer(self, plan: dict[str, Any]) -> Observer:
        return ChainSizes()

    def compare(self, fine: Stretch, model: Stretch | None) -> list[Comparison]:
        sums, found = fine.sums(self.name), []
        for kind, name in enumerate(sums.get("kinds", ())):
            if sums["sites"][kind] >= FEWEST_SITES:
                found += self._compare_kind(kind, name, fine, model)
        return found

    def _compare_kind(self, kind: int, name: str, fine: Stretch, model: Stretch | None) -> list[Comparison]:
        sums, unit = fine.sums(self.name), f"{fine.scope.units.length}²"

        def compared(label: str, quantities: NDArray, divisors: Any = 1.0) -> Comparison:
            own = _estimate(sums, kind, quantities, divisors)
            other = _estimate(model.sums(self.name), kind, quantities, divisors) if model else None
            return Comparison(f"{label} of molecule {name}", own, other, unit, None)

        groups = (sums["counts"][kind, 2:] > 0).sum(axis=1)
        common = np.flatnonzero(groups >= min(FEWEST_BLOCKS, groups[0]))  # not those of a few long chains alone
        steps = np.array(sums["separations"])[common]
        inner = compared("internal distances R²(n)/n", 2 + common, steps)
        inner.x, inner.x_name, inner.x_unit = steps, "n", "bonds"
        found = [compared("Rg²", np.array([0])), compared("end-to-end R²", np.array([1])), inner]
        if model and not 0 < RELAXATIONS * model.sums(self.name)["relaxed_at"][kind] <= model.sums(self.name)["frames"]:
            for each in found:
                each.caveat = "the model's molecules have not yet forgotten the fine shapes that they began with"
                each.too_short = ["model"]
        return found

    def advice(self, finding: Finding, scope: Scope) -> str:
        lacking = [family for family in ("angles", "dihedrals") if family not in scope.families]
        if "angles" in lacking or ("dihedrals" in lacking and any(len(each.x or ()) > 2 for each in finding.curves)):
            return advice_to_add(lacking[0], scope)
        return ""

    def entries(self, finding: Finding | None, fine: Stretch, model: Stretch | None) -> dict[str, Any]:
        keys, found = ("radius_of_gyration_squared", "end_to_end_squared", "internal"), dict[str, Any]()
        for k, curve in enumerate(finding.curves if finding else ()):
            columns = curve.columns("n")
            if not curve.x:
                columns = {key: values[0] for key, values in columns.items() if values}
            found.setdefault(curve.label.partition(" of molecule ")[2], {})[keys[k % len(keys)]] = columns
        return {"chain_size": found} if found else {}
