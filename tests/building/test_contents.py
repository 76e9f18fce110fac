"""Which molecules a build makes: kinds, counts, repeat units and blocks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_models import sites_of

import hpccg
from hpccg.building.contents import choose_contents
from hpccg.building.kinds import kinds_in
from hpccg.building.lengthening import apportion


def contents_of(sites, count=None, length=None, density=None):
    return choose_contents(sites, kinds_in(sites), count, length, density)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("fitted", "longer"),
    [
        ("AAA", "AAAAAAA"),
        ("EAAAE", "EAAAAAAE"),
        ("HGAAAT", "HGAAAAAT"),
        ("ABABA", "ABABABABA"),
        ("EAABAABE", "EAABAABAABAABE"),
        ("AAAAAABBB", "AAAAAAAAAAAABBBBBB"),
        ("EAAABBBAAAE", "EAAAAABBBBBAAAAAE"),
    ],
)
def test_a_longer_chain_keeps_its_ends_and_its_unit_or_blocks(comm, fitted, longer):
    sites = sites_of(comm, {fitted: 30}, angles=True)
    kind = contents_of(sites, 100, len(longer)).species[0].kind
    assert "".join(sites.types[k] for k in kind.sites["type"]) == longer
    for family, width in (("bonds", 2), ("angles", 3)):
        assert kind.terms[family][:, 1:].tolist() == [list(range(k, k + width)) for k in range(len(longer) - width + 1)]


@pytest.mark.serial
def test_bonds_of_alternating_types_make_a_unit_though_the_sites_are_alike(comm):
    sites = sites_of(comm, {"AAAAA": 30})
    bonds = sites.terms("bonds")
    bonds[:, 0] = (bonds[:, 1] - 1) % 5 % 2
    sites.set_terms("bonds", ["single", "double"], bonds)
    assert contents_of(sites, 100, 9).species[0].kind.terms["bonds"][:, 0].tolist() == [0, 1] * 4


@pytest.mark.serial
@pytest.mark.parametrize(
    ("molecules", "count", "length", "message"),
    [
        ({"ABBABAAABB": 20}, 50, 30, "neither a unit that repeats nor blocks"),
        ({"AABBBBBB": 20}, 50, 30, "neither a unit that repeats nor blocks"),
        ({"EAE": 50}, 50, 30, "neither a unit that repeats nor blocks"),
        ({"AB": 50}, 50, 30, "fewer than 3 sites"),
        ({"ABABAB": 20}, 50, 31, "a length of 30 or 32"),
        ({"AAAAA": 20}, 50, 4, "cannot be shortened"),
        ({"AAAA": 20, "BBB": 20}, 50, 30, "--length 1=30"),
        ({"AAAA": 1, "S": 200}, 20, None, "too few to hold one of the kind 1"),
        ({"AAAA": 20}, {"water": 5}, None, r"molecules are: 1 \(20 of length 4"),
        ({"AAAA": 20, "S": 5}, {"2": 5}, {"1": 9}, "a length but no count"),
        ({"AAAA": 20}, 1, None, "too small for bonds"),
        ({"AAAA": 20}, 0, None, "count must be a whole number"),
        ({"P": 20, "N": 20}, 101, None, "net charge of 1"),
    ],
)
def test_what_cannot_be_built_is_refused(comm, molecules, count, length, message):
    sites = sites_of(comm, molecules, angles=True, charges={"P": 1.0, "N": -1.0})
    with pytest.raises(hpccg.InputError, match=message):
        contents_of(sites, count, length)


@pytest.mark.serial
def test_a_star_cannot_be_lengthened(comm):
    stars = hpccg.build_stars(20, 3, 2, 0.5, comm=comm)
    stars.require_masses()
    with pytest.raises(hpccg.InputError, match="a branch or a ring"):
        contents_of(stars, 50, 20)


@pytest.mark.serial
def test_a_slab_is_built_only_at_a_given_density(comm):
    sites = sites_of(comm, {"A": 300})
    sites.box = sites.box.scaled([1, 1, 3])
    with pytest.raises(hpccg.InputError, match="as a slab or a droplet"):
        contents_of(sites, 500)
    assert contents_of(sites, 500, density=1.0).box.volume == pytest.approx(500)


def test_a_mixture_keeps_its_composition_and_density_on_any_ranks(comm):
    sites = sites_of(comm, {"AAAAA": 10, "BB": 25, "S": 100}, density=0.8)
    for count, length, counts in [(270, None, [20, 50, 200]), (None, 50, [10, 250, 1000]), (252, 50, [2, 50, 200])]:
        contents = contents_of(sites, count, length)
        assert [each.count for each in contents.species] == counts
        assert contents.sites / contents.box.volume == pytest.approx(0.8)
    contents = contents_of(sites, {"3": 40, "1": 7}, density=0.5)
    assert [(each.kind.name, each.count) for each in contents.species] == [("1", 7), ("3", 40)]
    assert contents.box.volume == pytest.approx(150)


@pytest.mark.serial
@given(st.integers(0, 10**6), st.lists(st.integers(1, 1000), min_size=1, max_size=6))
def test_counts_add_up_and_are_within_one_of_their_share(total, weights):
    counts = apportion(total, weights)
    assert sum(counts) == total
    assert np.abs(np.array(counts) - total * np.array(weights) / sum(weights)).max() < 1
