"""The molecules that a system's bonds make, each collected whole on one rank."""

import operator

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.tables import Directory, run_starts, sort_rows
from hpccg.system.bond_graph import molecule_labels
from hpccg.system.groups import Groups
from hpccg.system.system import System


class Molecules:
    """A particle with no bond is a molecule of its own. Every method is collective.

    Molecules are of one kind if they hold the same types of particle, and their sizes lie in the same octave. So the
    chains of a polydisperse melt fall into a few kinds, each with enough members to average over.

    Attributes:
        labels, sizes, kinds: for each of this rank's molecules, its lowest id, its size and its index in `names`.
        starts: the row at which each begins in the arrays of `positions`.
        names: of the kinds. A kind of single particles has the name of their type.
        members: the number of particles of each type in all the molecules of each kind.
        counts: the number of molecules of each kind.
    """

    def __init__(self, system: System) -> None:
        comm, particles = system.comm, system.particles
        masses = particles["mass"] if system.has_masses() else np.ones(particles.count)
        rows = {"id": particles["id"], "type": particles["type"], "mass": masses, "label": molecule_labels(system)}
        rows = sort_rows(comm, rows, "label", "id")
        self._groups = Groups(system, rows["id"], rows["label"])
        self.starts = run_starts(rows["label"])
        self.labels, self.sizes = rows["label"][self.starts], np.diff(self.starts, append=len(rows["id"]))
        self._owner = np.repeat(np.arange(len(self.starts)), self.sizes)  # the molecule of each row
        self._shares = rows["mass"] / np.bincount(self._owner, rows["mass"])[self._owner]
        self._sort_into_kinds(system, rows["type"])

    def _sort_into_kinds(self, system: System, types: NDArray) -> None:
        comm = system.comm
        holds = np.zeros((len(self.starts), len(system.types)), np.int64)
        holds[self._owner, types] = 1
        keys, which = np.unique(np.column_stack([np.log2(self.sizes).astype(int), holds]), axis=0, return_inverse=True)
        distinct = sorted(comm.merge(set(map(tuple, keys.tolist())), operator.or_), key=lambda key: (key[0], key[::-1]))
        self.kinds = np.array([distinct.index(tuple(key)) for key in keys.tolist()], np.int32)[which.ravel()]
        members = np.zeros((len(distinct), len(system.types)), np.int64)
        np.add.at(members, (self.kinds[self._owner], types), 1)
        self.members = comm.sum(members)
        self.counts = comm.sum(np.bincount(self.kinds, minlength=len(distinct)))
        self.names = []
        for held, count in zip(self.members, self.counts, strict=True):
            name, size = "+".join(np.array(system.types)[held > 0]), held.sum() / count
            self.names.append(name if size == 1 else f"{name} ({size:.4g} sites)")

    def positions(self, frame: System) -> NDArray:
        """Of this rank's molecules, one after another. Each is whole, and unwrapped as far as the frame's flags say."""
        members = self._groups.collect(frame, [])
        return members["position"] + members["image"] @ frame.box.cell

    def column(self, frame: System, name: str) -> NDArray:
        """Another column of the frame, in the same order."""
        return self._groups.collect(frame, [name])[name]

    def sums(self, values: NDArray) -> NDArray:
        """The sum over the rows of each molecule."""
        return np.add.reduceat(values, self.starts) if len(self.starts) else values

    def centres(self, positions: NDArray) -> NDArray:
        """The centres of mass."""
        return self.sums(self._shares[:, None] * positions)

    def squared_radii(self, positions: NDArray) -> NDArray:
        """The squared radii of gyration, with the particles weighted by their masses."""
        offsets = positions - self.centres(positions)[self._owner]
        return self.sums(self._shares * (offsets**2).sum(axis=1))

    def backbones(self, system: System) -> tuple[NDArray, NDArray]:
        """The rows along the longest path through each molecule, one path after another; and the size of each.

        The path is that of a linear chain, or from the end of one arm of a star to another, or half-way round a ring.
        """
        from scipy.sparse import coo_matrix, csgraph

        comm, ids, count = system.comm, self._groups.ids, len(self._groups.ids)
        seats = Directory(comm, ids, {"rank": np.full(count, comm.rank), "row": np.arange(count)})
        ends = seats.look_up(system.terms("bonds")[:, 1:].ravel())[0]
        links = comm.route({"rows": ends["row"].reshape(-1, 2)}, ends["rank"][::2])["rows"]
        if not count:
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        graph = coo_matrix((np.ones(len(links)), links.T), shape=(count, count)).tocsr()
        furthest = self.starts
        for _ in range(2):  # the particle furthest from any is at one end, and the one furthest from that at the other
            distance, previous, _ = csgraph.dijkstra(graph, False, furthest, True, True, min_only=True)
            furthest = np.lexsort((-distance, self._owner))[self.starts]
        sizes = distance[furthest].astype(np.int64) + 1
        rows, first = np.empty(sizes.sum(), np.int64), np.cumsum(sizes) - sizes
        for step in range(sizes.max()):
            going = sizes > step
            rows[first[going] + step] = furthest[going]
            furthest[going] = previous[furthest[going]]
        return rows, sizes
