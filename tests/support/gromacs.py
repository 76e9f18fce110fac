"""Set-ups for GROMACS, and how far an imported case is from what GROMACS finds."""

import shutil
from typing import NamedTuple

import numpy as np
import pytest

from hpccg.case.case import Case
from hpccg.case.sources import simulation_of
from hpccg.interop.gromacs.installation import find_program
from hpccg.parallel.launch import world

from support.cases import edited
from support.data import ROOT

TOY = ROOT / "tests" / "interop" / "gromacs_files"
needs_gromacs = pytest.mark.skipif(find_program() is None, reason="there is no gmx")


def toy_set_up(folder, settings=None, **changes):
    """A copy of the invented set-up, as its three files. Collective.

    `settings` replaces keys of its .mdp. Each of `changes` is a list of (old, new), by the stem of a file.
    """
    copy = folder / "set-up"

    def write():
        shutil.copytree(TOY, copy, dirs_exist_ok=True)
        for stem, pairs in changes.items():
            path = next(copy.rglob(f"{stem}.*"))
            path.write_text(edited(path.read_text(), *pairs))
        given = {key.replace("_", "-"): value for key, value in (settings or {}).items()}
        lines = (TOY / "run.mdp").read_text().splitlines()
        kept = [line for line in lines if line.split()[0].replace("_", "-") not in given]
        (copy / "run.mdp").write_text("\n".join([*kept, *(f"{key} = {value}" for key, value in given.items()), ""]))

    world().on_root(write)
    return [copy / name for name in ("topol.top", "conf.gro", "run.mdp")]


class Errors(NamedTuple):
    """Of the forces over the largest, and of the worst term over the sum of the sizes of the terms."""

    forces: float
    energy: float


def evaluated(case_file):
    """The energies of a case, and its forces in order of id. Collective."""
    simulation = simulation_of(Case(case_file, world()))
    return simulation.thermo(), simulation.system.gather("force")["force"]


def errors_of(thermo, forces, reference):
    terms = reference.terms
    differences = [sum(thermo.terms.get(kind, 0.0) for kind in term.kinds) - term.energy for term in terms]
    differences.append(thermo.potential - reference.potential)
    return Errors(
        np.abs(forces - reference.forces).max() / np.abs(reference.forces).max(),
        np.abs(differences).max() / sum(abs(term.energy) for term in terms),
    )
