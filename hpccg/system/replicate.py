"""Tile a system into a larger box."""

import itertools
from collections.abc import Sequence

import numpy as np

from hpccg.errors import InputError, whole
from hpccg.parallel.tables import Directory, concatenate, sort_rows, take
from hpccg.system.box import Box
from hpccg.system.groups import Groups
from hpccg.system.limits import require_room
from hpccg.system.system import System


def replicate(system: System, counts: Sequence[int]) -> System:
    """`counts` copies along each axis, numbered as in LAMMPS. Molecules across a face stay whole. Collective."""
    box, comm = system.box, system.comm
    if len(counts) not in (box.dimensions, 3) or (box.dimensions == 2 and list(counts[2:]) not in ([], [1])):
        raise InputError(f"replicate needs a count for each of the {box.dimensions} axes, not {list(counts)}")
    shape = np.array([whole("replicate", count) for count in (*counts, 1)[:3]])
    require_room(comm, system.size * int(np.prod(shape.astype(object))), "replicate")
    columns = {
        name: values.copy()
        for name, values in system.particles.items()
        if name not in ("special", "listed_at", "clusters")
    }
    columns.setdefault("image", np.zeros((system.particles.count, 3), np.int32))
    if "molecule" in columns:
        members = sort_rows(
            comm, take({name: columns[name] for name in ("molecule", "id")}, columns["molecule"] > 0), "molecule", "id"
        )
        images = Groups(system, members["id"], members["molecule"]).collect(system, [])["image"]
        whole_images, found = Directory(comm, members["id"], {"image": images}).look_up(columns["id"])
        columns["image"][found] = whole_images["image"][found]
    unwrapped = columns["position"] + columns["image"] @ box.cell
    last_id, last_molecule = (
        comm.max(int(columns[name].max(initial=0))) + (name == "id" and comm.any((columns["id"] == 0).any()))
        if name in columns
        else 0
        for name in ("id", "molecule")
    )
    residues = 0  # how far the residue numbers of one copy are from those of the next
    if "residue" in columns:
        residues = (
            comm.max(int(columns["residue"].max(initial=0))) + 1 - comm.min(int(columns["residue"].min(initial=1)))
        )
    places = Directory(comm, columns["id"], {"at": unwrapped})
    reaches = {}  # for each member of each term, how many copies away its nearest image is
    for kind in (*system.term_types, *system.ties):
        ids = columns[kind][:, :, 1:]
        there = places.look_up(ids.ravel())[0]["at"].reshape(*ids.shape, 3)
        reaches[kind] = box.crossings(unwrapped[:, None, None] - there)
    strides = np.array([1, shape[0], shape[0] * shape[1]])
    tilt = box.tilt * shape[[1, 2, 2]]
    large = Box(box.lengths * shape, box.origin, tilt, box.periodic, box.dimensions)
    copies = []
    for cell in itertools.product(*map(range, shape)):
        part = {name: values.copy() for name, values in columns.items()}
        part["image"], inside = np.divmod(columns["image"] + cell, shape)
        part["position"] += inside @ box.cell
        part["id"] += last_id * (strides @ cell)
        if "molecule" in part:
            part["molecule"] += (part["molecule"] > 0) * last_molecule * (strides @ cell)
        if "residue" in part:
            part["residue"] += residues * (strides @ cell)
        for kind, reach in reaches.items():
            part[kind][:, :, 1:] += (part[kind][:, :, :1] >= 0) * last_id * (((reach + cell) % shape) @ strides)
        copies.append(part)
    tiled = system.with_columns(concatenate(copies))
    tiled.box = large
    return tiled
