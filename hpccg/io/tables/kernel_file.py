"""kernel.toml: the oscillators of a memory kernel, with their unit of time."""

from pathlib import Path
from typing import Any

from hpccg.errors import InputError, suggest
from hpccg.forces.memory import PARAMETERS, MemoryKernel
from hpccg.io.files import PathLike, toml_text, write_text
from hpccg.io.text import Lines
from hpccg.io.toml import parse_toml
from hpccg.parallel.launch import as_comm

FORMAT_VERSION = 1
MOST_LINES = 10_000


def kernel_text(kernel: MemoryKernel) -> str:
    unit = {"time_unit": kernel.time_unit} if kernel.time_unit else {}
    terms = [dict(zip(PARAMETERS, row, strict=True)) for row in kernel.terms.tolist()]
    head = f"# A memory kernel per unit mass. Its integral, the friction, is {kernel.friction:.6g}.\n"
    return head + toml_text({"format_version": FORMAT_VERSION, **unit, "term": terms})


def write_kernel(kernel: MemoryKernel, file: PathLike, *, comm: Any = None) -> None:
    """Collective."""
    as_comm(comm).on_root(lambda: write_text(Path(file), kernel_text(kernel)))


def read_kernel(file: PathLike, *, comm: Any = None) -> MemoryKernel:
    """A kernel as `hpccg kernel` or `write_kernel` wrote it. Collective."""
    return as_comm(comm).on_root(lambda: _read(Path(file)))


def _read(path: Path) -> MemoryKernel:
    with Lines(path) as lines:
        text = "".join(lines.take(MOST_LINES))
    try:
        table = parse_toml(text)
    except InputError as error:
        raise InputError(f"{path} is not a kernel.toml: {error}. `hpccg kernel` writes one.") from None
    try:
        version, terms = table.get("format_version", FORMAT_VERSION), table.get("term")
        if not isinstance(version, int) or version > FORMAT_VERSION:
            raise InputError("it was written by a newer hpccg. Upgrade to read it.")
        for key in table.keys() - (known := ("format_version", "time_unit", "term")):
            raise InputError(f"unknown key {key}. {suggest(key, known)}")
        if not isinstance(terms, list) or not all(
            isinstance(term, dict) and term.keys() == {*PARAMETERS} for term in terms
        ):
            raise InputError(
                f"it needs [[term]] tables with the keys {', '.join(PARAMETERS)}. `hpccg kernel` writes them."
            )
        return MemoryKernel([[term[name] for name in PARAMETERS] for term in terms], table.get("time_unit"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
