"""A last stage with no `steps`, whose length `hpccg coarsen` chooses."""

import pytest

from hpccg.states import planning

from support.cases import MELT, edited, report_in
from support.commands import cli, save

OPEN_ENDED = edited(
    MELT,
    ("steps = 240\n", ""),
    ("every = 10\nmapping", 'dynamics.method = "none"\nmapping'),
    ('trajectory = { file = "run.h5md", every = 20 }\n', ""),
    ("every = 100 }", "every = 1000 }"),
    ("steps = 200, budget", "steps = 0, budget"),
)


@pytest.mark.serial
def test_it_keeps_its_time_step_and_gets_a_length(folder, monkeypatch):
    monkeypatch.setattr(planning, "MOST_STEPS", 500)
    case = save(folder / "case.toml", OPEN_ENDED)
    cli("coarsen", case, "--out", folder)
    report = report_in(folder)
    assert (report["settings"]["fine_dt"], report["check"]["fine_steps"]) == (0.004, 500)
    cli("coarsen", case, "--out", folder, "--restart")
    assert report_in(folder) == report
    save(case, edited(OPEN_ENDED, ("dt = 0.004", "dt = 0.004\nsteps = 100000")))
    assert "has `steps`" in cli("coarsen", case, "--out", folder, "--restart", expect=2).err


@pytest.mark.parametrize("command", ["run", "map"])
def test_other_commands_need_its_steps(folder, command):
    case = save(folder / "case.toml", OPEN_ENDED)
    assert "stage[2].steps is missing" in cli(command, case, "--out", folder, expect=2).err
