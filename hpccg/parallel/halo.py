"""Ghosts: copies of the particles, periodic images included, that lie near a rank's domain.

Owners send straight to every domain in reach, in one round, so a halo may be wider than a domain or than the box.
A ghost is *upper* if its domain comes after ours in the unwrapped grid. Of the two ranks that see a pair across a
border, exactly one sees it with an upper ghost, and that one computes it.
"""

import copy
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.parallel.comm import Channel, Comm, spans
from hpccg.parallel.grid import DomainGrid


@kernel
def _select(
    fractions: NDArray, starts: NDArray, ends: NDArray, span: NDArray, wanted: NDArray, source: NDArray, route: NDArray
) -> int:
    """List each particle with the offsets of the domains that need it. Returns the count, even if it did not fit.

    Along axis d, the domain o steps ahead needs what lies past starts[d, o]; the one o steps behind needs what
    lies before ends[d, o].
    """
    count = 0
    for i in range(len(fractions)):
        x, y, z = fractions[i, 0], fractions[i, 1], fractions[i, 2]
        if (
            (ends[0, 1] < x)
            & (x < starts[0, 1])
            & (ends[1, 1] < y)
            & (y < starts[1, 1])
            & (ends[2, 1] < z)
            & (z < starts[2, 1])
        ):
            continue
        x0 = x1 = y0 = y1 = z0 = z1 = 0
        for o in range(1, starts.shape[1]):
            x0, x1 = x0 - (x <= ends[0, o]), x1 + (x >= starts[0, o])
            y0, y1 = y0 - (y <= ends[1, o]), y1 + (y >= starts[1, o])
            z0, z1 = z0 - (z <= ends[2, o]), z1 + (z >= starts[2, o])
        for a in range(x0, x1 + 1):
            for b in range(y0, y1 + 1):
                for c in range(z0, z1 + 1):
                    code = ((a + span[0]) * (2 * span[1] + 1) + b + span[1]) * (2 * span[2] + 1) + c + span[2]
                    if count < len(source):
                        source[count], route[count] = i, code
                    count += wanted[code]
    return count


@kernel
def _group_by_rank(
    source: NDArray,
    route: NDArray,
    ranks: NDArray,
    counts: NDArray,
    cursor: NDArray,
    grouped_source: NDArray,
    grouped_route: NDArray,
) -> None:
    for k in range(len(source)):
        counts[ranks[route[k]]] += 1
    for rank in range(1, len(counts)):
        cursor[rank] = cursor[rank - 1] + counts[rank - 1]
    for k in range(len(source)):
        place = cursor[ranks[route[k]]]
        cursor[ranks[route[k]]] += 1
        grouped_source[place], grouped_route[place] = source[k], route[k]


@kernel
def _copy_shifted(position: NDArray, source: NDArray, route: NDArray, shifts: NDArray, out: NDArray) -> None:
    for k in range(len(source)):
        i, code = source[k], route[k]
        for d in range(3):
            out[k, d] = position[i, d] + shifts[code, d]


@kernel
def _add_back(values: NDArray, source: NDArray, returned: NDArray) -> None:
    for k in range(len(source)):
        for d in range(values.shape[1]):
            values[source[k], d] += returned[k, d]


@kernel
def _add_back_vectors(values: NDArray, source: NDArray, returned: NDArray) -> None:
    for k in range(len(source)):
        i = source[k]
        for d in range(3):
            values[i, d] += returned[k, d]


class Reach:
    """The domains within a fractional distance of ours: what a halo needs that does not depend on the particles."""

    def __init__(self, grid: DomainGrid, reach: NDArray, wraps: NDArray, full_shell: bool) -> None:
        """Images exist only along the axes that `wraps` marks."""
        self.span = grid.span(reach)
        self.peers = grid.peers(self.span)
        steps = np.arange(max(self.span.max(), 1) + 1)
        beyond = steps > self.span[:, None]
        margin = reach[:, None] * (1 + 1e-12)
        self.starts = np.where(beyond, np.inf, np.array([grid.faces(d, steps) for d in range(3)]) - margin)
        self.ends = np.where(beyond, -np.inf, np.array([grid.faces(d, 1 - steps) for d in range(3)]) + margin)
        offsets = np.indices(tuple(2 * self.span + 1)).reshape(3, -1).T - self.span
        self.turns, cells = np.divmod(grid.cell + offsets, grid.shape)
        self.ranks = np.ravel_multi_index(tuple(cells.T), tuple(grid.shape))
        # y decides first, so that the rule still holds if the images above and below slide along x.
        order = np.sign(offsets) @ (3, 9, 1)
        self.upper = order < 0
        exists = ~self.turns[:, ~wraps].any(axis=1)
        self.wanted = (exists & (self.upper | ((order > 0) & full_shell))).astype(np.int64)


class Halo:
    """Who sends what, between two builds. Arrays hold the owned rows first, and then `count` ghost rows.

    All methods are collective.
    """

    def __init__(self, comm: Comm, reach: Reach, fractions: NDArray, expected: int = 0) -> None:
        self._comm, self._reach, self._owned = comm, reach, len(fractions)
        sent = expected + expected // 8
        source = route = np.empty(0, np.uint32)
        while sent >= len(source):
            source, route = np.empty((2, sent + 1), np.uint32)
            sent = _select(fractions, reach.starts, reach.ends, reach.span, reach.wanted, source, route)
        self.sent = sent
        self._counts = np.zeros(comm.size, np.int64)
        self._source, self._route = np.empty((2, sent), np.uint32)
        _group_by_rank(
            source[:sent],
            route[:sent],
            reach.ranks,
            self._counts,
            np.zeros_like(self._counts),
            self._source,
            self._route,
        )
        self._arriving = comm.swap_counts(self._counts, reach.peers, reach.peers)
        self.count = int(self._arriving.sum())
        self._sent_to, self._arriving_from = spans(self._counts), spans(self._arriving)
        self.upper = np.empty(self.count, bool)
        self._send(reach.upper[self._route], self.upper)

    def _trade(
        self, packed: NDArray, ghosts: NDArray
    ) -> tuple[dict[int, NDArray], dict[int, NDArray], NDArray, NDArray]:
        """Views by rank of what is sent and what arrives, and apart from them the two for our own images."""
        sent = {rank: packed[span] for rank, span in self._sent_to.items()}
        arriving = {rank: ghosts[span] for rank, span in self._arriving_from.items()}
        return sent, arriving, sent.pop(self._comm.rank, packed[:0]), arriving.pop(self._comm.rank, ghosts[:0])

    def _send(self, packed: NDArray, ghosts: NDArray) -> None:
        sent, arriving, own_sent, own_ghosts = self._trade(packed, ghosts)
        own_ghosts[:] = own_sent
        self._comm.swap(sent, arriving)

    def forward(self, values: NDArray) -> None:
        """Fill the ghost rows of any column from their owners."""
        self._send(values.take(self._source, axis=0), values[self._owned :])

    def reverse(self, values: NDArray) -> None:
        """Add the ghost rows of any column to their owners'."""
        returned = np.empty((self.sent, *values.shape[1:]), values.dtype)
        incoming, outgoing, own_returned, own_ghosts = self._trade(returned, values[self._owned :])
        own_returned[:] = own_ghosts
        self._comm.swap(outgoing, incoming)
        width = math.prod(values.shape[1:])
        _add_back(values.reshape(-1, width), self._source, returned.reshape(-1, width))

    def only(self, wanted: NDArray) -> "Halo":
        """A halo of just these ghosts, for `forward` and `reverse`."""
        asked = np.empty(self.sent, bool)
        incoming, outgoing, own_asked, own_wanted = self._trade(asked, wanted)
        own_asked[:] = own_wanted
        self._comm.swap(outgoing, incoming)
        fewer = copy.copy(self)
        fewer._source, fewer.sent, fewer.count = self._source[asked], int(asked.sum()), int(wanted.sum())
        fewer._sent_to, fewer._arriving_from = (
            spans(np.bincount(np.repeat(np.arange(len(counts)), counts)[kept], minlength=len(counts)))
            for counts, kept in ((self._counts, asked), (self._arriving, wanted))
        )
        return fewer

    def _outward(self, values: NDArray) -> Callable[[NDArray], None]:
        """An exchange that is set up once. It takes what to add to the vectors of each route."""
        sent, arriving, _, own_ghosts = self._trade(self._buffer, values[self._owned :])
        channel, own, others = Channel(self._comm, sent, arriving), self._own, self._others

        def send(shifts: NDArray) -> None:
            for source, route, out in others:
                _copy_shifted(values, source, route, shifts, out)
            channel.start()
            _copy_shifted(values, *own, shifts, own_ghosts)
            channel.wait()

        return send

    def bind(self, position: NDArray, force: NDArray | None) -> None:
        """Prepare the two exchanges of every step, for these arrays."""
        self._force, self._buffer = force, np.empty((self.sent, 3))
        first = int(self._counts[: self._comm.rank].sum())
        last = first + self._counts[self._comm.rank]
        self._own = self._source[first:last], self._route[first:last]
        others = (slice(0, first), slice(last, self.sent))
        self._others = [(self._source[s], self._route[s], self._buffer[s]) for s in others if s.start < s.stop]
        self._send_positions, self._velocity = self._outward(position), position[:0]
        if force is not None:
            returned, leaving, _, self._own_forces = self._trade(self._buffer, force[self._owned :])
            self._inward = Channel(self._comm, leaving, returned)

    def set_cell(self, cell: NDArray, slide: float = 0.0) -> None:
        """Shift images by these cell vectors from now on, and let the one above move at `slide` along x."""
        self._shifts, self._slides = -(self._reach.turns @ cell), self._reach.turns[:, 1:2] * (-slide, 0.0, 0.0)

    def send_positions(self) -> None:
        self._send_positions(self._shifts)

    def send_velocities(self, velocity: NDArray) -> None:
        """Fill the ghost rows. It is quickest with the same array each time."""
        if velocity is not self._velocity:
            self._velocity, self._send_velocities = velocity, self._outward(velocity)
        self._send_velocities(self._slides)

    def return_forces(self) -> None:
        self._inward.start()
        _add_back_vectors(self._force, self._own[0], self._own_forces)
        self._inward.wait()
        for source, _, returned in self._others:
            _add_back_vectors(self._force, source, returned)
