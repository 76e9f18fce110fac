"""The `kernel` decorator: Numba compilation with a disk cache that many ranks can share.

Numba's own cache keeps an index that two processes can overwrite, fails in a read-only package and misses an edit
to a callee in another file. Here each compiled signature is one file, moved into place whole, and named by a hash
of every source file that the kernel's module imports.
"""

import fcntl
import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import extending
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

from hpccg.errors import InputError

PACKAGE = Path(__file__).resolve().parent.parent


@functools.cache
def cache_folder() -> Path | None:
    """The first folder that can be written, or None to compile in memory."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = [
        Path(os.environ[name], "hpccg") for name in ("HPCCG_CACHE_DIR", "NUMBA_CACHE_DIR") if os.environ.get(name)
    ]
    for folder in (*chosen, Path(home, "hpccg"), Path(tempfile.gettempdir(), f"hpccg-{os.getuid()}")):
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            if folder.stat().st_uid == os.getuid():  # the files are executed, so another user's will not do
                return folder
    return None


def vector_instructions() -> str:
    """The widest vector instructions that kernels are compiled to."""
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    names = {"avx512f": "AVX-512", "avx2": "AVX2", "avx": "AVX", "neon": "NEON", "sse2": "SSE2"}
    return next((name for flag, name in names.items() if f"+{flag}" in features), "generic")


@functools.cache
def cluster_width() -> int:
    """The particles in a cluster. Eight would not fit in narrower registers, and more of their lanes would be idle."""
    asked = os.environ.get("HPCCG_CLUSTER_WIDTH", "")  # so that any CPU can test both
    if asked not in ("", "4", "8"):
        raise InputError(f"HPCCG_CLUSTER_WIDTH is {asked!r}. Set it to 4 or 8, or unset it.")
    return int(asked) if asked else 8 if vector_instructions() == "AVX-512" else 4


@functools.cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """A file's digest, and the package's files that it imports."""
    text = path.read_bytes()
    imported = []
    for module, names in re.findall(rb"^from hpccg([\w.]*) import (\([^)]*\)|.*)", text, re.MULTILINE):
        base = PACKAGE.joinpath(*module.decode().split("."))
        imported += [base.with_suffix(".py"), *(base / f"{name.decode()}.py" for name in re.findall(rb"\w+", names))]
    return hashlib.sha256(text).digest(), [file for file in imported if file.is_file()]


@functools.cache
def _digest_with_imports(path: Path) -> str:
    seen, waiting = set(), [path]
    while waiting:
        file = waiting.pop()
        if file not in seen:
            seen.add(file)
            waiting += _source(file)[1]
    return hashlib.sha256(b"".join(sorted(_source(file)[0] for file in seen))).hexdigest()


class _SharedCache(NullCache):
    compiling = False  # a kernel may compile its callees while it holds the lock

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = function.__name__
        self.source = _digest_with_imports(Path(function.__code__.co_filename).resolve())
        self.held = ExitStack()

    def _file(self, signature: Any, codegen: Any) -> Path | None:
        folder = cache_folder()
        key = (
            self.source,
            str(signature),
            codegen.magic_tuple(),
            cluster_width(),
            numba.__version__,
            np.__version__,
            sys.version,
            os.environ.get("NUMBA_BOUNDSCHECK"),
        )
        return folder and folder / f"{self.name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        file = self._file(signature, context.codegen())
        if file is None:
            return None
        if not file.exists() and not _SharedCache.compiling:
            self._wait_for_turn(file.with_name(f"{self.name}.lock"))
        with suppress(OSError):
            content = file.read_bytes()
            if content[:32] == hashlib.sha256(content[32:]).digest():
                return CompileResult._rebuild(context, *pickle.loads(content[32:]))
        return None

    def _wait_for_turn(self, lock: Path) -> None:
        """Let one process compile while the others wait. Where locks fail, each compiles for itself."""
        with suppress(OSError):
            fcntl.flock(self.held.enter_context(open(lock, "w")), fcntl.LOCK_EX)  # noqa: SIM115
            _SharedCache.compiling = True
            self.held.callback(setattr, _SharedCache, "compiling", False)

    def save_overload(self, signature: Any, result: Any) -> None:
        file = self._file(signature, result.codegen)
        if file is None or result.library.has_dynamic_globals:
            return
        content = dumps(result._reduce())
        with suppress(OSError):
            with tempfile.NamedTemporaryFile(dir=file.parent, delete=False) as draft:
                draft.write(hashlib.sha256(content).digest() + content)
            os.replace(draft.name, file)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use and cache it. A kernel takes arrays and allocates nothing."""
    dispatcher: Any = numba.njit(error_model="numpy", no_cfunc_wrapper=True, _nrt=False)(function)  # type: ignore[call-overload]
    cache = dispatcher._cache = _SharedCache(function)
    compile_signature = dispatcher.compile

    def compile_and_release(signature: Any) -> Any:
        with cache.held:
            return compile_signature(signature)

    dispatcher.compile = compile_and_release
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into the kernels that call it."""
    return numba.njit(inline="always", error_model="numpy")(function)


def intrinsic(function: Callable[..., Any]) -> Any:
    """A helper that emits LLVM code into the kernels that call it. They leave out its first argument."""
    return extending.intrinsic(function)
