"""Tasks that run side by side, each on a share of the ranks."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import HpccgError, Stopped
from hpccg.parallel.comm import Comm

T = TypeVar("T")


class Shares:
    """Deals the ranks into a share for each task. With fewer ranks than tasks, a share takes several in turn.

    Attributes:
        comm: the ranks of this rank's share.
        own: the numbers of its tasks.
    """

    def __init__(self, whole: Comm, tasks: int) -> None:
        self._whole, self._tasks, self._count = whole, tasks, min(tasks, whole.size)
        self._share_of_rank = np.arange(whole.size) * self._count // whole.size
        share = int(self._share_of_rank[whole.rank])
        self.comm = Comm(whole.mpi.Split(share, whole.rank)) if self._count > 1 else whole
        self.own = range(share, tasks, self._count)

    def ranks_of(self, task: int) -> NDArray:
        return np.flatnonzero(self._share_of_rank == task % self._count)

    def run(self, function: Callable[[int], T]) -> list[T]:
        """Call it for each task on that task's share. Every rank gets all the results, or the first share's error."""
        results, failure, is_stopped = {}, None, False
        try:
            for task in self.own:
                results[task] = function(task)
        except HpccgError as error:  # any other may have been raised on one rank alone, and must end the job
            failure = error
        except Stopped:
            is_stopped = True
        with self._whole.together():
            if failure:
                raise failure
        if self._whole.any(is_stopped):
            raise Stopped
        gathered = self._whole.merge(results if self.comm.rank == 0 else {}, lambda first, second: first | second)
        return [gathered[task] for task in range(self._tasks)]
