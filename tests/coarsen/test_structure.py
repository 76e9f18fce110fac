import numpy as np
import pytest

import hpccg

from support import reference
from support.systems import mixture


def test_the_rdf_counts_the_same_pairs_as_a_direct_sum(comm):
    system, rdf = mixture(comm), hpccg.RDF(3.5, 23)
    rdf.observe(system)
    columns = system.gather("position", "type")
    i, j, d, _ = reference.all_pairs(columns["position"], system.box, 3.5)
    members = np.bincount(columns["type"])
    for a, b in ((0, 0), (0, 1), (1, 1)):
        counts = np.histogram(
            np.linalg.norm(d, axis=1)[(columns["type"][i] == a) & (columns["type"][j] == b)], rdf.edges
        )[0]
        ideal = members[a] * (members[b] - (a == b)) * np.diff(4 / 3 * np.pi * rdf.edges**3) / system.box.volume
        np.testing.assert_allclose(rdf.result("AB"[a], "AB"[b])[0], counts / ideal, rtol=1e-12)


@pytest.mark.serial
@pytest.mark.parametrize("dimensions", [2, 3])
def test_an_ideal_gas_has_g_of_1_within_error_bars_of_the_right_size(dimensions):
    rng, rdf = np.random.default_rng(0), hpccg.RDF(2.0, 100)
    for _ in range(200):
        rdf.observe(hpccg.System.from_arrays(hpccg.Box([4.0] * dimensions), rng.uniform(0, 4, (60, dimensions))))
    g, error = np.array(rdf.result())[:, 20:]
    assert np.mean(((g - 1) / error) ** 2) == pytest.approx(11 / 9, abs=0.8)  # Student's t of 12 blocks, ± 3.5 errors


def test_an_rdf_past_half_the_box_is_refused(comm):
    with pytest.raises(hpccg.InputError, match="more than half the box"):
        hpccg.RDF(4.0).observe(mixture(comm))
