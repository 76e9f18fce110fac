"""One rank's share of a system: migration to the owners, and the ghosts around them."""

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.errors import InputError
from hpccg.parallel.balance import balanced
from hpccg.parallel.grid import DomainGrid
from hpccg.parallel.halo import Halo, Reach
from hpccg.parallel.tables import take
from hpccg.system.system import System

MOST_GHOSTS = 2**27


@kernel
def _locate(
    position: NDArray,
    image: NDArray,
    origin: NDArray,
    cell: NDArray,
    inverse: NDArray,
    wraps: NDArray,
    low: NDArray,
    high: NDArray,
    fractions: NDArray,
    leaving: NDArray,
) -> int:
    """Find fractional coordinates, wrap along the axes `wraps`, and list the particles outside [low, high)."""
    count = 0
    for i in range(len(position)):
        x, y, z = position[i, 0] - origin[0], position[i, 1] - origin[1], position[i, 2] - origin[2]
        a = x * inverse[0, 0] + y * inverse[1, 0] + z * inverse[2, 0]
        b = y * inverse[1, 1] + z * inverse[2, 1]
        c = z * inverse[2, 2]
        fractions[i, 0], fractions[i, 1], fractions[i, 2] = a, b, c
        if (low[0] <= a) & (a < high[0]) & (low[1] <= b) & (b < high[1]) & (low[2] <= c) & (c < high[2]):
            continue
        outside = False
        for d in range(3):
            if wraps[d]:
                turns = np.floor(fractions[i, d])
                fractions[i, d] -= turns
                image[i, d] += np.int32(turns)
                for e in range(d + 1):
                    position[i, e] -= turns * cell[d, e]
            outside |= not low[d] <= fractions[i, d] < high[d]
        leaving[count] = i
        count += outside
    return count


class Domain:
    """Keeps `system.particles` to those in this rank's domain. Every method is collective."""

    def __init__(self, system: System) -> None:
        self.system = system
        box, comm = system.box, system.comm
        # By the lengths, which a shear leaves alone, so that a restart finds the same grid.
        self.set_grid(DomainGrid.even(box.lengths, box.dimensions, comm.size, comm.rank))
        self._fractions = np.empty((0, 3))
        self._expected_ghosts = 0
        self.halo: Halo
        if "image" not in system.particles:
            system.particles["image"] = np.zeros((system.particles.count, 3), np.int32)

    def set_grid(self, grid: DomainGrid) -> None:
        self.grid = grid
        self._low, self._high = np.array([grid.faces(d, np.arange(2)) for d in range(3)]).T.copy()
        # The outermost domains along a closed axis also own whatever lies beyond its sides.
        is_closed = ~self.system.box.wraps
        self._low[is_closed & (grid.cell == 0)] = -np.inf
        self._high[is_closed & (grid.cell == grid.shape - 1)] = np.inf
        self._reaches: dict[tuple[bytes, bool], Reach] = {}

    def balance(self, work: float) -> bool:
        """Move the borders if the `work` at the last halo was uneven. Returns whether they moved."""
        old = self.grid
        grid = balanced(self.system.comm, old, self._fractions[: self.system.particles.count], work)
        if grid is not old:
            self.set_grid(grid)
        return grid is not old

    def _find(self, wrap: bool) -> NDArray:
        particles, box = self.system.particles, self.system.box
        if len(self._fractions) < particles.count:
            self._fractions = np.empty((particles.count + particles.count // 16, 3))
        leaving = np.empty(particles.count, np.int64)
        count = _locate(
            particles["position"],
            particles["image"],
            box.origin,
            box.cell,
            box.inverse,
            box.wraps & wrap,
            self._low,
            self._high,
            self._fractions,
            leaving,
        )
        return leaving[:count]

    def _reach(self, width: float, full_shell: bool) -> Reach:
        box = self.system.box
        fractional = np.where(box.wraps | (self.grid.shape > 1), width / box.heights, 0.0)
        key = (fractional.tobytes(), full_shell)
        if key not in self._reaches:
            ghosts = np.prod(1 / self.grid.shape + 2 * fractional) * self.system.size
            if max(ghosts, np.prod(1 + 2 * fractional * self.grid.shape) * 64) > MOST_GHOSTS:
                raise InputError(
                    f"a range of {width:g} in a box of {box.lengths[: box.dimensions].tolist()} would give a rank "
                    f"{ghosts:.2g} particles and ghosts. Check the cutoff and its units, or use more ranks."
                )
            if len(self._reaches) > 32:
                self._reaches.clear()
            self._reaches[key] = Reach(self.grid, fractional, box.wraps, full_shell)
        return self._reaches[key]

    def migrate(self, moved: float | None = None) -> None:
        """Wrap the particles and hand them to their owners. If none has `moved` further, only nearby ranks are told."""
        comm, particles = self.system.comm, self.system.particles
        slide = self.system.box.slide * ("velocity" in particles)
        before = particles["image"][:, 1].copy() if slide else 0
        leaving = self._find(wrap=True)
        if slide:
            particles["velocity"][:, 0] -= slide * (particles["image"][:, 1] - before)
        if comm.size > 1:
            peers = None if moved is None else self._reach(moved, True).peers
            particles.trade(
                leaving, comm.route(take(particles, leaving), self.grid.owners(self._fractions[leaving]), peers)
            )

    def build_halo(self, width: float, full_shell: bool) -> None:
        """Make the ghosts within `width`, all or only the upper ones, with `id`, `type` and `position`."""
        particles = self.system.particles
        self._find(wrap=False)
        self.halo = Halo(
            self.system.comm, self._reach(width, full_shell), self._fractions[: particles.count], self._expected_ghosts
        )
        self._expected_ghosts = self.halo.sent
        particles.ghosts = self.halo.count
        for name in ("id", "type"):
            self.halo.forward(particles.with_ghosts(name))
        self.halo.bind(
            particles.with_ghosts("position"), particles.with_ghosts("force") if "force" in particles else None
        )
        self.halo.set_cell(self.system.box.cell, self.system.box.slide)
        self.halo.send_positions()
