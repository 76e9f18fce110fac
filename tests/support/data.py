"""Public reference files, which are not part of the repository. Tests that read them skip when they are absent."""

import csv
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("HPCCG_TEST_DATA", ROOT.parent / "shared" / "data"))


def public(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is absent: set HPCCG_TEST_DATA")
    return DATA / name


def rows_of(name, wanted=lambda row: True):
    """The rows of a table of right answers, as parameters of a test."""
    if not (DATA / name).exists():
        return []
    with open(DATA / name) as file:
        rows = filter(wanted, csv.DictReader(file, delimiter="\t"))
        return [pytest.param(row, id=row.get("file", "row")) for row in rows]
