"""The file of a position restraint: lines of `id x y z kx ky kz`, each with an optional radius."""

from pathlib import Path
from typing import Any

import numpy as np

from hpccg.errors import InputError
from hpccg.forces.styles.restraints import Anchors
from hpccg.io.text import Lines
from hpccg.parallel.launch import as_comm


def _read(path: Path) -> Anchors:
    ids, rows = [], []
    with Lines(path) as lines:
        while line := lines.next_content():
            words = line.split("#")[0].split()
            if len(words) not in (7, 8):
                raise lines.error(f"expected `id x y z kx ky kz` and an optional radius, but found {len(words)} words")
            ids += lines.numbers(words[:1], "the id of a particle", int)
            row = [*lines.numbers(words[1:], "the numbers x y z kx ky kz"), 0.0][:7]
            stiffness, radius = row[3:6], row[6]
            if min(stiffness) < 0:
                raise lines.error("kx, ky and kz must be 0 or greater")
            if radius and len(set(stiffness) - {0.0}) > 1:
                raise lines.error("with a radius, those of kx, ky and kz that are not 0 must be equal")
            rows.append(row)
    if not ids:
        raise InputError(f"{path} has no lines of `id x y z kx ky kz`. Add some, or remove the force.")
    table = np.array(rows)
    return Anchors(np.array(ids), table[:, :3], table[:, 3:6], table[:, 6])


def read_anchors(path: str | Path, *, comm: Any = None) -> Anchors:
    """The anchors of a `PositionRestraint`. Collective."""
    return as_comm(comm).on_root(lambda: _read(Path(path)))
