"""Operations on a table whose rows are spread over the ranks. All are collective, and none gathers the table."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.comm import Columns, Comm

LARGEST = np.iinfo(np.int64).max


@dataclass
class OwnRows:
    """State that differs between the ranks: rows with an `id`. A restart on other ranks deals them out anew."""

    columns: Columns


def take(columns: Mapping[str, NDArray], rows: NDArray) -> Columns:
    """The chosen rows, by index or by mask."""
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    return {name: values.take(rows, axis=0) for name, values in columns.items()}


def concatenate(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def smallest(comm: Comm, values: NDArray) -> int | None:
    """The least of all ranks' integers, or None. Errors use it to name the same culprit on any rank count."""
    least = comm.min(int(values.min()) if len(values) else LARGEST)
    return None if least == LARGEST else least


def sort_rows(comm: Comm, columns: Mapping[str, NDArray], key: str, *ties: str) -> Columns:
    """Order the rows by an integer column, and then by `ties`, within and across ranks. Equal keys end on one rank."""
    keys = columns[key]
    if comm.size > 1:
        low = smallest(comm, keys) or 0
        span = comm.max(int(keys.max(initial=low))) - low + 1
        columns = comm.route(columns, (keys - low) // -(-span // comm.size))
    return take(columns, np.lexsort([columns[name] for name in (*ties[::-1], key)]))


def run_starts(keys: NDArray) -> NDArray:
    """Where each run of equal keys begins."""
    return np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))


def places_in_runs(keys: NDArray) -> NDArray:
    """0, 1, 2, ... along each run of equal keys, which must be sorted."""
    return np.arange(len(keys)) - np.searchsorted(keys, keys)


class Directory:
    """Rows that any rank can look up by an integer key."""

    def __init__(self, comm: Comm, keys: NDArray, columns: Mapping[str, NDArray]) -> None:
        self._comm = comm
        rows = comm.route({"": keys, **columns}, keys % comm.size)
        self._columns = take(rows, np.argsort(rows[""], kind="stable"))
        self._keys = self._columns.pop("")
        self._gapless = len(self._keys) > 0 and bool((np.diff(self._keys) == comm.size).all())

    def repeated_key(self) -> int | None:
        return smallest(self._comm, self._keys[1:][self._keys[1:] == self._keys[:-1]])

    def look_up(self, keys: NDArray) -> tuple[Columns, NDArray]:
        """The rows of these keys, and whether each was found. The row of a missing key means nothing."""
        comm = self._comm
        homes = keys % comm.size
        asked = comm.route({"key": keys, "rank": np.full(len(keys), comm.rank)}, homes)
        wanted = asked["key"]
        if len(self._keys):
            at = (wanted - self._keys[0]) // comm.size if self._gapless else np.searchsorted(self._keys, wanted)
            at = at.clip(0, len(self._keys) - 1)
            answers = take(self._columns, at) | {"": self._keys[at] == wanted}
        else:
            answers = {
                name: np.zeros((len(wanted), *values.shape[1:]), values.dtype) for name, values in self._columns.items()
            }
            answers[""] = np.zeros(len(wanted), bool)
        if comm.size > 1:
            sent_order = np.argsort(homes, kind="stable")
            place = np.empty_like(sent_order)
            place[sent_order] = np.arange(len(keys))
            answers = take(comm.route(answers, asked["rank"]), place)
        return answers, answers.pop("")


def deliver(comm: Comm, ids: NDArray, targets: NDArray, rows: NDArray) -> tuple[NDArray, int | None]:
    """Give each integer row to the particle whose id is its target.

    Returns the rows of each of `ids`, sorted and padded with -1 to shape (len(ids), most, width), and the smallest
    target that is no particle's id.
    """
    owners, found = Directory(comm, ids, {"rank": np.full(len(ids), comm.rank), "row": np.arange(len(ids))}).look_up(
        targets
    )
    arrived = comm.route({"row": owners["row"][found], "value": rows[found]}, owners["rank"][found])
    order = np.lexsort((*arrived["value"].T[::-1], arrived["row"]))
    owner = arrived["row"][order]
    place = places_in_runs(owner)
    padded = np.full((len(ids), comm.max(int(place.max(initial=-1)) + 1), rows.shape[1]), -1, np.int64)
    padded[owner, place] = arrived["value"][order]
    return padded, smallest(comm, targets[~found])
