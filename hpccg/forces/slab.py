"""Ewald's sum for a box that is closed along z.

The box is repeated with empty space between the copies, and what their dipoles add is taken away: Yeh and Berkowitz,
J. Chem. Phys. 111, 3155 (1999). The terms for a net charge Q are those of Ballenegger, Arnold and Cerdà,
J. Chem. Phys. 131, 094107 (2009). In units of the Coulomb constant, with the volume V and height L of the longer box,

    U = (2 pi / V) [(sum q z)² - Q sum q z² - Q² L² / 12]
"""

import math

import numpy as np
from numpy.typing import NDArray

from hpccg.system.box import Box
from hpccg.system.system import System


def lengthened(box: Box, factor: float) -> Box:
    """The periodic box that holds a slab at its bottom. Its third vector is `factor` times as long."""
    return Box(box.lengths * (1.0, 1.0, factor), box.origin, box.tilt * (1.0, factor, factor))


def _heights(system: System) -> NDArray:
    """From the middle of the box. The origin does not matter, but this one keeps the most digits."""
    return system.particles["position"][:, 2] - (system.box.origin[2] + 0.5 * system.box.lengths[2])


def slab_forces(system: System, factor: float, net_charge: float) -> NDArray:
    """-dU/dz of each owned particle. Collective."""
    charge, z = system.particles["charge"], _heights(system)
    dipole = system.comm.sum(float(charge @ z))
    return -4 * math.pi / (factor * system.box.volume) * charge * (dipole - net_charge * z)


def slab_sums(system: System, factor: float, net_charge: float) -> NDArray:
    """U and its virial. U goes as the height over the area, so the virial is U along x and y and -U along z."""
    charge, z, height = system.particles["charge"], _heights(system), factor * system.box.lengths[2]
    dipole, second_moment = system.comm.sum(np.array([charge @ z, charge @ z**2]))
    moments = dipole**2 - net_charge * second_moment - (net_charge * height) ** 2 / 12
    return 2 * math.pi / (factor * system.box.volume) * moments * np.array([1, 1, 1, -1, 0, 0, 0])


def factor_needed(system: System, squares: float, allowed: float) -> float:
    """The least factor at which the copies' other multipoles leave a force error of `allowed`. Collective.

    The longest wave k in the plane dies away as exp(-k gap). The charges are taken to be random, and `squares` is the
    sum of their squares.
    """
    box, comm = system.box, system.comm
    z = system.particles["position"][system.particles["charge"] != 0, 2]
    thickness = comm.max(float(z.max(initial=-np.inf))) - comm.min(float(z.min(initial=np.inf)))
    k = 2 * math.pi / Box(box.lengths, tilt=(box.tilt[0], 0.0, 0.0)).heights[:2].max()
    at_contact = 4 * math.pi * squares / (math.sqrt(system.size) * box.lengths[:2].prod() * (1 + k * thickness))
    gap = max(math.log(at_contact / allowed), 0.0) / k
    return (thickness + gap) / box.lengths[2]
