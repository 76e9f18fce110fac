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
from hpccg.forces.coulomb import Coulomb, screened, wave_sums
from hpccg.neighbours.lists import Lists
from hpccg.parallel.comm import Comm
from hpccg.parallel.fft import Layout, MeshTransform
from hpccg.system.limits import require_memory
from hpccg.system.system import System

SMALL_MESH = 6000  # points, up to which it is quicker for each rank to transform the whole sum


@inline
def _weights(x: float, origin: float, per_length: float, points: int, pieces: NDArray) -> Any:
    """The first mesh point of a coordinate, and in lanes its weights and their slopes."""
    turn = (x - origin) * per_length
    u = (turn - np.floor(turn)) * points
    first = min(np.int64(u), points - 1)
    value = slope = splat(0.0)
    for k in range(0, len(pieces), W):
        value, slope = value * (u - first) + load(pieces, k), slope * (u - first) + value
    return first, value, slope * (points * per_length)


@kernel
def _on_mesh(
    position: NDArray,
    charge: NDArray,
    origin: NDArray,
    per_length: NDArray,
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
        x, wx, sx = _weights(position[i, 0], origin[0], per_length[0], shape[0], pieces)
        y, wy, sy = _weights(position[i, 1], origin[1], per_length[1], shape[1], pieces)
        z, wz, sz = _weights(position[i, 2], origin[2], per_length[2], shape[2], pieces)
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
            force[i, 0] -= total(fx * wz)
            force[i, 1] -= total(fy * wz)
            force[i, 2] -= total(fz * sz)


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


class PME(Coulomb):
    """Electrostatics by smooth particle-mesh Ewald, with conducting boundaries.

    The weights of 1-2, 1-3 and 1-4 pairs are the system's `coulomb` ones. A net charge gets a uniform background.

    Args:
        cutoff: of the real-space part.
        accuracy: the RMS error of the forces, over the force between two of the system's typical charges at
            its mean spacing. That is never looser than in LAMMPS, which takes two unit charges a unit apart.
        alpha: the splitting parameter, in 1 / length. By default, from the accuracy.
    """

    kind = "pme"

    def __init__(self, *, cutoff: float, accuracy: float = 1e-5, alpha: float | None = None) -> None:
        super().__init__(cutoff, accuracy, alpha)

    def bind(self, system: System) -> None:
        from scipy.fft import next_fast_len

        super().bind(system)
        self._order = 6 if self.accuracy > 3e-6 else 8
        spacings, between, own = _aliasing(self._order)
        errors = np.hypot(between * self._pair_scale * math.sqrt(self.alpha), own * self._self_scale * self.alpha**2)
        spacing = spacings[max(np.argmax(np.append(errors, np.inf) > self._allowed) - 1, 0)] / self.alpha
        x, y, z = (next_fast_len(max(math.ceil(length / spacing), W), real=True) for length in self._lengths)
        self.mesh, self._is_small = (x, y, z), x * y * z <= SMALL_MESH
        self._laid_out_in: Layout = []
        require_memory(
            system.comm, 64 * x * y * z // system.comm.size, "Lengthen the cutoff of pme, or ask for less accuracy."
        )
        pieces = Basis(0.0, 1.0, 1, self._order - 1).pieces
        self._pieces, self._at_points = np.pad(pieces.T[::-1], ((0, 0), (0, W - self._order))).ravel(), pieces[:, 0]

    def _bricks(self, lists: Lists) -> Layout:
        """The points that the charges of each domain can touch before the next build."""
        if self._is_small:
            return [[range(points)] for points in self.mesh]
        bricks = []
        for cuts, points, length in zip(lists.domain.grid.borders, self.mesh, lists.system.box.lengths, strict=True):
            lows = np.floor((cuts[:-1] - lists.skin / length) * points).astype(int) - 1
            highs = np.floor((cuts[1:] + lists.skin / length) * points).astype(int) + self._order + 1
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
        box, (nx, ny, nz), order, bricks = lists.system.box, self.mesh, self._order, self._bricks(lists)
        if bricks != self._laid_out_in:
            self._lay_out(lists, bricks)
        self._layout = box.origin, 1 / box.lengths, np.array(self.mesh), self._pieces, *self._places, np.zeros(4 * W)
        frequencies = np.fft.fftfreq(nx), np.fft.fftfreq(ny), np.fft.rfftfreq(nz)
        turns = np.ix_(*(each[own] for each, own in zip(frequencies, self._transform.waves, strict=True)))
        self._k = [
            2 * math.pi * each * points / length
            for each, points, length in zip(turns, self.mesh, box.lengths, strict=True)
        ]
        blur = math.prod(
            np.abs(np.exp(2j * math.pi * each[..., None] * np.arange(order)) @ self._at_points) ** 2 for each in turns
        )
        self._influence = (
            self._constant * screened(np.asarray(sum(k * k for k in self._k)), self.alpha) / (box.volume * blur)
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

    def add_forces(self, lists: Lists) -> None:
        spectrum = self._spectrum(lists)
        spectrum *= self._influence
        self._padded[..., :-W] = self._transform.backward(spectrum)
        self._padded[..., -W:] = self._padded[..., :W]
        self._visit_mesh(lists, lists.force)

    def _measure_waves(self, lists: Lists) -> NDArray:
        spectrum = self._spectrum(lists)
        return wave_sums(self._counted * self._influence * (spectrum.real**2 + spectrum.imag**2), self._k, self.alpha)
