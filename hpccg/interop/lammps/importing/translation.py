"""What the parts of a translation share: the units, the types, and the forces that have been found so far."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.interop.importing.notes import Notes
from hpccg.interop.importing.setup import ForceTable, Table
from hpccg.interop.lammps.reading.commands import Command, Unsupported, number
from hpccg.interop.lammps.reading.deck import Fix, Settings
from hpccg.interop.lammps.reading.snapshot import Snapshot
from hpccg.system.units import STORED_UNITS

ATMOSPHERES_PER_BAR = 1 / 1.01325
TERM_FAMILIES = ("bond", "angle", "dihedral", "improper")


class Scale(NamedTuple):
    """The script's units, in the case's. Lengths, masses, charges and temperatures need no change."""

    energy: float = 1.0
    time: float = 1.0
    pressure: float = 1.0


METAL = Scale(STORED_UNITS["metal"]["energy"], STORED_UNITS["metal"]["time"], ATMOSPHERES_PER_BAR)


@contextmanager
def refusing(notes: Notes, command: Command) -> Iterator[None]:
    """What this block finds unsupported is laid at the door of the command."""
    try:
        yield
    except Unsupported as error:
        notes.refuse(command.place, command.title, str(error))


class Types:
    """The types of the atoms, or of one family of terms.

    A case picks atoms and terms by their types, where LAMMPS has groups. So a type is split if a group has part of it.

    Attributes:
        index: the type of each atom or term.
        origins: the number in LAMMPS of each type, or 0 for one that LAMMPS does not have.
    """

    def __init__(self, names: list[str], index: NDArray) -> None:
        self.names, self.index = list(names), index.copy()
        self.origins = list(range(1, len(names) + 1))
        self.count = len(names)  # in LAMMPS

    def add(self, name: str, origin: int = 0) -> int:
        """A type with a name like this one, or with the next number if the types have no labels."""
        if self.names[0].isdecimal():
            name = str(len(self.names) + 1)
        stem, copies = name, 1
        while name in self.names:
            copies += 1
            name = f"{stem}_{copies}"
        self.names.append(name)
        self.origins.append(origin)
        return len(self.names) - 1

    def split(self, chosen: NDArray) -> dict[str, str]:
        """Leave no type with both chosen and other members. Returns the old name of each new type."""
        new = {}
        for kind in np.intersect1d(self.index[chosen], self.index[~chosen]).tolist():
            self.index[chosen & (self.index == kind)] = self.add(self.names[kind], self.origins[kind])
            new[self.names[-1]] = self.names[kind]
        return new

    def in_use(self, chosen: NDArray | slice = slice(None)) -> dict[str, int]:
        """The origin of each type that has members, by its name."""
        return {self.names[kind]: self.origins[kind] for kind in np.unique(self.index[chosen]).tolist()}

    def origin_of_each(self) -> NDArray:
        return np.array(self.origins, np.int64)[self.index]


class Translation:
    """Attributes:
    atoms: the columns of the atoms, in order of id.
    terms: the ids of each bond, angle and so on, by family.
    forces: by the name of the energy that LAMMPS counts them in.
    site_type: the name of the type of TIP4P's massless sites, if there are any.
    """

    def __init__(self, settings: Settings, snapshot: Snapshot, notes: Notes) -> None:
        self.settings, self.snapshot, self.notes = settings, snapshot, notes
        self.system = system = snapshot.system
        self.scale = METAL if settings.units.words[1] == "metal" else Scale()
        self.atoms = system.gather(*(name for name in system.particles if name not in system.term_types))
        self.types = {"atom": Types(system.types, self.atoms["type"])}
        self.terms: dict[str, NDArray] = {}
        for family in TERM_FAMILIES:
            if len(rows := system.terms(f"{family}s")):
                self.types[family] = Types(system.term_types[f"{family}s"], rows[:, 0])
                self.terms[family] = rows[:, 1:]
        self.forces: dict[str, list[ForceTable]] = {}
        self.extra_terms: dict[str, tuple[list[str], NDArray]] = {}
        self.files: dict[str, str] = {}
        self.system_keys: Table = {}
        self.site_type: str | None = None

    def add_force(self, energy: str, force: ForceTable) -> None:
        self.forces.setdefault(energy, []).append(force)

    def commands(self, *names: str) -> list[Command]:
        return [command for command in self.settings.force_field if command.name in names]

    def rows_of(self, ids: NDArray) -> NDArray:
        return np.searchsorted(self.atoms["id"], ids)

    def members(self, fix: Fix) -> NDArray:
        """Whether each atom is in the group of the fix."""
        return self.is_among(fix.members)

    def is_among(self, ids: NDArray | None) -> NDArray:
        return np.ones(len(self.atoms["id"]), bool) if ids is None else np.isin(self.atoms["id"], ids)

    def type_range(self, family: str, word: str) -> range:
        """The numbers that a word stands for: a number, a label, or a range such as 2*4 or *."""
        types = self.types[family]
        low, star, high = word.partition("*")
        if star and (low + high == "" or (low + high).isdecimal()):
            return range(int(low or 1), int(high or types.count) + 1)
        if word.isdecimal():
            return range(int(word), int(word) + 1)
        if word in types.names[: types.count]:
            return self.type_range(family, str(types.names.index(word) + 1))
        if (family, word) in self.settings.labels:
            return self.type_range(family, str(self.settings.labels[family, word]))
        raise Unsupported(f"there is no {family} type {word!r}")

    def named_numbers(self, words: tuple[str, ...], columns: str) -> Table:
        """The numbers by name. `columns` marks energies with *, and what may be missing with ?."""
        names = columns.split()
        if not sum(not name.endswith("?") for name in names) <= len(words) <= len(names):
            raise Unsupported(f"expected the values `{columns.replace('*', '')}`, but found `{' '.join(words)}`")
        values = {}
        for name, word in zip(names, words, strict=False):
            values[name.strip("*?")] = number(word) * (self.scale.energy if "*" in name else 1.0)
        return values
