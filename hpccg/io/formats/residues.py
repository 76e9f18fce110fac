"""GRO and PDB files list residues and no molecules. The two are the same only for small molecules."""

from pathlib import Path

from hpccg.parallel.messages import log
from hpccg.system.system import System

# The usual residue names of water and of simple ions, which are whole molecules.
_WATERS = {"SOL", "HOH", "WAT", "H2O", "W", "SPC", "SPCE", "TIP3", "TIP4", "TIP5", "T3P", "T4P"}
_IONS = {"ION", "LI", "NA", "K", "RB", "CS", "MG", "CA", "ZN", "F", "CL", "BR", "I", "SOD", "POT", "CLA"}
MOST_SHOWN = 6


def warn_of_residues(path: Path, system: System) -> None:
    """Say that residues stand for molecules, unless they are all water and ions."""
    others = [name for name in system.names["residue_name"] if name.upper().rstrip("+-") not in _WATERS | _IONS]
    if others:
        log.warning(
            "%s lists residues and no molecules, so each residue (%s) is taken for a molecule. That is wrong for a "
            "molecule of several residues, such as a protein or a polymer: give its TPR or LAMMPS data file as the "
            "system.",
            path,
            ", ".join(others[:MOST_SHOWN]) + (", ..." if len(others) > MOST_SHOWN else ""),
        )
