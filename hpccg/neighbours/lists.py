"""Everything that forces need to find their partners, kept valid while the particles move."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cluster_lanes import C
from hpccg.errors import InputError, SimulationError
from hpccg.neighbours.clusters import Clusters
from hpccg.neighbours.domain import Domain
from hpccg.neighbours.flat import FlatPairs, Neighbours, flattened, pairs_within
from hpccg.neighbours.pairs import PairList, PairSearch, separate_bonded
from hpccg.neighbours.terms import TermList, halo_with_terms, no_terms, require_nearest_images
from hpccg.parallel.grid import DomainGrid
from hpccg.system.boundaries import require_inside
from hpccg.system.system import System
from hpccg.system.topology import EXCLUDED, special_neighbours

BUILDS_PER_SORT = BUILDS_PER_BALANCE = 16
PARTICLE_WORK = 4  # of moving, sorting and listing one, in entries of the pair list


def special_depth(system: System, with_charges: bool) -> int:
    """How many bonds apart the last neighbours with a weight other than 1 are."""
    weights = [system.special["lj"], *[system.special["coulomb"]] * with_charges]
    return max((k + 1 for each in weights for k, weight in enumerate(each) if weight != 1), default=0)


def attach_special(system: System, with_charges: bool = False) -> None:
    """Store the neighbours whose pair forces are weighted or excluded, as the column `special`. Collective."""
    depth = special_depth(system, with_charges)
    system.particles.pop("special", None)
    exclusions = system.terms("exclusions") if "exclusions" in system.particles else None
    if (depth and system.count_terms("bonds")) or exclusions is not None:
        system.particles["special"] = special_neighbours(
            system.comm, system.particles["id"], system.terms("bonds"), depth, exclusions
        )


class Lists:
    """The halo, clusters, pairs and terms of a system. They hold until a particle has moved by half the `skin`.

    The column `listed_at` has the positions of the last build. `position` and `force` include the ghost rows.

    Args:
        families: the columns of terms, such as "bonds", to list in `terms`.
        both_ways: list in `pairs` every neighbour of every owned particle, and not each pair once.
        with_charges: give the clusters their charges.
        with_velocities: keep room for `load_velocities`.
        around: list in `neighbours` all that are this close to each owned particle.

    Attributes:
        pairs: the ordinary pairs under 0, and under 1, 2 and 3 the bonded neighbours that feel any pair force.
            With charges, the listed exclusions are under `EXCLUDED`.
        charges: those of the rows of `position`, if the lists are built with them.
    """

    def __init__(
        self,
        system: System,
        cutoff: float,
        skin: float,
        families: Sequence[str] = (),
        *,
        both_ways: bool = False,
        with_charges: bool = False,
        with_velocities: bool = False,
        around: float = 0.0,
    ) -> None:
        self.system, self._cutoffs, self.first_skin = system, (cutoff, around), skin
        self.set_skin(skin)
        self._families = [family for family in families if family in system.particles]
        self._both_ways, self._with_charges, self._with_velocities = both_ways, with_charges, with_velocities
        self.domain = Domain(system)
        self.clusters, self._near_clusters = Clusters(system.box.dimensions), Clusters(system.box.dimensions)
        self.pairs: dict[int, PairList] = {}
        self.terms: dict[str, TermList] = {}
        self.width, self.longest_span, self.builds = self.reach, 0.0, 0
        self._search, self._near_search = PairSearch(), PairSearch()
        self.position: NDArray
        self.force: NDArray
        self.charges: NDArray
        self.neighbours: Neighbours
        self.is_moving = False  # whether the forces were last found with the velocities

    def set_skin(self, skin: float) -> None:
        """For the next build."""
        self.skin = skin
        self.reach, self._around = (length + skin if length else 0.0 for length in self._cutoffs)

    @property
    def bonds(self) -> TermList:
        return self.terms.get("bonds") or no_terms(2)

    def rebuild(self, moved: float | None = None) -> None:
        """Migrate, and build everything anew. No particle has `moved` further since the last build. Collective."""
        particles, box = self.system.particles, self.system.box
        if self.skin and box.closed_axes:
            # A constraint may put an atom a little outside, after it was reflected.
            margin = max(0.5 * self.first_skin, 0.01 * self.system.spacing)
            require_inside(self.system, margin, InputError if moved is None else SimulationError)
        if (
            moved is not None
            and "bonds" in self.terms
            and self.longest_span + 2 * self.skin > self.system.box.half_width
        ):
            self.domain.halo.send_positions()
            require_nearest_images(self.system, self.bonds, self.bond_vectors())
        has_new_borders = moved is not None and self._is_time_to_balance() and self.domain.balance(self.work())
        if self.builds % BUILDS_PER_SORT == 1 and self.reach and moved is not None:
            particles.reorder(self.clusters.spatial_order())
        self.domain.migrate(None if has_new_borders else moved)
        self.builds += 1
        # A coarse ladder of widths, so that the domains in reach are seldom worked out again.
        span = 1.1 ** np.ceil(np.log(self.longest_span + self.skin) / np.log(1.1)) if self.longest_span else 0.0
        self._build(max(self.reach, self._around, float(span)))
        if self.longest_span > box.half_width and box.tilt.any():
            self._require_shortest_images()
        if self.skin:
            particles["listed_at"] = particles["position"]

    def _require_shortest_images(self) -> None:
        """Members are sought within half a cell vector, which in a thin, tilted cell may not hold the nearest image."""
        box, is_wrong = self.system.box, False
        for family, terms in self.terms.items():
            if family == "clusters":  # their rows are not chains, and constraints join them bond by bond
                continue
            links = np.diff(self.position[terms.members], axis=1).reshape(-1, 3)
            gain = np.linalg.norm(links, axis=1) - np.linalg.norm(box.nearest_image(links), axis=1)
            is_wrong |= bool((gain > 1e-9 * box.half_width).any())
        if self.system.comm.any(is_wrong):
            raise InputError(
                f"step {self.system.step}: a bond is longer than {box.half_width:g}, half the least width "
                "of this tilted box. Make the box larger with `replicate`, or use a less tilted cell of the system."
            )

    def _is_time_to_balance(self) -> bool:
        return self.system.comm.size > 1 and (self.builds in (1, 2, 4, 8) or self.builds % BUILDS_PER_BALANCE == 0)

    def work(self) -> int:
        """What a step costs this rank, in entries of the pair list."""
        entries = sum(len(pairs.entries) for pairs in self.pairs.values())
        return entries + PARTICLE_WORK * self.system.particles.count

    def _build(self, width: float) -> None:
        particles, self.listed_box = self.system.particles, self.system.box
        self._velocity: NDArray | None = None
        if self._families:
            self.terms, self.width, self.longest_span = halo_with_terms(self.domain, width, self._families)
        else:
            self.width = width
            self.domain.build_halo(width, self._both_ways or self._around > 0)
        self.position, types = particles.with_ghosts("position"), particles.with_ghosts("type")
        if "force" in particles:
            self.force = particles.with_ghosts("force")
        if self._with_velocities and "velocity" in particles:
            particles.with_ghosts("velocity")  # now, since room for the ghosts may move the column
        if self.reach:
            self.clusters.build(
                self.position, types, particles.count, self.domain.halo.upper | self._both_ways, self.reach
            )
            self.pairs = {0: self._search.find(self.clusters, particles.count, self.reach, self._both_ways)}
            if "special" in particles:
                self._separate_bonded()
        if self._with_charges:
            self.charges = particles.with_ghosts("charge")
            self.domain.halo.forward(self.charges)
            if self.reach:
                self.clusters.charges = self.charges.take(self.clusters.particle)
        if self._around:
            near = self._near_clusters
            near.build(self.position, types, particles.count, np.ones(particles.ghosts, bool), self._around)
            self.neighbours = flattened(
                self._near_search.find(near, particles.count, self._around, True), near, particles.count
            )

    def _separate_bonded(self) -> None:
        system, particles = self.system, self.system.particles
        distances = range(1, special_depth(system, self._with_charges) + 1)
        # A mesh sum includes even the excluded pairs, and so these must be corrected.
        kept = [distance for distance in distances if self._with_charges or system.special["lj"][distance - 1]]
        if self._with_charges and "exclusions" in particles:
            kept.append(EXCLUDED)
        ids = particles.with_ghosts("id")
        self.pairs |= separate_bonded(
            self.pairs[0], self.clusters, ids, particles["special"], kept, system.box, self.reach
        )

    def refresh(self) -> None:
        """Bring ghosts and clusters up to the owners' positions. Collective."""
        self.domain.halo.send_positions()
        if self.reach:
            self.clusters.load_positions(self.position)

    def with_ghost_velocities(self, velocity: NDArray) -> NDArray:
        """Collective."""
        whole = np.concatenate([velocity, np.empty((self.system.particles.ghosts, 3))])
        self.domain.halo.send_velocities(whole)
        return whole

    def load_velocities(self) -> NDArray:
        """Bring ghosts and clusters up to the owners' velocities, and return the column with its ghosts. Collective."""
        if self._velocity is None:
            self._velocity = self.system.particles.with_ghosts("velocity")
            if self.reach:
                self.clusters.make_room_for_velocities(self.system.particles.with_ghosts("id"))
        self.domain.halo.send_velocities(self._velocity)
        if self.reach:
            self.clusters.load_velocities(self._velocity)
        return self._velocity

    def velocities_as_loaded(self) -> NDArray:
        """By row, as the clusters hold them."""
        clusters, velocity = self.clusters, np.zeros_like(self.position)
        used = clusters.particle >= 0
        velocity[clusters.particle[used]] = (
            clusters.v[: len(clusters.x)].reshape(-1, 3, C).transpose(0, 2, 1).reshape(-1, 3)[used]
        )
        return velocity

    def pairs_within(self, cutoff: float, distance: int = 0, labels: NDArray | None = None) -> FlatPairs:
        """The pairs, or those so many bonds apart. With `labels` by row, those whose two differ and are not 0."""
        return pairs_within(self.pairs[distance], self.clusters, cutoff, labels)

    def bond_vectors(self) -> NDArray:
        ends = self.bonds.members
        return self.position.take(ends[:, 0], axis=0) - self.position.take(ends[:, 1], axis=0)

    def state(self) -> dict[str, Any]:
        skins = {"skin": self.first_skin, "widened": self.skin}
        borders = [cuts.tolist() for cuts in self.domain.grid.borders]
        return {"width": self.width, "builds": self.builds, **skins, "xy": self.listed_box.tilt[0], "borders": borders}

    def restore(self, state: dict[str, Any]) -> None:
        """Repeat the last build of a run on the same ranks, so that sums go on in the same order. Collective."""
        particles = self.system.particles
        now, box = particles["position"].copy(), self.system.box
        self.system.box = box.sheared(state.get("xy", box.tilt[0]), box.slide)
        particles["position"] = particles["listed_at"]
        self.builds = state["builds"]
        if "borders" in state:
            self.domain.set_grid(DomainGrid([np.array(cuts) for cuts in state["borders"]], self.system.comm.rank))
        self.set_skin(state.get("widened", self.skin))
        self._build(state["width"])
        particles["position"], self.system.box = now, box
        self.domain.halo.set_cell(box.cell, box.slide)
        self.refresh()
