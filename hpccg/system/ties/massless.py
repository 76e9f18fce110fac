"""Make particles of a system into massless sites, which are built from their parents."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.parallel.comm import Comm
from hpccg.parallel.tables import Directory, deliver, smallest
from hpccg.system.system import MASSLESS, System
from hpccg.system.ties.geometry import Construction, place, tables_of

NO_MASS = 1e-6  # a lighter site has a stand-in for 0, which LAMMPS's files cannot hold
MOST_LEVELS = 32


def constructions_of(system: System) -> list[Construction]:
    return [Construction(*each) for each in system.ties[MASSLESS]]


def set_massless_sites(system: System, constructions: Sequence[Construction], rows: NDArray) -> None:
    """Build the sites, and keep how in the column `parents`. Collective.

    Any rank may hold a row: the index of a construction, the id of the site, and those of its parents. A short row is
    filled up with the id of the site.
    """
    comm, particles = system.comm, system.particles
    _check_ids(system, constructions, rows)
    if system.box.dimensions == 2 and any(each.kind in ("3out", "4fdn") for each in constructions):
        raise InputError("3out and 4fdn leave the plane, but the system has two dimensions. Use another kind.")
    levels = _levels(comm, rows)
    pairs = levels * len(constructions) + rows[:, 0]
    distinct = comm.merge(np.unique(pairs), np.union1d)
    levelled = [
        constructions[pair % len(constructions)]._replace(level=pair // len(constructions))
        for pair in distinct.tolist()
    ]
    rows = np.column_stack([np.searchsorted(distinct, pairs), rows[:, 1:]])
    column = deliver(comm, particles["id"], rows[:, 1], rows)[0]
    is_site = column[:, 0, 0] >= 0
    system.massless_types = _own_types(system, is_site)
    system.set_masses(dict.fromkeys(system.massless_types, 0.0))
    particles[MASSLESS] = column
    system.ties[MASSLESS] = [[each.kind, each.parents, list(each.numbers), each.level] for each in levelled]
    for name in particles.keys() & {"velocity", "force"}:
        particles[name][is_site] = 0.0
    _build_beside_parents(system)


def _check_ids(system: System, constructions: Sequence[Construction], rows: NDArray) -> None:
    comm, members = system.comm, rows[:, 1:]
    found = Directory(comm, system.particles["id"], {}).look_up(members.ravel())[1]
    if (stranger := smallest(comm, members.ravel()[~found])) is not None:
        raise InputError(f"the system has no particle {stranger}. Correct the id, or the count of `repeat`.")
    if (twice := Directory(comm, members[:, 0], {}).repeated_key()) is not None:
        raise InputError(f"the site {twice} is built twice. Remove one of its lines.")
    distinct = 1 + np.count_nonzero(np.diff(np.sort(members, axis=1), axis=1), axis=1)
    parents = np.array([each.parents for each in constructions])[rows[:, 0]]
    if (site := smallest(comm, members[distinct <= parents, 0])) is not None:
        raise InputError(f"the site {site} names one particle twice. Its parents must differ from it and each other.")


def _levels(comm: Comm, rows: NDArray) -> NDArray:
    sites, parents = rows[:, 1], rows[:, 2:]
    levels = np.zeros(len(rows), np.int64)
    for _ in range(MOST_LEVELS):
        theirs, is_site = Directory(comm, sites, {"level": levels}).look_up(parents.ravel())
        above = np.where(is_site, theirs["level"] + 1, 0).reshape(parents.shape)
        before, levels = levels, np.where(parents == sites[:, None], 0, above).max(axis=1)
        if not comm.any((levels != before).any()):
            return levels
    raise InputError(
        f"the site {smallest(comm, sites[levels != before])} is built from sites that go round in a circle. "
        "Build one of them from atoms."
    )


def _own_types(system: System, is_site: NDArray) -> list[str]:
    """The types of the sites, which must have no other particles and no mass."""
    comm, kinds, ids = system.comm, system.particles["type"], system.particles["id"]
    is_site_type = comm.sum(np.bincount(kinds[is_site], minlength=len(system.types))) > 0
    is_stray = is_site_type[kinds] & ~is_site
    if (kind := smallest(comm, kinds[is_stray])) is not None:
        raise InputError(
            f"particle {smallest(comm, ids[is_stray & (kinds == kind)])} is no massless site, but others of its type "
            f"{system.types[kind]} are. Build it too, or give the sites a type of their own."
        )
    mass = system.particles.get("mass", np.zeros(len(ids)))
    if (kind := smallest(comm, kinds[is_site & (mass > NO_MASS)])) is not None:
        name = system.types[kind]
        raise InputError(
            f"the sites of type {name} have a mass, which would be lost. Add it to the parents, and write "
            f"`masses = {{ {name} = 0 }}` under [system]."
        )
    return [name for name, chosen in zip(system.types, is_site_type, strict=True) if chosen]


def _build_beside_parents(system: System) -> None:
    """Wherever the sites were, and with the image flags of their first parents."""
    comm, particles, constructions = system.comm, system.particles, constructions_of(system)
    holders = np.flatnonzero(particles[MASSLESS][:, 0, 0] >= 0)
    rows = particles[MASSLESS][holders, 0]
    levels = np.array([each.level for each in constructions])
    names = [name for name in ("position", "image") if name in particles]
    for level in range(levels.max() + 1):
        chosen = levels[rows[:, 0]] == level
        kinds, members = rows[chosen, 0].astype(np.int32), rows[chosen, 1:]
        directory = Directory(comm, particles["id"], {name: particles[name] for name in names})
        found = {
            name: values.reshape(*members.shape, 3) for name, values in directory.look_up(members.ravel())[0].items()
        }
        first = found["position"][:, 1:2]
        position = (first + system.box.nearest_image(found["position"] - first)).reshape(-1, 3)
        seats = np.arange(members.size, dtype=np.uint32).reshape(members.shape)
        place(position, seats, kinds, *tables_of(constructions))
        built = position[seats[:, 0]]
        if (site := smallest(comm, members[~np.isfinite(built).all(axis=1), 0])) is not None:
            raise InputError(
                f"the site {site} cannot be built, since its parents coincide or lie in a line. Check their ids."
            )
        particles["position"][holders[chosen]] = built
        if "image" in particles:
            particles["image"][holders[chosen]] = found["image"][:, 1]
