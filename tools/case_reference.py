"""Write docs/case-reference.md from the classes that read a case. A test fails while the page is out of date."""

import collections.abc
import inspect
import re
import textwrap
import types
import typing
from pathlib import Path

import hpccg
from hpccg.case.case import COARSEN_KEYS, TOP_KEYS
from hpccg.case.fits import FITS, REFINEMENTS
from hpccg.case.mappings import MAPPINGS
from hpccg.case.stage import FLOWS, STAGE_KEYS, STAND_INS, THERMOSTATS, sampling_key
from hpccg.case.system import BUILDERS, SYSTEM_KEYS
from hpccg.model.force_tables import FORCES

PAGE = Path(__file__).parent.parent / "docs" / "case-reference.md"
NOT_KEYS = {"self", "comm", "overwrite", "path", "checkpoint"}
WORDS = {int: "whole number", float: "number", str: "text", bool: "true or false"}
PLAIN = {"": TOP_KEYS, "system": SYSTEM_KEYS, "stage": STAGE_KEYS, "coarsen": COARSEN_KEYS}
TITLES = {"": "the top level", "system": "`[system]`", "stage": "`[[stage]]`", "coarsen": "`[coarsen]`"}
TABLES = {
    "system.build": BUILDERS,
    "constraints": hpccg.Constraints,
    "force": FORCES,
    "stage.thermostat": THERMOSTATS,
    **{f"stage.{key}": kind for key, kind in STAND_INS.items()},
    "stage.barostat": hpccg.Barostat,
    "stage.flow": FLOWS,
    "stage.profile": hpccg.Profile,
    "output.trajectory": hpccg.TrajectoryWriter,
    "coarsen.mapping": MAPPINGS,
    "coarsen.forces": FITS,
    "coarsen.refine": REFINEMENTS,
    "coarsen.dynamics": hpccg.Dynamics,
    "coarsen.charges": hpccg.SiteCharges,
    "coarsen.check": hpccg.Check,
    "field_theory": hpccg.FieldTheory,
}
FILES = {"file": "text", "every": "whole number"}
ADDED = {"stage.profile": FILES, "output.trajectory": FILES, "field_theory": {"steps": WORDS[int]}}
GIVEN_ELSEWHERE = {
    "field_theory": {"forces", "units", "seed"},
    "coarsen.refine": {"targets", "terms"},
    "output.trajectory": {"file"},
}
FILE_KEYS = {("constraints", "distances"), ("force", "file")}  # Python passes something else for these
EVERY_FORCE = """Every force also takes a `name`, under which its energy is reported, and its `coefficients` may be the
name of a file. See [Forces](forces.md)."""
GIVEN_MODEL = """### `method = "model"`

Judges a saved model, and fits no forces.

| key | value | default | meaning |
|---|---|---|---|
| `folder` | text | required | the model's folder. |"""


class Key(typing.NamedTuple):
    name: str
    words: str
    default: str  # as TOML, in backticks
    meaning: str = ""


def in_words(hint) -> str:
    origin = typing.get_origin(hint)
    if origin in (types.UnionType, typing.Union):
        words = [in_words(each) for each in typing.get_args(hint) if each is not type(None)]
        return ", or ".join(dict.fromkeys(words))
    if origin in (list, tuple, collections.abc.Sequence):
        return "list"
    return "file" if hint is hpccg.MemoryKernel else WORDS.get(hint, "table")


def in_toml(default) -> str:
    if default is inspect.Parameter.empty:
        return "required"
    if default is None or default == ():
        return ""
    shown = list(default) if isinstance(default, tuple) else default
    return "`" + repr(shown).replace("'", '"').replace("True", "true").replace("False", "false") + "`"


def added_rows(table: str, function) -> list[Key]:
    """The keys that the case reads beside the arguments of the class."""
    if table != "stage.flow":
        return [Key(name, words, "") for name, words in ADDED.get(table, {}).items()]
    key = sampling_key(function)
    usual = "" if key == "every" else " By default, `every`."
    return [
        Key("file", WORDS[str], "", "the JSON file of the profile and the viscosity."),
        Key(key, WORDS[int], "", f"steps between their samples.{usual}"),
    ]


def constructor(function):
    return function.__init__ if isinstance(function, type) else function


def keys_of(table: str, function) -> list[Key]:
    _, *rest = re.split(r"\n\n(?=Args:|Attributes:)", inspect.getdoc(function) or "")
    listed = re.findall(r"^    (\w[\w, ]*): (.*(?:\n {8}.*)*)", "".join(p for p in rest if p.startswith("Args")), re.M)
    meanings = {name: " ".join(text.split()) for names, text in listed for name in names.split(", ")}
    called = constructor(function)
    hints, skipped = typing.get_type_hints(called), NOT_KEYS | GIVEN_ELSEWHERE.get(table, set())
    keys = []
    for name, parameter in inspect.signature(called).parameters.items():
        if (table, name) in FILE_KEYS:
            keys.append(Key(name, "file", "", meanings.get(name, "")))
        elif name not in skipped:
            keys.append(Key(name, in_words(hints[name]), in_toml(parameter.default), meanings.get(name, "")))
    return keys + added_rows(table, function)


def kinds_of(table: str) -> dict:
    """The classes or functions that read a table, by its kind; or under None, if it has no kinds."""
    return TABLES[table] if isinstance(TABLES[table], dict) else {None: TABLES[table]}


def selector_of(table: str) -> str:
    return "method" if TABLES[table] in (FITS, REFINEMENTS) else "kind"


def describe(table: str, function) -> str:
    rows = [
        (f"`{key.name}`", key.words, key.default, key.meaning.replace("|", "\\|")) for key in keys_of(table, function)
    ]
    opening = " ".join((inspect.getdoc(function) or "").split("\n\n")[0].split()).replace(" Collective.", "")
    if hasattr(hpccg, function.__name__):
        opening = f"`hpccg.{function.__name__}`. {opening}"
    return "\n".join(
        [textwrap.fill(opening, 120), "", "| key | value | default | meaning |"]
        + ["|---" * 4 + "|", *(f"| {' | '.join(row)} |" for row in rows)]
    )


def page() -> str:
    parts = [
        "# Case-file reference",
        "`tools/case_reference.py` writes this page from the code that reads a case. [Case files](case-files.md) and\n"
        "[Coarse-graining](coarsening.md) explain the keys. Each inner table takes the arguments of a Python class.",
        "| table | keys |\n|---|---|\n"
        + "\n".join(f"| {TITLES[name]} | {', '.join(f'`{key}`' for key in keys)} |" for name, keys in PLAIN.items()),
    ]
    for table, kinds in TABLES.items():
        parts.append(f"## `{table}`")
        if table == "force":
            parts.append(EVERY_FORCE)
        for kind, function in kinds_of(table).items():
            if kind:
                parts.append(f'### `{selector_of(table)} = "{kind}"`')
            parts.append(describe(table, function))
        if kinds is FITS:
            parts.append(GIVEN_MODEL)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
