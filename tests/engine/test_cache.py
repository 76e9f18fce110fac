"""The cache of compiled code, on a copy of the package."""

import shutil

import pytest

from support.commands import Job, launch
from support.data import ROOT

pytestmark = pytest.mark.serial
SCRIPT = """
import numpy as np
from hpccg.compiled import random
print(random.uniforms(0, np.array([0]))[0, 0], sum(random._fill.stats.cache_misses.values()), random.__file__)
"""


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(ROOT / "hpccg", tmp_path / "hpccg", ignore=shutil.ignore_patterns("__pycache__"))
    environment = {"HPCCG_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    return {"cwd": tmp_path, "environment": environment}


def answer(outcome, copy):
    number, compiled, source = outcome.out.split()
    assert source.startswith(str(copy["cwd"]))
    return float(number), int(compiled)


def test_of_many_processes_one_compiles_and_the_package_is_not_written_to(copy):
    before = sorted((copy["cwd"] / "hpccg").rglob("*"))
    numbers, compiled = zip(
        *(answer(job.finish(), copy) for job in [Job(1, "-c", SCRIPT, **copy) for _ in range(4)]), strict=True
    )
    assert len(set(numbers)) == 1 and sum(compiled) == 1
    assert sorted((copy["cwd"] / "hpccg").rglob("*")) == before


def test_an_edit_to_a_callee_in_another_file_and_a_damaged_cache_are_noticed(copy):
    right, _ = answer(launch(1, "-c", SCRIPT, **copy), copy)
    (cached,) = (copy["cwd"] / "cache" / "hpccg").glob("_fill-*")
    cached.write_bytes(cached.read_bytes()[:-100])
    assert answer(launch(1, "-c", SCRIPT, **copy), copy) == (right, 1)
    callee = copy["cwd"] / "hpccg" / "compiled" / "vector.py"
    callee.write_text(callee.read_text().replace("builder.fsub", "builder.fadd"))
    assert answer(launch(1, "-c", SCRIPT, **copy), copy) == (pytest.approx(right + 2), 1)


def test_with_no_folder_to_write_to_it_still_runs(copy):
    blocked = str(copy["cwd"] / "hpccg" / "version.py")  # not a folder, even for root
    copy["environment"] |= {"HPCCG_CACHE_DIR": blocked, "XDG_CACHE_HOME": blocked}
    script = f"import tempfile; tempfile.tempdir = {blocked!r}\n{SCRIPT}"
    assert answer(launch(1, "-c", script, **copy), copy)[1] == 1
