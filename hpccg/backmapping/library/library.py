"""The library, and its files in the folder fine/ of a model.

library.json describes the fine system, its forces and its run, or says why there is no library. fragments.npz has the
arrays of the templates. Any tables of the forces lie beside them.
"""

import io
import json
import zipfile
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from hpccg.backmapping.library.measures import Measured
from hpccg.backmapping.library.template import Template
from hpccg.errors import InputError
from hpccg.io.checkpoint.facts import plain

FORMAT_VERSION = 1
DESCRIPTION, ARRAYS = "library.json", "fragments.npz"
GET_ONE = (
    "Run `hpccg coarsen` on the fine case again, into a new folder. A short run with the same mapping will do, and its "
    "folder model/fine may be copied into this model."
)


@dataclass
class FineSystem:
    """What a `System` knows besides its columns. The types have the names that a data file gives them.

    Attributes:
        size, lengths, spacing: of the fine run.
        left_out: the number of atoms of each type in molecules with no site.
        by_id: whether the molecules of the sites are told by their ids, and not by their bonds.
    """

    units: str
    dimensions: int
    types: list[str]
    names: dict[str, list[str]]
    term_types: dict[str, list[str]]
    ties: dict[str, list[Any]]
    coefficients: dict[str, dict[str, Any]]
    special: dict[str, list[float]]
    size: int
    lengths: list[float]
    spacing: float
    site_types: list[str]
    left_out: dict[str, int]
    by_id: bool


@dataclass
class FineRun:
    """`forces`, `constraints` and `thermostat` are tables of a case. `dropped` names the forces that were not kept."""

    temperature: float
    dt: float
    forces: list[dict[str, Any]]
    constraints: dict[str, Any]
    thermostat: dict[str, Any]
    dropped: list[str]


@dataclass
class Library:
    """All that is needed to give sites their atoms.

    Attributes:
        closest: for each pair of types, the least distance that was seen between atoms that are not bonded.
        measured: the fine run's energy and RDFs, unless some of its molecules have no site.
        tables: the text of each file that the forces name.
    """

    system: FineSystem
    run: FineRun
    templates: list[Template]
    closest: NDArray
    measured: Measured | None
    tables: dict[str, str]

    def files(self) -> dict[str, bytes]:
        arrays = {"closest": self.closest}
        for k, template in enumerate(self.templates):
            arrays |= {f"{k}/atoms/{name}": values for name, values in template.atoms.items()}
            arrays |= {f"{k}/terms/{family}": rows for family, rows in template.terms.items()}
            arrays |= {f"{k}/{name}": getattr(template, name) for name in ("site_types", "site_bonds", "samples")}
        packed = io.BytesIO()
        np.savez_compressed(packed, **arrays)  # type: ignore[arg-type]
        description = {
            "system": asdict(self.system),
            "run": asdict(self.run),
            "counts": [template.count for template in self.templates],
            "measured": self.measured and asdict(self.measured),
            "tables": list(self.tables),
        }
        tables = {name: text.encode() for name, text in self.tables.items()}
        return tables | {ARRAYS: packed.getvalue()} | _description(description)


def _description(entries: dict[str, Any]) -> dict[str, bytes]:
    return {DESCRIPTION: json.dumps(plain({"format_version": FORMAT_VERSION} | entries), indent=1).encode() + b"\n"}


def files_of_no_library(reason: str) -> dict[str, bytes]:
    return _description({"absent": reason})


def _template(arrays: dict[str, NDArray], number: int, count: int) -> Template:
    def group(name: str) -> dict[str, NDArray]:
        prefix = f"{number}/{name}/"
        return {key.removeprefix(prefix): values for key, values in arrays.items() if key.startswith(prefix)}

    site_types, site_bonds, samples = (arrays[f"{number}/{name}"] for name in ("site_types", "site_bonds", "samples"))
    return Template(group("atoms"), group("terms"), site_types, site_bonds, count, samples)


def _library(files: dict[str, bytes], folder: Path) -> Library:
    description = json.loads(files[DESCRIPTION])
    if description["format_version"] > FORMAT_VERSION:
        raise InputError(f"{folder / DESCRIPTION} was written by a newer hpccg. Upgrade to read it.")
    if "absent" in description:
        raise InputError(f"the model in {folder.parent} has no library of fragments, since {description['absent']}.")
    with np.load(io.BytesIO(files[ARRAYS]), allow_pickle=False) as packed:
        arrays = dict(packed)
    return Library(
        msgspec.convert(description["system"], FineSystem),
        msgspec.convert(description["run"], FineRun),
        [_template(arrays, number, count) for number, count in enumerate(description["counts"])],
        arrays["closest"],
        msgspec.convert(description["measured"], Measured | None),
        {name: files[name].decode() for name in description["tables"]},
    )


def read_library(files: dict[str, bytes], folder: Path) -> Library:
    """From the contents of the files of `folder`, which is a model's fine/."""
    if DESCRIPTION not in files:
        raise InputError(
            f"the model in {folder.parent} has no library of fragments, which earlier releases did not keep. {GET_ONE}"
        )
    try:
        return _library(files, folder)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, EOFError, msgspec.MsgspecError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"the library in {folder} is damaged or incomplete ({error}). {GET_ONE}") from None
