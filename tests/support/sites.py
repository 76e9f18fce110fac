"""A liquid whose molecules have every kind of massless site."""

import itertools

import numpy as np

import hpccg
from hpccg.io.tables.ties_file import read_massless_sites

from support.commands import save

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


def tetrahedra(comm, folder, tilt=(0.0, 0.0, 0.0)):
    system = bare_tetrahedra(comm, tilt)
    read_massless_sites(save(folder / "sites.txt", f"repeat {SIDE**3} every {SIZE}{LINES}"), system)
    system.draw_velocities(1.0)
    return system


def tetrahedron_forces():
    pairs = {"A-A": {"epsilon": 0.2, "sigma": 0.9}, "M-M": {"epsilon": 0.1, "sigma": 0.7}}
    bonds = {"edge": {"k": 200.0, "r0": 0.6}, "site": {"k": 0.0, "r0": 0.3}}
    return [hpccg.LennardJones(pairs, cutoff=2.0, force_shift=True), hpccg.HarmonicBond(bonds)]
