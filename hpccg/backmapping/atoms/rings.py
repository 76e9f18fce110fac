"""Small rings of atoms, and the bonds that pass through them."""

import numpy as np
from numpy.typing import NDArray

from hpccg.backmapping.library.template import partners_of
from hpccg.neighbours.lists import Lists
from hpccg.parallel.tables import Directory, concatenate
from hpccg.system.system import System

LARGEST_RING = 10


def _without_branches(partners: list[list[int]]) -> list[list[int]]:
    """Cut off the loose ends again and again, which leaves the rings and what lies between them."""
    ends = [atom for atom, each in enumerate(partners) if len(each) == 1]
    while ends:
        atom = ends.pop()
        for other in partners[atom]:
            partners[other].remove(atom)
            if len(partners[other]) == 1:
                ends.append(other)
        partners[atom] = []
    return partners


def _smallest_ring(partners: list[list[int]], first: int, last: int) -> list[int]:
    """The shortest way round from one atom of a bond to the other. It is empty if there is none."""
    paths, seen = [[first]], {first}
    for _ in range(LARGEST_RING - 1):
        longer = []
        for path in paths:
            for atom in partners[path[-1]]:
                if atom == last and len(path) > 1:
                    return [*path, last]
                if atom != last and atom not in seen:
                    seen.add(atom)
                    longer.append([*path, atom])
        paths = longer
    return []


def small_rings(size: int, bonds: NDArray) -> NDArray:
    """The atoms of the smallest ring through each bond, in order. A row is filled up with its first atom."""
    partners, rings = _without_branches(partners_of(size, bonds)), {}
    for first, others in enumerate(partners):
        for last in others:
            if first < last and (ring := _smallest_ring(partners, first, last)):
                rings[frozenset(ring)] = ring + ring[:1] * (LARGEST_RING - len(ring))
    return np.array(list(rings.values()), np.int64).reshape(-1, LARGEST_RING)


def _probes(system: System, directory: Directory, members: NDArray, kind: int) -> dict[str, NDArray]:
    """A particle at the centre of each ring or bond, with its atoms and their `arms` from there."""
    points = directory.look_up(members.ravel())[0]["position"].reshape(-1, 3)
    first = np.repeat(points[::LARGEST_RING], LARGEST_RING, axis=0)
    arms = system.box.nearest_image(points - first).reshape(-1, LARGEST_RING, 3)
    sizes = 1 + (members != members[:, :1]).sum(axis=1)
    centres = arms.sum(axis=1) / sizes[:, None]
    return {
        "id": np.zeros(len(members), np.int64),
        "type": np.full(len(members), kind),
        "position": points[::LARGEST_RING] + centres,
        "members": members,
        "arms": arms - centres[:, None],
    }


def _crosses(arms: NDArray, start: NDArray, end: NDArray) -> NDArray:
    """Whether each segment passes through a triangle of two neighbouring arms of its ring, whose centre is at 0."""
    a, b, start, end = arms, np.roll(arms, -1, axis=1), start[:, None], end[:, None]

    def volume(u: NDArray, v: NDArray, w: NDArray) -> NDArray:
        return (np.cross(u, v) * w).sum(axis=-1)

    changes_side = volume(a, b, start) * volume(a, b, end) < 0
    corners = (-start, a - start, b - start)
    turns = np.array([volume(corners[k - 1], corners[k], end - start) for k in range(3)])
    is_inside = (turns >= 0).all(axis=0) | (turns <= 0).all(axis=0)
    return (changes_side & is_inside).any(axis=1)


def threaded_atoms(system: System, rings: NDArray) -> NDArray:
    """The ids of atoms of the bonds that pass through these rings, and of those rings, on any rank. Collective."""
    from scipy.spatial import KDTree

    comm, bonds = system.comm, system.terms("bonds")
    if not comm.any(len(rings)):
        return np.zeros(0, np.int64)
    directory = Directory(comm, system.particles["id"], {"position": system.particles["position"]})
    padded = bonds[:, [1, 2, *[1] * (LARGEST_RING - 2)]]
    parts = [_probes(system, directory, members, kind) for kind, members in enumerate((rings, padded))]
    reach = sum(comm.max(float(np.linalg.norm(part["arms"], axis=2).max(initial=0.0))) for part in parts)
    probes = System(comm, system.box, system.units, ["ring", "bond"], concatenate(parts))
    lists = Lists(probes, reach, 0.0, both_ways=True)
    lists.rebuild()
    members, arms, kinds = (probes.particles.with_ghosts(name) for name in ("members", "arms", "type"))
    lists.domain.halo.forward(members)
    lists.domain.halo.forward(arms)
    own, near = np.flatnonzero(probes.particles["type"] == 0), np.flatnonzero(kinds == 1)
    pairs = KDTree(lists.position[own]).sparse_distance_matrix(
        KDTree(lists.position[near]), reach, output_type="ndarray"
    )
    ring, bond = own[pairs["i"]], near[pairs["j"]]
    are_apart = (members[ring, :, None] != members[bond, None, :2]).all(axis=(1, 2))
    ring, bond = ring[are_apart], bond[are_apart]
    middle = lists.position[bond] - lists.position[ring]
    is_threaded = _crosses(arms[ring], middle + arms[bond, 0], middle + arms[bond, 1])
    return np.union1d(members[ring[is_threaded]], members[bond[is_threaded]])
