"""The dynamic Voronoi mapping: Han, Dama and Voth, J. Chem. Phys. 149, 044104 (2018)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.random import normals, stream_key
from hpccg.errors import InputError, SimulationError, not_negative, positive, whole
from hpccg.mapping.base import Mapping
from hpccg.mapping.voronoi.cells import Cells
from hpccg.mapping.voronoi.fixed_point import even_start, require_covered, settle
from hpccg.mapping.voronoi.loops import REACH
from hpccg.parallel.tables import OwnRows, take
from hpccg.system.box import Box
from hpccg.system.system import System

FEWEST_PARTICLES = 2  # to a site
MERGED, LOST, LONGEST_FLIGHT = 0.25, 0.5, 0.25  # in cell radii
PULL_PER_RATE = 0.75  # the default in real units, over the thermal speed per spacing: as 1 is in the published liquid
PROBED_COMPONENTS = 12_000  # of site velocities, for the first estimate of the mass


class VoronoiMapping(Mapping):
    """Sites for a fluid with no molecules: `count` smoothed Voronoi cells, which move with it and trade particles.

    The sites are followed from frame to frame, so give it the frames in order; a stream does so. Their velocities
    solve (I - λM) V = (C + λN) v + κe, and their force is their mass times dV/dt. That mass is kT / <V²> over the
    frames so far. The column `inertial_mass` has the mass that each cell holds.

    Args:
        coupling: λ. At 1, with no pull, each site stays the centroid of its cell, but the system is nearly singular
            and blows up. The default is calibrated to the published masses.
        pull: κ, the rate at which a site returns to its centroid. By default 1 in reduced units, and scaled with the
            thermal speed in real ones.
        every: steps between the frames that a run gives it.
        remap: steps between returns to the centroids, at which the sites jump. By default there are none.
        tolerance: how close to the centroids they start, in cell radii. From 0.001 up, one site in 200 may be
            ten times as far off.
        mass: a fixed mass for the sites.
        dt: the time step, for a trajectory whose frames have steps but no times.
        seed: picks the start. There are many sets of centroids.

    Attributes:
        radius: of a ball with the volume of a cell.
        iterations: those of the start, and the mean for each later frame.
    """

    kind = "voronoi"

    def __init__(
        self,
        count: int,
        *,
        coupling: float = 0.67,
        pull: float | None = None,
        every: int = 1,
        remap: int | None = None,
        tolerance: float = 3e-3,
        mass: float | None = None,
        dt: float | None = None,
        seed: int = 1,
        types: Sequence[str] | None = None,
    ) -> None:
        super().__init__(types=types)
        if not_negative("coupling", coupling) > 1:
            raise InputError(f"coupling must be from 0 to 1, not {coupling}")
        self._count, self._coupling = whole("count", count), float(coupling)
        self._pull = None if pull is None else not_negative("pull", pull)
        self._remap = None if remap is None else whole("remap", remap)
        self._mass, self._dt = (None if x is None else positive(name, x) for name, x in (("mass", mass), ("dt", dt)))
        self.follows_every, self._tolerance = whole("every", every), positive("tolerance", tolerance)
        self._seed, self.radius = whole("seed", seed, 0), math.nan
        self._cells: Cells | None = None
        self._saved: OwnRows | None = None
        self._path: dict[str, Any] = {}  # all that the sites' columns do not say of where they have got to

    def settings(self) -> dict[str, Any]:
        names = ("count", "coupling", "pull", "remap", "tolerance", "mass", "dt", "seed")
        return super().settings() | {name: getattr(self, f"_{name}") for name in names} | {"every": self.follows_every}

    def state(self) -> dict[str, Any]:
        sites = OwnRows(dict(self._cells.sites.particles)) if self._cells else self._saved
        return {"path": self._path, "sites": sites}

    def restore(self, state: dict[str, Any]) -> None:
        self._path, self._saved, self._cells = dict(state["path"]), state["sites"], None

    def begin(self, frame: System) -> None:
        if self._path.get("step") != frame.step:
            self._path, self._saved, self._cells, self._planned = {}, None, None, False

    @property
    def iterations(self) -> tuple[int, float]:
        return self._path["start_iterations"], self._path["iterations"] / self._path["frames"]

    def _plan(self, system: System) -> None:
        box, self._chosen = system.box, self._chosen_types(system)
        box.require_periodic("the Voronoi mapping")
        system.require_masses()
        particles = int(system.type_counts()[self._chosen].sum())
        if self._count * FEWEST_PARTICLES > particles:
            raise InputError(
                f"mapping: count = {self._count} is more sites than {particles} particles can fill. "
                f"Use at most {particles // FEWEST_PARTICLES}, and better {particles // 10 or 1}."
            )
        ball = math.pi if box.dimensions == 2 else 4 * math.pi / 3
        self.radius = self._path.get("radius") or (box.volume / (ball * self._count)) ** (1 / box.dimensions)
        if REACH * self.radius > box.half_width:
            fewest = math.ceil(self._count * (REACH * self.radius / box.half_width) ** box.dimensions)
            raise InputError(
                f"mapping: the box is too small for {self._count} sites, "
                f"whose cutoff {REACH * self.radius:.3g} is more "
                f"than half of it, {box.half_width:.3g}. Raise `count` to {fewest}, or use `replicate`."
            )

    def _unsettled(self, frame: System) -> dict[str, NDArray]:
        ids = np.arange(frame.comm.rank, self._count, frame.comm.size) + 1
        columns = {"id": ids, "type": 0 * ids, "position": even_start(frame.box, ids, self._count, self._seed)}
        return columns | {name: np.zeros((len(ids), 3)) for name in ("velocity", "change")}

    def outline(self, frame: System) -> System:
        self._plan(frame)
        sites = System(frame.comm, frame.box, frame.units, ["1"], self._unsettled(frame))
        sites.origin = frame, self
        return sites

    def _cells_for(self, frame: System) -> Cells:
        comm, box = frame.comm, frame.box
        if box.slide:
            raise InputError('mapping: Voronoi sites cannot follow a sliding box. Drive the flow with "momentum-swap".')
        if "velocity" not in frame.particles:
            raise InputError(
                f"mapping: step {frame.step} has no velocities, and Voronoi sites move by them. Write them too."
            )
        frame.require_finite("position", "velocity")
        if self._cells is None:
            columns, shape = (
                (self._saved.columns, Box(**self._path["box"])) if self._saved else (self._unsettled(frame), box)
            )
            self._cells = Cells(System(comm, shape, frame.units, ["1"], columns), self.radius)
        sites = self._cells.sites
        if sites.box is not box and sites.box.arguments() != box.arguments():
            fractions = (sites.particles["position"] - sites.box.origin) @ sites.box.inverse
            sites.particles["position"] = box.origin + fractions @ box.cell
        sites.box, sites.step = box, frame.step
        columns = {name: frame.particles[name] for name in ("id", "velocity", "force") if name in frame.particles}
        columns |= {"position": frame.wrapped()[0], "mass": frame.require_masses()}
        self._cells.take_particles(
            columns if self._chosen.all() else take(columns, self._chosen[frame.particles["type"]])
        )
        return self._cells

    def follow(self, frame: System) -> None:
        self._prepare(frame)
        path, cells = self._path, self._cells_for(frame)
        sites, time = cells.sites.particles, frame.time if self._dt is None else frame.step * self._dt
        if path.get("step") == frame.step and path["time"] == time:
            cells.assemble()
            return
        if path:
            interval = self._checked_interval(cells, time - path["time"])
            sites["position"] += interval * (sites["velocity"] + 0.5 * interval * sites["change"])
            if self._remap and frame.step // self._remap > path["step"] // self._remap:
                settle(cells, self._tolerance)
                interval = math.inf
            else:
                cells.assemble()
        else:
            interval = math.inf
            path.update(self._started(cells))
        self._require_sound(cells)
        target = cells.mapped(cells.particles["velocity"], self._coupling) + path["pull"] * cells.offsets
        guess = sites["velocity"] + sites["change"] * (interval if interval < math.inf else 0.0)
        velocity = self._solved(cells, cells.solve(target, self._coupling, guess))
        sites["change"], sites["velocity"] = (velocity - sites["velocity"]) / interval, velocity
        path.update(step=frame.step, time=time, box=frame.box.arguments(), frames=path["frames"] + 1)
        path["iterations"] += cells.iterations
        if interval < math.inf:
            squares = self._thermal_squares(cells, cells.particles["velocity"], velocity, bool(frame.flow))
            path["squares"] = (path["squares"] + interval * squares).tolist()

    def _started(self, cells: Cells) -> dict[str, Any]:
        steps, sites = settle(cells, self._tolerance), cells.sites
        mass, velocity = cells.particles["mass"], cells.particles["velocity"]
        total, twice_kinetic, count = sites.comm.sum([mass.sum(), mass @ (velocity**2).sum(axis=1), len(mass)])
        speed = math.sqrt(twice_kinetic / (total * sites.box.dimensions))
        rate = speed / (sites.box.volume / count) ** (1 / sites.box.dimensions)
        pull = 1.0 if sites.units.name == "lj" else float(f"{PULL_PER_RATE * rate:.2g}")
        probes = range(min(math.ceil(PROBED_COMPONENTS / (3 * self._count)), 1 if self._mass else 64))
        squares = np.mean([self._thermal_squares(cells, *self._probe(cells, k), False) for k in probes], axis=0)
        # The probes count for as much as the frames of the time in which a particle crosses a fifth of a cell.
        squares = squares * (speed**2 * total / count * 0.2 * self.radius / speed if speed else 1.0)
        return {
            "radius": self.radius,
            "pull": pull if self._pull is None else self._pull,
            "squares": squares.tolist(),
            "start_iterations": steps,
            "iterations": 0,
            "frames": 0,
        }

    def _probe(self, cells: Cells, number: int) -> tuple[NDArray, NDArray]:
        """Thermal velocities with kT = 1, and the sites' answer."""
        velocity = normals(stream_key(self._seed, "voronoi probes"), cells.particles["id"], number)[:, :3]
        velocity = velocity * (np.arange(3) < cells.sites.box.dimensions) / np.sqrt(cells.particles["mass"])[:, None]
        return velocity, self._solved(cells, cells.solve(cells.mapped(velocity, self._coupling), self._coupling))

    def _thermal_squares(self, cells: Cells, velocity: NDArray, motion: NDArray, in_flow: bool) -> NDArray:
        """The particles' mean m v² and the sites' mean V², about the centre of mass and across any flow."""
        mass, axes = cells.particles["mass"], slice(int(in_flow), 3)
        v, own = velocity[:, axes], motion[:, axes]
        sums = [mass @ v, mass @ (v * v), own.sum(axis=0), (own * own).sum(axis=0)]
        totals = cells.sites.comm.sum(np.concatenate([*sums, [mass.sum(), len(mass)]]))
        (momentum, energy, first, second), (total, count) = totals[:-2].reshape(4, -1), totals[-2:]
        drift = momentum / total
        fine, coarse = (energy - momentum * drift) / (count - 1), (second - 2 * drift * first) / self._count + drift**2
        return np.array([fine.sum(), coarse.sum()])

    def _checked_interval(self, cells: Cells, interval: float) -> float:
        sites, velocity = cells.sites, cells.particles["velocity"]
        if interval <= 0:
            raise InputError(
                f"mapping: the frame at step {sites.step} comes no later than the one before. Voronoi sites follow the "
                "frames in order. If they carry no times, give the mapping the time step of their run as `dt`."
            )
        squares, count = sites.comm.sum([(velocity * velocity).sum(), len(velocity)])
        longest = LONGEST_FLIGHT / max(math.sqrt(squares / count) / self.radius, 0.5 * self._path["pull"], 1e-300)
        if interval > longest:
            raise InputError(
                f"mapping: the frame at step {sites.step} comes {interval:g} after the one before, which is too far "
                f"apart to follow. Voronoi sites need frames at most {longest:.2g} apart, and better a tenth of that."
            )
        leap = interval * sites.comm.max(float(np.abs(sites.particles["velocity"]).max(initial=0.0)))
        if leap > LOST * self.radius:
            raise self._unstable(cells, f"a site would leap {leap / self.radius:.2g} cell radii in one frame")
        return interval

    def _unstable(self, cells: Cells, symptom: str) -> SimulationError:
        cure = (
            "Lower `coupling`, and give a `pull`"
            if self._coupling > 0.67 or not self._path["pull"]
            else "Lower `count`"
        )
        return SimulationError(f"mapping: at step {cells.sites.step} {symptom}, so the sites are not stable. {cure}.")

    def _solved(self, cells: Cells, solution: NDArray) -> NDArray:
        if cells.iterations is None:
            raise SimulationError(
                f"mapping: at step {cells.sites.step} the solve for the sites' motion did not converge. The system is "
                f"singular near coupling = 1, and it is {self._coupling:g}. Lower it."
            )
        return solution

    def _require_sound(self, cells: Cells) -> None:
        require_covered(cells)
        comm, ids = cells.sites.comm, cells.sites.particles["id"]
        gaps, other = cells.nearest(MERGED * self.radius)
        merged, lost = other != ids, np.abs(cells.offsets).max(axis=1, initial=0.0) > LOST * self.radius
        if not comm.any(merged.any() or lost.any()):
            return
        distance = np.linalg.norm(gaps, axis=1)
        if pairs := sum(comm.allgather(list(zip(ids[merged], other[merged], distance[merged], strict=True))), []):
            raise self._unstable(cells, "sites {} and {} have merged, at a distance of {:.2g}".format(*min(pairs)))
        raise self._unstable(cells, f"site {min(sum(comm.allgather(ids[lost].tolist()), []))} has left its cell")

    def thermal_masses(self, probes: int = 200) -> NDArray:
        """kT / <V²> of each site of the last frame, in order of id, from so many sets of velocities. Collective."""
        if self._cells is None:
            raise SimulationError("the VoronoiMapping has seen no frames. Give it one first.")
        sites, lightness = self._cells.sites, np.zeros(self._count)
        for number in range(whole("probes", probes)):
            lightness[sites.particles["id"] - 1] += (self._probe(self._cells, number)[1] ** 2).sum(axis=1)
        return probes * sites.box.dimensions / sites.comm.sum(lightness)

    def _apply(self, frame: System) -> System:
        self.follow(frame)
        cells, (fine, coarse) = self._cells, self._path["squares"]
        assert cells
        columns = {name: values for name, values in cells.sites.particles.items() if name not in ("change", "force")}
        mass = self._mass or fine / coarse
        columns |= {"mass": np.full(len(cells.owned), mass), "inertial_mass": cells.owned}
        if "force" in cells.particles:
            frame.require_finite("force")
            push = cells.particles["force"] / (frame.units.energy_per_mv2 * cells.particles["mass"][:, None])
            change = self._solved(
                cells, cells.acceleration(columns["velocity"], push, self._coupling, self._path["pull"])
            )
            columns["force"] = mass * frame.units.energy_per_mv2 * change
        sites = System(frame.comm, frame.box, frame.units, ["1"], columns)
        sites.step, sites.time, sites.is_live = frame.step, frame.time, True
        return sites
