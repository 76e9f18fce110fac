"""The diffusion of molecules' centres, and the viscosity of rigid molecules."""

import numpy as np
import pytest

import hpccg
from hpccg.targets.motion import MotionPlan, MotionSampler

from support.systems import ALONE

LENGTH, TAU = 8, 0.5


def rouse_motion(comm, steps):
    """Of free Gaussian chains, whose centres have D = kT τ / (m N), and whose slowest mode takes about 5."""
    system = hpccg.build_chains(200, LENGTH, 0.2, comm=comm)
    system.draw_velocities(1.0)
    springs = [hpccg.HarmonicBond({"1": {"k": 1.5, "r0": 0.0}})]
    simulation = hpccg.Simulation(system, springs, dt=0.05, thermostat=hpccg.Langevin(1.0, TAU))
    simulation.run(400)
    sampler = MotionSampler(MotionPlan(2, 32), with_stress=False)
    sampler.watch(simulation)
    simulation.run(steps)
    return sampler.result()


@pytest.mark.serial
@pytest.mark.long
def test_the_diffusion_of_chains_is_that_of_their_centres_and_not_of_their_sites():
    motion = rouse_motion(ALONE, 20_000)
    (centres,) = motion.molecules.values()
    assert centres.is_plateau and centres.error < 0.03 * centres.value
    assert centres.value == pytest.approx(TAU / LENGTH, abs=6 * centres.error)
    assert motion.short_diffusion["1"][0] > 1.5 * centres.value == pytest.approx(1.5 * motion.diffusion["1"][0])


@pytest.mark.costly
def test_there_is_no_plateau_until_chains_have_moved_by_their_own_size(comm):
    (centres,) = rouse_motion(comm, 600).molecules.values()
    (alone,) = rouse_motion(ALONE, 600).molecules.values()
    assert not centres.is_plateau and centres.value == pytest.approx(alone.value, rel=1e-8)


def test_the_viscosity_of_rigid_molecules_takes_the_temperature_of_their_free_coordinates(comm):
    system = hpccg.build_chains(60, 2, 0.1, bond_length=1.0, comm=comm)
    system.draw_velocities(1.0)
    simulation = hpccg.Simulation(system, [], dt=0.01, constraints=hpccg.Constraints({"1": 1.0}))
    stress = simulation.observe(hpccg.StressCorrelation(4))
    simulation.run(40)
    # With only the constraints at work, the kinetic energy stays as it is: 5 degrees of freedom for each dimer.
    kt = 2 * simulation.thermo().kinetic / (5 * 60 - 3)
    values, time = stress.result()[0], stress.time
    running = np.append(0.0, np.cumsum(0.5 * (values[1:] + values[:-1]) * np.diff(time)))
    mean = 0.25 * (running[2] + 2 * running[3] + running[4])
    assert stress.viscosity()[0] == pytest.approx(system.box.volume / kt * mean, rel=1e-3)
