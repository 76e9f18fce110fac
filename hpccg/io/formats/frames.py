"""What the readers of all formats give: frames as a header and chunks of rows, read on one rank."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.io.text import Rows
from hpccg.parallel.comm import Columns
from hpccg.system.box import Box

Chunks = Iterator[tuple[str, Columns]]


@dataclass
class Header:
    """A frame apart from its rows. The reader may still add to it while they are read.

    The chunks are named "particles", "velocities" (joined by id), or by a kind of term, with `rows` of (type, ids).
    `scale` takes a column, or "time", from the file's units to `units`; the box goes with "position".
    """

    box: Box
    count: int
    step: int = 0
    time: float = 0.0
    units: str | None = None
    length_unit: str | None = None
    scale: dict[str, float] = field(default_factory=dict)
    has_ids: bool = True
    types: list[str] = field(default_factory=list)
    sort_types: bool = False  # the types are listed as they were met
    names: dict[str, list[str]] = field(default_factory=dict)  # of atoms, residues and molecules, by column
    residues_as_molecules: bool = False  # the format has no molecules, and the column holds its residues
    term_types: dict[str, list[str]] = field(default_factory=dict)
    masses: dict[int, float] = field(default_factory=dict)
    coefficients: dict[str, dict[str, Any]] = field(default_factory=dict)
    special: dict[str, list[float]] | None = None
    images_known: bool = True
    has_single_times: bool = False  # in single precision
    warnings: list[str] = field(default_factory=list)  # of what was left out, or could be read in two ways
    is_often_ase: bool = False
    hbar: float | None = None
    share: float = 0.0  # how far into the file this frame is, from 0 to 1

    def leave_out(self, columns: list[str]) -> None:
        """Warn of the columns that the reader does not know."""
        if columns:
            self.warnings.append(f"these columns are not known, and were left out: {', '.join(columns)}")

    def index_types(self, names: NDArray) -> NDArray:
        """The index of each name in `types`, which grows as needed."""
        self.sort_types = True
        return _index(self.types, names)

    def index_names(self, column: str, names: NDArray) -> NDArray:
        """The index of each name in `names[column]`, which grows as needed."""
        return _index(self.names.setdefault(column, []), names)


def _index(known: list[str], names: NDArray) -> NDArray:
    """The index of each name among those known, to which new ones are added."""
    distinct, which = np.unique(names, return_inverse=True)
    places = {name: k for k, name in enumerate(known)}
    indices = [places.setdefault(str(name), len(places)) for name in distinct.tolist()]
    known[:] = places
    return np.array(indices, np.int32)[which]


Frames = Iterator[tuple[Header, "Body"]]


class Body:
    """The rows of a frame. They must be read or skipped before the next frame is asked for."""

    def __init__(self, chunks: Chunks, passing: Iterator[object] | None = None) -> None:
        self.chunks, self._passing = chunks, passing

    def skip(self) -> None:
        for _ in self._passing or ():
            pass


def text_body(rows: Iterator[Rows], parse: Callable[[Iterator[Rows]], Chunks]) -> Body:
    """A frame that ends the file in mid-line is parsed even when skipped, so that it is whole or cut either way."""

    def passing() -> Iterator[object]:
        for chunk in rows:
            if not chunk.lines[-1].endswith("\n"):
                yield from parse(iter([chunk]))

    return Body(parse(rows), passing())
