"""The bonds between sites, and the angles and dihedrals that they make."""

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.tables import Directory, deliver
from hpccg.system.system import System


def _set_typed(sites: System, family: str, rows: NDArray) -> None:
    """With a type for each sequence of site types, whichever way it is read."""
    comm = sites.comm
    if not comm.any(len(rows)):
        return
    types = Directory(comm, sites.particles["id"], {"type": sites.particles["type"]}).look_up(rows.ravel())[0]["type"]
    types, digits = types.reshape(rows.shape), len(sites.types) ** np.arange(rows.shape[1])
    codes = np.minimum(types @ digits, types @ digits[::-1])
    distinct = comm.merge(np.unique(codes), np.union1d)
    sites.set_terms(
        family, [str(k + 1) for k in range(len(distinct))], np.column_stack([np.searchsorted(distinct, codes), rows])
    )


def join_sites(sites: System, pairs: NDArray, angles: bool, dihedrals: bool) -> None:
    """Bond these pairs of ids, which may repeat. Sites that share a term feel no pair force. Collective."""
    comm, ids = sites.comm, sites.particles["id"]
    pairs = np.sort(pairs, axis=1)
    pairs = np.unique(comm.route({"pair": pairs}, pairs[:, 0] % comm.size)["pair"], axis=0)
    weights = [0.0, float(not angles), float(not dihedrals)]
    sites.set_special(lj=weights, coulomb=weights)
    _set_typed(sites, "bonds", pairs)
    if not (angles or dihedrals):
        return
    partners = deliver(comm, ids, pairs.T.ravel(), pairs[:, ::-1].T.reshape(-1, 1))[0][:, :, 0]
    if angles:
        first, last = np.triu_indices(partners.shape[1], 1)
        rows = np.stack(np.broadcast_arrays(partners[:, first], ids[:, None], partners[:, last]), axis=2).reshape(-1, 3)
        _set_typed(sites, "angles", rows[(rows >= 0).all(axis=1)])
    if dihedrals:
        ends = (
            Directory(comm, ids, {"partners": partners})
            .look_up(pairs.ravel())[0]["partners"]
            .reshape(len(pairs), 2, partners.shape[1])
        )
        rows = np.stack(
            np.broadcast_arrays(ends[:, 0, :, None], *pairs.T[:, :, None, None], ends[:, 1, None, :]), axis=3
        ).reshape(-1, 4)
        _set_typed(
            sites, "dihedrals", rows[(rows >= 0).all(axis=1) & np.diff(np.sort(rows, axis=1), axis=1).all(axis=1)]
        )
