"""The formats that MDAnalysis and gsd read for us."""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpccg.errors import InputError, SimulationError
from hpccg.io.formats.cells import upright_box
from hpccg.io.formats.frames import Body, Frames, Header
from hpccg.io.text import CutShortError
from hpccg.parallel.stop import holding_signals
from hpccg.system.box import Box
from hpccg.system.system import NAME_COLUMNS, index_names
from hpccg.system.units import STORED_UNITS

# The unit of length that each declares.
LENGTH_UNITS = {".xtc": "nm", ".tpr": "nm", ".pdb": "Angstrom", ".dcd": None, ".gsd": None}
# The signals by which a damaged file can end its reader. Any other came from outside.
CRASHES = (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE, signal.SIGILL, signal.SIGALRM)


def _messages(path: Path, suffix: str) -> Iterator[dict[str, Any]]:
    command = [sys.executable, "-P", Path(__file__).with_name("library_worker.py"), suffix[1:], path.absolute()]
    environment = os.environ | {"MPI4PY_RC_INITIALIZE": "0"}  # MDAnalysis imports h5py, and that MPI
    quiet = subprocess.DEVNULL
    with holding_signals():
        worker = subprocess.Popen(
            list(map(str, command)), stdin=quiet, stdout=subprocess.PIPE, stderr=quiet, env=environment
        )
    with worker:
        assert worker.stdout
        try:
            while True:
                yield pickle.load(worker.stdout)
        except (EOFError, pickle.UnpicklingError):
            status = worker.wait()
            if status < 0 and -status not in CRASHES:
                raise SimulationError(
                    f"the process that reads {path} was killed by signal {-status}. "
                    "If the job ran out of memory, give it more: rank 0 holds a whole frame of this format."
                ) from None
            if status:
                yield {"error": "the reader crashed"}
        finally:
            worker.kill()


def read_frames(path: Path, suffix: str) -> Frames:
    share, count = 0.0, 0
    for message in _messages(path, suffix):
        if "share" in message:
            share = message["share"]
        elif "error" in message:
            # A DCD's share counts its whole frames, and an XTC's its bytes.
            is_last = count and (share == 1 if suffix == ".dcd" else share + 2 * share / count > 1)
            raise (CutShortError if is_last else InputError)(
                f"{path} cannot be read as {suffix[1:].upper()} after {count} frames ({message['error']}). "
                "Is it damaged, or cut short?"
            )
        else:
            try:
                header, body = _frame(message, LENGTH_UNITS[suffix])
            except InputError as error:
                raise InputError(f"{path}, frame {count}: {error}") from None
            header.share, count = share, count + 1
            yield header, body


def _frame(message: dict[str, Any], length_unit: str | None) -> tuple[Header, Body]:
    columns: dict[str, Any] = {
        name: np.asarray(message[name], float) for name in ("position", "velocity", "mass", "charge") if name in message
    }
    if not all(np.isfinite(values).all() for values in columns.values()):
        raise InputError("a number is not finite. Is the file damaged?")
    count = len(columns["position"])
    if message["cell"] is None or not np.any(message["cell"]):
        box = Box([1.0] * 3, periodic=[False] * 3)
    else:
        box = upright_box(np.array(message["cell"], float), message.get("origin"))
    header = Header(
        box.with_dimensions(message.get("dimensions", 3)),
        count,
        int(message.get("step", 0)) % 2**62,
        float(message.get("time", 0.0)),
        length_unit and "real",
        length_unit,
        STORED_UNITS["gromacs"] if length_unit == "nm" else {},
        has_ids=False,
        has_single_times="time" in message,  # which only XTC has
        residues_as_molecules=message.get("residues_as_molecules", False),
    )
    columns |= {name: message[name] for name in ("molecule", "residue", "image") if name in message}
    columns |= {name: header.index_names(name, message[name]) for name in NAME_COLUMNS if name in message}
    columns |= {"id": np.arange(count) + 1, "type": header.index_types(message.get("types", np.ones(count, int)))}
    chunks: list[tuple[str, dict[str, Any]]] = [("particles", columns)]
    for family, (names, members) in message.get("terms", {}).items():
        header.term_types[family], kinds = index_names(names)
        chunks.append((family, {"rows": np.column_stack([kinds, members.astype(np.int64) + 1])}))
    return header, Body(iter(chunks))
