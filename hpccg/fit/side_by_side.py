"""Run several systems at once, each on a share of the ranks."""

import copy
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from hpccg.parallel.comm import Columns
from hpccg.parallel.shares import Shares
from hpccg.parallel.tables import Directory
from hpccg.system.system import System

T = TypeVar("T")


def _on_share(shares: Shares, task: int, system: System) -> System | None:
    """On the ranks of the task's share, a copy of the system that they hold alone. Collective."""
    ranks = shares.ranks_of(task)
    columns = system.comm.route(dict(system.particles), ranks[system.particles["id"] % len(ranks)])
    if task not in shares.own:
        return None
    shell = copy.copy(system)
    shell.comm = shares.comm
    return shell.with_columns(columns)


def _moved_like(system: System, last: System | None) -> System:
    """A copy of the system with the positions of `last`, which only some ranks have. Collective."""
    places: Columns = {"id": np.zeros(0, np.int64), "position": np.zeros((0, 3)), "image": np.zeros((0, 3), np.int32)}
    if last:
        places = {name: last.particles[name] for name in places}
    moved = system.copy()
    moved.particles.update(Directory(system.comm, places.pop("id"), places).look_up(system.particles["id"])[0])
    return moved


def run_side_by_side(
    shares: Shares, systems: Sequence[System], run: Callable[[int, System], tuple[T, System]]
) -> tuple[list[T], list[System]]:
    """`run` gives a result and a last frame in the same box, and both come back to all the ranks. Collective."""
    starts = [_on_share(shares, task, system) for task, system in enumerate(systems)]
    ends: dict[int, System] = {}

    def run_one(task: int) -> T:
        start = starts[task]
        assert start
        result, ends[task] = run(task, start)
        return result

    results = shares.run(run_one)
    return results, [_moved_like(system, ends.get(task)) for task, system in enumerate(systems)]
