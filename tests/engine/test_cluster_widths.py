"""The rest of the suite sees only the width of cluster that suits its CPU."""

import json

import numpy as np
import pytest

from support.commands import launch

SCRIPT = """
import json
import numpy as np
import hpccg
from hpccg.compiled.cluster_lanes import C

r, rng = np.linspace(0.0, 2.0, 50), np.random.default_rng(1)
table = lambda a: hpccg.Table(r, a * (2 - r) ** 3, 3 * a * (2 - r) ** 2)
pairs = {"A-A": 1.0, "A-B": 2.0, "B-B": 3.0}
forces = [
    hpccg.PairTable({pair: table(a) for pair, a in pairs.items()}),
    hpccg.DPD({pair: {"a": a, "gamma": a} for pair, a in pairs.items()}, cutoff=1.5, temperature=1.0),
    hpccg.LocalDensity({"A": {"a1": 2.0}}, cutoff=2.0),
]
bonds, x = [(k, k + 1) for k in range(1, 100, 2)], rng.uniform(0, 6, (201, 3))
x[1:100:2] = x[:100:2] + 0.5
system = hpccg.System.from_arrays(hpccg.Box([6.0] * 3), x, types=list("ABA") * 67, bonds=bonds)
system.draw_velocities(1.0)
simulation = hpccg.Simulation(system, [*forces, hpccg.HarmonicBond({"1": {"k": 1.0, "r0": 1.0}})], dt=0.005)
simulation.run(30)
print(json.dumps([C, simulation.thermo().potential, system.gather("velocity")["velocity"].tolist()]))
"""


@pytest.mark.serial
def test_clusters_of_four_and_of_eight_give_the_same_run():
    four, eight = (json.loads(launch(1, "-c", SCRIPT, environment={"HPCCG_CLUSTER_WIDTH": n}).out) for n in "48")
    assert (four[0], eight[0]) == (4, 8)
    assert four[1] == pytest.approx(eight[1], rel=1e-12)
    np.testing.assert_allclose(four[2], eight[2], rtol=0, atol=1e-11)
