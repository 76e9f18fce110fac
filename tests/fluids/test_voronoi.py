import functools

import numpy as np
import pytest
from scipy.special import erfc

import hpccg

from support.restarts import assert_same_however_run
from support.systems import ALONE, liquid, lj

COUNT, DT = 27, 0.005
EXACT = 3  # a seed that settles to rounding. The map is nearly singular, so about half stall near 1e-4, and say so.


@functools.cache
def _melted():
    system = liquid(ALONE, temperature=4.0)
    hpccg.Simulation(system, [lj()], dt=DT, thermostat=hpccg.Bussi(2.0, 0.1)).run(300)
    return system.box, system.gather("position", "velocity")


def fluid(comm, shift=0.0, velocity=None):
    box, columns = _melted()
    position, speeds = columns["position"] + shift * columns["velocity"], columns["velocity"]
    speeds = speeds if velocity is None else 0 * speeds + velocity
    return hpccg.System.from_arrays(box, position, velocity=speeds, comm=comm)


def weight(x):
    return (1 - np.tanh((x - 1) / 0.9)) * erfc((x - 1.4) / 0.3)


def offsets_and_masses(centres, position, side):
    """The published cells, with a weight that is shifted to end at 0, written out with dense arrays."""
    gaps = (position - centres[:, None] + side / 2) % side - side / 2
    x = np.linalg.norm(gaps, axis=2) / (side / (4 * np.pi * len(centres) / 3) ** (1 / 3))
    weights = (weight(x) - weight(2.0)) * (x < 2)
    shares = weights / weights.sum(axis=0)
    return np.einsum("Ii,Iid->Id", shares, gaps) / shares.sum(axis=1)[:, None], shares.sum(axis=1)


@pytest.mark.costly
def test_each_site_starts_as_the_centroid_of_its_cell_and_the_cells_share_all_the_mass(comm):
    system = fluid(comm)
    sites = hpccg.VoronoiMapping(COUNT, tolerance=1e-9, seed=EXACT)(system).gather("position", "inertial_mass")
    offsets, masses = offsets_and_masses(sites["position"], _melted()[1]["position"], system.box.lengths[0])
    assert np.abs(offsets).max() < 1e-7 and sites["inertial_mass"].sum() == pytest.approx(system.size, rel=1e-12)
    np.testing.assert_allclose(sites["inertial_mass"], masses, rtol=1e-7)


@pytest.mark.costly
def test_with_full_coupling_the_velocities_are_the_derivative_of_the_centroids(comm):
    from scipy.optimize import fsolve

    system, (position, velocity) = fluid(comm), (_melted()[1][name] for name in ("position", "velocity"))
    sites = hpccg.VoronoiMapping(COUNT, coupling=1.0, pull=0.0, tolerance=1e-11, seed=EXACT)(system).gather(
        "position", "velocity"
    )

    def centroids(time):
        def offsets(centres):
            return offsets_and_masses(centres.reshape(-1, 3), position + time * velocity, system.box.lengths[0])[
                0
            ].ravel()

        return fsolve(offsets, sites["position"].ravel(), xtol=1e-14, full_output=True)[0].reshape(-1, 3)

    difference = (centroids(1e-6) - centroids(-1e-6)) / 2e-6
    assert np.linalg.norm(sites["velocity"] - difference) < 1e-5 * np.linalg.norm(difference)


@pytest.mark.parametrize("coupling", [0.0, 0.3, 0.67, 1.0])
def test_a_uniform_flow_maps_to_itself(comm, coupling):
    flow = [0.3, -1.2, 0.5]
    sites = hpccg.VoronoiMapping(COUNT, coupling=coupling, pull=0.0, mass=1.0)(fluid(comm, velocity=flow))
    np.testing.assert_allclose(sites.gather("velocity")["velocity"], np.tile(flow, (COUNT, 1)), atol=1e-6)


class Path(hpccg.Accumulator):
    def observe(self, frame):
        columns = frame.gather("position", "image", "velocity", "force", "mass")
        row = [columns["position"] + columns["image"] @ frame.box.cell, columns["velocity"]]
        self.sums["rows"] = [*self.sums.get("rows", []), np.array([*row, columns["force"] / columns["mass"][:, None]])]


def test_the_force_is_the_mass_times_the_rate_of_the_velocity(comm):
    simulation = hpccg.Simulation(fluid(comm), [lj(shift=True)], dt=1e-6)
    path = simulation.observe(Path(), 1, mapping=hpccg.VoronoiMapping(COUNT))
    simulation.run(2)
    (_, before, _), (_, _, acceleration), (_, after, _) = path.sums["rows"]
    assert np.linalg.norm((after - before) / 2e-6 - acceleration) < 2e-3 * np.linalg.norm(acceleration)


@pytest.mark.parametrize("options", [{}, {"remap": 15}])
def test_the_sites_are_the_same_however_they_are_run(comm, folder, options):
    def script(ranks, checkpoint, interrupter):
        simulation = hpccg.Simulation(fluid(ranks), [lj()], dt=DT, checkpoint=checkpoint)
        path = simulation.observe(Path(), 10, mapping=hpccg.VoronoiMapping(COUNT, **options))
        simulation.observe(interrupter, 1)
        simulation.run(40)
        return path.sums["rows"]

    assert_same_however_run(comm, folder, script, [7, 20], tolerance=1e-5)  # the solves are to 1e-8, and forces 1e2


def test_petsc_and_scipy_agree(comm, monkeypatch):
    pytest.importorskip("petsc4py")
    found = []
    for without in ("", "1"):
        monkeypatch.setenv("HPCCG_NO_PETSC", without)
        found.append(hpccg.VoronoiMapping(COUNT)(fluid(comm)).gather("position", "velocity"))
    for name in ("position", "velocity"):
        np.testing.assert_allclose(found[0][name], found[1][name], atol=1e-6)
    assert not np.array_equal(found[0]["velocity"], found[1]["velocity"])


@pytest.mark.serial
def test_the_mass_of_the_sites_is_the_harmonic_mean_of_their_thermal_masses():
    simulation, mapping = hpccg.Simulation(fluid(ALONE), [lj()], dt=DT), hpccg.VoronoiMapping(COUNT)
    simulation.observe(hpccg.RDF(3.0), 100, mapping=mapping)
    lightness = []
    for _ in range(10):
        simulation.run(200)
        lightness.append((1 / mapping.thermal_masses(40)).mean())
    # About 81 velocities, 100 times over, give the mass to 2%.
    assert mapping(simulation.system).gather("mass")["mass"][0] == pytest.approx(1 / np.mean(lightness), rel=0.06)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"count": 200}, "more sites than 256 particles can fill"),
        ({"count": 8}, "box is too small.*Raise `count` to 16"),
        ({"count": COUNT, "every": 100}, "too far apart to follow"),
        ({"count": COUNT, "tolerance": 1e-30}, "did not settle"),
        ({"count": COUNT, "coupling": 1.0, "pull": 0.0}, "not stable|did not converge"),
        ({"count": COUNT, "coupling": 1.5}, "from 0 to 1"),
    ],
)
@pytest.mark.costly
def test_what_cannot_be_mapped_names_its_cause(comm, options, words, monkeypatch):
    monkeypatch.setattr("hpccg.mapping.voronoi.fixed_point.MOST_STEPS", 150)
    simulation = hpccg.Simulation(fluid(comm), [lj()], dt=DT)
    with pytest.raises(hpccg.HpccgError, match=words):
        simulation.observe(hpccg.RDF(3.0), 100, mapping=hpccg.VoronoiMapping(**options))
        simulation.run(500)


def test_sites_that_merge_are_named(comm):
    system, mapping = fluid(comm), hpccg.VoronoiMapping(COUNT)
    centres = mapping(system).gather("position")["position"]
    state = mapping.state()
    columns = state["sites"].columns
    columns["position"][columns["id"] == 5] = centres[8] + 0.01
    mapping.restore(state)
    system.step, system.time = 1, DT
    with pytest.raises(hpccg.SimulationError, match="sites 5 and 9 have merged"):
        mapping(system)
