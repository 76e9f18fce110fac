"""Which distances are held fixed, and the small clusters and large networks of atoms that they tie together."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, positive, suggest
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.tables import Directory, concatenate, deliver, places_in_runs, run_starts, smallest, sort_rows, take
from hpccg.system.system import DISTANCES, System
from hpccg.system.ties.distances import distances_of

MOST_ATOMS = 16  # in a cluster. More make a network.
IMPLIED_TOLERANCE = 0.01  # for a constraint that the others imply, whose numbers seldom fit them exactly

Chosen = Sequence[str | int] | Mapping[str, float]


class Templates(NamedTuple):
    """Constraint k of template t holds the places `ends[t, k]` of a cluster at `lengths[t, k]`, for k < counts[t].

    The templates from `first_link` on are single constraints of networks.
    """

    ends: NDArray
    lengths: NDArray
    counts: NDArray
    first_link: int


class Constraints:
    """Holds bonds, angles and other distances fixed, by SHAKE and RATTLE. Give it to a `Simulation`.

    An angle is held by the distance between its ends, so its two bonds must be held too. Any number of atoms may be
    tied together. Constraints that the others imply, as in rigid chloroform, are allowed among up to 16.

    Args:
        bonds: a table of lengths by bond type; or a list of types, which take r0 from the data file's Bond Coeffs.
        angles: likewise, in degrees.
        gyration: in place of those, holds the radius of gyration of every molecule at this length.
        distances: holds the pairs that `read_distances` gave the system, which need be no bonds. In a case, their file.
    """

    def __init__(
        self, bonds: Chosen = (), angles: Chosen = (), gyration: float | None = None, distances: bool = False
    ) -> None:
        self.distances = bool(distances)
        self.gyration = None if gyration is None else positive("gyration", gyration)
        self._chosen: dict[str, dict[str, float | None]] = {}
        for family, chosen in (("bonds", bonds), ("angles", angles)):
            given = chosen.items() if isinstance(chosen, Mapping) else ()
            self._chosen[family] = dict.fromkeys(map(str, chosen)) | {
                str(name): positive(f"{family}.{name}", value) for name, value in given
            }
        if self.gyration and (bonds or angles or distances):
            raise InputError("gyration cannot be held together with bonds, angles or distances. Remove one.")
        if not (self.gyration or bonds or distances):
            raise InputError("bonds is empty. Name the bond types to hold, or give `distances` or `gyration`.")

    def types(self, family: str) -> list[str]:
        return list(self._chosen.get(family, ()))

    def settings(self) -> dict[str, Any]:
        return self._chosen | {"gyration": self.gyration, "distances": self.distances or None}

    def pairs(self, system: System) -> NDArray:
        """The pairs of ids of this rank's share of the held bonds and distances. Collective."""
        rows = self._distances(system)
        return np.column_stack([rows["low"], rows["high"]])[rows["order"] != 1]

    def _values(self, system: System, family: str) -> NDArray:
        """By type, and NaN for those that are free."""
        names, title = system.term_types.get(family, []), f"{family[:-1].title()} Coeffs"
        section, values = system.coefficients.get(title, {"style": "", "rows": []}), np.full(len(names), np.nan)
        listed = {int(words[0]) - 1: words[2] for words in map(str.split, section["rows"]) if len(words) == 3}
        for name, value in self._chosen[family].items():
            if name not in names:
                raise InputError(
                    f"constraints: {family} names the type {name!r}, which the system lacks. {suggest(name, names)}"
                )
            if value is None and (names.index(name) not in listed or section["style"] not in ("", "harmonic")):
                raise InputError(
                    f"constraints: the file has no harmonic {title} for type {name}. "
                    f"Give `{family} = {{ {name} = ... }}`."
                )
            values[names.index(name)] = value or float(listed[names.index(name)])
        return values

    def _bonds_and_angles(self, system: System) -> Columns:
        """Rows of the lower id, the higher id and the distance. The bonds are `order` 0, and the angles 1."""
        comm, bonds, angles = system.comm, system.terms("bonds"), system.terms("angles")
        lengths, degrees = self._values(system, "bonds")[bonds[:, 0]], self._values(system, "angles")[angles[:, 0]]
        ends, lengths = np.sort(bonds[lengths > 0, 1:], axis=1), lengths[lengths > 0]
        angles, degrees = angles[degrees > 0], degrees[degrees > 0]
        span = comm.max(int(system.particles["id"].max(initial=0))) + 1
        sides = np.sort(np.stack([angles[:, 1:3], angles[:, 2:4]], axis=1), axis=2) @ (span, 1)
        found, known = Directory(comm, ends @ (span, 1), {"length": lengths}).look_up(sides.ravel())
        if (loose := smallest(comm, angles[~known.reshape(-1, 2).all(axis=1), 2])) is not None:
            raise InputError(
                f"constraints: the angle at particle {loose} is held, but one of its bonds is not. Hold those too."
            )
        if comm.any((degrees > 179).any()):
            raise InputError("constraints: a straight angle cannot be held by distances. Leave it to an angle force.")
        a, b = found["length"].reshape(-1, 2).T
        across = np.sqrt(a * a + b * b - 2 * a * b * np.cos(degrees * math.pi / 180))
        low, high = np.concatenate([ends, np.sort(angles[:, [1, 3]], axis=1)]).T
        return {
            "low": low,
            "high": high,
            "length": np.append(lengths, across),
            "order": np.repeat([0, 1], [len(ends), len(angles)]),
        }

    def _distances(self, system: System) -> Columns:
        """Rows of the lower id, the higher id, the distance and its `order`, with each pair once."""
        parts = [self._bonds_and_angles(system)]
        if self.distances:
            if DISTANCES not in system.ties:
                raise InputError("constraints: the system has no distances to hold. Call `read_distances` first.")
            ends, lengths = distances_of(system)
            low, high = np.sort(ends, axis=1).T
            parts.append({"low": low, "high": high, "length": lengths, "order": np.full(len(ends), 2)})
        rows = sort_rows(system.comm, concatenate(parts), "low", "high", "order", "length")
        is_repeat = (np.diff(rows["low"], prepend=-1) == 0) & (np.diff(rows["high"], prepend=-1) == 0)
        differs = np.abs(np.diff(rows["length"], prepend=0.0)) > IMPLIED_TOLERANCE * rows["length"]
        if (culprit := smallest(system.comm, rows["low"][is_repeat & differs])) is not None:
            raise InputError(
                f"constraints: particle {culprit} is held to one partner at two different lengths. Keep one of them."
            )
        return take(rows, ~is_repeat)

    def attach(self, system: System) -> Templates:
        """Put rows of (template, ids) in the column `clusters`. Collective.

        The lowest id of a cluster holds a row for all of it. In a network, each constraint is a row of its own.
        """
        comm, ids = system.comm, system.particles["id"]
        rows = self._distances(system)
        _require_masses(system, np.append(rows["low"], rows["high"]))
        rows["cluster"], in_network = _clusters(comm, ids, rows)
        atoms, shapes = _cluster_shapes(comm, take(rows, ~in_network))
        kinds, distinct = _numbered(comm, shapes.reshape(len(shapes), 3 * shapes.shape[1]))
        links = take(rows, in_network)
        link_kinds, lengths = _numbered(comm, links["length"][:, None])
        link_atoms = np.repeat(links["high"][:, None], atoms.shape[1], axis=1)
        link_atoms[:, 1] = links["low"]
        link_shapes = np.zeros((len(lengths), *shapes.shape[1:]))
        link_shapes[:, 0, 1], link_shapes[:, 0, 2] = 1, lengths[:, 0]
        held = np.column_stack([np.append(kinds, len(distinct) + link_kinds), np.concatenate([atoms, link_atoms])])
        system.particles["clusters"] = deliver(comm, ids, held[:, 1], held)[0]
        table = np.concatenate([distinct.reshape(-1, *shapes.shape[1:]), link_shapes])
        counts = (table[..., 2] > 0).sum(axis=1)
        return Templates(table[..., :2].astype(np.uint32), table[..., 2].copy(), counts, len(distinct))


def _require_masses(system: System, held: NDArray) -> None:
    if not system.massless_types:
        return
    particles = system.particles
    sites = Directory(system.comm, particles["id"][system.site_types[particles["type"]]], {})
    if (culprit := smallest(system.comm, held[sites.look_up(held)[1]])) is not None:
        raise InputError(
            f"constraints: particle {culprit} is a massless site, which its parents place. "
            "Remove its constraint, or give its bond a type that is not held."
        )


def _cluster_shapes(comm: Comm, rows: Columns) -> tuple[NDArray, NDArray]:
    """For each cluster, its ids, filled up with the first; and its constraints as two places and a length."""
    rows = sort_rows(comm, rows, "cluster", "order", "low", "high")
    starts, place = run_starts(rows["cluster"]), places_in_runs(rows["cluster"])
    cluster = np.cumsum(place == 0) - 1
    members, which = np.unique(
        np.column_stack([np.tile(cluster, 2), np.append(rows["low"], rows["high"])]), axis=0, return_inverse=True
    )
    seat = places_in_runs(members[:, 0])
    width, depth = comm.max(int(seat.max(initial=1))) + 1, comm.max(int(place.max(initial=0))) + 1
    atoms, shapes = np.repeat(rows["cluster"][starts, None], width, axis=1), np.zeros((len(starts), depth, 3))
    atoms[members[:, 0], seat] = members[:, 1]
    shapes[cluster, place] = np.column_stack([*seat[which.ravel()].reshape(2, -1), rows["length"]])
    return atoms, shapes


def _numbered(comm: Comm, rows: NDArray) -> tuple[NDArray, NDArray]:
    """The number of each row among the distinct rows of all ranks, and those."""
    own, kinds = np.unique(rows, axis=0, return_inverse=True)
    distinct = comm.merge(own, lambda *both: np.unique(np.concatenate(both), axis=0))
    return np.unique(np.concatenate([own, distinct]), axis=0, return_inverse=True)[1].ravel()[kinds.ravel()], distinct


def _clusters(comm: Comm, ids: NDArray, rows: Columns) -> tuple[NDArray, NDArray]:
    """For each constraint, the lowest id of its cluster; and whether it is in a network, where that id means nothing.

    The lowest id is passed on for only as many rounds as a cluster needs.
    """
    ends = np.append(rows["low"], rows["high"])
    partners = deliver(comm, ids, ends, np.append(rows["high"], rows["low"])[:, None])[0][:, :, 0]
    partners, labels = np.where(partners < 0, ids[:, None], partners), ids
    for remaining in range(MOST_ATOMS, -1, -1):
        directory = Directory(comm, ids, {"label": labels})
        theirs = directory.look_up(partners.ravel())[0]["label"].reshape(partners.shape)
        is_border = (theirs != labels[:, None]).any(axis=1)
        if not remaining or not comm.any(is_border.any()):
            break
        labels = np.column_stack([labels, theirs]).min(axis=1)
    groups = sort_rows(comm, {"label": labels, "is_border": is_border}, "label")
    is_large = groups["is_border"] | (places_in_runs(groups["label"]) >= MOST_ATOMS)
    large = Directory(comm, np.unique(groups["label"][is_large]), {})
    cluster = directory.look_up(rows["low"])[0]["label"]
    return cluster, large.look_up(cluster)[1]
