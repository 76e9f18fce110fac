"""Each style that LAMMPS has gives its energy, forces and virial, from a case file."""

import numpy as np
import pytest

import hpccg

from support.commands import save
from support.liquids import assert_gradients
from support.style_cases import BONDED, LJ_COEFFS, PAIRS, SPECIAL, SPECIAL_BONDS, force, lj
from support.styles import CROSSTERMS, ONE_FOUR, assert_same, branched, from_case, lammps_result, rows_of


@pytest.mark.parametrize("name", BONDED)
def test_bonded_styles(comm, folder, name):
    tables, script = BONDED[name]
    system, forces = from_case(folder, branched(comm), tables)
    assert_same(system, forces, lammps_result(folder, script))
    assert_gradients(system, forces)


@pytest.mark.parametrize("name", PAIRS)
def test_pair_styles(comm, folder, name):
    tables, script = PAIRS[name]
    # Weights make more programs to compile, so only some cases have them.
    special, special_bonds = (SPECIAL, SPECIAL_BONDS) if "coulomb" in name else ("", "")
    system, forces = from_case(folder, branched(comm), tables, special)
    assert_same(system, forces, lammps_result(folder, script, special_bonds))


def test_charmms_force_switch_is_the_gradient_of_the_energy_of_charmmfsw(comm, folder):
    (ours, _), script = PAIRS["charmmfsw"]
    system, forces = from_case(folder, branched(comm), [ours.replace("charmmfsw", "charmm-force")])
    energy = lammps_result(folder, f"{script}\nset group all charge 0")[0]
    assert hpccg.Simulation(system, forces).thermo().potential == pytest.approx(energy, rel=1e-9)
    assert_gradients(system, forces)


def test_the_force_of_a_harmonic_improper_fades_where_it_is_flat(comm, folder):
    position = np.add([[0, 1, 0], [0, 0, 0], [1.5, 0, 0], [1.5, 1, 4e-4]], 5.0)
    system = hpccg.System.from_arrays(
        hpccg.Box([20.0] * 3), position, impropers=[(1, 2, 3, 4)], units="real", comm=comm
    )
    system.set_masses({"1": 12.0})
    hpccg.write(system, folder / "flat.data")
    expected = lammps_result(
        folder, "improper_style harmonic\nimproper_coeff 1 5 30", "atom_style molecular", "flat.data"
    )
    assert_same(system, [hpccg.HarmonicImproper({"1": {"k": 5.0, "chi0": 30.0}})], (*expected[:2], None), 1e-6)


def test_the_one_four_pairs_of_charmm_dihedrals(comm, folder):
    # The types of listed pair join the atom types 1-1 or 3-1, and 2-2.
    listed = [(0, 0, 3), (1, 1, 4), (2, 5, 3)]
    tables = [
        lj('switch = "charmm"\nswitch_from = 6.0\nmixing = "arithmetic"'),
        force("periodic-dihedral", "k = 0.7, n = 2, phase = 180", "k = 0.2, n = 3, phase = 0"),
        force("listed-lj", "epsilon = 0.04, sigma = 2.8", "epsilon = 0.045, sigma = 2.6", keys='name = "LJ-14"'),
        force("listed-c6-c12", None, None, f"c6 = {0.24 * 2.7**6}, c12 = {0.24 * 2.7**12}", keys='name = "LJ-14"'),
        force(
            "listed-coulomb", None, "weight = 0.5", f"charge_product = {0.1 * 0.4}", keys="weight = 1.0\ndielectric = 2"
        ),
    ]
    script = "pair_style lj/charmm/coul/charmm 6 8 0.1 0.2\ndielectric 2\n"
    script += "pair_coeff 1 1 0.2 3.0 0.04 2.8\npair_coeff 2 2 0.1 3.3 0.09 2.6\npair_coeff 3 3 0.3 2.7 0.09 2.6\n"
    script += "dihedral_style charmm\ndihedral_coeff 1 0.7 2 180 1.0\ndihedral_coeff 2 0.2 3 0 0.5"
    system, forces = from_case(folder, branched(comm, listed_pairs=listed), tables)
    thermo = assert_same(system, forces, lammps_result(folder, script, "special_bonds charmm"))
    assert list(thermo.terms) == ["lj", "periodic-dihedral", "LJ-14", "listed-coulomb"]
    assert_gradients(system, forces)


def test_listed_pairs_and_exclusions_can_stand_for_special_weights(comm, folder):
    close = [(0, i, j) for i, j in [(0, 2), (1, 3), (2, 4), (5, 2), (0, 5), (1, 0), (0, 3), (1, 4), (3, 5)]]
    entries = [
        "epsilon = 0.1, sigma = 3.0",
        "epsilon = 0.05, sigma = 3.3",
        f"epsilon = {0.06**0.5 / 2}, sigma = {8.1**0.5}",
    ]
    tables = [
        lj(""),
        'kind = "ewald"\ncutoff = 9.0\naccuracy = 1e-9',
        force("formula-listed-pair", *entries, keys='energy = "4 * epsilon * ((sigma / r)^12 - (sigma / r)^6)"'),
        force("listed-coulomb", keys="weight = 0.8"),
    ]
    system = branched(comm, exclusions=close, listed_pairs=[*ONE_FOUR[:2], (2, 5, 3)])
    system, forces = from_case(folder, system, tables, "special = { lj = [0, 1, 1], coulomb = [0, 1, 1] }")
    script = f"pair_style lj/cut/coul/long 8 9\n{LJ_COEFFS}\npair_modify table 0\nkspace_style ewald 1e-10"
    expected = lammps_result(folder, script, "special_bonds lj 0 0 0.5 coul 0 0 0.8")
    assert_same(system, forces, expected, 2e-5)  # LAMMPS's erfc has seven digits


def test_cmap(comm, folder):
    phi, psi = np.radians(np.mgrid[-180:180:15, -180:180:15])
    grids = [
        np.cos(phi - k) * np.sin(2 * psi + 0.3) + np.random.default_rng(k).normal(0, 0.2, phi.shape) for k in range(6)
    ]
    save(
        folder / "maps.cmap",
        "".join(
            " ".join(map(str, row[k : k + 6])) + "\n"
            for grid in grids
            for row in grid.tolist()
            for k in range(0, 24, 6)
        ),
    )
    save(folder / "maps.toml", "".join(f"{k + 1}.grid = {grids[k].ravel().tolist()}\n" for k in range(2)))
    hpccg.write(branched(comm), folder / "plain.data")
    rows = rows_of(CROSSTERMS)
    section = "".join(f"{k} {kind + 1} {' '.join(map(str, ids))}\n" for k, (kind, *ids) in enumerate(rows.tolist(), 1))
    data = (folder / "plain.data").read_text().replace(" impropers\n", f" impropers\n{len(rows)} crossterms\n", 1)
    save(folder / "cmap.data", f"{data}\nCMAP\n\n{section}")
    before = "fix cmap all cmap maps.cmap\nfix_modify cmap energy yes"
    expected = lammps_result(folder, "", before, "cmap.data fix cmap crossterm CMAP")
    system, forces = from_case(
        folder, branched(comm, crossterms=CROSSTERMS), ['kind = "cmap"\ncoefficients = "maps.toml"']
    )
    assert_same(system, forces, expected, 1e-6)  # LAMMPS's spline is not quite periodic
    assert_gradients(system, forces)
