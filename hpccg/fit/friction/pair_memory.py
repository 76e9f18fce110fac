"""Measure the memory of the friction between sites: Han, Jin and Voth, J. Chem. Phys. 154, 084122 (2021).

ΔF is a site's force less the conservative one. U sums φ times its velocity relative to each neighbour of one type,
along or across the pair. The noise knows nothing of an earlier velocity P, which may be V or any U, and so
    <ΔF(t) · P(0)> = -Σ m ∫ K(t - s) <U(s) · P(0)> ds
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, positive, whole
from hpccg.fit.friction.convolutions import fit_convolutions
from hpccg.fit.friction.leap_frog import add_power, velocity_delay, without_delay
from hpccg.fit.structure.force_matching import ForceMatching
from hpccg.forces.base import Force
from hpccg.forces.density import lucy
from hpccg.forces.known import KnownForces
from hpccg.forces.memory import MemoryKernel
from hpccg.forces.memory_friction import PARTS, MemoryFriction, pair_masses
from hpccg.model.density import on_both_ends
from hpccg.observe.correlations import TimeCorrelation
from hpccg.observe.surroundings import Surroundings
from hpccg.parallel.messages import log
from hpccg.parallel.tables import sort_rows, take
from hpccg.system.system import System
from hpccg.system.units import units_named

MOST_TYPES, MOST_SITES = 3, 2000
FRAMES_PER_FIT = 4


@dataclass(frozen=True)
class MeasuredMemory:
    """What `PairMemory.solve` finds.

    Attributes:
        friction: the force that runs it.
        neighbours: for each type of site, pair of types and part, how much of that kernel a site feels in all.
        time, measured, fitted: for each type, <ΔF(t) · V(0)> and what the kernels give for it.
    """

    friction: MemoryFriction
    neighbours: dict[str, dict[tuple[tuple[str, str], str], float]]
    time: NDArray
    measured: dict[str, NDArray]
    fitted: dict[str, NDArray]


class PairMemory(TimeCorrelation):
    """Measures the kernels of a `MemoryFriction` with this `cutoff`. Sample often enough to resolve the sites' force.

    It finds out whether a file's velocities are half a step behind its forces, and allows for that.

    Args:
        lags: the longest time lag, in frames.
        forces: the conservative forces between the sites; or a new `ForceMatching`, which the first `learning` frames
            go to.
        dt: the time step, for files whose frames have steps but no times.
    """

    needed_columns = ("velocity", "force")

    def __init__(
        self,
        cutoff: float,
        lags: int,
        forces: Sequence[Force] | ForceMatching,
        *,
        learning: int = 1000,
        dt: float | None = None,
    ) -> None:
        super().__init__(lags, "fft", dt, [])
        self._cutoff, self._surroundings = positive("cutoff", cutoff), Surroundings(cutoff)
        self._fit = forces if isinstance(forces, ForceMatching) else None
        self._known = None if isinstance(forces, ForceMatching) else KnownForces(forces)
        self._learning = whole("learning", learning) * bool(self._fit)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"cutoff": self._cutoff, "forces": self._fit and self._fit.settings()}

    def known_forces(self) -> Sequence[Force]:
        if self._fit:
            return self._fit.known_forces()
        return self._known.forces if self._known else ()

    def state(self) -> dict[str, Any]:
        return super().state() | {"fit": self._fit and self._fit.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        if (saved := self.sums.pop("fit")) and self._fit:
            self._fit.restore(saved)

    def _correlator(self) -> Any:
        """The series are ΔF, V and then the U. All but V come later, and all but ΔF earlier."""
        count = 2 + 2 * len(self.sums["types"])
        self._products = np.array(list(itertools.product([0, *range(2, count)], range(1, count))))
        return super()._correlator()

    def _begin(self, frame: System) -> None:
        if len(frame.types) > MOST_TYPES:
            raise InputError(
                f"pair memory is fitted for up to {MOST_TYPES} types of site, not {len(frame.types)}. Map to fewer."
            )
        if self._cutoff > frame.box.half_width * (1 + 1e-9):
            raise InputError(
                f"pair memory: the cutoff {self._cutoff:g} is more than half the box, {frame.box.half_width:g}. "
                "Shorten it."
            )
        stride = -(-frame.size // MOST_SITES) | 1  # odd, so that it does not pick one type from a pattern of two
        followed = frame.particles["type"][frame.particles["id"] % stride == 0]
        self.sums.update(
            seen=0, learnt=0, learning=self._learning, stride=stride, types=frame.types, units=frame.units.name
        )
        self.sums.update(
            dimensions=frame.box.dimensions, members=frame.comm.sum(np.bincount(followed, minlength=len(frame.types)))
        )

    def _series(self, frame: System) -> dict[str, NDArray]:
        if self._known is None:
            fit: Any = self._fit
            self._known = KnownForces(frame.comm.on_root(lambda: fit.solution(self.sums["temperature"])).forces())
        copy = frame.copy(["velocity", "charge", *frame.term_types])
        copy.particles["residual"] = frame.particles["force"]
        known = self._known.forces_in(copy)
        copy.particles["residual"] -= known
        lists = self._surroundings.find(copy, "velocity", "residual")
        particles, (ends, d, r2) = lists.system.particles, lists.pairs_within(self._cutoff)
        velocity, kinds = lists.with_ghost_velocities(particles["velocity"]), particles.with_ghosts("type")
        relative = lucy(np.sqrt(r2) / self._cutoff)[:, None] * (velocity[ends[0]] - velocity[ends[1]])
        along = d * (np.einsum("pd,pd->p", d, relative) / np.maximum(r2, 1e-300))[:, None]
        places, count = ends * len(frame.types) + kinds[ends[::-1]], len(velocity) * len(frame.types)
        sums = on_both_ends(places, np.hstack([along, relative - along]), count).reshape(-1, 2 * len(frame.types), 3)
        lists.domain.halo.reverse(sums)
        own = np.stack([particles["residual"], particles["velocity"]], axis=1)
        return {"id": particles["id"], "type": particles["type"], "values": np.hstack([own, sums[: particles.count]])}

    def observe(self, frame: System) -> None:
        self._meet(frame.comm)
        for name in {"velocity", "force"} - set(frame.particles):
            raise InputError(f"step {frame.step}: the frame has no {name}, which the memory between pairs needs")
        if "seen" not in self.sums:
            self._begin(frame)
        sums = self.sums
        sums["masses"] = pair_masses(frame)
        if not frame.unmapped.is_live:
            add_power(sums.setdefault("power", {}), frame)
        if self._fit and sums["learnt"] < sums["learning"]:
            if sums["learnt"] % FRAMES_PER_FIT == 0:
                self._fit.observe(frame)
                kt = 2 * frame.kinetic_energy() / (frame.box.dimensions * frame.size)
                sums["temperature"] = float(f"{kt / frame.units.boltzmann:.2g}")  # for the walls of the tables alone
            sums["learnt"] += 1
            return
        rows = self._series(frame)
        rows = sort_rows(frame.comm, take(rows, rows["id"] % sums["stride"] == 0), "id")
        self._add(frame, rows["id"], rows["type"], rows["values"])

    def solve(self, temperature: float, terms: int = 3, transverse: bool = True) -> MeasuredMemory:
        """Kernels of at most so many `terms` each. Without `transverse` they act only along the pairs."""
        time, sums = self.time, self.sums
        types, present = sums["types"], np.flatnonzero(sums["members"]).tolist()
        keys = list(itertools.product(itertools.combinations_with_replacement(present, 2), range(1 + transverse)))
        delay = velocity_delay(sums["power"], time[1]) if "power" in sums else 0.0
        if delay:
            log.info("the velocities are %.2g behind the forces, as in leap-frog, and pair memory allows for it", delay)
        targets, sources, first_rows, neighbours = list[NDArray](), [], {}, {}
        for a in present:
            found = self._estimate(a, lambda products: products)[0].reshape(1 + 2 * len(types), -1, len(time))
            if delay:
                found[0] = without_delay(found[0], time, delay)
            series = [1 + 2 * (sum(pair) - a) + part if a in pair else None for pair, part in keys]
            own = [
                0 * found[0] if k is None else found[k] * sums["masses"][key[0]]
                for k, key in zip(series, keys, strict=True)
            ]
            felt = [0.0 if k is None else found[k, 0, 0] for k in series]
            slowness = sums["masses"][a, a] / (
                positive("temperature", temperature) * units_named(sums["units"]).boltzmann
            )
            neighbours[types[a]] = {
                ((types[pair[0]], types[pair[1]]), PARTS[part]): value
                * slowness
                / sums["dimensions"]
                * sums["masses"][pair]
                / sums["masses"][a, a]
                for (pair, part), value in zip(keys, felt, strict=True)
            }
            sizes = [sums["dimensions"] / slowness, *(found[k, k, 0] for k in range(1, len(found)))]
            first_rows[types[a]] = len(targets), np.sqrt(sizes[0])
            for probe in [0, *(k for k in series if k and sizes[k] > 0)]:
                targets.append(-found[0, probe] / np.sqrt(sizes[probe]))
                sources.append([each[probe] / np.sqrt(sizes[probe]) for each in own])
        fitted, curves = fit_convolutions(np.array(targets), time[1] * np.array(sources), whole("terms", terms))
        kernels: dict[Any, dict[str, MemoryKernel]] = {}
        for ((a, b), part), rows in zip(keys, fitted, strict=True):
            if len(rows):
                scaled = rows / [time[1], time[1], 1.0, 1.0]
                unit = "fs" if sums["units"] == "real" else "lj"
                kernels.setdefault((types[a], types[b]), {})[PARTS[part]] = MemoryKernel(scaled, unit)
        if not kernels:
            raise InputError("pair memory: the sites show no friction. Check dynamics.cutoff, or sample for longer.")
        return MeasuredMemory(
            MemoryFriction(kernels, cutoff=self._cutoff, temperature=temperature),
            neighbours,
            time,
            {name: -size * targets[row] for name, (row, size) in first_rows.items()},
            {name: -size * curves[row] for name, (row, size) in first_rows.items()},
        )
