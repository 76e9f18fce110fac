"""What a fine run and a back-mapped one are compared by: the potential energy, and the RDFs of the atoms."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.forces.base import Force
from hpccg.forces.field import ForceField
from hpccg.observe.base import add_to_blocks, block_mean
from hpccg.observe.structure import RDF
from hpccg.system.system import System

MOST_CLASSES = 6  # of atoms, since the RDFs go with the square of their number
RDF_SPACINGS, RDF_BINS = 3.0, 40
ROOM = 0.8  # of half the box, which may shrink at constant pressure


@dataclass
class Measured:
    """Means with their standard errors, which are NaN if there were too few frames.

    Attributes:
        energy: the potential energy of an atom.
        classes: for each type of atom, the name of the class under which its RDFs are counted.
        cutoff: of the RDFs, which leave out the excluded bonded neighbours.
        rdfs, rdf_errors: by pair of classes, as "A-B".
    """

    frames: int
    energy: float
    energy_error: float
    classes: list[str]
    cutoff: float
    rdfs: dict[str, list[float]]
    rdf_errors: dict[str, list[float]]


def atom_classes(system: System) -> list[str]:
    """The types themselves; or if they are many, their masses, of which the rarest are lumped. Collective."""
    if len(system.types) <= MOST_CLASSES:
        return list(system.types)
    classes = [f"mass {mass:.3g}" for mass in system.type_masses()]
    counts = dict.fromkeys(classes, 0)
    for name, count in zip(classes, system.type_counts().tolist(), strict=True):
        counts[name] += count
    common = sorted(counts, key=lambda name: -counts[name])[: MOST_CLASSES - 1]
    return [name if name in common else "others" for name in classes]


def rdf_cutoff(system: System) -> float:
    return float(f"{min(RDF_SPACINGS * system.spacing, ROOM * system.box.half_width):.3g}")


def potential_energy(frame: System, forces: Sequence[Force]) -> float:
    """Of a frame of a run or of a file. Collective."""
    field = frame.field
    if field is None:
        field = ForceField(frame.copy(), forces)
        field.lists.rebuild()
    return sum(field.measure()[0].values())


class Measures:
    """Adds up frames. `sums` holds all that it has learnt, and may come from a checkpoint. Collective."""

    def __init__(self, classes: list[str], cutoff: float, sums: dict[str, Any]) -> None:
        self._classes, self._names = classes, list(dict.fromkeys(classes))
        self._rdf = RDF(cutoff, RDF_BINS, exclusions=True)
        self._rdf.restore(sums.get("rdf", {}))
        sums["rdf"], self._energy = self._rdf.sums, sums.setdefault("energy", {})

    def add(self, frame: System, forces: Sequence[Force]) -> None:
        add_to_blocks(self._energy, np.array([potential_energy(frame, forces) / frame.size]))
        if self._rdf.cutoff <= frame.box.half_width:
            classed = frame.copy(["bonds"])
            index = np.array([self._names.index(name) for name in self._classes], np.int32)
            classed.types, classed.particles["type"] = self._names, index[classed.particles["type"]]
            self._rdf.observe(classed)

    def result(self) -> Measured:
        energy, error = block_mean(self._energy)
        curves: dict[str, tuple[NDArray, NDArray]] = {}
        for a, b in itertools.combinations_with_replacement(self._names, 2) if self._rdf.sums else ():
            if self._rdf.ideal_counts(a, b).any():
                curves[f"{a}-{b}"] = self._rdf.result(a, b)
        return Measured(
            self._energy["frames"],
            float(energy[0]),
            float(error[0]),
            self._classes,
            self._rdf.cutoff,
            {pair: mean.tolist() for pair, (mean, _) in curves.items()},
            {pair: error.tolist() for pair, (_, error) in curves.items()},
        )
