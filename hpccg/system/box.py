"""The simulation cell."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, positive
from hpccg.system.lattice import shortest_images


class Box:
    """A cell with the vectors (lx, 0, 0), (xy, ly, 0) and (xz, yz, lz), which start at `origin`.

    Args:
        lengths: lx, ly and lz; or lx and ly for two dimensions.
        origin: the lowest corner.
        tilt: xy, xz and yz.
        periodic: for each axis. The two sides across an axis that is not periodic are closed.
        dimensions: 2 or 3. By default, the number of lengths.
        slide: in a shear flow, the velocity along x of the image above.

    Attributes:
        cell, inverse: the three vectors as rows, and the matrix that turns a row vector into fractions of them.
        heights: the distances between opposite faces.
        half_width: half the least height along a periodic axis. No particle has two images closer than this to another.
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
        self.inverse, self.heights = np.array(rows), np.array(heights)
        periods = [heights[axis] for axis in range(self.dimensions) if self.periodic[axis]]
        self.half_width = 0.5 * min(periods or heights[: self.dimensions])

    @classmethod
    def dodecahedron(cls, distance: float) -> "Box":
        """The cell of a rhombic dodecahedron whose images are this far apart, with a square base as in GROMACS."""
        d = positive("distance", distance)
        return cls([d, d, d / math.sqrt(2)], tilt=(0.0, d / 2, d / 2))

    @classmethod
    def truncated_octahedron(cls, distance: float) -> "Box":
        """The cell of a truncated octahedron whose images are this far apart, as in GROMACS."""
        d = positive("distance", distance)
        return cls([d, d * math.sqrt(8) / 3, d * math.sqrt(6) / 3], tilt=(d / 3, -d / 3, d * math.sqrt(2) / 3))

    @property
    def closed_axes(self) -> list[int]:
        return [axis for axis in range(self.dimensions) if not self.periodic[axis]]

    @property
    def boundary(self) -> str:
        """Such as "p p f", as in LAMMPS."""
        return " ".join("p" if periodic else "f" for periodic in self.periodic[: self.dimensions])

    def is_upright(self, axis: int) -> bool:
        """Whether the two faces across this axis are planes of one value of its coordinate. Those across z are."""
        return not self.cell[axis + 1 :, axis].any()

    def scaled(self, factors: Sequence[float] | NDArray) -> "Box":
        """The box when x, y and z are multiplied by these three factors."""
        factors = np.asarray(factors, float)
        tilt = self.tilt * factors[[0, 0, 1]]
        return Box(self.lengths * factors, self.origin * factors, tilt, self.periodic, self.dimensions, self.slide)

    def with_periodic(self, periodic: Sequence[bool]) -> "Box":
        return Box(self.lengths, self.origin, self.tilt, periodic, self.dimensions, self.slide)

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
        """The shortest of the images of each separation."""
        nearest = separation - (np.rint(separation @ self.inverse) * self.wraps) @ self.cell
        if self.tilt.any() and self.wraps.any():
            # Rounding the fractions may miss it in the far corners of a tilted cell.
            is_far = (nearest**2).sum(axis=-1) > self.half_width**2
            if is_far.any():
                nearest[is_far] = shortest_images(nearest[is_far], self.cell[self.wraps])
        return nearest

    def crossings(self, separation: NDArray) -> NDArray:
        """How many of each cell vector lie between each separation and its nearest image."""
        return np.rint((separation - self.nearest_image(separation)) @ self.inverse).astype(np.int64)

    def require_periodic(self, what: str = "this") -> None:
        if self.closed_axes:
            names = ", ".join("xyz"[axis] for axis in self.closed_axes)
            raise InputError(
                f"the box is not periodic along {names}, and {what} needs one that is. Use a periodic system."
            )

    def require_upright(self, axes: Sequence[int], what: str) -> None:
        for axis in axes:
            if not self.is_upright(axis):
                name, tilts = "xyz"[axis], ("xy and xz", "yz")[axis]
                raise InputError(
                    f"the box is triclinic (tilt xy, xz, yz = {', '.join(f'{t:g}' for t in self.tilt)}), and {what} "
                    f"along {name} needs {tilts} to be 0. Turn the system so that this axis is z."
                )

    def require_axes(self, names: str) -> None:
        if "z" in names and self.dimensions == 2:
            raise InputError("the system has two dimensions, so there is no z axis. Use x or y.")


def axis_numbers(names: str) -> list[int]:
    """From such as "x" or "xz"."""
    if not names or not set(names) <= set("xyz") or len(set(names)) < len(names):
        raise InputError(f'axis must be made of x, y and z, as in "x" or "xy", not {names!r}')
    return ["xyz".index(name) for name in names]


def periodic_flags(boundary: str) -> tuple[bool, ...]:
    """From such as "p p f". With two letters, z is periodic."""
    letters = boundary.split()
    if len(letters) not in (2, 3) or not set(letters) <= {"p", "f", "pp", "ff"}:
        raise InputError(
            f'boundary must be p (periodic) or f (closed) for each axis, as in "p p f", not {boundary!r}. '
            "In place of a side that shrinks to fit, use f and leave room with `padding`."
        )
    return tuple(letter[0] == "p" for letter in [*letters, "p"][:3])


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
