"""Find each bond's partner among the owned particles and ghosts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.compiled.vector import W
from hpccg.errors import SimulationError
from hpccg.neighbours.domain import Domain
from hpccg.system.system import System


class BondList(NamedTuple):
    """Bond k joins the rows `ends[k]`, the first of them owned. `kinds` is padded to a multiple of eight."""

    ends: NDArray
    kinds: NDArray


@inline
def _bucket(identity: int, mask: int) -> int:
    return (identity + (identity >> 20) * 40503) & mask  # consecutive ids never collide


@kernel
def _match(
    ids: NDArray,
    position: NDArray,
    bonds: NDArray,
    inverse: NDArray,
    heads: NDArray,
    following: NDArray,
    ends: NDArray,
    kinds: NDArray,
) -> tuple[int, float, int]:
    """Returns the number of bonds, the longest squared length, and a row whose partner is out of reach or -1."""
    mask = len(heads) - 1
    for i in range(len(ids) - 1, -1, -1):
        bucket = np.uint64(_bucket(ids[i], mask))
        following[np.uint64(i)], heads[bucket] = heads[bucket], i
    count, longest, lost = 0, 0.0, -1
    for i in range(len(bonds)):
        for n in range(bonds.shape[1]):
            if bonds[i, n, 0] < 0:
                break
            partner = bonds[i, n, 1] + bonds[i, n, 2] - ids[i]
            j = heads[np.uint64(_bucket(partner, mask))]
            while j >= 0:
                k = np.uint32(j)
                x, y, z = (
                    position[i, 0] - position[k, 0],
                    position[i, 1] - position[k, 1],
                    position[i, 2] - position[k, 2],
                )
                a = x * inverse[0, 0] + y * inverse[1, 0] + z * inverse[2, 0]
                b = y * inverse[1, 1] + z * inverse[2, 1]
                if (ids[k] == partner) & (abs(a) <= 0.5) & (abs(b) <= 0.5) & (abs(z * inverse[2, 2]) <= 0.5):
                    ends[count, 0], ends[count, 1], kinds[count] = i, j, bonds[i, n, 0]
                    count += 1
                    longest = max(longest, x * x + y * y + z * z)
                    break
                j = following[k]
            if j < 0:
                lost = i
    return count, longest, lost


def _find(system: System) -> tuple[BondList, float, int]:
    particles = system.particles
    ids, bonds = particles.with_ghosts("id"), particles["bonds"]
    most = bonds.shape[0] * bonds.shape[1]
    ends, kinds = np.empty((most, 2), np.uint32), np.zeros(most + W, np.int32)
    heads = np.full(1 << len(ids).bit_length(), -1, np.int32)
    count, longest, lost = _match(
        ids,
        particles.with_ghosts("position"),
        bonds,
        system.box.inverse * (1 - 1e-12),
        heads,
        np.empty(len(ids), np.int32),
        ends,
        kinds,
    )
    return BondList(ends[:count], kinds), longest**0.5, lost


def halo_with_bonds(domain: Domain, width: float) -> tuple[BondList, float, float]:
    """Build a full halo of `width`, or wider until it holds every bond's partner. Collective.

    Returns the bonds, the width used and the longest bond on any rank.
    """
    system = domain.system
    while True:
        domain.build_halo(width, full_shell=True)
        bonds, longest, lost = _find(system)
        longest, any_lost = system.comm.max([longest, float(lost >= 0)])
        if not any_lost:
            return bonds, width, float(longest)
        if width > 0.5 * system.box.lengths.sum():
            with system.comm.together():
                if lost >= 0:
                    raise SimulationError(
                        f"step {system.step}: particle {system.particles['id'][lost]} is bonded to a particle that is "
                        "nowhere in reach. A position is probably not finite: look for overlaps, or reduce dt."
                    )
        width = max(1.5 * width, 0.02 * system.box.half_width)


def require_nearest_images(system: System, bonds: BondList, vectors: NDArray) -> None:
    """End the run if a bond has outgrown half the box, as the next build would join another image. Collective."""
    overlong = (np.abs(vectors @ system.box.inverse) > 0.5).any(axis=1)
    ends = np.sort(system.particles.with_ghosts("id")[bonds.ends[overlong]], axis=1).tolist()
    if system.comm.any(ends):
        first, second = min(pair for part in system.comm.allgather(ends) for pair in part)
        raise SimulationError(
            f"step {system.step}: the bond between particles {first} and {second} has grown past half the box, out of "
            "reach. Check its coefficients, reduce dt, or make the box larger with `replicate`."
        )
