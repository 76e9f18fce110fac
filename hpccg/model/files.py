"""The files of a model's folder: their names, and what writes and reads them for the terms."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from hpccg.errors import InputError
from hpccg.forces.base import Force, key_text
from hpccg.forces.facts import arguments_of
from hpccg.forces.friction import FrictionTable
from hpccg.forces.memory import MemoryKernel
from hpccg.forces.table import Table
from hpccg.io.checkpoint.facts import plain
from hpccg.io.files import write_text, writing
from hpccg.io.formats.lammps_data import are_labels, type_numbers
from hpccg.io.section import Section
from hpccg.io.tables.friction_file import friction_text
from hpccg.io.tables.kernel_file import kernel_text
from hpccg.io.tables.lammps_table import table_text
from hpccg.model.force_tables import has_table, read_force
from hpccg.parallel.comm import Comm

F = TypeVar("F", bound=Force)

LONGEST_NAME = 60  # of a type within a file's name, since file systems allow 255 bytes for the whole
TABLE_PREFIXES = ("pair", "bond", "angle", "dihedral", "improper", "known", "friction", "summed", "entropy")
FINE = "fine"  # the folder of the library for back-mapping
FINE_PATTERNS = ("library.json", "fragments.npz", "known-*.table", "kernel-*.toml")
PATTERNS = (
    *("model.toml", "case.toml", "system.data", "kernel-*.toml", "errors/*.txt"),
    *(f"{prefix}-*.table" for prefix in TABLE_PREFIXES),
    *("in.lammps", "three-body.sw", "local-density.eam", "votca/*.pot", "gromacs/table_*.xvg"),
    *(f"{FINE}/{pattern}" for pattern in FINE_PATTERNS),
)


def model_files(folder: Path) -> list[Path]:
    """The files of a model, or of its export, that are in `folder`."""
    return [path for pattern in PATTERNS for path in sorted(folder.glob(pattern))]


def write_files(comm: Comm, folder: Path, texts: Mapping[str, str], *, clear: bool) -> None:
    """With `clear`, the files of an earlier model go first. Collective."""

    def write_all() -> None:
        with writing(folder):
            for path in model_files(folder) if clear else ():
                path.unlink()
        for name, text in texts.items():
            write_text(folder / name, text)

    comm.on_root(write_all)


def write_fine_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Into the model's `folder`, on this rank alone."""
    for name, content in files.items():
        path = folder / FINE / name
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)


def read_fine_files(folder: Path) -> dict[str, bytes]:
    """From the model's `folder`, on this rank alone."""
    paths = [path for pattern in FINE_PATTERNS for path in sorted((folder / FINE).glob(pattern))]
    try:
        return {path.name: path.read_bytes() for path in paths}
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}. Check its permissions.") from None


class Names:
    """A family of types under the names that each file can hold.

    Attributes:
        number: the number of each in a LAMMPS data file.
        in_data: the name that it has when that file is read back.
        safe: the name that stands for it in the name of a file.
    """

    def __init__(self, names: Sequence[str]) -> None:
        names = list(names)
        self.number = dict(zip(names, type_numbers(names), strict=True))
        self.in_data = {name: name if are_labels(names) else str(self.number[name]) for name in names}
        self.safe = {name: self._safe(name) for name in names}
        if any("-" in name for name in names):  # the pairs (a, b-c) and (a-b, c) would share a file
            joined = [f"{a}-{b}" for a in self.safe.values() for b in self.safe.values()]
            if len(set(joined)) < len(joined):
                raise InputError(f"the types {', '.join(names)} give two pairs one name. Rename those with a '-'.")

    def _safe(self, name: str) -> str:
        if re.fullmatch(r"[\w.+-]+", name, re.ASCII) and len(name) <= LONGEST_NAME:
            return name
        return re.sub(r"(?a)\W", "_", name[:LONGEST_NAME]) + f"_{self.number[name]}"

    @property
    def has_gaps(self) -> bool:
        return max(self.number.values()) > len(self.number)


@dataclass
class ModelWriter:
    """Collects the text of each file, and gives back the entries that point to it.

    Attributes:
        names: of the site types under "atoms", and of the types of each family of bonded terms.
        for_data_file: key the coefficients by the names that system.data gives the types, and not by their own.
    """

    units: str
    names: dict[str, Names]
    for_data_file: bool = False
    texts: dict[str, str] = field(default_factory=dict)

    def key(self, family: str, name: Any) -> str:
        """For a type, or a pair of site types."""
        if not self.for_data_file:
            return key_text(name)
        in_data = self.names.get(family, self.names["atoms"]).in_data
        return "-".join(in_data.get(str(each), str(each)) for each in self._members(family, name))

    def stem(self, family: str, name: Any) -> str:
        """What stands for a type, or a pair of site types, in the name of a file."""
        safe = self.names.get(family, self.names["atoms"]).safe
        return "-".join(safe[str(each)] for each in self._members(family, name))

    def _members(self, family: str, name: Any) -> tuple[Any, ...]:
        if isinstance(name, tuple):
            return name
        types = self.names["atoms"].number
        pairs = [(a, b) for a in types for b in types if f"{a}-{b}" == name] if family == "pairs" else []
        return pairs[0] if pairs else (name,)

    def table(self, table: Table, prefix: str, keyword: str, family: str) -> dict[str, str]:
        file = f"{prefix}-{keyword}.table"
        if file not in self.texts:
            self.texts[file] = table_text(table, keyword, self.units, family)
        return {"file": file, "keyword": keyword}

    def kernel(self, kernel: MemoryKernel, stem: str) -> str:
        self.texts[f"kernel-{stem}.toml"] = kernel_text(kernel)
        return f"kernel-{stem}.toml"

    def _entry(self, entry: Any, family: str, name: Any, number: str | None) -> dict[str, Any]:
        stem = number or self.stem(family, name)
        if isinstance(entry, Table):
            return self.table(entry, "known" if number else family[:-1], stem, family)
        if isinstance(entry, FrictionTable):
            file = f"{'known' if number else 'friction'}-{stem}.table"
            self.texts[file] = friction_text(entry)
            return {"file": file}
        return {
            part: self.kernel(value, f"{stem}-{part}") if isinstance(value, MemoryKernel) else plain(value)
            for part, value in entry.items()
        }

    def force(self, force: Force, known: int | None = None) -> dict[str, Any]:
        """A force as its [[force]] table. The files of a `known` force are named by its number, and not by type."""
        if not has_table(force):
            raise InputError(
                f"the force {type(force).__name__} cannot be saved, since it is no potential of pairs or of bonded "
                "terms that the model has tables for. Leave it out of `subtract`."
            )
        arguments, family = arguments_of(force), force.family or "pairs"
        entries = arguments.pop("coefficients", None)
        table = {"kind": force.kind} | plain(arguments)
        if entries is not None:
            table["coefficients"] = {
                self.key(family, name): self._entry(entry, family, name, f"k{known}-{k}" if known else None)
                for k, (name, entry) in enumerate(entries.items(), start=1)
            }
        return table


@dataclass
class ModelReader:
    """`inputs` collects the files that were read."""

    comm: Comm
    units: str
    types: list[str]
    inputs: list[Path]

    def forces(self, table: Section) -> list[Force]:
        """Those of the table's list `force`. Collective."""
        return [read_force(each, self.units, self.comm, self.inputs) for each in table.sections("force")]

    def only_force(self, table: Section, kind: type[F]) -> F:
        forces = self.forces(table)
        if len(forces) != 1 or not isinstance(forces[0], kind):
            raise table.error(f"{table.name()} must have one force, of the kind {kind.kind}. Restore the file.")
        return forces[0]
