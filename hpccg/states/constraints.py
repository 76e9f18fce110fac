"""The constraints of a fine source, and how they lie among its sites."""

import itertools

import numpy as np
from numpy.typing import NDArray

from hpccg.mapping.base import Mapping
from hpccg.mapping.rigid import MOST_FRAMES, Parted, parted_by, steady_pairs
from hpccg.simulation import Simulation
from hpccg.stream import first_format
from hpccg.system.system import System
from hpccg.trajectory import Trajectory


def rigid_pairs(source: Simulation | Trajectory) -> NDArray:
    """The pairs of ids that constraints tie: a run says which, and a file shows them in its frames. Collective."""
    if isinstance(source, Trajectory):
        return steady_pairs(list(itertools.islice(source, MOST_FRAMES)))
    constraints = source.constraints
    if constraints and constraints.gyration:  # which ties all the atoms of a molecule
        return source.system.terms("bonds")[:, 1:]
    return constraints.pairs(source.system) if constraints else np.zeros((0, 2), np.int64)


def introduce(mapping: Mapping, source: Simulation | Trajectory) -> None:
    """Tell a mapping what it must know of a source before its first frame."""
    if first_format(source) == 1:
        mapping.keep_release_1()
    mapping.keep_whole(lambda: rigid_pairs(source))


def parted_constraints(source: Simulation | Trajectory, mapping: Mapping, frame: System) -> Parted:
    """The constraints that do not lie within one site. Collective."""
    if mapping.follows_every:
        return Parted()
    pairs = rigid_pairs(source)
    if not source.comm.any(len(pairs)):
        return Parted()
    mapping.outline(frame)
    return parted_by(mapping, frame, pairs)
