"""Forces to 1e-10, and the energies of 200 steps at constant energy to 1e-8."""

import numpy as np
import pytest

import hpccg

from support.lammps import DUMP_FORCES, THERMO, dumped_forces, run_lammps
from support.systems import MIXTURE, bead_spring, jittered, lj, melt, mixture

TWO_TYPES = "pair_coeff 1 1 1.0 1.0\npair_coeff 1 2 1.5 0.8\npair_coeff 2 2 0.5 0.88\n"
MELT = """special_bonds lj 0 1 1
pair_style lj/cut 1.122462048309373
pair_modify shift yes
pair_coeff 1 1 1 1
bond_style fene
bond_coeff 1 30 1.5 1 1
comm_modify cutoff 2.0
"""


def two_types(comm):
    force = hpccg.LennardJones(MIXTURE, cutoff=2.5, tail=True)
    return mixture(comm), [force], 0.004, "pair_style lj/cut 2.5\npair_modify tail yes\n" + TWO_TYPES


def bead_spring_melt(comm):
    return melt(comm), bead_spring(), 0.003, MELT


def flat_fluid(comm):
    system = hpccg.System.from_arrays(hpccg.Box([16.0, 12.0]), jittered([16.0, 12.0]), comm=comm)
    system.draw_velocities(1.0)
    return system, [lj(shift=True)], 0.004, "pair_style lj/cut 2.5\npair_modify shift yes\npair_coeff 1 1 1 1\n"


def dimers_in_real_units(comm):
    position = 3.6 * jittered([6.7] * 3)
    position = np.concatenate([position, position + 0.7])
    bonds = np.arange(1, len(position) + 1).reshape(2, -1).T
    system = hpccg.System.from_arrays(hpccg.Box([24.12] * 3), position, mass=14.0, bonds=bonds, units="real", comm=comm)
    system.set_special(lj=[0.001, 1, 1])
    system.draw_velocities(120.0)
    forces = [
        hpccg.LennardJones({"1-1": {"epsilon": 0.07, "sigma": 3.0}}, cutoff=9.0),
        hpccg.HarmonicBond({"1": {"k": 300.0, "r0": 1.2}}),
    ]
    script = "special_bonds lj 0.001 1 1\npair_style lj/cut 9\npair_coeff 1 1 0.07 3\n"
    script += "bond_style harmonic\nbond_coeff 1 300 1.2\n"
    return system, forces, 0.5, script


@pytest.mark.parametrize("make", [two_types, bead_spring_melt, flat_fluid, dimers_in_real_units])
def test_forces_and_energies_agree_with_lammps(comm, folder, make):
    system, forces, dt, script = make(comm)
    hpccg.write(system, folder / "start.data")
    theirs = run_lammps(
        folder,
        f"units {system.units.name}\ndimension {system.box.dimensions}\n"
        f"atom_style {'molecular' if system.term_types else 'atomic'}\nread_data start.data\n"
        f"{script}neigh_modify every 1 delay 0 check yes\n{THERMO}{DUMP_FORCES}thermo 1\ntimestep {dt}\nfix 1 all "
        "nve\nrun 200\n",
    )
    simulation = hpccg.Simulation(system, forces, dt=dt)
    simulation.thermo()
    expected = dumped_forces(folder)
    np.testing.assert_allclose(system.gather("force")["force"], expected, rtol=0, atol=1e-10 * np.abs(expected).max())
    simulation.observe(hpccg.ThermoLog(folder / "thermo.csv"))
    simulation.run(200)
    ours = np.genfromtxt(folder / "thermo.csv", delimiter=",", names=True)
    for column, name in enumerate(("step", "potential", "kinetic", "pressure")):
        scale = np.abs(theirs[:, column]).max()
        np.testing.assert_allclose(ours[name], theirs[:, column], rtol=0, atol=1e-8 * scale)
