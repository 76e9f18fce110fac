"""Sums over the atoms of each molecule, wherever they are owned."""

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.tables import Directory, sort_rows, take
from hpccg.system.groups import Groups
from hpccg.system.system import System


class MoleculeSums:
    """Valid until particles move between ranks. Only the molecules that are split are sent. Collective.

    `index` gives each owned particle its molecule's row of a table of sums. Those of no molecule share the last row.
    """

    def __init__(self, system: System) -> None:
        comm = self._comm = system.comm
        molecule = system.particles["molecule"]
        self.labels, index = np.unique(molecule[molecule != 0], return_inverse=True)
        self.index = np.full(len(molecule), len(self.labels), np.uint32)
        self.index[molecule != 0] = index
        if comm.size > 1:
            self._plan_trades()

    def _plan_trades(self) -> None:
        """The lowest rank that holds a part of a split molecule adds it up, so that only nearby ranks trade."""
        comm, count = self._comm, len(self.labels)
        parts = {"label": self.labels, "rank": np.full(count, comm.rank), "row": np.arange(count)}
        parts = comm.route(parts, self.labels % comm.size)
        _, first, which, holders = np.unique(parts["label"], return_index=True, return_inverse=True, return_counts=True)
        parts = take(parts | {"adder": parts["rank"][first[which]]}, holders[which] > 1)
        own = comm.route({name: parts[name] for name in ("row", "adder")}, parts["rank"])
        self._split, self._adders = own["row"][np.lexsort((own["row"], own["adder"]))], self._by_rank(own["adder"])
        added = comm.route({name: parts[name] for name in ("label", "rank")}, parts["adder"])
        labels = added["label"][np.lexsort((added["label"], added["rank"]))]
        self._which, self._holders = np.unique(labels, return_inverse=True)[1], self._by_rank(added["rank"])

    def _by_rank(self, ranks: NDArray) -> NDArray:
        return np.bincount(ranks, minlength=self._comm.size)

    def empty(self, width: int) -> NDArray:
        return np.zeros((len(self.labels) + 1, width))

    def _trade(self, rows: NDArray, sent: NDArray, arriving: NDArray) -> NDArray:
        received = np.empty((arriving.sum(), rows.shape[1]))
        self._comm.swap_rows(rows, sent, received, arriving)
        return received

    def complete(self, sums: NDArray) -> NDArray:
        """Add the other ranks' parts to this rank's, in place."""
        if self._comm.size > 1:
            parts = self._trade(sums[self._split], self._adders, self._holders)
            totals = np.zeros_like(parts)
            np.add.at(totals, self._which, parts)
            sums[self._split] = self._trade(totals[self._which], self._holders, self._adders)
        return sums

    def of(self, *columns: NDArray) -> NDArray:
        """For each particle, its molecule's sums of these columns."""
        values = np.column_stack(columns)
        sums = self.empty(values.shape[1])
        np.add.at(sums, self.index, values)
        return self.complete(sums)[self.index]


def make_molecules_whole(system: System) -> None:
    """Give a system that has no image flags those that join each molecule. Collective."""
    particles = system.particles
    if not system.images_known:
        atoms = sort_rows(system.comm, {name: particles[name] for name in ("id", "molecule")}, "molecule", "id")
        labels = np.where(atoms["molecule"] != 0, 2 * atoms["molecule"], 2 * atoms["id"] + 1)
        images = Groups(system, atoms["id"], labels).collect(system, [])["image"]
        particles["image"] = Directory(system.comm, atoms["id"], {"image": images}).look_up(particles["id"])[0]["image"]
        system.images_known = True
