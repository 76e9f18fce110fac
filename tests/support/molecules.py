"""Small molecules as graphs, systems made of them, and their sites in a form that no id decides."""

from dataclasses import dataclass, field, replace

import numpy as np

import hpccg

BOX = hpccg.Box([30.0] * 3)
MASSES = {"H": 1.008, "C": 12.011, "N": 14.007, "O": 15.999, "M": 0.0}


@dataclass(frozen=True)
class Molecule:
    """The bonds count the atoms from 0. An atom is named after its type and its place, as in C1."""

    name: str
    types: list
    bonds: list
    residues: list = field(default_factory=list)  # a name and a number for each atom
    atom_names: list = field(default_factory=list)
    charge: float = 0.0
    extra_mass: float = 0.0


def chain(types, name="chain"):
    return Molecule(name, list(types), [(k, k + 1) for k in range(len(types) - 1)])


def with_hydrogens(skeleton):
    """Each carbon gets hydrogens until it has four bonds."""
    types, bonds = list(skeleton.types), list(skeleton.bonds)
    for atom in range(len(skeleton.types)):
        for _ in range(4 - sum(atom in bond for bond in skeleton.bonds)):
            bonds.append((atom, len(types)))
            types.append("H")
    return replace(skeleton, types=types, bonds=bonds)


def random_tree(rng, size, name="tree"):
    return Molecule(name, rng.choice(list("CNO"), size).tolist(), [(int(rng.integers(k)), k) for k in range(1, size)])


WATER = Molecule("SOL", list("OHH"), [(0, 1), (0, 2)], atom_names=["OW", "HW1", "HW2"])
METHANOL = Molecule("MeOH", list("CHHHOH"), [(0, 1), (0, 2), (0, 3), (0, 4), (4, 5)])


def atoms_of(molecules, seed=0):
    """Columns for all atoms, and their bonds. The molecules lie at random, and some across the faces of the box."""
    rng, rows, bonds = np.random.default_rng(seed), [], []
    for number, molecule in enumerate(molecules, start=1):
        centre = rng.uniform(0, 30, 3)
        bonds += [(len(rows) + one, len(rows) + other) for one, other in molecule.bonds]
        for k, kind in enumerate(molecule.types):
            residue, place = molecule.residues[k] if molecule.residues else (molecule.name, 1)
            rows.append(
                {
                    "position": (centre + rng.uniform(-3, 3, 3)) % 30,
                    "velocity": rng.normal(size=3),
                    "force": rng.normal(size=3),
                    "types": kind,
                    "mass": MASSES[kind] + molecule.extra_mass,
                    "charge": molecule.charge / len(molecule.types),
                    "molecule": number,
                    "residue": 100 * number + place,
                    "atom_names": molecule.atom_names[k] if molecule.atom_names else f"{kind}{k + 1}",
                    "residue_names": residue,
                    "molecule_names": molecule.name,
                }
            )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}, np.array(bonds, int).reshape(-1, 2)


def system_of(comm, molecules, seed=0, *, shuffle=None, without=()):
    """`shuffle` is a generator, which gives the same atoms other ids, and the molecules another order."""
    columns, bonds = atoms_of(molecules, seed)
    if shuffle:
        order = shuffle.permutation(len(columns["mass"]))
        columns, bonds = {name: values[order] for name, values in columns.items()}, np.argsort(order)[bonds]
        columns["molecule"] = shuffle.permutation(len(molecules))[columns["molecule"] - 1] + 1
    force, position = columns.pop("force"), columns.pop("position")
    columns = {name: values.tolist() for name, values in columns.items() if name not in without}
    if len(bonds) and "bonds" not in without:
        columns["bonds"] = bonds + 1
    system = hpccg.System.from_arrays(BOX, position, units="real", comm=comm, **columns)
    system.particles["force"] = force[system.particles["id"] - 1]
    return system


def types_of(sites):
    return [sites.types[kind] for kind in sites.gather("type")["type"]]


def rows_of(system, family):
    """The ids of all terms of a family, each read from its lower end."""
    rows = np.concatenate(system.comm.allgather(system.terms(family)))[:, 1:].tolist()
    return sorted(tuple(min(row, row[::-1])) for row in rows)


def members_of(mapping, system):
    """For each site, the set of the ids of its atoms."""
    mapping(system)
    pairs = system.comm.allgather(np.column_stack([system.particles["id"], mapping.sites_of(system)]))
    members = {}
    for atom, *sites in np.concatenate(pairs).tolist():
        for site in filter(None, sites):
            members.setdefault(site, set()).add(atom)
    return [members[site] for site in sorted(members)]


def by_place(sites):
    """The numbers of the sites, their types and their bonds, with the sites in order of x."""
    columns = sites.gather("position", "velocity", "force", "mass")
    order = np.argsort(columns["position"][:, 0])
    numbers = np.column_stack([columns[name] for name in ("position", "velocity", "force", "mass")])[order]
    place = np.argsort(order)
    bonds = {frozenset(place[np.subtract(bond, 1)].tolist()) for bond in rows_of(sites, "bonds")}
    return numbers, np.array(types_of(sites))[order].tolist(), bonds
