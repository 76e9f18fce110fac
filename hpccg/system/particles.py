"""Named columns of per-particle state. Migration, sorting, halos and checkpoints treat all columns alike."""

from collections.abc import Iterator, Mapping, MutableMapping

import numpy as np
from numpy.typing import NDArray

from hpccg.parallel.comm import Columns


class Particles(MutableMapping[str, NDArray]):
    """The particles that one rank owns. `particles[name]` is a view that lasts until particles move between ranks."""

    def __init__(self, columns: Mapping[str, NDArray]) -> None:
        self.count = len(columns["id"])
        self.ghosts = 0
        self._stores: Columns = {}
        self.update(columns)

    def __getitem__(self, name: str) -> NDArray:
        return self._stores[name][: self.count]

    def __setitem__(self, name: str, values: NDArray) -> None:
        values = np.asarray(values)
        store = self._stores.get(name)
        if store is not None and (store.dtype, store.shape[1:]) == (values.dtype, values.shape[1:]):
            store[: self.count] = values  # in place, since the engine holds views
        elif len(values) != self.count:
            raise ValueError(f"column {name!r} has {len(values)} rows for {self.count} particles")
        else:
            self._stores[name] = np.array(values, order="C")

    def __delitem__(self, name: str) -> None:
        del self._stores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._stores)

    def __len__(self) -> int:
        return len(self._stores)

    def __contains__(self, name: object) -> bool:
        return name in self._stores

    def _room(self, name: str, rows: int) -> NDArray:
        store = self._stores[name]
        if len(store) < rows:
            self._stores[name] = np.zeros((rows + rows // 16 + 64, *store.shape[1:]), store.dtype)
            self._stores[name][: len(store)] = store
        return self._stores[name][:rows]

    def with_ghosts(self, name: str) -> NDArray:
        """The column with a row for each ghost after the owned rows."""
        return self._room(name, self.count + self.ghosts)

    def reorder(self, order: NDArray) -> None:
        for values in self.values():
            values[:] = values.take(order, axis=0)

    def trade(self, leaving: NDArray, arriving: Mapping[str, NDArray]) -> None:
        """Drop the rows `leaving`, given in ascending order, and add new ones. Few other rows are touched."""
        kept = self.count - len(leaving)
        holes = leaving[leaving < kept]
        stays = np.ones(len(leaving), bool)
        stays[leaving[len(holes) :] - kept] = False
        fillers = kept + np.flatnonzero(stays)
        self.count = kept + len(arriving["id"])
        for name, store in self._stores.items():
            store[holes] = store.take(fillers, axis=0)
            self._room(name, self.count)[kept:] = arriving[name]
