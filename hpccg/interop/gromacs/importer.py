"""From a topology, a structure and an .mdp to a set-up."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpccg.errors import InputError
from hpccg.interop.gromacs import constraints
from hpccg.interop.gromacs.assembly import Assembly, Stretch, read_structure, warn_of_other_names
from hpccg.interop.gromacs.bonded import BondedTerms
from hpccg.interop.gromacs.mdp import Mdp
from hpccg.interop.gromacs.molecule import Molecule, MoleculeReader
from hpccg.interop.gromacs.nonbonded import Interactions
from hpccg.interop.gromacs.reference import Files, NoReference, gromacs_reference
from hpccg.interop.gromacs.run import Run
from hpccg.interop.gromacs.sites import complete_sites
from hpccg.interop.gromacs.topology import Topology, read_topology
from hpccg.interop.importing.notes import Notes, Refused
from hpccg.interop.importing.setup import ForceTable, SetUp, Table
from hpccg.system.system import System

SITES_FILE, TIES_FILE, RESTRAINTS_FILE = "massless.txt", "distances.txt", "restraints.txt"


def _sorted_files(paths: Sequence[Path]) -> Files:
    topologies, mdps = ([path for path in paths if path.suffix.lower() == suffix] for suffix in (".top", ".mdp"))
    structures = [path for path in paths if path not in topologies + mdps]
    for found, what in ((topologies, "topology (.top)"), (structures, "structure (.gro or .pdb)"), (mdps, ".mdp")):
        if len(found) != 1:
            given = f"these are {len(found)}: {', '.join(map(str, found))}" if found else "there is none"
            raise InputError(f"a set-up of GROMACS has one {what}, but {given}. Give a .top, a structure and an .mdp.")
    return Files(topologies[0], structures[0], mdps[0])


def _molecules(topology: Topology, reader: MoleculeReader, mdp: Mdp, held: str) -> dict[str, Molecule]:
    """Those that the system has, as grompp would leave them."""
    used = {copies.kind.name for copies in topology.molecules}
    molecules = {name: reader.read(kind) for name, kind in topology.kinds.items() if name in used}
    for molecule in molecules.values():
        constraints.hold(molecule, held)
        complete_sites(molecule, mdp.notes)
    if (factor := mdp.number("mass-repartition-factor", least=1)) > 1:
        constraints.repartition_masses(list(molecules.values()), factor)
    return molecules


def _stretches(topology: Topology, molecules: dict[str, Molecule], bonded: BondedTerms) -> list[Stretch]:
    templates = {name: bonded.template(molecule) for name, molecule in molecules.items()}
    stretches: list[Stretch] = []
    first = 1
    for _, kind, count in topology.molecules:
        if stretches and stretches[-1].molecule.name == kind.name:
            stretches[-1].count += count
        else:
            stretches.append(Stretch(molecules[kind.name], templates[kind.name], count, first))
        first += count * len(molecules[kind.name].atoms)
    return stretches


def _between_molecules(
    topology: Topology, reader: MoleculeReader, stretches: list[Stretch], bonded: BondedTerms
) -> list[Stretch]:
    if not topology.between_molecules:
        return []
    whole = Molecule("the system", [atom for each in stretches for atom in each.molecule.atoms * each.count])
    reader.read_terms(whole, topology.between_molecules)
    for term in whole.terms:
        if term.function.excludes:
            raise term.place.error("a bond between molecules cannot be one that excludes. Use function 6.")
    return [Stretch(whole, bonded.template(whole), 1, 1)]


def _coulomb_forces(
    system: System, interactions: Interactions, bonded: BondedTerms, pair_scale: float
) -> list[ForceTable]:
    is_charged = bool(system.particles["charge"].any())
    if not interactions.dielectric:
        return []
    forces = [interactions.coulomb(system.box)] if is_charged else []
    if "listed_pairs" in bonded.types and (is_charged or bonded.pair_charges):
        options = {"weight": pair_scale}
        if interactions.dielectric != 1:
            options["dielectric"] = interactions.dielectric
        forces.append(ForceTable("listed-coulomb", options, bonded.pair_charges))
    return forces


def _add_side_files(set_up: SetUp, assembly: Assembly, held: Table, mdp: Mdp, structure: Path) -> None:
    """The virtual sites, the constraints and the restraints."""
    if lines := assembly.site_lines():
        set_up.files[SITES_FILE] = "\n".join(["# kind, site, parents : numbers", *lines, ""])
        set_up.system_keys["massless"] = SITES_FILE
    if lines := assembly.tie_lines():
        set_up.files[TIES_FILE] = "\n".join(["# id id : length", *lines, ""])
        held = held | {"distances": TIES_FILE}
    if held:
        set_up.top_keys["constraints"] = held
    if text := assembly.restraint_text(set_up.system):
        set_up.files[RESTRAINTS_FILE] = f"# id x y z kx ky kz radius, with the positions of {structure.name!r}\n{text}"
        options: Table = {"file": RESTRAINTS_FILE}
        if (scaling := mdp.choice("refcoord-scaling", ["no", "all", "com"])) != "no":
            box = set_up.system.box
            options |= {"scaling": scaling, "cell": np.append(box.lengths, box.tilt)}
        set_up.forces.append(ForceTable("position-restraint", options))


def read_gromacs(paths: Sequence[Path], check: bool = True) -> SetUp:
    """The set-up of a .top, a structure and an .mdp, in any order. With `check`, GROMACS gives its reference."""
    notes = Notes()
    try:
        return _read(_sorted_files(paths), notes, check)
    except Refused:
        raise
    except InputError as error:
        notes.raise_refusals(error)
        raise


def _read(files: Files, notes: Notes, check: bool) -> SetUp:
    mdp = Mdp(files.mdp, notes)
    run, interactions, held = Run(mdp), Interactions(mdp), mdp.choice("constraints", constraints.CHOICES)
    topology = read_topology(files.topology, mdp.macros(), mdp.include_folders(files.topology), notes)
    force_field, bonded = topology.force_field, BondedTerms(notes)
    reader = MoleculeReader(force_field, notes)
    stretches = _stretches(topology, _molecules(topology, reader, mdp, held), bonded)
    structure = read_structure(files.structure, sum(each.count * len(each.molecule.atoms) for each in stretches))
    assembly = Assembly(stretches, _between_molecules(topology, reader, stretches, bonded))
    system = assembly.system(structure, bonded)
    warn_of_other_names(files.structure, structure, system)
    forces = [
        *interactions.lennard_jones(force_field, assembly.atom_types),
        *_coulomb_forces(system, interactions, bonded, force_field.rules.coulomb_scale),
        *bonded.forces(),
        *interactions.walls(force_field, assembly.atom_types),
    ]
    set_up = SetUp(list(files), system, forces, [run.stage], notes, output=run.output(), inputs=topology.files)
    set_up.temperature = run.temperature or run.drawn_temperature
    if run.seed is not None:
        set_up.top_keys["seed"] = run.seed
    if interactions.is_slab:
        set_up.system_keys["boundary"] = "p p f"
    weights = [0] * assembly.special_depth + [1] * (3 - assembly.special_depth)
    set_up.system_keys["special"] = {"lj": weights, "coulomb": weights}
    _add_side_files(set_up, assembly, dict(bonded.held), mdp, files.structure)
    if run.drawn_temperature is not None:
        set_up.system_keys["temperature"] = run.drawn_temperature
    notes.raise_refusals()
    if check:
        charge = system.particles["charge"]
        jump = interactions.force_jump(force_field, assembly.atom_types, np.abs(charge).max())
        try:
            set_up.reference = gromacs_reference(files, mdp, jump, interactions.coulomb_caveat(charge.sum()))
        except NoReference as reason:
            set_up.unchecked = str(reason)
    return set_up
