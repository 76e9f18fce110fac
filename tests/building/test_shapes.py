"""Grown chains against exact results, and their packing."""

import numpy as np
import pytest
from made_models import sites_of

from hpccg.building import placing
from hpccg.building.contents import choose_contents
from hpccg.building.distances import internal_distances, judged_separations, molecules_of
from hpccg.building.kinds import kinds_in
from hpccg.building.shapes import IdealChains, MeltChains

pytestmark = pytest.mark.serial


def contents_of(comm, fitted, count, length):
    sites = sites_of(comm, {"A" * fitted: 30})
    return sites, choose_contents(sites, kinds_in(sites), count, length, None)


def rotating_chains(count, sites, cosine):
    """Bonds of length 1 at a fixed angle, with free dihedrals."""
    rng, bonds = np.random.default_rng(2), [np.tile([0.0, 0.0, 1.0], (count, 1))]
    for _ in range(sites - 2):
        across = np.cross(bonds[-1], rng.normal(size=(count, 3)))
        bonds.append(cosine * bonds[-1] + np.sqrt(1 - cosine**2) * across / np.linalg.norm(across, axis=1)[:, None])
    return np.cumsum([np.zeros((count, 3)), *bonds], axis=0).swapaxes(0, 1)


def rotating_distances(n, c):
    return (1 + c) / (1 - c) - 2 * c * (1 - c**n) / (n * (1 - c) ** 2)


@pytest.mark.parametrize("fitted", [3, 8])
def test_a_freely_rotating_chain_grows_with_its_exact_distances(comm, fitted):
    species = contents_of(comm, fitted, 100, 41)[1].species[0]
    chains = IdealChains(species.found.kind, rotating_chains(20_000, fitted, 0.5), species.kind, 1)
    n = np.array(judged_separations(species.kind))
    found = internal_distances(species.kind, chains.draw(np.arange(10_000))).mean(axis=0)
    assert found == pytest.approx(rotating_distances(n, 0.5), rel=0.025)


def test_melt_chains_swell_as_theory_says_and_are_drawn_so(comm):
    density = 0.4
    species = contents_of(comm, 16, 100, 65)[1].species[0]
    frames = rotating_chains(40_000, 16, 0.5).reshape(10, -1, 16, 3)
    melt = MeltChains(species.found.kind, frames, species.kind, density, 1)
    n = np.array(judged_separations(species.kind))
    plateau = (np.sqrt(24 / np.pi**3) / (density * melt.swelling)) ** (2 / 3)
    assert plateau == pytest.approx(3 / (1 - melt.swelling / (2 * np.sqrt(4.5))), rel=0.025)
    tail = [sum(2 * (1 - s / k) * plateau * melt.swelling / 8 * s**-1.5 for s in range(5, k)) for k in n]
    assert melt.distances.value == pytest.approx(rotating_distances(n, 0.5) + tail, rel=0.02)

    def drawn(chains):
        return internal_distances(species.kind, chains.draw(np.arange(4000))).mean(axis=0)

    ideal = IdealChains(species.found.kind, frames.reshape(-1, 16, 3), species.kind, 1)  # with the same noise
    assert drawn(melt) / drawn(ideal) == pytest.approx(1 + tail / rotating_distances(n, 0.5), abs=0.012)


def test_packing_evens_the_density_and_changes_no_shape(comm, monkeypatch):
    sites, contents = contents_of(comm, 8, 120, 25)
    species = contents.species[0]
    chains = IdealChains(species.found.kind, rotating_chains(500, 8, 0.3), species.kind, 1)
    packed = placing.place_molecules(contents, [chains], sites, 1, comm)
    monkeypatch.setattr(placing, "ROUNDS", 0)
    loose = placing.place_molecules(contents, [chains], sites, 1, comm)
    waves = np.indices((5, 5, 5)).reshape(3, -1).T[:62] - 2

    def long_waves(system):
        phases = 2 * np.pi * system.particles["position"] @ system.box.inverse @ waves.T
        return (np.abs(np.exp(1j * phases).sum(axis=0)) ** 2).mean()

    assert long_waves(packed) < 0.3 * long_waves(loose)
    shapes = molecules_of(packed, contents, 0), chains.draw(np.arange(120))
    assert internal_distances(species.kind, shapes[0]) == pytest.approx(internal_distances(species.kind, shapes[1]))
