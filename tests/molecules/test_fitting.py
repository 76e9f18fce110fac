"""Force matching of every family of term, and virtual sites."""

import re

import molecules
import numpy as np
import pytest

import hpccg

from support.commands import cli, save
from support.liquids import dealt_out, forces_on, water, water_forces, water_springs
from support.systems import ALONE, UNIT, jittered, lj, melt, path_of

DEGREE = np.pi / 180
RING = [1, 2, 3, 4, 5, 6]
TRIPLETS = {"gamma": 1.2, "cutoff": 1.8}
TORSION = {"k1": 1.3, "k2": -0.5, "k3": 0.8, "k4": 0.0}


def stiff_melt(comm):
    system = hpccg.GroupMapping(1, angles=True, dihedrals=True)(melt(comm)).copy()
    first = {family: names[0] for family, names in system.term_types.items()}
    return system, [
        hpccg.LennardJones({(system.types[0],) * 2: UNIT}, cutoff=2.0),
        hpccg.HarmonicBond({first["bonds"]: {"k": 100.0, "r0": 1.0}}),
        hpccg.HarmonicAngle({first["angles"]: {"k": 10.0, "theta0": 110.0}}),
        hpccg.OplsDihedral({first["dihedrals"]: TORSION}),
        hpccg.ThreeBody({system.types[0]: TRIPLETS | {"strength": 3.0}}),
    ]


def sampled(system, forces, fit, mapping, temperature=1.0, dt=0.003, steps=300, **options):
    thermostat = hpccg.Langevin(temperature, 30 * dt)
    simulation = hpccg.Simulation(system, forces, dt=dt, thermostat=thermostat, **options)
    simulation.run(steps)
    simulation.observe(fit, 10, mapping=mapping)
    simulation.run(steps)
    return fit.solve(temperature)


def only(tables):
    (table,) = tables.values()
    x = np.linspace(*table.trusted, 200)
    return x, table(x)[1]


def test_pairs_bonds_angles_dihedrals_and_triplets_come_back_together_within_one_percent(comm):
    system, forces = stiff_melt(comm)
    hpccg.minimize(system, [*forces[:3], forces[4]], steps=100)
    model = sampled(system, forces, hpccg.ForceMatching(2.0, 0.02, three_body=TRIPLETS), hpccg.IdentityMapping())
    exact = {
        "bonds": lambda r: -200 * (r - 1),
        "angles": lambda x: -20 * (x - 110) * DEGREE**2,
        "dihedrals": lambda x: (
            sum(k * n * np.sin(n * x * DEGREE) for n, k in ((1, 1.3), (2, 0.5), (3, 0.8))) * DEGREE / 2
        ),
    }
    for family, force in exact.items():
        x, found = only(model.terms[family])
        np.testing.assert_allclose(found, force(x), atol=0.002 * np.abs(force(x)).max(), rtol=0.008)
    assert model.three_body[system.types[0]]["strength"] == pytest.approx(3.0, rel=0.01)
    ours, theirs = forces_on(system, model.forces())[1], forces_on(system, forces)[1]
    assert np.median(np.abs(ours - theirs)) < 1e-3 * theirs.std()


@pytest.mark.costly
def test_known_coulomb_forces_are_taken_off_and_kept(comm):
    dispersion, coulomb = water_forces()
    fit = hpccg.ForceMatching(6.0, 0.1, subtract=[hpccg.PME(cutoff=6.0, accuracy=1e-4)])
    system, forces = water(comm), [dispersion, coulomb, *water_springs()]
    model = sampled(system, forces, fit, hpccg.IdentityMapping(), 300.0, 0.5, 200)
    assert model.explained > 0.99999 and [force.kind for force in model.known] == ["pme"]
    for pair in (("H", "H"), ("H", "O")):
        np.testing.assert_allclose(only({pair: model.pairs[pair]})[1], 0.0, atol=0.01)
    ours, theirs = forces_on(system, model.forces())[1], forces_on(system, forces)[1]
    assert np.median(np.abs(ours - theirs)) < 1e-3 * theirs.std()


def noisy_fit(comm, **options):
    rng, fit = np.random.default_rng(0), hpccg.ForceMatching(2.0, 0.025, **options)
    for seed in range(32):
        frame = hpccg.System.from_arrays(hpccg.Box([5.5] * 3), jittered([5.5] * 3, seed=seed), comm=comm)
        force = forces_on(frame, [lj(2.0)])[1] + rng.normal(0, 1.0, (frame.size, 3))
        frame.particles["force"] = force[frame.particles["id"] - 1]
        fit.observe(frame)
    table = fit.solve(1.0).pairs["1", "1"]
    inside = (table.r > 1.0) & (table.r < 1.95) & (np.abs(table.r - 1.33) > 0.12)  # the lattice has a gap there
    return (table.force - 24 * (2 * table.r**-13 - table.r**-7))[inside], table.error[inside]


def test_error_bands_have_the_size_of_the_errors_and_smoothing_lessens_them(comm):
    miss, error = noisy_fit(comm)
    assert 0.6 < np.sqrt(np.mean((miss / error) ** 2)) < 1.6
    assert np.median(np.abs(noisy_fit(comm, smoothing=1e-2)[0])) < np.median(np.abs(miss))


def test_sites_by_name_or_by_number_are_the_same(comm):
    by_name = hpccg.GroupMapping(sites=[{"name": "A", "atoms": ["O"]}, {"name": "B", "atoms": ["H"]}])
    by_number = hpccg.GroupMapping(sites=[{"name": "A", "atoms": [1]}, {"name": "B", "atoms": [2, 3]}])
    atoms = path_of(water(comm)).reshape(-1, 3, 6)
    for mapping in (by_name, by_number):
        sites = path_of(mapping(water(comm))).reshape(-1, 2, 6)
        np.testing.assert_allclose(sites, np.stack([atoms[:, 0], atoms[:, 1:].mean(axis=1)], axis=1), atol=1e-12)


def benzene(comm, count, density):
    system = hpccg.build_molecules([molecules.aromatic(False, ALONE)], [count], density)
    hpccg.minimize(system, [molecules.dispersion(system, 7.0), *molecules.bonded(system)], steps=60)
    system.draw_velocities(300.0)
    return dealt_out(system, comm)


@pytest.mark.costly
def test_virtual_sites_stand_on_the_normal_share_the_force_and_have_the_temperature(comm):
    system, mapping = benzene(comm, 40, 0.5), hpccg.MoleculeMapping(axis=RING, virtual_sites=0.5)
    force = forces_on(system, [molecules.dispersion(system, 7.0)])[1].reshape(-1, 12, 3).sum(axis=1)
    sites, atoms = mapping(system), path_of(system).reshape(-1, 12, 6)
    ends = path_of(sites).reshape(-1, 2, 6)
    np.testing.assert_allclose(ends.mean(axis=1), path_of(hpccg.MoleculeMapping()(system)), atol=1e-12)
    np.testing.assert_allclose(sites.gather("force")["force"], force.repeat(2, axis=0) / 2, atol=1e-12)
    ring = atoms[:, :6, :3] - atoms[:, :6, :3].mean(axis=1, keepdims=True)
    normal = np.cross(ring, np.roll(ring, -1, axis=1)).sum(axis=1)
    np.testing.assert_allclose(
        ends[:, 0, :3] - ends[:, 1, :3], normal / np.linalg.norm(normal, axis=1)[:, None], atol=1e-12
    )
    # The ring's carbons set the normal: 1 / M + l² (2 / I) / 3, with I = 3 m r² about a diameter.
    assert sites.type_masses()[0] == pytest.approx(1 / (1 / 78.114 + 0.25 * 2 / (9 * 12.011 * 1.4**2)), rel=0.005)
    later = system.copy()
    later.particles["position"][:] += 1e-4 * later.particles["velocity"]
    np.testing.assert_allclose(
        (path_of(mapping(later)) - path_of(sites))[:, :3] / 1e-4, path_of(sites)[:, 3:], atol=1e-7
    )


def run_from_files(comm, folder, made, units):
    """The last frame of a short run of the model's case, whose forces must be the fitted ones."""
    case = re.sub(r"steps = \d+", "steps = 20", (folder / "model" / "case.toml").read_text())
    save(folder / "model" / "case.toml", case + 'trajectory = { file = "run.h5md", every = 20 }\n')
    cli("run", folder / "model" / "case.toml", "--out", folder / "again")
    last = hpccg.read(folder / "again" / "run.h5md", units=units, frame=-1, comm=comm)
    sites, columns = made.sites.copy(), last.gather("position", "image", "force")
    for name in ("position", "image"):
        sites.particles[name] = columns[name][sites.particles["id"] - 1]
    expected = forces_on(sites, made.model.forces())[1]
    # Dihedrals are read back as the slope of a spline through the energies, which is good to third order.
    np.testing.assert_allclose(columns["force"], expected, atol=1e-5 * np.abs(expected).max())
    return last


@pytest.mark.costly
def test_a_virtual_site_model_is_written_with_its_constraint_and_runs_from_its_files(comm, folder):
    system = benzene(comm, 40, 0.85)
    forces = [molecules.dispersion(system, 7.0), *molecules.bonded(system)]
    simulation = hpccg.Simulation(system, forces, dt=1.0, thermostat=hpccg.Langevin(300.0, 30.0))
    simulation.run(200)
    mapping, fit = hpccg.MoleculeMapping(axis=RING, virtual_sites=0.5), hpccg.ForceMatching(8.0, 0.5)
    made = hpccg.coarse_grain(simulation, mapping, fit, steps=400, every=20, check=hpccg.Check(steps=100), out=folder)
    ends = path_of(run_from_files(comm, folder, made, "real")).reshape(-1, 2, 6)
    np.testing.assert_allclose(np.linalg.norm(ends[:, 0, :3] - ends[:, 1, :3], axis=1), 1.0, atol=1e-6)


@pytest.mark.costly
def test_a_model_with_every_family_runs_from_its_files_with_the_same_forces(comm, folder):
    system, forces = stiff_melt(comm)
    hpccg.minimize(system, [*forces[:3], forces[4]], steps=100)
    simulation = hpccg.Simulation(system, forces, dt=0.003, thermostat=hpccg.Langevin(1.0, 0.1))
    simulation.run(200)
    fit = hpccg.ForceMatching(2.0, 0.04, three_body=TRIPLETS)
    made = hpccg.coarse_grain(
        simulation, hpccg.IdentityMapping(), fit, steps=300, every=10, check=hpccg.Check(steps=100), out=folder
    )
    run_from_files(comm, folder, made, "lj")


def test_random_axes_and_positions_give_a_half_and_a_sine(comm):
    rng, aligned, angles = np.random.default_rng(0), hpccg.Orientations(3.0, 5), hpccg.NeighbourAngles(2.0, 9)
    for _ in range(32):
        frame = hpccg.System.from_arrays(hpccg.Box([7.0] * 3), rng.uniform(0, 7, (200, 3)), comm=comm)
        axes = rng.normal(size=(200, 3))
        frame.particles["axis"] = (axes / np.linalg.norm(axes, axis=1)[:, None])[frame.particles["id"] - 1]
        aligned.observe(frame)
        angles.observe(frame)
    for (values, errors), exact in (
        (aligned.result(), 0.5),
        (angles.result(), -np.diff(np.cos(np.linspace(0, np.pi, 10))) / 40),
    ):
        assert (np.abs(values - exact) < 4 * errors).all() and (errors < 0.05 * values).all()


@pytest.mark.serial
def test_the_divergence_of_two_wells_is_that_of_two_gaussians():
    r = np.linspace(0, 10, 101)
    first, second = (hpccg.Table(r, k * (r - at) ** 2 + at, -2 * k * (r - at)) for k, at in ((2.0, 5.0), (3.0, 5.2)))
    exact = 0.5 * (1.5 - 1 - np.log(1.5)) + 3 * 0.2**2 / 0.7
    assert hpccg.kullback_leibler(first, second, 0.7, start=0.0) == pytest.approx(exact, rel=1e-6)
