import numpy as np
import pytest

import hpccg

from support import reference
from support.systems import all_bonds, bead_spring, jittered, lj, melt


def harmonic(r, k=3.0, r0=1.0):
    return k * (r - r0) ** 2, -2 * k * (r - r0)


def wca(r, i, j):
    energy, force = reference.lennard_jones(r)
    return energy + 1, force


def test_a_melt_stays_equal_to_the_direct_sum_through_a_run(comm):
    system = melt(comm)
    bonds = np.array(all_bonds(system))[:, 1:]
    weights = reference.special_weights(system.size, bonds, [0, 1, 1])
    simulation = hpccg.Simulation(system, bead_spring(), dt=0.004, thermostat=hpccg.Langevin(1.0, 1.0))
    for _ in range(4):
        simulation.run(90)
        position = system.gather("position")["position"]
        pairs = reference.pair_sum(position, system.box, 2 ** (1 / 6), wca, weights)
        reference.assert_matches(simulation, pairs, reference.bond_sum(position, system.box, bonds, reference.fene))


@pytest.mark.parametrize("weights", [(0, 0, 0), (0, 0, 0.5), (0, 1, 1), (1, 0, 1), (0.2, 0.4, 0.7), (1, 1, 1)])
@pytest.mark.parametrize("lengths", [(7.0, 6.0, 6.5), (3.4, 4.6, 3.5), (9.0, 4.0)])
def test_weights_of_bonded_neighbours_in_random_graphs(comm, weights, lengths):
    """The graphs have rings, branches and bonds as long as the box allows."""
    box, position = hpccg.Box(lengths), jittered(lengths)
    ends = np.sort(np.random.default_rng(3).integers(1, len(position) + 1, (len(position), 2)), axis=1)
    bonds = np.unique(ends[ends[:, 0] < ends[:, 1]], axis=0)
    system = hpccg.System.from_arrays(box, position, bonds=bonds, comm=comm)
    system.set_special(lj=weights)
    matrix = reference.special_weights(len(position), bonds, weights)
    reference.assert_matches(
        hpccg.Simulation(system, [lj(), hpccg.HarmonicBond({"1": {"k": 3.0, "r0": 1.0}})]),
        reference.pair_sum(position, box, 2.5, lambda r, i, j: reference.lennard_jones(r), matrix),
        reference.bond_sum(position, box, bonds, harmonic),
    )


def test_each_bond_type_may_have_a_force_of_its_own(comm):
    box, position = hpccg.Box([8.0] * 3), np.array([[7.6, 4, 4], [0.5, 4.1, 4], [1.5, 4, 3.6], [3.0, 5, 4]])
    bonds = [(1, 2), (2, 3), (3, 4)]
    system = hpccg.System.from_arrays(box, position, bonds=bonds, bond_types=["1", "soft", "listed"], comm=comm)
    r = np.linspace(0.5, 3.0, 50)
    forces = [bead_spring()[1], hpccg.HarmonicBond({"soft": {"k": 3.0, "r0": 1.0}})]
    with pytest.raises(hpccg.InputError, match="no coefficients for bond type listed"):
        hpccg.Simulation(system, forces).thermo()
    forces.append(hpccg.BondTable({"listed": hpccg.Table(r, *harmonic(r))}))
    parts = zip(bonds, (reference.fene, harmonic, harmonic), strict=True)
    expected = [reference.bond_sum(position, box, [bond], form) for bond, form in parts]
    reference.assert_matches(hpccg.Simulation(system, forces), *expected, tolerance=1e-9)


def test_the_halo_follows_a_bond_that_grows_far_past_the_cutoff(comm):
    """A spring of length 0: the distance is that of a harmonic oscillator."""
    position, velocity = [[19.0, 5, 5], [21.0, 5, 5]], [[-7.0, 0, 0], [7.0, 0, 0]]
    system = hpccg.System.from_arrays(hpccg.Box([40.0, 10, 10]), position, velocity=velocity, bonds=[(1, 2)], comm=comm)
    forces = [lj(1.2), hpccg.HarmonicBond({"1": {"k": 0.25, "r0": 0.0}})]
    hpccg.Simulation(system, forces, dt=0.002).run(750)
    gap = np.ptp(system.gather("position")["position"][:, 0])
    assert gap == pytest.approx(2 * np.cos(1.5) + 14 * np.sin(1.5), rel=1e-6)
