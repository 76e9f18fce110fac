"""How the tables of a model change with the temperature."""

from typing import Any, Self

from hpccg.forces.table import Table
from hpccg.io.section import Section
from hpccg.io.tables.lammps_table import read_table
from hpccg.model.files import ModelReader, ModelWriter
from hpccg.model.plots import Figure, Line, Panel
from hpccg.model.tables import FittedTable, as_fitted, coordinate_of, label_of
from hpccg.model.term import Term
from hpccg.system.units import Units


class EntropyTerm(Term):
    """For each table u, the entropy s of u = e - T s. It adds no force: `Model.at` puts it into the tables.

    Attributes:
        tables: s in place of the energy, and -ds/dr in place of the force, by family and name.
    """

    kind = "entropy"

    def __init__(self, tables: dict[tuple[str, Any], Any]) -> None:
        self.tables: dict[tuple[str, Any], Table] = tables

    def is_empty(self) -> bool:
        return not self.tables

    def warmed(self, family: str, name: Any, table: FittedTable, change: float) -> FittedTable:
        """One of the model's tables, at a temperature that is higher by `change`."""
        if (family, name) not in self.tables:
            return table
        entropy, table = self.tables[family, name], as_fitted(table)
        energy, force = entropy(table.r.clip(entropy.r[0], entropy.r[-1]))
        warmed = FittedTable(table.r, table.energy - change * energy, table.force - change * force, name=table.name)
        warmed.trusted, warmed.error = table.trusted, table.error
        return warmed

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        entries = []
        for (family, name), table in self.tables.items():
            file = writer.table(table, f"entropy-{family[:-1]}", writer.stem(family, name), "pairs")
            entries.append({"family": family, "types": list(name) if family == "pairs" else [name]} | file)
        return {"table": entries, "force": []}

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        tables = {}
        for entry in table.sections("table"):
            family, types = entry.get("family", str), entry.get("types", list[str])
            reader.inputs.append(entry.file("file"))
            with entry.blamed("file"):
                found = read_table(entry.file("file"), entry.get("keyword", str), comm=reader.comm)
            tables[family, tuple(types) if family == "pairs" else types[0]] = found
        return cls(tables)

    def rows(self, units: Units) -> dict[str, str]:
        return {"Change with temperature": "each potential is e − T s, so the model runs at any temperature"}

    def figures(self, units: Units) -> list[Figure]:
        figures = []
        for (family, name), table in self.tables.items():
            coordinate, unit = coordinate_of(family, units)
            line = Line(table.r, table.energy / units.boltzmann)
            figures.append(
                Figure(f"entropy of {label_of(family, name)}", [Panel(f"{coordinate} ({unit})", "s / k", [line])])
            )
        return figures
