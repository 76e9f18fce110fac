"""The files of a back-mapped system, for hpccg and for the program that its atoms came from. All is collective."""

from pathlib import Path

import numpy as np

from hpccg.backmapping.fine_case import TIE_FILES
from hpccg.backmapping.library.molecules import family_rows
from hpccg.io.files import SharedText
from hpccg.io.formats.lammps_data import write_data
from hpccg.parallel.tables import sort_rows
from hpccg.system.system import MASSLESS, NAME_COLUMNS, System
from hpccg.system.ties.massless import constructions_of
from hpccg.system.topology import ATOMS_IN_TERM

GRO_FILE, COUNTS_FILE, LAMMPS_FILE = "conf.gro", "molecules.itp", "lammps.data"
NANOMETRE, NANOMETRE_PER_PICOSECOND = 10.0, 0.01  # in real units
NUMBER_WRAP = 100_000


def write_ties(system: System, folder: Path) -> None:
    for column in (column for column in TIE_FILES if column in system.ties):
        rows = family_rows(system, column)
        rows = sort_rows(system.comm, {"first": rows[:, 1], "second": rows[:, 2], "rows": rows}, "first", "second")[
            "rows"
        ]
        with SharedText(system.comm, folder / TIE_FILES[column]) as file:
            for kind, tie in enumerate(system.ties[column]):
                ids, before, numbers = rows[rows[:, 0] == kind, 1:], "", [tie]
                if column == MASSLESS:
                    construction = constructions_of(system)[kind]
                    ids, before, numbers = (
                        ids[:, : 1 + construction.parents],
                        construction.kind,
                        [*construction.numbers],
                    )
                after = " ".join(map(str, [":", *numbers]))
                file.write_rows(np.full(len(ids), before), ids, np.full(len(ids), after))


def suits_gromacs(system: System) -> bool:
    """Whether it has the names that a GROMACS topology gives its atoms."""
    return system.units.name == "real" and all(name in system.particles for name in (*NAME_COLUMNS, "residue"))


def write_gro(system: System, path: Path) -> None:
    """With the molecules whole, as the image flags make them."""
    particles, box = system.particles, system.box
    columns = {name: particles[name] for name in ("id", "residue", "residue_name", "atom_name")}
    position = (particles["position"] + particles["image"] @ box.cell - box.origin) / NANOMETRE
    columns["numbers"] = np.column_stack([position, particles["velocity"] / NANOMETRE_PER_PICOSECOND])
    atoms = sort_rows(system.comm, columns, "id")
    residues, names = system.names["residue_name"], system.names["atom_name"]
    lines = [
        f"{residue % NUMBER_WRAP:5d}{residues[residue_name]:<5.5}{names[name]:>5.5}{number % NUMBER_WRAP:5d}"
        + "{:8.3f}{:8.3f}{:8.3f}{:8.4f}{:8.4f}{:8.4f}".format(*numbers)
        for number, residue, residue_name, name, numbers in zip(
            *(each.tolist() for each in atoms.values()), strict=True
        )
    ]
    cell = box.cell.ravel()[[0, 4, 8, 1, 2, 3, 5, 6, 7] if box.tilt.any() else [0, 4, 8]] / NANOMETRE
    with SharedText(system.comm, path) as file:
        file.write(f"Back-mapped by hpccg\n{system.size}\n")
        file.write_rows(np.array(lines, str))
        file.write("".join(f" {length:9.5f}" for length in cell) + "\n")


def counts_text(molecules: list[tuple[str, int]]) -> str:
    lines = [f"; For {GRO_FILE}, in place of the last section of the topology.", "[ molecules ]"]
    return "\n".join([*lines, *(f"{name} {count}" for name, count in molecules), ""])


def has_foreign_terms(system: System) -> bool:
    """Whether its data file has sections that LAMMPS does not know."""
    return any(family not in ATOMS_IN_TERM for family in system.term_types)


def write_for_lammps(system: System, path: Path) -> None:
    """Without the 1-4 pairs and exclusions, which LAMMPS takes from its styles."""
    foreign = system.term_types.keys() - ATOMS_IN_TERM.keys()
    write_data(system.copy(system.particles.keys() - foreign), path)
