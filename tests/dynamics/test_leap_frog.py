"""A thermostat with `leap_frog` goes by the velocities between two steps."""

import numpy as np
import pytest

import hpccg


def dimers(comm, thermostat, dt):
    """Free pairs of atoms, whose bonds have an angular frequency of 20."""
    centres = 3.0 * np.indices((6, 6, 6)).reshape(3, -1).T
    position = (centres[:, None] + np.array([[0.0, 0.0, 0.0], [1.0, 0.0, 0.0]])).reshape(-1, 3)
    bonds = np.arange(1, len(position) + 1).reshape(-1, 2)
    system = hpccg.System.from_arrays(hpccg.Box([18.0] * 3), position, bonds=bonds, comm=comm)
    system.draw_velocities(0.1)
    return hpccg.Simulation(system, [hpccg.HarmonicBond({"1": {"k": 100.0, "r0": 1.0}})], dt=dt, thermostat=thermostat)


@pytest.mark.parametrize("kind", [hpccg.Bussi, hpccg.NoseHoover])
def test_the_temperature_is_that_of_the_displacements_on_any_number_of_ranks(comm, kind):
    simulation = dimers(comm, kind(0.1, 1e12, leap_frog=True), 0.05)
    positions, temperatures = [], []
    for _ in range(3):
        simulation.run(1)
        positions.append(simulation.system.gather("position")["position"])
        temperatures.append(simulation.thermo().temperature)
    velocities = simulation.system.box.nearest_image(np.diff(positions, axis=0)) / simulation.dt
    assert temperatures[1] == pytest.approx((velocities**2).sum() / 2 / (3 * len(positions[0]) - 3), rel=1e-5)


@pytest.mark.serial
@pytest.mark.parametrize("kind", [hpccg.Bussi, hpccg.NoseHoover])
def test_it_holds_that_temperature_and_not_the_one_at_whole_steps(comm, kind):
    simulation = dimers(comm, kind(0.1, 1.0, leap_frog=True), 0.05)
    simulation.run(400)
    samples = []
    for _ in range(300):
        simulation.run(7)
        thermo = simulation.thermo()
        samples.append([thermo.temperature, 2 * thermo.kinetic / (3 * simulation.system.size - 3)])
    between_steps, at_steps = np.mean(samples, axis=0)
    assert between_steps == pytest.approx(0.1, rel=0.025) and at_steps < 0.985 * between_steps
