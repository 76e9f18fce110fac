"""Springs that tie particles to points in space."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, finite, one_of, positive
from hpccg.forces.base import Force, fingerprint
from hpccg.neighbours.lists import Lists
from hpccg.parallel.tables import Directory
from hpccg.system.box import Box
from hpccg.system.system import System


@dataclass
class Anchors:
    """Each row ties the particle `ids[k]` to `positions[k]`, with a stiffness along each axis and a flat radius."""

    ids: NDArray
    positions: NDArray
    stiffness: NDArray
    radii: NDArray


class PositionRestraint(Force):
    """U = kx dx^2 + ky dy^2 + kz dz^2 for each anchor, where d reaches the nearest image of its particle.

    With a radius, U = k (|d| - radius)^2 outside it, where d is taken along the axes whose k is not 0. A negative
    radius keeps the particle out.

    Args:
        file: the anchors, one to a line: `id x y z kx ky kz`, and optionally the radius.
        scaling: what the anchors do as the box changes. With "none" they stay, with "all" they are scaled with it, and
            with "com" they move together as their centre of mass is scaled.
        cell: the box for which the anchors are given: its three lengths, and then any tilts xy, xz and yz.
    """

    kind = "position-restraint"
    keeps_momentum = False

    def __init__(self, file: Anchors, *, scaling: str = "none", cell: Sequence[float] | None = None) -> None:
        self._anchors, self._scaling = file, one_of("scaling", scaling, ("none", "all", "com"))
        if cell is None and scaling != "none":
            raise InputError("scaling needs `cell`, the lengths of the box for which the anchors are given")
        if cell is not None and len(cell) not in (3, 6):
            raise InputError(f"cell must be three lengths, and then none or all of three tilts, not {list(cell)}")
        self._box = None
        if cell is not None:
            tilt = [finite("cell", each) for each in cell[3:]] or [0.0] * 3
            self._box = Box([positive("cell", length) for length in cell[:3]], tilt=tilt)

    def bind(self, system: System) -> None:
        anchors, particles = self._anchors, system.particles
        is_here = np.isin(anchors.ids, particles["id"])
        missing = system.comm.sum(is_here.astype(np.int64)) == 0
        if missing.any():
            raise InputError(
                f"{self.kind}: the file names particle {anchors.ids[missing].min()}, which does not exist. "
                "Correct the id, or remove the line."
            )
        # An anchor is the sum of a part that is scaled with the box and a part that is not.
        self._scaled = anchors.positions if self._scaling == "all" else np.zeros_like(anchors.positions)
        if self._scaling == "com":
            self._scaled = self._scaled + self._centre_of_mass(system)
        self._fixed = anchors.positions - self._scaled
        if self._box:
            self._scaled = self._scaled @ self._box.inverse
        self._listed: NDArray | None = None

    def _centre_of_mass(self, system: System) -> NDArray:
        ids, first = np.unique(self._anchors.ids, return_index=True)
        directory = Directory(system.comm, system.particles["id"], {"mass": system.require_masses()})
        mass = directory.look_up(ids)[0]["mass"]
        if not mass.any():
            raise InputError(f'{self.kind}: massless sites have no centre of mass. Use scaling = "all".')
        return mass @ self._anchors.positions[first] / mass.sum()

    def _own(self, lists: Lists) -> tuple[NDArray, NDArray]:
        """The anchors of this rank's particles, and the rows of those."""
        if lists.position is not self._listed:
            ids = lists.system.particles["id"]
            chosen, order = np.flatnonzero(np.isin(self._anchors.ids, ids)), np.argsort(ids)
            self._chosen = chosen, order[np.searchsorted(ids, self._anchors.ids[chosen], sorter=order)]
            self._listed = lists.position
        return self._chosen

    def _places(self, box: Box, chosen: NDArray) -> NDArray:
        """Where these anchors are now."""
        if self._box is None or self._scaling == "none":
            return self._fixed[chosen]
        if box.slide:
            raise InputError(f'{self.kind}: anchors cannot follow a box that is sheared. Use scaling = "none".')
        # A barostat may have taken other vectors of the same lattice, so go back to those most like the given ones.
        steps = np.rint(self._box.cell / self._box.lengths * box.lengths @ box.inverse)
        return self._fixed[chosen] + self._scaled[chosen] @ steps @ box.cell

    def _springs(self, lists: Lists) -> tuple[NDArray, NDArray, NDArray]:
        """For each of this rank's anchors: the separation d, the energy and the force."""
        (chosen, rows), box = self._own(lists), lists.system.box
        d = box.nearest_image(lists.position[rows] - self._places(box, chosen))
        d[:, box.dimensions :] = 0.0
        stiffness, radii = self._anchors.stiffness[chosen], self._anchors.radii[chosen]
        if not radii.any():
            return d, (stiffness * d**2).sum(axis=1), -2 * stiffness * d
        along = np.where(stiffness > 0, d, 0.0)
        length = np.linalg.norm(along, axis=1)
        beyond = np.where(radii < 0, np.minimum(length + radii, 0.0), np.maximum(length - radii, 0.0))
        stretch = along * np.divide(beyond, length, out=np.zeros_like(length), where=length > 0)[:, None]
        energy = np.where(radii == 0, (stiffness * d**2).sum(axis=1), stiffness.max(axis=1) * beyond**2)
        return d, energy, -2 * stiffness * stretch

    def add_forces(self, lists: Lists) -> None:
        np.add.at(lists.force, self._own(lists)[1], self._springs(lists)[2])

    def _by_anchor(self, lists: Lists) -> NDArray:
        """The energy and the virial, which is the derivative by a strain that moves only the anchors' scaled part."""
        d, energy, force = self._springs(lists)
        arms = d + self._fixed[self._own(lists)[0]]
        # A tilt moves x in proportion to y or z, and y in proportion to z.
        return np.column_stack([energy, force[:, [0, 1, 2, 0, 0, 1]] * arms[:, [0, 1, 2, 1, 2, 2]]])

    def measure(self, lists: Lists) -> NDArray:
        return self._by_anchor(lists).sum(axis=0)

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        np.add.at(shares, self._own(lists)[1], self._by_anchor(lists))

    def settings(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "file": fingerprint(*vars(self._anchors).values()),
            "scaling": self._scaling,
            "cell": self._box.cell.tolist() if self._box else None,
        }
