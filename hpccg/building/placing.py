"""Put whole molecules into the box, and move them as rigid bodies until the density is even."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpccg.building.contents import Contents
from hpccg.building.shapes import Shapes
from hpccg.compiled.random import normals, stream_key, uniforms
from hpccg.forces.known import KnownForces
from hpccg.forces.table import PairTable, Table
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.tables import Directory, concatenate, sort_rows
from hpccg.system.system import System

FEWEST_PACKED = 6  # sites in a molecule. Smaller ones are even enough on their lattice.
ROUNDS = 40
REACH = 1.5  # of the packing force, in mean distances between molecules
FIRST_MOVE, LAST_MOVE = 0.08, 0.01  # in reaches
MOMENTUM = 0.5


@dataclass
class Bodies:
    """This rank's molecules of one species: their `numbers`, their `centres`, and their sites' `arms` from those."""

    numbers: NDArray
    ids: NDArray
    centres: NDArray
    arms: NDArray

    def positions(self) -> NDArray:
        return self.centres[:, None] + self.arms

    def turn(self, rotations: NDArray) -> None:
        """About these vectors, by their lengths."""
        from scipy.spatial.transform import Rotation

        if len(rotations):
            self.arms = self.arms @ Rotation.from_rotvec(rotations).as_matrix().swapaxes(1, 2)


def _lattice_places(contents: Contents, molecules: NDArray, seed: int, comm: Comm) -> NDArray:
    """A random cell of a lattice for each of these molecules, which are counted from 1. Collective.

    Independent places would leave long waves of density, which take a large box very long to lose.
    """
    dimensions = contents.dimensions
    across = max(round(contents.molecules ** (1 / dimensions)), 1)
    shape = [across] * (dimensions - 1) + [math.ceil(contents.molecules / across ** (dimensions - 1))]
    cells = np.arange(comm.rank, math.prod(shape), comm.size)
    chance = uniforms(stream_key(seed, "build cells"), cells)
    shuffled = sort_rows(comm, {"cell": cells, "key": (chance[:, 0] * 2**32).astype(np.int64)}, "key", "cell")["cell"]
    holders = 1 + comm.offset(len(shuffled)) + np.arange(len(shuffled))
    own = Directory(comm, holders, {"cell": shuffled}).look_up(molecules)[0]["cell"]
    inside = 0.4 + 0.2 * uniforms(stream_key(seed, "build places"), molecules)[:, :dimensions]
    fractions = (np.column_stack(np.unravel_index(own, shape)) + inside) / shape
    return np.pad(fractions, ((0, 0), (0, 3 - dimensions))) @ contents.box.cell


def _random_rotations(key: int, molecules: NDArray) -> NDArray:
    """Even over all rotations: those of random unit quaternions."""
    quaternions = normals(key, molecules)
    sines = np.linalg.norm(quaternions[:, :3], axis=1, keepdims=True)
    return quaternions[:, :3] / sines * 2 * np.arctan2(sines, quaternions[:, 3:])


def _scattered(contents: Contents, shapes: list[Shapes], seed: int, comm: Comm) -> list[Bodies]:
    shares = [contents.share(index, comm) for index in range(len(shapes))]
    molecules = [contents.first_molecule(index) + share for index, share in enumerate(shares)]
    places = _lattice_places(contents, np.concatenate(molecules), seed, comm)
    centres = np.split(places, np.cumsum(list(map(len, shares))))
    found = []
    for index, (species, share) in enumerate(zip(contents.species, shares, strict=True)):
        size = species.kind.size
        drawn = shapes[index].draw(share) if len(share) else np.empty((0, size, 3))
        arms = drawn - drawn.mean(axis=1, keepdims=True)
        bodies = Bodies(molecules[index], contents.ids(index, comm), centres[index], arms)
        bodies.turn(_random_rotations(stream_key(seed, "build turns"), bodies.numbers))
        found.append(bodies)
    return found


def _overlap_force(reach: float) -> PairTable:
    """U = (1 - r/reach)². Its transform is positive, so the energy is the variance of a smoothed density."""
    r = np.linspace(0.0, reach, 11)
    return PairTable({("1", "1"): Table(r, (1 - r / reach) ** 2, 2 * (1 - r / reach) / reach)})


def _rigid_moves(arms: NDArray, forces: NDArray) -> NDArray:
    """The shift and the rotation of each body that move its sites most nearly along these forces."""
    gyration = np.einsum("mid,mid->m", arms, arms)[:, None]
    rotations = 1.5 * np.cross(arms, forces).sum(axis=1) / np.where(gyration > 0, gyration, 1.0)
    return np.stack([forces.mean(axis=1), rotations], axis=1)


def _pack(species: list[Bodies], contents: Contents, like: System, comm: Comm) -> None:
    """Lower the variance of the density by descent with momentum. No molecule changes its shape. Collective."""
    box = contents.box
    reach = min(REACH * (box.volume / contents.molecules) ** (1 / 3), box.half_width)
    stride = max(
        int(0.4 * math.sqrt(contents.sites / contents.molecules)), 1
    )  # a few sites show a long chain's density
    chosen = [bodies.ids % stride == 0 for bodies in species]
    ids = np.concatenate([bodies.ids[mask] for bodies, mask in zip(species, chosen, strict=True)])
    overlap = KnownForces([_overlap_force(reach)])
    moves = [np.zeros((len(bodies.ids), 2, 3)) for bodies in species]
    for size in np.geomspace(FIRST_MOVE, LAST_MOVE, ROUNDS) * reach:
        position = np.concatenate([bodies.positions()[mask] for bodies, mask in zip(species, chosen, strict=True)])
        frame = System(comm, box, like.units, ["1"], {"id": ids, "type": np.zeros(len(ids)), "position": position})
        parts = np.split(overlap.forces_on(frame), np.cumsum([mask.sum() for mask in chosen]))
        pulls = []
        for bodies, mask, part in zip(species, chosen, parts, strict=False):
            forces = np.zeros_like(bodies.arms)
            forces[mask] = part
            pulls.append(_rigid_moves(bodies.arms, forces))
        typical = math.sqrt(comm.sum(sum(float((pull[:, 0] ** 2).sum()) for pull in pulls)) / contents.molecules)
        if typical * reach < 1e-9:  # as for a lone molecule
            return
        for bodies, move, pull in zip(species, moves, pulls, strict=True):
            move[:] = MOMENTUM * move + size * pull / typical
            bodies.centres = bodies.centres + move[:, 0]
            bodies.turn(move[:, 1])


def _assembled(species: list[Bodies], contents: Contents, like: System, comm: Comm) -> System:
    parts: list[Columns] = []
    for bodies, kind in zip(species, (each.kind for each in contents.species), strict=True):
        part = {name: np.tile(values, len(bodies.ids)) for name, values in kind.sites.items()}
        part |= {"id": bodies.ids.ravel(), "molecule": bodies.numbers.repeat(kind.size)}
        parts.append(part | {"position": bodies.positions().reshape(-1, 3), "image": np.zeros((bodies.ids.size, 3))})
    system = System(comm, contents.box, like.units, like.types, concatenate(parts))
    system.particles["position"], system.particles["image"] = system.wrapped()
    system.names = dict(like.names)
    system.set_special(**like.special)
    for family, names in like.term_types.items():
        rows = []
        for bodies, each in zip(species, contents.species, strict=True):
            terms = each.kind.terms[family]
            members = bodies.ids[:, terms[:, 1:]].reshape(-1, terms.shape[1] - 1)
            rows.append(np.column_stack([np.tile(terms[:, 0], len(bodies.ids)), members]))
        system.set_terms(family, names, np.concatenate(rows))
    return system


def place_molecules(contents: Contents, shapes: list[Shapes], like: System, seed: int, comm: Comm) -> System:
    """A system with the types, names and exclusions of the one that it is `like`. Its sites overlap. Collective."""
    species = _scattered(contents, shapes, seed, comm)
    if max(each.kind.size for each in contents.species) >= FEWEST_PACKED:
        _pack(species, contents, like, comm)
    return _assembled(species, contents, like, comm)
