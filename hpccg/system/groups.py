"""Groups of particles, such as molecules or the atoms of a site, each collected on one rank and made whole."""

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.errors import InputError
from hpccg.parallel.comm import Columns
from hpccg.parallel.messages import log
from hpccg.parallel.tables import Directory, run_starts, smallest, take
from hpccg.system.system import System

NEIGHBOURLY = 0.25  # of the box: consecutive atoms this close are taken to touch, whatever their image flags say


@kernel
def _follow_links(
    position: NDArray,
    image: NDArray,
    order: NDArray,
    parent: NDArray,
    bonded: NDArray,
    inverse: NDArray,
    wraps: NDArray,
    crossings: NDArray,
    trust_flags: bool,
    whole: NDArray,
) -> int:
    """Set the `whole` image of each particle from its parent's. Returns how many unbonded links defied their flags.

    In a tilted box rounding may miss the nearest image, so there the `crossings` of each link are given.
    """
    defied = 0
    for i in order:
        j = parent[i]
        if j < 0:
            for d in range(3):
                whole[i, d] = image[i, d]
            continue
        gap, agree = 0.0, True
        for d in range(3):
            fraction = 0.0
            for e in range(3):
                fraction += (position[i, e] - position[j, e]) * inverse[e, d]
            turns = np.rint(fraction) if wraps[d] else 0.0
            if len(crossings):
                turns = crossings[i, d]
            whole[i, d] = whole[j, d] - np.int32(turns)
            gap = max(gap, abs(fraction - turns))
            agree &= image[i, d] - image[j, d] == -turns
        if trust_flags and not bonded[i] and not agree:
            if gap < NEIGHBOURLY:
                defied += 1
            else:
                for d in range(3):
                    whole[i, d] = whole[j, d] + image[i, d] - image[j, d]
    return defied


class Groups:
    """The members of each group sit in adjacent rows on one rank. Every method is collective.

    Args:
        ids, labels: the particles that this rank is to hold, in ascending order of their groups' labels.
    """

    def __init__(self, system: System, ids: NDArray, labels: NDArray) -> None:
        comm = self._comm = system.comm
        self.ids, self.starts = ids, run_starts(labels)
        self._members = comm.sum(len(ids))
        self._seats = Directory(
            comm, ids, {"rank": np.full(len(ids), comm.rank), "row": np.arange(len(ids)), "label": labels}
        )
        self._warned = False
        bonds = system.terms("bonds")
        (first, first_found), (second, second_found) = (self._seats.look_up(bonds[:, k]) for k in (1, 2))
        inside = first["label"] == second["label"]
        both = first_found & second_found
        links = comm.route(
            take({"first": first["row"], "second": second["row"]}, both & inside), first["rank"][both & inside]
        )
        self._link(links["first"], links["second"])

    def _link(self, first: NDArray, second: NDArray) -> None:
        """A tree over each group: along its bonds, and where there are none, from each particle to the one before."""
        from scipy.sparse import coo_matrix, csgraph

        count = len(self.ids)

        def graph(rows: NDArray, columns: NDArray) -> coo_matrix:
            return coo_matrix((np.ones(len(rows)), (rows, columns)), shape=(count + 1, count + 1))

        pieces = csgraph.connected_components(graph(first, second), directed=False)[1][:count]
        _, roots, piece = np.unique(pieces, return_index=True, return_inverse=True)
        forest = graph(np.concatenate([first, np.full(len(roots), count)]), np.concatenate([second, roots]))
        order, parent = csgraph.breadth_first_order(forest.tocsr(), count, directed=False)
        self._order = order[1:][np.argsort(roots[piece[order[1:]]], kind="stable")].astype(np.int64)
        self._parent = parent[:count].astype(np.int64)
        self._bonded = self._parent != count
        self._parent[roots] = roots - 1
        self._parent[self.starts] = -1

    def collect(self, frame: System, names: list[str]) -> Columns:
        """These columns of the members, with `position`, and with an `image` that makes each group whole."""
        particles = frame.particles
        seats, found = self._seats.look_up(particles["id"])
        columns = {name: particles[name] for name in ("position", "image", *names) if name in particles} | {
            "": seats["row"]
        }
        arrived = self._comm.route(columns if found.all() else take(columns, found), seats["rank"][found])
        source = np.full(len(self.ids), -1)
        source[arrived.pop("")] = np.arange(len(arrived["position"]))
        absent = smallest(self._comm, self.ids[source < 0])
        if absent is not None:
            raise InputError(
                f"step {frame.step}: particle {absent} is missing from the frame. "
                "Every frame must hold the same particles."
            )
        members = take(arrived, source)
        flags = members.get("image", np.zeros((len(source), 3), np.int32))
        members["image"] = np.empty_like(flags)
        crossings = np.empty((0, 3), np.int64)
        if frame.box.tilt.any():
            crossings = frame.box.crossings(members["position"] - members["position"][self._parent])
        defied = _follow_links(
            members["position"],
            flags,
            self._order,
            self._parent,
            self._bonded,
            frame.box.inverse,
            frame.box.wraps,
            crossings,
            frame.images_known,
            members["image"],
        )
        if not self._warned and self._comm.any(defied):
            self._warned = True
            log.warning(
                "step %d: the image flags tear molecules apart, so neighbouring atoms were joined by distance",
                frame.step,
            )
        return members
