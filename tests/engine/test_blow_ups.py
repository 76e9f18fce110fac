"""Each fault raises on every rank, with the step, the particles and a cure."""

import numpy as np
import pytest

import hpccg

from support import reference
from support.systems import bead_spring, liquid, lj


def pair_at(comm, distance, speed=0.0, **more):
    position, velocity = [[4.9, 5, 5], [4.9 + distance, 5, 5], [1, 1, 1]], [[-speed, 0, 0], [speed, 0, 0], [0, 0, 0]]
    return hpccg.System.from_arrays(hpccg.Box([10.0] * 3), position, velocity=velocity, comm=comm, **more)


@pytest.mark.parametrize("speed", [1e6, 1e300, np.nan, np.inf])
@pytest.mark.parametrize(
    "thermostat", [None, hpccg.Langevin(1.0, 1.0), hpccg.Bussi(1.0, 1.0), hpccg.NoseHoover(1.0, 1.0)]
)
def test_a_wild_particle_is_named_and_none_is_dropped(comm, speed, thermostat):
    system = liquid(comm)
    simulation = hpccg.Simulation(system, [lj()], dt=0.005, thermostat=thermostat)
    simulation.run(7)
    system.particles["velocity"][system.particles["id"] == 123, 1] = speed
    with pytest.raises(hpccg.HpccgError, match=r"step 7: .*particle 123\b"):
        simulation.run(10)
    np.testing.assert_array_equal(system.gather()["id"], np.arange(1, 257))


@pytest.mark.parametrize("distance", [0.0, 1e-9, 0.3])
def test_overlapping_atoms_are_named(comm, distance):
    with pytest.raises(hpccg.InputError, match="particles 1 and 2 overlap.*push_off"):
        hpccg.Simulation(pair_at(comm, distance), [lj()], dt=0.005).run(10)


def test_too_long_a_time_step_is_caught_in_the_run(comm):
    with pytest.raises(hpccg.SimulationError, match=r"step \d+: particle \d+ would move.*reduce dt"):
        hpccg.Simulation(liquid(comm), [lj()], dt=0.08).run(500)


@pytest.mark.parametrize("distance, speed, kind", [(1.6, 0.0, hpccg.InputError), (1.0, 40.0, hpccg.SimulationError)])
def test_a_broken_fene_bond_is_named(comm, distance, speed, kind):
    system = pair_at(comm, distance, speed, bonds=[(1, 2)])
    with pytest.raises(kind, match="FENE bond between particles 1 and 2 is broken"):
        hpccg.Simulation(system, bead_spring(), dt=0.005).run(50)


def test_a_pair_that_enters_below_its_table_is_named(comm):
    r = np.linspace(0.95, 2.5, 100)
    table = hpccg.PairTable({"1-1": hpccg.Table(r, *reference.lennard_jones(r), name="short.table")})
    with pytest.raises(hpccg.SimulationError, match="particles 1 and 2 overlap.*short.table only starts at 0.95"):
        hpccg.Simulation(pair_at(comm, 1.5, -5.0), [table], dt=0.002).run(100)


def test_a_bond_that_grows_to_half_the_box_is_named(comm):
    """Past that, the nearest image is another particle's, and the force would silently turn round."""
    system = pair_at(comm, 1.0, 5.0, bonds=[(1, 2)])
    spring = hpccg.HarmonicBond({"1": {"k": 0.01, "r0": 1.0}})
    with pytest.raises(hpccg.SimulationError, match=r"step \d+: .*particles 1 and 2.*half the box"):
        hpccg.Simulation(system, [lj(), spring], dt=0.005).run(200)


def test_a_cutoff_in_the_wrong_units_is_refused_before_it_fills_the_memory(comm):
    with pytest.raises(hpccg.InputError, match="Check the cutoff and its units"):
        hpccg.Simulation(liquid(comm), [lj(2500.0)]).thermo()
