"""Restarts inside one job, on however many ranks it has."""

import re
import shutil
import signal

import numpy as np
import pytest

import hpccg
from hpccg.io import hdf5

from support.cases import MELT, assert_same_results, edited
from support.commands import cli, save
from support.restarts import Interrupter
from support.systems import ALONE, all_bonds, bead_spring, liquid, lj, melt, path_of

THERMOSTATS = [
    lambda: None,
    lambda: hpccg.Langevin(1.0, 0.5),
    lambda: hpccg.Bussi(1.0, 0.2),
    lambda: hpccg.NoseHoover(1.0, 0.4),
]


def script(system, folder, thermostat=None, stop=None, forces=None):
    """What a user's script would do, the first time and at each restart."""
    checkpoint = hpccg.Checkpoint(folder / "state.h5", restart=True)
    simulation = hpccg.Simulation(
        system, forces or bead_spring(), dt=0.004, thermostat=thermostat, checkpoint=checkpoint
    )
    steps = simulation.observe(stop or Interrupter())
    simulation.observe(hpccg.ThermoLog(folder / "thermo.csv"), 10)
    simulation.observe(hpccg.TrajectoryWriter(folder / "run.h5md"), 15)
    simulation.run(20)
    rdf = simulation.observe(hpccg.RDF(3.0), 4)
    fit = simulation.observe(hpccg.ForceMatching(2.5, 0.5), 6, mapping=hpccg.IdentityMapping())
    simulation.dt = 0.005
    simulation.run(80)
    assert steps.sums["steps"] == list(range(101))
    return np.concatenate([path_of(system).ravel(), rdf.result()[0], fit.sums["products"].ravel()])


@pytest.mark.parametrize("thermostat", THERMOSTATS)
def test_a_script_that_is_stopped_four_times_ends_bit_for_bit_as_an_unbroken_one(comm, folder, thermostat):
    unbroken = script(melt(comm), folder / "unbroken", thermostat())
    for at, number in ((6, signal.SIGTERM), (19, signal.SIGUSR1), (36, signal.SIGUSR1), (59, signal.SIGTERM)):
        system = melt(comm)
        with pytest.raises(hpccg.Stopped) as stopped:
            script(system, folder / "broken", thermostat(), Interrupter(at, number))
        assert stopped.value.code == 75 and comm.allgather(system.step) == [at + 1] * comm.size
    np.testing.assert_array_equal(script(melt(comm), folder / "broken", thermostat()), unbroken)
    np.testing.assert_array_equal(
        script(melt(comm), folder / "broken", thermostat()), unbroken
    )  # and once it has ended
    assert_same_results(folder / "broken", folder / "unbroken")


@pytest.mark.parametrize("thermostat", THERMOSTATS)
def test_two_particles_leave_most_ranks_empty_and_all_still_works(comm, folder, thermostat):
    def dimer(ranks):
        position, velocity = [[4.4, 4.9, 4.9], [5.5, 5.1, 5.1]], [[1.0, 2.0, 0.5], [0.5, -1.0, 1.0]]
        return hpccg.System.from_arrays(hpccg.Box([10.0] * 3), position, velocity=velocity, comm=ranks)

    with pytest.raises(hpccg.Stopped):
        script(dimer(comm), folder, thermostat(), Interrupter(36), [lj()])
    alone = script(dimer(ALONE), folder / str(comm.rank), thermostat(), forces=[lj()])
    np.testing.assert_allclose(script(dimer(comm), folder, thermostat(), forces=[lj()]), alone, rtol=1e-9, atol=1e-10)
    assert_same_results(folder, folder / str(comm.rank), 1e-10)


@pytest.mark.parametrize("through_rank_0", ["", "1"])
def test_a_checkpoint_holds_every_column_and_the_topology(comm, folder, monkeypatch, through_rank_0):
    monkeypatch.setenv("HPCCG_SERIAL_HDF5", through_rank_0)
    system = melt(comm)
    system.particles["history"] = system.particles["id"][:, None, None] * np.ones((2, 5), np.float32)
    hpccg.Simulation(system, bead_spring(), dt=0.004, checkpoint=hpccg.Checkpoint(folder / "state.h5")).run(200)
    again = hpccg.read(folder / "state.h5", comm=ALONE)
    np.testing.assert_array_equal(path_of(again), path_of(system))
    np.testing.assert_array_equal(again.gather("history")["history"][:, 1, 4], np.arange(1, 241))
    assert all_bonds(again) == all_bonds(system)


def test_a_script_may_change_the_particles_between_runs(comm, folder):
    def heat_then_run(name, stop):
        checkpoint = hpccg.Checkpoint(folder / name, restart=True)
        simulation = hpccg.Simulation(liquid(comm), [lj()], dt=0.005, checkpoint=checkpoint)
        simulation.observe(Interrupter(stop))
        simulation.run(20)
        simulation.system.particles["velocity"] *= 1.5
        simulation.run(20)
        return path_of(simulation.system)

    for stop in (19, 21, 30):
        with pytest.raises(hpccg.Stopped):
            heat_then_run("broken.h5", stop)
    np.testing.assert_array_equal(heat_then_run("broken.h5", None), heat_then_run("unbroken.h5", None))


@pytest.mark.costly
def test_the_analysis_of_a_file_restarts(comm, folder):
    script(melt(comm), folder)

    def analyse(name, stop=None):
        trajectory = hpccg.Trajectory(
            folder / "run.h5md", checkpoint=hpccg.Checkpoint(folder / name, restart=True), comm=comm
        )
        steps = trajectory.observe(Interrupter(stop))
        fit = trajectory.observe(hpccg.ForceMatching(2.5, 0.5), mapping=hpccg.GroupMapping(2))
        trajectory.run()
        assert steps.sums["steps"] == list(range(0, 100, 15))
        return fit.sums["products"]

    with pytest.raises(hpccg.Stopped):
        analyse("broken.h5", 45)
    np.testing.assert_array_equal(analyse("broken.h5"), analyse("unbroken.h5"))


@pytest.mark.costly
def test_a_stage_may_be_added(folder):
    stage = MELT[MELT.index("[[stage]]\nsteps = 240") : MELT.index("[output]")]
    cli("run", save(folder / "long.toml", MELT), "--out", folder / "unbroken")
    cli("run", save(folder / "short.toml", edited(MELT, (stage, ""))), "--out", folder / "broken")
    cli("run", folder / "long.toml", "--out", folder / "broken", "--restart")
    assert_same_results(folder / "broken", folder / "unbroken")


FIELD = 'temperature_field = { shape = "cubic", points = [1, 4], times = [0, 0.8], temperatures = [[1, 1], [1.3, 0.9]]'


@pytest.mark.parametrize(
    "field",
    [
        FIELD + " }",
        FIELD + ', solver = "sparse", integrator = "verlet" }',
        FIELD + ', integrator = "three-eighths" }',
        'flow_field = { shape = "cosine", points = [1, 4], velocities = [1, -1], direction = "z", temperature = 1 }',
    ],
)
@pytest.mark.costly
def test_a_held_field_and_its_profile_restart_bit_for_bit(folder, field):
    profile = 'profile = { file = "profile.csv", every = 7, bins = 4, velocity_bins = 10 }'
    case = edited(MELT, ('thermostat = { kind = "nose-hoover", temperature = 1.0, tau = 0.4 }', f"{field}\n{profile}"))
    cli("run", save(folder / "long.toml", case), "--out", folder / "unbroken")
    cli("run", save(folder / "short.toml", edited(case, ("steps = 240", "steps = 137"))), "--out", folder / "broken")
    cli("run", folder / "long.toml", "--out", folder / "broken", "--restart")
    assert_same_results(folder / "broken", folder / "unbroken")
    profile = (folder / "broken" / "profile.csv").read_text()
    assert profile == (folder / "unbroken" / "profile.csv").read_text() and "heat_input_error" in profile


@pytest.mark.parametrize("command", ["run", "coarsen"])
@pytest.mark.costly
def test_steps_may_be_raised(folder, command):
    cli(command, save(folder / "long.toml", MELT), "--out", folder / "unbroken")
    cli(
        command,
        save(folder / "short.toml", edited(MELT, ("steps = 240", "steps = 137"))),
        "--out",
        folder / "broken",
        "--restart",
    )
    assert "restarting from step 197" in cli(command, folder / "long.toml", "--out", folder / "broken", "--restart").err
    assert_same_results(folder / "broken", folder / "unbroken")


@pytest.mark.costly
def test_other_physics_is_refused_by_its_key_and_nothing_is_touched(folder):
    cli("run", save(folder / "case.toml", MELT), "--out", folder / "out")
    before = {path: path.read_bytes() for path in (folder / "out").iterdir()}
    changes = {
        "seed": ("seed = 3", "seed = 4"),
        "system.build.density": ("density = 0.7", "density = 0.6"),
        "system.special": ("[0, 1, 1]", "[0, 0, 1]"),
        r"force\[1\].coefficients.epsilon": ("epsilon = 1.0", "epsilon = 1.1"),
        r"force\[2\].coefficients.k": ("k = 30.0", "k = 31.0"),
        r"stage\[1\].steps": ("steps = 60", "steps = 61"),
        r"stage\[2\].dt": ("dt = 0.004", "dt = 0.005"),
        r"stage\[2\].thermostat.tau": ("tau = 0.4", "tau = 0.5"),
        "Raise `steps`": ("steps = 240", "steps = 100"),
    }
    for key, change in changes.items():
        outcome = cli(
            "run", save(folder / "other.toml", edited(MELT, change)), "--out", folder / "out", "--restart", expect=2
        )
        assert re.search(f"cannot restart: .*{key}", outcome.err), outcome.err
    assert "holds earlier results" in cli("run", folder / "case.toml", "--out", folder / "out", expect=2).err
    assert {path: path.read_bytes() for path in (folder / "out").iterdir()} == before


def flip_a_bit_in(name):
    def damage(path):
        with hdf5.open_file(path) as file:
            at = file[name].id.get_offset() + 17
        content = bytearray(path.read_bytes())
        content[at] ^= 1
        path.write_bytes(content)

    return damage


DAMAGES = {
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-2000]),
    "empty": lambda path: path.write_bytes(b""),
    "gone": lambda path: path.unlink(),
    "velocity": flip_a_bit_in("particles/velocity"),
    "header": flip_a_bit_in("header"),
    "array": flip_a_bit_in("arrays/0"),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_checkpoint_is_noticed_and_the_one_before_is_used(comm, folder, damage):
    case, out = save(folder / "case.toml", MELT), folder / "out"
    cli("run", case, "--out", folder / "unbroken")
    comm.on_root(lambda: DAMAGES[damage](shutil.copytree(folder / "unbroken", out) / "state.h5"))
    assert "Using the previous checkpoint" in cli("run", case, "--out", out, "--restart").err
    assert_same_results(out, folder / "unbroken")
    comm.barrier()
    comm.on_root(lambda: [DAMAGES["cut"](out / name) for name in ("state.h5", "state.prev.h5")])
    assert "cut short or corrupted" in cli("run", case, "--out", out, "--restart", expect=2).err


@pytest.mark.costly
def test_a_trajectory_whose_structure_was_torn_after_the_checkpoint_is_made_whole(comm, folder):
    case = save(folder / "case.toml", MELT)
    cli("run", case, "--out", folder / "unbroken")
    cli("run", save(folder / "short.toml", edited(MELT, ("steps = 240", "steps = 140"))), "--out", folder)
    save(folder / "run.h5md", b"\xff" * 1500 + (folder / "run.h5md").read_bytes()[1500:] + b"half a frame")
    save(folder / "thermo.csv", (folder / "thermo.csv").read_text() + "210,0.78,1.0")
    cli("run", case, "--out", folder, "--restart")
    assert_same_results(folder, folder / "unbroken")


def test_a_checkpoint_from_a_newer_version_is_refused_and_not_taken_for_damaged(comm, folder):
    cli("run", save(folder / "case.toml", MELT), "--out", folder)

    def renumber():
        with hdf5.open_file(folder / "state.h5", "r+") as file:
            file.attrs["format_version"] += 1

    comm.on_root(renumber)
    assert "newer hpccg" in cli("run", folder / "case.toml", "--out", folder, "--restart", expect=2).err
