"""A script that reads a file with MDAnalysis or gsd, and pickles its frames to standard output.

It runs as a process of its own, since a damaged file can crash their compiled readers. It imports nothing of hpccg.
It starts with the signals that ask for a stop blocked, and ends when its parent kills it or closes the pipe.
"""

import itertools
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

Frames = Iterator[dict[str, Any]]
FAMILIES = ("bonds", "angles", "dihedrals", "impropers")
PATIENCE = 300  # seconds for a frame


def _cell(dimensions: Any) -> Any:
    from MDAnalysis.lib.mdamath import triclinic_vectors

    return None if dimensions is None or not dimensions[:3].all() else triclinic_vectors(dimensions, np.float64)


def xtc(path: str) -> Frames:
    from MDAnalysis.lib.formats.libmdaxdr import XTCFile

    with XTCFile(path) as file:  # which, unlike the reader above it, writes no index beside the file
        for frame in file:
            yield {"cell": frame.box, "position": frame.x, "step": frame.step, "time": frame.time}
            yield {"share": file._bytes_tell() / os.path.getsize(path)}


def dcd(path: str) -> Frames:
    from MDAnalysis.coordinates.DCD import DCDReader

    with DCDReader(path) as reader:
        first, every = (reader._file.header[key] for key in ("istart", "nsavc"))
        count = 0
        for count, frame in enumerate(reader, start=1):
            yield {"cell": _cell(frame.dimensions), "position": frame.positions, "step": first + every * frame.frame}
            yield {"share": count / len(reader)}
        if count < len(reader):  # MDAnalysis takes a damaged frame for the end of the file
            raise OSError(f"it is long enough for {len(reader)}")
        sizes = reader._file._header_size, reader._file._firstframesize, reader._file._framesize
        if os.path.getsize(path) > sizes[0] + sizes[1] + sizes[2] * (len(reader) - 1):
            raise EOFError("it ends inside a frame")


def _terms(universe: Any, names: Any, families: tuple[str, ...]) -> dict[str, Any]:
    """A term's type is named after those of its atoms."""
    found = {}
    for family in families:
        members: Any = getattr(universe, family, ())
        if len(members):
            rows = names[members.indices].tolist()
            found[family] = (
                ["_".join(row if family == "impropers" else min(row, row[::-1])) for row in rows],
                members.indices,
            )
    return found


def _names(atoms: Any) -> dict[str, Any]:
    return {"atom_name": atoms.names.astype(str), "residue_name": atoms.resnames.astype(str), "residue": atoms.resids}


def pdb(path: str) -> Frames:
    import MDAnalysis
    from MDAnalysis.lib.util import anyopen

    universe = MDAnalysis.Universe(path, format="PDB", topology_format="PDB", to_guess=())
    atoms = universe.atoms
    shared = _names(atoms) | {"types": atoms.names.astype(str), "molecule": atoms.resindices + 1}
    shared["residues_as_molecules"] = True
    shared["terms"] = _terms(universe, shared["types"], ("bonds",))
    with anyopen(path) as file:  # MDAnalysis gives no box to models that share one above them all
        first = next((line for line in file if line.startswith("CRYST1")), None)
    box = first and np.array([first[a:b] for a, b in itertools.pairwise((6, 15, 24, 33, 40, 47, 54))], float)
    box = None if box is None or (box[:3] == 1).all() else box
    for frame in universe.trajectory:
        yield shared | {
            "cell": _cell(box if frame.dimensions is None else frame.dimensions),
            "position": frame.positions,
            "step": frame.frame,
        }


def tpr(path: str) -> Frames:
    import MDAnalysis
    from MDAnalysis.topology.tpr import utils

    universe = MDAnalysis.Universe(path, format="TPR", topology_format="TPR", to_guess=(), convert_units=False)
    with open(path, "rb") as file:  # MDAnalysis passes over the box
        data = utils.TPXUnpacker(file.read())
    header = utils.read_tpxheader(data)
    if header.fver >= 119 and header.fgen >= 27:
        data = utils.TPXUnpacker2020.from_unpacker(data)
    atoms, cell = universe.atoms, utils.extract_box_info(data, header.fver).size if header.bBox else None
    columns = _names(atoms) | {
        "types": atoms.types.astype(str),
        "molecule_name": atoms.moltypes.astype(str),
        "molecule": atoms.molnums + 1,
        "mass": atoms.masses,
        "charge": atoms.charges,
    }
    yield columns | {"cell": cell, "position": atoms.positions, "terms": _terms(universe, columns["types"], FAMILIES)}


def gsd(path: str) -> Frames:
    from gsd import hoomd

    with hoomd.open(path) as file:
        for frame in file:
            (x, y, z, xy, xz, yz), particles = frame.configuration.box.astype(float), frame.particles
            cell = np.array([[x, 0, 0], [xy * y, y, 0], [xz * z, yz * z, z or 1.0]])
            groups = {family: getattr(frame, family) for family in FAMILIES if getattr(frame, family).N}
            found = {name: getattr(particles, name) for name in ("position", "velocity", "mass", "charge", "image")}
            yield {name: values for name, values in found.items() if name == "position" or values.any()} | {
                "types": np.array(particles.types)[particles.typeid],
                "terms": {family: (np.array(each.types)[each.typeid], each.group) for family, each in groups.items()},
                "cell": cell,
                "origin": -0.5 * cell.sum(axis=0),
                "dimensions": int(frame.configuration.dimensions),
                "step": frame.configuration.step,
            }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    out = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    signal.alarm(PATIENCE)
    try:
        for message in globals()[sys.argv[1]](sys.argv[2]):
            signal.alarm(0)
            pickle.dump(message, out)
            out.flush()
            signal.alarm(PATIENCE)
    except Exception as error:
        pickle.dump({"error": f"{type(error).__name__}: {error}"[:300]}, out)
        out.flush()
