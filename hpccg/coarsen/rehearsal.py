"""Before the fine run: show the mapping, and raise what would otherwise be raised after it."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from weakref import WeakSet

from numpy.typing import NDArray

from hpccg.coarsen.molecules import explicit_text
from hpccg.errors import InputError
from hpccg.fit.fitter import Fitter
from hpccg.fit.runner import Check
from hpccg.fit.structure.force_matching import ForceMatching
from hpccg.fit.structure.refinement import Refinement
from hpccg.interop.lammps.export import lammps_export
from hpccg.io.files import require_writable, write_text
from hpccg.mapping.base import Mapping
from hpccg.mapping.rigid import MOST_FRAMES, Parted, held_bonds, parted_by, steady_pairs
from hpccg.mapping.summary import summarise
from hpccg.model.folder import model_texts
from hpccg.model.known import RingTerm
from hpccg.model.model import Model
from hpccg.observe.structure import RDF
from hpccg.parallel.messages import log
from hpccg.parallel.tables import sort_rows
from hpccg.simulation import Simulation
from hpccg.states.state import State
from hpccg.system.bond_graph import molecule_labels
from hpccg.system.system import System

EXPLICIT_MAPPING = "auto-mapping.toml"
_shown: WeakSet[Mapping] = WeakSet()


def rehearse(state: State, fitters: Sequence[Fitter], check: Check, folder: Path) -> list[str]:
    """Prepare the fitters, and write the files of a blank model in memory. Returns any warnings. Collective."""
    _brief_mapping(state)
    sites = state.outline()
    show_mapping(state, folder)
    for fitter in fitters:
        fitter.prepare(state, sites)
    if check.cutoff:
        RDF(check.cutoff).require_room(sites)
    if check.steps:
        sites.box.require_periodic()
    if check.steps and not state.mapping.follows_every:  # Voronoi sites get their masses as they move
        sites.require_masses()
    model = Model()
    model.units, model.temperature, model.dt = sites.units.name, 1.0, 1.0
    for fitter in fitters:
        model = fitter.blank(model, sites)
    if state.beads:
        model = model.with_parts(RingTerm(state.beads))
    model.sites = sites.copy()
    model_texts(model, 1)
    lammps_export(model, model.sites, 1)
    sites.comm.on_root(lambda: require_writable(folder / "model"))
    summary = summarise(state.mapping, state.first_frame())
    return [
        *summary.warnings(),
        *_biased_forces(state, fitters),
        *(_shared_atoms(state) if summary.shared else ()),
        *_loose_sites(state, sites),
    ]


def _rigid_pairs(state: State) -> NDArray:
    """The pairs of ids that constraints hold: a run says which, and a file shows them in its first frames."""
    source = state.source
    if not isinstance(source, Simulation):
        return steady_pairs(list(itertools.islice(source, MOST_FRAMES)))
    return held_bonds(source.system, source.constraints.types("bonds") if source.constraints else [])


def _brief_mapping(state: State) -> None:
    """Tell the mapping what it must know before its first frame."""
    if state.is_from_release_1:
        state.mapping.keep_release_1()
    state.mapping.keep_whole(lambda: _rigid_pairs(state))


def parted_constraints(state: State) -> Parted:
    """The constraints that do not lie within one site. Collective."""
    _brief_mapping(state)
    settings = state.mapping.settings()
    if state.mapping.follows_every or (settings["kind"] == "molecule" and not settings["types"]):
        return Parted()
    pairs = _rigid_pairs(state)
    if not state.source.comm.any(len(pairs)):
        return Parted()
    frame = state.first_frame()
    state.mapping.outline(frame)
    return parted_by(state.mapping, frame, pairs)


def describe_mapping(state: State) -> str:
    """The table of the types of site, and an `auto` mapping written out. It counts as shown. Collective."""
    _brief_mapping(state)
    _shown.add(state.mapping)
    table = summarise(state.mapping, state.first_frame()).text()
    explicit = explicit_text(state.mapping)
    return f"{table}\n\n{explicit.rstrip()}" if explicit else table


def show_mapping(state: State, folder: Path) -> None:
    """Print the table of the types of site, and write an `auto` mapping out; once for each mapping. Collective."""
    if state.mapping in _shown:
        return
    _brief_mapping(state)
    _shown.add(state.mapping)
    log.info("%s", summarise(state.mapping, state.first_frame()).text())
    if explicit := explicit_text(state.mapping):
        state.source.comm.on_root(lambda: write_text(folder / EXPLICIT_MAPPING, explicit))
        log.info("the sites that were chosen are listed in %s", folder / EXPLICIT_MAPPING)


def _biased_forces(state: State, fitters: Sequence[Fitter]) -> list[str]:
    """The forces in the frames leave out those of the constraints, which cancel only within a site."""
    if not any(isinstance(fitter, ForceMatching) for fitter in fitters):
        return []
    parted = parted_constraints(state)
    if parted.atom is None:
        return []
    where = f"{parted.between_sites} constraints join different sites"
    if not parted.between_sites:
        where = f"{parted.to_left_out} constraints join a site to an atom that is left out"
    fault = (
        f"{where}, as at atom {parted.atom}: those distances never change. The forces in the frames leave out the "
        "forces of constraints, so force matching is biased."
    )
    if any(isinstance(fitter, Refinement) for fitter in fitters):
        return [f"{fault} It gives only the start of the refinement, which needs no forces."]
    cure = 'Set `coarsen.forces.method = "ibi"`, which needs no forces, or keep each constraint within one site.'
    if parted.between_sites and not state.is_from_release_1:
        raise InputError(f"{fault} {cure}")
    return [f"{fault} {cure}"]


def _shared_atoms(state: State) -> list[str]:
    """The mass of a shared atom is split, but each site sees all of its velocity."""
    try:
        state.temperature  # noqa: B018
    except InputError:
        raise InputError(
            "sites that share atoms do not show the temperature in their velocities. Give `coarsen.temperature`."
        ) from None
    return [
        "some sites share atoms, so their velocities are correlated, and slower than those of their masses at the "
        "temperature. The structure is not affected, but no model can match their motion at short times."
    ]


def _loose_sites(state: State, sites: System) -> list[str]:
    """Sites that are cut from one molecule stay together only if the fine system's bonds are known."""
    if state.mapping.settings()["kind"] not in ("groups", "auto", "votca") or "molecule" not in sites.particles:
        return []
    rows = sort_rows(sites.comm, {"molecule": sites.particles["molecule"], "label": molecule_labels(sites)}, "molecule")
    molecule, label = rows["molecule"], rows["label"]
    is_split = (molecule[1:] == molecule[:-1]) & (label[1:] != label[:-1]) & (molecule[1:] != 0)
    if not sites.comm.any(is_split.any()):
        return []
    return [
        "the sites of a molecule are not all joined by bonds, so the model's molecules will come apart, and their "
        "size is not judged. Give a `system.file` that lists the bonds, or list them in VOTCA's mapping file."
    ]


def require_distinct(names: Sequence[str], what: str) -> None:
    for name in names:
        if not name or names.count(name) > 1:
            raise InputError(f"each {what} needs a `name` of its own, but one has {name!r}")
