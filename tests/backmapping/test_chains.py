"""Chains of other lengths than the fine run's, beside the same polymer built at that length."""

import numpy as np
import pytest

import hpccg
from hpccg.backmapping.atoms.blueprint import STEREO
from hpccg.backmapping.library.molecules import family_rows

from support.backmapping import molecules_of, placed, saved_model

MAPPING = {"repeat": 3, "sites": [{"name": "A", "atoms": [1, 2]}, {"name": "B", "atoms": [3]}]}


def polymer(comm, units, hands=None):
    """Zigzags along x, with a cap at each end. A unit is a backbone atom C, its side group S and a backbone atom M."""
    hands = np.ones((4, units)) if hands is None else hands
    positions, size = [], 3 * units + 2
    for chain, sides in enumerate(hands):
        atoms = [[-0.41, 0.29, 0]]
        for k, side in enumerate(sides):
            atoms += [[0.82 * k, 0, 0], [0.82 * k, -0.29, 0.41 * side], [0.82 * k + 0.41, 0.29, 0]]
        positions.append(np.array([*atoms, [0.82 * units, 0, 0]]) + [0, 3 * (chain // 4), 3 * (chain % 4)])
    backbone = [0, *(3 * k + place for k in range(units) for place in (1, 3)), size - 1]
    bonds = [*zip(backbone, backbone[1:], strict=False), *((3 * k + 1, 3 * k + 2) for k in range(units))]
    angles = list(zip(backbone, backbone[1:], backbone[2:], strict=False))
    angles += [(3 * k + other, 3 * k + 1, 3 * k + 2) for k in range(units) for other in (0, 3)]
    dihedrals = list(zip(backbone, backbone[1:], backbone[2:], backbone[3:], strict=False))
    types = ["E", *"CSM" * units, "E"]

    def tiled(rows):
        return np.concatenate([np.array(rows) + size * k + 1 for k in range(len(hands))])

    def named(rows):
        return ["".join(types[atom] for atom in row) for row in rows] * len(hands)

    return hpccg.System.from_arrays(
        hpccg.Box([40.0, 12.0, 12.0]),
        np.concatenate(positions),
        types=types * len(hands),
        molecule=np.arange(len(hands)).repeat(size) + 1,
        residue=np.concatenate(
            [units * k + (np.arange(size) - 1).clip(0, size - 3) // 3 + 1 for k in range(len(hands))]
        ),
        bonds=tiled(bonds),
        bond_types=named(bonds),
        angles=tiled(angles),
        angle_types=named(angles),
        dihedrals=tiled(dihedrals),
        dihedral_types=named(dihedrals),
        comm=comm,
    )


def mapping():
    return hpccg.GroupMapping(**MAPPING, first=[{"name": "H", "atoms": [1]}], last=[{"name": "T", "atoms": [1]}])


def fit(system, folder):
    names = system.term_types
    forces = [
        hpccg.HarmonicBond({name: {"k": 1000.0, "r0": 0.5} for name in names["bonds"]}),
        hpccg.HarmonicAngle({name: {"k": 300.0, "theta0": 109.5} for name in names["angles"]}),
        hpccg.HarmonicDihedral({name: {"k": 1.0, "d": 1, "n": 3} for name in names["dihedrals"]}),
    ]
    run = hpccg.Simulation(system, forces, dt=0.001, thermostat=hpccg.Langevin(1.0, 0.2))
    saved_model(run, mapping(), folder, steps=400)


def terms_of(system, family):
    rows = np.concatenate(system.comm.allgather(system.terms(family))).tolist()
    return sorted((*row[1:], system.term_types[family][row[0]]) for row in rows)


def hands_of(system, units):
    atoms = molecules_of(system, 3 * units + 2)
    centres = 3 * np.arange(units) + 1
    arms = np.stack([atoms[:, centres + other] - atoms[:, centres] for other in (-1, 1, 2)], axis=2)
    return np.sign(np.linalg.det(arms))


def test_longer_and_shorter_chains_get_the_topology_of_the_real_polymer(comm, folder):
    fit(polymer(comm, 7), folder)
    for units in (20, 5):
        real = polymer(comm, units)
        _, atoms = placed(folder, mapping()(real))
        for family in ("bonds", "angles", "dihedrals"):
            assert terms_of(atoms, family) == terms_of(real, family)
        for name in ("type", "molecule", "residue"):
            assert (atoms.gather(name)[name] == real.gather(name)[name]).all()
        assert (hands_of(atoms, units) == hands_of(real, units)).all()


def test_a_longer_syndiotactic_chain_still_alternates(comm, folder):
    fit(polymer(comm, 8, np.tile([1, -1], (4, 4))), folder)
    real = polymer(comm, 20, np.tile([1, -1], (4, 10)))
    assert (hands_of(placed(folder, mapping()(real))[1], 20) == hands_of(real, 20)).all()


def test_a_longer_atactic_chain_does_not_repeat_one_hand(comm, folder):
    fit(polymer(comm, 6, np.array([[1 - 2 * (k >> bit % 4 & 1) for bit in range(6)] for k in range(16)])), folder)
    _, atoms = placed(folder, mapping()(polymer(comm, 40)))
    rows = np.concatenate(comm.allgather(family_rows(atoms, STEREO)))
    wanted = rows[np.argsort(rows[:, 2]), 0].reshape(4, 40)
    assert 0.25 < np.mean(wanted[:, 1:] == wanted[:, :-1]) < 0.75


def test_a_chain_that_repeat_units_do_not_make_is_refused(comm, folder):
    fit(polymer(comm, 2), folder)
    with pytest.raises(hpccg.InputError, match=r"site 1 \(sites H A B A B A B A \.\.\., 12 in all.*middle repeats"):
        placed(folder, mapping()(polymer(comm, 5)))
