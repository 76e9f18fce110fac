"""Temperature and flow fields: their algebra, beside dense matrices made from the paper's formulas."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import hpccg

from support.systems import ALONE, UNIT, jittered, path_of

LINE = [-3.0, 1.5, 8.0, 12.0]
PLANE = [[6.0, -1.0], [6.0, 4.0], [-2.0, 4.0], [-2.0, -1.0]]
TARGETS = [1.25, 1.5, 1.35, 1.0]
SHAPES = ["linear", "cosine", "cubic", "triangles", "alternating-triangles", "bilinear", "bicubic"]
GAUSS = ["verlet", "rk4", "three-eighths"]


def fluid(comm, dimensions=2, units="lj"):
    lengths = [20.0, 12.0, 3.5][:dimensions]
    box = hpccg.Box(lengths, origin=[-5.0, -2.0, 0.0][:dimensions])
    position = jittered(lengths, spacing=1.15)
    mass = np.random.default_rng(1).uniform(0.5, 2.0, len(position))
    system = hpccg.System.from_arrays(box, position, mass=mass, units=units, comm=comm)
    system.draw_velocities(1.0)
    return system


def points_of(shape):
    return LINE if shape in SHAPES[:3] else PLANE


def run(system, field, steps, dt=0.002, epsilon=1.0):
    forces = [hpccg.LennardJones({"1-1": UNIT | {"epsilon": epsilon}}, cutoff=2.0, force_shift=True)]
    simulation = hpccg.Simulation(system, forces, dt=dt, thermostat=field)
    simulation.run(steps)
    return simulation


def hats(x, nodes, length, bend=lambda u: u):
    closed, x = np.append(nodes, nodes[0] + length), (x - nodes[0]) % length + nodes[0]
    cell = np.searchsorted(closed, x, side="right") - 1
    rise = bend((x - closed[cell]) / np.diff(closed)[cell])[:, None]
    return (1 - rise) * np.eye(len(nodes))[cell] + rise * np.eye(len(nodes))[(cell + 1) % len(nodes)]


def shape_matrix(shape, position):
    """S[i, I], for the points above."""
    x, y = position[:, :2].T
    if shape == "cubic":
        return CubicSpline([*LINE, LINE[0] + 20], np.eye(4)[[0, 1, 2, 3, 0]], bc_type="periodic")(x)
    if shape in ("linear", "cosine"):
        return hats(x, LINE, 20, (lambda u: (1 - np.cos(np.pi * u)) / 2) if shape == "cosine" else lambda u: u)
    if shape.startswith("bi"):
        bend = (lambda u: 3 * u**2 - 2 * u**3) if shape == "bicubic" else lambda u: u
        return hats(x, [-2, 6], 20, bend)[:, [1, 1, 0, 0]] * hats(y, [-1, 4], 12, bend)[:, [0, 1, 1, 0]]
    # Pyramids, in coordinates in which the points are 1 apart.
    a, b = np.interp((x + 2) % 20, [0, 8, 20], [0, 1, 2]), np.interp((y + 1) % 12, [0, 5, 12], [0, 1, 2])
    u, w = (a[:, None] - [1, 1, 0, 0] + 1) % 2 - 1, (b[:, None] - [0, 1, 1, 0] + 1) % 2 - 1
    square, diamond = np.maximum(abs(u), abs(w)), abs(u) + abs(w)
    reach = np.maximum(square, abs(u - w)) if shape == "triangles" else np.where([0, 1, 0, 1], square, diamond)
    return np.maximum(1 - reach, 0)


def fitted_temperatures(shape, system, flow=0.0):
    columns = system.gather("position", "velocity", "mass")
    local = columns["mass"] * ((columns["velocity"] - flow) ** 2).sum(axis=1) / system.box.dimensions
    return np.linalg.lstsq(shape_matrix(shape, columns["position"]), local, rcond=None)[0]


def momentum(system):
    columns = system.gather("velocity", "mass")
    return columns["mass"] @ columns["velocity"]


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_projection_holds_the_least_squares_field_and_the_momentum(comm, shape, dimensions):
    system, field = fluid(comm, dimensions), hpccg.TemperatureField(shape, points_of(shape), TARGETS)
    np.testing.assert_allclose(field.measure(system), fitted_temperatures(shape, system), rtol=1e-12)
    simulation = run(system, field, 0)
    for steps in (0, 1, 120):
        simulation.run(steps)
        np.testing.assert_allclose(fitted_temperatures(shape, system), TARGETS, rtol=1e-11)
        np.testing.assert_allclose(momentum(system), 0, atol=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_force_is_the_least_that_keeps_the_field(comm, shape):
    """Gauss's principle as it stands: the constraints are differentiated numerically, and the force minimised."""
    system, dt = fluid(comm), 1e-6
    field = hpccg.TemperatureField(shape, points_of(shape), TARGETS, integrator="rk4", drift_correction=False)
    simulation = run(system, field, 30)
    x, v, f, m = list(system.gather("position", "velocity", "force", "mass").values())[1:]

    def weights(position):
        return np.linalg.pinv(shape_matrix(shape, position))

    energy = 0.5 * m * (v * v).sum(axis=1)
    unconstrained = (weights(x + 1e-6 * v) - weights(x - 1e-6 * v)) @ energy / 2e-6 + weights(x) @ (v * f).sum(axis=1)
    gradients = np.concatenate([weights(x)[:, :, None] * v, np.tile(np.eye(3)[:2, None], (1, len(m), 1))])
    scaled = (gradients * np.sqrt(m)[:, None]).reshape(6, -1)
    least = (
        np.linalg.lstsq(scaled, -np.append(unconstrained, [0, 0]), rcond=None)[0].reshape(-1, 3) * np.sqrt(m)[:, None]
    )
    simulation.dt = dt
    simulation.run(1)
    after = system.gather("velocity", "force")
    found = m[:, None] * (after["velocity"] - v) / dt - (f + after["force"]) / 2
    np.testing.assert_allclose(found, least, atol=1e-4 * np.abs(least).max())


@pytest.mark.parametrize("integrator", ["projection", *GAUSS])
@pytest.mark.parametrize("shape", ["cubic", "triangles"])
def test_both_solvers_and_the_stand_in_agree_on_any_ranks(comm, monkeypatch, shape, integrator):
    def path(ranks, solver):
        system = fluid(ranks)
        run(
            system,
            hpccg.TemperatureField(shape, points_of(shape), TARGETS, solver=solver, integrator=integrator),
            25,
            0.005,
        )
        return np.column_stack([path_of(system), system.gather("heat")["heat"]])

    paths = [path(comm, "dense"), path(comm, "sparse")]
    monkeypatch.setenv("HPCCG_NO_PETSC", "1")
    np.testing.assert_allclose([*paths, path(comm, "sparse")], [path(ALONE, "dense")] * 3, rtol=0, atol=1e-10)


def test_a_grid_of_many_points_in_any_order(comm):
    rng = np.random.default_rng(0)
    points = rng.permutation(np.indices((12, 10)).reshape(2, -1).T * 5.0)
    targets, paths = rng.uniform(1.0, 1.3, 120), []
    for solver in ("auto", "dense"):
        system = hpccg.System.from_arrays(hpccg.Box([60.0, 50.0]), jittered([60.0, 50.0]), comm=comm)
        system.draw_velocities(1.0)
        field = hpccg.TemperatureField("bilinear", points.tolist(), targets, solver=solver)
        run(system, field, 20)
        np.testing.assert_allclose(field.measure(system), targets, rtol=1e-10)
        paths.append(path_of(system))
    np.testing.assert_allclose(*paths, rtol=0, atol=1e-10)


@pytest.mark.parametrize("integrator", ["projection", *GAUSS])
def test_a_target_that_changes_is_followed_and_the_heat_is_the_change_of_energy(comm, integrator):
    system = fluid(comm)
    field = hpccg.TemperatureField("cubic", LINE, [[1.0] * 4, TARGETS], times=[0.02, 0.22], integrator=integrator)
    simulation = run(system, None, 10)
    simulation.thermostat = field
    simulation.run(0)
    start = simulation.thermo().total
    for steps, dt, share in ((10, 0.002, 0.0), (50, 0.002, 0.5), (130, 0.001, 1.0)):
        simulation.dt = dt
        simulation.run(steps)
        np.testing.assert_allclose(field.measure(system), 1 + share * (np.array(TARGETS) - 1), atol=2e-5)
    assert system.gather("heat")["heat"].sum() == pytest.approx(simulation.thermo().total - start, rel=2e-3)


@pytest.mark.serial
@pytest.mark.parametrize("integrator, order", [("verlet", 2), ("rk4", 4), ("three-eighths", 4)])
def test_without_the_correction_the_drift_has_the_order_of_the_integrator(integrator, order):
    """Free particles and a shape that is one whole cosine, so that nothing but the integrator limits the order."""
    drifts = []
    for dt in (0.1, 0.05):
        system = fluid(ALONE)
        field = hpccg.TemperatureField("cosine", [0, 10], [1.5, 1.0], integrator=integrator, drift_correction=False)
        simulation = run(system, field, 0, dt, epsilon=0.0)
        misses = [simulation.run(round(0.5 / dt)) or field.measure(system) - [1.5, 1.0] for _ in range(20)]
        drifts.append(np.linalg.norm(misses))
    assert np.log2(drifts[0] / drifts[1]) > order - 0.3


def test_one_point_in_real_units_is_the_isokinetic_thermostat_even_for_four_particles(comm):
    position = jittered([8.0, 8.0, 4.0], spacing=4.0)
    system = hpccg.System.from_arrays(
        hpccg.Box([8.0, 8.0, 4.0]), position, mass=[4, 9, 20, 40], units="real", comm=comm
    )
    system.draw_velocities(10.0)
    simulation = hpccg.Simulation(system, [hpccg.WCA({"1-1": {"epsilon": 0.2, "sigma": 3.4}})], dt=1.0)
    for integrator in ("projection", "rk4"):
        simulation.thermostat = hpccg.TemperatureField("linear", [1.0], [300.0], integrator=integrator)
        simulation.run(100)
        assert simulation.thermo().temperature == pytest.approx(300.0, rel=1e-6)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("shape, temperature", [("cubic", 1.2), ("bilinear", 1.2), ("linear", None)])
def test_a_flow_field_is_held_with_the_temperature_about_it(comm, shape, temperature, solver):
    system, speeds = fluid(comm), [0.0, 0.8, 0.2, -0.5]
    field = hpccg.FlowField(shape, points_of(shape), speeds, direction="y", temperature=temperature, solver=solver)
    run(system, field, 40)
    columns = system.gather("position", "velocity", "mass")
    matrix, root = shape_matrix(shape, columns["position"]), np.sqrt(columns["mass"])
    fitted = np.linalg.lstsq(root[:, None] * matrix, root * columns["velocity"][:, 1], rcond=None)[0]
    np.testing.assert_allclose([fitted, field.measure(system)], [speeds] * 2, atol=1e-10)
    assert abs(momentum(system)[0]) < 1e-9
    if temperature:
        np.testing.assert_allclose(
            fitted_temperatures(shape, system, np.outer(matrix @ speeds, [0, 1, 0])), 1.2, rtol=1e-9
        )


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize(
    "shape, points, temperatures, message",
    [
        ("linear", [0, 9, 4], [1, 1, 1], r"point 3 \(x = 4\) does not come after point 2"),
        ("linear", [0, 16], [1, 1], r"point 2 \(x = 16\) is outside the box"),
        ("linear", [-5, 15], [1, 1], r"point 2 \(x = 15\) is outside the box"),
        ("linear", [0, 9], [1, 0], r"point 2 \(x = 9\) must be greater than 0"),
        ("linear", [0, 9], [1], "a number for each of the 2 points"),
        ("linear", [0, 8.5, 8.501, 8.502], [1] * 4, r"[Pp]oint 3 \(x = 8.501\) has too few particles"),
        ("cubic", [0, 2, 9], [5, 0.1, 0.1], r"falls below 0 after point 2"),
        ("bilinear", PLANE[:3], [1] * 3, "there is none at x = -2, y = -1"),
        ("bilinear", [*PLANE, PLANE[0]], [1] * 5, r"point 5 \(x = 6, y = -1\) is listed twice"),
        ("bilinear", LINE, TARGETS, "point 1 must be two numbers"),
    ],
)
def test_a_bad_point_is_named(comm, shape, points, temperatures, message, solver):
    with pytest.raises(hpccg.InputError, match=message):
        run(fluid(comm), hpccg.TemperatureField(shape, points, temperatures, solver=solver), 1)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.costly
def test_particles_at_rest_and_a_point_that_empties_are_named(comm, solver):
    system = fluid(comm)
    system.particles["velocity"][:] = 0.0
    with pytest.raises(hpccg.InputError, match="near point 1 .* are at rest"):
        run(system, hpccg.TemperatureField("linear", LINE, TARGETS, solver=solver), 1)
    position = jittered([10.0, 12.0])
    slab = hpccg.System.from_arrays(hpccg.Box([20.0, 12.0]), position, velocity=[[1, 1]] * len(position), comm=comm)
    field = hpccg.TemperatureField("linear", [3, 5, 7], [1] * 3, solver=solver, centre_of_mass=False)
    with pytest.raises(hpccg.SimulationError, match=r"step \d+: .*Point 2 .* too few particles"):
        run(slab, field, 1000, 0.01, epsilon=0.0)


@pytest.mark.parametrize("integrator", ["projection", *GAUSS])
def test_a_blow_up_under_a_field_is_still_reported_as_one(comm, integrator):
    with pytest.raises(hpccg.SimulationError, match=r"step \d+: .*reduce dt"):
        run(fluid(comm), hpccg.TemperatureField("linear", LINE, TARGETS, integrator=integrator), 2000, dt=0.15)
