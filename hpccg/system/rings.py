"""Frames of a path integral, in which each particle is a ring of slices about its centroid.

`position`, `velocity` and `force` are the centroid's. `ring` has each slice's offset from it, and `ring_force` the
physical force on each slice, both of shape (particles, beads, 3).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpccg.parallel.tables import sort_rows
from hpccg.system.system import System


def beads_of(frame: System) -> int:
    """0 for a classical frame."""
    return frame.particles["ring"].shape[1] if "ring" in frame.particles else 0


def ring_radius(frame: System) -> float:
    """The furthest that a slice is from its centroid. Collective."""
    return frame.comm.max(float(np.sqrt((frame.particles["ring"] ** 2).sum(axis=2).max(initial=0.0))))


def slices_of(frame: System) -> Iterator[System]:
    """Each imaginary-time slice of a path integral as a frame of its own; or a classical frame itself. Collective."""
    particles = frame.particles
    if not beads_of(frame):
        yield frame
    shared = {name: values for name, values in particles.items() if not name.startswith("ring")}
    for j in range(beads_of(frame)):
        own = {"position": particles["position"] + particles["ring"][:, j]}
        if "ring_force" in particles:
            own["force"] = particles["ring_force"][:, j]
        yield frame.with_columns(shared | own)


def joined(slices: Sequence[System], averaged: Sequence[str] = ()) -> System:
    """The frame of these slices, whose `averaged` columns are their means. Collective."""
    first, box = slices[0], slices[0].box
    names = [name for name in ("force", *averaged) if name in first.particles]
    columns = sort_rows(first.comm, dict(first.particles), "id")
    rows = [
        sort_rows(first.comm, {key: each.particles[key] for key in ("id", "position", *names)}, "id") for each in slices
    ]
    stacked = {name: np.stack([each[name] for each in rows], axis=1) for name in ("position", *names)}
    gaps = stacked["position"] - columns["position"][:, None]
    gaps -= (np.rint(gaps @ box.inverse) * box.wraps) @ box.cell
    columns |= {name: stacked[name].mean(axis=1) for name in names}
    columns |= {"position": columns["position"] + gaps.mean(axis=1), "ring": gaps - gaps.mean(axis=1, keepdims=True)}
    return first.with_columns(columns | ({"ring_force": stacked["force"]} if "force" in names else {}))
