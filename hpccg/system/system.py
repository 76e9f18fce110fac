"""A system: a box and its particles, spread over the ranks. One moment of it is a frame."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpccg.compiled.random import normals, stream_key
from hpccg.errors import InputError, not_negative, suggest
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.launch import as_comm
from hpccg.parallel.tables import Directory, concatenate, smallest, take
from hpccg.system.box import Box
from hpccg.system.particles import Particles
from hpccg.system.topology import ATOMS_IN_TERM, attach_terms, term_rows
from hpccg.system.units import Units, units_named

NAME_COLUMNS = ("atom_name", "residue_name", "molecule_name")
COLUMN_TYPES = {"id": np.int64, "type": np.int32, "molecule": np.int64, "residue": np.int64, "image": np.int32}
COLUMN_TYPES |= dict.fromkeys(NAME_COLUMNS, np.int32)
MASSLESS, DISTANCES = "parents", "distances"  # the columns of ties


@dataclass(frozen=True)
class Thermo:
    """Totals over the system. `virial` is the 3x3 sum of r_a f_b, and `terms` the energy of each kind of force."""

    temperature: float
    kinetic: float
    potential: float
    pressure: float
    virial: NDArray
    terms: dict[str, float]

    @property
    def total(self) -> float:
        return self.kinetic + self.potential


class System:
    """Particles in a box. Get one from `read`, a builder or `System.from_arrays`.

    Attributes:
        particles: this rank's columns: always `id`, `type` (an index into `types`) and `position`; and where known
            `image`, `velocity`, `force`, `mass`, `molecule`, `charge`, `residue` (the residue's number), `atom_name`,
            `residue_name` and `molecule_name`. Vectors have three components in 2D too.
        types: the names of the particle types.
        names: for each of the columns `atom_name`, `residue_name` and `molecule_name` that is there, the names that
            its numbers stand for.
        size: the number of particles on all ranks.
        step, time: the moment of this frame.
        run: which of a trajectory's separate runs it is of, counted from 0.
    """

    def __init__(
        self, comm: Comm, box: Box, units: Units, types: Sequence[str], columns: Mapping[str, NDArray]
    ) -> None:
        self.comm, self.box, self.units, self.types = comm, box, units, list(types)
        typed = {name: np.asarray(values, COLUMN_TYPES.get(name)) for name, values in columns.items()}
        self.particles = Particles(typed)
        self.size: int = comm.sum(self.particles.count)
        self.step, self.time, self.run = 0, 0.0, 0
        self.images_known = "image" in columns  # else the flags only count crossings since the start of a run
        self.is_live = False  # from a run, whose flags count every crossing
        self.is_charge_reported = False  # so that the warning of a net charge comes once
        self.sized_for: list[float] | None = None  # the box lengths that a mesh is chosen for, while the box breathes
        self.freedoms: NDArray | None = None  # by type, if a simulation has frozen or constrained some
        self.names: dict[str, list[str]] = {}
        self.massless: set[str] = set()  # the types that were given a mass of 0, which elsewhere means unknown
        self.term_types: dict[str, list[str]] = {}  # the type names of "bonds", "angles", ...
        self.ties: dict[str, list[Any]] = {}  # by column of ties, which is laid out as terms are: what its kinds mean
        self.massless_types: list[str] = []  # those of the sites that are built from the column `parents`
        self.coefficients: dict[str, dict[str, Any]] = {}  # a data file's Coeffs sections: style and rows of text
        self.special = {"lj": [0.0, 0.0, 0.0], "coulomb": [0.0, 0.0, 0.0]}
        self.hbar = units.hbar  # a path integral in reduced units sets its own
        self.thermo: Callable[[], Thermo] | None = None  # set while a simulation runs this system
        self.field: Any = None  # likewise: its `ForceField`
        self.flow: Any = None  # and its `Flow`
        self.swapped = 0.0  # the momentum that a `MomentumSwap` has carried
        self.forces: Sequence[Any] = ()  # of a frame from a file: those that made it, if they are known
        self.origin: Any = None  # of sites: the frame and the mapping that they came from
        self.shares: Callable[[], NDArray] | None = None  # likewise: each particle's share of the energy and virial

    @classmethod
    def from_arrays(
        cls,
        box: Box,
        position: ArrayLike,
        *,
        types: Sequence[str] | None = None,
        velocity: ArrayLike | None = None,
        mass: ArrayLike | None = None,
        molecule: ArrayLike | None = None,
        charge: ArrayLike | None = None,
        residue: ArrayLike | None = None,
        atom_names: Sequence[str] | None = None,
        residue_names: Sequence[str] | None = None,
        molecule_names: Sequence[str] | None = None,
        bonds: ArrayLike | None = None,
        bond_types: Sequence[str] | None = None,
        angles: ArrayLike | None = None,
        angle_types: Sequence[str] | None = None,
        dihedrals: ArrayLike | None = None,
        dihedral_types: Sequence[str] | None = None,
        impropers: ArrayLike | None = None,
        improper_types: Sequence[str] | None = None,
        units: str = "lj",
        comm: Any = None,
    ) -> "System":
        """A small system from arrays that every rank holds alike. Collective.

        The particles get the ids 1, 2, ..., and `bonds`, `angles` and the rest list rows of ids. `types`, `bond_types`
        and the rest give a name for each particle or term, and default to "1". `atom_names`, `residue_names` and
        `molecule_names` give one for each particle.
        """
        ranks = as_comm(comm)
        count = len(np.asarray(position))
        columns = {"id": np.arange(1, count + 1)}
        names, columns["type"] = index_names(["1"] * count if types is None else types)
        for name, values in (("position", position), ("velocity", velocity)):
            if values is not None:
                vectors = np.asarray(values, float)
                if vectors.ndim != 2 or vectors.shape[1] not in (box.dimensions, 3):
                    raise InputError(f"{name} must have the shape (particles, {box.dimensions}), not {vectors.shape}")
                columns[name] = np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
        scalars = (
            ("mass", mass, float),
            ("molecule", molecule, int),
            ("charge", charge, float),
            ("residue", residue, int),
        )
        for name, values, kind in scalars:
            if values is not None:
                columns[name] = np.full(count, values, kind) if np.ndim(values) == 0 else np.asarray(values, kind)
        distinct = {}
        for name, labels in zip(NAME_COLUMNS, (atom_names, residue_names, molecule_names), strict=True):
            if labels is not None:
                distinct[name], columns[name] = index_names(labels)
        for name, values in columns.items():
            if len(values) != count:
                raise InputError(f"{name} has {len(values)} entries for {count} positions")
        system = cls(ranks, box, units_named(units), names, take(columns, np.arange(ranks.rank, count, ranks.size)))
        system.names = distinct
        given = (bonds, bond_types), (angles, angle_types), (dihedrals, dihedral_types), (impropers, improper_types)
        for (family, width), (ids, labels) in zip(ATOMS_IN_TERM.items(), given, strict=True):
            if ids is not None and np.size(ids):
                rows = np.asarray(ids, np.int64).reshape(-1, width)
                names, kinds = index_names(["1"] * len(rows) if labels is None else labels)
                if len(kinds) != len(rows):
                    raise InputError(f"{family[:-1]}_types has {len(kinds)} entries for {len(rows)} {family}")
                system.set_terms(family, names, np.column_stack([kinds, rows])[ranks.rank :: ranks.size])
        return system

    @property
    def spacing(self) -> float:
        """The mean distance between particles."""
        return (self.box.volume / self.size) ** (1 / self.box.dimensions)

    @property
    def site_types(self) -> NDArray:
        """For each type, whether its particles are massless sites that are built from their parents."""
        return np.array([name in self.massless_types for name in self.types], bool)

    @property
    def unmapped(self) -> "System":
        """The frame that these sites came from, or this frame if it is no mapping's."""
        return self.origin[0].unmapped if self.origin else self

    def with_columns(self, columns: Mapping[str, NDArray]) -> "System":
        """A system like this one with other particles. Collective."""
        other = System(self.comm, self.box, self.units, self.types, columns)
        other.step, other.time, other.is_live, other.hbar = self.step, self.time, self.is_live, self.hbar
        other.run, other.massless = self.unmapped.run, set(self.massless)
        other.images_known &= self.images_known
        other.names = {column: list(names) for column, names in self.names.items() if column in columns}
        other.term_types = {kind: list(names) for kind, names in self.term_types.items() if kind in columns}
        other.ties = {column: kinds for column, kinds in self.ties.items() if column in columns}
        other.massless_types = self.massless_types if MASSLESS in columns else []
        other.coefficients, other.special = copy.deepcopy((self.coefficients, self.special))
        return other

    def copy(self, columns: Iterable[str] | None = None) -> "System":
        """An independent copy, with all columns or with `id`, `type`, `position` and those named. Collective.

        Massless sites stay tied to their parents.
        """
        wanted = set(self.particles if columns is None else ("id", "type", "position", MASSLESS, *columns))
        return self.with_columns({name: values for name, values in self.particles.items() if name in wanted})

    def gather(self, *names: str) -> Columns:
        """The named columns of the whole system in order of id, on every rank. For small systems. Collective."""
        for name in names:
            if name not in self.particles:
                raise InputError(f"the system has no column {name!r}. {suggest(name, self.particles)}")
        rows = concatenate(self.comm.allgather({name: self.particles[name] for name in ("id", *names)}))
        return take(rows, np.argsort(rows["id"]))

    def set_terms(self, kind: str, names: Sequence[str], rows: NDArray) -> None:
        """Set the bonds, angles, ... from rows of (type index, particle ids), held by any rank. Collective."""
        self.particles[kind] = attach_terms(self.comm, self.particles["id"], kind, rows)
        self.term_types[kind] = list(names)

    def terms(self, kind: str) -> NDArray:
        """This rank's rows of (type index, particle ids). Each term is on one rank."""
        return term_rows(kind, self.particles.get(kind))

    def count_terms(self, kind: str) -> int:
        return self.comm.sum(len(self.terms(kind)))

    def type_counts(self) -> NDArray:
        return self.comm.sum(np.bincount(self.particles["type"], minlength=len(self.types)))

    def set_masses(self, masses: Mapping[str, float]) -> None:
        """Give these types their masses. One of 0 marks a massless site, which a run must build. Collective."""
        if "mass" not in self.particles:
            self.particles["mass"] = np.full(self.particles.count, 1.0 if self.units.name == "lj" else 0.0)
        for name, mass in masses.items():
            if str(name) not in self.types:
                raise InputError(f"masses: the system has no type {name!r}. {suggest(name, self.types)}")
            self.particles["mass"][self.particles["type"] == self.types.index(str(name))] = not_negative(
                f"masses.{name}", mass
            )
            if mass == 0:
                self.massless.add(str(name))

    def has_masses(self) -> bool:
        """Collective."""
        return "mass" in self.particles and not self.comm.any((self.inertia() <= 0).any())

    def require_masses(self) -> NDArray:
        """The masses, which default to 1 in reduced units, and are 0 only for massless sites. Collective."""
        self.set_masses({})
        inertia = self.inertia()
        kind = smallest(self.comm, self.particles["type"][~((inertia > 0) & np.isfinite(inertia))])
        if kind is not None:
            name = self.types[kind]
            raise InputError(
                f"type {name} has no mass. Give one, as in `masses = {{ {name} = 12.011 }}` under [system]; or, if its "
                "particles are massless sites, say in `system.massless` how they are built."
            )
        return self.particles["mass"]

    def inertia(self) -> NDArray:
        """The masses to divide by. A massless site gets 1, which does no harm, since it has no force."""
        mass = self.particles["mass"]
        return np.where(self.site_types[self.particles["type"]], 1.0, mass) if self.massless_types else mass

    def type_masses(self) -> NDArray:
        """The mean mass of each type, exact if its particles agree; 1 for a type with none. Collective."""
        kinds, mass, count = self.particles["type"], self.particles["mass"], len(self.types)
        heaviest = np.zeros(count)
        np.maximum.at(heaviest, kinds, mass)
        heaviest, members = self.comm.max(heaviest), self.type_counts()
        excess = self.comm.sum(np.bincount(kinds, mass - heaviest[kinds], count).astype(float))
        return np.where(members > 0, heaviest + excess / np.maximum(members, 1), 1.0)

    def set_special(self, lj: Sequence[float] = (0, 0, 0), coulomb: Sequence[float] = (0, 0, 0)) -> None:
        """Set the weights of the pair forces between 1-2, 1-3 and 1-4 neighbours."""
        for name, weights in (("lj", lj), ("coulomb", coulomb)):
            if len(weights) != 3 or not all(0 <= weight <= 1 for weight in weights):
                raise InputError(f"special.{name} must be three weights from 0 to 1, not {list(weights)}")
            self.special[name] = [float(weight) for weight in weights]

    def set_dimensions(self, dimensions: int) -> None:
        """Treat the system as 2D or 3D. Collective."""
        if dimensions not in (2, 3):
            raise InputError(f"dimensions must be 2 or 3, not {dimensions!r}")
        if dimensions == 2:
            raised = smallest(self.comm, self.particles["id"][np.abs(self.particles["position"][:, 2]) > 1e-9])
            if raised is not None:
                raise InputError(
                    f"dimensions is 2, but particle {raised} is not at z = 0. Set dimensions = 3, or flatten the file."
                )
            for name in {"position", "velocity", "force", "image"} & set(self.particles):
                self.particles[name][:, 2] = 0
        self.box = self.box.with_dimensions(dimensions)

    def draw_velocities(self, temperature: float, seed: int = 1) -> None:
        """Maxwell velocities with no total momentum, scaled to exactly `temperature`. Collective."""
        kt = not_negative("temperature", temperature) * self.units.boltzmann
        has_mass = self.require_masses() > 0
        spread = np.sqrt(self.inertia())[:, None]
        velocity = normals(stream_key(seed, "velocities"), self.particles["id"])[:, :3] / spread
        velocity[~has_mass] = 0.0
        velocity[:, self.box.dimensions :] = 0.0
        self.particles["velocity"] = velocity
        self.remove_drift()
        freedoms = self.box.dimensions * (self.comm.sum(int(has_mass.sum())) - 1)
        if freedoms:
            self.particles["velocity"] *= np.sqrt(0.5 * freedoms * kt / self.kinetic_energy())

    def remove_drift(self) -> None:
        """Bring the centre of mass to rest. Collective."""
        mass, velocity = self.particles["mass"], self.particles["velocity"]
        velocity -= self.comm.sum(mass @ velocity) / self.comm.sum(float(mass.sum()))
        velocity[mass == 0] = 0.0

    def streaming(self) -> NDArray:
        """The velocity along x of a sliding box's linear profile, at each particle."""
        box = self.box
        return box.slide * ((self.particles["position"][:, 1] - box.origin[1]) / box.lengths[1] - 0.5)

    def thermal_velocity(self) -> NDArray:
        """A copy of the velocities, less that profile."""
        velocity = self.particles["velocity"].copy()
        velocity[:, 0] -= self.streaming()
        return velocity

    def kinetic_energy(self) -> float:
        mass, velocity = (
            self.particles["mass"],
            self.thermal_velocity() if self.box.slide else self.particles["velocity"],
        )
        return 0.5 * self.units.energy_per_mv2 * self.comm.sum(float((mass @ (velocity * velocity)).sum()))

    def wrapped(self) -> tuple[NDArray, NDArray]:
        """Positions inside the box, and their image flags. The system is not changed."""
        turns = self.box.turns(self.particles["position"])
        return self.particles["position"] - turns @ self.box.cell, self.particles.get("image", 0) + turns.astype(
            np.int32
        )

    def wrapped_velocity(self) -> NDArray:
        """The velocities that go with those positions, which differ in a sliding box."""
        velocity, box = self.particles["velocity"], self.box
        return (
            velocity - np.outer(box.turns(self.particles["position"])[:, 1], (box.slide, 0, 0))
            if box.slide
            else velocity
        )

    def require_finite(self, *names: str) -> None:
        """Name a particle that has NaN or infinity in one of these columns. Collective."""
        for name in names:
            if name in self.particles:
                culprit = smallest(self.comm, self.particles["id"][~np.isfinite(self.particles[name]).all(axis=1)])
                if culprit is not None:
                    raise InputError(
                        f"step {self.step}: the {name} of particle {culprit} is not a finite number. Correct the input."
                    )

    def require_unique_ids(self) -> None:
        repeated = Directory(self.comm, self.particles["id"], {}).repeated_key()
        if repeated is not None:
            raise InputError(f"the particle id {repeated} occurs more than once. Give each particle its own.")


def name_order(name: str) -> tuple[int, int, str]:
    """Sort numbered types by value, and before named ones."""
    return (0, int(name), "") if name.isdecimal() else (1, 0, name)


def index_names(names: Iterable[Any]) -> tuple[list[str], NDArray]:
    """The distinct names in order, and the index of each entry among them."""
    names = [str(name) for name in names]
    distinct = sorted(set(names), key=name_order)
    index = {name: k for k, name in enumerate(distinct)}
    return distinct, np.array([index[name] for name in names], np.int64)
