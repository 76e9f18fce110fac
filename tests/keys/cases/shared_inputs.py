"""The files that are too long to write by hand."""

import re

import numpy as np

import hpccg
from hpccg.io.formats.writing import write_frames
from hpccg.io.tables.friction_file import write_friction
from hpccg.io.tables.kernel_file import write_kernel
from hpccg.io.tables.lammps_table import write_table


def write_inputs(folder):
    write_molecules(folder)
    write_tables(folder)
    write_dump(folder)
    r = np.linspace(0.0, 1.2, 13)
    write_friction(hpccg.FrictionTable(r, 2 * (1.2 - r) ** 2, (1.2 - r) ** 2), folder / "friction.txt")
    write_kernel(hpccg.MemoryKernel([[4.0, 2.0, 1.0, 1.0]]), folder / "memory.kernel")
    r = np.arange(0.025, 2.0, 0.05)
    np.savetxt(folder / "soft.rdf", np.column_stack([r, np.exp(-3 * np.clip(1 - r, 0, None) ** 2)]))


def write_molecules(folder):
    """A bent chain of four beads, with every family of term; and the same with a massless site."""
    position = [[2.0, 2.0, 2.0], [3.0, 2.0, 2.0], [3.4, 2.9, 2.0], [4.2, 3.0, 2.6]]
    chain = hpccg.System.from_arrays(
        hpccg.Box([8.0] * 3),
        position,
        types=["A", "B", "B", "A"],
        mass=1.0,
        charge=[0.5, -0.5, -0.5, 0.5],
        molecule=1,
        bonds=[(1, 2), (2, 3), (3, 4)],
        angles=[(1, 2, 3), (2, 3, 4)],
        dihedrals=[(1, 2, 3, 4)],
        impropers=[(2, 1, 3, 4)],
    )
    hpccg.write(chain, folder / "tetramer.data")
    water = hpccg.System.from_arrays(
        hpccg.Box([8.0] * 3),
        np.add([[0, 0, 0], [0.757, 0.586, 0], [-0.757, 0.586, 0], [0, 0.15, 0]], 4.0),
        types=["O", "H", "H", "M"],
        mass=[15.9994, 1.008, 1.008, 1e-100],
        charge=[0.0, 0.52, 0.52, -1.04],
        molecule=1,
        bonds=[(1, 2), (1, 3), (1, 4)],
        units="real",
    )
    hpccg.write(water, folder / "water.data")


def write_dump(folder):
    """Of a soft fluid, with neither times nor units, as LAMMPS writes it by default."""
    system = hpccg.build_lattice("sc", 5, 1.5)
    system.draw_velocities(1.0)
    force = hpccg.DPD({"1-1": {"a": 10.0, "gamma": 4.5}}, cutoff=1.0, temperature=1.0)
    simulation = hpccg.Simulation(system, [force], dt=0.02)
    simulation.run(100)

    def frames():
        for _ in range(200):
            simulation.run(2)
            yield system

    write_frames(frames(), path := folder / "no_times.dump", with_units=False)
    path.write_text(re.sub(r"ITEM: TIME\n.*\n", "", path.read_text()))


def write_tables(folder):
    r, degrees = np.linspace(0.01, 3.0, 60), np.linspace(0.0, 360.0, 73)
    gap, angles, phi = np.clip(1.5 - r, 0, None), degrees[:37], np.radians(degrees[:-1])
    tables = {
        "pair": hpccg.Table(r, gap**3, 3 * gap**2),
        "bond": hpccg.Table(r, 20 * (r - 1) ** 2, -40 * (r - 1)),
        "angle": hpccg.Table(angles, 1e-3 * (angles - 115) ** 2, -2e-3 * (angles - 115)),
        "dihedral": hpccg.Table(degrees[:-1], 1 + np.cos(phi), np.radians(np.sin(phi))),
    }
    for name, table in tables.items():
        write_table(table, folder / f"{name}.table", name.upper())
