"""Make the fine system for a frame of sites. Each molecule is built on one rank, and the engine then moves it."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hpccg.backmapping.atoms.blueprint import RINGS, SPRINGS, STEREO, Springs
from hpccg.backmapping.atoms.matching import Match, Matcher
from hpccg.backmapping.atoms.placing import Placer, Sites, models_of
from hpccg.backmapping.atoms.rings import LARGEST_RING
from hpccg.backmapping.library.library import Library
from hpccg.backmapping.library.molecules import SiteMolecules
from hpccg.backmapping.library.template import NUMBERED
from hpccg.errors import InputError
from hpccg.observe.surroundings import Surroundings
from hpccg.parallel.comm import Columns
from hpccg.parallel.tables import Directory, concatenate, take
from hpccg.system.groups import Groups
from hpccg.system.limits import require_room
from hpccg.system.system import DISTANCES, MASSLESS, System
from hpccg.system.ties.distances import set_distances
from hpccg.system.ties.geometry import Construction
from hpccg.system.ties.massless import set_massless_sites
from hpccg.system.topology import attach_terms

NEIGHBOURS, NEIGHBOUR_SPACINGS = 12, 1.5  # how many sites a free fragment avoids, and within which distance
ATOMS_AT_ONCE = 2**16  # of one site of many molecules, which bounds the memory of the trials


def _around(sites: System, spacing: float) -> NDArray:
    """For each site, the vectors to its nearest others. Those that it lacks are far away."""
    from scipy.spatial import KDTree

    reach = min(NEIGHBOUR_SPACINGS * spacing, sites.box.half_width)
    lists = Surroundings(reach, both_ways=True).find(sites)
    own = lists.system.particles
    distances, rows = KDTree(lists.position).query(own["position"], NEIGHBOURS + 1, distance_upper_bound=reach)
    vectors = lists.position[rows[:, 1:].clip(max=len(lists.position) - 1)] - own["position"][:, None]
    vectors[np.isinf(distances[:, 1:])] = 10 * reach
    return Directory(sites.comm, own["id"], {"around": vectors}).look_up(sites.particles["id"])[0]["around"]


class Assembly:
    """The atoms get their ids molecule by molecule, in the order of the sites. Every method is collective.

    Attributes:
        spacing: of the sites; or if a solvent was removed, that which they would have at the density of its atoms.
        springs: those of all the templates.
        rings: the ids of the atoms of this rank's rings.
    """

    def __init__(self, library: Library, sites: System, seed: int) -> None:
        self._library, self._sites, self._seed, self._comm = library, sites, seed, sites.comm
        self._find_molecules()
        matcher = Matcher(library)
        with self._comm.together():
            self.matches = matcher.matches(self._molecules, sites.names.get("molecule_name", []))
        springs = [each.springs for each in matcher.blueprints]
        self.springs = Springs(**concatenate([vars(each) for each in springs]))
        self._first_springs = np.cumsum([0, *(len(each.lengths) for each in springs)])
        self._first_ids, size = self._counted_on([each.blueprint.size for each in self.matches])
        require_room(self._comm, size, "backmap")
        packed = library.system.spacing * (size / sites.size) ** (1 / sites.box.dimensions)
        self.spacing = min(sites.spacing, packed) if library.system.left_out else sites.spacing
        around = Directory(self._comm, sites.particles["id"], {"around": _around(sites, self.spacing)})
        self._around = around.look_up(self._molecules.rows["id"])[0]["around"]
        self.rings = self._terms(RINGS, LARGEST_RING)[:, 1:]

    def _find_molecules(self) -> None:
        sites, by_id = self._sites, self._library.system.by_id
        if by_id and "molecule" not in sites.particles:
            raise InputError("the sites have no molecule ids, which this model needs. Give a file that has them.")
        columns = {name: sites.particles[name] for name in sites.names.keys() & {"molecule_name"}}
        molecules = self._molecules = SiteMolecules(sites, by_id, columns)
        if molecules.bonds is None:
            raise InputError("a bond joins sites with different molecule ids. Give each molecule one id.")
        members = Groups(sites, molecules.rows["id"], molecules.rows["label"]).collect(sites, [])
        # The first site of each molecule is in the box.
        home = -members["image"][molecules.starts] - sites.box.turns(members["position"][molecules.starts])
        self._position = members["position"] + (members["image"] + home[molecules.molecule]) @ sites.box.cell

    def _counted_on(self, counts: list[int]) -> tuple[NDArray, int]:
        """If a molecule of each match takes so many numbers: the first of each molecule, and how many there are."""
        taken = np.zeros(len(self._molecules.starts), np.int64)
        for match, count in zip(self.matches, counts, strict=True):
            taken[match.molecules] = count
        total = int(taken.sum())
        return self._comm.offset(total) + 1 + np.cumsum(taken) - taken, self._comm.sum(total)

    def _rows(self, match: Match, molecules: NDArray) -> NDArray:
        """Those of the sites of these molecules, in the order of the blueprint."""
        return self._molecules.starts[molecules, None] + match.order

    def _atom_ids(self, match: Match, molecules: NDArray) -> NDArray:
        return (self._first_ids[molecules, None] + np.arange(match.blueprint.size)).ravel()

    def _kinds(self, match: Match, family: str) -> NDArray:
        """The type of each term of each molecule. That of a stereo element is twice its measure, and 1 more for +."""
        blueprint = match.blueprint
        rows = blueprint.terms[family]
        if family == SPRINGS:
            return self._first_springs[match.template] + rows[:, 0]
        if family != STEREO:
            return rows[:, 0]
        site_ids = self._molecules.rows["id"][self._rows(match, match.molecules)]
        models = models_of(blueprint, site_ids, self._seed)[:, blueprint.home[rows[:, 2]]]
        return 2 * blueprint.measures[rows[:, 0]] + blueprint.signs[models, rows[:, 0]].astype(np.int64)

    def _terms(self, family: str, width: int) -> NDArray:
        parts = [np.zeros((0, 1 + width), np.int64)]
        for match in self.matches:
            rows = match.blueprint.terms[family] + self._first_ids[match.molecules, None, None]
            rows[:, :, 0] = self._kinds(match, family)
            parts.append(rows.reshape(-1, 1 + width))
        return np.concatenate(parts)

    def _placed(self, match: Match, molecules: NDArray, attempt: int) -> Iterator[NDArray]:
        placer = Placer(match.blueprint, self._sites.box.dimensions, self._seed, attempt)
        at_once = max(ATOMS_AT_ONCE // max(map(len, match.blueprint.site_atoms)), 1)
        for first in range(0, len(molecules), at_once):
            rows = self._rows(match, molecules[first : first + at_once])
            sites = Sites(self._molecules.rows["id"][rows], self._position[rows], self._around[rows], self.spacing)
            yield placer.place(sites).reshape(-1, 3)

    def _columns(self, match: Match, firsts: dict[str, NDArray]) -> Columns:
        """`sites` has the ids of each atom's sites, padded with 0, and `anchors` their positions."""
        blueprint, molecules = match.blueprint, match.molecules
        columns = take(blueprint.atoms, np.tile(np.arange(blueprint.size), len(molecules)))
        for name, first in firsts.items():
            columns[name] += np.repeat(first[molecules], blueprint.size)
        rows = self._rows(match, molecules)[:, blueprint.atoms["sites"]].reshape(columns["sites"].shape)
        return columns | {
            "id": self._atom_ids(match, molecules),
            "position": np.concatenate(list(self._placed(match, molecules, 0))),
            "sites": np.where(columns["sites"] >= 0, self._molecules.rows["id"][rows], 0),
            "anchors": self._position[rows],
        }

    def system(self) -> System:
        """With the fragments as they were placed, and the columns that the restraints need."""
        fine, example = self._library.system, self._library.templates[0].atoms
        firsts = {
            name: self._counted_on([int(each.blueprint.atoms[name].max()) + 1 for each in self.matches])[0]
            for name in NUMBERED
            if name in example
        }
        empty = take(example, np.zeros(0, np.int64)) | {"id": np.zeros(0, np.int64), "position": np.zeros((0, 3))}
        empty["anchors"] = np.zeros((*empty["sites"].shape, 3))
        columns = concatenate([empty, *(self._columns(match, firsts) for match in self.matches)])
        columns["image"] = np.zeros((len(columns["id"]), 3), np.int32)
        system = System(self._comm, self._sites.box, self._sites.units, fine.types, columns)
        system.names, system.coefficients = dict(fine.names), dict(fine.coefficients)
        system.set_special(**fine.special)
        widths = {family: rows.shape[1] - 1 for family, rows in self._library.templates[0].terms.items()}
        for family, width in (widths | {SPRINGS: 2, STEREO: 4}).items():
            self._attach(system, family, self._terms(family, width))
        return system

    def _attach(self, system: System, family: str, rows: NDArray) -> None:
        fine = self._library.system
        if family in fine.term_types:
            system.set_terms(family, fine.term_types[family], rows)
        elif not self._comm.any(len(rows)):
            return
        elif family == MASSLESS:
            constructions = [Construction(kind, count, tuple(numbers)) for kind, count, numbers, _ in fine.ties[family]]
            set_massless_sites(system, constructions, rows)
        elif family == DISTANCES:
            set_distances(system, fine.ties[family], rows)
        else:
            system.particles[family] = attach_terms(self._comm, system.particles["id"], family, rows)

    def redraw(self, system: System, atom_ids: NDArray, attempt: int) -> None:
        """Put new fragments on the sites of these atoms, which any rank may name."""
        comm, particles, molecules = self._comm, system.particles, self._molecules
        homes = Directory(comm, particles["id"], {"site": particles["sites"][:, 0]}).look_up(atom_ids)[0]["site"]
        faulty = Directory(comm, homes, {})
        chosen = molecules.molecule[faulty.look_up(molecules.rows["id"])[1]]
        ids, positions = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
        for match in self.matches:
            own = np.intersect1d(match.molecules, chosen)
            ids.append(self._atom_ids(match, own))
            positions += self._placed(match, own, attempt)
        placed = Directory(comm, np.concatenate(ids), {"position": np.concatenate(positions)})
        rows = np.flatnonzero(faulty.look_up(particles["sites"][:, 0])[1])
        particles["position"][rows] = placed.look_up(particles["id"][rows])[0]["position"]
        particles["image"][rows] = 0

    def molecule_counts(self) -> list[tuple[str, int]]:
        """The name and the count of each run of like molecules. A resized chain has its length in its name."""
        if "molecule_name" not in self._library.system.names:
            return []
        names = np.empty(len(self._molecules.starts), object)
        for match in self.matches:
            blueprint = match.blueprint
            name = blueprint.name(self._library)
            names[match.molecules] = f"{name}_{len(blueprint.sources)}" if blueprint.is_resized else name
        return self._comm.merge([(name, len(list(run))) for name, run in itertools.groupby(names)], _joined_runs)


def _joined_runs(first: list[tuple[str, int]], second: list[tuple[str, int]]) -> list[tuple[str, int]]:
    runs = itertools.groupby(first + second, key=lambda run: run[0])
    return [(name, sum(count for _, count in alike)) for name, alike in runs]
