"""The tabulated terms of a model: a potential for each pair of site types, and for each type of bonded term."""

from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.forces.base import Force, by_type_pair, key_text
from hpccg.forces.facts import arguments_of
from hpccg.forces.table import PairTable, Table
from hpccg.io.section import Section
from hpccg.io.tables.columns import read_columns
from hpccg.io.text import format_rows
from hpccg.model.files import ModelReader, ModelWriter
from hpccg.model.force_tables import TERM_TABLES
from hpccg.model.plots import Figure, Line, Panel
from hpccg.model.term import Term
from hpccg.system.units import Units


class FittedTable(Table):
    """Inside the range `trusted` it is the fit, whose force has the standard `error`. Outside it is a wall."""

    trusted: tuple[float, float]
    error: NDArray


def as_fitted(table: Table) -> FittedTable:
    """A table that does not say where it can be trusted is trusted throughout, with an unknown error."""
    if hasattr(table, "trusted") and hasattr(table, "error"):
        return table  # type: ignore[return-value]
    fitted = FittedTable(table.r, table.energy, table.force, table._force_slopes, table.name)
    fitted.trusted, fitted.error = (float(table.r[0]), float(table.r[-1])), np.full(len(table.r), np.nan)
    return fitted


def label_of(family: str, name: Any) -> str:
    """Such as "pair A-B" or "bond 1"."""
    return f"{family[:-1]} {key_text(name)}"


def coordinate_of(family: str, units: Units) -> tuple[str, str]:
    """The name of a family's coordinate, and its unit."""
    return ("r", units.length) if family in ("pairs", "bonds") else ("angle", "degree")


class _Tables(Term):
    def families(self) -> dict[str, dict[Any, FittedTable]]:
        raise NotImplementedError

    def _each(self) -> list[tuple[str, Any, FittedTable]]:
        return [
            (family, name, as_fitted(table))
            for family, tables in self.families().items()
            for name, table in tables.items()
        ]

    def is_empty(self) -> bool:
        return not any(self.families().values())

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        trusted, errors = {}, {}
        for family, name, table in self._each():
            label = label_of(family, name)
            trusted[label] = list(map(float, table.trusted))
            if np.isfinite(table.error).any():
                errors[label] = f"errors/{family[:-1]}-{writer.stem(family, name)}.txt"
                head = "# r, and the standard error of the fitted force\n"
                writer.texts[errors[label]] = head + format_rows(table.r, table.error)
        return {"trusted": trusted, "errors": errors, "force": [writer.force(force) for force in self.forces()]}

    @classmethod
    def from_forces(cls, forces: list[Force], types: list[str]) -> Self:
        raise NotImplementedError

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        table.allow("kind", "trusted", "errors", "force")
        term, errors = cls.from_forces(reader.forces(table), reader.types), table.section("errors")
        for family, name, fitted in term._each():
            label = label_of(family, name)
            fitted.trusted = table.section("trusted").get(label, tuple[float, float], fitted.trusted)
            if label in errors.values:
                with errors.blamed(label):
                    r, error = reader.comm.on_root(partial(_read_errors, errors.file(label)))
                fitted.error = error if len(r) == len(fitted.r) else np.interp(fitted.r, r, error)
        return term

    def summary(self) -> dict[str, Any]:
        trusted: dict[str, Any] = {family: {} for family in self.families()}
        for family, name, table in self._each():
            trusted[family][key_text(name)] = table.trusted
        return {"trusted": trusted}

    def figures(self, units: Units) -> list[Figure]:
        figures = []
        for family, name, table in self._each():
            coordinate, unit = coordinate_of(family, units)
            across, label = f"{coordinate} ({unit})", label_of(family, name)
            force = _panel(table, table.force, table.error, across, f"fitted force ({units.energy}/{unit})")
            energy = _panel(table, table.energy, None, across, f"potential ({units.energy})")
            figures.append(Figure(label, [force, energy]))
        return figures


def _read_errors(path: Path) -> NDArray:
    try:
        return read_columns(path, 2, "a coordinate and an error", gaps="kept").values.T
    except InputError as error:
        raise InputError(f"{error} Restore the file, or remove this key.") from None


def _panel(table: FittedTable, values: NDArray, error: NDArray | None, x_label: str, y_label: str) -> Panel:
    r, (low, high) = table.r, table.trusted
    inside = (r >= low) & (r <= high)
    fit = Line(r[inside], values[inside], "fitted", None if error is None else error[inside])
    panel = Panel(x_label, y_label, [Line(r, values, "extrapolated", style="guide"), fit])
    if inside.sum() > 1 and np.ptp(values[inside]) > 0:
        least, most = np.percentile(values[inside], [0, 95])  # the steep core would flatten all the rest
        span, margin = (most - least) or np.ptp(values[inside]), 0.15 * (high - low)
        panel.y_range = least - 0.1 * span, most + 0.5 * span
        panel.x_range = max(low - margin, 0.0), min(high + margin, r[-1])
    return panel


class PairTables(_Tables):
    """A pair potential for each two types of site."""

    kind = "pairs"

    def __init__(self, tables: dict[tuple[str, str], FittedTable] | None = None) -> None:
        self.tables = {} if tables is None else tables

    def families(self) -> dict[str, dict[Any, FittedTable]]:
        return {"pairs": self.tables}

    def forces(self) -> list[Force]:
        return [PairTable(self.tables)] if self.tables else []

    @classmethod
    def from_forces(cls, forces: list[Force], types: list[str]) -> Self:
        tables = {}
        for force in forces:
            for (a, b), table in by_type_pair("the model", arguments_of(force)["coefficients"], types).items():
                tables[types[a], types[b]] = as_fitted(table)
        return cls(tables)


class BondedTables(_Tables):
    """A potential for each type of the "bonds", "angles", "dihedrals" and "impropers" that the sites have.

    Attributes:
        fade_from: as for `DihedralTable`.
    """

    kind = "bonded"

    def __init__(self, tables: dict[str, dict[str, FittedTable]] | None = None, fade_from: float | None = None) -> None:
        self.tables, self.fade_from = {} if tables is None else tables, fade_from

    def families(self) -> dict[str, dict[Any, FittedTable]]:
        return self.tables

    def forces(self) -> list[Force]:
        fading = {"dihedrals": {"fade_from": self.fade_from}} if self.fade_from else {}
        return [TERM_TABLES[family](each, **fading.get(family, {})) for family, each in self.tables.items() if each]

    @classmethod
    def from_forces(cls, forces: list[Force], types: list[str]) -> Self:
        given = {force.family: arguments_of(force) for force in forces}
        tables = {
            family: {name: as_fitted(table) for name, table in each["coefficients"].items()}
            for family, each in given.items()
        }
        return cls(tables, given.get("dihedrals", {}).get("fade_from"))

    def rows(self, units: Units) -> dict[str, str]:
        if not self.fade_from:
            return {}
        return {"Dihedrals": f"fade out as either of their angles goes from {self.fade_from:g} to 180 degrees"}


def centred(table: Table) -> FittedTable:
    """With a mean energy of 0. A dihedral that fades must have that, or it would act on its angles too."""
    table = as_fitted(table)
    moved = FittedTable(table.r, table.energy - table.energy[:-1].mean(), table.force, table._force_slopes, table.name)
    moved.trusted, moved.error = table.trusted, table.error
    return moved
