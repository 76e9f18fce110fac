"""Every key of the case reference is set in one of the files in `cases`, and every one of those files is run.

A file begins with its command, as `# hpccg run`. A line `# after NAME` has that case run first, whose output is then in
the folder NAME. Inputs lie beside the cases, or are written there by the `write_inputs(folder)` of any `*_inputs.py`.

A key counts only where it has another value than its default, and in a table that names its kind. Kinds that share a
constructor share its keys, so one of them is enough for each key; but every kind must be run.
"""

import csv
import math
import re
import runpy
import shutil
import tomllib
from pathlib import Path

import pytest

from hpccg.model.term import TERMS
from hpccg.targets.target import TARGETS

from support.commands import cli

pytestmark = pytest.mark.serial

FOLDER = Path(__file__).parent / "cases"
CASES = {path.stem: path.read_text() for path in sorted(FOLDER.glob("*.toml"))}
REFERENCE = runpy.run_path(str(Path(__file__).parents[2] / "tools" / "case_reference.py"))


def tables_at(values, dotted):
    """All the tables of a case under this name, of which there are several if it is repeated."""
    tables = [values]
    for key in filter(None, dotted.split(".")):
        inner = [table[key] for table in tables if key in table]
        tables = [each for entry in inner for each in (entry if isinstance(entry, list) else [entry])]
    return [table for table in tables if isinstance(table, dict)]


def is_set(table, key):
    default = tomllib.loads(f"value = {key.default.strip('`')}") if key.default.startswith("`") else {}
    return key.name in table and table[key.name] != default.get("value")


def keys_left_out(texts):
    cases, missing = [tomllib.loads(text) for text in texts], []

    def tables_named(name):
        return [table for case in cases for table in tables_at(case, name)]

    for name, keys in REFERENCE["PLAIN"].items():
        missing += [f"{name}.{key}".lstrip(".") for key in keys if not any(key in each for each in tables_named(name))]
    for name in REFERENCE["TABLES"]:
        kinds, selector, constructor = (
            REFERENCE["kinds_of"](name),
            REFERENCE["selector_of"](name),
            REFERENCE["constructor"],
        )
        by_kind = {kind: [each for each in tables_named(name) if kind in (None, each.get(selector))] for kind in kinds}
        for kind, function in kinds.items():
            label = f"{name}[{kind}]" if kind else name
            if not by_kind[kind]:
                missing.append(label)
                continue
            alike = [
                each for other in kinds if constructor(kinds[other]) is constructor(function) for each in by_kind[other]
            ]
            for key in REFERENCE["keys_of"](name, function):
                if not any(is_set(table, key) for table in alike):
                    missing.append(f"{label}.{key.name}")
    if not any("folder" in table for table in tables_named("coarsen.forces")):
        missing.append("coarsen.forces[model].folder")
    return missing


def test_every_key_of_the_reference_is_set_by_a_case():
    missing = keys_left_out(CASES.values())
    assert not missing, f"Set these keys in a case in {FOLDER}:\n" + "\n".join(missing)


def test_a_key_that_is_only_mentioned_or_left_at_its_default_is_missed():
    case = """# skin = 0.3
        [[stage]]
        thermostat = { kind = "nose-hoover", temperature = 1.0, tau = 1.0, chain = 3, types = ["A"] }
    """
    missing = set(keys_left_out([case]))
    assert {"skin", "stage.thermostat[nose-hoover].chain", "stage.thermostat[bussi]", "stage.barostat"} <= missing
    assert not {"stage", "stage.thermostat", "stage.thermostat[nose-hoover].types"} & missing


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a case once, after those that it needs, and returns the folder of its output."""
    folder, done = shutil.copytree(FOLDER, tmp_path_factory.mktemp("keys") / "cases"), set()
    for script in sorted(folder.glob("*_inputs.py")):
        runpy.run_path(str(script))["write_inputs"](folder)

    def run_once(name):
        if name not in done:
            for earlier in re.findall(r"^# after (\S+)$", CASES[name], re.MULTILINE):
                run_once(earlier)
            command = re.match(r"# hpccg (run|coarsen|map|field)\n", CASES[name])
            assert command, f"{name}.toml must begin with its command, such as `# hpccg run`"
            cli(command[1], folder / f"{name}.toml", "--out", folder / name)
            done.add(name)
        return folder / name

    return run_once


@pytest.fixture
def _forget_plugins():
    """Or the terms and targets that they define would be known to later tests."""
    before = dict(TERMS), dict(TARGETS)
    yield
    for known, entries in zip((TERMS, TARGETS), before, strict=True):
        known.clear()
        known.update(entries)


@pytest.mark.usefixtures("_forget_plugins")
@pytest.mark.parametrize("name", CASES)
def test_the_case_runs_and_writes_what_it_names(run, name):
    out, case = run(name), tomllib.loads(CASES[name])
    for table in ("output.thermo", "output.trajectory", "output.checkpoint", "stage.profile", "stage.flow"):
        for each in tables_at(case, table):
            assert "file" not in each or (out / each["file"]).stat().st_size
    for each in tables_at(case, "output.thermo"):
        rows = list(csv.reader((out / each["file"]).read_text().splitlines()))[1:]
        assert len(rows) > 1 and all(math.isfinite(float(value)) for row in rows for value in row)
    results = {"coarsen": "report.json", "map": "mapped.h5md", "field": "field.json"}
    command = CASES[name].split()[2]
    assert command == "run" or (out / results[command]).stat().st_size
