"""What every method promises: the same answer on any ranks, and after a restart."""

import shutil
import signal

import numpy as np
import pytest

import hpccg

from support.systems import ALONE


class Interrupter(hpccg.Accumulator):
    """Signals the last rank alone at one step, and keeps the steps that it saw."""

    def __init__(self, at=None, number=signal.SIGUSR1):
        self.at, self.number = at, number

    def observe(self, frame):
        self.sums["steps"] = [*self.sums.get("steps", []), frame.step]
        if frame.step == self.at and frame.comm.rank == frame.comm.size - 1:
            signal.raise_signal(self.number)


def assert_same_however_run(comm, folder, script, stops, tolerance=1e-8):
    """`script(ranks, checkpoint, interrupter)` returns numbers. It is run whole, stopped at each step, and alone."""

    def run(ranks, name, at=None):
        return np.asarray(script(ranks, hpccg.Checkpoint(folder / name / "state.h5", restart=True), Interrupter(at)))

    whole = run(comm, "whole")
    assert np.isfinite(whole).all()
    for at in stops:
        with pytest.raises(hpccg.Stopped):
            run(comm, "broken", at)
    if comm.size > 1:  # the last checkpoint also goes on with one rank
        comm.on_root(lambda: shutil.copytree(folder / "broken", folder / "moved"))
        if name := {0: "moved", comm.size - 1: "alone"}.get(comm.rank):
            np.testing.assert_allclose(run(ALONE, name), whole, rtol=tolerance, atol=tolerance)
        assert comm.all_arrive(280)  # it sleeps, where a barrier would take the cores
    np.testing.assert_array_equal(run(comm, "broken"), whole)
