"""Periodic shape functions on a line or a plane of virtual points.

Space is cut into elements with local coordinates p and q. In each, at most four shape functions are not 0, and they are
sums of four monomials: 1, p, p², p³ on a line, and 1, p, q, pq in a plane.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.cache import kernel
from hpccg.compiled.lanes import cos, floor, load_triples, store
from hpccg.compiled.vector import W
from hpccg.errors import InputError, finite, one_of
from hpccg.system.box import Box, axis_numbers

STRAIGHT, COSINE, SMOOTH = range(3)  # how p depends on the fraction u of the way between two points
ON_A_LINE = {"linear": STRAIGHT, "cosine": COSINE, "cubic": STRAIGHT}
IN_A_PLANE = {"triangles": STRAIGHT, "alternating-triangles": STRAIGHT, "bilinear": STRAIGHT, "bicubic": SMOOTH}
BINS_PER_POINT = 64

# For the corners 00, 10, 01 and 11 of a cell. A diagonal rises from 00 to 11, or falls from 01 to 10.
_BILINEAR = [[1, -1, -1, 1], [0, 1, 0, -1], [0, 0, 1, -1], [0, 0, 0, 1]]
_RISING = [
    [[1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 0, 0], [0, 0, 1, 0]],
    [[1, 0, -1, 0], [0, 0, 0, 0], [0, -1, 1, 0], [0, 1, 0, 0]],
]
_FALLING = [
    [[1, -1, -1, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0]],
    [[0, 0, 0, 0], [1, 0, -1, 0], [1, -1, 0, 0], [-1, 1, 1, 0]],
]


class Places(NamedTuple):
    """Where particles are: their elements, and their local coordinates. On a line, q is not used."""

    element: NDArray
    p: NDArray
    q: NDArray


class _Cut(NamedTuple):
    """How one axis is cut into cells. The `edges` are fractions of the period, from the first point on."""

    axis: int
    first: float
    period: float
    edges: NDArray
    per_width: NDArray
    guesses: NDArray


@kernel
def _locate(
    position: NDArray,
    axis: int,
    first: float,
    length: float,
    edges: NDArray,
    per_width: NDArray,
    guesses: NDArray,
    bend: int,
    cell: NDArray,
    local: NDArray,
    slope: NDArray,
) -> None:
    """Find each particle's cell and local coordinate along one axis; and its `slope` in space, unless that is empty.

    Particles are sorted in space, so eight in a row are mostly in the cell of the one before them.
    """
    per_length, bins, count, k = 1.0 / length, len(guesses) - 1, len(cell), np.uint32(0)
    for start in range(0, count, W):
        if start + W <= count and not len(slope):
            x, y, z = load_triples(position, 3 * start)
            turns = ((x if axis == 0 else y if axis == 1 else z) - first) * per_length
            ways = (turns - floor(turns) - edges[k]) * per_width[k]
            if (ways < 1.0) & ~(ways < 0.0) == 0xFF:
                store(
                    local,
                    start,
                    ways
                    if bend == STRAIGHT
                    else 0.5 - 0.5 * cos(math.pi * ways)
                    if bend == COSINE
                    else ways * ways * (3.0 - 2.0 * ways),
                )
                for lane in range(W):
                    cell[np.uint64(start + lane)] = k
                continue
        for i in range(start, min(start + W, count)):
            turn = (position[np.uint64(3 * i + axis)] - first) * per_length
            turn -= np.floor(turn)
            k = guesses[np.uint64(np.int64(turn * bins))]
            while turn >= edges[np.uint32(k + 1)]:
                k = np.uint32(k + 1)
            u, at = (turn - edges[k]) * per_width[k], np.uint64(i)
            cell[at] = k
            local[at] = (
                u if bend == STRAIGHT else 0.5 - 0.5 * math.cos(math.pi * u) if bend == COSINE else u * u * (3 - 2 * u)
            )
            if len(slope):
                rise = (
                    1.0
                    if bend == STRAIGHT
                    else 0.5 * math.pi * math.sin(math.pi * u)
                    if bend == COSINE
                    else 6 * u * (1 - u)
                )
                slope[at] = rise * per_width[k] * per_length


class Shapes:
    """The shape functions of some points, which are numbered as nodes along the axes, the last axis fastest.

    After `bind`, the node `nodes[e, a]` has in element e the shape function with the `coefficients[e, a]`.
    """

    def __init__(self, shape: str, axis: str | None, points: Sequence[Any]) -> None:
        self.shape = one_of("shape", shape, ON_A_LINE | IN_A_PLANE)
        self.on_line, self._bend = shape in ON_A_LINE, (ON_A_LINE | IN_A_PLANE)[shape]
        self.axis = axis or ("x" if self.on_line else "xy")
        self.axes = axis_numbers(self.axis)
        if len(self.axes) != 2 - self.on_line:
            raise InputError(f'axis must be like "{"x" if self.on_line else "xy"}" for the shape {shape}, not "{axis}"')
        if not len(points):
            raise InputError("points is empty. List at least one.")
        self.points = np.array([self._checked(k, point) for k, point in enumerate(points, start=1)])
        self._lines = [np.unique(column) for column in self.points.T]
        self.size = len(self.points)
        self.node_of_point = self._number_on_line() if self.on_line else self._number_in_plane()
        self.powers = np.array([0, 1, 2, 3] if self.on_line else [0, 1, 4, 5], np.uint64)  # of p, with q as p⁴

    def _checked(self, number: int, point: Any) -> list[float]:
        if np.shape(point) != (() if self.on_line else (2,)):
            form = "a number" if self.on_line else "two numbers in [ ]"
            raise InputError(f"points: point {number} must be {form} for the shape {self.shape}, not {point!r}")
        return [finite(f"points: point {number}", value) for value in ([point] if self.on_line else point)]

    def _place(self, coordinates: Sequence[float] | NDArray) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in zip(self.axis, coordinates, strict=True))

    def label(self, point: int) -> str:
        return f"point {point + 1} ({self._place(self.points[point])})"

    def node_label(self, node: int) -> str:
        return self.label(int(np.flatnonzero(self.node_of_point == node)[0]))

    def _number_on_line(self) -> NDArray:
        for k in np.flatnonzero(np.diff(self.points[:, 0]) <= 0).tolist():
            raise InputError(
                f"points: {self.label(k + 1)} does not come after {self.label(k)}. List them in increasing order."
            )
        return np.arange(self.size)

    def _number_in_plane(self) -> NDArray:
        counts = tuple(map(len, self._lines))
        nodes: Any = np.ravel_multi_index(list(map(np.searchsorted, self._lines, self.points.T)), counts)
        distinct, firsts = np.unique(nodes, return_index=True)
        for k in np.setdiff1d(np.arange(self.size), firsts).tolist():
            raise InputError(f"points: {self.label(k)} is listed twice. Remove one.")
        if self.size < math.prod(counts):
            a, b = divmod(int(np.argmax(np.append(distinct, -1) != np.arange(self.size + 1))), counts[1])
            place = self._place([self._lines[0][a], self._lines[1][b]])
            raise InputError(f"points must fill a grid of rows and columns, but there is none at {place}. Add it.")
        if self.shape == "alternating-triangles" and (counts[0] % 2 or counts[1] % 2):
            raise InputError(f"points: alternating triangles need even numbers of rows and columns, not {counts}")
        return nodes

    def bind(self, box: Box) -> None:
        """The points are coordinates in this box."""
        box.require_axes(self.axis)
        self._cuts, self._bound_to, self._box = [], box, box
        for k, (axis, line) in enumerate(zip(self.axes, self._lines, strict=True)):
            low, length, along = box.origin[axis], box.lengths[axis], self.points[:, k]
            # Along a closed axis, the element from the last point to the first lies mostly outside the box.
            period = length if box.periodic[axis] else 2 * length
            for point in np.flatnonzero((along < low) | (along > low + length) | (along >= line[0] + period)).tolist():
                raise InputError(
                    f"{self.label(point)} is outside the box, which runs from {low:g} up to {low + length:g} in "
                    f"{self.axis[k]}{' and then repeats' if box.periodic[axis] else ''}. Move it inside."
                )
            edges = np.append(line - line[0], period) / period
            bins = np.linspace(0, 1 - 1e-12, BINS_PER_POINT * len(line) + 1)
            guesses = (np.searchsorted(edges, bins, side="right") - 1).astype(np.uint32)
            self._cuts.append(_Cut(axis, line[0], period, np.append(edges[:-1], np.inf), 1 / np.diff(edges), guesses))
        self._bound_cuts = list(self._cuts)
        self.nodes, self.coefficients = self._elements_on_line() if self.on_line else self._elements_in_plane()
        self._cells, self._local = np.empty((2, 0), np.uint32), np.empty((2, 0))

    def follow(self, box: Box) -> None:
        """Let the points keep their places in a box that has been scaled."""
        if box is self._box:
            return
        self._box, bound = box, self._bound_to
        for k, cut in enumerate(self._bound_cuts):
            factor = box.lengths[cut.axis] / bound.lengths[cut.axis]
            shift = box.origin[cut.axis] - factor * bound.origin[cut.axis]
            self._cuts[k] = cut._replace(first=factor * cut.first + shift, period=factor * cut.period)

    def _elements_on_line(self) -> tuple[NDArray, NDArray]:
        cells = np.arange(self.size)[:, None]
        if self.shape != "cubic":
            shapes = np.pad([[1.0, -1.0], [0.0, 1.0]], (0, 2))
            return (cells + [0, 1, 0, 0]) % self.size, np.tile(shapes, (self.size, 1, 1))
        # B-splines span the same space as the interpolating spline, so the forces are the same, but they are local.
        from scipy.interpolate import BSpline

        turns, index = np.divmod(np.arange(-3, self.size + 4), self.size)
        edges, per_width = self._cuts[0].edges, self._cuts[0].per_width
        every_fourth = BSpline(turns + edges[index], np.eye(4)[np.arange(self.size + 3) % 4], 3)
        taylor = [every_fourth(edges[:-1], k) / per_width[:, None] ** k / math.factorial(k) for k in range(4)]
        return (cells + np.arange(-1, 3)) % self.size, np.stack(taylor, axis=2)[cells, (cells + np.arange(4)) % 4]

    def _elements_in_plane(self) -> tuple[NDArray, NDArray]:
        rows, columns = map(len, self._lines)
        a, b = np.divmod(np.arange(self.size)[:, None], columns)
        corners = (a + [0, 1, 0, 1]) % rows * columns + (b + [0, 0, 1, 1]) % columns
        if "triangles" not in self.shape:
            return corners, np.tile(np.array(_BILINEAR, float), (self.size, 1, 1))
        self._falls = ((a + b) % 2 == 1)[:, 0] & (self.shape == "alternating-triangles")
        return corners.repeat(2, axis=0), np.array([_RISING, _FALLING], float)[self._falls.astype(int)].reshape(
            -1, 4, 4
        )

    def locate(self, position: NDArray, slopes: NDArray | None = None) -> Places:
        """The result lasts until the next call. `slopes`, of shape (2, particles), gets dp/dx and dq/dy."""
        count, bend = len(position), self._bend
        if self._local.shape[1] < count:
            self._cells, self._local = (np.zeros((2, count + count // 16), kind) for kind in (np.uint32, float))
        element, p, q = self._cells[0, :count], self._local[0, :count], self._local[1, :count]
        for k, cut in enumerate(self._cuts):
            slope = p[:0] if slopes is None else slopes[k]
            _locate(position.reshape(-1), *cut, bend, self._cells[k, :count], q if k else p, slope)
        if not self.on_line:
            element *= np.uint32(len(self._lines[1]))
            element += self._cells[1, :count]
        if "triangles" in self.shape:
            element = element + element + np.where(self._falls[element], p + q > 1, q > p)
        return Places(element, p, p if self.on_line else q)  # a masked load from pages that were never written is slow

    def _at_nodes(self) -> Any:
        """The matrix from the weights of the shape functions to the field at the nodes."""
        from scipy.sparse import coo_matrix, identity

        if self.shape != "cubic":
            return identity(self.size, format="csc")
        return coo_matrix(
            (self.coefficients[:, :, 0].ravel(), (np.arange(self.size).repeat(4), self.nodes.ravel()))
        ).tocsc()

    def weights_for(self, values: NDArray) -> NDArray:
        """The weights, by node, of the fields that have these rows of values, by point."""
        from scipy.sparse.linalg import splu

        return splu(self._at_nodes()).solve(values[:, np.argsort(self.node_of_point)].T).T

    def values_of(self, weights: NDArray) -> NDArray:
        return (self._at_nodes() @ weights)[self.node_of_point]
