"""How far the bonded terms of a frame of sites reach, beside the size of its box."""

import numpy as np

from hpccg.observe.surroundings import Surroundings
from hpccg.system.system import System

BONDS_ACROSS = {"angles": 2, "dihedrals": 3}
OFTEN = 0.1  # of the terms


def longest_safe_exclusion(sites: System) -> int:
    """The most bonds that may lie between two sites that feel no pair force. Collective.

    A pair is excluded in its nearest image. If the two ends of a term are more than half the box apart, that image is
    not the bonded one. The sites would then be drawn into their own chain's image, where nothing pushes back.
    """
    families = [family for family in BONDS_ACROSS if sites.count_terms(family)]
    if not families:
        return 3
    lists = Surroundings(0.0, families).find(sites)
    for family in families:
        members = lists.terms[family].members
        spans = np.linalg.norm(lists.position[members[:, -1]] - lists.position[members[:, 0]], axis=1)
        if sites.comm.sum(int((spans > sites.box.half_width).sum())) > OFTEN * sites.count_terms(family):
            return BONDS_ACROSS[family] - 1
    return 3
