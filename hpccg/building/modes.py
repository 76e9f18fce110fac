"""Hold the mean amplitudes of the molecules' Rouse modes while they are pushed off.

Rigid moves even the density out only on the scale of whole chains. The push-off does the rest by stretching each few
sites, and that hump in R²(n)/n outlasts any affordable run. So each stage begins by scaling the modes back.
"""

import numpy as np
from numpy.typing import NDArray

from hpccg.building.contents import Contents
from hpccg.building.distances import molecules_of
from hpccg.building.kinds import Kind
from hpccg.parallel.tables import Directory
from hpccg.system.system import System

FEWEST_SITES = 4  # along the backbone. Shorter molecules relax within the run.
MOST_BRANCHED = 2000  # sites, for which the modes are still found from a dense matrix
BANDS_PER_OCTAVE = 1.5  # of the eigenvalues' roots
MOST_GAIN = 1.1  # in one stage


class RouseModes:
    """The eigenvectors of a molecule's bond graph, in `bands` of like stiffness. For a chain they are cosines."""

    def __init__(self, kind: Kind) -> None:
        self._order, self._vectors = kind.backbone, None
        if kind.is_linear:
            self._stiffness = 4 * np.sin(0.5 * np.pi * np.arange(kind.size) / kind.size) ** 2
        else:
            bonded = np.zeros((kind.size, kind.size))
            bonded[tuple(kind.bonds.T)] = bonded[tuple(kind.bonds.T[::-1])] = 1.0
            self._stiffness, self._vectors = np.linalg.eigh(np.diag(bonded.sum(axis=1)) - bonded)
        octaves = 0.5 * np.log2(self._stiffness[-1] / self._stiffness[1:])
        self.bands = np.unique(np.rint(BANDS_PER_OCTAVE * octaves + 0.1), return_inverse=True)[1]

    def _amplitudes(self, shapes: NDArray) -> NDArray:
        from scipy.fft import dct

        return dct(shapes[:, self._order], axis=1, norm="ortho") if self._vectors is None else self._vectors.T @ shapes

    def powers(self, shapes: NDArray) -> NDArray:
        """For each band, its modes' share of the squared bond lengths of these molecules."""
        squares = (self._amplitudes(shapes) ** 2).sum(axis=(0, 2))
        return np.bincount(self.bands, (self._stiffness * squares)[1:])

    def shifts(self, shapes: NDArray, gains: NDArray) -> NDArray:
        """The moves of the sites that multiply each band by its gain. The centres stay."""
        from scipy.fft import idct

        changes = self._amplitudes(shapes) * np.append(0.0, gains[self.bands] - 1)[:, None]
        if self._vectors is not None:
            return self._vectors @ changes
        return idct(changes, axis=1, norm="ortho")[:, np.argsort(self._order)]


def _is_held(kind: Kind) -> bool:
    return len(kind.backbone) >= FEWEST_SITES and (kind.is_linear or kind.size <= MOST_BRANCHED)


class ModeHolder:
    """Every method is collective."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._modes = {k: RouseModes(each.kind) for k, each in enumerate(contents.species) if _is_held(each.kind)}

    def powers(self, system: System) -> list[NDArray]:
        return [
            system.comm.sum(modes.powers(molecules_of(system, self._contents, index)))
            for index, modes in self._modes.items()
        ]

    def restore(self, system: System, powers: list[NDArray]) -> None:
        """Scale the modes of all molecules of a species alike, towards the `powers` that they once had."""
        comm, contents, particles = system.comm, self._contents, system.particles
        for (index, modes), wanted in zip(self._modes.items(), powers, strict=True):
            shapes = molecules_of(system, contents, index)
            gains = np.sqrt(wanted / comm.sum(modes.powers(shapes))).clip(1 / MOST_GAIN, MOST_GAIN)
            shifts = {"shift": modes.shifts(shapes, gains).reshape(-1, 3)}
            found, is_member = Directory(comm, contents.ids(index, comm).ravel(), shifts).look_up(particles["id"])
            particles["position"][is_member] += found["shift"][is_member]
