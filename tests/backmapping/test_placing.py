"""Fragments on their sites, the restraints that hold them there, and the faults that are looked for."""

import numpy as np
import pytest

import hpccg
from hpccg.backmapping.atoms.blueprint import STEREO
from hpccg.backmapping.atoms.restraints import CentreRestraint, ShapeSprings, StereoRestraint, inverted_atoms
from hpccg.backmapping.atoms.rings import LARGEST_RING, small_rings, threaded_atoms
from hpccg.backmapping.library.molecules import family_rows
from hpccg.forces.field import ForceField
from hpccg.parallel.comm import Comm

from support.backmapping import BONDS, RING, are_cis, chiral_mapping, chiral_run, hands, placed, saved_model


@pytest.fixture(scope="module")
def chiral(tmp_path_factory):
    comm = hpccg.build_lattice("sc", 1, 1.0).comm
    folder, run = comm.on_root(lambda: tmp_path_factory.mktemp("chiral")), chiral_run(comm)
    return folder, saved_model(run, chiral_mapping(), folder, steps=400), run.system


def test_placed_atoms_map_back_to_their_sites_and_keep_their_hand(chiral):
    folder, sites, fine = chiral
    sites = hpccg.replicate(sites, [2, 1, 1])
    _, atoms = placed(folder, sites)
    again = chiral_mapping()(atoms)
    gaps = sites.box.nearest_image(again.gather("position")["position"] - sites.gather("position")["position"])
    assert np.abs(gaps).max() < 1e-12
    position = atoms.gather("position")["position"]
    assert sites.box.turns(position).any()  # some lie across a face
    assert set(hands(atoms)) == set(hands(fine)) and len(set(hands(fine))) == 1
    assert are_cis(atoms).all()


def test_a_racemic_mixture_stays_one_of_whole_mirror_images(comm, folder):
    sites = saved_model(chiral_run(comm, is_racemic=True), chiral_mapping(), folder, steps=800)
    _, atoms = placed(folder, hpccg.replicate(sites, [2, 2, 1]))
    rows = np.concatenate(comm.allgather(family_rows(atoms, STEREO)))
    rows = rows[rows[:, 0] < 2]  # four volumes at each centre, of which one decides the others
    wanted = rows[np.lexsort(rows.T[:0:-1]), 0].reshape(108, 4)
    assert len(np.unique(wanted, axis=0)) == 2 and set((wanted != wanted[0]).sum(axis=1)) == {0, 4}


def test_fragments_are_placed_alike_on_any_rank_count(chiral):
    folder, _, _ = chiral
    spread, alone = (placed(folder, hpccg.Model.load(folder, comm=comm).sites)[1] for comm in (None, Comm()))
    for name in ("position", "type", "molecule", "sites"):
        np.testing.assert_allclose(spread.gather(name)[name], alone.gather(name)[name], atol=1e-9)


def test_the_restraints_have_the_gradients_of_their_energies(chiral):
    folder, sites, _ = chiral
    assembly, atoms = placed(folder, sites)
    noise, direction = np.random.default_rng(1).normal(size=(2, atoms.size + 1, 3))
    atoms.particles["position"] += 0.25 * noise[atoms.particles["id"]]
    lengths = assembly.springs.lengths
    for force in (CentreRestraint(7.0), StereoRestraint(3.0), ShapeSprings(np.ones(len(lengths)), lengths, 0.5)):
        energies = []
        for step in (1e-6, -1e-6, 0.0):
            moved = atoms.copy()
            moved.particles["position"] += step * direction[moved.particles["id"]]
            field = ForceField(moved, [force])
            field.lists.rebuild()
            energies.append(field.measure()[0][force.kind])
        field.compute()
        slope = -np.vdot(moved.gather("force")["force"], direction[1:])
        assert energies[2] > 0 and slope == pytest.approx((energies[0] - energies[1]) / 2e-6, rel=1e-5)


def test_an_isolated_fragment_strays_from_its_site_by_three_kt_over_k(comm):
    """Trimers that do not meet, with weights that are not their masses."""
    count, k, kt, weights = 500, 40.0, 1.5, np.array([0.5, 0.3, 0.2])
    anchors = np.random.default_rng(2).uniform(0, 6, (count, 3))
    firsts = 3 * np.arange(count) + 1
    bonds = np.concatenate([np.column_stack([firsts, firsts + other]) for other in (1, 2)])
    arms = np.array([[0, 0, 0], [0.2, 0, 0], [-0.3, 0, 0]])
    system = hpccg.System.from_arrays(hpccg.Box([6.0] * 3), (anchors[:, None] + arms).reshape(-1, 3), bonds=bonds)
    site, place = np.divmod(system.particles["id"] - 1, 3)
    system.particles.update(sites=site[:, None] + 1, weights=weights[place, None], anchors=anchors[site, None])
    forces = [hpccg.HarmonicBond({"1": {"k": 20.0, "r0": 0.3}}), CentreRestraint(k)]
    simulation = hpccg.Simulation(system, forces, dt=0.03, thermostat=hpccg.Langevin(kt, 0.2))
    simulation.run(100)
    squares = []
    for _ in range(12):
        simulation.run(30)
        atoms = system.gather("position")["position"] - anchors.repeat(3, axis=0)
        squares.append(((weights @ system.box.nearest_image(atoms).reshape(-1, 3, 3)) ** 2).sum(axis=1))
    assert np.mean(squares) == pytest.approx(3 * kt / k, rel=0.055)  # five standard errors


def test_a_mirror_image_is_noticed_and_drawn_again(chiral):
    folder, sites, _ = chiral
    assembly, atoms = placed(folder, sites)
    comm, ids = atoms.comm, atoms.particles["id"]
    assert not comm.any(len(inverted_atoms(atoms)))
    atoms.particles["position"][(ids - 1) // 12 == 20, 2] *= -1
    faulty = inverted_atoms(atoms)
    assert set(np.concatenate(comm.allgather(faulty)) - 12 * 20 - 1) == {0, 6, 7, 8, 9}
    assembly.redraw(atoms, ids[(ids - 1) // 12 == 20], 1)
    assert not comm.any(len(inverted_atoms(atoms)))


@pytest.mark.parametrize(
    ("start", "end", "is_through"),
    [
        ([-0.5, 0, -0.2], [-0.5, 0, 0.3], True),
        ([-0.3, 0.3, -0.2], [-0.4, 0.1, 0.3], True),
        ([-0.5, 0.1, 0.05], [-0.5, 0.1, 0.55], False),
        ([-0.5, 0.5, -0.2], [-0.5, 0.5, 0.3], False),
    ],
)
def test_a_bond_through_a_ring_is_found_across_a_corner_of_the_box(comm, start, end, is_through):
    box = hpccg.Box([5.0] * 3)
    position = (np.array([*RING, start, end]) + [0.45, 0, 0]) % 5.0
    system = hpccg.System.from_arrays(box, position, bonds=np.array([*BONDS[:6], (6, 7)]) + 1)
    rings = small_rings(8, np.array([*BONDS[:6], (6, 7)])) + 1
    assert rings.shape == (1, LARGEST_RING)
    found = np.concatenate(comm.allgather(threaded_atoms(system, rings[: int(comm.rank == comm.size - 1)])))
    assert sorted(found) == (list(range(1, 9)) if is_through else [])
