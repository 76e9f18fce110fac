"""Everything that forces need to find their partners, kept valid while the particles move."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.neighbours.bonds import BondList, halo_with_bonds, require_nearest_images
from hpccg.neighbours.clusters import Clusters
from hpccg.neighbours.domain import Domain
from hpccg.neighbours.pairs import PairList, PairSearch, separate_bonded
from hpccg.system.system import System
from hpccg.system.topology import special_neighbours

BUILDS_PER_SORT = 16


def attach_special(system: System) -> None:
    """Store the bonded neighbours whose pair forces are weighted, as the column `special`. Collective."""
    depth = max((k + 1 for k, weight in enumerate(system.special["lj"]) if weight != 1), default=0)
    system.particles.pop("special", None)
    if depth and system.count_terms("bonds"):
        system.particles["special"] = special_neighbours(
            system.comm, system.particles["id"], system.terms("bonds"), depth
        )


class Lists:
    """The halo, clusters, pairs and bonds of a system. They hold until a particle has moved by half the `skin`.

    The column `listed_at` has the positions of the last build. `pairs` has the ordinary pairs under 0, and under 1, 2
    and 3 the bonded neighbours with a weight other than 0. `position` and `force` include the ghost rows.
    """

    def __init__(self, system: System, cutoff: float, skin: float, with_bonds: bool, both_ways: bool = False) -> None:
        self.system, self.skin = system, skin
        self.reach = cutoff + skin if cutoff else 0.0
        self.with_bonds, self._both_ways = with_bonds and "bonds" in system.particles, both_ways
        self.domain = Domain(system)
        self.clusters = Clusters(system.box.dimensions)
        self.pairs: dict[int, PairList] = {}
        self.bonds = BondList(np.empty((0, 2), np.uint32), np.empty(0, np.int32))
        self.width, self.longest_bond, self.builds = self.reach, 0.0, 0
        self._search = PairSearch()
        self.position: NDArray
        self.force: NDArray

    def rebuild(self, moved: float | None = None) -> None:
        """Migrate, and build everything anew. No particle has `moved` further since the last build. Collective."""
        particles = self.system.particles
        if moved is not None and self.with_bonds and self.longest_bond + 2 * self.skin > self.system.box.half_width:
            self.domain.halo.send_positions()
            require_nearest_images(self.system, self.bonds, self.bond_vectors())
        if self.builds % BUILDS_PER_SORT == 1 and self.reach and moved is not None:
            particles.reorder(self.clusters.spatial_order())
        self.domain.migrate(moved)
        self.builds += 1
        # A coarse ladder of widths, so that the domains in reach are seldom worked out again.
        bond_width = 1.1 ** np.ceil(np.log(self.longest_bond + self.skin) / np.log(1.1)) if self.longest_bond else 0.0
        self._build(max(self.reach, float(bond_width)))
        if self.skin:
            particles["listed_at"] = particles["position"]

    def _build(self, width: float) -> None:
        system, particles = self.system, self.system.particles
        if self.with_bonds:
            self.bonds, self.width, self.longest_bond = halo_with_bonds(self.domain, width)
        else:
            self.domain.build_halo(width, self._both_ways)
        self.position = particles.with_ghosts("position")
        if "force" in particles:
            self.force = particles.with_ghosts("force")
        if self.reach:
            included = self.domain.halo.upper | self._both_ways
            self.clusters.build(self.position, particles.with_ghosts("type"), particles.count, included, self.reach)
            self.pairs = {0: self._search.find(self.clusters, particles.count, self.reach, self._both_ways)}
            if "special" in particles:
                weights = system.special["lj"]
                kept = [k + 1 for k in range(3) if weights[k] and min(weights[k:]) < 1]
                self.pairs |= separate_bonded(
                    self.pairs[0],
                    self.clusters,
                    particles.with_ghosts("id"),
                    particles["special"],
                    kept,
                    system.box,
                    self.reach,
                )

    def refresh(self) -> None:
        """Bring ghosts and clusters up to the owners' positions. Collective."""
        self.domain.halo.send_positions()
        if self.reach:
            self.clusters.load_positions(self.position)

    def bond_vectors(self) -> NDArray:
        return self.position.take(self.bonds.ends[:, 0], axis=0) - self.position.take(self.bonds.ends[:, 1], axis=0)

    def state(self) -> dict[str, Any]:
        return {"width": self.width, "builds": self.builds, "skin": self.skin}

    def restore(self, state: dict[str, Any]) -> None:
        """Repeat the last build of a run on the same ranks, so that sums go on in the same order. Collective."""
        particles = self.system.particles
        now = particles["position"].copy()
        particles["position"] = particles["listed_at"]
        self.builds = state["builds"]
        self._build(state["width"])
        particles["position"] = now
        self.refresh()
