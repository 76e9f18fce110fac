"""Find the pairs of atoms that constraints hold, and those of them that a mapping parts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.mapping.base import Mapping
from hpccg.parallel.tables import Directory, smallest
from hpccg.system.system import System

FEWEST_FRAMES, MOST_FRAMES = 3, 8
STEADY = 1e-3  # of a length. A covalent bond at room temperature varies by 2%.
STEADY_IF_ROUNDED = 6e-3  # in frames without forces, which may be stored to 0.01 Å
TURNING = 0.2  # a held length changes by less than this share of the change of its vector
NEAR_IN_ORDER = 8  # with no bonds known, an atom is tried against so many of those that follow it
RIGID_SHARE = 0.3  # of the pairs of a kind. Fewer steady ones are chance.


class Parted(NamedTuple):
    """How many held pairs join two sites, and how many join a site to an atom that is left out.

    `atom` is the lowest id in any of the former, or else of the latter.
    """

    between_sites: int = 0
    to_left_out: int = 0
    atom: int | None = None


def steady_pairs(frames: Sequence[System]) -> NDArray:
    """The pairs of ids whose distance is the same in all these frames, each on some rank. Collective.

    The bonds are tried, and a type of bond is held or free as a whole. With no bonds, atoms that are near in the order
    of the ids are tried.
    """
    if len(frames) < FEWEST_FRAMES:
        return np.zeros((0, 2), np.int64)
    first = frames[0]
    has_bonds = first.count_terms("bonds") > 0
    rows = first.terms("bonds") if has_bonds else _near_in_order(first)
    kinds, pairs = rows[:, 0], rows[:, 1:]
    vectors = np.array([_vectors(frame, pairs) for frame in frames])
    lengths = np.linalg.norm(vectors, axis=2)
    tolerance = STEADY if "force" in first.particles else STEADY_IF_ROUNDED
    change = lengths.std(axis=0)
    turning = np.sqrt(vectors.var(axis=0).sum(axis=1))
    is_steady = (change < tolerance * lengths.mean(axis=0)) & (change < TURNING * turning)
    count = first.comm.max(int(kinds.max(initial=0))) + 1
    steady, total = first.comm.sum(np.array([np.bincount(kinds, each, count) for each in (is_steady, None)], float))
    is_rigid = (steady > RIGID_SHARE * total)[kinds]
    return pairs[is_rigid if has_bonds else is_rigid & is_steady]


def _near_in_order(frame: System) -> NDArray:
    """Rows of a kind and two ids. The kind tells the type of the first atom, and how far the second comes after it."""
    ids, types = frame.particles["id"], frame.particles["type"].astype(np.int64)
    gaps = np.arange(1, NEAR_IN_ORDER + 1)
    columns = np.broadcast_arrays(NEAR_IN_ORDER * types[:, None] + gaps - 1, ids[:, None], ids[:, None] + gaps)
    return np.stack(columns, axis=2).reshape(-1, 3)


def _vectors(frame: System, pairs: NDArray) -> NDArray:
    """NaN where the frame lacks an atom."""
    directory = Directory(frame.comm, frame.particles["id"], {"position": frame.particles["position"]})
    rows, found = directory.look_up(pairs.ravel())
    vectors = frame.box.nearest_image(rows["position"][1::2] - rows["position"][::2])
    return np.where(found.reshape(-1, 2).all(axis=1)[:, None], vectors, np.nan)


def parted_by(mapping: Mapping, frame: System, pairs: NDArray) -> Parted:
    """The pairs whose two atoms are not in the same sites. The mapping must have seen a frame. Collective."""
    comm, sites = frame.comm, mapping.sites_of(frame)
    if sites is None:
        return Parted()
    found = Directory(comm, frame.particles["id"], {"sites": sites}).look_up(pairs.ravel())[0]["sites"]
    one, other = found[::2], found[1::2]
    is_parted = (one != other).any(axis=1)
    are_mapped = (one[:, 0] > 0) & (other[:, 0] > 0)
    between, beside = pairs[is_parted & are_mapped], pairs[is_parted & ~are_mapped]
    counts = comm.sum(len(between)), comm.sum(len(beside))
    return Parted(*counts, smallest(comm, (between if counts[0] else beside).ravel()))
