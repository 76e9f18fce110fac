"""The job scripts, with real processes under mpiexec. The tests play the part of Slurm."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support.cases import MELT, assert_same_results, edited
from support.commands import ENVIRONMENT, MPIEXEC, launch, save
from support.data import ROOT

pytestmark = [pytest.mark.serial, pytest.mark.alone, pytest.mark.skipif(not MPIEXEC, reason="there is no mpiexec")]


def submit(folder, script, *arguments, launcher=f"{MPIEXEC} -n 2", **variables):
    save(folder / "scontrol", '#!/bin/sh\necho "$@" >>requests\n').chmod(0o755)
    variables |= {"HPCCG": str(Path(sys.executable).with_name("hpccg")), "HPCCG_LAUNCHER": launcher}
    environment = ENVIRONMENT | variables | {"PATH": f"{folder}:{ENVIRONMENT['PATH']}", "SLURM_JOB_ID": "77"}
    return subprocess.Popen(["bash", ROOT / "jobscripts" / script, *arguments], cwd=folder, env=environment)


def test_the_warning_of_a_time_limit_gives_a_checkpoint_and_a_requeue(folder):
    save(folder / "case.toml", edited(MELT, ("steps = 240", "steps = 3000")))
    job = submit(folder, "requeue.sbatch", "run", "case.toml", "out")
    while not (folder / "out" / "state.h5").exists() and job.poll() is None:
        time.sleep(0.005)
    job.send_signal(signal.SIGUSR1)
    assert job.wait() == 75
    assert submit(folder, "requeue.sbatch", "run", "case.toml", "out").wait() == 0
    assert submit(folder, "requeue.sbatch", "run", "absent.toml", "out").wait() == 2
    assert (folder / "requests").read_text() == "requeue 77\n"
    launch(2, "run", folder / "case.toml", "--out", folder / "unbroken")
    assert_same_results(folder / "out", folder / "unbroken")


KILLING_SRUN = """#!/bin/sh
# As at a site with KillOnBadExit=1, where the first rank to exit with 75 has the others killed.
case "$*" in *--kill-on-bad-exit=0*) exit 75 ;; *) exit 137 ;; esac
"""


def test_a_stop_is_requeued_at_a_site_that_kills_on_a_bad_exit(folder):
    save(folder / "srun", KILLING_SRUN).chmod(0o755)
    save(folder / "melt.toml", "@VALUE@")
    task = {"SLURM_ARRAY_JOB_ID": "77", "SLURM_ARRAY_TASK_ID": "0"}
    assert submit(folder, "sweep.sbatch", "run", "melt.toml", "out", "1", launcher="", **task).wait() == 75
    assert (folder / "requests").read_text() == "requeue 77_0\n"
    assert submit(folder, "requeue.sbatch", "run", "melt.toml", "out", launcher="").wait() == 75


def test_a_task_of_a_sweep_runs_its_own_value(folder):
    save(folder / "melt.toml", edited(MELT, ("temperature = 1.0", "temperature = @VALUE@")))
    assert submit(folder, "sweep.sbatch", "run", "melt.toml", "out", "0.5", "1.25", SLURM_ARRAY_TASK_ID="1").wait() == 0
    first_row = (folder / "out" / "1.25" / "thermo.csv").read_text().splitlines()[1]
    assert float(first_row.split(",")[3]) == pytest.approx(1.5 * 239 * 1.25)


def test_the_scaling_run_times_each_rank_count(folder):
    save(folder / "case.toml", MELT)
    assert submit(folder, "scaling.sbatch", "case.toml", "out", launcher=MPIEXEC, SLURM_NTASKS="3").wait() == 0
    rows = [line.split(",") for line in (folder / "out" / "scaling.csv").read_text().splitlines()]
    assert [row[0] for row in rows] == ["ranks", "1", "2", "3"] and rows[1][2] == "1.00"
