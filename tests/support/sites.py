"""A liquid whose molecules have every kind of massless site."""

import itertools

import numpy as np

import hpccg
from hpccg.io.tables.ties_file import read_massless_sites

from support.commands import save
from support.systems import path_of

ATOMS, SIZE, SIDE = 4, 12, 3  # in a molecule, with its sites, and molecules along the box
LINES = """
    average 12  11 5 2 : 2 1 1   # built from sites, one of which is built from another
    average 5   1 2 3 4 : 1 2 -0.5 1.5
    2fd 6       1 2 : -0.2
    3fd 7       2 1 3 : 0.3 0.25
    3fad 8      3 2 1 : 110 0.3
    3out 9      4 1 2 : -0.2 0.1 0.7
    4fdn 10     1 2 3 4 : 0.9 1.1 0.3
    3fd 11      6 3 4 : 0.5 0.1
"""
CORNERS = 0.21 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


def bare_tetrahedra(comm, tilt=(0.0, 0.0, 0.0)):
    """Their sites are all at the origin. Some molecules lie across the faces of the box."""
    rng, count = np.random.default_rng(4), SIDE**3
    box = hpccg.Box([1.9 * SIDE] * 3, tilt=tilt)
    centres = np.array(list(itertools.product(range(SIDE), repeat=3))) / SIDE @ box.cell
    position = np.zeros((count, SIZE, 3))
    position[:, :ATOMS] = centres[:, None] + CORNERS + rng.normal(0, 0.02, (count, ATOMS, 3))
    pairs = np.array([*itertools.combinations(range(1, ATOMS + 1), 2), *((1, k) for k in range(ATOMS + 1, SIZE + 1))])
    system = hpccg.System.from_arrays(
        box,
        position.reshape(-1, 3),
        types=(["A"] * ATOMS + ["M"] * (SIZE - ATOMS)) * count,
        mass=([1.0, 2.0, 1.5, 1.0] + [0.0] * (SIZE - ATOMS)) * count,
        molecule=np.arange(count).repeat(SIZE) + 1,
        bonds=pairs + SIZE * np.arange(count)[:, None, None],
        bond_types=(["edge"] * 6 + ["site"] * (SIZE - ATOMS)) * count,
        comm=comm,
    )
    return system


def tetrahedra(comm, folder, tilt=(0.0, 0.0, 0.0), is_written=False):
    """Their file is written first, which all ranks must do together, unless it `is_written`."""
    if not is_written:
        save(folder / "sites.txt", f"repeat {SIDE**3} every {SIZE}{LINES}")
    system = bare_tetrahedra(comm, tilt)
    read_massless_sites(folder / "sites.txt", system)
    system.draw_velocities(1.0)
    return system


def tetrahedron_forces():
    pairs = {"A-A": {"epsilon": 0.2, "sigma": 0.9}, "M-M": {"epsilon": 0.1, "sigma": 0.7}}
    bonds = {"edge": {"k": 200.0, "r0": 0.6}, "site": {"k": 0.0, "r0": 0.3}}
    return [hpccg.LennardJones(pairs, cutoff=2.0, force_shift=True), hpccg.HarmonicBond(bonds)]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def assert_built(system):
    """By the formulas of GROMACS's manual, in unwrapped positions."""
    x = dict(enumerate(path_of(system)[:, :3].reshape(-1, SIZE, 3).transpose(1, 0, 2), start=1))
    along = unit(x[2] - x[3])
    across = unit(x[1] - x[2] - along * (along * (x[1] - x[2])).sum(axis=1, keepdims=True))
    normal = np.cross(0.9 * (x[3] - x[1]) - (x[2] - x[1]), 1.1 * (x[4] - x[1]) - (x[2] - x[1]))
    expected = {
        5: (x[1] + 2 * x[2] - 0.5 * x[3] + 1.5 * x[4]) / 4,
        6: x[1] - 0.2 * unit(x[2] - x[1]),
        7: x[2] + 0.25 * unit(x[1] - x[2] + 0.3 * (x[3] - x[1])),
        8: x[3] + 0.3 * (np.cos(np.radians(110)) * along + np.sin(np.radians(110)) * across),
        9: x[4] - 0.2 * (x[1] - x[4]) + 0.1 * (x[2] - x[4]) + 0.7 * np.cross(x[1] - x[4], x[2] - x[4]),
        10: x[1] + 0.3 * unit(normal),
        11: x[6] + 0.1 * unit(0.5 * (x[3] + x[4]) - x[6]),
        12: (2 * x[11] + x[5] + x[2]) / 4,
    }
    for site, position in expected.items():
        np.testing.assert_allclose(x[site], position, rtol=0, atol=1e-12, err_msg=f"site {site}")
