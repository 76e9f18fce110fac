"""Slurm's variables, which every descendant of a task inherits."""

import os

import pytest

from hpccg.errors import InputError
from hpccg.parallel import launch
from hpccg.parallel.comm import Comm

from support.commands import cli

pytestmark = pytest.mark.serial

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_TASK_PID": "1"}


@pytest.fixture
def join(monkeypatch):
    """Gives a function that joins a job under these variables. It returns the sizes that MPI was started for."""

    def join(variables):
        started = []
        for name in (*launch.SIZE_VARIABLES, *launch.RANK_VARIABLES, *STEP, "SLURM_PTY_PORT"):
            monkeypatch.delenv(name, raising=False)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        monkeypatch.delitem(launch.sys.modules, "mpi4py.MPI", raising=False)
        monkeypatch.setattr(launch, "mpi_library", lambda: "a stand-in")
        monkeypatch.setattr(launch, "_start_mpi", lambda size: started.append(size) or Comm())
        launch.world.__wrapped__()
        return started

    return join


@pytest.mark.parametrize("variables", [{"SLURM_STEP_NUM_TASKS": "4"}, STEP | {"SLURM_PTY_PORT": "4000"}])
def test_an_inherited_size_starts_no_mpi(join, variables):
    assert join(variables) == []


def test_a_task_that_srun_started_must_find_all_the_others(join):
    assert join(STEP | {"SLURM_PROCID": "2", "SLURM_TASK_PID": str(os.getpid())}) == [4]
    assert launch.launched_rank() == 2


@pytest.mark.parametrize("task", ["0", "2"])
def test_the_child_of_a_task_looks_for_others_and_may_run_alone(join, messages, task):
    assert join(STEP | {"SLURM_PROCID": task}) == [None]
    assert launch.launched_rank() == 0
    assert ("task 2 of this Slurm step runs alone" in messages()) == (task == "2")


def test_the_version_needs_no_mpi(monkeypatch):
    def refuse():
        raise InputError("MPI cannot start")

    monkeypatch.setattr("hpccg.cli.main.world", refuse)
    assert cli("--version").out.startswith("hpccg ")
