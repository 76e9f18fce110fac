"""Mixtures, chains of any length, shared atoms and massless ones."""

from dataclasses import replace

import numpy as np
import pytest

import hpccg
from hpccg.mapping.summary import summarise

from support.molecules import METHANOL, WATER, Molecule, chain, members_of, rows_of, system_of, types_of

NAMES = ("atom_names", "residue_names", "molecule_names")
METHYL, HYDROXYL = {"name": "ME", "atoms": [1, 2, 3, 4]}, {"name": "OH", "atoms": ["O5", "H6"]}
TIP4P = Molecule("SOL", list("OHHM"), WATER.bonds)


def sizes_of(mapping, system):
    return list(map(len, members_of(mapping, system)))


def test_each_kind_of_molecule_has_its_own_sites(comm):
    mapping = hpccg.GroupMapping(molecules={"MeOH": [METHYL, HYDROXYL], "SOL": [{"name": "W", "atoms": ["?W*"]}]})
    sites = mapping(system_of(comm, [METHANOL, WATER, METHANOL]))
    assert types_of(sites) == ["ME", "OH", "W", "ME", "OH"]
    assert sites.gather("mass")["mass"] == pytest.approx([15.035, 17.007, 18.015, 15.035, 17.007])
    assert rows_of(sites, "bonds") == [(1, 2), (4, 5)]


def test_molecules_with_no_names_go_by_their_numbers_and_the_rest_is_counted(comm, messages):
    system = system_of(comm, [METHANOL, WATER, METHANOL, WATER], without=NAMES)
    summary = summarise(hpccg.GroupMapping(molecules={"2": [{"name": "W", "atoms": [1, 2, 3]}]}), system)
    assert [(each.name, each.count) for each in summary.site_types] == [("W", 2)]
    assert summary.left_out == {"C": 2, "H": 8, "O": 2}
    assert "12 atoms are in no site, and are left out: 12 of molecule 1" in messages()


@pytest.mark.parametrize("other", [{"name": "K"}, {"extra_mass": 2.0}, {"charge": 2.0}, {"atom_names": ["K"]}])
def test_ions_of_one_atom_type_stay_apart(comm, other):
    ion = Molecule("ION", ["N"], [], atom_names=["NA"], charge=1.0)
    system = system_of(comm, [ion, replace(ion, **other), ion])
    for mapping in (hpccg.MoleculeMapping(), hpccg.GroupMapping(1), hpccg.AutoMapping()):
        first, second, third = types_of(mapping(system))
        assert first == third != second


def test_species_that_a_mapping_does_merge_are_named(comm):
    ion = Molecule("NA", ["N"], [], charge=1.0)
    system = system_of(comm, [ion, replace(ion, name="CL", charge=-1.0)])
    summary = summarise(hpccg.IdentityMapping(), system)
    assert summary.site_types[0].atoms == "N1 of CL, NA"
    assert "differ in charge, from -1 to 1" in summary.warnings()[0]


@pytest.mark.parametrize(
    "length, sizes",
    [(3, [3]), (10, [4, 2, 4]), (13, [4, 5, 4]), (14, [4, 3, 3, 4]), (17, [4, 4, 1, 4, 4])],
)
def test_the_remainder_of_a_chain_is_in_its_middle(comm, length, sizes):
    assert sizes_of(hpccg.GroupMapping(4), system_of(comm, [chain("C" * length)])) == sizes


def test_groups_follow_branches(comm):
    star = Molecule("star", ["C"] * 7, [(0, 1), (0, 2), (0, 3), (1, 4), (2, 5), (3, 6)])
    assert members_of(hpccg.GroupMapping(2), system_of(comm, [star])) == [{1}, {2, 5}, {3, 6}, {4, 7}]


def test_groups_follow_the_bonds_after_swaps_have_left_the_molecule_ids_behind(comm):
    system = system_of(comm, [chain("CCCC")] * 2, without=NAMES)
    swapped = np.array([(0, 1, 6), (0, 6, 3), (0, 3, 8), (0, 5, 2), (0, 2, 7), (0, 7, 4)])
    system.set_terms("bonds", ["1"], swapped[comm.rank :: comm.size])
    mapping = hpccg.GroupMapping(2)
    assert members_of(mapping, system) == [{1, 6}, {3, 8}, {4, 7}, {2, 5}]
    assert mapping(system).gather("molecule")["molecule"].tolist() == [1, 1, 2, 2]


def test_numbers_that_pick_unconnected_beads_are_warned_of(comm, messages):
    crossed = Molecule("chain", list("CCCC"), [(0, 2), (2, 1), (1, 3)])
    hpccg.GroupMapping(sites=[{"name": "A", "atoms": [1, 2]}, {"name": "A", "atoms": [3, 4]}])(
        system_of(comm, [crossed] * 3)
    )
    assert "6 sites of type A are made of atoms that are not bonded to each other" in messages()


def test_a_chain_that_is_numbered_along_its_bonds_keeps_the_types_of_release_1(comm):
    assert types_of(hpccg.GroupMapping(2)(system_of(comm, [chain("CNNCCC")] * 2))) == list("123123")


def test_one_repeat_unit_serves_chains_of_any_length(comm):
    unit = [{"name": "A", "atoms": [1, 2]}, {"name": "B", "atoms": [3]}]
    system = system_of(comm, [chain("N" + "CCO" * units + "C") for units in (1, 3)])
    ends = {"first": [{"name": "H", "atoms": [1]}], "last": [{"name": "T", "atoms": [1]}]}
    assert "".join(types_of(hpccg.GroupMapping(sites=unit, repeat=3, **ends)(system))) == "HABT" + "HABABABT"


def test_each_residue_makes_a_site_and_the_ends_have_types_of_their_own(comm):
    def polymer(units):
        return replace(chain("CC" * units), residues=[("ETH", 1 + k // 2) for k in range(2 * units)])

    mapping = hpccg.GroupMapping(sites=[{"name": "E", "residue": "ETH"}], ends=True)
    sites = mapping(system_of(comm, [polymer(3), polymer(4)]))
    assert types_of(sites) == ["E_end", "E", "E_end", "E_end", "E", "E", "E_end"]
    assert sites.gather("mass")["mass"] == pytest.approx(7 * [24.022])


def test_the_force_on_sites_that_share_an_atom_is_the_gradient_of_any_energy_of_their_positions(comm):
    """Such an energy gives the atoms the forces Cᵀ F, and the force map must give F back."""
    listed = [
        {"name": "A", "atoms": [1, 2], "weights": [3, 1]},
        {"name": "B", "atoms": [2, 3, 4], "weights": [2, 1, 1]},
    ]
    weights = np.array([[0.75, 0.25, 0, 0], [0, 0.5, 0.25, 0.25]])
    system, on_sites = system_of(comm, [chain("CNOC")]), np.array([[1.0, -2.0, 0.5], [4.0, 3.0, -1.0]])
    system.particles["force"] = (weights.T @ on_sites)[system.particles["id"] - 1]
    sites = hpccg.GroupMapping(sites=listed)(system)
    np.testing.assert_allclose(sites.gather("force")["force"], on_sites, atol=1e-14)
    np.testing.assert_allclose(sites.gather("velocity")["velocity"], weights @ system.gather("velocity")["velocity"])
    assert rows_of(sites, "bonds") == [(1, 2)]


@pytest.mark.parametrize("mapping", [hpccg.MoleculeMapping, hpccg.AutoMapping, lambda: hpccg.GroupMapping(4)])
@pytest.mark.parametrize("is_topology", [True, False])
def test_a_massless_atom_has_no_weight(comm, mapping, is_topology):
    system = system_of(comm, [TIP4P] * 2, without=() if is_topology else NAMES)
    if not is_topology:
        with pytest.raises(hpccg.InputError, match="type M has no mass"):
            mapping()(system)
        system.set_masses({"M": 0.0})
    sites, atoms = mapping()(system).gather("mass", "velocity"), system.gather("mass", "velocity")
    assert sites["mass"] == pytest.approx([18.015] * 2)
    np.testing.assert_allclose(sites["velocity"][0], atoms["mass"][:3] @ atoms["velocity"][:3] / 18.015)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"sites": [{"name": "W", "atoms": [1, 2, 3]}]}, "takes different atoms from different molecules"),
        ({"sites": [METHYL]}, "SOL that begins with atom 7 has 3 atoms, which is fewer than the 4"),
        ({"molecules": {"sol": {"size": 3}}}, "no molecule 'sol'. Did you mean 'SOL'"),
        ({"molecules": {"SOL": [{"name": "W", "atoms": ["OW", "HW3"]}]}}, "no type 'HW3', nor such an atom"),
        ({"molecules": {"SOL": {"sise": 3}}}, "molecules.SOL has the unknown key 'sise'"),
        ({"molecules": {"MeOH": {"sites": [METHYL], "repeat": 4}}}, "no multiple of repeat = 4"),
        ({"molecules": {"SOL": [{"name": "A", "atoms": [1]}, {"name": "B", "atoms": [1, 2]}]}}, "shares all its atoms"),
    ],
)
def test_sites_that_do_not_fit_a_molecule_are_refused_on_every_rank(comm, keys, message):
    with pytest.raises(hpccg.InputError, match=message):
        hpccg.GroupMapping(**keys)(system_of(comm, [METHANOL, WATER]))
