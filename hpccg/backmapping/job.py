"""The job of back-mapping: a model and a frame of its sites go in, and a fine case comes out."""

import json
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hpccg.backmapping import writing
from hpccg.backmapping.atoms.assembly import Assembly
from hpccg.backmapping.atoms.blueprint import STEREO
from hpccg.backmapping.atoms.relaxing import TAU, Relaxation
from hpccg.backmapping.fine_case import CASE_FILE, SYSTEM_FILE, TIE_FILES, FineCase
from hpccg.backmapping.library.library import Library, read_library
from hpccg.backmapping.library.measures import Measured, Measures, atom_classes, rdf_cutoff
from hpccg.backmapping.library.molecules import DESCRIBING, family_rows
from hpccg.backmapping.report import Report, distance_from_sites
from hpccg.backmapping.sites import read_sites
from hpccg.dynamics.thermostats import Langevin
from hpccg.errors import InputError, SimulationError, whole
from hpccg.io.checkpoint.facts import plain_without_nan
from hpccg.io.files import PathLike, require_writable
from hpccg.io.files import writing as writing_to
from hpccg.io.formats.lammps_data import write_data
from hpccg.model.files import FINE, read_fine_files, write_files
from hpccg.model.folder import load_sites
from hpccg.parallel.launch import as_comm
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.system import System

STEPS = 2000
CHECK_FRAMES, SETTLING_FRAMES = 32, 8  # of the free run: those that are measured, and those that come before
SAME_DENSITY = 0.01
REPORT_FILE = "report.json"
OUTPUTS = (
    *(CASE_FILE, SYSTEM_FILE, REPORT_FILE, *TIE_FILES.values()),
    *(writing.GRO_FILE, writing.COUNTS_FILE, writing.LAMMPS_FILE),
)


@dataclass(frozen=True)
class BackMapped:
    """What `backmap` made.

    Attributes:
        system: the atoms, with velocities.
        case: the file that runs them with the fine forces.
        report: the contents of report.json.
    """

    system: System
    case: Path
    report: Report


def _claim(out: Path, model: Path, sites: Path | None, library: Library, overwrite: bool) -> None:
    paths = [out / name for name in (*OUTPUTS, *library.tables)]
    if (out / "model.toml").is_file() or out.resolve() in (model.resolve(), (model / FINE).resolve()):
        raise InputError(f"{out} holds a model, whose files the atoms would replace. Choose another --out.")
    if sites and sites.resolve() in [path.resolve() for path in paths]:
        raise InputError(f"the atoms would replace {sites}, which has the sites. Choose another --out.")
    for path in paths:
        if path.exists() and not overwrite:
            raise InputError(f"{path} is there already. Replace it with --overwrite, or choose another --out.")
    require_writable(out)


def _warnings(library: Library, assembly: Assembly, system: System) -> list[str]:
    warnings = []
    if left_out := library.system.left_out:
        atoms = ", ".join(f"{count} of type {name}" for name, count in left_out.items())
        warnings.append(
            f"the fine run had molecules with no site, such as a solvent (atoms: {atoms}). They are not put back, so "
            "the result is in a vacuum, and is not compared with the fine run. Add them before you measure anything, "
            "for example with `gmx solvate` or Packmol."
        )
    if library.run.dropped:
        warnings.append(f"the fine run's {', '.join(library.run.dropped)} is left out, since it names single atoms")
    is_resized = system.comm.any(any(match.blueprint.is_resized for match in assembly.matches))
    if is_resized and writing.suits_gromacs(system):
        warnings.append(
            f"the chains have other lengths than in the fine run, so GROMACS needs a [ moleculetype ] for each that "
            f"{writing.COUNTS_FILE} names. {SYSTEM_FILE} has all their terms."
        )
    return warnings


def _unlike(library: Library, assembly: Assembly, system: System) -> list[str]:
    comm, counts = system.comm, Counter[int]()
    if comm.any(any(match.blueprint.is_resized for match in assembly.matches)):
        return ["the chains have other lengths"]
    for match in assembly.matches:
        counts[match.template] += len(match.molecules)
    counts = comm.merge(counts, Counter.__add__)
    fine = library.system
    growth = system.box.volume / (fine.size * fine.spacing**fine.dimensions)
    expected = [growth * each.count * each.size for each in library.templates]
    found = [counts[k] * each.size for k, each in enumerate(library.templates)]
    if sum(abs(a - b) for a, b in zip(expected, found, strict=True)) > SAME_DENSITY * system.size:
        return ["the density or the composition is another"]
    return []


def _free_run(system: System, case: FineCase, library: Library, steps: int, seed: int) -> Measured:
    """Of a copy, with no restraint and at the full time step."""
    run, fine, copy = library.run, library.measured, system.copy()
    thermostat = Langevin(run.temperature, TAU * run.dt) if run.thermostat else None
    simulation = Simulation(
        copy, case.forces, dt=run.dt, thermostat=thermostat, constraints=case.constraints, seed=seed
    )
    measures = Measures(fine.classes, fine.cutoff, {}) if fine else Measures(atom_classes(copy), rdf_cutoff(copy), {})
    frames = min(steps, CHECK_FRAMES + SETTLING_FRAMES)
    simulation.label, simulation.labelled_steps = "checking in a free run", (0, steps)
    for frame in range(1, frames + 1):
        simulation.run(until_step=frame * steps // frames)
        if frame > frames * SETTLING_FRAMES // (CHECK_FRAMES + SETTLING_FRAMES):
            measures.add(copy, case.forces)
    return measures.result()


def _finished(system: System) -> System:
    """A copy with only the columns that a fine system has."""
    atoms = system.copy(["image", "velocity", *DESCRIBING, *system.term_types, *system.ties])
    atoms.step, atoms.time, atoms.is_live = 0, 0.0, False
    atoms.remove_drift()
    return atoms


def _write(system: System, case: FineCase, library: Library, report: Report, out: Path, seed: int) -> None:
    def clear() -> None:
        with writing_to(out):
            for name in OUTPUTS:
                (out / name).unlink(missing_ok=True)

    system.comm.on_root(clear)
    write_data(system, out / SYSTEM_FILE)
    writing.write_ties(system, out)
    texts = library.tables | {REPORT_FILE: json.dumps(plain_without_nan(asdict(report)), indent=1) + "\n"}
    if writing.suits_gromacs(system):
        writing.write_gro(system, out / writing.GRO_FILE)
        texts[writing.COUNTS_FILE] = writing.counts_text(report.molecules)
    elif writing.has_foreign_terms(system):
        writing.write_for_lammps(system, out / writing.LAMMPS_FILE)
    texts[CASE_FILE] = case.text(seed, [f"Warning: {each}" for each in report.warnings])  # last, so that it is whole
    write_files(system.comm, out, texts, clear=False)


def backmap(
    model: PathLike,
    sites: System | PathLike,
    out: PathLike,
    *,
    frame: int = -1,
    steps: int = STEPS,
    seed: int = 1,
    overwrite: bool = False,
    comm: Any = None,
) -> BackMapped:
    """Give a frame of a model's sites its atoms, and write them with a case that runs the fine forces. Collective.

    Fragments of the fine run are placed on the sites, and relaxed while their centres are held there.

    Args:
        model: the folder that `coarse_grain` or `Model.save` wrote.
        sites: a system or a file of sites, with any number of molecules. Linear chains may have any length.
        out: the folder for system.data, case.toml and report.json.
        frame: of that file, counted from 0, or from -1 at the end.
        steps: of the run on the sites, and again of the free run that checks the result.
        seed: fixes the fragments and the noise.
        overwrite: replace earlier results in `out`.
        comm: an mpi4py communicator, if `sites` is a file. By default, all ranks.
    """
    ranks = sites.comm if isinstance(sites, System) else as_comm(comm)
    model, out, steps, seed = Path(model), Path(out), whole("steps", steps, 0), whole("seed", seed, 0)
    own_sites, files = load_sites(model, ranks), ranks.on_root(lambda: read_fine_files(model))
    library = read_library(files, model / FINE)
    path = None if isinstance(sites, System) else Path(sites)
    ranks.on_root(lambda: _claim(out, model, path, library, overwrite))
    given = read_sites(sites, frame, library.system, own_sites, ranks)
    assembly = Assembly(library, given, seed)
    system = assembly.system()
    case, warnings = FineCase(library, system, model / FINE), _warnings(library, assembly, system)
    log.info("placed %d atoms on %d sites", system.size, given.size)
    relaxation = Relaxation(system, assembly, library, case.forces, case.constraints)
    try:
        relaxation.minimise()
        relaxation.run(steps, seed)
        atoms = _finished(system)
        measured = _free_run(atoms, case, library, steps, seed + 1) if steps else None
    except (InputError, SimulationError) as error:
        raise type(error)(
            f"the atoms could not be relaxed. If the sites overlap or are stretched, equilibrate them with the model "
            f"first. The fault was: {error}"
        ) from None
    report = Report(
        size=atoms.size,
        distance=distance_from_sites(system, given.size, assembly.spacing),
        molecules=assembly.molecule_counts(),
        stereo_elements=ranks.sum(len(family_rows(system, STEREO))),
        rings=ranks.sum(len(assembly.rings)),
        redrawn=relaxation.redrawn,
        fine=library.measured,
        atoms=measured,
        unlike=_unlike(library, assembly, system),
        warnings=warnings,
    )
    for warning in report.warnings:
        log.warning("%s", warning)
    _write(atoms, case, library, report, out, seed)
    return BackMapped(atoms, out / CASE_FILE, report)
