"""Import a System of OpenMM from Python."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpccg.case.importing import import_set_up
from hpccg.errors import whole
from hpccg.interop.importing.setup import SetUp
from hpccg.io.files import PathLike
from hpccg.parallel.launch import as_comm


def import_openmm(
    system: Any,
    positions: Any,
    out: PathLike,
    *,
    topology: Any = None,
    integrator: Any = None,
    steps: int | None = None,
    mapping: str | int | Sequence[PathLike] | None = None,
    overwrite: bool = False,
    comm: Any = None,
) -> Path:
    """Write the case of an `openmm.System` in the folder `out`, as `hpccg import` does. Returns its path. Collective.

    The case is compared with OpenMM's Reference platform, and the difference is printed. The System is not changed.

    Args:
        positions: with their unit, or else in nm. Or an `openmm.State`, which brings its box and its velocities.
        topology: an `openmm.app.Topology`, for the names of atoms and residues, and the box.
        integrator: for the time step and the thermostat.
        steps: the length of the run.
        mapping: "molecule", "auto", a number of atoms or VOTCA's XML files. It adds a [coarsen] section.
        overwrite: whether to replace a case that is there.
    """

    def read() -> SetUp:
        from hpccg.interop.openmm.importer import set_up_of
        from hpccg.interop.openmm.source import source_of

        length = None if steps is None else whole("steps", steps, 0)
        return set_up_of(source_of(system, positions, topology, integrator, length))

    words = [mapping] if isinstance(mapping, str | int | Path) else mapping or []
    return import_set_up(read, Path(out), as_comm(comm), list(map(str, words)), overwrite)
