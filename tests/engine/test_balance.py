"""Borders that follow the work, and messages that go only where there is something to say."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpccg
from hpccg.parallel.balance import THINNEST, _even_cuts

from support.restarts import assert_same_however_run
from support.systems import jittered, lj, path_of


def slab(comm, lengths=(30.0, 6.6, 6.6), filled=0.4):
    position = jittered(np.array(lengths) * (filled, 1, 1))
    charge = np.where(np.arange(len(position)) % 2, 0.3, -0.3)
    system = hpccg.System.from_arrays(hpccg.Box(lengths), position + (1.5, 0, 0), charge=charge, comm=comm)
    system.draw_velocities(1.0)
    return system


def test_a_slab_in_an_empty_box_is_shared_evenly(comm):
    simulation = hpccg.Simulation(slab(comm, (90.0, 9.9, 9.9)), [lj()], dt=0.005)
    simulation.run(150)
    counts = comm.allgather(simulation.system.particles.count)
    assert max(counts) < 1.2 * np.mean(counts)


@pytest.mark.parametrize("charged", [False, True])
def test_moving_borders_change_no_result_and_restart_exactly(comm, folder, charged):
    def script(ranks, checkpoint, interrupter):
        forces = [lj(), *[hpccg.PME(cutoff=2.5, accuracy=1e-3)] * charged]
        simulation = hpccg.Simulation(lambda: slab(ranks), forces, dt=0.005, checkpoint=checkpoint, comm=ranks)
        simulation.observe(interrupter)
        simulation.run(100)
        return path_of(simulation.system)

    assert_same_however_run(comm, folder, script, [20, 47])


@given(st.lists(st.integers(0, 1000), min_size=8, max_size=64).filter(any), st.integers(2, 8))
def test_cuts_are_in_order_and_never_too_close(work, slabs):
    cuts = _even_cuts(np.array(work, float), slabs)
    assert (cuts[0], cuts[-1], len(cuts)) == (0, 1, slabs + 1)
    assert np.diff(cuts).min() > THINNEST / slabs - 1e-12


def test_cuts_halve_a_ramp_at_the_root_of_a_half():
    assert _even_cuts(np.arange(1000) + 0.5, 2)[1] == pytest.approx(0.5**0.5, abs=1e-5)
