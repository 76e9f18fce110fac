"""Before the fine run: show the mapping, and raise what would otherwise be raised after it."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from hpccg.coarsen.constraints import biased_forces
from hpccg.coarsen.sites import show_mapping
from hpccg.coarsen.spans import longest_safe_exclusion
from hpccg.errors import InputError
from hpccg.fit.fitter import Fitter
from hpccg.fit.runner import Check
from hpccg.interop.lammps.export import lammps_export
from hpccg.io.files import require_writable
from hpccg.model.folder import model_texts
from hpccg.model.known import RingTerm
from hpccg.model.model import Model
from hpccg.observe.structure import RDF
from hpccg.parallel.tables import sort_rows
from hpccg.states.state import State
from hpccg.system.bond_graph import molecule_labels
from hpccg.system.system import System


def rehearse(state: State, fitters: Sequence[Fitter], check: Check, folder: Path) -> list[str]:
    """Prepare the fitters, and write the files of a blank model in memory. Returns any warnings. Collective."""
    sites = state.outline()
    summary = show_mapping(state, folder)
    warnings = [*summary.warnings(), *biased_forces(state, fitters)]
    for fitter in fitters:
        fitter.prepare(state, sites)
    if check.cutoff:
        RDF(check.cutoff).require_room(sites)
    if check.steps:
        sites.box.require_periodic("the run of the model")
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
    return warnings + _loose_sites(state, sites)


def limit_exclusions(states: Sequence[State]) -> list[str]:
    """Keep the pair force across terms that are too long for the box. Returns any warning. Collective."""
    if states[0].is_from_release_1:
        return []

    def safe_in(state: State) -> int:
        return longest_safe_exclusion(state.mapping.outline(state.first_frame()))

    safe = {state.name: state.source.remember("longest exclusion", partial(safe_in, state)) for state in states}
    bonds = min(safe.values())
    if bonds == 3:
        return []
    if bonds < max(safe.values()):
        smallest = min(safe, key=safe.__getitem__)
        raise InputError(
            f"the bonded terms of the sites span more than half the box of the state {smallest}, "
            "but not of all the states, so one model cannot serve them. Enlarge that box with `system.replicate`."
        )
    for state in states:
        state.mapping.outline(state.first_frame())  # a restart has not planned the mapping yet
        state.mapping.limit_exclusions(bonds)
    return [
        f"the {'angles' if bonds == 1 else 'dihedrals'} of the sites often span more than half the box, so a chain can "
        "meet its own image. The pair force is therefore kept between their ends. LAMMPS needs a larger box for such "
        "terms. For a model that is free of the size of the box, enlarge the fine system with `system.replicate`."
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
