"""What follows from the bonds alone: the angles and dihedrals that they make, and the molecules that they join."""

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.tables import Directory, deliver
from hpccg.system.system import System


def distinct_bonds(system: System, pairs: NDArray) -> NDArray:
    """These pairs of ids, each once and on one rank, with the lower id first. Collective."""
    pairs = np.sort(pairs, axis=1)
    return np.unique(system.comm.route({"pair": pairs}, pairs[:, 0] % system.comm.size)["pair"], axis=0)


def _partners(system: System, pairs: NDArray) -> NDArray:
    """For each particle, the ids that it is bonded to, padded with -1."""
    return deliver(system.comm, system.particles["id"], pairs.T.ravel(), pairs[:, ::-1].T.reshape(-1, 1))[0][:, :, 0]


def implied_terms(system: System, pairs: NDArray, family: str) -> NDArray:
    """The rows of ids of all the "angles" or "dihedrals" that these distinct bonds make. Collective."""
    ids, partners = system.particles["id"], _partners(system, pairs)
    if family == "angles":
        first, last = np.triu_indices(partners.shape[1], 1)
        rows = np.stack(np.broadcast_arrays(partners[:, first], ids[:, None], partners[:, last]), axis=2).reshape(-1, 3)
        return rows[(rows >= 0).all(axis=1)]
    ends = Directory(system.comm, ids, {"partners": partners}).look_up(pairs.ravel())[0]["partners"]
    ends = ends.reshape(len(pairs), 2, partners.shape[1])
    members = np.broadcast_arrays(ends[:, 0, :, None], *pairs.T[:, :, None, None], ends[:, 1, None, :])
    rows = np.stack(members, axis=3).reshape(-1, 4)
    are_distinct = np.diff(np.sort(rows, axis=1), axis=1).all(axis=1)
    return rows[(rows >= 0).all(axis=1) & are_distinct]


def sequence_codes(system: System, rows: NDArray) -> NDArray:
    """A number for the sequence of particle types in each row of ids, whichever way it is read. Collective."""
    directory = Directory(system.comm, system.particles["id"], {"type": system.particles["type"]})
    types = directory.look_up(rows.ravel())[0]["type"].reshape(rows.shape)
    digits = len(system.types) ** np.arange(rows.shape[1])
    return np.minimum(types @ digits, types @ digits[::-1])


def sequence_of(code: int, types: list[str], members: int) -> tuple[str, ...]:
    """The type names behind one of the `sequence_codes`, read in the direction that sorts first."""
    names = tuple(types[code // len(types) ** k % len(types)] for k in range(members))
    return min(names, names[::-1])


def set_terms_by_sequence(system: System, family: str, rows: NDArray) -> None:
    """Set these terms, with a type "1", "2", ... for each sequence of particle types. Collective."""
    if not system.comm.any(len(rows)):
        return
    codes = sequence_codes(system, rows)
    distinct = system.comm.merge(np.unique(codes), np.union1d)
    names = [str(k + 1) for k in range(len(distinct))]
    system.set_terms(family, names, np.column_stack([np.searchsorted(distinct, codes), rows]))


def molecule_labels(system: System) -> NDArray:
    """For each particle, the lowest id of all that it is joined to by bonds. Collective.

    Each round hooks the label of one end of a bond to the other's, and then shortens the chains of labels: Shiloach and
    Vishkin, J. Algorithms 3, 57 (1982).
    """
    comm, ids, bonds = system.comm, system.particles["id"], system.terms("bonds")[:, 1:]
    seats = Directory(comm, ids, {"rank": np.full(len(ids), comm.rank), "row": np.arange(len(ids))})
    labels = ids.copy()
    while True:
        directory = Directory(comm, ids, {"label": labels})
        parents = directory.look_up(labels)[0]["label"]
        if comm.any((parents != labels).any()):
            labels = parents
            continue
        ends = np.sort(directory.look_up(bonds.ravel())[0]["label"].reshape(-1, 2), axis=1)
        ends = ends[ends[:, 0] != ends[:, 1]]
        if not comm.any(len(ends)):
            return labels
        roots = seats.look_up(ends[:, 1])[0]
        hooks = comm.route({"row": roots["row"], "label": ends[:, 0]}, roots["rank"])
        np.minimum.at(labels, hooks["row"], hooks["label"])
