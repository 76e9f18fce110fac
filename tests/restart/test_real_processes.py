"""Jobs that are killed, signalled, moved to other ranks or run out of disk."""

import resource
import shutil
import signal
import time

import numpy as np
import pytest

from hpccg.io import hdf5

from support.cases import MELT, assert_same_results, edited, report_in, results_in
from support.commands import MPIEXEC, Job, cli, launch, save
from support.data import ROOT

pytestmark = [pytest.mark.serial, pytest.mark.alone]
ENDLESS = edited(MELT, ("steps = 240", "steps = 100_000_000"))


def logged_step(folder):
    lines = (folder / "thermo.csv").read_text().splitlines()[1:-1] if (folder / "thermo.csv").exists() else []
    return int(lines[-1].split(",")[0]) if lines else -1


def checkpoint_step(path):
    with hdf5.open_file(path) as file:
        return int(file.attrs["step"])


def test_20_kills_at_random_moments_lose_nothing(folder):
    """The job spends most of its time writing, and every other kill waits for a checkpoint to be half-written."""
    busy = [
        ("steps = 240", "steps = 1940"),
        ("every = 10", "every = 2"),
        ("every = 20", "every = 2"),
        ("every = 100", "every = 15"),
    ]
    case, out, rng = save(folder / "case.toml", edited(MELT, *busy)), folder / "out", np.random.default_rng(20)
    launch(2, "run", case, "--out", folder / "unbroken")
    unbroken = results_in(folder / "unbroken")
    for kill in range(20):
        job, target = Job(2, "run", case, "--out", out, "--restart"), logged_step(out) + rng.integers(1, 60)
        assert job.wait_until(lambda target=target: logged_step(out) >= target), job.finish(None).err
        ranks = job.ranks()
        assert job.wait_until((out / ".state.h5.draft").exists if kill % 2 else lambda: True)
        time.sleep(rng.uniform(0, 0.004))
        for rank in rng.permutation(ranks)[: 1 if kill % 3 == 0 else 2]:
            rank.kill()
        assert job.finish(None).status
        if (out / "state.h5").exists():
            frames = checkpoint_step(out / "state.h5") // 2 + 1
            with hdf5.open_file(out / "run.h5md") as file:
                np.testing.assert_array_equal(
                    file["particles/trajectory/velocity/value"][:frames], unbroken["velocity"][:frames]
                )
    launch(2, "run", case, "--out", out, "--restart")
    assert_same_results(out, folder / "unbroken")


def test_a_restart_from_2_ranks_onto_1_3_and_4_agrees_to_rounding(folder):
    case = save(folder / "case.toml", MELT)
    launch(2, "coarsen", case, "--out", folder / "unbroken")
    launch(
        2, "coarsen", save(folder / "short.toml", edited(MELT, ("steps = 240", "steps = 137"))), "--out", folder / "2"
    )
    for ranks in (1, 3, 4):
        out = shutil.copytree(folder / "2", folder / str(ranks))
        assert "restarting from step 197" in launch(ranks, "coarsen", case, "--out", out, "--restart").err
        assert_same_results(out, folder / "unbroken", 1e-8)


def test_coarsen_stopped_while_it_samples_and_while_it_checks_gives_the_same_model_and_report(folder):
    longer = [("steps = 240", "steps = 4000"), ("steps = 200", "steps = 6000"), ("every = 100", "every = 500")]
    longer.append(("[coarsen]", '[coarsen]\ndynamics = { method = "none" }'))
    case, out = save(folder / "case.toml", edited(MELT, *longer)), folder / "out"
    launch(2, "coarsen", case, "--out", folder / "unbroken")
    for reached, number in (
        (lambda: logged_step(out) > 2000, signal.SIGUSR1),
        ((out / "state.check.h5").exists, signal.SIGTERM),
    ):
        job = Job(2, "coarsen", case, "--out", out, "--restart")
        assert job.wait_until(reached)
        job.ranks()[-1].send_signal(number)
        assert job.finish(75).err.count("stopped early") == 1 and not (out / "report.json").exists()
    launch(2, "coarsen", case, "--out", out, "--restart")
    assert_same_results(out, folder / "unbroken")
    assert report_in(out) == report_in(folder / "unbroken")


@pytest.mark.parametrize("ranks, number", [(1, signal.SIGTERM), (2, signal.SIGUSR1)])
def test_a_second_job_is_refused_and_a_signal_to_the_launcher_stops_the_first(folder, ranks, number):
    case = save(folder / "case.toml", ENDLESS)
    job = Job(ranks, "run", case, "--out", folder)
    try:
        assert job.wait_until(lambda: logged_step(folder) > 100)
        for flag in ("--restart", "--overwrite"):
            assert "another job is writing" in cli("run", case, "--out", folder, flag, expect=2).err
    finally:
        job.process.send_signal(number)
    said = job.finish(75).err
    assert f"stopped early at step {checkpoint_step(folder / 'state.h5')}," in said


def test_the_wall_time_stops_a_case_that_asks_for_no_checkpoint(folder):
    case = save(folder / "case.toml", edited(ENDLESS, ('checkpoint = { file = "state.h5", every = 100 }', "")))
    launch(2, "run", case, "--out", folder, "--walltime", 1, expect=75)
    step = checkpoint_step(folder / "state.h5")
    assert (
        f"restarting from step {step} "
        in launch(2, "run", case, "--out", folder, "--walltime", 1, "--restart", expect=75).err
    )
    assert checkpoint_step(folder / "state.h5") > step


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("limit, victim", [(20_000, "state.h5"), (400_000, "run.h5md")])
def test_a_full_disk_gives_a_clear_error_and_leaves_the_checkpoint_intact(folder, ranks, limit, victim):
    """A limit on the size of files stands in for the disk. It is set once MPI has made its own files."""
    whole = MELT if victim == "run.h5md" else edited(MELT, ("every = 20", "every = 1000"))
    case, out = save(folder / "case.toml", whole), folder / "out"
    launch(ranks, "run", case, "--out", folder / "unbroken")
    launch(ranks, "run", save(folder / "short.toml", edited(whole, ("steps = 240", "steps = 40"))), "--out", out)
    before = (out / "state.h5").read_bytes()
    cramped = (
        "import resource, sys; from hpccg.cli.main import main, world; world();"
        f"resource.setrlimit({resource.RLIMIT_FSIZE}, ({limit}, {limit})); sys.exit(main(sys.argv[1:]))"
    )
    error = launch(ranks, "-c", cramped, "run", case, "--out", out, "--restart", expect=1).err
    assert error.count("the disk is full") == 1 and "Traceback" not in error
    assert (out / "state.h5").read_bytes() == before
    launch(ranks, "run", case, "--out", out, "--restart")
    assert_same_results(out, folder / "unbroken")


FAULTY = """
import hpccg
class Faulty(hpccg.Accumulator):
    def observe(self, frame):
        if frame.step == 5 and frame.comm.rank == 1:
            raise ZeroDivisionError("only " + "here")
simulation = hpccg.Simulation(hpccg.build_lattice("sc", 4, 0.5), dt=0.01)
simulation.observe(hpccg.TrajectoryWriter("run.h5md"))
simulation.observe(Faulty())
simulation.run(100)
"""


def test_an_exception_on_one_rank_ends_the_job_and_is_shown_once(folder):
    assert Job(3, "-c", FAULTY, cwd=folder).finish(1, seconds=60).err.count("only here") == 1


def test_bad_input_on_several_ranks_is_shown_once_with_status_2(folder):
    assert launch(3, "run", folder / "absent.toml", expect=2).err.count("no such file") == 1


def test_a_launcher_of_another_mpi_library_is_refused(folder):
    """LAMMPS's venv has MPICH's launcher, which Open MPI does not understand."""
    foreign = ROOT / ".venv-lammps" / "bin" / "mpiexec"
    if not foreign.exists() or "Open MPI" not in (cli("doctor", "--json").json()["mpi"] or ""):
        pytest.skip("this needs Open MPI beside the launcher of MPICH")
    outcome = Job(2, "run", save(folder / "case.toml", MELT), "--out", folder, launcher=foreign).finish(2)
    assert outcome.err.count("each believes that it is alone") == 1 and not (folder / "thermo.csv").exists()


@pytest.mark.skipif(not MPIEXEC, reason="there is no mpiexec")
def test_more_ranks_than_particles_and_a_box_that_is_cut_along_every_axis():
    chosen = "two_particles or wherever_it_sits or any_box or halo_follows or longer_than_half"
    names = "engine/test_bond_forces", "engine/test_pair_forces", "mapping/test_centres", "restart/test_continuing"
    files = [f"tests/{name}.py" for name in names]
    outcome = launch(8, "-c", "import pytest, sys; sys.exit(pytest.main())", "-q", "-k", chosen, *files, cwd=ROOT)
    assert " passed" in outcome.out
