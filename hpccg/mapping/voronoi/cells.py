"""The cells of one frame, and the sparse system (I - λM) V = (C + λN) v + κe that moves them.

Each rank assembles the links of the particles in its domain, to its own sites and to ghost ones. M is kept as the two
sparse factors that those links are. Multiplied out it would reach twice as far, and cost more to build than to solve.
"""

import numpy as np
from numpy.typing import NDArray

from hpccg.mapping.voronoi import loops
from hpccg.neighbours.domain import Domain
from hpccg.parallel.comm import Columns
from hpccg.parallel.krylov import Gmres
from hpccg.system.system import System

TOLERANCE, MOST_ITERATIONS = 1e-8, 3000
NUDGE = 1e-6  # in cell radii, for the derivative along the motion


class Cells:
    """`sites` holds the centres. Every method is collective, and vectors have a row for each of this rank's sites.

    Attributes:
        particles: the columns of the particles in this rank's domain.
        owned: the mass Φ of each cell.
        offsets: from each site to the centroid of its cell, e.
    """

    def __init__(self, sites: System, radius: float) -> None:
        self.sites, self.radius, self._domain = sites, radius, Domain(sites)
        sites.particles["force"] = np.zeros((sites.particles.count, 3))  # for its quick way back from the ghosts
        self._table, self._solver = loops.weight_table(), Gmres(sites.comm)
        self._room, self._links = np.empty(64, np.uint32), np.empty((0, 7))
        self.iterations: int | None = 0  # of the last solve

    def take_particles(self, columns: Columns) -> None:
        """Their positions must be inside the box."""
        box, comm = self.sites.box, self.sites.comm
        if comm.size > 1:
            columns = comm.route(columns, self._domain.grid.owners((columns["position"] - box.origin) @ box.inverse))
        self.particles = columns

    def _links_of(self, position: NDArray, reach: float, room: NDArray) -> tuple[NDArray, NDArray]:
        edges = np.empty(len(position) + 1, np.int64)
        while not loops.find_links(position, *self._bins, reach, edges, room):
            room = np.empty(max(2 * len(room), 12 * len(position)), np.uint32)
        return edges, room

    def assemble(self) -> None:
        """After the sites or the particles have moved."""
        sites, reach = self.sites.particles, loops.REACH * self.radius
        self._domain.migrate()
        if self.sites.comm.size > 1:  # so that a restart sums in the same order
            sites.reorder(np.argsort(sites["id"]))
        self._domain.build_halo(reach, full_shell=True)
        self._centres = centres = sites.with_ghosts("position")
        low, high = (centres.min(axis=0), centres.max(axis=0)) if len(centres) else np.zeros((2, 3))
        shape = ((high - low) / reach).astype(np.int64) + 1
        (bins, order), starts = np.empty((2, len(centres)), np.int64), np.zeros(shape.prod() + 2, np.int64)
        loops.bin_sites(centres, low, 1 / reach, shape, bins, starts, order)
        self._bins = centres.take(order, axis=0), order, low, 1 / reach, shape, starts
        self._edges, self._room = self._links_of(self.particles["position"], reach, self._room)
        if len(self._links) < len(self._room):
            self._links = np.empty((len(self._room), 7))
        self._rates, self._motion, self._out = (
            np.empty(len(centres)),
            np.empty_like(centres),
            sites.with_ghosts("force"),
        )
        moments = self._weigh(self.particles["position"], centres, self._links)
        self._domain.halo.reverse(moments)
        self.owned = moments[: sites.count, 3]
        self._per_mass = 1 / np.maximum(self.owned, 1e-300)[:, None]
        self.offsets = moments[: sites.count, :3] * self._per_mass

    def _weigh(self, position: NDArray, centres: NDArray, links: NDArray) -> NDArray:
        moments, per_length = np.zeros((len(centres), 4)), loops.INTERVALS / (loops.REACH * self.radius)
        mass = self.particles["mass"]
        loops.weigh(position, mass, centres, self._edges, self._room, self._table, per_length, links, moments)
        return moments

    def strays(self) -> NDArray:
        """The ids of this rank's particles that no site reaches. Not collective."""
        return self.particles["id"][self._edges[1:] == self._edges[:-1]]

    def nearest(self, within: float) -> tuple[NDArray, NDArray]:
        """To each site from the next within so far, and that one's id; or else 0, and its own id. Not collective."""
        count = self.sites.particles.count
        edges, links = self._links_of(self._centres[:count], within, np.empty(2 * count + 256, np.uint32))
        squares, others = np.full(count, within**2), np.arange(count)
        loops.nearest(self._centres, edges, links, squares, others)
        return self._centres[:count] - self._centres[others], self.sites.particles.with_ghosts("id")[others]

    def _with_ghosts(self, vectors: NDArray) -> NDArray:
        self._motion[: len(vectors)] = vectors
        self._domain.halo.send_velocities(self._motion)
        return self._motion

    def _per_site(self) -> NDArray:
        self._domain.halo.return_forces()
        return self._out[: len(self.owned)] * self._per_mass

    def mapped(self, velocity: NDArray, coupling: float) -> NDArray:
        """(C + λN) v."""
        self._out.fill(0.0)
        mass = self.particles["mass"]
        loops.add_particle_terms(velocity, mass, self._edges, self._room, self._links, coupling, self._out)
        return self._per_site()

    def solve(
        self, target: NDArray, coupling: float, guess: NDArray | None = None, most: int = MOST_ITERATIONS
    ) -> NDArray:
        """(I - λM)⁻¹ target. `iterations` is None afterwards if that failed."""
        arrays = self.particles["mass"], self._edges, self._room, self._links, self._rates, self._out

        def product(vector: NDArray, out: NDArray) -> None:
            self._out.fill(0.0)
            loops.add_site_terms(self._with_ghosts(vector.reshape(-1, 3)), *arrays)
            np.add(vector, coupling * self._per_site().ravel(), out=out)

        start = target if guess is None else guess
        solution, self.iterations = self._solver.solve(product, target.ravel(), start.ravel(), TOLERANCE, most)
        return solution.reshape(-1, 3)

    def acceleration(self, motion: NDArray, push: NDArray, coupling: float, pull: float) -> NDArray:
        """dV/dt, for sites with the velocities `motion` and particles with the accelerations `push`.

        The system's residual stays 0, so the matrix times dV/dt is the rate at which it would grow with V held.
        """
        position, velocity, mass = (self.particles[name] for name in ("position", "velocity", "mass"))
        fastest, hardest = self.sites.comm.max([np.abs(each).max(initial=0.0) for each in (velocity, push)])
        time = NUDGE * self.radius / (fastest + np.sqrt(hardest * self.radius) + pull * self.radius or 1.0)
        motion, links = self._with_ghosts(motion), np.empty_like(self._links)
        self._out.fill(0.0)
        for side in (time, -time):
            moments = self._weigh(position + side * velocity, self._centres + side * motion, links)
            residual = pull * moments[:, :3] - moments[:, 3:] * motion
            loops.add_particle_terms(velocity + side * push, mass, self._edges, self._room, links, coupling, residual)
            loops.add_site_terms(-coupling * motion, mass, self._edges, self._room, links, self._rates, residual)
            self._out += residual / (2 * side)
        return self.solve(self._per_site(), coupling)
