import numpy as np
import pytest
from scipy.interpolate import BSpline

import hpccg
from hpccg.compiled.basis import Basis

from support import reference
from support.systems import ALONE, MIXTURE, bead_spring, jittered, liquid, lj, melt, mixture


def fitted_during_a_run(system, forces, fit, steps=400):
    simulation = hpccg.Simulation(system, forces, dt=0.004, thermostat=hpccg.Langevin(1.0, 1.0))
    simulation.run(200)
    simulation.observe(fit, every=10, mapping=hpccg.IdentityMapping())
    simulation.run(steps)
    return fit.solve(1.0)


def assert_within_one_percent(table, sampled, exact):
    """Of the force, or where that passes through 0, of a twentieth of kT / sigma."""
    r = np.linspace(*sampled, 500)
    np.testing.assert_allclose(table(r)[1], exact(r), rtol=0.01, atol=5e-4)


@pytest.mark.serial
@pytest.mark.parametrize("degree", range(7))
def test_the_basis_is_scipys_b_splines(degree):
    basis, r = Basis(0.7, 0.3, 9, degree), np.random.default_rng(0).uniform(0.7, 3.4, 100)
    theirs = BSpline.design_matrix(r, 0.7 + 0.3 * np.arange(-degree, 10 + degree), degree).toarray()
    np.testing.assert_allclose(basis.design(r), theirs, atol=1e-13)


def test_the_identity_mapping_gives_back_the_forces_of_a_mixture(comm):
    model = fitted_during_a_run(
        mixture(comm), [hpccg.LennardJones(MIXTURE, cutoff=2.5)], hpccg.ForceMatching(2.5, 0.02)
    )
    for name, entry in MIXTURE.items():
        pair = tuple(name.split("-"))
        assert model.pairs[pair].trusted[0] < 0.93 * entry["sigma"] and model.pairs[pair].trusted[1] == 2.5
        assert_within_one_percent(
            model.pairs[pair], model.pairs[pair].trusted, lambda r, entry=entry: reference.lennard_jones(r, **entry)[1]
        )
    assert model.explained > 0.99999


def test_pairs_and_bonds_are_fitted_together_with_exclusions(comm):
    forces = [lj(2.0), hpccg.HarmonicBond({"1": {"k": 100.0, "r0": 1.0}})]
    system = melt(comm)
    system.set_special(lj=[0, 0.5, 1])
    model = fitted_during_a_run(system, forces, hpccg.ForceMatching(2.0, 0.02))
    assert_within_one_percent(
        model.pairs["1", "1"], model.pairs["1", "1"].trusted, lambda r: reference.lennard_jones(r)[1]
    )
    np.testing.assert_allclose(
        model.terms["bonds"]["1"](np.linspace(0.85, 1.15))[1], -200 * np.linspace(-0.15, 0.15), atol=0.01
    )


@pytest.mark.parametrize("degree, lengths", [(0, [6.7] * 3), (1, [12.0, 9.0]), (5, [3.4, 4.5, 9.0])])
def test_the_fit_is_the_least_squares_solution_for_any_degree_and_box(comm, degree, lengths):
    """Noisy forces, beside a dense design matrix from direct sums. The last box is thinner than twice the cutoff."""
    rng, fit = np.random.default_rng(degree), hpccg.ForceMatching(2.4, 0.4, start=0.8, degree=degree)
    knots, box, rows, targets = 0.8 + 0.4 * np.arange(-degree, 5 + degree), hpccg.Box(lengths), [], []
    for seed in range(6):
        position = jittered(lengths, seed=seed)
        force = reference.pair_sum(position, box, 2.4, lambda r, i, j: (r, 9 / r**4))[1]
        force[:, : len(lengths)] += rng.normal(0, 0.1, (len(force), len(lengths)))
        i, _, d, _ = reference.all_pairs(position, box, 2.4)
        r = np.linalg.norm(d, axis=1)
        design = np.zeros((len(position), 3, 4 + degree))
        np.add.at(design, i, (d / r[:, None])[:, :, None] * BSpline.design_matrix(r, knots, degree).toarray()[:, None])
        rows.append(design.reshape(-1, 4 + degree))
        targets.append(force.ravel())
        frame = hpccg.System.from_arrays(box, position, comm=comm)
        frame.particles["force"] = force[frame.particles["id"] - 1]
        fit.observe(frame)
    exact = BSpline(knots, np.linalg.lstsq(np.concatenate(rows), np.concatenate(targets), rcond=None)[0], degree)
    model = fit.solve(1.0)
    table = model.pairs["1", "1"]
    inside = (table.r > 1.21) & (table.r < 2.39) & (np.abs(table.r / 0.4 - np.rint(table.r / 0.4)) > 1e-6)
    np.testing.assert_allclose(table.force[inside], exact(table.r[inside]), rtol=1e-7, atol=1e-8)


def test_the_model_is_the_same_on_any_ranks_and_from_a_file(comm, folder):
    live = []
    for ranks in (comm, ALONE):
        simulation = hpccg.Simulation(melt(ranks), bead_spring(), dt=0.004)
        live.append(simulation.observe(hpccg.ForceMatching(3.0, 0.3), 10, mapping=hpccg.GroupMapping(2)))
        if len(live) == 1:
            simulation.observe(hpccg.TrajectoryWriter(folder / "run.h5md"), 10)
        simulation.run(200)
    trajectory = hpccg.Trajectory(folder / "run.h5md", comm=comm)
    filed = trajectory.observe(hpccg.ForceMatching(3.0, 0.3), mapping=hpccg.GroupMapping(2))
    trajectory.run()
    first, *others = (fit.solve(1.0) for fit in (*live, filed))
    for model in others:
        np.testing.assert_allclose(model.pairs["1", "1"].force, first.pairs["1", "1"].force, rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(
            model.terms["bonds"]["1"].force, first.terms["bonds"]["1"].force, rtol=1e-6, atol=1e-7
        )


def test_five_frames_from_r_0_with_a_pair_that_never_meets_give_a_model_that_runs(comm):
    position = np.concatenate([jittered([5.0] * 3), jittered([5.0] * 3) + 15])
    system = hpccg.System.from_arrays(hpccg.Box([30.0] * 3), position, types="A" * 64 + "B" * 64, comm=comm)
    model = fitted_during_a_run(
        system, [hpccg.LennardJones(MIXTURE, cutoff=2.5)], hpccg.ForceMatching(2.5, 0.05), steps=40
    )
    assert "pair A-B was never seen between 0 and 2.5" in " ".join(model.warnings)
    for pair, table in model.pairs.items():
        core = table.r < model.pairs[pair].trusted[0]
        assert (table.force[core] > 0).all() and (np.diff(table.force[core]) < 0).all() and table.energy[0] > 20
    system.draw_velocities(1.0)
    simulation = hpccg.Simulation(system, model.forces(), dt=0.003, thermostat=hpccg.Langevin(1.0, 1.0))
    simulation.run(500)
    assert simulation.thermo().temperature < 1.5


@pytest.mark.parametrize("outlier", [1.45, 4.0])
def test_one_far_outlier_among_10000_bonds_leaves_an_even_restoring_table(comm, outlier):
    rng = np.random.default_rng(0)
    lengths = np.append(rng.normal(1.0, 0.07, 10_000), outlier)
    first = 10.0 * np.indices((22, 22, 22)).reshape(3, -1).T[: len(lengths)]
    position = np.stack([first, first + np.outer(lengths, [0.6, 0, 0.8])], axis=1).reshape(-1, 3)
    position[2] += 1.0 - position[2]  # one pair within the cutoff
    position[3] = position[2] + lengths[1] * np.array([0.6, 0, 0.8])
    system = hpccg.System.from_arrays(
        hpccg.Box([220.0] * 3), position, bonds=np.arange(1, len(position) + 1), comm=comm
    )
    pull = np.outer(-200 * (lengths - 1) + rng.normal(0, 10, len(lengths)), [0.6, 0, 0.8])
    system.particles["force"] = np.stack([-pull, pull], axis=1).reshape(-1, 3)[system.particles["id"] - 1]
    fit = hpccg.ForceMatching(1.0, 0.5)
    fit.observe(system)
    table = fit.solve(1.0).terms["bonds"]["1"]
    np.testing.assert_allclose(np.diff(table.r), table.r[0])
    assert (table.force * np.sign(1 - table.r) > 0)[np.abs(table.r - 1) > 0.02].all()
    np.testing.assert_allclose(table([0.9, 1.1])[1], [20, -20], atol=2)
    chains = melt(comm)
    simulation = hpccg.Simulation(
        chains, [lj(), hpccg.BondTable({"1": table})], dt=0.004, thermostat=hpccg.Langevin(1.0, 0.5)
    )
    simulation.run(500)
    assert simulation.thermo().temperature < 1.3


def test_nothing_to_fit_is_an_error(comm):
    system, fit = liquid(comm), hpccg.ForceMatching(0.25, 0.01)
    with pytest.raises(hpccg.InputError, match="has no forces"):
        fit.observe(system)
    hpccg.Simulation(system, [lj()]).thermo()
    fit.observe(system)
    with pytest.raises(hpccg.InputError, match="nothing to fit. Check these lengths and their units"):
        fit.solve(1.0)
