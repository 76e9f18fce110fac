"""Smooth particle-mesh Ewald: Essmann, Perera, Berkowitz, Darden, Lee and Pedersen, J. Chem. Phys. 103, 8577 (1995)."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.compiled.basis import Basis
from hpccg.compiled.cache import inline, kernel
from hpccg.compiled.lanes import load, splat, store, total
from hpccg.compiled.vector import W
from hpccg.errors import InputError, whole
from hpccg.forces.coulomb import Coulomb, screened, wave_sums
from hpccg.neighbours.lists import Lists
from hpccg.parallel.comm import Comm
from hpccg.parallel.fft import Layout, MeshTransform
from hpccg.system.box import Box
from hpccg.system.limits import require_memory
from hpccg.system.system import System

SMALL_MESH = 6000  # points, up to which it is quicker for each rank to transform the whole sum
LOWEST_ORDER = 3


@inline
def _weights(turn: float, points: int, pieces: NDArray) -> Any:
    """The first mesh point of a fractional coordinate, and in lanes its weights and their slopes."""
    u = (turn - np.floor(turn)) * points
    first = min(np.int64(u), points - 1)
    value = slope = splat(0.0)
    for k in range(0, len(pieces), W):
        value, slope = value * (u - first) + load(pieces, k), slope * (u - first) + value
    return first, value, slope * np.float64(points)


@kernel
def _on_mesh(
    position: NDArray,
    charge: NDArray,
    origin: NDArray,
    inverse: NDArray,
    shape: NDArray,
    pieces: NDArray,
    planes: NDArray,
    lines: NDArray,
    depths: NDArray,
    scratch: NDArray,
    mesh: NDArray,
    force: NDArray,
) -> None:
    """Spread the charges onto the mesh; or if `force` has rows, add to it the pull of the potential that is there.

    `planes`, `lines` and `depths` place each x, y and z, which may run past the end, in the flat mesh. z is padded.
    """
    order = len(pieces) // W
    for i in range(len(charge)):
        rx, ry, rz = position[i, 0] - origin[0], position[i, 1] - origin[1], position[i, 2] - origin[2]
        x, wx, sx = _weights(rx * inverse[0, 0] + ry * inverse[1, 0] + rz * inverse[2, 0], shape[0], pieces)
        y, wy, sy = _weights(ry * inverse[1, 1] + rz * inverse[2, 1], shape[1], pieces)
        z, wz, sz = _weights(rz * inverse[2, 2], shape[2], pieces)
        for k, values in enumerate((wx * charge[i], sx * charge[i], wy, sy)):
            store(scratch, k * W, values)
        fx = fy = fz = splat(0.0)
        for a in range(order):
            plane = planes[np.uint64(x + a)] + depths[np.uint64(z)]
            if not len(force):
                row = wz * scratch[a]
                for b in range(order):
                    at = plane + lines[np.uint64(y + b)]
                    store(mesh, at, load(mesh, at) + row * scratch[2 * W + b])
                continue
            level = tilt = splat(0.0)
            for b in range(order):
                potential = load(mesh, plane + lines[np.uint64(y + b)])
                level, tilt = level + potential * scratch[2 * W + b], tilt + potential * scratch[3 * W + b]
            fx, fy, fz = fx + level * scratch[W + a], fy + tilt * scratch[a], fz + level * scratch[a]
        if len(force):
            along_a, along_b, along_c = total(fx * wz), total(fy * wz), total(fz * sz)
            force[i, 0] -= along_a * inverse[0, 0]
            force[i, 1] -= along_a * inverse[1, 0] + along_b * inverse[1, 1]
            force[i, 2] -= along_a * inverse[2, 0] + along_b * inverse[2, 1] + along_c * inverse[2, 2]


@functools.cache
def _aliasing(order: int) -> tuple[NDArray, NDArray, NDArray]:
    """Spacings, at α = 1; the force error that each leaves among random charges; and that of a charge on itself."""
    spacings, step = np.geomspace(0.02, 1.2, 120), 0.4
    k = (np.arange(30) + 0.5) * step
    k2 = k[:, None, None] ** 2 + k[:, None] ** 2 + k**2
    cell, potential = 8 * (step / (2 * math.pi)) ** 3, screened(k2, 1.0)
    # Sums over y and z. The three axes alias alike.
    plain, squared, squared_k2 = (cell * each.sum(axis=(1, 2)) for each in (potential, potential**2, potential**2 * k2))
    image = k + 2 * math.pi / spacings[:, None, None] * np.array([-2, -1, 1, 2])[:, None]
    ratio = np.minimum(np.abs(k / image), 1.0) ** order
    between = 3 * (ratio**2 * (2 * squared_k2 + (image**2 - k**2) * squared) + 4 * ratio**2 * squared_k2).sum(
        axis=(1, 2)
    )
    return (
        spacings,
        np.sqrt(between),
        math.sqrt(1.5) * 2 * math.pi / spacings * (ratio[:, 1:3] * plain).sum(axis=(1, 2)),
    )


def _blur(at_points: NDArray, points: int) -> NDArray:
    """The squared transform of a spline with these values, at each wave along one axis of the mesh."""
    blur = np.abs(np.fft.fft(at_points, points)) ** 2
    if len(at_points) % 2 and points % 2 == 0:  # it vanishes at the shortest wave, which takes its neighbour's value
        blur[points // 2] = blur[points // 2 - 1]
    return blur


class PME(Coulomb):
    """Electrostatics by smooth particle-mesh Ewald, with conducting boundaries.

    The weights of 1-2, 1-3 and 1-4 pairs are the system's `coulomb` ones. A net charge gets a uniform background.

    Args:
        cutoff: of the real-space part.
        accuracy: the RMS error of the forces, over the force between two of the system's typical charges at
            its mean spacing. That is never looser than in LAMMPS, which takes two unit charges a unit apart.
        alpha: the splitting parameter, in 1 / length. By default, from the accuracy.
        mesh: the number of points along each of the three cell vectors, at least 8. By default, from the accuracy.
        order: of the B-splines, from 3 to 8. By default 6, or 8 for an accuracy of 3e-6 or finer.
        dielectric: the relative permittivity, which divides the whole energy.
        shift: subtract the real-space energy at the cutoff from each pair that has its full weight, as GROMACS does.
        slab: for the boundary "p p f": repeat a box so many times as high, and correct for its dipole. 3 is usual.
    """

    kind = "pme"

    def __init__(
        self,
        *,
        cutoff: float,
        accuracy: float = 1e-5,
        alpha: float | None = None,
        mesh: list[int] | None = None,
        order: int | None = None,
        dielectric: float = 1.0,
        shift: bool = False,
        slab: float | None = None,
    ) -> None:
        super().__init__(cutoff, accuracy, alpha, dielectric, shift, slab)
        self._given_mesh = None if mesh is None else [whole("mesh", points, W) for points in mesh]
        if self._given_mesh is not None and len(self._given_mesh) != 3:
            raise InputError(f"mesh must have a number of points for each of the three axes, not {mesh}")
        self._given_order = None if order is None else whole("order", order, LOWEST_ORDER)
        self._order = self._given_order or (6 if self.accuracy > 3e-6 else 8)
        if self._order > W:
            raise InputError(f"order must be from {LOWEST_ORDER} to {W}, not {order}")

    def bind(self, system: System) -> None:
        super().bind(system)
        spacings, between, own = _aliasing(self._order)
        errors = np.hypot(between * self._pair_scale * math.sqrt(self.alpha), own * self._self_scale * self.alpha**2)
        self._spacing = spacings[max(np.argmax(np.append(errors, np.inf) > self._allowed) - 1, 0)] / self.alpha
        self._set_mesh(system.comm, self._mesh_for(system.box))
        pieces = Basis(0.0, 1.0, 1, self._order - 1).pieces
        self._pieces, self._at_points = np.pad(pieces.T[::-1], ((0, 0), (0, W - self._order))).ravel(), pieces[:, 0]

    def _mesh_for(self, box: Box) -> tuple[int, ...]:
        from scipy.fft import next_fast_len

        if self._given_mesh:
            return tuple(self._given_mesh)
        cell = self._sized_cell(box)
        edges = np.linalg.norm(cell.cell, axis=1)
        # Along a tilted edge the aliased waves are shorter by edge / height, and so pull that much harder.
        counts = edges / self._spacing * (edges / cell.heights) ** (1 / (self._order - 1))
        return tuple(next_fast_len(max(math.ceil(count), W), real=True) for count in counts)

    def _set_mesh(self, comm: Comm, mesh: tuple[int, ...]) -> None:
        cure = "Lengthen the cutoff of pme, or ask for less accuracy."
        require_memory(comm, 64 * math.prod(mesh) // comm.size, "Coarsen `mesh`." if self._given_mesh else cure)
        self.mesh, self._is_small = mesh, math.prod(mesh) <= SMALL_MESH
        self._laid_out_in: Layout = []

    def _bricks(self, lists: Lists) -> Layout:
        """The points that the charges of each domain can touch before the next build."""
        if self._is_small or lists.system.comm.size == 1:
            return [[range(points)] for points in self.mesh]
        bricks, box = [], lists.system.box
        for axis, (cuts, points) in enumerate(zip(lists.domain.grid.borders, self.mesh, strict=True)):
            filled = points / self.slab if self.slab and axis == 2 else points  # by the box itself
            margin = lists.skin / box.heights[axis]
            lows = np.floor((cuts[:-1] - margin) * filled).astype(int) - 1
            highs = np.floor((cuts[1:] + margin) * filled).astype(int) + self._order + 1
            bricks.append([range(a, b) if b - a < points else range(points) for a, b in zip(lows, highs, strict=True)])
        return bricks

    def _lay_out(self, lists: Lists, bricks: Layout) -> None:
        sharing = Comm() if self._is_small else lists.system.comm
        self._transform, self._laid_out_in = MeshTransform(sharing, self.mesh, bricks), bricks
        nx, ny, nz = map(len, brick := self._transform.brick)
        self._padded = np.zeros((nx, ny, nz + W))
        self._places = [
            ((np.arange(points + self._order) - own.start) % points).clip(max=len(own) - 1) * stride
            for own, points, stride in zip(brick, self.mesh, (ny * (nz + W), nz + W, 1), strict=True)
        ]

    def _follow_box(self, lists: Lists) -> None:
        """Work out what depends on the box and on this rank's domain."""
        box, cell = lists.system.box, self._repeated(lists.system.box)
        mesh = self._mesh_for(box)
        if mesh != self.mesh:
            self._set_mesh(lists.system.comm, mesh)
        bricks = self._bricks(lists)
        if bricks != self._laid_out_in:
            self._lay_out(lists, bricks)
        self._layout = cell.origin, cell.inverse, np.array(self.mesh), self._pieces, *self._places, np.zeros(4 * W)
        (nx, ny, nz), waves = self.mesh, self._transform.waves
        frequencies = np.fft.fftfreq(nx), np.fft.fftfreq(ny), np.fft.rfftfreq(nz)
        turns = np.ix_(*(each[own] for each, own in zip(frequencies, waves, strict=True)))
        phases = [2 * math.pi * each * points for each, points in zip(turns, self.mesh, strict=True)]
        # Zeros are skipped, so that in a rectangular box each component stays an array along one axis.
        self._k = [
            np.asarray(sum(phase * factor for phase, factor in zip(phases, row, strict=True) if factor))
            for row in cell.inverse
        ]
        blurs = (_blur(self._at_points, points)[own] for points, own in zip(self.mesh, waves, strict=True))
        blur = math.prod(np.ix_(*blurs))
        self._influence = (
            self._constant * screened(np.asarray(sum(k * k for k in self._k)), self.alpha) / (cell.volume * blur)
        )
        self._counted = np.where((turns[2] == 0) | (turns[2] == 0.5), 0.5, 1.0)  # the other half of z is not stored
        self._counted /= lists.system.comm.size if self._is_small else 1
        self._box, self._laid_out_for = box, (lists.skin, lists.domain.grid)

    def _visit_mesh(self, lists: Lists, force: NDArray) -> None:
        particles = lists.system.particles
        _on_mesh(particles["position"], particles["charge"], *self._layout, self._padded.reshape(-1), force)

    def _spectrum(self, lists: Lists) -> NDArray:
        if self._box is not lists.system.box or self._laid_out_for != (lists.skin, lists.domain.grid):
            self._follow_box(lists)
        self._padded.fill(0.0)
        self._visit_mesh(lists, np.empty((0, 3)))
        self._padded[..., :W] += self._padded[..., -W:]
        comm, brick = lists.system.comm, self._padded[..., :-W]
        return self._transform.forward(comm.sum(brick) if self._is_small and comm.size > 1 else brick)

    def _add_wave_forces(self, lists: Lists) -> None:
        spectrum = self._spectrum(lists)
        spectrum *= self._influence
        self._padded[..., :-W] = self._transform.backward(spectrum)
        self._padded[..., -W:] = self._padded[..., :W]
        self._visit_mesh(lists, lists.force)

    def _measure_waves(self, lists: Lists) -> NDArray:
        spectrum = self._spectrum(lists)
        return wave_sums(self._counted * self._influence * (spectrum.real**2 + spectrum.imag**2), self._k, self.alpha)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"mesh": self._given_mesh, "order": self._given_order}
