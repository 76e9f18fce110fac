"""Pair tables in the layouts of VOTCA and GROMACS: nm and kJ/mol, or reduced units as they are."""

import numpy as np
from numpy.typing import NDArray

from hpccg.forces.table import Table
from hpccg.io.text import format_rows
from hpccg.system.units import STORED_UNITS

SPACING, EXTENSION = 0.002, 2.0  # GROMACS reads past the cutoff, by its table-extension and its buffer


def _resampled(table: Table, units: str, beyond: float) -> tuple[NDArray, NDArray, NDArray, str]:
    """From r = 0, with a constant force inside the first point."""
    scale = STORED_UNITS["gromacs" if units == "real" else "real"]
    r = SPACING * np.arange(round((table.r[-1] / scale["position"] + beyond) / SPACING) + 1)
    own = r * scale["position"]
    energy, force = table(own.clip(*table.r[[0, -1]]))
    energy, inside = energy + force * np.maximum(table.r[0] - own, 0), own <= table.r[-1] * (1 + 1e-9)
    note = "nm and kJ/mol" if units == "real" else "reduced units"
    return r.round(9), inside * energy / scale["energy"], inside * force / scale["force"], note


def votca_text(table: Table, units: str) -> str:
    r, energy, _, note = _resampled(table, units, 0.0)
    return f"# r, U and a flag, in {note}\n" + format_rows(r, energy, np.full(len(r), "i"))


def gromacs_text(table: Table, units: str) -> str:
    r, energy, force, note = _resampled(table, units, EXTENSION)
    head = f"# In {note}. The potential is the repulsive term, so give the pair C6 = 0 and C12 = 1.\n"
    return head + format_rows(r, np.zeros((len(r), 4)), energy, force)
