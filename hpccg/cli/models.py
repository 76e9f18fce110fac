"""The commands that take a saved model."""

from pathlib import Path

from hpccg.case.case import Case
from hpccg.case.plugins import import_plugin
from hpccg.errors import InputError, positive
from hpccg.interop.lammps.export import write_export
from hpccg.io.formats.reading import read
from hpccg.model.files import model_files
from hpccg.model.model import Model
from hpccg.parallel.launch import world
from hpccg.parallel.messages import log
from hpccg.system.system import System


def _model_and_sites(source: Path) -> tuple[Model, System | None, int]:
    """With the seed. A case gives its own system."""
    comm = world()
    if not comm.on_root(source.is_file):
        model = Model.load(source, comm=comm)
        return model, model.sites, 1
    case = Case(source, comm)
    if case.model is None:
        raise case.top.error("the case has no `model` to export. Give the folder model/ that `hpccg coarsen` wrote.")
    return case.model, case.system.make(case.forces), case.seed


def export(
    source: Path,
    to: str,
    out: Path,
    system: Path | None,
    plugin: list[Path],
    overwrite: bool,
    temperature: float | None = None,
) -> None:
    """Write a saved model as a folder that another program runs."""
    comm = world()
    for path in plugin:
        import_plugin(path, comm)
    model, sites, seed = _model_and_sites(source)
    if temperature is not None:
        model = model.at(positive("--temperature", temperature))
        if sites:
            sites = sites.copy()
            sites.draw_velocities(temperature, seed)
    if system:
        given = read(system, units=model.units, comm=comm)
        given.set_dimensions(model.sites.box.dimensions if model.sites else given.box.dimensions)
        sites = model.adopt(given, seed)
    if sites is None:
        raise InputError(f"the model in {source} has no sites of its own. Give a file of them with --system.")

    def claim() -> None:
        files = model_files(out)
        if any(path.name in ("model.toml", "case.toml") for path in files):
            raise InputError(f"{out} holds a model or a case, which the export would replace. Choose another --out.")
        if system and system.resolve() in [path.resolve() for path in files]:
            raise InputError(f"the export would replace {system}, which is its input. Choose another --out.")
        if files and not overwrite:
            raise InputError(f"{files[0]} is there already. Replace it with --overwrite, or choose another --out.")

    comm.on_root(claim)
    for warning in model.beyond_its_states(sites):
        log.warning("%s", warning)
    for what in write_export(model, sites, out, seed):
        log.warning("in.lammps leaves out %s", what)
    print(f"Run it in {out.resolve()} with: lmp -in in.lammps")
