"""Turn another program's set-up into a case, and check that case against the program."""

from collections.abc import Callable, Sequence
from pathlib import Path

from hpccg.case.case import Case
from hpccg.case.sources import simulation_of
from hpccg.errors import HpccgError, SimulationError
from hpccg.interop.importing.comparison import Comparison, compare
from hpccg.interop.importing.mapping import mapping_named
from hpccg.interop.importing.setup import Reference, SetUp
from hpccg.interop.importing.writing import mark_as_wrong, write_case
from hpccg.parallel.comm import Comm
from hpccg.parallel.messages import log


def _check(path: Path, comm: Comm, reference: Reference | None) -> Comparison | None:
    """Raise what a job would before its first step, and compare with the `reference` that rank 0 may have."""
    case = Case(path, comm)
    simulation = simulation_of(case)
    thermo = simulation.thermo()
    comparison = compare(simulation.system, thermo, reference) if comm.any(reference is not None) else None
    simulation.system.forces = case.forces
    for stage in case.stages:
        stage.rehearse(simulation.system, bool(case.constraints))
    if case.coarsening:
        with case.coarsening.table.blamed("mapping"):
            case.coarsening.mapping.outline(simulation.system)
    return comparison


def import_set_up(
    read: Callable[[], SetUp],
    out: Path,
    comm: Comm,
    mapping: Sequence[str] = (),
    overwrite: bool = False,
    check: bool = True,
) -> Path:
    """Write the case of a set-up in `out`, and print its notes and its comparison. Returns its path. Collective.

    Args:
        read: makes the set-up. It is called on rank 0 alone.
        mapping: the words of `--mapping`.
        check: whether to evaluate the case once, and to compare it with the set-up's reference.
    """
    path, reference, unchecked = out, None, ""
    with comm.together():
        if comm.rank == 0:
            choice = mapping_named(mapping) if mapping else None
            set_up = read()
            path = write_case(set_up, out, choice, overwrite)
            print("\n".join([*set_up.notes.lines(), f"Wrote {path}, with {set_up.system.size} particles."]), flush=True)
            reference, unchecked = set_up.reference, set_up.unchecked
            del set_up  # the ranks now read their own shares of it
    path = comm.broadcast(path)
    if not check:
        return path
    try:
        comparison = _check(path, comm, reference)
    except HpccgError as error:
        reason = str(error)
        comm.on_root(lambda: mark_as_wrong(path, reason))
        raise
    if comparison is None:
        log.warning("the energy and the forces were not compared with the other program's: %s", unchecked)
        return path
    if comm.rank == 0:
        print("\n".join(comparison.lines), flush=True)
    if comparison.mismatches:
        reason = f"it does not agree with the program that it came from, in: {', '.join(comparison.mismatches)}."
        comm.on_root(lambda: mark_as_wrong(path, reason))
        raise SimulationError(f"{path} was written, but {reason} Do not use it until the cause is found.")
    return path
