"""The forces that hold a back-mapped system in shape while it relaxes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.backmapping.atoms.blueprint import SPRINGS, STEREO
from hpccg.backmapping.atoms.stereo import measure
from hpccg.backmapping.library.molecules import family_rows
from hpccg.forces.base import Force
from hpccg.forces.pair import PairPotential
from hpccg.neighbours.lists import Lists
from hpccg.parallel.tables import Directory
from hpccg.system.molecule_sums import MoleculeSums
from hpccg.system.system import System

HARDENING = 25.0  # of a spring, whose quartic term takes over at a strain of 0.2
STEREO_MARGIN = 0.25  # below the least measure that a stereo element had in the fine run


def _sums(rows: NDArray, vectors: NDArray, count: int) -> NDArray:
    return np.column_stack([np.bincount(rows, vectors[:, axis], count) for axis in range(3)]).astype(float)


class SoftCore(PairPotential):
    """U = height (1 - r / reach)², which stays finite where atoms overlap."""

    @staticmethod
    def energy(r: Any, height: Any, reach: Any) -> Any:
        return height * (1 - r / reach) ** 2


class Restraint(Force):
    """It only serves to relax a system, so it has no virial."""

    has_shares = False
    keeps_momentum = False

    def bind(self, system: System) -> None:
        pass

    def _evaluate(self, lists: Lists) -> tuple[float, NDArray, NDArray]:
        """This rank's share of the energy, and some rows with the force on each."""
        raise NotImplementedError

    def add_forces(self, lists: Lists) -> None:
        _, rows, forces = self._evaluate(lists)
        lists.force += _sums(rows, forces, len(lists.force))

    def measure(self, lists: Lists) -> NDArray:
        return np.array([self._evaluate(lists)[0], 0, 0, 0, 0, 0, 0])

    def settings(self) -> dict[str, Any]:
        return {"kind": self.label()}


class Centres:
    """How far the centre of each site's atoms is from that site. Valid until atoms move between ranks. Collective.

    It needs the columns `sites`, `weights` and `anchors`, and image flags that count from those anchors.

    Attributes:
        rows, weights: an entry for each owned atom in each of its sites.
    """

    def __init__(self, system: System) -> None:
        self._system, particles = system, system.particles
        self.rows, places = np.nonzero(particles["weights"])
        self.weights = particles["weights"][self.rows, places, None]
        self._shifts = particles["image"][self.rows] @ system.box.cell - particles["anchors"][self.rows, places]
        members = {"id": self.rows, "molecule": particles["sites"][self.rows, places]}
        self._sites = MoleculeSums(System(system.comm, system.box, system.units, [], members))

    def offsets(self) -> NDArray:
        """Σ c r - R of the site of each entry."""
        shares = self.weights * (self._system.particles["position"][self.rows] + self._shifts)
        index = self._sites.index
        return self._sites.complete(_sums(index, shares, len(self._sites.labels) + 1))[index]


class CentreRestraint(Restraint):
    """U = ½ k Σ_I |Σ_i c_Ii r_i - R_I|², with the mapping's weights c. The atoms stay free within their sites."""

    kind = "centre-restraint"

    def __init__(self, k: float) -> None:
        self._k = k

    def bind(self, system: System) -> None:
        self._listed: NDArray | None = None

    def _evaluate(self, lists: Lists) -> tuple[float, NDArray, NDArray]:
        if lists.position is not self._listed:
            self._centres, self._listed = Centres(lists.system), lists.position
        offsets, weights = self._centres.offsets(), self._centres.weights
        return 0.5 * self._k * float((weights * offsets**2).sum()), self._centres.rows, -self._k * weights * offsets


class ShapeSprings(Restraint):
    """U = k (x² + HARDENING x⁴), with x = (r - length) / unit. `k` and `lengths` have an entry for each type."""

    kind = "shape-springs"
    family = SPRINGS

    def __init__(self, k: NDArray, lengths: NDArray, unit: float) -> None:
        self._k, self._lengths, self._unit = k, lengths, unit

    def _evaluate(self, lists: Lists) -> tuple[float, NDArray, NDArray]:
        ends, kinds, _ = lists.terms[SPRINGS]
        vectors = lists.position[ends[:, 0]] - lists.position[ends[:, 1]]
        r, kinds = np.maximum(np.linalg.norm(vectors, axis=1), 1e-12), kinds[: len(ends)]
        x, k = (r - self._lengths[kinds]) / self._unit, self._k[kinds]
        pulls = (k * x * (2 + 4 * HARDENING * x * x) / (self._unit * r))[:, None] * vectors
        return float(k @ (x * x * (1 + HARDENING * x * x))), ends.T.ravel(), np.concatenate([-pulls, pulls])


def _signed_measures(kinds: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
    """They are positive for the stereo elements that are as they should be."""
    signs, (values, gradients) = 2 * (kinds % 2) - 1, measure(kinds // 2, points)
    return signs * values, signs[:, None, None] * gradients


class StereoRestraint(Restraint):
    """U = k (margin - m)² for each stereo element whose signed measure m is below the margin, and else 0."""

    kind = "stereo-restraint"
    family = STEREO

    def __init__(self, k: float) -> None:
        self._k = k

    def _evaluate(self, lists: Lists) -> tuple[float, NDArray, NDArray]:
        members, kinds, _ = lists.terms[STEREO]
        values, gradients = _signed_measures(kinds[: len(members)], lists.position[members])
        lack = np.maximum(STEREO_MARGIN - values, 0.0)
        forces = 2 * self._k * lack[:, None, None] * gradients
        return self._k * float(lack @ lack), members.ravel(), forces.reshape(-1, 3)


def inverted_atoms(system: System) -> NDArray:
    """The ids of the atoms of this rank's stereo elements that have the wrong sign. Collective."""
    if STEREO not in system.particles:
        return np.zeros(0, np.int64)
    particles, rows = system.particles, family_rows(system, STEREO)
    directory = Directory(system.comm, particles["id"], {"position": particles["position"]})
    points = directory.look_up(rows[:, 1:].ravel())[0]["position"].reshape(-1, 4, 3)
    points = system.box.nearest_image((points - points[:, :1]).reshape(-1, 3)).reshape(-1, 4, 3)
    return np.unique(rows[_signed_measures(rows[:, 0], points)[0] <= 0, 1:])
