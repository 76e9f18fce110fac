"""What the other sites add to the answer of an RDF to its potential, in the hypernetted-chain approximation.

Delbary, Hanke and Ivanizki, Inverse Probl. Sci. Eng. 28, 1166 (2020). A dense liquid answers to a wave in the potential
in proportion to S(k)², so the plain update creeps where S is small, and overshoots at its peak. The correction is
δh - δc, with δc = S⁻¹ δh S⁻¹. It vanishes with δh, so the fixed point is that of the plain update.
"""

import numpy as np
from numpy.typing import NDArray

from hpccg.observe.structure import ball_volume

LEAST_STRUCTURE = 0.25  # S is not known well below this, and the noise is divided by its square
LEAST_GUESSED = 0.1  # likewise, for a first guess, which divides by it once


class _Waves:
    """Fourier transforms of functions of r, by type, type and bin, weighted with the roots of the densities."""

    def __init__(self, edges: NDArray, densities: NDArray, dimensions: int) -> None:
        from scipy.special import j0

        r, waves = 0.5 * (edges[1:] + edges[:-1]), np.arange(2 * len(edges)) * np.pi / (4 * edges[-1])
        phase = np.outer(0.5 * (waves[1:] + waves[:-1]), r)
        self._shapes = j0(phase) if dimensions == 2 else np.sinc(phase / np.pi)
        self._forward = self._shapes * np.diff(ball_volume(edges, dimensions))
        self._weights = np.diff(ball_volume(waves, dimensions)) / (2 * np.pi) ** dimensions
        self._scale, self.x = np.sqrt(np.outer(densities, densities)), r / edges[-1]

    def forward(self, values: NDArray, window: NDArray) -> NDArray:
        return self._scale * np.einsum("kr,abr->kab", self._forward * window, values)

    def back(self, values: NDArray) -> NDArray:
        found = np.einsum("k,kr,kab->abr", self._weights, self._shapes, values)
        return found / np.where(self._scale > 0, self._scale, 1.0)[:, :, None]

    def structure(self, rdfs: NDArray, window: NDArray) -> tuple[NDArray, NDArray]:
        """The eigenvalues and eigenvectors of S at each wave number."""
        return np.linalg.eigh(np.eye(len(self._scale)) + self.forward(rdfs - 1, window))


def indirect_change(edges: NDArray, rdfs: NDArray, misfits: NDArray, densities: NDArray, dimensions: int) -> NDArray:
    """In kT. `rdfs` count bonded pairs too, and `misfits` are the targets less the RDFs, by type, type and bin."""
    waves = _Waves(edges, densities, dimensions)
    values, vectors = waves.structure(rdfs, np.sinc(waves.x))
    inverse = (vectors / np.maximum(values, LEAST_STRUCTURE)[:, None]) @ vectors.transpose(0, 2, 1)
    change = waves.forward(misfits, 1 - waves.x**8)
    return waves.back(change - inverse @ change @ inverse)


def indirect_correlation(edges: NDArray, rdfs: NDArray, densities: NDArray, dimensions: int) -> NDArray:
    """h - c, by type, type and bin. Added to -ln g, it gives the potential of the hypernetted chain, in kT."""
    waves = _Waves(edges, densities, dimensions)
    values, vectors = waves.structure(rdfs, 1 - waves.x**4)
    values = np.maximum(values, LEAST_GUESSED)
    return waves.back((vectors * ((values - 1) ** 2 / values)[:, None]) @ vectors.transpose(0, 2, 1))


def softening(edges: NDArray, rdfs: NDArray, changes: NDArray, densities: NDArray, dimensions: int) -> float:
    """The largest share of 1 / S(k) that these changes of the pair potentials, in kT, take away.

    At 1 a wave of density or of composition would grow without bound, in the random-phase approximation.
    """
    waves = _Waves(edges, densities, dimensions)
    values, vectors = waves.structure(rdfs, 1 - waves.x**4)
    roots = vectors * np.sqrt(values.clip(0.0))[:, None]
    felt = waves.forward(rdfs * changes, np.ones_like(waves.x))
    return float(-np.linalg.eigvalsh(roots.transpose(0, 2, 1) @ felt @ roots).min(initial=0.0))
