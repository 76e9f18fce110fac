"""Sample a fluid through its auxiliary fields: Jin, Han and Voth, arXiv:2508.20025."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpccg.compiled.random import stream_key
from hpccg.errors import InputError, one_of, positive, whole
from hpccg.field_theory.action import Action
from hpccg.field_theory.chains import OCTAVES, SCALARS, ComplexLangevin, MonteCarlo
from hpccg.field_theory.potential import Grid, pair_energy
from hpccg.field_theory.result import FieldResult, condensed, result_of
from hpccg.forces.base import Force, fingerprint
from hpccg.forces.table import Table
from hpccg.io.checkpoint.checkpoint import Checkpoint
from hpccg.io.checkpoint.facts import plain
from hpccg.parallel.launch import as_comm
from hpccg.parallel.messages import Progress, log
from hpccg.parallel.tables import concatenate, take
from hpccg.stream import Stream
from hpccg.system.box import Box
from hpccg.system.limits import require_memory
from hpccg.system.system import System
from hpccg.system.units import units_named

METHODS = {kind.kind: kind for kind in (MonteCarlo, ComplexLangevin)}
CELL_STEPS_PER_UPDATE, FEWEST_CHAINS = 2**22, 8


class FieldTheory(Stream):
    """A fluid of one type of particle with a soft pair potential, at a cost that depends on the grid alone. Collective.

    Args:
        forces: pair forces or `Table`s, as from `Model.forces()`.
        box: its one, two or three lengths.
        spacing: of the grid, at most.
        activity: exp(μ / kT) / Λ³, which is the density of an ideal gas. Or else:
        count: the number of particles.
        cap: cut the potential off at so many kT.
        lattice: take the grid as the model, a lattice gas, and do not ask that it resolves the potential.
        method: "monte-carlo" or "complex-langevin".
        dt: the longest step of complex Langevin, in relaxation times.
        chains: independent ones, which are shared among the ranks and give the error bars.
        settle: the steps of each that are discarded.
    """

    def __init__(
        self,
        forces: Sequence[Force | Table],
        temperature: float,
        box: Sequence[float],
        spacing: float,
        *,
        activity: float | None = None,
        count: int | None = None,
        cap: float | None = None,
        lattice: bool = False,
        method: str = "monte-carlo",
        dt: float = 0.1,
        chains: int = 16,
        settle: int = 200,
        units: str = "lj",
        seed: int = 1,
        checkpoint: Checkpoint | None = None,
        comm: Any = None,
    ) -> None:
        super().__init__(as_comm(comm), checkpoint)
        if (activity is None) == (count is None):
            raise InputError("activity or count must be given, and only one of them")
        activity, count = activity and positive("activity", activity), None if count is None else whole("count", count)
        if activity == 0 or not 1 <= len(box) <= 3:
            raise InputError("activity must be positive" if activity == 0 else "box must be one, two or three lengths")
        self._chain, self._settle = METHODS[one_of("method", method, METHODS)], whole("settle", settle, 0)
        self._key, kt = (
            stream_key(whole("seed", seed, 0), method),
            positive("temperature", temperature) * units_named(units).boltzmann,
        )
        lengths = np.array([positive("box", length) for length in box])
        sides, held = (
            np.ceil(lengths / positive("spacing", spacing) - 1e-9),
            whole("chains", chains, FEWEST_CHAINS) / self.comm.size,
        )
        require_memory(self.comm, sides.prod() * (300 + 100 * held), "Raise `spacing`, or take a smaller box.")
        grid, (energy, cutoff) = Grid(lengths, tuple(map(int, sides))), pair_energy(forces, units)
        highest = math.inf if cap is None else positive("cap", cap)

        def curve(r: Any) -> Any:
            return np.minimum(energy(r) / kt, highest)

        with np.errstate(all="ignore"):
            spectrum = np.fft.fftn(grid.sampled(curve, cutoff)).real * grid.cell
            if not lattice or not np.isfinite(spectrum).all():
                grid.require_resolved(curve, cutoff, spectrum)
        self._action = Action(grid, spectrum, activity, count)
        state = {"box": list(box), "grid": grid.shape, "activity": activity, "count": count}
        sampling = {"method": method, "dt": dt, "chains": chains, "settle": settle, "seed": seed}
        self._facts = plain(state | sampling | {"the potential": fingerprint(spectrum.round(9))})
        if saved := self._open_checkpoint("a field theory"):
            self._require_same(saved.state["theory"], self._facts)
        stride = positive("dt", dt) if self._chain is ComplexLangevin else 0.5
        self.system = saved.system if saved else self._at_rest(chains, stride)
        self._planned = self._settle

    def _at_rest(self, chains: int, stride: float) -> System:
        """A chain is a row, so that a checkpoint holds it as it would a particle."""
        ids, cells = np.arange(self.comm.rank, chains, self.comm.size) + 1, math.prod(self._action.grid.shape)
        widths = {"position": 3, "field": 2 * cells, "pairs": cells, "sums": SCALARS, "drifts": OCTAVES}
        columns = {name: np.zeros((len(ids), width)) for name, width in widths.items()}
        columns |= {"id": ids, "type": 0 * ids, "stride": np.full((len(ids), 1), stride)}
        return System(self.comm, Box([1.0] * 3), units_named("lj"), ["chain"], columns)

    def run(self, steps: int) -> FieldResult:
        """Take so many more steps of each chain, and return what all its steps give. Raises `Stopped` if asked to."""
        system, checkpoint = self.system, self.checkpoint
        start = min(self._planned, system.step)  # so that the progress goes on from where a restart finds it
        self._planned = target = self._planned + whole("steps", steps)
        most = max(CELL_STEPS_PER_UPDATE // (system.size * math.prod(self._action.grid.shape)), 1)
        with self._running(), Progress(self._chain.kind, start, target) as progress:
            while system.step < target:
                every = checkpoint.every if checkpoint and checkpoint.every else target
                self._advance(min(target - system.step, most, 200, every - system.step % every))
                progress.update(system.step)
                stopped = checkpoint and self.comm.any(checkpoint.stop_requested)
                if checkpoint and (stopped or system.step % every == 0 or system.step == target):
                    self._save({"theory": self._facts})
                if stopped:
                    raise self._stop()
        rows = concatenate(self.comm.allgather(condensed(self._action, system.particles)))
        result = result_of(self._action, take(rows, np.argsort(rows["id"])), self._chain is ComplexLangevin)
        if result.problem:
            log.warning("the field theory gives no numbers: %s", result.problem)
        return result

    @np.errstate(all="ignore")
    def _advance(self, steps: int) -> None:
        system = self.system
        for k in range(system.particles.count):
            chain = self._chain(self._action, self._key, {name: values[k] for name, values in system.particles.items()})
            for step in range(system.step, system.step + steps):
                chain.step(step, step < self._settle)
        system.step += steps
