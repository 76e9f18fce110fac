"""Write a set-up as a case, with its system and its large tables beside it."""

import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from hpccg.errors import InputError
from hpccg.interop.importing.mapping import MappingChoice
from hpccg.interop.importing.notes import printable
from hpccg.interop.importing.setup import ForceTable, SetUp, Table
from hpccg.io.files import write_text, writing
from hpccg.io.formats.lammps_data import write_data

CASE_FILE, SYSTEM_FILE = "case.toml", "system.data"
MOST_ROWS = 12  # of coefficients in the case itself
DIGITS = 12  # which hides the rounding of a change of units
LONGEST_LINE = 120


def _key(name: object) -> str:
    return str(name) if re.fullmatch(r"[A-Za-z0-9_-]+", str(name)) else tomlkit.string(str(name)).as_string()


def _value(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        entries = ", ".join(f"{_key(name)} = {_value(entry)}" for name, entry in value.items())
        return f"{{ {entries} }}" if entries else "{}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, float):
        return repr(float(f"{value:.{DIGITS}g}") + 0.0)
    return tomlkit.item(value).as_string()


def table_lines(table: Table, prefix: str = "") -> list[str]:
    """A line for each key. An inner table that is too long for one line gets dotted keys."""
    lines = []
    for name, value in table.items():
        line = f"{prefix}{_key(name)} = {_value(value)}"
        if isinstance(value, Mapping) and len(line) > LONGEST_LINE:
            lines += table_lines(dict(value), f"{prefix}{_key(name)}.")
        else:
            lines.append(line)
    return lines


def _comment(text: str) -> str:
    return f"# {printable(text)}"


def _force_lines(force: ForceTable, files: dict[str, str]) -> list[str]:
    """If its coefficients are many, they are added to `files`."""
    lines = ["[[force]]", *table_lines({"kind": force.kind} | force.options)]
    rows = [f"{_key(name)} = {_value(entry)}" for name, entry in force.coefficients.items()]
    is_small = len(rows) <= MOST_ROWS and all(len(row) <= 2 * LONGEST_LINE for row in rows)
    if is_small:
        return lines + [f"coefficients.{row}" for row in rows]
    name, copies = f"{force.kind}.toml", 1
    while name in files:
        copies += 1
        name = f"{force.kind}-{copies}.toml"
    files[name] = "\n".join([_comment(f"The coefficients of the force {force.kind} of {CASE_FILE}."), *rows, ""])
    return [*lines, f"coefficients = {_value(name)}"]


def _stage_blocks(set_up: SetUp, is_coarsened: bool) -> list[list[str]]:
    blocks = [
        ["[[stage]]", *table_lines({"steps": stage.steps, "dt": stage.dt} | stage.options)] for stage in set_up.stages
    ]
    if is_coarsened and blocks:
        blocks[-1][1] = _comment(f"{blocks[-1][1]}    # as in the set-up. Without it, `hpccg coarsen` chooses.")
    return blocks


def _coarsen_lines(set_up: SetUp, mapping: MappingChoice) -> list[str]:
    lines = ["[coarsen]", *table_lines({"mapping": mapping.table})]
    if set_up.temperature:
        lines += table_lines({"temperature": set_up.temperature})
    return [*lines, _comment('trajectory = "md.trr"    # to fit a run that you have, in place of a new one')]


def case_files(set_up: SetUp, mapping: MappingChoice | None) -> dict[str, str]:
    """The text of the case and of the tables beside it, by the name of the file."""
    files = dict(set_up.files)
    sources = ", ".join(path.name for path in set_up.sources)
    heading = [_comment(f"Imported from {sources}." if sources else "Imported.")]
    blocks = [
        heading + table_lines({"units": set_up.system.units.name} | set_up.top_keys),
        ["[system]", *table_lines({"file": SYSTEM_FILE} | set_up.system_keys)],
        *(_force_lines(force, files) for force in set_up.forces),
        *_stage_blocks(set_up, mapping is not None),
    ]
    output = dict(set_up.output)
    if mapping:
        blocks.append(_coarsen_lines(set_up, mapping))
        output.pop("trajectory", None)  # the fit is made during the run
    if output:
        blocks.append(["[output]", *table_lines(output)])
    if remarks := set_up.notes.lines():
        blocks.append(list(map(_comment, remarks)))
    files[CASE_FILE] = "\n\n".join("\n".join(block) for block in blocks) + "\n"
    return files


def _claim(paths: list[Path], inputs: list[Path], overwrite: bool) -> None:
    read = {path.resolve() for path in inputs}
    for path in paths:
        if path.resolve() in read:
            raise InputError(f"the import would replace {path}, which is one of its inputs. Choose another --out.")
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} is there already. Replace it with --overwrite, or choose another --out.")


def write_case(set_up: SetUp, out: Path, mapping: MappingChoice | None = None, overwrite: bool = False) -> Path:
    """Write the files, on this rank alone. Returns the path of the case."""
    set_up.notes.raise_refusals()
    if mapping and not set_up.temperature:
        raise InputError("--mapping needs a temperature, but the set-up has none. Give it a thermostat.")
    files = case_files(set_up, mapping)
    given = mapping.files if mapping else {}
    copies = {out / name: path for name, path in given.items() if (out / name).resolve() != path.resolve()}
    paths = [out / CASE_FILE, out / SYSTEM_FILE, *(out / name for name in files), *copies]
    _claim(paths, [*set_up.sources, *set_up.inputs, *given.values()], overwrite)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        (out / CASE_FILE).unlink(missing_ok=True)  # so that a failure leaves no old case beside new tables
        for copy, original in copies.items():
            shutil.copyfile(original, copy)
    write_data(set_up.system, out / SYSTEM_FILE)
    for name, text in files.items():  # the case is the last
        write_text(out / name, text)
    return out / CASE_FILE


def mark_as_wrong(case: Path, reason: str) -> None:
    """Put a warning at the top of a case that failed its check."""
    write_text(case, _comment(f"DO NOT RUN THIS CASE AS IT IS: {reason}") + "\n" + case.read_text(encoding="utf-8"))
