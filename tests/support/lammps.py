"""LAMMPS as an independent peer. `make test` installs it; tests that need it skip without it."""

import os
import subprocess

import numpy as np
import pytest

from hpccg.parallel.launch import world

from support.data import ROOT

LAMMPS = ROOT / ".venv-lammps" / "bin" / "lmp"
THERMO = "thermo_style custom step pe ke press\nthermo_modify norm no format float %.17g\n"
DUMP_FORCES = "dump forces all custom 1000000 forces.dump id fx fy fz\ndump_modify forces sort id format float %.17g\n"


def run_lammps(folder, script):
    """Run the script on one process. Returns the rows of its last thermo table, on every rank."""
    if not LAMMPS.exists():
        pytest.skip("LAMMPS is not installed: run `make test`")

    def run():
        clean = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI", "PMI", "HYDRA"))}
        done = subprocess.run(
            [LAMMPS, "-log", "none"],
            input=script,
            cwd=folder,
            env=clean,
            text=True,
            errors="replace",
            capture_output=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        table = done.stdout.rpartition(" Step ")[2].partition("Loop time")[0].splitlines()[1:]
        return np.array([line.split() for line in table if not line.startswith("WARNING")], float)

    return world().on_root(run)


def dumped_forces(folder):
    return np.loadtxt(folder / "forces.dump", skiprows=9)[:, 1:]
