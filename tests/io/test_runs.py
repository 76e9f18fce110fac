"""Trajectories as jobs leave them: in parts, restarted, of separate runs, with sparse columns and rounded times."""

import struct

import numpy as np
import pytest

import hpccg

from support.commands import cli, save
from support.restarts import assert_same_however_run
from support.systems import ALONE, jittered, liquid, lj

SIDE, COUNT, EVERY, LAGS = 20.0, 7, 10, 4


def walk(seed, frames, start=None):
    """Positions and velocities, by frame."""
    rng = np.random.default_rng(seed)
    start = rng.uniform(0, SIDE, (COUNT, 3)) if start is None else start
    moves = rng.normal(0, 0.1, (frames, COUNT, 3))
    return np.stack([start + moves.cumsum(axis=0) - moves[0], rng.normal(seed, 1, moves.shape)], axis=1)


def dump(run, step=0, time=None):
    text = ""
    for k, frame in enumerate(run):
        text += "" if time is None else f"ITEM: TIME\n{time + k}\n"
        text += f"ITEM: TIMESTEP\n{step + EVERY * k}\nITEM: NUMBER OF ATOMS\n{COUNT}\nITEM: BOX BOUNDS pp pp pp\n"
        text += f"0 {SIDE}\n" * 3 + "ITEM: ATOMS xu yu zu vx vy vz\n"
        text += "".join(" ".join(map(str, row)) + "\n" for row in np.hstack(frame).tolist())
    return text


def trr(frames):
    """In single precision, from the step, the time and the positions, velocities and forces or None of each frame."""
    parts = []
    for step, time, *blocks in frames:
        sizes = [0 if block is None else 4 * block.size for block in blocks]
        counts = [0, 0, 36, 0, 0, 0, 0, *sizes, max(sizes) // 12, step, 0]
        numbers = [[time, 0], SIDE * np.eye(3).ravel(), *(block.ravel() for block in blocks if block is not None)]
        parts += [struct.pack(">3i12s13i", 1993, 13, 12, b"GMX_trn_file", *counts)]
        parts += [np.concatenate(numbers).astype(">f4").tobytes()]
    return b"".join(parts)


def files(folder, *texts):
    return [save(folder / f"r{k}.dump", text) for k, text in enumerate(texts)]


def lengths_of_runs(paths):
    return np.bincount([frame.run for frame in hpccg.Trajectory(paths)]).tolist()


def correlated(runs):
    """The VACF and the MSD, from every two frames of one run."""
    vacf, msd = [], []
    for lag in range(LAGS + 1):
        later = np.concatenate([run[lag:] for run in runs])
        earlier = np.concatenate([run[: max(len(run) - lag, 0)] for run in runs])
        vacf.append((later[:, 1] * earlier[:, 1]).mean())
        msd.append(3 * ((later[:, 0] - earlier[:, 0]) ** 2).mean())
    return np.array([vacf, msd])


FIRST, OTHER = walk(1, 8), walk(2, 6)
DRIFTED = walk(3, 8, start=FIRST[4, 0])  # a restart from frame 4, with other random numbers


@pytest.mark.costly
@pytest.mark.parametrize("is_joined", [False, True])
@pytest.mark.parametrize(
    "parts, lengths",
    [
        pytest.param([dump(FIRST[:6]), dump(FIRST[3:], 30)], [8], id="a restart"),
        pytest.param([dump(FIRST[:5]), dump(FIRST[4:], 40)], [8], id="a restart from the last frame"),
        pytest.param([dump(FIRST[:4]), dump(FIRST)], [8], id="a restart from the first frame"),
        pytest.param([dump(FIRST[:4]), dump(FIRST[4:], 40)], [8], id="two parts"),
        pytest.param([dump(FIRST), dump(DRIFTED, 40)], [8, 4], id="a restart that took another path"),
        pytest.param([dump(FIRST), dump(OTHER)], [8, 6], id="the same steps"),
        pytest.param([dump(FIRST), dump(OTHER, 30)], [8, 6], id="some of the same steps"),
        pytest.param([dump(FIRST), dump(OTHER, 70)], [8, 6], id="one step the same"),
        pytest.param([dump(FIRST), dump(walk(4, 5, start=FIRST[0, 0]))], [8, 5], id="the same first frame"),
        pytest.param([dump(FIRST, time=0), dump(OTHER, time=8)], [8, 6], id="steps start again, times go on"),
    ],
)
def test_a_restart_is_told_from_a_separate_run(folder, parts, lengths, is_joined):
    assert lengths_of_runs(files(folder, *(["".join(parts)] if is_joined else parts))) == lengths


@pytest.mark.parametrize("step", [80, 500])
def test_a_file_of_another_run_is_separate_though_its_steps_go_on(folder, step):
    files(folder, dump(FIRST), dump(OTHER, step))
    assert lengths_of_runs(folder / "r?.dump") == [8, 6]


@pytest.mark.parametrize("method", ["fft", "multiple-tau"])
def test_no_time_correlation_goes_across_runs_on_any_ranks_or_after_a_restart(comm, folder, method):
    runs = [walk(1, 11), walk(2, 3), walk(3, 10)]
    paths = files(folder, dump(runs[0][:7]), dump(runs[0][5:], 50), dump(runs[1], 200) + dump(runs[2], 30, time=50))

    def script(ranks, checkpoint, interrupter):
        frames = hpccg.Trajectory(paths, checkpoint=checkpoint, comm=ranks)
        found = frames.observe(hpccg.Correlations(LAGS, method=method, dt=0.1), mapping=hpccg.IdentityMapping())
        frames.observe(interrupter)
        frames.run()
        curves = [found.result(name)[0][: LAGS + 1] for name in ("vacf", "msd")]
        np.testing.assert_allclose(curves, correlated(runs), atol=1e-12)
        np.testing.assert_allclose(found.time[: LAGS + 1], np.arange(LAGS + 1))
        return curves

    assert_same_however_run(comm, folder, script, [60, 100, 200, 220, 30])


def run_of(system, forces, frames):
    simulation, found = hpccg.Simulation(system, forces, dt=0.005), []
    for _ in range(frames):
        simulation.run(2)
        simulation.thermo()
        found.append(simulation.system.copy(["velocity", "force", "mass"]))
    return found


def test_the_pair_friction_of_a_second_run_has_no_origin_in_the_first(comm):
    forces, once = [lj(2.0)], run_of(liquid(comm), [lj(2.0)], 10)

    def pairs_counted(runs):
        fluctuations = hpccg.PairFluctuations(2.0, 0.5, 3)
        for run in range(runs):
            for frame in once:
                frame.run, frame.forces = run, forces
                fluctuations.observe(hpccg.IdentityMapping()(frame))
        return fluctuations.sums["blocks"][:, 0].sum(axis=0)

    single = pairs_counted(1)
    assert single.any()
    np.testing.assert_array_equal(pairs_counted(2), 2 * single)


@pytest.mark.serial
def test_pair_memory_is_the_same_with_the_velocities_of_leap_frog():
    frames = run_of(liquid(ALONE), [lj(2.0)], 250)[50:]

    def measured(delay):
        memory = hpccg.PairMemory(1.6, 16, [])
        for each in frames:
            frame = each.copy()
            frame.particles["velocity"] -= delay * frame.particles["force"]
            frame.is_live = False
            memory.observe(frame)
        return memory.solve(1.0, terms=1, transverse=False).measured["1"]

    on_step, half_step = measured(0.0), 0.0025
    uncorrected = half_step * np.mean([(frame.particles["force"] ** 2).sum(axis=1) for frame in frames])
    assert np.abs(measured(half_step) - on_step).max() < 0.2 * uncorrected


def late_run(count, start):
    """A frame every 4 fs from `start` ps, with forces in every second one."""
    rng, sites = np.random.default_rng(0), 0.1 * jittered([9.0] * 3, spacing=3.0)
    frames = []
    for k in range(count):
        position, velocity, force = rng.normal(0, 0.02, (3, *sites.shape))
        frames.append((2 * k, start + 0.004 * k, sites + position, velocity, None if k % 2 else force))
    return frames


def test_times_in_single_precision_give_the_interval_of_the_steps(folder):
    frames = hpccg.Trajectory(save(folder / "md.trr", trr(late_run(100, 10_000.0))))
    found = frames.observe(hpccg.Correlations(LAGS, ["vacf"]))
    frames.run()
    assert frames.cadence(1, None).interval == 4.0
    assert found.time[1] == pytest.approx(4.0, abs=1 / 99)  # the last time is rounded to 1 fs


def test_a_missing_frame_is_noticed_though_the_times_are_too_coarse_to_show_it(folder):
    written = late_run(30, 100_000.0)
    frames = hpccg.Trajectory(save(folder / "md.trr", trr(written[:20] + written[21:])))
    frames.observe(hpccg.Correlations(LAGS, ["vacf"]))
    with pytest.raises(hpccg.InputError, match="step 42 comes 4 steps after"):
        frames.run()


@pytest.mark.parametrize("start, every, taken", [(0, 1, 6), (1, 4, 5), (0, 6, 3)])
def test_each_observer_takes_the_frames_that_have_its_columns(folder, start, every, taken):
    frames = hpccg.Trajectory(save(folder / "md.trr", trr(late_run(12, 0.0))), start=start, masses={"1": 18.0})
    fit = frames.observe(hpccg.ForceMatching(cutoff=4.0, spacing=1.0), every)
    velocities, forces = (frames.observe(hpccg.Correlations(2, [name])) for name in ("vacf", "ffcf"))
    frames.run()
    assert fit.sums["frames"] == taken
    assert [velocities.time[1], forces.time[1]] == pytest.approx([4.0, 8.0])


def test_h5md_takes_the_frames_that_have_the_columns_of_the_first(folder, messages):
    written = late_run(5, 0.0)
    cli("convert", save(folder / "md.trr", trr(written)), folder / "md.h5md")
    assert [frame.step for frame in hpccg.Trajectory(folder / "md.h5md")] == [0, 4, 8]
    assert "leaves out the frames that have no force" in messages()
    error = cli("convert", save(folder / "md.trr", trr(written[1:])), folder / "md.h5md", expect=2).err
    assert "step 4 has a force, but the first has none" in error


def test_trr_frames_with_no_positions_are_named_with_the_cure(folder, messages):
    written = late_run(4, 0.0)
    bare = [(step, time, None, velocity, force) for step, time, _, velocity, force in written]
    assert len(list(hpccg.Trajectory(save(folder / "some.trr", trr([written[0], bare[1], written[2]]))))) == 2
    assert "no positions were left out" in messages()
    assert "nstxout" in cli("info", save(folder / "none.trr", trr(bare)), expect=2).err
