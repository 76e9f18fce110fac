"""Internal distances R²(n)/n: the mean squared distance of sites that are n bonds apart, over n."""

import numpy as np
from numpy.typing import NDArray

from hpccg.building.contents import Contents
from hpccg.building.kinds import Kind
from hpccg.system.system import System
from hpccg.targets.chain_size import GROUPS, separations
from hpccg.targets.statistics import FEWEST_BLOCKS, Estimate

FEWEST_JUDGED = 4  # bonds, up to which every n is judged


def judged_separations(kind: Kind) -> list[int]:
    """Up to half the backbone. Beyond that a chain holds about one sample, and adds nothing but noise."""
    bonds = len(kind.backbone) - 1
    return separations(min(bonds, max(bonds // 2, FEWEST_JUDGED)))


def molecules_of(frame: System, contents: Contents, index: int) -> NDArray:
    """The unwrapped positions of this rank's share of a species, as (molecules, sites, 3). Collective."""
    comm, particles, species = frame.comm, frame.particles, contents.species[index]
    rows = particles["id"] - contents.first_id(index)
    own = (rows >= 0) & (rows < species.sites)
    molecule, site = np.divmod(rows[own], species.kind.size)
    position = particles["position"][own] + particles["image"][own] @ frame.box.cell
    arrived = comm.route({"molecule": molecule // comm.size, "site": site, "position": position}, molecule % comm.size)
    shapes = np.empty((len(contents.share(index, comm)), species.kind.size, 3))
    shapes[arrived["molecule"], arrived["site"]] = arrived["position"]
    return shapes


def internal_distances(kind: Kind, shapes: NDArray) -> NDArray:
    """Of each molecule, at the `judged_separations`."""
    path, steps = shapes[:, kind.backbone], judged_separations(kind)
    found = np.empty((len(shapes), len(steps)))
    for k, n in enumerate(steps):
        apart = path[:, n:] - path[:, :-n]
        found[:, k] = np.einsum("mid,mid->m", apart, apart) / (n * apart.shape[1])
    return found


def sum_by_group(values: NDArray, numbers: NDArray) -> NDArray:
    """The sums of the rows of the molecules with these numbers. Groups of molecules are the blocks of the errors."""
    sums = np.zeros((GROUPS, values.shape[1]))
    np.add.at(sums, numbers % GROUPS, values)
    return sums


def estimate_from_groups(sums: NDArray, count: int) -> Estimate:
    """The mean over so many molecules. With too few, its variance is unknown."""
    members = np.bincount(np.arange(count) % GROUPS, minlength=GROUPS)
    mean, groups = sums.sum(axis=0) / count, min(count, GROUPS)
    if groups < FEWEST_BLOCKS:
        return Estimate(mean, np.full_like(mean, np.nan), 1.0)
    offsets = sums - np.outer(members, mean)
    return Estimate(mean, (offsets**2).sum(axis=0) * groups / (groups - 1) / count**2, groups - 1)


def estimate_from_molecules(values: NDArray) -> Estimate:
    """From a row for each molecule."""
    return estimate_from_groups(sum_by_group(values, np.arange(len(values))), len(values))
