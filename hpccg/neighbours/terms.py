"""Find the members of bonds, angles and other terms among the owned particles and ghosts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import inline, kernel
from hpccg.compiled.vector import W
from hpccg.errors import SimulationError
from hpccg.neighbours.domain import Domain
from hpccg.system.system import System


class TermList(NamedTuple):
    """Term k joins the rows `members[k]`, of which `holders[k]` is owned. `kinds` is padded to a multiple of eight."""

    members: NDArray
    kinds: NDArray
    holders: NDArray


def no_terms(width: int) -> TermList:
    return TermList(np.empty((0, width), np.uint32), np.empty(0, np.int32), np.empty(0, np.uint32))


@inline
def _bucket(identity: int, mask: int) -> int:
    return (identity + (identity >> 20) * 40503) & mask  # consecutive ids never collide


@kernel
def _index_ids(ids: NDArray, heads: NDArray, following: NDArray) -> None:
    for i in range(len(ids) - 1, -1, -1):
        bucket = np.uint64(_bucket(ids[i], len(heads) - 1))
        following[np.uint64(i)], heads[bucket] = heads[bucket], i


@kernel
def _match(
    ids: NDArray,
    position: NDArray,
    terms: NDArray,
    inverse: NDArray,
    heads: NDArray,
    following: NDArray,
    members: NDArray,
    kinds: NDArray,
    holders: NDArray,
) -> tuple[int, float, int]:
    """Take the image of each member that is nearest to the member before it, going outward from the term's holder.

    So a term may span more than half the box, as the dihedral of a stiff, coarse chain does, if none of its bonds does.

    Returns the number of terms, the longest squared distance from a holder, and a holder that lacks a member or -1.
    """
    count, longest, lost = 0, 0.0, -1
    for i in range(len(terms)):
        for n in range(terms.shape[1]):
            if terms[i, n, 0] < 0:
                break
            held, width = 0, members.shape[1]
            while held < width - 1 and terms[i, n, held + 1] != ids[i]:
                held += 1
            for turn in range(width):
                place = held + turn if held + turn < width else width - 1 - turn
                near = np.uint32(i)
                if turn:
                    near = members[count, place - 1 if place > held else place + 1]
                wanted, found = terms[i, n, place + 1], i
                j = -1 if wanted == ids[i] else heads[np.uint64(_bucket(wanted, len(heads) - 1))]
                while j >= 0:
                    k = np.uint32(j)
                    x, y, z = (
                        position[near, 0] - position[k, 0],
                        position[near, 1] - position[k, 1],
                        position[near, 2] - position[k, 2],
                    )
                    a = x * inverse[0, 0] + y * inverse[1, 0] + z * inverse[2, 0]
                    b = y * inverse[1, 1] + z * inverse[2, 1]
                    if (ids[k] == wanted) & (abs(a) <= 0.5) & (abs(b) <= 0.5) & (abs(z * inverse[2, 2]) <= 0.5):
                        from_holder = 0.0
                        for d in range(3):
                            from_holder += (position[i, d] - position[k, d]) ** 2
                        found, longest = j, max(longest, from_holder)
                        break
                    j = following[k]
                if j < 0 and wanted != ids[i]:
                    lost = i
                members[count, place] = found
            kinds[count], holders[count] = terms[i, n, 0], i
            count += 1
    return count, longest, lost


def _find(system: System, families: Sequence[str]) -> tuple[dict[str, TermList], float, int]:
    particles, inverse = system.particles, system.box.inverse * system.box.wraps * (1 - 1e-12)
    ids, position = particles.with_ghosts("id"), particles.with_ghosts("position")
    heads, following = np.full(1 << len(ids).bit_length(), -1, np.int32), np.empty(len(ids), np.int32)
    _index_ids(ids, heads, following)
    lists, longest, lost = {}, 0.0, -1
    for family in families:
        terms = particles[family]
        most = terms.shape[0] * terms.shape[1]
        found = np.empty((most, terms.shape[2] - 1), np.uint32), np.zeros(most + W, np.int32), np.empty(most, np.uint32)
        count, reach2, holder = _match(ids, position, terms, inverse, heads, following, *found)
        lists[family] = TermList(found[0][:count], found[1], found[2][:count])
        longest, lost = max(longest, reach2**0.5), max(lost, holder)
    return lists, longest, lost


def halo_with_terms(domain: Domain, width: float, families: Sequence[str]) -> tuple[dict[str, TermList], float, float]:
    """Build a full halo of `width`, or wider until it holds every member of these columns of terms. Collective.

    Returns the terms, the width used, and the furthest that a member is from its holder on any rank.
    """
    system = domain.system
    while True:
        domain.build_halo(width, full_shell=True)
        lists, longest, lost = _find(system, families)
        longest, any_lost = system.comm.max([longest, float(lost >= 0)])
        if not any_lost:
            return lists, width, float(longest)
        if width > np.abs(system.box.cell).sum():
            with system.comm.together():
                if lost >= 0:
                    raise SimulationError(
                        f"step {system.step}: particle {system.particles['id'][lost]} is bonded to a particle that is "
                        "nowhere in reach. A position is probably not finite: look for overlaps, or reduce dt."
                    )
        width = max(1.5 * width, 0.02 * system.box.half_width)


def require_nearest_images(system: System, bonds: TermList, vectors: NDArray) -> None:
    """End the run if a bond has outgrown half the box, as the next build would join another image. Collective."""
    overlong = (np.abs(vectors @ (system.box.inverse * system.box.wraps)) > 0.5).any(axis=1)
    ends = np.sort(system.particles.with_ghosts("id")[bonds.members[overlong]], axis=1).tolist()
    if system.comm.any(ends):
        first, second = min(pair for part in system.comm.allgather(ends) for pair in part)
        raise SimulationError(
            f"step {system.step}: the bond between particles {first} and {second} has grown past half the box, out of "
            "reach. Check its coefficients, reduce dt, or make the box larger with `replicate`."
        )
