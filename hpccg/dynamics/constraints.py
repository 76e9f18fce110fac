"""Which distances are held fixed, and the clusters of atoms that they tie together."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, positive, suggest
from hpccg.parallel.comm import Columns, Comm
from hpccg.parallel.tables import Directory, deliver, places_in_runs, run_starts, smallest, sort_rows
from hpccg.system.system import System

MOST_ATOMS = 16  # in a cluster

Chosen = Sequence[str | int] | Mapping[str, float]


class Templates(NamedTuple):
    """Constraint k of template t holds the places `ends[t, k]` of a cluster at `lengths[t, k]`, for k < counts[t]."""

    ends: NDArray
    lengths: NDArray
    counts: NDArray


class Constraints:
    """Holds bonds and angles fixed, by SHAKE and RATTLE. Give it to a `Simulation`.

    An angle is held by the distance between its ends, so its two bonds must be held too. Up to 16 atoms may be tied
    together, and constraints that the others imply, as in rigid chloroform, are allowed.

    Args:
        bonds: a table of lengths by bond type; or a list of types, which take r0 from the data file's Bond Coeffs.
        angles: likewise, in degrees.
        gyration: in place of those, holds the radius of gyration of every molecule at this length.
    """

    def __init__(self, bonds: Chosen = (), angles: Chosen = (), gyration: float | None = None) -> None:
        self.gyration = None if gyration is None else positive("gyration", gyration)
        self._chosen: dict[str, dict[str, float | None]] = {}
        for family, chosen in (("bonds", bonds), ("angles", angles)):
            given = chosen.items() if isinstance(chosen, Mapping) else ()
            self._chosen[family] = dict.fromkeys(map(str, chosen)) | {
                str(name): positive(f"{family}.{name}", value) for name, value in given
            }
        if self.gyration and (bonds or angles):
            raise InputError("gyration cannot be held together with bonds or angles. Remove one.")
        if not (self.gyration or bonds):
            raise InputError("bonds is empty. Name the bond types to hold, or give `gyration`.")

    def types(self, family: str) -> list[str]:
        return list(self._chosen.get(family, ()))

    def settings(self) -> dict[str, Any]:
        return self._chosen | {"gyration": self.gyration}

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

    def _distances(self, system: System) -> Columns:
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

    def attach(self, system: System) -> Templates:
        """Give each cluster's lowest id a row of (template, ids) in the column `clusters`. Collective."""
        comm, ids = system.comm, system.particles["id"]
        rows = self._distances(system)
        rows = sort_rows(
            comm, rows | {"cluster": _lowest_in_cluster(comm, ids, rows)}, "cluster", "order", "low", "high"
        )
        starts, place = run_starts(rows["cluster"]), places_in_runs(rows["cluster"])
        cluster = np.cumsum(place == 0) - 1
        members, which = np.unique(
            np.column_stack([np.tile(cluster, 2), np.append(rows["low"], rows["high"])]), axis=0, return_inverse=True
        )
        seat = places_in_runs(members[:, 0])
        _require_small(comm, members[seat >= MOST_ATOMS, 1])
        width, depth = (max(comm.max(int(each.max(initial=0))) + 1, 1) for each in (seat, place))
        atoms, shapes = np.repeat(rows["cluster"][starts, None], width, axis=1), np.zeros((len(starts), depth, 3))
        atoms[members[:, 0], seat] = members[:, 1]
        shapes[cluster, place] = np.column_stack([*seat[which.ravel()].reshape(2, -1), rows["length"]])
        own, kinds = np.unique(shapes.reshape(len(starts), 3 * depth), axis=0, return_inverse=True)
        distinct = comm.merge(own, lambda *both: np.unique(np.concatenate(both), axis=0))
        kinds = np.unique(np.concatenate([own, distinct]), axis=0, return_inverse=True)[1].ravel()[kinds.ravel()]
        system.particles["clusters"] = deliver(comm, ids, atoms[:, 0], np.column_stack([kinds, atoms]))[0]
        distinct = distinct.reshape(-1, depth, 3)
        return Templates(
            distinct[..., :2].astype(np.uint32), distinct[..., 2].copy(), (distinct[..., 2] > 0).sum(axis=1)
        )


def _require_small(comm: Comm, culprits: NDArray) -> None:
    if (culprit := smallest(comm, culprits)) is not None:
        raise InputError(
            f"constraints tie particle {culprit} to more than {MOST_ATOMS} others. "
            "Hold fewer, such as the bonds to hydrogen."
        )


def _lowest_in_cluster(comm: Comm, ids: NDArray, rows: Columns) -> NDArray:
    """For each constraint, the lowest id that it is tied to."""
    ends = np.append(rows["low"], rows["high"])
    partners = deliver(comm, ids, ends, np.append(rows["high"], rows["low"])[:, None])[0][:, :, 0]
    partners, labels = np.where(partners < 0, ids[:, None], partners), ids
    for _ in range(MOST_ATOMS + 1):
        directory, before = Directory(comm, ids, {"label": labels}), labels
        labels = np.column_stack([labels, directory.look_up(partners.ravel())[0]["label"].reshape(partners.shape)]).min(
            axis=1
        )
        if not comm.any((labels != before).any()):
            break
    _require_small(comm, ids[labels != before])
    return directory.look_up(rows["low"])[0]["label"]
