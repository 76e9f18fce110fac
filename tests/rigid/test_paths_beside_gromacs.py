"""A run from one of GROMACS's frames must arrive at its next."""

import re
import shutil

import numpy as np
import pytest

import hpccg
from hpccg.case.case import Case
from hpccg.case.sources import simulation_of
from hpccg.interop.gromacs.installation import find_program
from hpccg.interop.importing.programs import run_program

from support.commands import cli
from support.data import public
from support.gromacs import needs_gromacs

STEPS, DT = 40, 0.5
BAR_PER_ATM = 1.01325
SETTINGS = f"""
integrator = md-vv
dt = {DT / 1000}
nsteps = {2 * STEPS}
nstxout = {STEPS}
nstvout = {STEPS}
nstenergy = {STEPS}
nstcalcenergy = 1
comm-mode = none
coulombtype = reaction-field
rcoulomb = 0.8
rvdw = 0.8
vdw-modifier = force-switch
rvdw-switch = 0.6
verlet-buffer-tolerance = -1
rlist = 0.9
nstlist = 5
constraints = all-bonds
lincs-order = 12
lincs-iter = 4
"""


def gmx(folder, *arguments):
    done = run_program([find_program(), *arguments], folder, {"OMP_NUM_THREADS": "1"})
    assert done.returncode == 0, done.stdout


def last_pressure(log):
    """The log has lines of names and lines of numbers, in columns of 15 characters."""
    lines = log.split("A V E R A G E S")[0].splitlines()
    row = max(k for k, line in enumerate(lines) if "Pressure (bar)" in line)
    return float(lines[row + 1].split()[lines[row].index("Pressure (bar)") // 15])


@needs_gromacs
@pytest.mark.serial
@pytest.mark.long
@pytest.mark.parametrize("name", ["amber_peptide", "tip4p"])
def test_rigid_bonds_and_massless_sites_move_as_in_gromacs(comm, folder, name):
    shutil.copytree(public(f"gromacs/{name}"), folder, dirs_exist_ok=True)
    (folder / "path.mdp").write_text(SETTINGS)
    gmx(folder, "grompp", "-f", "path.mdp", "-maxwarn", "2")
    gmx(folder, "mdrun", "-nt", "1")
    cli(
        "import",
        *(folder / each for each in ("topol.top", "conf.gro", "path.mdp")),
        "--no-check",
        "--out",
        folder / "out",
    )
    simulation = simulation_of(Case(folder / "out" / "case.toml", comm))
    system, rows = simulation.system, simulation.system.particles["id"] - 1
    start, end = (hpccg.read(folder / "traj.trr", units="real", frame=k).gather("position", "velocity") for k in (1, 2))
    system.particles["position"] = start["position"][rows]
    system.particles["velocity"] = np.where(system.particles["mass"][:, None] > 0, start["velocity"][rows], 0.0)
    simulation.dt = DT
    simulation.run(STEPS)
    moved = np.linalg.norm(system.box.nearest_image(end["position"] - start["position"]), axis=1)
    missed = np.linalg.norm(system.box.nearest_image(system.gather("position")["position"] - end["position"]), axis=1)
    assert moved.mean() > 0.05 and missed.max() < 1e-3
    log = (folder / "md.log").read_text()
    assert system.freedoms.sum() == pytest.approx(float(re.search(r"nrdf: +(\S+)", log)[1]))
    # GROMACS takes the forces of constraints from the step before, so its pressure differs in proportion to dt.
    assert BAR_PER_ATM * simulation.thermo().pressure == pytest.approx(last_pressure(log), abs=20)
