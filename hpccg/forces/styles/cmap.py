"""CMAP: an energy tabulated on two dihedrals that share three atoms.

MacKerell, Feig and Brooks, J. Comput. Chem. 25, 1400 (2004).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.errors import InputError
from hpccg.forces.base import Coefficients, checked_parameters, fingerprint
from hpccg.forces.styles.coupled import PHI, CoupledForce, Places
from hpccg.system.system import System

PSI = (1, 2, 3, 4)
FEWEST_POINTS = 3
# The coefficients of 1, t, t² and t³, from the values at t = 0 and 1 and the slopes there.
HERMITE = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [-3, 3, -2, -1], [2, -2, 1, 1]], float)


def _cubics(values: NDArray) -> NDArray:
    """The periodic cubic spline along the first axis, with the four coefficients of each interval on a new last one."""
    ahead = np.roll(np.eye(len(values)), 1, axis=1)
    slope_of_values = np.linalg.solve(4 * np.eye(len(values)) + ahead + ahead.T, 3 * (ahead - ahead.T))
    slopes = np.tensordot(slope_of_values, values, 1)
    return np.stack([values, np.roll(values, -1, 0), slopes, np.roll(slopes, -1, 0)], axis=-1) @ HERMITE.T


def _patches(grid: NDArray) -> NDArray:
    """For each cell, row by row, the coefficient [m, n] of t^m u^n, where t and u run across it along phi and psi."""
    return _cubics(_cubics(grid).swapaxes(0, 1)).swapaxes(0, 1).reshape(-1, 4, 4)


@kernel
def _interpolate(
    phi: NDArray, psi: NDArray, kinds: NDArray, sizes: NDArray, starts: NDArray, patches: NDArray, out: NDArray
) -> None:
    """The rows of `out` get U, -dU/dphi and -dU/dpsi. The angles are from 0 to 360, and a grid begins at -180."""
    for k in range(len(phi)):
        if not math.isfinite(phi[k] + psi[k]):
            out[:, k] = np.nan
            continue
        size = sizes[kinds[k]]
        per_degree = size / 360.0
        x, y = (phi[k] + 180.0) * per_degree, (psi[k] + 180.0) * per_degree
        t, u = x - int(x), y - int(y)
        c = patches[starts[kinds[k]] + int(x) % size * size + int(y) % size]
        energy = by_t = by_u = 0.0
        for m in range(3, -1, -1):
            by_t = by_t * t + energy
            energy = energy * t + ((c[m, 3] * u + c[m, 2]) * u + c[m, 1]) * u + c[m, 0]
            by_u = by_u * t + (3 * c[m, 3] * u + 2 * c[m, 2]) * u + c[m, 1]
        out[0, k], out[1, k], out[2, k] = energy, -by_t * per_degree, -by_u * per_degree


class Cmap(CoupledForce):
    """A periodic bicubic spline in phi and psi, the dihedrals of the first four and last four atoms of a crossterm.

    Args:
        coefficients: for each type of crossterm, a `grid`: a list of N^2 energies. The entry i N + j, counted from 0,
            is at phi = -180 + 360 i / N and psi = -180 + 360 j / N degrees.
    """

    kind, family = "cmap", "crossterms"

    def __init__(self, coefficients: Coefficients) -> None:
        self._coordinates, self._given = [PHI, PSI], {}
        for key, entry in coefficients.items():
            grid = checked_parameters(f"coefficients.{key}", entry, {"grid": None}, series={"grid": None})["grid"]
            size = math.isqrt(len(grid))
            if size**2 != len(grid) or size < FEWEST_POINTS:
                raise InputError(
                    f"coefficients.{key}.grid has {len(grid)} energies. It needs N times N, such as 576, with N at "
                    f"least {FEWEST_POINTS}."
                )
            self._given[key] = np.reshape(grid, (size, size))

    def bind(self, system: System) -> None:
        super().bind(system)
        self._grids = self._for_every_type(system, self._by_type(system, self._given), "grid = [...]")
        self._sizes = np.array([len(grid) for grid in self._grids])
        self._starts = np.cumsum(self._sizes**2) - self._sizes**2
        self._patches = np.concatenate([_patches(grid) for grid in self._grids])

    def _energy_and_pulls(
        self, values: dict[Places, NDArray], kinds: NDArray, with_energy: bool
    ) -> tuple[NDArray, dict[Places, Any]]:
        out = np.empty((3, len(values[PHI])))
        _interpolate(values[PHI], values[PSI], kinds, self._sizes, self._starts, self._patches, out)
        return out[0], {PHI: out[1], PSI: out[2]}

    def settings(self) -> dict[str, Any]:
        grids = [fingerprint(grid) for grid in self._grids]
        return {"kind": self.kind, "coefficients": self.covered.tolist(), "coefficients.grid": grids}
