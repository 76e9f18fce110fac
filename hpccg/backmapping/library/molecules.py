"""Tables of molecules, each whole on one rank, and the kinds of molecule that a fine system has."""

import hashlib
from collections.abc import Mapping as Table
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hpccg.backmapping.library.template import NUMBERED, Template
from hpccg.errors import InputError
from hpccg.mapping.base import Mapping
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.tables import Directory, deliver, places_in_runs, run_starts, sort_rows, take
from hpccg.system.bond_graph import distinct_bonds, molecule_labels
from hpccg.system.groups import Groups
from hpccg.system.system import DISTANCES, MASSLESS, NAME_COLUMNS, System

MOST_ATOMS = 100_000  # in one molecule of each kind, all together
DESCRIBING = ("type", "mass", "charge", *NUMBERED, *NAME_COLUMNS)


class Unserved(InputError):
    """No library can be kept of this system. The message completes "it has no library of fragments, since"."""


def family_rows(system: System, family: str) -> NDArray:
    """This rank's rows of a type and ids, for a family of terms or of ties."""
    if family not in system.particles:
        return np.zeros((0, 3), np.int64)
    column = system.particles[family]
    rows = column.reshape(-1, column.shape[2])
    return rows[rows[:, 0] >= 0]


class Seats:
    """Rows with an `id`, sorted so that those with one `label` are a molecule on one rank. Collective.

    Attributes:
        starts, sizes: of each of this rank's molecules.
        molecule, place: for each row, the index of its molecule on this rank, and its own index in that.
    """

    def __init__(self, comm: Comm, rows: Columns) -> None:
        self._comm, self.rows = comm, sort_rows(comm, rows, "label", "id")
        labels = self.rows["label"]
        self.starts, self.place = run_starts(labels), places_in_runs(labels)
        self.sizes = np.diff(self.starts, append=len(labels))
        self.molecule = np.cumsum(self.place == 0) - 1
        seats = {"rank": np.full(len(labels), comm.rank), "molecule": self.molecule, "place": self.place}
        self.directory = Directory(comm, self.rows["id"], seats | {"label": labels})

    def span(self, molecule: int) -> slice:
        return slice(self.starts[molecule], self.starts[molecule] + self.sizes[molecule])

    def by_molecule(self, kinds: NDArray, ids: NDArray) -> list[NDArray] | None:
        """For each molecule, its terms as sorted rows of a type and places. None if a term leaves its molecule.

        Terms with no member in the table are dropped.
        """
        seats, found = self.directory.look_up(ids.ravel())
        seats, found = {name: values.reshape(ids.shape) for name, values in seats.items()}, found.reshape(ids.shape)
        is_inner = found.all(axis=1) & (seats["label"] == seats["label"][:, :1]).all(axis=1)
        if self._comm.any((found.any(axis=1) & ~is_inner).any()):
            return None
        rows = np.column_stack([seats["molecule"][:, 0], kinds, seats["place"]])[is_inner]
        rows = self._comm.route({"rows": rows}, seats["rank"][is_inner, 0])["rows"]
        rows = rows[np.lexsort(rows.T[::-1])]
        return np.split(rows[:, 1:], np.searchsorted(rows[:, 0], np.arange(1, len(self.starts))))


class SiteMolecules(Seats):
    """The molecules of a frame of sites: those that its bonds make, or with `by_id` those that its ids do. Collective.

    Attributes:
        bonds: for each molecule, its pairs of places. None if a bond joins two molecules.
    """

    def __init__(self, sites: System, by_id: bool, columns: Table[str, NDArray]) -> None:
        particles = sites.particles
        labels = molecule_labels(sites)
        if by_id:
            lone = sites.comm.max(int(particles["molecule"].max(initial=0))) + 1 + labels
            labels = np.where(particles["molecule"] != 0, particles["molecule"], lone)
        super().__init__(sites.comm, {"id": particles["id"], "type": particles["type"], "label": labels, **columns})
        pairs = distinct_bonds(sites, sites.terms("bonds")[:, 1:])
        bonds = self.by_molecule(np.zeros(len(pairs), np.int64), pairs)
        self.bonds = None if bonds is None else [rows[:, 1:] for rows in bonds]


def _memberships(frame: System, weights: Columns) -> Columns:
    """For each of the frame's particles, the ids of its `sites`, padded with -1, and its `weights` in them."""
    rows = np.column_stack([weights["site"], np.ascontiguousarray(weights["weight"], float).view(np.int64)])
    delivered = deliver(frame.comm, frame.particles["id"], weights["atom"], rows)[0]
    sites = delivered[:, :, 0].copy()
    return {"sites": sites, "weights": np.where(sites >= 0, delivered[:, :, 1].copy().view(float), 0.0)}


def _adopt_left_out_atoms(frame: System, sites: NDArray) -> None:
    """Give each atom that is in no site the site of the nearest atom that it is tied to, if there is one."""
    comm, ids = frame.comm, frame.particles["id"]
    if not comm.any((sites[:, 0] < 0).any()):
        return
    pairs = np.concatenate([family_rows(frame, family)[:, 1:3] for family in ("bonds", DISTANCES, MASSLESS)])
    both_ways = np.concatenate([pairs, pairs[:, ::-1]])
    partners = deliver(comm, ids, both_ways[:, 0], both_ways[:, 1:])[0][:, :, 0]
    while True:
        waiting = np.flatnonzero(sites[:, 0] < 0)
        theirs, found = Directory(comm, ids, {"site": sites[:, 0]}).look_up(partners[waiting].ravel())
        adopted = np.where(found, theirs["site"], -1).reshape(len(waiting), partners.shape[1]).max(axis=1, initial=-1)
        if not comm.any((adopted >= 0).any()):
            return
        sites[waiting, 0] = adopted


class FineMolecules:
    """The molecules of a fine system that have sites. Collective; it raises `Unserved` on all ranks or on none.

    Attributes:
        templates: the kinds of molecule, in the order in which the system has them. They have no samples yet.
        by_id: whether molecule ids are needed to tell the molecules of the sites, since their bonds do not.
        first_ids: for each of this rank's molecules, the lowest id of its atoms.
        left_out: the number of atoms of each type that are in molecules with no site.
    """

    def __init__(self, frame: System, sites: System, mapping: Mapping) -> None:
        self._comm, particles, weights = frame.comm, frame.particles, mapping.weights(frame)
        if weights is None:
            raise Unserved("its sites are not fixed centres of atoms, but Voronoi, virtual or smeared ones")
        atoms = {name: particles[name] for name in ("id", *DESCRIBING) if name in particles}
        atoms |= _memberships(frame, weights)
        _adopt_left_out_atoms(frame, atoms["sites"])
        is_kept = atoms["sites"][:, 0] >= 0
        left_out = self._comm.sum(np.bincount(atoms["type"][~is_kept], minlength=len(frame.types)))
        self.left_out = {frame.types[kind]: int(left_out[kind]) for kind in np.flatnonzero(left_out)}
        atoms = take(atoms, is_kept)
        self.by_id = not self._divide(frame, SiteMolecules(sites, False, {}), atoms)
        has_ids = "molecule" in sites.particles
        if self.by_id and not (has_ids and self._divide(frame, SiteMolecules(sites, True, {}), atoms)):
            raise Unserved("a term of its atoms joins sites that are neither bonded nor in one molecule")
        self._find_templates()
        self._groups = Groups(frame, self._atoms.rows["id"], self._atoms.rows["label"])

    def _divide(self, frame: System, sites: SiteMolecules, atoms: Columns) -> bool:
        """Put each molecule's atoms, terms and sites on one rank. Returns whether no term leaves its molecule."""
        comm, ids = self._comm, atoms["sites"]
        seats = sites.directory.look_up(ids.ravel())[0]
        labels = seats["label"].reshape(ids.shape)
        if sites.bonds is None or comm.any(((labels != labels[:, :1]) & (ids >= 0)).any()):
            return False
        places = np.where(ids >= 0, seats["place"].reshape(ids.shape), -1)
        # Both tables have the same labels, and so a molecule has the same rank and index in both.
        self._atoms = Seats(comm, atoms | {"label": labels[:, 0], "sites": places})
        self._sites, self._site_bonds, self._terms = sites, sites.bonds, {}
        for family in (*frame.term_types, *frame.ties):
            rows = family_rows(frame, family)
            terms = self._atoms.by_molecule(rows[:, 0], rows[:, 1:])
            if terms is None:
                return False
            self._terms[family] = terms
        return True

    def _template(self, molecule: int) -> Template:
        span = self._atoms.span(molecule)
        atoms = {name: values[span] for name, values in self._atoms.rows.items() if name not in ("id", "label")}
        for name in atoms.keys() & NUMBERED:
            atoms[name] = atoms[name] - atoms[name].min()
        terms = {family: rows[molecule] for family, rows in self._terms.items()}
        site_types = self._sites.rows["type"][self._sites.span(molecule)]
        return Template(atoms, terms, site_types, self._site_bonds[molecule])

    def _find_templates(self) -> None:
        self.first_ids = self._atoms.rows["id"][self._atoms.starts]
        found: dict[bytes, tuple[int, Template]] = {}
        keys = []
        for molecule, first_id in enumerate(self.first_ids.tolist()):
            template = self._template(molecule)
            keys.append(_fingerprint(template))
            lowest, template = found.get(keys[-1], (first_id, template))
            template.count += 1
            found[keys[-1]] = min(lowest, first_id), template
        if not self._comm.any(_is_too_large(found)):
            found = self._comm.merge(found, _joined)
        if self._comm.any(_is_too_large(found)):
            raise Unserved(f"one molecule of each of its kinds would be more than {MOST_ATOMS} atoms")
        ordered = sorted(found, key=lambda key: found[key][0])
        self.templates = [found[key][1] for key in ordered]
        index = {key: k for k, key in enumerate(ordered)}
        self._template_of = np.array([index[key] for key in keys], np.int64)

    def conformations(self, frame: System, lots: NDArray, wanted: list[int]) -> list[NDArray]:
        """For each template, the positions of so many of its molecules: those that drew the lowest `lots`."""
        atoms = self._groups.collect(frame, [])
        drawn: list[list[tuple[float, int, NDArray]]] = [[] for _ in self.templates]
        order = np.lexsort((self.first_ids, lots, self._template_of))
        kinds = self._template_of[order]
        for molecule in order[places_in_runs(kinds) < np.array(wanted)[kinds]].tolist():
            span = self._atoms.span(molecule)
            position = atoms["position"][span] + (atoms["image"][span] - atoms["image"][span][0]) @ frame.box.cell
            entry = (float(lots[molecule]), int(self.first_ids[molecule]), position - position[0])
            drawn[self._template_of[molecule]].append(entry)

        def lowest(first: list, second: list) -> list:
            return [sorted(a + b)[:count] for a, b, count in zip(first, second, wanted, strict=True)]

        return [np.array([entry[2] for entry in entries]) for entries in self._comm.merge(drawn, lowest)]


def _fingerprint(template: Template) -> bytes:
    arrays = (*template.atoms.values(), *template.terms.values(), template.site_types, template.site_bonds)
    return hashlib.blake2b(b"|".join(array.tobytes() for array in arrays), digest_size=16).digest()


def _is_too_large(found: dict[bytes, tuple[int, Template]]) -> bool:
    return sum(template.size for _, template in found.values()) > MOST_ATOMS


def _joined(
    first: dict[bytes, tuple[int, Template]], second: dict[bytes, tuple[int, Template]]
) -> dict[bytes, tuple[int, Template]]:
    joined = dict(first)
    for key, (lowest, template) in second.items():
        if key in joined:
            template = replace(template, count=template.count + joined[key][1].count)
            lowest = min(lowest, joined[key][0])
        joined[key] = lowest, template
    return joined
