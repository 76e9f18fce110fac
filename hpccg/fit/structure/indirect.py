"""What the other sites add to the answer of an RDF to its potential, in the hypernetted-chain approximation.

Delbary, Hanke and Ivanizki, Inverse Probl. Sci. Eng. 28, 1166 (2020). A dense liquid answers to a wave in the potential
in proportion to S(k)², so the plain update creeps where S is small, and overshoots at its peak. The correction is
δh - δc, with δc = S⁻¹ δh S⁻¹. It vanishes with δh, so the fixed point is that of the plain update.
"""

import numpy as np
from numpy.typing import NDArray

from hpccg.observe.structure import ball_volume

LEAST_STRUCTURE = 0.25  # S is not known well below this, and the noise is divided by its square


def indirect_change(edges: NDArray, rdfs: NDArray, misfits: NDArray, densities: NDArray, dimensions: int) -> NDArray:
    """In kT. `rdfs` count bonded pairs too, and `misfits` are the targets less the RDFs, by type, type and bin."""
    from scipy.special import j0

    r, waves = 0.5 * (edges[1:] + edges[:-1]), np.arange(2 * len(edges)) * np.pi / (4 * edges[-1])
    phase = np.outer(0.5 * (waves[1:] + waves[:-1]), r)
    shapes = j0(phase) if dimensions == 2 else np.sinc(phase / np.pi)
    forward = shapes * np.diff(ball_volume(edges, dimensions))
    scale, x = np.sqrt(np.outer(densities, densities)), r / edges[-1]
    values, vectors = np.linalg.eigh(
        np.eye(len(scale)) + scale * np.einsum("kr,abr->kab", forward * np.sinc(x), rdfs - 1)
    )
    inverse = (vectors / np.maximum(values, LEAST_STRUCTURE)[:, None]) @ vectors.transpose(0, 2, 1)
    change = scale * np.einsum("kr,abr->kab", forward * (1 - x**8), misfits)
    weights = np.diff(ball_volume(waves, dimensions)) / (2 * np.pi) ** dimensions
    found = np.einsum("k,kr,kab->abr", weights, shapes, change - inverse @ change @ inverse)
    return found / np.where(scale > 0, scale, 1.0)[:, :, None]
