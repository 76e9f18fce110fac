"""The kinds of molecule that a model's sites make, with the shapes that they were found in."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.parallel.comm import Columns
from hpccg.parallel.tables import Directory
from hpccg.system.molecules import Molecules
from hpccg.system.system import NAME_COLUMNS, System

SITE_COLUMNS = ("type", "mass", "charge", *NAME_COLUMNS)
MOST_SHAPES = 2000  # that are kept of each kind


@dataclass(frozen=True, eq=False)
class Kind:
    """Molecules with the same sites and terms, in the same order.

    Attributes:
        sites: the columns of one molecule.
        terms: for each family, rows of the term's type and its sites, which are counted from 0.
        backbone: the sites along its longest path.
    """

    name: str
    sites: Columns
    terms: dict[str, NDArray]
    backbone: NDArray

    @property
    def size(self) -> int:
        return len(self.sites["type"])

    @property
    def mass(self) -> float:
        return float(self.sites["mass"].sum())

    @property
    def charge(self) -> float:
        return float(np.sum(self.sites.get("charge", 0.0)))

    @property
    def bonds(self) -> NDArray:
        return self.terms["bonds"][:, 1:] if "bonds" in self.terms else np.empty((0, 2), np.int64)

    @property
    def has_ring(self) -> bool:
        return len(self.bonds) >= self.size

    @property
    def is_linear(self) -> bool:
        return len(self.backbone) == self.size and not self.has_ring

    def key(self) -> bytes:
        """What molecules of one kind share. Charges and masses have passed through files, so they are rounded."""
        sites = [np.round(values, 6) + 0.0 for name, values in self.sites.items() if name not in NAME_COLUMNS]
        return b"|".join(values.tobytes() for values in (*sites, *self.terms.values()))


@dataclass
class Found:
    """The molecules of one kind in a system: how many, the lowest id of any, and the positions of some."""

    kind: Kind
    count: int
    first_id: int
    shapes: NDArray


def _terms_by_molecule(system: System, family: str, seats: Directory, starts: NDArray) -> list[NDArray]:
    """For each of this rank's molecules, its terms in order, with its sites counted from 0. Collective."""
    comm, rows = system.comm, system.terms(family)
    width = rows.shape[1] - 1
    where = {name: values.reshape(-1, width) for name, values in seats.look_up(rows[:, 1:].ravel())[0].items()}
    if comm.any(np.ptp(where["label"], axis=1).any()):
        raise InputError(f"some of the model's {family} join different molecules, so these cannot be built one by one")
    rows = comm.route({"": np.column_stack([rows[:, 0], where["row"]])}, where["rank"][:, 0])[""]
    rows = rows[np.lexsort((rows[:, 0], *rows[:, :0:-1].T))]
    parts = np.split(rows, np.searchsorted(rows[:, 1], starts))[1:]
    return [part - [0, *[start] * width] for part, start in zip(parts, starts.tolist(), strict=True)]


def _own_molecules(system: System) -> dict[bytes, Found]:
    """Collective."""
    molecules, comm = Molecules(system), system.comm
    ids, starts, positions = molecules.column(system, "id"), molecules.starts, molecules.positions(system)
    columns = {name: molecules.column(system, name) for name in SITE_COLUMNS if name in system.particles}
    places = {"rank": np.full(len(ids), comm.rank), "row": np.arange(len(ids))}
    seats = Directory(comm, ids, places | {"label": molecules.labels.repeat(molecules.sizes)})
    terms = {family: _terms_by_molecule(system, family, seats, starts) for family in system.term_types}
    path_rows, path_sizes = molecules.backbones(system)
    paths = np.split(path_rows, np.cumsum(path_sizes))
    members: dict[bytes, list[tuple[Kind, int]]] = {}
    for k, (start, size) in enumerate(zip(starts.tolist(), molecules.sizes.tolist(), strict=True)):
        sites = {name: values[start : start + size] for name, values in columns.items()}
        path = paths[k] if paths[k][0] < paths[k][-1] else paths[k][::-1]
        kind = Kind("", sites, {family: each[k] for family, each in terms.items()}, path - start)
        members.setdefault(kind.key(), []).append((kind, start))
    found = {}
    for key, alike in members.items():
        first, start = alike[0]
        shapes = np.array([positions[row : row + first.size] for _, row in alike[:MOST_SHAPES]])
        found[key] = Found(first, len(alike), int(ids[start]), shapes)
    return found


def _joined(earlier: dict[bytes, Found], later: dict[bytes, Found]) -> dict[bytes, Found]:
    joined = later | earlier
    for key in earlier.keys() & later.keys():
        shapes = np.concatenate([earlier[key].shapes, later[key].shapes])[:MOST_SHAPES]
        joined[key] = replace(earlier[key], count=earlier[key].count + later[key].count, shapes=shapes)
    return joined


def _names(system: System, kinds: list[Kind]) -> list[str]:
    """The molecules' own names if those tell the kinds apart, and else numbers."""
    if "molecule_name" in system.names:
        names = [system.names["molecule_name"][kind.sites["molecule_name"][0]] for kind in kinds]
        if len(set(names)) == len(names):
            return names
    return [str(number) for number in range(1, len(kinds) + 1)]


def kinds_in(system: System) -> list[Found]:
    """In the order of their first ids, on every rank. Collective."""
    found = sorted(system.comm.merge(_own_molecules(system), _joined).values(), key=lambda each: each.first_id)
    for each, name in zip(found, _names(system, [each.kind for each in found]), strict=True):
        each.kind = replace(each.kind, name=name)
        first, second = each.kind.bonds.T
        bonds = each.shapes[:, second] - each.shapes[:, first]
        if (np.abs(bonds @ system.box.inverse) > 0.5).any():
            raise InputError(
                f"the model's molecule {name} is bonded to its own periodic image, so it cannot be built anew. "
                "Enlarge such a network with `system.replicate` in a case."
            )
    return found
