"""MPI fails on a message of 2 GiB. Here a stand-in for it fails on one of a few kilobytes."""

import pickle

import numpy as np
import pytest

import hpccg
from hpccg.io import hdf5
from hpccg.parallel.comm import Channel, Comm

from support.commands import save
from support.systems import ALONE, liquid, lj

LIMIT = 2048


def checked(name, size_of):
    def method(self, message, *rest):
        assert size_of(self, message, *rest) <= LIMIT, f"{name} was given too long a message"
        return getattr(super(type(self), self), name)(message, *rest)

    return method


@pytest.fixture
def strict(comm, monkeypatch):
    """All ranks, on a communicator that refuses more than `LIMIT` bytes at once."""
    monkeypatch.setattr("hpccg.parallel.pieces.MOST_BYTES", LIMIT // 2)
    if comm.size == 1:
        return comm
    sizes = dict.fromkeys(("Send", "Isend", "Send_init", "Bcast"), lambda _, array, *rest: array.nbytes)
    sizes |= dict.fromkeys(("send", "ssend", "bcast", "scatter"), lambda _, value, *rest: len(pickle.dumps(value)))
    sizes["allgather"] = lambda mpi, value: mpi.Get_size() * len(pickle.dumps(value))
    sizes["Allreduce"] = lambda _, in_place, array, operation: getattr(array, "nbytes", 0)
    kind = type("Strict", (type(comm.mpi),), {name: checked(name, size_of) for name, size_of in sizes.items()})
    limited = Comm(kind(comm.mpi))
    assert type(limited.mpi) is kind
    return limited


def values_of(rank):
    """Odd ranks have few, so that both ways of sending meet in one call."""
    return np.random.default_rng(rank).random(3 if rank % 2 else 1001 + rank)


@pytest.mark.parametrize("shift", [0, 1])
def test_objects_and_arrays_of_any_size_arrive_whole(strict, shift):
    parts = [values_of(rank + shift) for rank in range(strict.size)]
    own, whole = parts[strict.rank], np.concatenate(parts)
    assert np.array_equal(np.concatenate(strict.allgather(own)), whole)
    assert np.array_equal(strict.merge(own, np.append), whole)
    assert np.array_equal(strict.scatter([] if strict.rank else parts), own)
    assert np.array_equal(strict.broadcast(own, strict.size - 1), parts[-1])
    assert [part.tolist() for part in strict.in_turn(own)] == [part.tolist() for part in parts if strict.rank == 0]
    counts = np.arange(1500).reshape(500, 3)
    assert np.array_equal(strict.sum(counts), strict.size * counts)
    following, previous = (strict.rank + 1) % strict.size, (strict.rank - 1) % strict.size
    assert np.array_equal(strict.route({"x": own}, np.full(len(own), following))["x"], parts[previous])
    if strict.size > 1:
        channel = Channel(strict, {following: own}, {previous: (arrived := np.empty_like(parts[previous]))})
        channel.start()
        channel.wait()
        assert np.array_equal(arrived, parts[previous])


def test_a_frame_that_rank_0_holds_whole_is_dealt_out(strict, folder):
    position = np.random.default_rng(0).uniform(0, 5, (400, 3)).round(3)
    atoms = [f"{k:5}SOL     OW{k:5}{x:8.3f}{y:8.3f}{z:8.3f}\n" for k, (x, y, z) in enumerate(position, start=1)]
    path = save(folder / "frame.gro", f"title\n400\n{''.join(atoms)}5 5 5\n")
    np.testing.assert_allclose(hpccg.read(path, comm=strict).gather("position")["position"], 10 * position)


@pytest.mark.parametrize("through_rank_0", ["", "1"])
def test_a_run_its_trajectory_and_its_checkpoint_need_no_long_message(strict, folder, monkeypatch, through_rank_0):
    monkeypatch.setenv("HPCCG_SERIAL_HDF5", through_rank_0)
    dataset, written = hdf5.library().Dataset, [0]
    write = dataset.__setitem__
    monkeypatch.setattr(dataset, "__setitem__", lambda *given: (written.append(given[-1].nbytes), write(*given)))
    simulation = hpccg.Simulation(liquid(strict), [lj()], dt=0.005, checkpoint=hpccg.Checkpoint(folder / "state.h5"))
    simulation.observe(hpccg.TrajectoryWriter(folder / "run.h5md"), 10)
    simulation.run(10)
    assert 0 < strict.max(max(written)) <= LIMIT
    alone = hpccg.Simulation(liquid(ALONE), [lj()], dt=0.005)
    alone.run(10)
    expected = alone.system.gather("velocity")["velocity"]
    assert expected.nbytes > LIMIT
    for name in ("state.h5", "run.h5md"):
        found = hpccg.read(folder / name, frame=-1, comm=strict).gather("velocity")["velocity"]
        np.testing.assert_allclose(found, expected, atol=1e-10)
