"""`hpccg import`."""

from pathlib import Path

from hpccg.case.importing import import_set_up
from hpccg.errors import InputError
from hpccg.interop.importing.setup import SetUp
from hpccg.io.text import open_bytes
from hpccg.parallel.launch import world

FORMS = "Give a LAMMPS script; or a GROMACS .top, a structure and an .mdp; or an OpenMM system as .xml and a structure."
STRUCTURES = (".gro", ".pdb", ".g96", ".cif", ".tpr", ".data", ".itp")


def _program_of(files: list[Path]) -> str:
    suffixes = {path.suffix.lower() for path in files}
    if suffixes & {".top", ".mdp"}:
        return "GROMACS"
    if ".xml" in suffixes:
        return "OpenMM"
    if len(files) == 1 and not suffixes & set(STRUCTURES):
        return "LAMMPS"
    raise InputError(f"cannot tell a set-up in {', '.join(map(str, files))}. {FORMS}")


def _read(files: list[Path], lammps: str | None, variables: dict[str, str], check: bool) -> SetUp:
    for path in files:
        open_bytes(path).close()
    program = _program_of(files)
    if program != "LAMMPS" and (lammps or variables):
        raise InputError(f"--lammps and --var are for a LAMMPS script, but these files are {program}'s. Remove them.")
    if program == "GROMACS":
        from hpccg.interop.gromacs.importer import read_gromacs

        return read_gromacs(files, check)
    if program == "OpenMM":
        from hpccg.interop.openmm.importer import read_openmm

        return read_openmm(files)
    from hpccg.interop.lammps.importing.importer import read_lammps

    return read_lammps(files[0], lammps, variables)


def import_files(
    files: list[Path],
    out: Path,
    mapping: list[str],
    lammps: str | None,
    variables: list[tuple[str, str]],
    overwrite: bool,
    check: bool,
) -> None:
    """Turn a set-up of GROMACS, LAMMPS or OpenMM into a case, and check it against that program."""
    import_set_up(lambda: _read(files, lammps, dict(variables), check), out, world(), mapping, overwrite, check)
