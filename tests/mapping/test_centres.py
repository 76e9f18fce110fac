import numpy as np
import pytest

import hpccg

from support.systems import all_bonds, bead_spring, melt

BOX = hpccg.Box([10.0] * 3)


def along_x(comm, x, **more):
    return hpccg.System.from_arrays(BOX, [[each, 5, 5] for each in x], comm=comm, **more)


def distance_in_x(sites, expected):
    return np.abs((sites.gather("position")["position"][:, 0] - expected + 5) % 10 - 5).max()


@pytest.mark.parametrize("bonds", [None, [(1, 2)]])
def test_a_dimer_across_the_boundary_has_its_site_on_the_boundary(comm, bonds):
    assert distance_in_x(hpccg.MoleculeMapping()(along_x(comm, [0.1, 9.9], molecule=1, bonds=bonds)), 0.0) < 1e-14


@pytest.mark.parametrize("start", [0.5, 6.0])
@pytest.mark.parametrize("known_by", ["bonds", "image flags", "order"])
def test_a_chain_longer_than_half_the_box_has_its_site_at_its_middle(comm, start, known_by):
    place = np.arange(8) if known_by == "order" else np.array([3, 7, 0, 5, 1, 6, 2, 4])
    chain = np.argsort(place) + 1
    bonds = np.column_stack([chain[:-1], chain[1:]]) if known_by == "bonds" else None
    system = along_x(comm, (start + place) % 10, molecule=1, bonds=bonds)
    if known_by == "image flags":
        system.particles["image"] = np.outer((start + place[system.particles["id"] - 1]) // 10, [1, 0, 0]).astype(
            np.int32
        )
        system.images_known = True
    assert distance_in_x(hpccg.MoleculeMapping()(system), start + 3.5) < 1e-14


def test_groups_are_the_centres_of_mass_of_their_atoms_all_through_a_run(comm):
    system, mapping = melt(comm), hpccg.GroupMapping(4)
    system.particles["mass"] = 1.0 + system.particles["id"] % 3
    simulation = hpccg.Simulation(system, bead_spring(), dt=0.004)
    for _ in range(3):
        simulation.run(100)
        sites = mapping(system)
        fine, coarse = (each.gather("position", "velocity", "force", "mass") for each in (system, sites))
        atoms = {name: values.reshape(60, 4, -1) for name, values in fine.items()}
        steps = system.box.nearest_image(np.diff(atoms["position"], axis=1, prepend=atoms["position"][:, :1]))
        share = atoms["mass"] / atoms["mass"].sum(axis=1, keepdims=True)
        centre = atoms["position"][:, 0] + (share * steps.cumsum(axis=1)).sum(axis=1)
        np.testing.assert_allclose(system.box.nearest_image(coarse["position"] - centre), 0, atol=1e-13)
        np.testing.assert_allclose(coarse["velocity"], (share * atoms["velocity"]).sum(axis=1), atol=1e-14)
        np.testing.assert_allclose(coarse["force"], atoms["force"].sum(axis=1), atol=1e-12)
        np.testing.assert_allclose(coarse["mass"], atoms["mass"].sum(axis=(1, 2)))
    assert all_bonds(sites) == [(0, k, k + 1) for k in range(1, 60, 2)]


def test_listed_sites_have_their_names_and_weights(comm):
    system = along_x(comm, [1, 2, 3, 4, 6, 7, 8, 9], molecule=[1] * 4 + [2] * 4, bonds=[(2, 3), (6, 7)])
    listed = [{"name": "T", "atoms": [1, 2], "weights": [3, 1]}, {"name": "H", "atoms": [3]}]
    sites = hpccg.GroupMapping(sites=listed)(system)
    columns = sites.gather("type", "mass")
    assert distance_in_x(sites, [1.25, 3, 6.25, 8]) < 1e-14
    assert [sites.types[kind] for kind in columns["type"]] == ["T", "H", "T", "H"]
    assert columns["mass"].tolist() == pytest.approx([1.6, 1, 1.6, 1])  # 1 / M = sum c² / m
    assert all_bonds(sites) == [(0, 1, 2), (0, 3, 4)]


def test_solvent_is_left_out_and_different_molecules_get_different_types(comm):
    system = along_x(comm, [1, 2, 4, 5, 7, 8, 9], types="ABAAABS", molecule=[1, 1, 2, 2, 3, 3, 0])
    sites = hpccg.MoleculeMapping()(system)
    assert (sites.types, sites.gather("type")["type"].tolist()) == (["1", "2"], [0, 1, 0])
    assert hpccg.IdentityMapping(types=["B", "S"])(system).gather()["id"].tolist() == [2, 6, 7]


@pytest.mark.parametrize(
    "mapping, molecule, message",
    [
        (lambda: hpccg.MoleculeMapping(), None, "no molecule ids"),
        (lambda: hpccg.GroupMapping(2), 1, "has 3 atoms, which is no multiple of size = 2"),
        (lambda: hpccg.MoleculeMapping([1, 2]), 1, "weights lists 2 numbers"),
        (lambda: hpccg.MoleculeMapping({"1": 0}), 1, "add up to 0"),
        (lambda: hpccg.IdentityMapping(types=["X"]), 1, "no type 'X'"),
    ],
)
def test_a_mapping_that_does_not_fit_the_system_says_why(comm, mapping, molecule, message):
    with pytest.raises(hpccg.InputError, match=message):
        mapping()(along_x(comm, [1, 2, 3], molecule=molecule))
