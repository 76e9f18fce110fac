"""A fitted coarse-grained model."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hpccg.dynamics.constraints import Constraints
from hpccg.errors import InputError, positive
from hpccg.forces.base import Force, fingerprint
from hpccg.forces.density import LocalDensity
from hpccg.forces.table import AngleTable, BondTable, DihedralTable, ImproperTable, PairTable, Table
from hpccg.forces.three_body import ThreeBody
from hpccg.system.units import units_named

TERM_TABLES = {kind.family: kind for kind in (BondTable, AngleTable, DihedralTable, ImproperTable)}


class FittedTable(Table):
    """Inside the range `trusted` it is the fit, whose force has the standard `error`. Outside it is a wall."""

    trusted: tuple[float, float]
    error: NDArray


@dataclass
class Model:
    """The fitted forces. Each table also has the range in which it is `trusted`, and the `error` of its force there.

    Attributes:
        pairs: tables by pair of site types.
        terms: for "bonds", "angles", "dihedrals" and "impropers", where the sites have them, tables by type.
        three_body: the coefficients of a `ThreeBody`, if one was fitted, and `three_body_errors` of its strengths.
        local_density: that force, if one was fitted.
        known: the forces that were subtracted before the fit, and that are part of the model.
        friction: the forces of a model whose friction is between pairs.
        rigid: the lengths of the bonds between virtual sites, by bond type.
        explained: the share of the sites' squared force that the fit accounts for. The rest is the noise of the
            coordinates that were removed, and is often most of it.
        warnings: what was poorly sampled.
    """

    pairs: dict[tuple[str, str], FittedTable] = field(default_factory=dict)
    terms: dict[str, dict[str, FittedTable]] = field(default_factory=dict)
    three_body: dict[str, dict[str, float]] = field(default_factory=dict)
    three_body_errors: dict[str, float] = field(default_factory=dict)
    known: list[Force] = field(default_factory=list)
    rigid: dict[str, float] = field(default_factory=dict)
    explained: float = 1.0
    warnings: list[str] = field(default_factory=list)
    friction: list[Force] = field(default_factory=list)
    local_density: LocalDensity | None = None

    def fingerprint(self) -> int:
        terms = [table for tables in self.terms.values() for table in tables.values()]
        return fingerprint(*(table.force for table in (*self.pairs.values(), *terms)))

    def forces(self) -> list[Force]:
        """The forces that run this model."""
        terms = [TERM_TABLES[family](tables) for family, tables in self.terms.items()]
        three_body = [ThreeBody(self.three_body)] if self.three_body else []
        return [
            PairTable(self.pairs),
            *terms,
            *three_body,
            *filter(None, [self.local_density]),
            *self.known,
            *self.friction,
        ]

    def constraints(self) -> Constraints | None:
        """The constraints that go with them."""
        return Constraints(self.rigid) if self.rigid else None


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
