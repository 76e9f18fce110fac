import numpy as np
import pytest

import hpccg
from hpccg.io.checkpoint.file import read_checkpoint

from support.systems import ALONE, liquid, lj

ALL = ["vacf", "fvcf", "ffcf", "msd"]


def random_frames(comm, count, with_images=True):
    """Frames of 7 particles of two types, which cross the box often, and the arrays behind them."""
    rng, box = np.random.default_rng(count), hpccg.Box([3.0, 4.0, 5.0])
    x, v, f = rng.normal(0, 0.3, (count, 7, 3)).cumsum(axis=0) + 1e3, *rng.normal(size=(2, count, 7, 3))
    frames = []
    for k in range(count):
        frame = hpccg.System.from_arrays(box, x[k], types="ABABBAB", velocity=v[k], comm=comm)
        frame.particles["force"], frame.step, frame.time = f[k, frame.particles["id"] - 1], 10 * k, 2 + 0.5 * k
        frame.particles["position"], image = frame.wrapped()
        if with_images:
            frame.particles["image"], frame.images_known = image, True
        frames.append(frame)
    return frames, *(each[:, [1, 3, 4, 6]] for each in (x, v, f))


def direct(a, b, lag):
    return (a[lag:] * b[: len(b) - lag]).mean()


@pytest.mark.parametrize("with_images", [True, False])
@pytest.mark.parametrize("method, count", [("fft", 5), ("fft", 12), ("fft", 24), ("fft", 41), ("multiple-tau", 41)])
def test_every_origin_counts_as_in_a_direct_sum(comm, method, count, with_images):
    (frames, x, v, f), found = random_frames(comm, count, with_images), hpccg.Correlations(12, ALL, method=method)
    for frame in frames:
        found.observe(frame)
    lags = range(min(count, 13 if method == "fft" else 32))
    expected = {
        "vacf": [direct(v, v, lag) for lag in lags],
        "ffcf": [direct(f, f, lag) for lag in lags],
        "fvcf": [(direct(f, v, lag) - direct(v, f, lag)) / 2 for lag in lags],
        "msd": [3 * ((x[lag:] - x[: count - lag]) ** 2).mean() for lag in lags],
    }
    np.testing.assert_allclose(found.time, 0.5 * np.array(lags))
    for name, values in expected.items():
        np.testing.assert_allclose(found.result(name, "B")[0], values, atol=1e-11, err_msg=name)


def test_the_upper_levels_of_multiple_tau_average_velocities_and_thin_out_positions(comm):
    (frames, x, v, _), found = random_frames(comm, 150), hpccg.Correlations(100, method="multiple-tau")
    for frame in frames:
        found.observe(frame)
    (at,) = np.flatnonzero(found.time == 0.5 * 80)
    means, every_fourth = v[:148].reshape(37, 4, 4, 3).mean(axis=1), x[3::4]
    assert found.result("vacf", "B")[0][at] == pytest.approx(direct(means, means, 20))
    assert found.result("msd", "B")[0][at] == pytest.approx(3 * ((every_fourth[20:] - every_fourth[:-20]) ** 2).mean())


@pytest.mark.serial
@pytest.mark.parametrize("method", ["fft", "multiple-tau"])
def test_both_routes_give_the_diffusion_of_each_type_of_langevin_particle(method):
    system = hpccg.System.from_arrays(hpccg.Box([2.0, 2.0]), np.zeros((600, 2)), types="AB" * 300, mass=2.0)
    system.draw_velocities(1.5)
    simulation = hpccg.Simulation(system, dt=0.02, thermostat=hpccg.Langevin(1.5, {"A": 0.2, "B": 0.4}))
    found = simulation.observe(hpccg.Correlations(250, method=method, most=200))
    simulation.run(5000)
    for name, tau in (("A", 0.2), ("B", 0.4)):
        for source in ("msd", "vacf"):
            value, error = found.diffusion(name, source)
            assert abs(value - 0.75 * tau) < 4 * error < 0.2 * value


@pytest.mark.parametrize("method", ["fft", "multiple-tau"])
def test_a_restart_on_other_ranks_and_a_file_give_what_one_run_does_in_memory_that_does_not_grow(comm, folder, method):
    def run(ranks, steps, name, writer=None):
        simulation = hpccg.Simulation(
            lambda: liquid(ranks),
            [lj()],
            dt=0.004,
            comm=ranks,
            checkpoint=hpccg.Checkpoint(folder / name, restart=True),
        )
        found = [
            simulation.observe(each, 2)
            for each in (
                hpccg.Correlations(9, ALL, method=method),
                hpccg.StressCorrelation(9, method=method),
                *filter(None, [writer]),
            )
        ]
        simulation.run(steps)
        return results(*found[:2])

    def results(found, stress):
        return np.concatenate([*(np.ravel(found.result(name)) for name in ALL), stress.result()[0], stress.viscosity()])

    unbroken = run(comm, 100, "unbroken.h5", hpccg.TrajectoryWriter(folder / "run.h5md"))
    run(comm, 37, "same.h5")
    np.testing.assert_array_equal(run(comm, 100, "same.h5"), unbroken)
    comm.on_root(lambda: run(ALONE, 37, "other.h5"))
    np.testing.assert_allclose(run(comm, 100, "other.h5"), unbroken, rtol=1e-8, atol=1e-10)
    trajectory = hpccg.Trajectory(folder / "run.h5md", comm=comm)
    found = [
        trajectory.observe(each)
        for each in (
            hpccg.Correlations(9, ALL, method=method),
            hpccg.StressCorrelation(9, method=method, forces=[lj()]),
        )
    ]
    trajectory.run()
    np.testing.assert_allclose(results(*found), unbroken, rtol=1e-8, atol=1e-10)
    saved = (
        read_checkpoint(comm, folder / name).state["observers"]["Correlations"]["state"]
        for name in ("same.h5", "same.prev.h5")
    )
    assert len({(comm.sum(state["rows"].columns["history"].size), state["blocks"].size) for state in saved}) == 1


@pytest.mark.serial
def test_the_viscosity_of_a_gas_whose_stress_relaxes_by_langevin_friction():
    """Its stress has the variance n (kT)² / V, and decays in half the time that a velocity does."""
    system = hpccg.build_lattice("sc", 4, 0.3)
    system.draw_velocities(2.0)
    simulation = hpccg.Simulation(system, dt=0.05, thermostat=hpccg.Langevin(2.0, 1.0))
    stress = simulation.observe(hpccg.StressCorrelation(100))
    simulation.run(30_000)
    value, error = stress.viscosity()
    assert abs(value - 0.3 * 2.0 * 0.5) < 4 * error < value


def test_frames_that_are_uneven_or_have_no_times_are_refused(comm):
    frames, found = random_frames(comm, 5)[0], hpccg.Correlations(3)
    with pytest.raises(hpccg.InputError, match="step 40 comes 1 after the one before, not 0.5"):
        for k in (0, 1, 2, 4):
            found.observe(frames[k])
    frames[1].time, untimed, timed = frames[0].time, hpccg.Correlations(3), hpccg.Correlations(3, dt=0.3)
    with pytest.raises(hpccg.InputError, match="no times. Give `dt`"):
        for frame in frames:
            timed.observe(frame)
            untimed.observe(frame)
    assert timed.time.tolist() == [0, 3]
