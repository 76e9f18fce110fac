import json

import numpy as np
import pytest

import hpccg
from hpccg.observe.local_state import CHANNELS, COUNT, ELAPSED, HEAT, IMPULSE, KINETIC, MASS, MOMENTUM, LocalState

from support import reference
from support.cases import MELT, edited
from support.commands import cli, save
from support.systems import ALONE, UNIT, all_bonds, bead_spring, jittered, lj, melt


def test_one_frame_gives_the_direct_sums_in_each_bin(comm):
    system, profile = melt(comm), hpccg.Profile("zx", [3, 2], offset=0.25)
    system.particles["mass"] = 1.0 + system.particles["id"] % 3
    hpccg.Simulation(system, [lj(), bead_spring()[1]], dt=0.002).run(50)
    profile.observe(system)
    x, v, m = list(system.gather("position", "velocity", "mass").values())[1:]
    bonds = np.array(all_bonds(system))[:, 1:] - 1
    bonded = np.zeros((len(x), len(x)), bool)
    bonded[tuple(bonds.T)] = bonded[tuple(bonds.T[::-1])] = True
    i, j, d, _ = reference.all_pairs(x, system.box, 2.5)
    r = np.linalg.norm(d, axis=1)
    u, f = np.where(bonded[i, j], reference.fene(np.minimum(r, 1.4)), reference.lennard_jones(r))
    cell = np.floor(x[:, [2, 0]] / system.box.lengths[0] * [3, 2] - 0.25) % [3, 2]
    for place in np.ndindex(3, 2):
        inside, volume = (cell == place).all(axis=1), system.box.volume / 6
        flow = m[inside] @ v[inside] / m[inside].sum()
        c, pairs = v - flow, inside[i]
        virial = 0.5 * (f / r)[:, None, None] * d[:, :, None] * d[:, None]
        kinetic = (m * c.T)[:, inside] @ c[inside]
        flux = (0.5 * m * (c * c).sum(axis=1))[inside] @ c[inside] + 0.5 * u[pairs] @ c[i[pairs]]
        expected = {
            "density": inside.sum() / volume,
            "velocity": flow,
            "temperature": kinetic.trace() / 3 / inside.sum(),
            "pressure_tensor": (kinetic + virial[pairs].sum(axis=0)) / volume,
            "heat_flux": (flux + np.einsum("kab,kb->a", virial[pairs], c[i[pairs]])) / volume,
        }
        for name, value in expected.items():
            np.testing.assert_allclose(profile.result(name)[0][place], value, rtol=1e-10, atol=1e-12, err_msg=name)


@pytest.mark.serial
def test_the_coefficients_of_an_exact_steady_state_in_a_plane():
    x, y = np.meshgrid(np.arange(16) * np.pi / 8, np.arange(12) * np.pi / 6, indexing="ij")
    wave, k2 = np.sin(x + 2 * y), (2 * np.pi / 10) ** 2 + (4 * np.pi / 30) ** 2
    across = np.array([4 * np.pi / 30, -2 * np.pi / 10])
    mean = np.zeros((16, 12, CHANNELS))
    mean[..., [COUNT, MASS, ELAPSED]] = 1.0
    mean[..., MOMENTUM : MOMENTUM + 2] = flow = wave[..., None] * across
    mean[..., [KINETIC, KINETIC + 4]] = 2 + 0.3 * wave[..., None] + flow**2
    mean[..., HEAT] = 7.0 * k2 * 0.3 * wave
    mean[..., IMPULSE : IMPULSE + 2] = 1.5 * k2 * flow + np.cos(x)[..., None] * [5, 0]  # and a part that is a gradient
    state = LocalState(mean, {"units": "lj", "dimensions": 2, "volume": 1.0, "lengths": [10, 30], "axes": [0, 1]})
    with np.errstate(invalid="ignore"):
        assert (state.conductivity, state.viscosity) == pytest.approx((7.0, 1.5))


def steady(field, steps, **options):
    system = hpccg.System.from_arrays(hpccg.Box([40.0, 20.0]), jittered([40.0, 20.0], spacing=1.14), comm=ALONE)
    system.draw_velocities(1.2)
    simulation = hpccg.Simulation(system, [hpccg.WCA({"1-1": UNIT})], dt=0.004, thermostat=field)
    simulation.run(15_000)
    profile = simulation.observe(hpccg.Profile("x", 20, offset=-0.5, **options), every=25)
    simulation.run(steps)
    return profile


@pytest.mark.serial
@pytest.mark.long
def test_a_steady_temperature_field_has_its_temperatures_even_pressure_and_a_closed_heat_balance():
    """Linear shapes miss their targets, as -κ ∇²T = q with q piecewise linear shows: by 5/6 of the amplitude."""
    profile = steady(hpccg.TemperatureField("linear", [10, 30], [1.5, 1.0]), 170_000, velocity_bins=40)
    for name in ("temperature", "maxwell_temperature"):
        value, error = profile.result(name)
        amplitude, spread = np.mean(value[5] - value[15]) / 2, np.hypot(error[5], error[15]).max() / 2
        assert abs(amplitude - 0.25 * 5 / 6) < 4 * spread < 0.04
    pressure, error = np.array(profile.result("pressure_tensor"))[..., 0, 0]
    assert (np.abs(pressure - pressure.mean()) < 5 * error).all()
    balance, error = profile.result("heat_balance")
    assert abs(balance - 1) < 4 * error < 0.2
    value, error = profile.result("velocity_distribution")
    np.testing.assert_allclose(value.sum(axis=-1) * np.diff(profile.velocities)[0], 1, atol=1e-3)


@pytest.mark.serial
@pytest.mark.long
def test_the_viscosity_from_the_force_is_the_stress_over_the_shear_rate():
    profile = steady(hpccg.FlowField("cubic", [10, 30], [0.6, -0.6], direction="y", temperature=1.2), 60_000)
    (balance, balance_error), (viscosity, error) = map(profile.result, ("momentum_balance", "viscosity"))
    assert abs(balance - 1) < 4 * balance_error < 0.2
    wave = np.exp(-2j * np.pi * profile.centres[0] / 40)
    stress, flow = profile.result("pressure_tensor")[0][:, 0, 1] @ wave, profile.result("velocity")[0][:, 1] @ wave
    assert abs(abs(stress / flow) * 40 / (2 * np.pi) - viscosity) < 4 * error < 0.3 * viscosity


def test_a_stage_writes_its_profile_as_json(folder):
    case = edited(
        MELT, ("steps = 240", 'steps = 240\nprofile = { file = "p.json", every = 10, axis = "xy", bins = [3, 2] }')
    )
    cli("run", save(folder / "case.toml", case), "--out", folder)
    profile = json.loads((folder / "p.json").read_text())
    log = np.genfromtxt(folder / "thermo.csv", delimiter=",", names=True)
    assert np.mean(profile["density"]) == pytest.approx(0.7) and np.shape(profile["pressure_error"]) == (3, 2)
    assert np.mean(profile["pressure"]) == pytest.approx(
        log["pressure"][6:].mean(), abs=0.7 * 6 / 240
    )  # the bins' flow
