"""Where massless sites lie, and their forces and virial."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpccg
from hpccg.io.tables.ties_file import read_massless_sites

from support.commands import save
from support.liquids import assert_gradients, forces_on
from support.sites import ATOMS, LINES, SIZE, assert_built, bare_tetrahedra, tetrahedra, tetrahedron_forces
from support.systems import ALONE


def test_sites_are_built_beside_their_parents_in_a_triclinic_box(comm, folder):
    system = tetrahedra(comm, folder, tilt=(1.0, -0.7, 1.3))
    force = forces_on(system, tetrahedron_forces())[1].reshape(-1, SIZE, 3)
    assert_built(system)
    assert not force[:, ATOMS:].any() and force[:, :ATOMS].all()


def test_the_spread_forces_and_their_virial_are_the_gradients_of_the_energy(comm, folder):
    assert_gradients(tetrahedra(comm, folder), tetrahedron_forces())


def test_the_virial_off_the_diagonal_is_the_gradient_under_a_shear(comm, folder):
    def sheared(strain):
        system = tetrahedra(comm, folder)
        deformation = np.eye(3) + strain * np.array([[0, 0, 0], [1, 0, 0], [2, -3, 0]])
        system.particles["position"][:] = system.particles["position"] @ deformation
        system.box = hpccg.Box(system.box.lengths, tilt=(system.box.cell @ deformation)[[1, 2, 2], [0, 0, 1]])
        return forces_on(system, tetrahedron_forces())[0]

    virial, slope = sheared(0.0).virial, (sheared(1e-6).potential - sheared(-1e-6).potential) / 2e-6
    assert -slope == pytest.approx(virial[0, 1] + 2 * virial[0, 2] - 3 * virial[1, 2], rel=1e-6)


def test_the_shares_of_the_particles_add_up_to_the_virial(comm, folder):
    system = tetrahedra(comm, folder)
    virial = forces_on(system, tetrahedron_forces())[0].virial
    np.testing.assert_allclose(
        comm.sum(system.shares().sum(axis=0))[1:], virial[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    )


def test_a_replicated_system_has_the_same_forces(comm, folder):
    system = tetrahedra(comm, folder)
    thermo, force = forces_on(system, tetrahedron_forces())
    larger = hpccg.replicate(system, [2, 1, 2])
    copied, copied_force = forces_on(larger, tetrahedron_forces())
    assert copied.potential == pytest.approx(4 * thermo.potential)
    np.testing.assert_allclose(copied_force, np.tile(force, (4, 1)), atol=1e-9)
    assert_built(larger)


def test_minimisation_carries_the_sites_along(comm, folder):
    system = tetrahedra(comm, folder)
    before = forces_on(system.copy(), tetrahedron_forces())[0].potential
    largest = hpccg.minimize(system, tetrahedron_forces(), steps=150)
    assert_built(system)
    thermo, force = forces_on(system, tetrahedron_forces())
    assert thermo.potential < before - 10 and np.linalg.norm(force, axis=1).max() == pytest.approx(largest)


ALL = f"repeat 27 every 12{LINES}"


@pytest.mark.parametrize(
    "text, message",
    [
        ("3fdd 5 1 2 3 : 1 2", r"line 1: there is no kind of site '3fdd'. Did you mean"),
        ("\n3out 5 1 2 : 1 2 3", "line 2: 3out needs the id of the site, those of 3 parents"),
        ("average 5 1 2 : 1 -1", "must not add up to 0"),
        ("average 5 1 2 0.5 0.5", "a colon"),
        ("average 5 1 2 : 1 nan", "expected numbers"),
        ("repeat 27 12", "repeat 216 every 4"),
        ("# nothing", "lists nothing"),
        (ALL.replace("27", "28"), "has no particle 325"),
        (ALL.replace("27", "26"), "particle 317 is no massless site"),
        (ALL + "average 5 1 : 1", "site 5 is built twice"),
        (ALL.replace("1 2 : -0.2", "1 1 : -0.2"), "site 6 names one particle twice"),
        (ALL.replace("1 2 : -0.2", "1 12 : -0.2"), "in a circle"),
        (ALL.replace("0.9 1.1 0.3", "0 0 0.3"), "site 10 cannot be built"),
    ],
)
def test_a_bad_file_of_sites_is_refused_on_every_rank(comm, folder, text, message):
    with pytest.raises(hpccg.InputError, match=f"sites.txt.*{message}"):
        read_massless_sites(save(folder / "sites.txt", text), bare_tetrahedra(comm))


def test_a_site_with_a_mass_is_refused_unless_that_stands_for_none(comm, folder):
    system, path = bare_tetrahedra(comm), save(folder / "sites.txt", ALL)
    system.set_masses({"M": 1.0})
    with pytest.raises(hpccg.InputError, match="type M have a mass"):
        read_massless_sites(path, system)
    system.set_masses({"M": 1e-100})
    read_massless_sites(path, system)
    assert system.type_masses()[1] == 0


@pytest.mark.serial
@given(
    st.integers(0, len(ALL.split(" ")) - 1), st.sampled_from(["", ":", "0", "-1", "1e308", "9" * 18, "x", "\n", "#"])
)
def test_a_mutated_file_gives_sites_or_a_clear_error(tmp_path_factory, place, word):
    words, system = ALL.split(" "), bare_tetrahedra(ALONE)
    words[place] = word
    try:
        read_massless_sites(save(tmp_path_factory.getbasetemp() / "mutated.txt", " ".join(words)), system)
    except hpccg.InputError as error:
        assert "mutated.txt" in str(error)
    else:
        assert np.isfinite(system.particles["position"]).all()
