"""Compare the energy and the forces of an imported case with those of the program that it came from."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.interop.importing.setup import EnergyTerm, Reference
from hpccg.parallel.tables import sort_rows
from hpccg.system.system import System, Thermo

NEGLIGIBLE_ENERGY = 1e-9  # for each particle
TALLEST_ROUNDING = 10  # the largest error of rounding, in units of its RMS
SHARE_AT_CUTOFF = 0.005  # of the atoms, that have a pair within rounding of a cutoff


class _Sizes(NamedTuple):
    """Of the forces on all atoms, or of their errors."""

    rms: float
    largest: float


@dataclass
class Comparison:
    """A table for the user, and the names of what differs by more than its tolerance."""

    lines: list[str]
    mismatches: list[str]


def _sizes(system: System, vectors: NDArray) -> _Sizes:
    """Collective."""
    lengths = np.nan_to_num(np.linalg.norm(vectors, axis=1), nan=math.inf)
    squares = system.comm.sum(float(lengths @ lengths))
    return _Sizes(math.sqrt(squares / system.size), system.comm.max(float(lengths.max(initial=0.0))))


def _forces_agree(reference: Reference, forces: _Sizes, errors: _Sizes) -> bool:
    tolerance, rounding, jump = reference.force_tolerance, reference.force_rounding, reference.force_jump
    return (
        errors.rms <= tolerance * forces.rms + rounding + math.sqrt(SHARE_AT_CUTOFF) * jump
        and errors.largest <= tolerance * forces.largest + TALLEST_ROUNDING * rounding + 2 * jump
    )


def _judge(reference: Reference, thermo: Thermo, system: System, forces: _Sizes, errors: _Sizes) -> Comparison:
    terms = [*reference.terms, EnergyTerm("potential", reference.potential, list(thermo.terms))]
    scale = max(sum(abs(term.energy) for term in reference.terms), sum(map(abs, thermo.terms.values())))
    allowed = max(reference.energy_tolerance * scale, NEGLIGIBLE_ENERGY * system.size)
    heading = f"energy in {system.units.energy}"
    width = max(len(heading), *(len(term.name) for term in terms))
    lines = [f"Beside {reference.program}:", f"  {heading:{width}}  {'here':>16}  {'there':>16}  {'difference':>10}"]
    mismatches, excused = [], 0.0
    for term in terms:
        ours = sum(thermo.terms.get(kind, 0.0) for kind in term.kinds)
        difference = ours - term.energy
        lines.append(f"  {term.name:{width}}  {ours:16.9g}  {term.energy:16.9g}  {difference:10.2g}")
        if term.caveat:
            lines[-1] += f"  ({term.caveat})"
            excused += difference
        elif not abs(difference - (excused if term is terms[-1] else 0.0)) <= allowed:
            mismatches.append(term.name)
    rms, largest = (error / max(size, reference.force_rounding) for error, size in zip(errors, forces, strict=True))
    lines.append(f"  The forces differ by {rms:.1e} of their RMS, and at most by {largest:.1e} of the largest.")
    if not _forces_agree(reference, forces, errors):
        mismatches.append("forces")
    return Comparison(lines, mismatches)


def compare(system: System, thermo: Thermo, reference: Reference | None) -> Comparison:
    """`system` has its forces up to date. Only rank 0 has the `reference`. Collective."""
    comm = system.comm
    rows = sort_rows(comm, {name: system.particles[name] for name in ("id", "force")}, "id")
    ends = np.cumsum(comm.allgather(len(rows["id"])))
    theirs = comm.scatter(np.split(reference.forces, ends[:-1]) if reference else [])
    forces, errors = _sizes(system, theirs), _sizes(system, rows["force"] - theirs)
    return comm.broadcast(reference and _judge(reference, thermo, system, forces, errors))
