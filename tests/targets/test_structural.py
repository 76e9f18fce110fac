"""What the structural targets measure, beside sums over all pairs and whole chains."""

import itertools

import numpy as np
import pytest

import hpccg
from hpccg.system.bond_graph import molecule_labels
from hpccg.targets.chain_size import ChainSize
from hpccg.targets.distributions import Angles, Dihedrals, RadialDistributions
from hpccg.targets.profile import DensityProfile, waves_of
from hpccg.targets.stretch import Stretch

from support.judging import measured

SIDE = 9.0


def walks(comm, lengths, seed, order=None, **terms):
    """Random walks with unit steps, wrapped into the box with no image flags; and each walk whole."""
    rng, chains = np.random.default_rng(seed), []
    for length in lengths:
        steps = rng.normal(size=(length, 3))
        chains.append(rng.uniform(0, SIDE, 3) + np.cumsum(steps / np.linalg.norm(steps, axis=1)[:, None], axis=0))
    order = np.arange(sum(lengths)) if order is None else order  # the id of each bead, less 1
    position = np.empty((sum(lengths), 3))
    position[order] = np.concatenate(chains) % SIDE
    bonds = [(order[k] + 1, order[k + 1] + 1) for k in range(sum(lengths) - 1) if k + 1 not in np.cumsum(lengths)]
    return hpccg.System.from_arrays(hpccg.Box([SIDE] * 3), position, bonds=bonds, comm=comm, **terms), chains


@pytest.mark.parametrize("seed", range(3))
def test_molecules_follow_the_bonds_whatever_the_ids(comm, seed):
    lengths, order = [1, 40, 2, 7, 1, 13], np.random.default_rng(seed).permutation(64)
    system = walks(comm, lengths, seed, order)[0]
    system.particles["label"] = molecule_labels(system)
    expected = np.repeat([part.min() + 1 for part in np.split(order, np.cumsum(lengths)[:-1])], lengths)
    np.testing.assert_array_equal(system.gather("label")["label"][order], expected)


def test_chain_sizes_are_those_of_the_whole_chains_whatever_the_ids(comm):
    lengths = [9] * 10 + [2] * 3 + [1] * 4
    order = np.random.default_rng(0).permutation(sum(lengths))
    frames, chains = zip(*(walks(comm, lengths, seed, order) for seed in range(8)), strict=True)
    long = np.array([each[:10] for each in chains])
    radius, ends, inner = ChainSize().compare(measured(ChainSize(), frames), None)
    assert radius.fine.value == pytest.approx(long.var(axis=2).sum(axis=2).mean())
    squares = ((long[:, :, -1] - long[:, :, 0]) ** 2).sum(axis=2)
    assert ends.fine.value == pytest.approx(squares.mean())
    scatters = [squares.mean(axis=axis).std(ddof=1) / np.sqrt(squares.shape[1 - axis]) for axis in (0, 1)]
    assert ends.fine.error == pytest.approx(max(scatters))
    assert inner.x.tolist() == [1, 2, 3, 4, 6, 8]
    exact = [((long[:, :, n:] - long[:, :, :-n]) ** 2).sum(axis=3).mean() / n for n in inner.x]
    np.testing.assert_allclose(inner.fine.value, exact)


def test_the_ends_of_a_branched_molecule_are_those_of_its_longest_path(comm):
    position = [[1, 1, 1], [2, 1, 1], [3, 1, 1], [4, 1, 1], [1, 2, 1], [1, 3, 1], [1, 1, 2]]
    bonds = [(1, 2), (2, 3), (3, 4), (1, 5), (5, 6), (1, 7)]
    star = hpccg.System.from_arrays(hpccg.Box([SIDE] * 3), position, bonds=bonds, comm=comm)
    assert ChainSize().compare(measured(ChainSize(), [star]), None)[1].fine.value == pytest.approx(3**2 + 2**2)


@pytest.mark.parametrize(("has_angles", "nearest"), [(False, 2), (True, 3)])
def test_the_rdf_leaves_out_the_pairs_that_share_a_term_even_if_they_feel_a_pair_force(comm, has_angles, nearest):
    angles = [(first + k, first + k + 1, first + k + 2) for first in range(1, 241, 4) for k in (0, 1)]
    system, chains = walks(comm, [4] * 60, 1, angles=angles if has_angles else None)
    system.set_special(lj=[1, 1, 1])
    stretch = measured(RadialDistributions(), [system])
    rdf, beads = stretch.observers["rdf"], np.concatenate(chains)
    pairs = np.array([(i, j) for i, j in itertools.combinations(range(240), 2) if i // 4 != j // 4 or j - i >= nearest])
    distances = np.linalg.norm(system.box.nearest_image(beads[pairs[:, 0]] - beads[pairs[:, 1]]), axis=1)
    np.testing.assert_allclose(
        rdf.result()[0] * rdf.ideal_counts("1", "1"), np.histogram(distances, rdf.edges)[0], atol=1e-9
    )


def test_angles_and_dihedrals_that_the_sites_lack_are_judged_too(comm):
    frames = [walks(comm, [6] * 150, seed)[0] for seed in range(16)]
    (angles,) = Angles().compare(measured(Angles(), frames), None)
    half = np.radians(angles.x[1] - angles.x[0]) / 2
    exact = np.sin(np.radians(angles.x)) * np.sin(half) / half * np.pi / 360  # of freely jointed chains
    (dihedrals,) = Dihedrals().compare(measured(Dihedrals(), frames), None)
    for found, values, samples in ((angles, exact, 4), (dihedrals, 1 / 360, 3)):
        counting = np.sqrt(values / (16 * 150 * samples * (found.x[1] - found.x[0])))
        assert (np.abs(found.fine.value - values) < 5.5 * counting).all()


def layered(comm, seed, kind):
    """A gas of two types: uniform, or in a slab, or demixed into two layers. The layers wander."""
    rng = np.random.default_rng(seed)
    position, types = rng.uniform(0, 1, (600, 3)), np.repeat(["A", "B"], 300)
    if kind != "uniform":
        position[:, 1] = 0.5 * position[:, 1] + rng.uniform() + 0.5 * (kind == "demixed") * (types == "B")
    return hpccg.System.from_arrays(hpccg.Box([6.0, 20.0, 6.0]), position % 1 * (6, 20, 6), types=types, comm=comm)


@pytest.mark.parametrize("kind", ["uniform", "slab", "demixed"])
def test_a_profile_is_judged_only_where_there_are_layers_and_is_centred_on_them(comm, kind):
    stretch = measured(DensityProfile(), [layered(comm, seed, kind) for seed in range(32)])
    waves, found = waves_of(stretch), DensityProfile().compare(stretch, None)
    assert waves.uneven_axes() == ([] if kind == "uniform" else [1])
    assert waves.strong_waves()[-1].any() == (kind == "slab")
    assert [each.label for each in found] == [f"density of {name} along y" for name in "AB" if kind != "uniform"]
    for each in found:
        middle, outside = each.fine.value[np.abs(each.x) < 3.5].mean(), each.fine.value[np.abs(each.x) > 6.5].mean()
        assert sorted([middle, outside]) == pytest.approx([0.0, 300 / 360], abs=0.05)


@pytest.mark.parametrize(("lengths", "verdict"), [((10.0, 10.0, 10.0), "met"), ((10.0, 10.0, 11.0), "missed")])
@pytest.mark.costly
def test_layers_along_two_axes_of_one_length_are_the_same(comm, lengths, verdict):
    def slabs(axis):
        for _ in range(400):
            fractions = rng.uniform(size=(1000, 3))
            fractions[:, axis] = 0.5 * fractions[:, axis] + rng.uniform()
            yield hpccg.System.from_arrays(hpccg.Box(lengths), fractions * lengths, comm=comm)

    rng, target = np.random.default_rng(0), DensityProfile()
    fine = measured(target, list(slabs(2)))
    model = Stretch(fine.scope, [target], fine.plans)
    model.observers[target.name] = observer = target.observer(fine.plans[target.name])
    for frame in slabs(0):
        observer.observe(frame)
    finding = target.judge(fine, model)
    assert finding.verdict == verdict and (verdict == "missed" or "along z" in finding.curves[0].label)
