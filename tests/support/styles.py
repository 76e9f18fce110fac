"""A small system with every family of term, on which a case's forces are compared with another program's."""

import functools

import numpy as np

import hpccg
from hpccg.case.case import Case

from support.commands import save
from support.lammps import DUMP_FORCES, dumped_forces, run_lammps
from support.liquids import dealt_out
from support.systems import ALONE

SIDE, MOLECULES, ATOMS = 21.0, 24, 6
# A chain of five with a branch on its second atom. Rows are (type index, places in the molecule).
TERMS = {
    "bonds": [(0, 0, 1), (1, 1, 2), (0, 2, 3), (1, 3, 4), (0, 1, 5)],
    "angles": [(0, 0, 1, 2), (1, 1, 2, 3), (0, 2, 3, 4), (1, 5, 1, 2)],
    "dihedrals": [(0, 0, 1, 2, 3), (1, 1, 2, 3, 4), (0, 5, 1, 2, 3)],
    "impropers": [(0, 0, 1, 2, 5), (1, 2, 1, 0, 5)],
}
ONE_FOUR = [(0, 0, 3), (1, 1, 4), (0, 5, 3)]
CROSSTERMS = [(0, 0, 1, 2, 3, 4), (1, 5, 1, 2, 3, 4)]
CHARGES = [0.3, -0.5, 0.15, 0.4, -0.45, 0.1]
TYPES = ["1", "2", "3", "1", "2", "3"]


def _molecule(rng):
    """Random, but with no angle near 0 or 180 degrees and no overlap."""
    while True:
        position = np.zeros((ATOMS, 3))
        for _, start, end in TERMS["bonds"]:
            step = rng.normal(size=3)
            position[end] = position[start] + rng.uniform(1.35, 1.65) * step / np.linalg.norm(step)
        apart = np.linalg.norm(position[:, None] - position, axis=2)
        outer = np.array([apart[i, k] for _, i, _, k in TERMS["angles"]] + [apart[0, 5]])
        if (
            (outer > 2.1).all()
            and (outer < 2.65).all()
            and min(apart[0, 3], apart[1, 4], apart[5, 3]) > 2.7
            and min(apart[0, 4], apart[5, 4]) > 2.9
        ):
            return position


def rows_of(terms):
    first_ids = 1 + ATOMS * np.arange(MOLECULES)
    return np.array([[kind, *(first + place for place in places)] for first in first_ids for kind, *places in terms])


@functools.cache
def _positions():
    rng, box, placed = np.random.default_rng(3), hpccg.Box([SIDE] * 3), np.empty((0, 3))
    for _ in range(MOLECULES):
        shape = _molecule(rng)
        while True:
            trial = shape + rng.uniform(0, SIDE, 3)
            gaps = box.nearest_image((trial[:, None] - placed).reshape(-1, 3))
            if np.linalg.norm(gaps, axis=1).min(initial=9.0) > 2.9:
                break
        placed = np.concatenate([placed, trial])
    return np.round(placed % SIDE, 2)  # so that a .gro file holds them exactly


def branched(comm, **families):
    """Molecules that cross the sides of the box, with these further families of terms."""
    system = hpccg.System.from_arrays(
        hpccg.Box([SIDE] * 3),
        _positions(),
        types=TYPES * MOLECULES,
        mass=[12.0, 14.0, 16.0] * (2 * MOLECULES),
        charge=CHARGES * MOLECULES,
        molecule=np.arange(MOLECULES).repeat(ATOMS) + 1,
        units="real",
        comm=ALONE,
    )
    for family, terms in (TERMS | families).items():
        rows = rows_of(terms)
        system.set_terms(family, [str(k + 1) for k in range(rows[:, 0].max() + 1)], rows)
    return dealt_out(system, comm)


def case_of(folder, system, forces, special="", rest=""):
    """The path of a case with these [[force]] tables, each given as its lines."""
    hpccg.write(system, folder / "system.data")
    tables = "".join(f"[[force]]\n{lines}\n" for lines in forces)
    return save(folder / "case.toml", f'units = "real"\n[system]\nfile = "system.data"\n{special}\n{tables}{rest}')


def from_case(folder, system, forces, special=""):
    """The system and the forces, as the case gives them."""
    case = Case(case_of(folder, system, forces, special), system.comm)
    return case.system.topology(), case.forces


def lammps_result(folder, script, before="", read="start.data"):
    """The energy, the forces and the virial of `branched` in LAMMPS."""
    hpccg.write(branched(hpccg.parallel.launch.world()), folder / "start.data")
    head = f"units real\natom_style full\n{before}\nread_data {read}\npair_style zero 8 nocoeff\npair_coeff * *\n"
    pressures = " ".join(f"c_virial[{k}]" for k in range(1, 7))
    tail = f"compute virial all pressure NULL virial\nthermo_style custom step pe {pressures}\n"
    tail += "thermo_modify norm no format float %.17g\n"
    row = run_lammps(folder, f"{head}{script}\n{tail}{DUMP_FORCES}run 0\n")[0]
    virial = row[2:][[[0, 3, 4], [3, 1, 5], [4, 5, 2]]] * SIDE**3 / 68568.415
    return row[1], dumped_forces(folder), virial


def assert_same(system, forces, expected, tolerance=1e-9):
    energy, force, virial = expected
    thermo = hpccg.Simulation(system, forces).thermo()
    np.testing.assert_allclose(thermo.potential, energy, rtol=tolerance)
    np.testing.assert_allclose(system.gather("force")["force"], force, rtol=0, atol=tolerance * np.abs(force).max())
    if virial is not None:
        scale = max(np.abs(virial).max(), np.abs(force).max())
        np.testing.assert_allclose(thermo.virial, virial, rtol=0, atol=tolerance * scale)
    return thermo
