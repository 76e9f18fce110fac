"""Solve the constraints of networks that span the ranks.

Each constraint belongs to one rank. In a sweep, every rank corrects its pulls from its `Patch`, and the moves of the
atoms go to the neighbouring ranks, which takes no reduction. One reduction ends each round of sweeps. Where the rounds
gain little, they are combined as in Anderson, J. ACM 12, 547 (1965). Every solution starts from no pulls at all, so
there is nothing to keep for a restart.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.dynamics.networks.patch import Patch
from hpccg.neighbours.lists import Lists

SWEEPS = 4  # in a round on several ranks
PLAIN_SWEEPS = 12  # before any are combined
MOST_ROUNDS = 150
REMEMBERED_ROUNDS = 30


class Solution(NamedTuple):
    """`changes` is by owned particle. If there is a `culprit`, the id at the hardest pull, it is no solution."""

    pulls: NDArray
    changes: NDArray
    culprit: int | None


@kernel
def _differences(values: NDArray, members: NDArray, out: NDArray) -> None:
    for k in range(len(members)):
        for d in range(3):
            out[k, d] = values[members[k, 0], d] - values[members[k, 1], d]


@kernel
def _pull(pulls: NDArray, vectors: NDArray, ends: NDArray, lightness: NDArray, changes: NDArray) -> None:
    for k in range(len(ends)):
        i, j = ends[k, 0], ends[k, 1]
        on_i, on_j = pulls[k] * lightness[i], pulls[k] * lightness[j]
        for d in range(3):
            changes[i, d] += on_i * vectors[k, d]
            changes[j, d] -= on_j * vectors[k, d]


@kernel
def _excess(
    start: NDArray, vectors: NDArray, curvature: float, ends: NDArray, changes: NDArray, excess: NDArray
) -> None:
    """start + vector · c + curvature c², where c is the change of the constraint's vector."""
    for k in range(len(ends)):
        total = start[k]
        for d in range(3):
            change = changes[ends[k, 0], d] - changes[ends[k, 1], d]
            total += change * (vectors[k, d] + curvature * change)
        excess[k] = total


class Network:
    """This rank's constraints, from one list build to the next. Every method but `differences` is collective.

    `members` has the two rows of each, the first of which holds it. `lightness` is 1 / mass by row.
    """

    def __init__(self, lists: Lists, members: NDArray, lengths: NDArray, lightness: NDArray) -> None:
        self.members, self._squares = members, lengths**2
        self._comm, self._owned = lists.system.comm, lists.system.particles.count
        self._ids = lists.system.particles["id"][members[:, 0]]
        self._patch = Patch(lists, members, lightness)
        is_used = np.arange(len(lightness)) < self._owned
        is_used[members] = True
        self._halo = lists.domain.halo.only(is_used[self._owned :])
        self._ends, self._lightness = (np.cumsum(is_used) - 1)[members].astype(np.uint32), lightness[is_used]
        self.vectors = np.empty((len(members), 3))

    def differences(self, values: NDArray) -> NDArray:
        """Across each constraint, of vectors that include the ghosts'."""
        out = np.empty((len(self.members), 3))
        _differences(values, self.members, out)
        return out

    def note_directions(self, position: NDArray) -> None:
        self.vectors = self.differences(position)
        self._is_coupled = False

    def stretch(self, gaps: NDArray) -> NDArray:
        """Half of what the squares of these vectors have beyond those of the lengths."""
        return 0.5 * (np.einsum("kd,kd->k", gaps, gaps) - self._squares)

    def count_unmet(self, excess: NDArray, tolerance: float) -> int:
        """Of this rank's lengths, to a fraction of each."""
        return len(excess) - np.count_nonzero(np.abs(excess) < tolerance * self._squares)

    def hold(self, position: NDArray, tolerance: float) -> Solution:
        """Move these positions along the noted directions until every length is right to that fraction."""
        gaps = self.differences(position)
        return self._iterate(self.stretch(gaps), gaps, 0.5, lambda excess: self.count_unmet(excess, tolerance))

    def cancel(self, start: NDArray, tolerance: float) -> Solution:
        """Solve A λ = -start, until only that fraction of its norm is left."""
        allowed = tolerance**2 * _dot(start, start)
        return self._iterate(start, self.vectors, 0.0, lambda excess: _dot(excess, excess) - allowed)

    def _iterate(
        self, start: NDArray, vectors: NDArray, curvature: float, shortfall: Callable[[NDArray], float]
    ) -> Solution:
        """Until the sum of `shortfall` over the ranks is no more than 0."""
        if not self._is_coupled:
            self._patch.set_vectors(self.vectors)
            self._is_coupled = True
        changes = np.zeros((len(self._lightness), 3))

        def excess_with(pulls: NDArray) -> NDArray:
            changes.fill(0.0)
            _pull(pulls, self.vectors, self._ends, self._lightness, changes)
            self._halo.reverse(changes)
            self._halo.forward(changes)
            _excess(start, vectors, curvature, self._ends, changes, excess := np.empty(len(start)))
            return excess

        sweeps = SWEEPS if self._comm.size > 1 else 1
        pulls, excess = np.zeros(len(start)), start
        history: deque[tuple[NDArray, NDArray]] = deque(maxlen=REMEMBERED_ROUNDS)
        with np.errstate(all="ignore"):
            for count in range(1, MOST_ROUNDS + 1):
                before = pulls, excess
                for _ in range(sweeps):
                    pulls = pulls - self._patch.solve(excess)
                    excess = excess_with(pulls)
                left, norm2 = self._comm.sum([float(shortfall(excess)), _dot(excess, excess)])
                if left <= 0:
                    return Solution(pulls, changes[: self._owned], None)
                if not np.isfinite(norm2):
                    pulls = before[0] if count > 1 else start
                    break
                history.append((pulls - before[0], excess - before[1]))
                if count * sweeps >= PLAIN_SWEEPS:
                    pulls = pulls + self._best_combination(history, excess)
                    excess = excess_with(pulls)
        return Solution(0.0 * start, np.zeros((self._owned, 3)), self.worst(pulls))

    def _best_combination(self, history: deque[tuple[NDArray, NDArray]], excess: NDArray) -> NDArray:
        """The sum of earlier changes of the pulls whose known effects would leave the least excess."""
        steps, effects = map(np.array, zip(*history, strict=True))
        products = self._comm.sum(np.einsum("ak,bk->ab", effects, np.vstack([effects, excess])))
        norms = np.sqrt(products.diagonal())
        scaled = products / norms[:, None] / np.append(norms, 1.0)
        if not np.isfinite(scaled).all():
            return np.zeros_like(excess)
        weights = np.linalg.lstsq(scaled[:, :-1], -scaled[:, -1], rcond=1e-12)[0] / norms
        return np.einsum("a,ak->k", weights, steps)

    def worst(self, values: NDArray) -> int:
        """The id of a particle of the constraint that has the largest of all ranks' values."""
        sizes = np.nan_to_num(np.abs(values), nan=np.inf, posinf=np.inf)
        largest = self._comm.max(float(sizes.max(initial=0.0)))
        return self._comm.max(int(self._ids[sizes == largest].max(initial=0)))


def _dot(a: NDArray, b: NDArray) -> float:
    return float(np.einsum("k,k->", a, b))
