"""One HDF5 file for all ranks: through parallel HDF5 where there is one, and else through rank 0."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.io.files import writing
from hpccg.parallel.comm import Comm
from hpccg.parallel.pieces import row_spans

SIGNATURE = b"\x89HDF\r\n\x1a\n"
ERRORS = (
    OSError,
    KeyError,
    RuntimeError,
    ValueError,
    TypeError,
    IndexError,
    AttributeError,
)  # h5py's, on a damaged file


def library() -> Any:
    """h5py, imported only once MPI has started, since Debian picks its build then."""
    import h5py

    return h5py


def has_parallel_build() -> bool:
    """Whether several ranks would write in parallel."""
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")  # on one rank, Debian would load its serial build
    return library().get_config().mpi and not os.environ.get("HPCCG_SERIAL_HDF5")


def open_file(path: Path, mode: str = "r", **options: Any) -> Any:
    """Without HDF5's own locks, which fail on many cluster file systems and would bar a look at a running job."""
    h5py = library()
    if h5py.version.hdf5_version_tuple >= (1, 10, 7) and h5py.version.hdf5_version_tuple[:3] != (1, 12, 0):
        with suppress(OSError):  # the user may hold the file open with other settings
            return h5py.File(path, mode, locking=False, **options)
    return h5py.File(path, mode, **options)


def open_to_read(path: Path) -> Any:
    try:
        return open_file(path)
    except ERRORS as error:
        raise InputError(f"{path} cannot be opened as HDF5: it is cut short or damaged ({error})") from None


def has_fill_value(dataset: Any) -> bool:
    """Whether the file sets one. HDF5's own default, 0, does not count."""
    return bool(dataset.id.get_create_plist().fill_value_defined() == library().h5d.FILL_VALUE_USER_DEFINED)


def create_dataset(
    group: Any, name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...] | None = None
) -> Any:
    """A dataset whose space is laid out at once and never filled, so that ranks can write to it independently.

    With `chunks`, it can grow along its first axis.
    """
    h5py = library()
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    options.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    options.set_obj_track_times(False)
    if chunks:
        options.set_chunk(chunks)
    space = h5py.h5s.create_simple(shape, (h5py.h5s.UNLIMITED, *shape[1:]) if chunks else shape)
    return h5py.Dataset(
        h5py.h5d.create(group.id, name.encode(), h5py.h5t.py_create(np.dtype(dtype), logical=True), space, dcpl=options)
    )


def _write_rows(dataset: Any, index: Any, values: NDArray) -> None:
    """In as many writes as keep each under the limit of MPI-IO."""
    *outer, rows = index if isinstance(index, tuple) else (index,)
    if not isinstance(rows, slice):
        dataset[index] = values
        return
    for span in row_spans(values):
        dataset[(*outer, slice(rows.start + span.start, rows.start + span.stop))] = values[span]


class SharedFile:
    """An existing file, open for all ranks to write into its datasets. Every method is collective."""

    def __init__(self, comm: Comm, path: Path, shown_as: Path | None = None) -> None:
        self._comm, self._name, self._parallel = comm, shown_as or path, comm.size > 1 and has_parallel_build()
        self._datasets: dict[str, Any] = {}
        self.file: Any = None
        with comm.together(), writing(self._name):
            if self._parallel:
                self.file = library().File(path, "r+", driver="mpio", comm=comm.mpi)
            elif comm.rank == 0:
                self.file = open_file(path, "r+", rdcc_nbytes=0)

    def dataset(self, name: str) -> Any:
        if name not in self._datasets:
            self._datasets[name] = self.file[name]
        return self._datasets[name]

    def grow(self, names: list[str], length: int) -> None:
        with self._comm.together(), writing(self._name):
            for name in names if self.file else ():
                self.dataset(name).resize(length, axis=0)

    def write(self, pieces: list[tuple[str, Any, NDArray]]) -> None:
        """Write this rank's pieces, each as (dataset, index, values). An index that ends in a slice names rows."""

        def put(pieces: list[tuple[str, Any, NDArray]]) -> None:
            with writing(self._name):
                for name, index, values in pieces:
                    if np.size(values):
                        _write_rows(self.dataset(name), index, values)

        if self._parallel:
            with self._comm.together():
                put(pieces)
        else:
            self._comm.consume_on_root(pieces, put)

    def flush(self) -> None:
        with self._comm.together(), writing(self._name):
            if self.file:
                self.file.flush()

    def close(self) -> None:
        self._datasets.clear()
        with self._comm.together(), writing(self._name):
            if self.file:
                self.file.close()
