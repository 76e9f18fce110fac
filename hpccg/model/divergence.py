"""How far two potentials are apart."""

import math

import numpy as np

from hpccg.errors import InputError, positive
from hpccg.forces.table import Table
from hpccg.system.units import units_named


def kullback_leibler(
    first: Table, second: Table, temperature: float, *, start: float, end: float | None = None, units: str = "lj"
) -> float:
    """How far two potentials are apart: ∫ P ln(P / Q) dr of their Boltzmann factors, normalised on the range.

    It measures how well a model transfers: Jin, Han and Voth, J. Chem. Phys. 150, 154103 (2019).
    """
    end = end or min(first.r[-1], second.r[-1])
    if not max(first.r[0], second.r[0]) <= start < end <= min(first.r[-1], second.r[-1]):
        raise InputError(f"the range from {start:g} to {end:g} must lie inside both tables")
    from scipy.special import log_softmax

    r, kt = (
        start + (end - start) * (np.arange(4000) + 0.5) / 4000,
        positive("temperature", temperature) * units_named(units).boltzmann,
    )
    p, q = (log_softmax(-table(r)[0] / kt) for table in (first, second))
    return max(math.fsum(np.exp(p) * (p - q)), 0.0)
