"""The simulation cell."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError


class Box:
    """A cell with the vectors (lx, 0, 0), (xy, ly, 0) and (xz, yz, lz), which start at `origin`.

    Args:
        lengths: lx, ly and lz; or lx and ly for two dimensions.
        origin: the lowest corner.
        tilt: xy, xz and yz.
        periodic: for each axis. Files may hold open boxes; the engine refuses them.
        dimensions: 2 or 3. By default, the number of lengths.
        slide: in a shear flow, the velocity along x of the image above.
    """

    def __init__(
        self,
        lengths: Sequence[float] | NDArray,
        origin: Sequence[float] | NDArray | None = None,
        tilt: Sequence[float] | NDArray = (0.0, 0.0, 0.0),
        periodic: Sequence[bool] = (True, True, True),
        dimensions: int | None = None,
        slide: float = 0.0,
    ) -> None:
        self.slide = float(slide)
        self.dimensions = dimensions or len(lengths)
        if self.dimensions not in (2, 3) or len(lengths) not in (self.dimensions, 3):
            raise InputError(
                f"a box has 2 or 3 dimensions and a length for each, not {self.dimensions} and {list(lengths)}"
            )
        self.lengths = np.array([*lengths, 1.0][:3], float)
        self.origin = np.array([*([0.0, 0.0] if origin is None else origin), -0.5 * (len(lengths) == 2)][:3], float)
        self.tilt = np.array(tilt, float)
        self.periodic = tuple(map(bool, periodic))
        if not (np.isfinite([self.lengths, self.origin, self.tilt]).all() and (self.lengths > 0).all()):
            raise InputError(f"the box lengths must be finite and greater than 0, not {self.lengths.tolist()}")
        self.volume = float(self.lengths[: self.dimensions].prod())
        self.wraps = np.array(self.periodic) & (np.arange(3) < self.dimensions)
        self._set_vectors()

    def _set_vectors(self) -> None:
        (lx, ly, lz), (xy, xz, yz) = self.lengths.tolist(), self.tilt.tolist()
        self.cell = np.array([[lx, 0.0, 0.0], [xy, ly, 0.0], [xz, yz, lz]])
        rows = [
            [1 / lx, 0.0, 0.0],
            [-xy / (lx * ly), 1 / ly, 0.0],
            [(xy * yz - ly * xz) / (lx * ly * lz), -yz / (ly * lz), 1 / lz],
        ]
        heights = [1 / math.hypot(*column) for column in zip(*rows, strict=True)]
        self.inverse, self.heights, self.half_width = (
            np.array(rows),
            np.array(heights),
            0.5 * min(heights[: self.dimensions]),
        )

    def sheared(self, xy: float, slide: float) -> "Box":
        """With another tilt and slide. It is called at every step, so it checks nothing."""
        box = object.__new__(Box)
        vars(box).update(vars(self), tilt=np.array([xy, self.tilt[1], self.tilt[2]]), slide=float(slide))
        box._set_vectors()
        return box

    def arguments(self) -> dict[str, Any]:
        """Plain values that build the same box."""
        return {
            "lengths": self.lengths.tolist(),
            "origin": self.origin.tolist(),
            "tilt": self.tilt.tolist(),
            "periodic": list(self.periodic),
            "dimensions": self.dimensions,
        } | ({"slide": self.slide} if self.slide else {})

    def with_dimensions(self, dimensions: int) -> "Box":
        return Box(self.lengths, self.origin, self.tilt, self.periodic, dimensions, self.slide)

    def __repr__(self) -> str:
        return f"Box({', '.join(f'{name}={value}' for name, value in self.arguments().items())})"

    def turns(self, position: NDArray) -> NDArray:
        """How many cells away from the box each position lies."""
        return np.floor((position - self.origin) @ self.inverse) * self.wraps

    def nearest_image(self, separation: NDArray) -> NDArray:
        return separation - (np.rint(separation @ self.inverse) * self.wraps) @ self.cell

    def require_periodic(self) -> None:
        open_axes = [
            axis for axis, periodic in zip("xyz"[: self.dimensions], self.periodic, strict=False) if not periodic
        ]
        if open_axes:
            raise InputError(
                f"the box is not periodic along {', '.join(open_axes)}. Only periodic boxes can be run or analysed."
            )

    def require_axes(self, names: str) -> None:
        if "z" in names and self.dimensions == 2:
            raise InputError("the system has two dimensions, so there is no z axis. Use x or y.")

    def require_orthogonal(self, what: str) -> None:
        if self.tilt.any():
            raise InputError(
                f"the box is triclinic (tilt xy, xz, yz = {', '.join(f'{t:g}' for t in self.tilt)}), and {what} "
                "needs an orthogonal one. Build an orthogonal cell of the system."
            )


def axis_numbers(names: str) -> list[int]:
    """From such as "x" or "xz"."""
    if not names or not set(names) <= set("xyz") or len(set(names)) < len(names):
        raise InputError(f'axis must be made of x, y and z, as in "x" or "xy", not {names!r}')
    return ["xyz".index(name) for name in names]


def box_from_vectors(
    vectors: NDArray, origin: NDArray | None = None, periodic: Sequence[bool] = (True,) * 3
) -> tuple[Box, NDArray]:
    """The box with these rows as its cell vectors, and the rotation that takes row vectors into its frame."""
    vectors, rotation = np.asarray(vectors, float), np.eye(3)
    if np.triu(vectors, 1).any() or (np.diag(vectors) < 0).any():
        rotation, upper = np.linalg.qr(vectors.T)
        rotation = rotation * np.sign(np.diag(upper))
        vectors = vectors @ rotation
    corner = None if origin is None else origin @ rotation
    return Box(np.diag(vectors), corner, (vectors[1, 0], vectors[2, 0], vectors[2, 1]), periodic), rotation
