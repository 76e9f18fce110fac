"""Write files so that a crash or a full disk leaves the old ones whole, and two jobs never share one."""

import errno
import fcntl
import os
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from weakref import WeakValueDictionary

from numpy.typing import NDArray

from hpccg.errors import HpccgError, InputError, SimulationError
from hpccg.io.text import CHUNK_ROWS, COMPRESSORS, format_rows
from hpccg.parallel.comm import Comm

PathLike = str | os.PathLike[str]

LOCK_SECONDS = 2.0  # the ranks of a killed job can outlive their launcher for a moment

_locks: "WeakValueDictionary[Path, Lock]" = WeakValueDictionary()


class WriteError(HpccgError):
    """A file could not be written, which says nothing of the run that asked for it."""


class _UnwritablePath(WriteError, InputError):
    pass


class _FailedWrite(WriteError, SimulationError):
    pass


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the failures of writing into errors that name the file."""
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise _FailedWrite(
                f"cannot write {path}: the disk is full or a quota is reached ({reason}). "
                "The last checkpoint, if there is one, is intact: free some space, and go on with --restart."
            ) from None
        bad_paths = errno.EACCES, errno.ENOENT, errno.EROFS, errno.EISDIR, errno.ENOTDIR, errno.EEXIST
        kind = _UnwritablePath if error.errno in bad_paths else _FailedWrite
        raise kind(f"cannot write {path}: {reason}. Check the folder and its permissions.") from None


def reserve(path: Path, start: int, size: int) -> None:
    """Claim disk space before HDF5 needs it, since HDF5 and MPI-IO do not survive running out."""
    with open(path, "r+b" if path.exists() else "wb") as file:
        try:
            if size > start and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), start, size - start)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not path.is_dir():  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.draft")


@contextmanager
def replacing(path: Path) -> Iterator[IO[str]]:
    """A text file, compressed if its name says so, that takes the place of `path` only once it is complete."""
    special = path.exists() and not path.is_file() and not path.is_dir()  # such as /dev/stdout
    draft = path if special else draft_of(path.resolve())
    opener: Any = COMPRESSORS[path.suffix].open if path.suffix in COMPRESSORS else open
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with opener(draft, "wt", encoding="utf-8") as file:
                yield file
            if not special:
                os.replace(draft, path.resolve())
    finally:
        if not special:
            with suppress(OSError):
                draft.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text)


class SharedText:
    """A text file that rank 0 writes for all, as a context manager. Every method is collective."""

    def __init__(self, comm: Comm, path: Path) -> None:
        self._comm, self._path, self._context = comm, path, replacing(path)

    def __enter__(self) -> "SharedText":
        with self._comm.together():
            self._file = self._context.__enter__() if self._comm.rank == 0 else None
        return self

    def _write(self, text: str) -> None:
        with writing(self._path):
            self._file.write(text)  # type: ignore[union-attr]

    def write(self, text: str) -> None:
        self._comm.on_root(lambda: self._write(text))

    def write_rows(self, *columns: NDArray) -> None:
        """Each rank's rows in turn."""

        def write_share(share: Sequence[NDArray]) -> None:
            for first in range(0, len(share[0]), CHUNK_ROWS):
                self._write(format_rows(*(column[first : first + CHUNK_ROWS] for column in share)))

        self._comm.consume_on_root(columns, write_share)

    def __exit__(self, *error: Any) -> None:
        if error[0] is None:
            self._comm.on_root(lambda: self._context.__exit__(None, None, None))
        elif self._comm.rank == 0:
            with suppress(HpccgError):
                self._context.__exit__(*error)


def refuse_to_overwrite(path: Path) -> None:
    if path.is_file():
        raise InputError(
            f"{path} holds earlier results. Go on from them with --restart, replace them with --overwrite, or choose "
            "another folder with --out. (In Python: restart=True, overwrite=True or another path.)"
        )


def require_writable(folder: Path) -> None:
    """Raise now what writing a file into this folder would. The folder need not exist yet, and is not made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    with writing(folder):
        tempfile.TemporaryFile(dir=nearest).close()


class Lock:
    """Held for as long as this object lives, however the process ends. Without locks in the file system it is void."""

    _descriptor = -1

    def __init__(self, path: Path, what: str) -> None:
        with writing(path.parent):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        deadline = time.monotonic() + LOCK_SECONDS
        while self._is_taken():
            if time.monotonic() > deadline:
                raise InputError(
                    f"another job is writing to {what}. Wait for it to end, or choose another folder with --out."
                )
            time.sleep(0.05)

    def _is_taken(self) -> bool:
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        if self._descriptor >= 0:
            close(self._descriptor)


def lock(comm: Comm, path: Path, what: str) -> Lock | None:
    """On rank 0, the lock on `path`, which all of this process shares. Collective."""
    held = None
    with comm.together():
        if comm.rank == 0:
            held = _locks[path.resolve()] = (path.exists() and _locks.get(path.resolve())) or Lock(path, what)
    return held


def file_checksum(path: Path) -> int:
    checksum = 0
    with open(path, "rb") as file:
        while block := file.read(2**22):
            checksum = zlib.crc32(block, checksum)
    return checksum


def toml_text(table: Mapping[str, Any]) -> str:
    """A case as TOML, with its inner tables inline."""
    import tomlkit

    def inline(value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        item = tomlkit.inline_table()
        item.update({key: inline(entry) for key, entry in value.items()})
        return item

    def is_repeated(value: Any) -> bool:
        return isinstance(value, list) and all(isinstance(entry, Mapping) for entry in value)

    def entry_of(key: str, value: Any) -> Any:
        if is_repeated(value):
            return [section(entry) for entry in value]
        if key == "coefficients":
            return {name: inline(entry) for name, entry in value.items()}
        return inline(value)

    def section(entries: Mapping[str, Any]) -> dict[str, Any]:
        return {key: entry_of(key, value) for key, value in entries.items()}

    return tomlkit.dumps(
        {key: section(value) if isinstance(value, Mapping) else entry_of(key, value) for key, value in table.items()}
    )
