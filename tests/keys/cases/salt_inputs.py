"""A small crystal of rock salt."""

import numpy as np

import hpccg


def write_inputs(folder):
    cells = np.indices((6, 6, 6)).reshape(3, -1).T
    parity = cells.sum(axis=1) % 2
    types, box = [str(1 + each) for each in parity], hpccg.Box([17.4] * 3)
    salt = hpccg.System.from_arrays(box, 2.9 * cells, types=types, charge=1.0 - 2 * parity, mass=30.0, units="real")
    hpccg.write(salt, folder / "salt.data")
