import numpy as np
import pytest
from scipy import stats

from hpccg.compiled.random import normals, stream_key, uniforms

pytestmark = pytest.mark.serial
IDS = np.arange(1, 20_001)


def test_philox_gives_the_published_known_answer():
    words = (uniforms(0, np.array([0]))[0] * 2**32).astype(np.uint64)
    assert [f"{word:08x}" for word in words] == ["6627e8d5", "e169c58d", "bc57ac4c", "9b00dbd8"]


def test_normals_are_normal_and_independent():
    numbers = normals(stream_key(1, "test"), IDS)
    assert stats.kstest(numbers.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(numbers.T) - np.eye(4)).max() < 4.5 / np.sqrt(len(IDS))


def test_a_particles_noise_does_not_depend_on_its_company():
    key = stream_key(1, "test")
    np.testing.assert_array_equal(normals(key, IDS[[76, 4]], 9), normals(key, IDS, 9)[[76, 4]])


@pytest.mark.parametrize("other", [(8, "langevin"), (7, "velocities")])
@pytest.mark.parametrize("lag", range(-5, 6))
def test_neighbouring_seeds_and_other_purposes_are_uncorrelated(other, lag):
    first = normals(stream_key(7, "langevin"), IDS + 5, 10).ravel()
    for ids, step in ((IDS + 5, 10 + lag), (IDS + 5 + lag, 10)):
        second = normals(stream_key(*other), ids, step).ravel()
        assert abs(first @ second) < 4.5 * np.sqrt(len(first))
