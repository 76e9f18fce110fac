"""Every key that a message or a piece of advice names is one that a case may have."""

import ast
import inspect
import json
import re
import runpy

import pytest

import hpccg
from hpccg.case.case import Case
from hpccg.parallel.launch import world

from support.cases import MELT, edited
from support.commands import cli, save
from support.data import ROOT

pytestmark = pytest.mark.serial
INNER_TABLES = {
    "output": "thermo trajectory checkpoint",
    "output.checkpoint": "file every",
    "stage.flow": "file sample_every",
    "output.thermo": "file every",
    "system.special": "lj coulomb",
    "coarsen.frames": "start stop stride",
    "coarsen.forces": "folder",
    "coarsen.forces.local_density": "cutoff degree first",
    "coarsen.forces.targets": "pairs bonds angles dihedrals impropers length_unit angle_unit",
    "force.coefficients": "file keyword",
    "kernel": "time_unit",  # of its own file
}
# What a class or a formula of the user's own has, a line of a data file, and a library.
NOT_KEYS = {"sample", "name", "and", "or", "if", "min", "max", "atoms", "mpich"}
NOT_KEYS |= {"charge_product", "crossterms", "n", "phase", "where"}  # in the coefficients and formulas of a force
IMPORTERS = {"gromacs", "importing", "reading", "openmm"}  # whose messages name the keys of other programs
FILE_SUFFIXES = {"data", "json", "toml", "h5", "html", "py"}


def case_keys():
    reference = runpy.run_path(str(ROOT / "tools" / "case_reference.py"))
    plain = zip(("", "system", "stage", "coarsen"), reference["PLAIN"].values(), strict=True)
    tables = {table: set(keys) for table, keys in plain}
    for table, kinds in reference["TABLES"].items():
        keys = tables.setdefault(table, {"kind", "method", *reference["ADDED"].get(table, ())})
        for function in kinds.values() if isinstance(kinds, dict) else [kinds]:
            keys.update(inspect.signature(function.__init__ if isinstance(function, type) else function).parameters)
    for table, keys in INNER_TABLES.items():
        tables.setdefault(table, set()).update(keys.split())
    return {f"{table}.{key}".lstrip(".") for table, keys in tables.items() for key in keys}


def python_names():
    """The public names, and the arguments and attributes of those."""
    names = set(hpccg.__all__)
    for thing in (getattr(hpccg, name) for name in hpccg.__all__):
        names |= set(dir(thing))
        if inspect.isfunction(function := getattr(thing, "__init__", None) if isinstance(thing, type) else thing):
            names |= inspect.signature(function).parameters.keys()
    return names


def messages():
    """Each text of the package that is no docstring, with {} for its fields."""
    for path in (ROOT / "hpccg").rglob("*.py"):
        if path.parent.name in IMPORTERS:
            continue
        nodes = list(ast.walk(ast.parse(path.read_text())))
        skipped = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        skipped |= {id(part) for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                parts = [
                    part.value if isinstance(part, ast.Constant) else f"{{{ast.unparse(part.value)}}}"
                    for part in node.values
                ]
                yield path.name, "".join(parts)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in skipped:
                yield path.name, node.value


def test_every_key_that_a_message_names_exists():
    keys, names, found = case_keys(), python_names(), []
    endings = {".".join(key.split(".")[k:]) for key in keys for k in range(key.count(".") + 1)}
    tables = "|".join({part for key in keys for part in key.split(".")[:-1]})
    for file, text in messages():
        for table in ("coarsen.forces", "coarsen.refine"):  # an inversion has its keys in either
            filled = re.sub(r"\{(self\.)?table\}", table, text)
            filled = re.sub(r"\{[^{}]*\}", "\0", filled)
            dotted = re.findall(rf"(?<![\w./\0-])(?:{tables})(?:\.[a-z_]+)+(?![\w\0])", filled) if " " in filled else []
            found += [(file, key) for key in dotted if key.rpartition(".")[2] not in FILE_SUFFIXES]
            found += [
                (file, key) for key in re.findall(r"`([a-z_]+)(?: = [^`]*)?`", filled) if key not in names | NOT_KEYS
            ]
    assert len(set(found)) > 40
    assert not (unknown := sorted({f"{key} in {file}" for file, key in found if key not in endings})), " ".join(unknown)


@pytest.mark.parametrize("table", ["refine", "forces"])
def test_the_advice_on_a_diverged_inversion_is_taken_by_its_own_table(folder, table):
    wild = "iterations = 4, steps = 200, tolerance = 0.0, damping = 40.0"
    fit = f'forces = {{ method = "ibi", cutoff = 2.7, spacing = 0.15, {wild} }}'
    if table == "refine":
        fit = f"forces = {{ cutoff = 2.7, spacing = 0.3 }}\nrefine = {{ {wild} }}"
    case = re.sub("forces = .*", fit, edited(MELT, ("steps = 200,", "steps = 0,")))
    cli("coarsen", save(folder / "case.toml", case), "--out", folder)
    (warning,) = [each for each in json.loads((folder / "report.json").read_text())["warnings"] if "diverged" in each]
    settings = re.findall(rf"`coarsen\.{table}\.(\w+ = [^`]*)`", warning)
    followed = Case(save(folder / "case.toml", case.replace("damping = 40.0", ", ".join(settings))), world()).coarsening
    inversion = followed.refine or followed.fit
    assert (inversion.damping, inversion.update) == (20.0, "plain")
