"""Tilted boxes, walls and slabs beside LAMMPS."""

import numpy as np
import pytest

import hpccg
from hpccg import Wall

from support.cells import VOIGT, assert_slopes_of, charged_chains, spread_out
from support.lammps import DUMP_FORCES, dumped_forces, run_lammps
from support.liquids import forces_on
from support.systems import lj

TENSOR = """compute virial all pressure NULL virial
thermo_style custom step pe c_virial[*]
thermo_modify norm no format float %.17g
"""
CHAINS = """pair_style lj/cut/coul/long 2.5
pair_coeff * * 1 1
pair_modify table 0
bond_style harmonic
bond_coeff * 50 1.1
special_bonds lj 0 1 1 coul 0 0.5 1
kspace_style ewald 1e-10
kspace_modify gewald 1.7
dielectric 2.5
"""


def chain_forces(**options):
    pme = hpccg.PME(cutoff=2.5, accuracy=1e-8, dielectric=2.5, **options)
    return [lj(), hpccg.HarmonicBond({"1": {"k": 50, "r0": 1.1}}), pme]


def lammps_answer(system, folder, style, script):
    """The energy, forces and virial."""
    hpccg.write(system, folder / "start.data")
    head = f"units lj\natom_style {style}\nboundary {system.box.boundary}\nread_data start.data\nmass * 1\n"
    _, energy, *pressure = run_lammps(folder, f"{head}{script}{TENSOR}{DUMP_FORCES}run 0\n")[0]
    return energy, dumped_forces(folder), np.array(pressure) * system.box.volume


def assert_agrees(system, forces, answer, tolerance):
    thermo, force = forces_on(system, forces)
    for ours, theirs in zip((thermo.potential, force, thermo.virial[VOIGT]), answer, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


def wall_fix(name, style, arguments):
    return f"fix {name} all wall/{style} {arguments} units box\nfix_modify {name} energy yes virial yes\n"


@pytest.mark.parametrize(
    "box",
    [hpccg.Box([6.0, 6.9, 7.3], (1, -2, 3), (2.2, -1.4, 2.9)), hpccg.Box.dodecahedron(7.1)],
    ids=["triclinic", "dodecahedron"],
)
def test_charged_chains_in_a_tilted_box_are_as_in_lammps_on_any_ranks(comm, folder, box):
    system = charged_chains(comm, box)
    assert_agrees(system, chain_forces(), lammps_answer(system, folder, "full", CHAINS), 1e-6)


@pytest.mark.parametrize("net", [0.0, 6.0])
def test_a_charged_slab_between_walls_is_as_in_lammps_on_any_ranks(comm, folder, net):
    system = charged_chains(comm, hpccg.Box([6.0, 6.0, 9.0], (0, 0, -2), periodic=(True, True, False)), net)
    script = CHAINS + "kspace_modify slab 3.0\n" + wall_fix("low", "lj93", "zlo EDGE 2 1 2.5")
    energy, force, virial = lammps_answer(
        system, folder, "full", script + wall_fix("high", "lj126", "zhi EDGE 1 0.6 2")
    )
    # LAMMPS has the energies of the dipole and of the net charge, but leaves out their virials.
    columns, volume = system.gather("charge", "position"), 3 * system.box.volume
    q, z = columns["charge"], columns["position"][:, 2]
    dipole = 2 * np.pi / volume * ((q @ z) ** 2 - net * (q @ z**2) - (net * 27.0) ** 2 / 12)
    background = -np.pi * net**2 / (2 * volume * 1.7**2)
    virial[:3] += (dipole * np.array([1, 1, -1]) + background) / 2.5
    walls = [
        Wall(side="zlo", style="9-3", epsilon=2, sigma=1, cutoff=2.5),
        Wall(side="zhi", style="12-6", epsilon=1, sigma=0.6, cutoff=2),
    ]
    assert_agrees(system, [*chain_forces(slab=3.0), *walls], (energy, force, virial), 1e-6)


def test_each_style_of_wall_is_as_in_lammps_on_any_ranks(comm, folder):
    box = hpccg.Box([5.0, 6.2, 7.0], (1, 2, -3), periodic=[False] * 3)
    system = hpccg.System.from_arrays(box, spread_out(np.random.default_rng(0), box, 1.2), comm=comm)
    script = (
        "pair_style zero 1\npair_coeff * *\n"
        + wall_fix("a", "lj93", "xlo EDGE 2 0.7 2.5")
        + wall_fix("b", "lj126", "xhi 6.3 1.5 0.8 2.2")
        + wall_fix("c", "lj1043", "ylo EDGE 0.5 0.6 3")
        + wall_fix("d", "harmonic", "yhi EDGE 7 0 1.9")
        + wall_fix("e", "morse", "zlo -3.2 2 1.5 1.1 4")
    )
    walls = [
        Wall(side="xlo", style="9-3", epsilon=2, sigma=0.7, cutoff=2.5),
        Wall(side="xhi", style="12-6", epsilon=1.5, sigma=0.8, cutoff=2.2, position=6.3),
        Wall(side="ylo", style="10-4-3", epsilon=0.5, sigma=0.6, cutoff=3),
        Wall(side="yhi", style="harmonic", epsilon=7, cutoff=1.9),
        Wall(side="zlo", style="morse", epsilon=2, alpha=1.5, sigma=1.1, cutoff=4, position=-3.2),
    ]
    assert_agrees(system, walls, lammps_answer(system, folder, "atomic", script), 1e-12)


def test_a_wall_by_type_that_is_linear_close_by_follows_its_formula(comm):
    rng, box = np.random.default_rng(0), hpccg.Box([5.0, 5.0, 6.0], periodic=(True, True, False))
    position, types = rng.uniform(0, 5, (90, 3)), np.resize(["A", "B", "C"], 90)
    by_type = {"B": {"epsilon": 0.3, "sigma": 1.2}, "C": {"epsilon": 0.0}}
    wall = Wall(by_type, side="zlo", style="10-4", epsilon=1.0, sigma=0.9, position=0.5, linear_below=0.85)
    thermo, force = forces_on(hpccg.System.from_arrays(box, position, types=types, comm=comm), [wall])

    def energy(position, box):
        r, epsilon, sigma = (
            position[:, 2] - box.lengths[2] / 12,
            np.resize([1, 0.3, 0], 90),
            np.resize([0.9, 1.2, 1], 90),
        )
        s = sigma / np.maximum(r, 0.85)
        return 2 * np.pi * epsilon @ (0.4 * s**10 - s**4 + np.maximum(0.85 - r, 0) * 4 * (s**10 - s**4) / 0.85)

    assert thermo.potential == pytest.approx(energy(position, box), rel=1e-12)
    assert_slopes_of(energy, position, box, force, thermo.virial, rng, 1e-7)
