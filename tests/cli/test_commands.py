import os
import pty
import re
import subprocess
import sys

import numpy as np
import pytest

import hpccg
from hpccg.case.case import Case
from hpccg.cli.main import seconds

from support import reference
from support.cases import MELT, edited
from support.commands import cli, save
from support.data import ROOT
from support.systems import jittered


def test_energy_takes_coefficients_from_the_data_file_and_finds_inputs_beside_the_case(comm, folder):
    box, position = hpccg.Box([6.0] * 3), jittered([6.0] * 3)
    hpccg.write(hpccg.System.from_arrays(box, position, comm=comm), folder / "fluid.data")
    save(folder / "fluid.data", (folder / "fluid.data").read_text() + "\nPair Coeffs # lj/cut\n\n1 0.7 0.9\n")
    case = save(folder / "case.toml", 'system.file = "fluid.data"\n[[force]]\nkind = "lj"\ncutoff = 2.5\n')
    save(folder / "forces", "old lines\n" * 500)
    answer = cli("energy", case, "--json", "--forces", folder / "forces").json()
    energy, forces, virial = reference.pair_sum(
        position, box, 2.5, lambda r, i, j: reference.lennard_jones(r, 0.7, 0.9)
    )
    assert (answer["potential"], answer["terms"]["lj"], answer["kinetic"]) == pytest.approx(
        (energy, energy, 0), rel=1e-12
    )
    assert answer["pressure"] == pytest.approx(virial.trace() / 3 / 216, rel=1e-12)
    np.testing.assert_allclose(np.loadtxt(folder / "forces"), np.column_stack([np.arange(1, 126), forces]), atol=1e-12)


def test_step_and_time_count_on_across_stages_and_a_checkpoint_converts(comm, folder):
    cli("run", save(folder / "case.toml", MELT), "--out", folder)
    assert (
        (folder / "thermo.csv").read_text().startswith("step,time,temperature,kinetic,potential,total,pressure\n0,0.0,")
    )
    log = np.genfromtxt(folder / "thermo.csv", delimiter=",", names=True)
    assert log["step"].tolist() == list(range(0, 301, 10))
    np.testing.assert_allclose(log["time"], np.interp(log["step"], [0, 60, 300], [0, 0.18, 1.14]), rtol=1e-14)
    cli("convert", folder / "state.h5", folder / "end.data")
    case = edited(
        MELT,
        ('build = { kind = "chains", count = 40, length = 6, density = 0.7 }\ntemperature = 1.0', 'file = "end.data"'),
    )
    answer = cli("energy", save(folder / "end.toml", case), "--json").json()
    assert (answer["potential"], answer["kinetic"]) == pytest.approx(
        (log["potential"][-1], log["kinetic"][-1]), rel=1e-13
    )


def test_every_example_is_listed_and_is_a_valid_case(comm, folder):
    names = [line.split()[0] for line in cli("example").out.splitlines()]
    assert "stars" in names
    for name in names:
        cli("example", name, "--out", folder / name)
        assert Case(folder / name / "case.toml", comm).coarsening
    assert "--overwrite" in cli("example", "lj", "--out", folder / "stars", expect=2).err


def test_doctor_counts_the_ranks(comm):
    answer = cli("doctor", "--json").json()
    assert answer.keys() >= {"mpi", "parallel_hdf5", "petsc", "simd"} and answer["ranks"] == comm.size


@pytest.mark.serial
@pytest.mark.parametrize(
    "text, total", [("90", 90), ("1.5h", 5400), ("11:45:00", 42300), ("2-00:00:01", 172801), ("5:00", 300)]
)
def test_lengths_of_time(text, total):
    assert seconds(text) == total


@pytest.mark.serial
@pytest.mark.parametrize("on_terminal", [False, True])
def test_progress_is_a_bar_on_a_terminal_and_plain_lines_in_a_log(folder, on_terminal):
    case = save(folder / "case.toml", edited(MELT, ("steps = 240", "steps = 100_000_000")).partition("[output]")[0])
    ours, theirs = pty.openpty() if on_terminal else os.pipe()
    command = [sys.executable, "-m", "hpccg", "run", case, "--out", folder]
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as job:
        os.close(theirs)
        shown = b""
        while b" left" not in shown and (more := os.read(ours, 4096)):
            shown += more
        job.kill()
    os.close(ours)
    assert re.search(rb"stage 2 of 2.*%.*\d:\d\d:\d\d left", shown)
    assert (b"\x1b[" in shown) == on_terminal


@pytest.mark.serial
def test_the_manual_lists_every_public_name():
    manual = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in hpccg.__all__ if f"`{name}" not in manual] == []


@pytest.mark.serial
def test_the_scripts_in_the_manual_run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.DOTALL)), {})
    assert 0 < float(capsys.readouterr().out.split()[-1]) < 1  # the speed of a star of 13 beads
