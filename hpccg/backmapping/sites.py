"""The frame of sites that is to be mapped back, under the library's types and with its molecules."""

from pathlib import Path

import numpy as np

from hpccg.backmapping.library.library import FineSystem
from hpccg.errors import InputError
from hpccg.io.files import PathLike
from hpccg.io.formats.reading import read
from hpccg.model.files import Names
from hpccg.parallel.comm import Comm
from hpccg.parallel.tables import Directory
from hpccg.system.system import System


def _retype(sites: System, names: list[str]) -> None:
    """A file may know the types by their own names, by those of the model's data file, or by their numbers there."""
    present = [name for name, count in zip(sites.types, sites.type_counts(), strict=True) if count]
    known = Names(names)
    for aliases in (names, list(known.in_data.values()), list(map(str, known.number.values()))):
        if set(present) <= set(aliases):
            index = np.array([aliases.index(name) if name in aliases else 0 for name in sites.types], np.int32)
            sites.particles["type"], sites.types = index[sites.particles["type"]], list(names)
            return
    raise InputError(
        f"the sites have the types {', '.join(present)}, but the model's are {', '.join(names)}. Give a file of its "
        "sites, such as its system.data or a frame of its run."
    )


def _borrow_molecules(sites: System, own: System) -> None:
    """A dump or an XYZ file has no bonds. If it has the model's own sites, it gets their molecules."""
    wanted = [name for name in ("type", "bonds", "molecule") if name in own.particles]
    directory = Directory(own.comm, own.particles["id"], {name: own.particles[name] for name in wanted})
    theirs, found = directory.look_up(sites.particles["id"])
    is_same = found & (np.array(own.types)[theirs.pop("type")] == np.array(sites.types)[sites.particles["type"]])
    if sites.size == own.size and not sites.comm.any(not is_same.all()):
        sites.particles.update(theirs)
        sites.term_types["bonds"] = own.term_types["bonds"]


def read_sites(source: System | PathLike, frame: int, fine: FineSystem, own: System | None, comm: Comm) -> System:
    """`own` are the model's sites. Collective."""
    given = source if isinstance(source, System) else read(Path(source), units=fine.units, frame=frame, comm=comm)
    if given.units.name != fine.units:
        raise InputError(f"the model is in {fine.units} units, but the sites are in {given.units.name}")
    if not given.size:
        raise InputError("there are no sites to map back")
    sites = given.copy(["image", "molecule", "molecule_name", "bonds"])
    sites.require_finite("position")
    sites.set_dimensions(fine.dimensions)
    sites.box.require_periodic("back-mapping")
    sites.box = sites.box.sheared(sites.box.tilt[0], 0.0)
    _retype(sites, fine.site_types)
    if own and own.count_terms("bonds") and not sites.count_terms("bonds"):
        _borrow_molecules(sites, own)
    return sites
