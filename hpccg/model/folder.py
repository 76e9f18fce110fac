"""Save a model in a folder, and open it again.

model.toml lists the terms, which name their tables and kernels. system.data has the sites, and case.toml runs them.
The folder fine/ has the library for back-mapping.
"""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from hpccg.dynamics.thermostats import Langevin
from hpccg.errors import InputError, positive
from hpccg.io.checkpoint.facts import plain
from hpccg.io.files import toml_text
from hpccg.io.formats.lammps_data import write_data
from hpccg.io.formats.reading import read
from hpccg.io.section import Section, read_case
from hpccg.mapping.names import SiteNames
from hpccg.model.files import ModelReader, ModelWriter, Names, read_fine_files, write_files, write_fine_files
from hpccg.model.force_tables import has_table
from hpccg.model.known import KnownTerm
from hpccg.model.migration import UNFITTED, model_of_version_1
from hpccg.model.model import Model, StatePoint
from hpccg.model.summed import summed_into_tables
from hpccg.model.term import TERMS
from hpccg.parallel.comm import Comm
from hpccg.parallel.messages import log
from hpccg.system.system import System

FORMAT_VERSION = 2  # of model.toml. A folder of version 1 has only its case.toml.
CASE_VERSION = 1
STEPS = 20_000  # of the run that a written case or script asks for
KEYS = ("format_version", "units", "temperature", "dt", "explained", "warnings", "types", "sites", "mapping", "state")
STAGE_KEYS = ("thermostat", "path_integral")
OWN_TERMS = '# The model has terms of your own. Name the Python file that defines them: plugins = ["my_terms.py"]\n'


def type_names(model: Model, sites: System | None) -> dict[str, list[str]]:
    """The site types under "atoms", and the types of each family of bonded terms."""
    if sites:
        return {"atoms": sites.types, **sites.term_types}
    atoms = list(dict.fromkeys(name for pair in model.pairs for name in pair))
    bonded = {family: list(tables) for family, tables in model.terms.items()}
    return {"atoms": atoms, **bonded} | ({"bonds": list(model.rigid)} if model.rigid else {})


def writer_for(model: Model, sites: System | None) -> ModelWriter:
    return ModelWriter(model.units, {family: Names(names) for family, names in type_names(model, sites).items()})


def _with_nameable_forces(model: Model) -> Model:
    """A file cannot name a known force of the user's own class, so such a force is added to the tables."""
    nameless = [force for force in model.known if not has_table(force)]
    if not nameless or not model.sites:
        return model
    summed, left = summed_into_tables(model, model.sites, nameless)
    return summed.with_parts(KnownTerm([force for force in model.known if has_table(force)] + left))


def _without_none(value: Any) -> Any:
    """TOML has no such value."""
    if isinstance(value, dict):
        return {key: _without_none(entry) for key, entry in value.items() if entry is not None}
    return list(map(_without_none, value)) if isinstance(value, list) else value


def _system_table(sites: System) -> dict[str, Any]:
    table = {"file": "system.data", "dimensions": sites.box.dimensions}
    return table | ({"special": sites.special} if sites.term_types else {})


def _case_text(model: Model, sites: System, writer: ModelWriter, seed: int) -> str:
    """With each force spelt out, so that the user can edit it, unless the model has terms that a case cannot name."""
    case: dict[str, Any] = {"format_version": CASE_VERSION, "units": model.units, "seed": seed}
    stage: dict[str, Any] = {"steps": STEPS, "dt": model.dt}
    output = {"thermo": {"file": "thermo.csv", "every": 100}}
    note = "" if model.has_dynamics else UNFITTED
    saved = [term.save(writer) for term in model.parts]
    if not all(table.keys() & {"force", "constraints", *STAGE_KEYS} for table in saved):
        return note + OWN_TERMS + toml_text(case | {"model": ".", "stage": [stage], "output": output})
    case["system"] = _system_table(sites)
    for table in saved:
        case |= {key: table[key] for key in table.keys() & {"constraints"}}
        stage |= {key: table[key] | {"temperature": model.temperature} for key in table.keys() & {*STAGE_KEYS}}
    thermostat = model.thermostat()
    if isinstance(thermostat, Langevin) and not model.has_dynamics:
        stage["thermostat"] = {"kind": thermostat.kind, "temperature": thermostat.temperature, "tau": thermostat.tau}
    forces = [force for table in saved for force in table.get("force", ())]
    return note + toml_text(case | {"force": forces, "stage": [stage], "output": output})


def model_texts(model: Model, seed: int) -> dict[str, str]:
    """The text of each file but system.data, by its name. Collective."""
    model, sites = _with_nameable_forces(model), model.sites
    writer = writer_for(model, sites)
    head = {
        "format_version": FORMAT_VERSION,
        "units": model.units,
        "temperature": model.temperature,
        "dt": model.dt,
        "explained": model.explained,
        "warnings": model.warnings,
        "types": type_names(model, sites),
        "sites": sites and _system_table(sites),
        "mapping": model.mapping,
        "site_names": {name: asdict(each) for name, each in model.site_names.items()} or None,
        "state": [asdict(state) for state in model.states],
        "term": [{"kind": term.kind} | term.save(writer) for term in model.parts],
    }
    texts = writer.texts
    texts["model.toml"] = toml_text(_without_none(plain(head)))
    if sites and model.dt and model.temperature:
        writer.for_data_file = True
        texts["case.toml"] = _case_text(model, sites, writer, seed)
    return texts


def save_model(model: Model, folder: Path, seed: int, comm: Comm) -> None:
    """Collective."""
    texts = model_texts(model, seed)
    for force in model.known:
        if not has_table(force):
            log.info("a file cannot name your force %s, so it is saved within the model's tables", force.label())
    head = {"model.toml": texts.pop("model.toml")}  # last, so that a folder which has it is whole
    case = {name: texts.pop(name) for name in texts.keys() & {"case.toml"}}
    write_files(comm, folder, texts, clear=True)
    comm.on_root(lambda: write_fine_files(folder, model.fine_files))
    if model.sites:
        write_data(model.sites, folder / "system.data")
    write_files(comm, folder, head | case, clear=False)


def _read_sites(table: Section, reader: ModelReader, types: dict[str, list[str]]) -> System:
    """With the types under their own `types` again, since a data file cannot hold every name."""
    table.allow("file", "dimensions", "special")
    reader.inputs.append(table.file("file"))
    with table.blamed():
        sites = read(table.file("file"), units=reader.units, comm=reader.comm)
        sites.set_dimensions(table.get("dimensions", int, 3))
        sites.set_special(**table.get("special", dict[str, list[float]], {}))
    for family, names in types.items():
        own = {in_data: name for name, in_data in Names(names).in_data.items()}
        as_read = sites.types if family == "atoms" else sites.term_types.get(family, [])
        as_read[:] = [own.get(name, name) for name in as_read]
    return sites


def _head(folder: Path, comm: Comm) -> Section:
    """The model.toml, or the case.toml of a folder of version 1."""
    names = comm.on_root(lambda: [name for name in ("model.toml", "case.toml") if (folder / name).is_file()])
    if not names:
        inside = comm.on_root(lambda: (folder / "model" / "case.toml").is_file())
        cure = f"Give {folder / 'model'}." if inside else "Give the folder model/ that `hpccg coarsen` wrote."
        raise InputError(f"{folder} holds no model, since it has no model.toml. {cure}")
    top = read_case(comm, folder / names[0])
    if names[0] == "case.toml" and ("format_version" not in top.values or "coarsen" in top.values):
        raise top.error("this case is no model. Give the folder model/ that `hpccg coarsen` wrote.")
    if names[0] == "model.toml" and top.get("format_version", int) > FORMAT_VERSION:
        raise top.error("this model was written by a newer hpccg. Upgrade to read it.", "format_version")
    return top


def load_sites(folder: Path, comm: Comm) -> System | None:
    """A model's sites alone, for which its terms need not be known. Collective."""
    top = _head(folder, comm)
    key = "system" if top.path.name == "case.toml" else "sites"
    if key not in top.values:
        return None
    reader = ModelReader(comm, top.choice("units", ["lj", "real"], "lj"), [], [])
    return _read_sites(top.section(key), reader, top.get("types", dict[str, list[str]], {}))


def load_model(folder: Path, comm: Comm, inputs: list[Path]) -> Model:
    """The files that it reads are added to `inputs`. Collective."""
    top = _head(folder, comm)
    inputs.append(top.path)
    reader = ModelReader(comm, top.choice("units", ["lj", "real"], "lj"), [], inputs)
    if top.path.name == "case.toml":
        model = model_of_version_1(top, reader, _read_sites(top.section("system"), reader, {}))
        model.fine_files = comm.on_root(lambda: read_fine_files(folder))
        return model
    top.allow(*KEYS, "site_names", "term")
    types = top.get("types", dict[str, list[str]])
    reader.types = top.section("types").get("atoms", list[str])
    model = Model(explained=top.get("explained", float, 1.0), warnings=top.get("warnings", list[str], []))
    for table in top.sections("term"):
        if (kind := table.get("kind", str)) not in TERMS:
            raise table.error(
                f"the model has a term of the kind {kind!r}, which is not one of hpccg's own. Import the Python file "
                "that defines it; or name that file in the `plugins` of a case, or with --plugin.",
                "kind",
            )
        with table.blamed():
            model = model.with_parts(TERMS[kind].load(table, reader))
    with top.blamed():
        for key in top.values.keys() & {"temperature", "dt"}:
            setattr(model, key, positive(key, top.get(key, float)))
    model.units, model.mapping = reader.units, top.get("mapping", dict[str, Any], {})
    named = top.section("site_names")
    model.site_names = {name: named.section(name).build(SiteNames) for name in named.values}
    model.states = [table.build(StatePoint) for table in top.sections("state")]
    model.sites = _read_sites(top.section("sites"), reader, types) if "sites" in top.values else None
    model.fine_files = comm.on_root(lambda: read_fine_files(folder))
    return model
