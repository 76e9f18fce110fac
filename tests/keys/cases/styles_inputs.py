"""The system of the tests in tests/forces, so that the cases of styles mostly find their kernels compiled."""

import numpy as np

import hpccg

from support.styles import CROSSTERMS, ONE_FOUR, branched
from support.systems import ALONE


def write_inputs(folder):
    system = branched(ALONE, listed_pairs=ONE_FOUR, crossterms=CROSSTERMS, exclusions=[(0, 0, 4)])
    hpccg.write(system, folder / "branched.data")
    grid = np.linspace(0.0, 1.0, 16).tolist()
    (folder / "branched.maps").write_text(f"1.grid = {grid}\n2.grid = {grid[::-1]}\n")
    position = system.gather("position")["position"]
    lines = [f"{k + 1} {x} {y} {z} 1 2 3\n" for k, (x, y, z) in enumerate(position[:6])]
    (folder / "branched.anchors").write_text("".join(lines))
