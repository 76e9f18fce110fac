"""A liquid does not know the shape of its cell."""

import molecules
import numpy as np
import pytest
from scipy.special import erfc

import hpccg

from support.cases import MELT, edited, report_in
from support.cells import charged_chains, pairs_within
from support.commands import cli, save
from support.liquids import forces_on
from support.reference import mean_and_error
from support.systems import ALONE, bead_spring, lj, melt


def rdf_of(system, cutoff):
    rdf = hpccg.RDF(cutoff, 30)
    rdf.observe(system)
    return rdf.result()[0]


def test_two_dodecahedra_are_one_rectangular_box_on_any_ranks(comm):
    """Twice the third vector, less the other two, is upright. So the two systems have the same pairs."""
    small = charged_chains(comm, hpccg.Box.dodecahedron(7.1))
    large = hpccg.replicate(small, [1, 1, 2])
    large.box = hpccg.Box(large.box.lengths)
    forces = [lj(), hpccg.HarmonicBond({"1": {"k": 50, "r0": 1.1}}), hpccg.PME(cutoff=2.5, accuracy=1e-8)]
    (one, pulls), (two, more_pulls) = forces_on(small, forces), forces_on(large, forces)
    assert 2 * one.potential == pytest.approx(two.potential, rel=1e-7)
    np.testing.assert_allclose(2 * one.virial, two.virial, atol=1e-7 * np.abs(two.virial).max())
    np.testing.assert_allclose(np.tile(pulls, (2, 1)), more_pulls, atol=1e-6)
    np.testing.assert_allclose(rdf_of(small, 2.5) * (1 - 1 / small.size), rdf_of(large, 2.5) * (1 - 1 / large.size))


@pytest.mark.long
@pytest.mark.serial
def test_a_liquid_has_one_energy_and_rdf_in_a_cube_and_a_dodecahedron():
    def sampled(shape):
        system = hpccg.build_chains(500, 1, 0.7, shape=shape)
        hpccg.push_off(system)
        simulation = hpccg.Simulation(system, [lj(shift=True)], dt=0.005, thermostat=hpccg.Langevin(1.5, 1.0))
        simulation.run(3000)
        rdf, energies = hpccg.RDF(3.4, 34), []
        simulation.observe(rdf, every=40)
        for _ in range(1000):
            simulation.run(40)
            energies.append(simulation.thermo().potential / system.size)
        return mean_and_error(np.array(energies)), rdf.result()

    for (cube, error), (dodecahedron, other_error) in zip(sampled("cube"), sampled("dodecahedron"), strict=True):
        assert np.all(np.abs(cube - dodecahedron) <= 5.5 * np.hypot(error, other_error) + 1e-4)


def test_half_the_box_is_half_its_least_perpendicular_width(comm):
    system = charged_chains(comm, hpccg.Box.truncated_octahedron(7.2))
    half = 3.6 * np.sqrt(2 / 3)
    r = np.linalg.norm(pairs_within(system.gather("position")["position"], system.box, half)[2], axis=1)
    counts, edges = np.histogram(r, 30, (0, half))
    ideal = system.size * (system.size - 1) / system.box.volume * np.diff(4 / 3 * np.pi * edges**3)
    np.testing.assert_allclose(rdf_of(system, half), counts / ideal)
    with pytest.raises(hpccg.InputError, match="more than half the box, 2.939"):
        rdf_of(system, 3.0)


def skewed(system):
    """The same periodic system in a much tilted cell."""
    other, (lx, ly, _) = system.copy(["molecule", "bonds", "mass", "velocity"]), system.box.lengths
    other.box = hpccg.Box(system.box.lengths, system.box.origin, (lx, -lx, ly))
    other.particles["position"][:] = other.wrapped()[0]
    return other


@pytest.mark.parametrize("mapping", [hpccg.MoleculeMapping, lambda: hpccg.GroupMapping(2)])
def test_sites_do_not_depend_on_the_cell(comm, mapping):
    system = melt(comm)
    plain, tilted = (mapping()(each).gather("position")["position"] for each in (system, skewed(system)))
    np.testing.assert_allclose(system.box.nearest_image(plain - tilted), 0, atol=1e-12)


@pytest.mark.costly
def test_voronoi_sites_are_the_centroids_of_their_cells_in_a_dodecahedron(comm):
    system = hpccg.build_chains(1000, 1, 0.8, shape="dodecahedron", comm=comm)
    hpccg.push_off(system)
    system.draw_velocities(1.0)
    sites = hpccg.VoronoiMapping(100)(system).gather("position")["position"]
    gaps = system.box.nearest_image(system.gather("position")["position"] - sites[:, None])
    radius = (3 * system.box.volume / (4 * np.pi * 100)) ** (1 / 3)
    x = np.minimum(np.linalg.norm(gaps, axis=2) / radius, 2.0)
    weights = (1 - np.tanh((x - 1) / 0.9)) * erfc((x - 1.4) / 0.3)
    shares = (weights - weights.min()) / (weights - weights.min()).sum(axis=0)
    offsets = np.einsum("Ii,Iid->Id", shares, gaps) / shares.sum(axis=1)[:, None]
    assert np.abs(offsets).max() < 0.01 * radius


def test_a_fit_does_not_depend_on_the_cell(comm):
    """The sites' bonds and angles cross the faces of a dodecahedron, and of the rectangular box that two make."""
    system = hpccg.build_chains(40, 6, 0.7, shape="dodecahedron", comm=comm)
    hpccg.push_off(system, 0.97)
    simulation = hpccg.Simulation(system, bead_spring(), dt=0.005, thermostat=hpccg.Langevin(1.0, 1.0))
    fits = [hpccg.ForceMatching(2.6, 0.3) for _ in range(2)]
    for _ in range(12):
        simulation.run(20)
        small = system.copy(["image", "molecule", "mass", "force", "bonds"])
        large = hpccg.replicate(small, [1, 1, 2])
        large.box, large.images_known = hpccg.Box(large.box.lengths), False
        for frame, fit in ((small, fits[0]), (small, fits[0]), (large, fits[1])):
            fit.observe(hpccg.GroupMapping(2)(frame))
    one, two = (fit.solve(1.0) for fit in fits)
    r = np.linspace(1.2, 2.5)
    np.testing.assert_allclose(one.pairs["1", "1"](r)[1], two.pairs["1", "1"](r)[1], atol=1e-6)


def test_a_run_does_not_depend_on_the_cell(comm):
    systems = [melt(comm), skewed(melt(comm))]
    for system in systems:
        hpccg.Simulation(system, bead_spring(), dt=0.005).run(60)
    plain, tilted = (each.gather("position")["position"] for each in systems)
    np.testing.assert_allclose(systems[0].box.nearest_image(plain - tilted), 0, atol=1e-9)


@pytest.mark.parametrize("suffix", ["data", "dump", "xyz", "h5md"])
def test_a_file_keeps_the_tilt_the_boundary_and_the_unwrapped_positions(comm, folder, suffix):
    system = charged_chains(comm, hpccg.Box([6.0, 6.9, 7.3], (1, -2, 3), (-2.2, 1.4, -2.9), (True, True, False)))
    expected = system.gather("position")["position"]
    system.particles["position"][:], system.particles["image"] = system.wrapped()
    hpccg.write(system, folder / f"frame.{suffix}")
    back = hpccg.read(folder / f"frame.{suffix}", comm=comm)
    columns = back.gather("position", "image")
    assert back.box.boundary == "p p f"
    np.testing.assert_allclose([*back.box.cell, back.box.origin], [*system.box.cell, system.box.origin], atol=1e-12)
    np.testing.assert_allclose(columns["position"] + columns["image"] @ back.box.cell, expected, atol=1e-12)


@pytest.mark.serial
def test_molecules_fill_an_octahedron_at_their_density_with_no_overlap():
    system = hpccg.build_molecules([molecules.chloroform(ALONE)], [30], 1.0, shape="octahedron")
    columns = system.gather("position", "molecule", "mass")
    i, j, d = pairs_within(columns["position"], system.box, 2.0)
    assert (columns["molecule"][i] == columns["molecule"][j]).all()
    assert columns["mass"].sum() / system.box.volume * 1.660539 == pytest.approx(1.0)
    np.testing.assert_allclose(np.linalg.norm(system.box.cell, axis=1), system.box.lengths[0])


@pytest.mark.costly
def test_a_melt_in_a_dodecahedron_is_coarsened_and_its_model_keeps_the_cell(comm, folder):
    case = edited(MELT, ("count = 40", 'count = 60, shape = "dodecahedron"'))
    cli("coarsen", save(folder / "case.toml", case), "--out", folder / "out")
    box = hpccg.Model.load(folder / "out" / "model", comm=comm).sites.box
    np.testing.assert_allclose(box.cell, hpccg.Box.dodecahedron((360 / 0.7 * np.sqrt(2)) ** (1 / 3)).cell)
    assert report_in(folder / "out")["targets"]["rdf"]
