"""Closed sides: closing a box, and the checks that nothing lies beyond them. Every function is collective."""

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import HpccgError, InputError
from hpccg.parallel.tables import Directory, sort_rows, take
from hpccg.system.box import Box, periodic_flags
from hpccg.system.groups import Groups
from hpccg.system.system import System

ROUNDING = 1e-6  # of the box: how far outside a particle may be after a file has cut its digits


def require_inside(system: System, margin: float, kind: type[HpccgError] = InputError) -> None:
    """Raise if a particle is more than `margin` beyond a closed side."""
    box, axes = system.box, system.box.closed_axes
    box.require_upright(axes, "a closed boundary")
    coordinates = system.particles["position"][:, axes]
    heights = coordinates - box.origin[axes]
    rows, columns = np.nonzero((heights < -margin) | (heights > box.lengths[axes] + margin))
    if not system.comm.any(len(rows)):
        return
    strays = zip(system.particles["id"][rows].tolist(), columns.tolist(), coordinates[rows, columns], strict=True)
    identity, column, coordinate = min(filter(None, system.comm.allgather(min(strays, default=None))))
    axis = axes[column]
    name, low, high = "xyz"[axis], box.origin[axis], box.origin[axis] + box.lengths[axis]
    side = f"{name}lo" if coordinate < low else f"{name}hi"
    place = f"it is at {name} = {coordinate:.6g}, and the box runs from {low:.6g} to {high:.6g}"
    if kind is InputError:
        raise kind(
            f"particle {identity} is outside the closed side {side}: {place}. "
            "Enlarge the box, as `padding` under [system] does."
        )
    raise kind(
        f"step {system.step}: particle {identity} has left through the closed side {side}: {place}. "
        f'Add a [[force]] with kind = "wall" and side = "{side}", or make the wall that is there harder.'
    )


def _bond_vectors(system: System) -> tuple[NDArray, NDArray]:
    """The two ids of each of this rank's bonds, and the plain difference of their positions."""
    ends = system.terms("bonds")[:, 1:]
    places = Directory(system.comm, system.particles["id"], {"position": system.particles["position"]})
    position = places.look_up(ends.ravel())[0]["position"]
    return ends, position[1::2] - position[::2]


def _require_uncut_bonds(system: System) -> None:
    """Refuse a bond that was made across a side which is now closed."""
    box, comm = system.box, system.comm
    count = system.count_terms("bonds")
    if not count:
        return
    ends, vectors = _bond_vectors(system)
    inside, across = (
        np.linalg.norm(each.nearest_image(vectors), axis=1) for each in (box, box.with_periodic([True] * 3))
    )
    # In a narrow slit an ordinary bond may be longer than its image, but it is not twice as long as the others.
    is_cut = inside > 2 * np.maximum(across, comm.sum(float(across.sum())) / count)
    if comm.any(is_cut.any()):
        first, second = min(filter(None, comm.allgather(min(np.sort(ends[is_cut]).tolist(), default=None))))
        raise InputError(
            f"the bond between particles {first} and {second} crosses a closed side. "
            "Set `padding` under [system], which makes the molecules whole first."
        )


def set_boundary(system: System, boundary: str) -> None:
    """Make each axis periodic or closed, as in "p p f". The particles stay where they are."""
    if len(boundary.split()) < system.box.dimensions:
        raise InputError(f'boundary needs a letter for each of the three axes, as in "p p f", not {boundary!r}')
    system.box = system.box.with_periodic(periodic_flags(boundary))
    if system.box.closed_axes:
        require_inside(system, ROUNDING * system.box.lengths.max())
        _require_uncut_bonds(system)
        if "image" in system.particles:
            system.particles["image"][:, system.box.closed_axes] = 0


def _join_molecules(system: System, axes: list[int]) -> None:
    """Along these axes, make each molecule whole with its centre in the box."""
    particles, box, comm = system.particles, system.box, system.comm
    particles["position"], particles["image"] = system.wrapped()
    if "molecule" not in particles:
        return
    labelled = take({name: particles[name] for name in ("molecule", "id")}, particles["molecule"] > 0)
    members = sort_rows(comm, labelled, "molecule", "id")
    whole = Groups(system, members["id"], members["molecule"]).collect(system, [])
    index = np.unique(members["molecule"], return_inverse=True)[1]
    unwrapped = whole["position"] + whole["image"] @ box.cell
    centres = np.column_stack([np.bincount(index, column) / np.bincount(index) for column in unwrapped.T])
    turns = whole["image"] - box.turns(centres)[index]
    found, is_member = Directory(comm, members["id"], {"turns": turns}).look_up(particles["id"])
    particles["position"][is_member] += found["turns"][is_member][:, axes] @ box.cell[axes]


def open_out(system: System, boundary: str, padding: float) -> None:
    """Close the box as `boundary` says, with whole molecules and each closed side `padding` from the nearest atom."""
    box, comm = system.box, system.comm
    axes = box.with_periodic(periodic_flags(boundary)).closed_axes
    box.require_upright(axes, "a closed boundary")
    _join_molecules(system, axes)
    origin, lengths = box.origin.copy(), box.lengths.copy()
    for axis in axes:
        coordinates = system.particles["position"][:, axis]
        origin[axis] = comm.min(float(coordinates.min(initial=np.inf))) - padding
        lengths[axis] = comm.max(float(coordinates.max(initial=-np.inf))) + padding - origin[axis]
    if system.count_terms("bonds"):
        was_periodic = [axis for axis in axes if box.periodic[axis]]
        spans = np.abs(_bond_vectors(system)[1][:, was_periodic])
        if comm.any((spans > 0.5 * box.lengths[was_periodic]).any()):
            raise InputError(
                "a molecule cannot be made whole: it has no number, or it is bonded to its own image across a side "
                "that is to be closed. Number the molecules, or keep that axis periodic."
            )
    system.box = Box(lengths, origin, box.tilt, box.periodic, box.dimensions)
    set_boundary(system, boundary)
