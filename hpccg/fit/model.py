"""A fitted coarse-grained model."""

from dataclasses import dataclass, field
from typing import Any

from hpccg.forces.base import Force, fingerprint
from hpccg.forces.table import BondTable, PairTable, Table


@dataclass
class Model:
    """Tables of the fitted forces.

    Attributes:
        pairs: by pair of site types.
        bonds: by bond type.
        special: the weights of 1-2, 1-3 and 1-4 pairs that the fit assumed, and that a run must use.
        trusted: for each key of `pairs` and `bonds`, the range of r where the table is the fit and not a wall.
        explained: the share of the sites' squared force that the model accounts for. The rest is the noise of the
            coordinates that were removed, and is often most of it.
        warnings: what was poorly sampled.
    """

    pairs: dict[tuple[str, str], Table]
    bonds: dict[str, Table]
    special: list[float]
    trusted: dict[Any, tuple[float, float]]
    explained: float
    warnings: list[str] = field(default_factory=list)

    def fingerprint(self) -> int:
        return fingerprint(*(table.force for table in (*self.pairs.values(), *self.bonds.values())))

    def forces(self) -> list[Force]:
        """The forces that run this model."""
        return [PairTable(self.pairs), *([BondTable(self.bonds)] if self.bonds else [])]
