"""Gather terms into types by their coefficients."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.interop.importing.setup import ForceTable, Table
from hpccg.interop.importing.types import TypeNames

DIGITS = 10  # coefficients that agree so far differ only by rounding


def rounded(value: float) -> float:
    return float(f"{value:.{DIGITS}g}")


class Terms:
    """One family, such as the bonds.

    Attributes:
        forces: by their kinds.
        held: the length or the angle of each type that is constrained.
    """

    def __init__(self, atom_types: Sequence[str]) -> None:
        self._atom_types, self._types = atom_types, TypeNames()
        self._rows: list[list[int]] = []
        self.forces: dict[str, ForceTable] = {}
        self.held: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, atoms: Sequence[int], coefficients: dict[str, Table], held: float | None = None) -> None:
        """A term between these particles, counted from 0, with its coefficients for each kind of force."""
        known = len(self._types.names)
        index = self._types.index(repr((coefficients, held)), "-".join(self._atom_types[atom] for atom in atoms))
        self._rows.append([index, *(atom + 1 for atom in atoms)])
        if index < known:
            return
        name = self._types.names[index]
        for kind, entry in coefficients.items():
            self.forces.setdefault(kind, ForceTable(kind)).coefficients[name] = entry
        if held is not None:
            self.held[name] = held

    def names_and_rows(self) -> tuple[list[str], NDArray]:
        return self._types.names, np.array(self._rows, np.int64)
