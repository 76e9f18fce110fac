"""Import LAMMPS scripts, and hold the cases against what LAMMPS finds for the same scripts by itself."""

import itertools
import tomllib

import numpy as np
import pytest

from hpccg.case.case import Case
from hpccg.case.sources import simulation_of
from hpccg.parallel.launch import world

from support.commands import cli, save
from support.lammps import DUMP_FORCES, LAMMPS, dumped_forces, run_lammps

# The energy and the pressure of each unit system, in a case's.
SCALES = {"lj": (1.0, 1.0), "real": (1.0, 1.0), "metal": (23.060547830619, 1 / 1.01325)}
TENSOR = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])


def import_script(script, out, *options, expect=0):
    if not LAMMPS.exists():
        pytest.skip("LAMMPS is not installed: run `make test`")
    return cli("import", script, "--out", out, "--lammps", LAMMPS, "--overwrite", *options, expect=expect)


def import_text(folder, text, *options, expect=0):
    """What was printed. The case is in `folder / "case"`."""
    return import_script(save(folder / "in.lammps", text), folder / "case", *options, expect=expect)


def case_table(folder):
    return tomllib.loads((folder / "case" / "case.toml").read_text())


def evaluated(out):
    """Without constraints: the energies, the forces in order of id, and the pressure tensor of the virial alone."""
    case = Case(out / "case.toml", world())
    case.constraints = None
    simulation = simulation_of(case)
    thermo, system = simulation.thermo(), simulation.system
    pressures = thermo.virial[TENSOR] * system.units.pressure_per_density / system.box.volume
    return thermo, system.gather("force")["force"], pressures


def assert_same_as_lammps(
    folder, set_up, dynamics="fix 1 all nve\nrun 10\n", converged="", units="lj", error=1e-9, has_virial=True
):
    """`converged` has the commands that make LAMMPS's own sums exact."""
    printed = import_text(folder, set_up + dynamics)
    measure = "compute w all pressure NULL virial\nthermo_style custom step pe c_w[*]\n"
    precise = "thermo_modify norm no format float %.17g\n"
    save(folder / "in.check", f"{set_up}{converged}reset_timestep 0\n{measure}{precise}{DUMP_FORCES}run 0\n")
    _, potential, *pressures = run_lammps(folder, "include in.check\n")[0]
    energy_unit, pressure_unit = SCALES[units]
    forces, pressures = energy_unit * dumped_forces(folder), pressure_unit * np.array(pressures)
    thermo, our_forces, our_pressures = evaluated(folder / "case")
    sizes = sum(map(abs, thermo.terms.values()))
    assert thermo.potential == pytest.approx(energy_unit * potential, abs=error * sizes)
    assert np.abs(our_forces[: len(forces)] - forces).max() <= error * np.abs(forces).max()
    if has_virial:
        assert np.abs(our_pressures - pressures).max() <= max(5 * error, 1e-6) * np.abs(pressures).max()
    return printed


def branched_chains(folder, spacing=7.0, side=3, coefficients="", crossterms=False):
    """Writes `chains.data`: molecules of six charged atoms of three types, with two types of every term."""
    rng = np.random.default_rng(5)
    shape = np.array([[0, 0, 0], [1.3, 0.8, 0], [2.6, 0, 0.3], [3.5, 0.6, 1.4], [4.4, -0.5, 2.0], [1.2, 1.9, -1.0]])
    patterns = {
        "Bonds": [(1, 1, 2), (2, 2, 3), (1, 3, 4), (2, 4, 5), (1, 2, 6)],
        "Angles": [(1, 1, 2, 3), (2, 2, 3, 4), (1, 3, 4, 5), (2, 1, 2, 6), (1, 6, 2, 3)],
        "Dihedrals": [(1, 1, 2, 3, 4), (2, 2, 3, 4, 5), (1, 6, 2, 3, 4)],
        "Impropers": [(1, 1, 2, 3, 6), (2, 2, 1, 3, 6)],
    } | ({"CMAP": [(2, 1, 2, 3, 4, 5)]} if crossterms else {})
    atoms, sections = [], {title: [] for title in patterns}
    for molecule, cell in enumerate(itertools.product(range(side), repeat=3)):
        turned = (shape - shape.mean(axis=0)) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
        places = turned + spacing * (np.array(cell) + 0.5) + rng.normal(0, 0.08, (6, 3))
        for kind, charge, place in zip((1, 2, 1, 3, 2, 3), (0.3, -0.4, 0.3, 0.1, -0.4, 0.1), places, strict=True):
            atoms.append(f"{len(atoms) + 1} {molecule + 1} {kind} {charge} {' '.join(map(str, place))}")
        for title, rows in patterns.items():
            for kind, *members in rows:
                ids = " ".join(str(6 * molecule + member) for member in members)
                sections[title].append(f"{len(sections[title]) + 1} {kind} {ids}")
    counts = [f"{len(rows)} {title.lower().replace('cmap', 'crossterms')}" for title, rows in sections.items()]
    head = ["chains", "", f"{len(atoms)} atoms", *counts, "3 atom types"]
    head += [f"2 {family} types" for family in ("bond", "angle", "dihedral", "improper")]
    head += [f"0 {side * spacing} {axis}lo {axis}hi" for axis in "xyz"]
    body = ["Masses", "1 12.011\n2 15.999\n3 1.008", *filter(None, [coefficients]), "Atoms # full", "\n".join(atoms)]
    body += [part for title, rows in sections.items() for part in (title, "\n".join(rows))]
    save(folder / "chains.data", "\n".join(head) + "\n\n" + "\n\n".join(body) + "\n")
