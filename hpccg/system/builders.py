"""Build lattices and bead-spring polymers. Each rank builds its own share, and the result is the same on any number."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.random import normals, stream_key, uniforms
from hpccg.errors import InputError, one_of, positive, whole
from hpccg.parallel.comm import Comm
from hpccg.parallel.launch import as_comm
from hpccg.system.box import Box
from hpccg.system.limits import require_room
from hpccg.system.system import System
from hpccg.system.units import units_named

_LATTICES: dict[str, tuple[list[float], list[tuple[float, ...]]]] = {
    "sc": ([1, 1, 1], [(0, 0, 0)]),
    "bcc": ([1, 1, 1], [(0, 0, 0), (0.5, 0.5, 0.5)]),
    "fcc": ([1, 1, 1], [(0, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]),
    "square": ([1, 1], [(0, 0, 0)]),
    "hex": ([1, math.sqrt(3)], [(0, 0, 0), (0.5, 0.5, 0)]),
}
_SHAPES = {
    "cube": Box([1.0] * 3),
    "dodecahedron": Box.dodecahedron(1.0),
    "octahedron": Box.truncated_octahedron(1.0),
}


def box_of_volume(shape: str, volume: float, dimensions: int = 3) -> Box:
    """A "cube", which in 2D is a square; a rhombic "dodecahedron"; or a truncated "octahedron"."""
    unit = _SHAPES[one_of("shape", shape, _SHAPES)]
    if dimensions not in (2, 3):
        raise InputError(f"dimensions must be 2 or 3, not {dimensions!r}")
    if shape == "cube":
        return Box([volume ** (1 / dimensions)] * dimensions)
    if dimensions == 2:
        raise InputError(f"shape {shape!r} needs three dimensions. Remove it.")
    return unit.scaled([(volume / unit.volume) ** (1 / 3)] * 3)


def _share(comm: Comm, count: int) -> NDArray:
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def build_lattice(
    lattice: str, cells: int | Sequence[int], density: float, *, units: str = "lj", comm: Any = None
) -> System:
    """Particles of type "1" on an "sc", "bcc" or "fcc" lattice, or in 2D a "square" or "hex" one. Collective.

    Args:
        cells: unit cells along each axis, or one count for all.
        density: particles per volume.
    """
    ranks = as_comm(comm)
    edges, basis = _LATTICES[one_of("lattice", lattice, _LATTICES)]
    counts = [whole("cells", n) for n in (cells if isinstance(cells, Sequence) else [cells] * len(edges))]
    if len(counts) != len(edges):
        raise InputError(f"cells needs {len(edges)} counts for a {lattice} lattice, not {counts}")
    size = math.prod(counts) * len(basis)
    require_room(ranks, size, "cells")
    spacing = (len(basis) / math.prod(edges) / positive("density", density)) ** (1 / len(edges)) * np.array(edges)
    index = _share(ranks, size)
    cell = np.column_stack(np.unravel_index(index // len(basis), (*counts, 1)[:3], order="F"))
    position = (cell + np.array(basis)[index % len(basis)]) * (*spacing, 0.0)[:3]
    columns = {"id": index + 1, "type": np.zeros(len(index)), "position": position}
    return System(ranks, Box(spacing * counts), units_named(units), ["1"], columns)


def build_stars(
    count: int,
    arms: int,
    arm_length: int,
    density: float,
    *,
    solvent: int = 0,
    bond_length: float = 0.97,
    dimensions: int = 3,
    shape: str = "cube",
    seed: int = 1,
    units: str = "lj",
    comm: Any = None,
) -> System:
    """`count` stars, each a core bead with `arms` random walks of `arm_length` beads. Collective.

    The beads have type "1" and are joined by bonds of type "1". The `solvent` particles have type "2" and molecule 0.
    `density` counts both. The beads overlap, so call `push_off` before a run.

    Args:
        shape: of the box: "cube", "dodecahedron" or "octahedron".
    """
    bead = np.arange(whole("arms", arms) * whole("arm_length", arm_length))
    parents = np.where(bead % arm_length == 0, 0, bead)
    return _build_trees(parents, count, density, solvent, bond_length, dimensions, shape, seed, units, as_comm(comm))


def build_chains(
    count: int,
    length: int,
    density: float,
    *,
    solvent: int = 0,
    bond_length: float = 0.97,
    dimensions: int = 3,
    shape: str = "cube",
    seed: int = 1,
    units: str = "lj",
    comm: Any = None,
) -> System:
    """`count` linear chains of `length` beads. The rest is as for `build_stars`. Collective.

    In 2D, where chains that cross would stay crossed, they start straight and side by side.
    """
    parents = np.arange(whole("length", length) - 1)
    system = _build_trees(parents, count, density, solvent, bond_length, dimensions, shape, seed, units, as_comm(comm))
    if dimensions == 2:
        _lay_along_helix(system, length, count * length, bond_length)
    return system


def build_clusters(
    count: int, size: int, density: float, gyration: float, *, seed: int = 1, units: str = "lj", comm: Any = None
) -> System:
    """`count` molecules of `size` unbonded atoms of type "1", each with this radius of `gyration`. Collective.

    `density` counts the atoms. They overlap, so call `push_off` with the same `gyration` before a run.
    """
    ranks, total = as_comm(comm), whole("count", count) * whole("size", size, 2)
    require_room(ranks, total, "count")
    box, molecules = Box([(total / positive("density", density)) ** (1 / 3)] * 3), _share(ranks, count)
    ids, side = molecules[:, None] * size + np.arange(1, size + 1), math.ceil(count ** (1 / 3) - 1e-9)
    centres = np.column_stack(np.unravel_index(molecules * side**3 // count, [side] * 3)) * (box.lengths / side)
    arms = uniforms(stream_key(seed, "build arms"), ids.ravel())[:, :3].reshape(*ids.shape, 3)
    arms -= arms.mean(axis=1, keepdims=True)
    arms *= positive("gyration", gyration) / np.sqrt((arms**2).sum(axis=(1, 2), keepdims=True) / size)
    columns = {"id": ids.ravel(), "type": np.zeros(ids.size), "molecule": np.repeat(molecules + 1, size)}
    columns |= {"position": (centres[:, None] + arms).reshape(-1, 3), "image": np.zeros((ids.size, 3))}
    system = System(ranks, box, units_named(units), ["1"], columns)
    system.particles["position"], system.particles["image"] = system.wrapped()
    return system


def _lay_along_helix(system: System, length: int, beads: int, bond_length: float) -> None:
    """Put the particles in order of id on one line, which winds round the periodic plane and closes on itself."""
    index, side = system.particles["id"] - 1, system.box.lengths[0]
    line = side * np.array([math.ceil(system.size * bond_length / side), 1, 0])
    in_chain = np.where(index < beads, index % length, 0)
    along = (index - in_chain) / system.size + in_chain * bond_length / np.linalg.norm(line)
    system.particles["position"], system.particles["image"][:] = np.outer(along, line), 0
    system.particles["position"], system.particles["image"] = system.wrapped()


def _build_trees(
    parents: NDArray,
    count: int,
    density: float,
    solvent: int,
    bond_length: float,
    dimensions: int,
    shape: str,
    seed: int,
    units: str,
    comm: Comm,
) -> System:
    """Molecules whose bead k + 1 hangs on bead parents[k]."""
    beads = len(parents) + 1
    size = whole("count", count) * beads + whole("solvent", solvent, 0)
    require_room(comm, size, "count")
    box = box_of_volume(shape, size / positive("density", density), dimensions)
    flat = np.arange(3) < dimensions
    molecules = _share(comm, count)
    ids = molecules[:, None] * beads + np.arange(1, beads + 1)
    free_ids = count * beads + 1 + _share(comm, solvent)

    def anywhere(ids: NDArray) -> NDArray:
        return uniforms(stream_key(seed, "build places"), ids)[:, :3] @ box.cell * flat

    steps = normals(stream_key(seed, "build bonds"), ids.ravel())[:, :3].reshape(*ids.shape, 3) * flat
    steps /= np.linalg.norm(steps, axis=2, keepdims=True)
    position = np.empty_like(steps)
    position[:, 0] = anywhere(ids[:, 0])
    for bead, parent in enumerate(parents.tolist(), start=1):
        if parent:  # never fold back onto the bead before
            steps[:, bead] *= np.where((steps[:, bead] * steps[:, parent]).sum(axis=1) < -0.45, -1, 1)[:, None]
        position[:, bead] = position[:, parent] + positive("bond_length", bond_length) * steps[:, bead]
    columns = {
        "id": np.concatenate([ids.ravel(), free_ids]),
        "type": np.repeat([0, 1], [ids.size, len(free_ids)]),
        "molecule": np.concatenate([np.repeat(molecules + 1, beads), np.zeros(len(free_ids))]),
        "position": np.concatenate([position.reshape(-1, 3), anywhere(free_ids)]),
        "image": np.zeros((ids.size + len(free_ids), 3)),
    }
    system = System(comm, box, units_named(units), ["1", "2"][: 1 + (solvent > 0)], columns)
    system.particles["position"], system.particles["image"] = system.wrapped()
    if len(parents):
        children = ids[:, 1:].ravel()
        system.set_terms("bonds", ["1"], np.column_stack([np.zeros_like(children), ids[:, parents].ravel(), children]))
    system.set_special(lj=[0, 1, 1])
    return system
