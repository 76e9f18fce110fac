"""What only runs on more than a few ranks, made to run on these."""

import numpy as np
import pytest

from hpccg.parallel.fft import MeshTransform


@pytest.mark.parametrize("radix", [2, 3])
def test_relayed_rows_arrive_in_order_of_source(comm, monkeypatch, radix):
    monkeypatch.setattr("hpccg.parallel.comm.FEW_RANKS", radix)
    rng = np.random.default_rng(0)
    for count in rng.integers(0, 30, 30):
        sources, targets = np.sort(rng.integers(comm.size, size=count)), rng.integers(comm.size, size=count)
        values, own = rng.random((count, 2)), sources == comm.rank
        arrived = comm.route({"values": values[own]}, targets[own])
        assert list(arrived) == ["values"] and np.array_equal(arrived["values"], values[targets == comm.rank])


def test_merging_keeps_the_order_of_the_ranks(comm):
    assert comm.merge([comm.rank], lambda one, other: one + other) == list(range(comm.size))


@pytest.mark.parametrize("few", [1, 8])
def test_the_transform_of_overlapping_bricks_is_that_of_their_sum(comm, monkeypatch, few):
    monkeypatch.setattr("hpccg.parallel.fft.FEW_RANKS", few)
    rng = np.random.default_rng(1)
    for _ in range(40):
        shape = tuple(rng.integers(1, 8, 3).tolist())
        grid = rng.permutation([2, 2, 1] if comm.size == 4 and rng.random() < 0.5 else [comm.size, 1, 1])
        bricks = [
            [range(start, start + rng.integers(1, n + 1)) for start in rng.integers(-n, n, parts)]
            if comm.size > 1
            else [range(n)]
            for n, parts in zip(shape, grid, strict=True)
        ]
        transform, mesh = MeshTransform(comm, shape, bricks), np.zeros(shape)
        own = np.ix_(*(np.array(points) % n for points, n in zip(transform.brick, shape, strict=True)))
        mesh[own] = rng.random((comm.size, *shape))[comm.rank][own]
        whole, waves = comm.sum(mesh), transform.forward(mesh[own])
        expected = np.fft.rfftn(whole)[np.ix_(*(np.array(each, int) for each in transform.waves))]
        np.testing.assert_allclose(waves, expected, atol=1e-11)
        np.testing.assert_allclose(transform.backward(waves), whole[own] * whole.size, atol=1e-11)
