"""What must hold for any molecule, tried on seeded random ones."""

import numpy as np
import pytest

import hpccg

from support.molecules import (
    METHANOL,
    WATER,
    Molecule,
    by_place,
    chain,
    members_of,
    random_tree,
    system_of,
    types_of,
    with_hydrogens,
)

SEEDS = range(6)
BY_NAME = {
    "SOL": {"kind": "molecule"},
    "MeOH": [{"name": "ME", "atoms": ["C1", "H2", "H3", "H4"]}, {"name": "OH", "atoms": ["O5", "H6"]}],
    "chain": {"size": 3},
    "tree": {"size": 2},
}
SHARING = BY_NAME | {
    "MeOH": [{"name": "ME", "atoms": ["C1", "H2", "H3", "H4", "O5"]}, {"name": "OH", "atoms": ["O5", "H6"]}]
}
MAPPINGS = {
    "molecule": hpccg.MoleculeMapping,
    "size": lambda: hpccg.GroupMapping(3),
    "by name": lambda: hpccg.GroupMapping(molecules=BY_NAME),
    "shared": lambda: hpccg.GroupMapping(molecules=SHARING),
    "auto": lambda: hpccg.AutoMapping(2),
}


def mixture(rng):
    chains = [chain(rng.choice(list("CNO"), size).tolist()) for size in (6, rng.integers(4, 14))]
    return 3 * [*chains, random_tree(rng, int(rng.integers(5, 16))), WATER, METHANOL]


def same_partition(one, other):
    return len(set(one)) == len(set(other)) == len(set(zip(one, other, strict=True)))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", MAPPINGS)
def test_other_ids_and_another_order_of_molecules_change_no_site(comm, kind, seed):
    rng = np.random.default_rng(seed)
    molecules = mixture(rng)
    numbers, types, bonds = by_place(MAPPINGS[kind]()(system_of(comm, molecules, seed)))
    other_numbers, other_types, other_bonds = by_place(MAPPINGS[kind]()(system_of(comm, molecules, seed, shuffle=rng)))
    np.testing.assert_allclose(other_numbers, numbers, atol=1e-11)
    assert other_bonds == bonds
    assert other_types == types if kind == "auto" else same_partition(types, other_types)


@pytest.mark.parametrize("seed", SEEDS[:3])
@pytest.mark.parametrize("kind", MAPPINGS)
def test_mass_momentum_and_total_force_are_kept_when_every_atom_is_mapped(comm, kind, seed):
    system = system_of(comm, mixture(np.random.default_rng(seed)), seed)
    atoms, sites = (each.gather("mass", "velocity", "force") for each in (system, MAPPINGS[kind]()(system)))
    assert sites["mass"].sum() == pytest.approx(atoms["mass"].sum(), rel=1e-13)
    np.testing.assert_allclose(sites["mass"] @ sites["velocity"], atoms["mass"] @ atoms["velocity"], atol=1e-10)
    np.testing.assert_allclose(sites["force"].sum(axis=0), atoms["force"].sum(axis=0), atol=1e-11)


def rotor(rng, arms, ring):
    """Equal random arms on one atom, or on a ring of so many atoms for each arm. Also gives the turn by one arm."""
    arm = random_tree(rng, int(rng.integers(2, 9)))
    hub = max(ring * arms, 1)
    size = len(arm.types)
    bonds = [(k, (k + 1) % hub) for k in range(hub)] if ring else []
    for k in range(arms):
        first = hub + k * size
        bonds += [(k * ring, first), *((first + one, first + other) for one, other in arm.bonds)]
    turn = [*np.roll(np.arange(hub), -ring), *np.roll(hub + np.arange(arms * size), -size)]
    return Molecule("rotor", ["C"] * hub + arms * arm.types, bonds), turn


@pytest.mark.serial
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("arms, ring", [(2, 0), (3, 0), (3, 2), (4, 3)])
def test_auto_gives_symmetric_atoms_symmetric_sites(comm, arms, ring, seed):
    rng = np.random.default_rng([seed, arms, ring])
    molecule, turn = rotor(rng, arms, ring)
    system, mapping = system_of(comm, [molecule]), hpccg.AutoMapping(int(rng.integers(2, 5)))
    sites = dict(zip(map(frozenset, members_of(mapping, system)), types_of(mapping(system)), strict=True))
    assert {frozenset(turn[atom - 1] + 1 for atom in atoms): kind for atoms, kind in sites.items()} == sites


@pytest.mark.serial
@pytest.mark.parametrize("carbons, size, expected", [(6, 2, [2, 2, 2]), (6, 3, [3, 3]), (5, 2, [2, 1, 2])])
def test_auto_divides_alkanes_evenly_and_keeps_hydrogens_with_their_carbons(comm, carbons, size, expected):
    alkane = with_hydrogens(chain("C" * carbons))
    members = members_of(hpccg.AutoMapping(size), system_of(comm, [alkane]))
    assert [sum(atom <= carbons for atom in atoms) for atoms in members] == expected
    for carbon, hydrogen in alkane.bonds[carbons - 1 :]:
        assert any({carbon + 1, hydrogen + 1} <= atoms for atoms in members)


@pytest.mark.serial
def test_auto_keeps_a_ring_whole(comm):
    butyl_ring = Molecule("ring", ["C"] * 10, [*chain("C" * 10).bonds, (0, 5)])
    assert members_of(hpccg.AutoMapping(2), system_of(comm, [butyl_ring])) == [{1, 2, 3, 4, 5, 6}, {7, 8}, {9, 10}]
