import numpy as np
import pytest

import hpccg
from hpccg.observe.site_pairs import PairSplitter
from hpccg.parallel.keyed import ID_BITS

from support.reference import all_pairs, lennard_jones
from support.restarts import assert_same_however_run
from support.systems import ALONE, clusters, groot_warren, liquid, lj, melt, path_of, soft_fluid, tapered_friction


def held(system, dt=0.002, **options):
    return hpccg.Simulation(
        system, [lj(force_shift=True)], dt=dt, constraints=hpccg.Constraints(gyration=0.95), **options
    )


def test_the_radius_is_exact_and_the_energy_error_is_of_second_order(comm):
    spreads = []
    for dt in (0.002, 0.001):
        system = clusters(comm)
        system.particles["mass"] = 1.0 + 0.05 * (system.particles["id"] % 3)
        simulation, energies = held(system, dt), []
        for _ in range(15):
            simulation.run(round(0.008 / dt))
            energies.append(simulation.thermo().total)
        spreads.append(np.std(energies))
        path, mass = path_of(system).reshape(-1, 10, 6), system.gather("mass")["mass"].reshape(-1, 10, 1)
        shares = mass / mass.sum(axis=1, keepdims=True)
        arms = (path - (shares * path).sum(axis=1, keepdims=True))[..., :3]
        np.testing.assert_allclose((shares * arms**2).sum(axis=(1, 2)), 0.95**2, rtol=1e-13)
        assert np.abs((shares * arms * path[..., 3:]).sum(axis=(1, 2))).max() < 1e-13
    assert spreads[0] / spreads[1] == pytest.approx(4.0, rel=0.1)
    assert simulation.thermo().temperature == pytest.approx(2 * system.kinetic_energy() / (3 * 400 - 40 - 3))


def test_the_forces_between_sites_are_the_sums_over_atoms_and_give_the_same_pressure(comm):
    simulation = held(clusters(comm, 90))
    simulation.run(30)
    system, sites = simulation.system, hpccg.MoleculeMapping()(simulation.system)
    pairs = PairSplitter(sites.box.half_width, "a test")(sites)
    keys, forces = (np.concatenate(comm.allgather(each)) for each in pairs.everywhere[1:])
    i, j, d, _ = all_pairs(system.gather("position")["position"], system.box, 2.5)
    r, expected = np.linalg.norm(d, axis=1), np.zeros((90, 90, 3))
    np.add.at(expected, (i // 10, j // 10), ((lennard_jones(r)[1] - lennard_jones(2.5)[1]) / r)[:, None] * d)
    found = np.zeros_like(expected)
    found[(keys >> ID_BITS) - 1, keys % 2**ID_BITS - 1] = forces
    np.testing.assert_allclose(found - found.transpose(1, 0, 2), expected, atol=1e-9)
    virial = comm.sum(float(pairs.r @ (pairs.e * pairs.force).sum(axis=1)))
    assert (2 * sites.kinetic_energy() + virial) / (3 * system.box.volume) == pytest.approx(
        simulation.thermo().pressure, rel=1e-10
    )


def test_the_mean_force_of_single_atoms_is_their_force(comm):
    simulation = hpccg.Simulation(liquid(comm), [lj()], dt=0.005)
    simulation.run(100)
    fit = simulation.observe(hpccg.MeanForce(2.5, 0.02), 10)
    simulation.run(200)
    r = np.linspace(1.0, 2.45, 50)
    np.testing.assert_allclose(fit.solve(1.0).pairs["1", "1"](r)[1], lennard_jones(r)[1], atol=0.005)


def test_a_cluster_model_is_the_same_however_it_is_made(comm, folder):
    def script(ranks, checkpoint, interrupter):
        simulation = held(clusters(ranks), thermostat=hpccg.NoseHoover(3.0, 0.2), checkpoint=checkpoint)
        simulation.observe(interrupter)
        mapping, fit, dynamics = hpccg.MoleculeMapping(), hpccg.MeanForce(4.3, 0.4), hpccg.Dynamics("dpd", 2, 0.14)
        made = hpccg.coarse_grain(
            simulation, mapping, fit, steps=160, dynamics=dynamics, check=hpccg.Check(0), out=checkpoint.path.parent
        )
        r = np.linspace(2.0, 4.0, 20)
        return np.concatenate([made.model.pairs["1", "1"](r)[1], *made.model.friction[0].tables["1", "1"](r)])

    assert_same_however_run(comm, folder, script, [1, 62, 121], 1e-6)


@pytest.mark.serial
def test_the_friction_of_a_dpd_fluid_is_measured_back():
    simulation = hpccg.Simulation(soft_fluid(ALONE, mass=10.0), [groot_warren(), tapered_friction(1.5, 2.0)], dt=0.01)
    simulation.run(500)
    fluctuations = simulation.observe(hpccg.PairFluctuations(1.2, 0.1, 8))
    simulation.run(600)
    measured = fluctuations.solve(1.0)
    bins = measured.bins["1", "1"]
    assert measured.plateau[0] == pytest.approx(0.01) and not measured.warnings
    for k, (name, strength) in enumerate((("radial", 6.0), ("transverse", 2.0))):
        inside, (values, errors) = bins["r"] > 0.3, bins[name]
        exact = strength * ((1 - bins["r"]).clip(0) ** 2 + (bins["r"] < 1) * 0.1**2 / 12)  # the mean over a bin
        assert (np.abs(values - exact) < 4 * errors + 0.002)[inside].all() and errors[inside].max() < 0.03 * strength
        assert measured.tables["1", "1"](0.6)[k] == pytest.approx(0.16 * strength, rel=0.04)


def test_what_cannot_be_held_or_split_is_refused(comm):
    with pytest.raises(hpccg.InputError, match="no molecule ids"):
        held(liquid(comm)).run(1)
    with pytest.raises(hpccg.InputError, match="molecule 1 has a radius of gyration of 0.95"):
        hpccg.Simulation(clusters(comm), dt=0.002, constraints=hpccg.Constraints(gyration=2.0)).run(1)
    with pytest.raises(hpccg.InputError, match="a file has only total forces"):
        hpccg.MeanForce().observe(liquid(comm))
    simulation = hpccg.Simulation(melt(comm), [lj()], dt=0.001)
    simulation.observe(hpccg.MeanForce(), mapping=hpccg.GroupMapping(size=2))
    with pytest.raises(hpccg.InputError, match="the sites are bonded"):
        simulation.run(0)
