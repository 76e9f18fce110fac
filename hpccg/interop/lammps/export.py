"""Write a model as a folder that LAMMPS runs, with its pair tables also in the layouts of VOTCA and GROMACS."""

from dataclasses import dataclass
from pathlib import Path

from hpccg.errors import InputError
from hpccg.interop.lammps.script import lammps_files, omissions
from hpccg.interop.lammps.styles import styles_for
from hpccg.io.formats.lammps_data import write_data
from hpccg.io.tables.gromacs_table import gromacs_text, votca_text
from hpccg.model.density import DensityTerm
from hpccg.model.files import write_files
from hpccg.model.folder import STEPS, writer_for
from hpccg.model.friction import PairFrictionTerm
from hpccg.model.migration import UNFITTED
from hpccg.model.model import Model
from hpccg.model.summed import summed_into_tables
from hpccg.model.tables import BondedTables, PairTables
from hpccg.model.three_body import ThreeBodyTerm
from hpccg.system.system import System
from hpccg.system.topology import ATOMS_IN_TERM, TERM_WIDTHS

NATIVE = PairTables | BondedTables | ThreeBodyTerm | DensityTerm | PairFrictionTerm  # those with a style in LAMMPS


@dataclass
class Export:
    """The text of each file but system.data, and what LAMMPS cannot run of the model."""

    texts: dict[str, str]
    left_out: list[str]


def lammps_export(model: Model, sites: System, seed: int) -> Export:
    """The forces of any other term get a style of their own, or else are added to the tables. Collective."""
    if not model.pairs:
        raise InputError("the model has no pair tables, which the export to LAMMPS is built on")
    extra = [force for term in model.parts if not isinstance(term, NATIVE) for force in term.forces()]
    writer = writer_for(model, sites)
    tabulated = model.terms.keys() - {"impropers"}  # LAMMPS has no tables of impropers
    styles = styles_for(extra, sites, writer.names, tabulated | {"bonds"} if model.rigid else tabulated)
    unstyled = [force for force in extra if force not in styles.forces]
    summed, others = summed_into_tables(model, sites, unstyled)
    prefix = "summed-" if len(others) < len(unstyled) else ""
    for pair, table in summed.pairs.items():
        writer.table(table, f"{prefix}pair", writer.stem("pairs", pair), "pairs")
    for pair, table in summed_into_tables(model, sites, extra)[0].pairs.items():  # these take one table for a pair
        a, b = (writer.stem("atoms", name) for name in pair)
        writer.texts[f"votca/{a}-{b}.pot"] = votca_text(table, model.units)
        writer.texts[f"gromacs/table_{a}_{b}.xvg"] = gromacs_text(table, model.units)
    for family, tables in summed.terms.items():
        for name, table in tables.items():
            writer.table(table, prefix + family[:-1], writer.stem(family, name), family)
    left_out = omissions(summed, sites, styles, others)
    texts = writer.texts | lammps_files(summed, sites, writer.names, styles, left_out, seed, STEPS, prefix)
    if not model.has_dynamics:
        texts["in.lammps"] = UNFITTED + texts["in.lammps"]
    return Export(texts, left_out)


def write_export(model: Model, sites: System, folder: Path, seed: int, *, beside_model: bool = False) -> list[str]:
    """Returns what it left out. `beside_model` says that the model has just been saved in this folder. Collective."""
    export = lammps_export(model, sites, seed)
    write_files(sites.comm, folder, export.texts, clear=not beside_model)
    if not beside_model:
        write_data(
            sites.copy(sites.particles.keys() - (TERM_WIDTHS.keys() - ATOMS_IN_TERM.keys())), folder / "system.data"
        )
    return export.left_out
