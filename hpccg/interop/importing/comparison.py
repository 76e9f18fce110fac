"""Compare the energy and the forces of an imported case with those of the program that it came from."""

import math
from dataclasses import dataclass

import numpy as np

from hpccg.interop.importing.setup import Reference
from hpccg.parallel.tables import sort_rows
from hpccg.system.system import System, Thermo

NEGLIGIBLE = 1e-5  # a force, or an energy for each particle. On a perfect lattice, rounding is all there is.


@dataclass
class Comparison:
    """A table for the user, and the names of what differs by more than its tolerance."""

    lines: list[str]
    mismatches: list[str]


def _force_errors(system: System, reference: Reference | None, tolerance: float) -> tuple[float, float]:
    """The RMS difference over the RMS force, and the largest difference over the largest force. Collective."""
    comm = system.comm
    rows = sort_rows(comm, {name: system.particles[name] for name in ("id", "force")}, "id")
    ends = np.cumsum(comm.allgather(len(rows["id"])))
    theirs = comm.scatter(np.split(reference.forces, ends[:-1]) if reference else [])
    sizes = np.linalg.norm(theirs, axis=1)
    errors = np.nan_to_num(np.linalg.norm(rows["force"] - theirs, axis=1), nan=math.inf)
    rms_size, rms_error = (math.sqrt(comm.sum(float(each @ each)) / system.size) for each in (sizes, errors))
    largest_size, largest_error = (comm.max(float(each.max(initial=0.0))) for each in (sizes, errors))
    least = NEGLIGIBLE / tolerance
    return rms_error / max(rms_size, least), largest_error / max(largest_size, least)


def _judge(reference: Reference, thermo: Thermo, system: System, force_errors: tuple[float, float]) -> Comparison:
    rows = [
        (term.name, sum(thermo.terms.get(kind, 0.0) for kind in term.kinds), term.energy) for term in reference.terms
    ]
    scale = max(sum(abs(theirs) for _, _, theirs in rows), sum(map(abs, thermo.terms.values())))
    allowed = max(reference.energy_tolerance * scale, NEGLIGIBLE * reference.energy_tolerance * system.size)
    rows.append(("potential", thermo.potential, reference.potential))
    heading = f"energy in {system.units.energy}"
    width = max(len(heading), *(len(name) for name, _, _ in rows))
    lines = [f"Beside {reference.program}:", f"  {heading:{width}}  {'here':>16}  {'there':>16}  {'difference':>10}"]
    mismatches = []
    for name, ours, theirs in rows:
        lines.append(f"  {name:{width}}  {ours:16.9g}  {theirs:16.9g}  {ours - theirs:10.2g}")
        if not abs(ours - theirs) <= allowed:
            mismatches.append(name)
    rms, largest = force_errors
    lines.append(f"  The forces differ by {rms:.1e} of their RMS, and at most by {largest:.1e} of the largest.")
    if not (rms <= reference.force_tolerance and largest <= reference.force_tolerance):
        mismatches.append("forces")
    return Comparison(lines, mismatches)


def compare(system: System, thermo: Thermo, reference: Reference | None) -> Comparison:
    """`system` has its forces up to date. Only rank 0 has the `reference`. Collective."""
    comm = system.comm
    tolerance = comm.broadcast(reference and reference.force_tolerance)
    errors = _force_errors(system, reference, tolerance)
    return comm.broadcast(reference and _judge(reference, thermo, system, errors))
