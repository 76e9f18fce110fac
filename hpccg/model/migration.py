"""Open a model folder of format version 1, which holds a case.toml that runs the model, and no model.toml."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpccg.forces.base import Force, key_text
from hpccg.forces.density import LocalDensity
from hpccg.forces.facts import arguments_of
from hpccg.forces.table import PairTable
from hpccg.forces.three_body import ThreeBody
from hpccg.io.section import Section
from hpccg.model.files import ModelReader
from hpccg.model.force_tables import TERM_TABLES
from hpccg.model.friction import KernelTerm, LangevinTerm
from hpccg.model.known import RigidTerm, RingTerm
from hpccg.model.model import Model, StatePoint
from hpccg.model.tables import BondedTables, PairTables
from hpccg.system.system import System

UNFITTED = "# The thermostat only samples this model's structure: the dynamics is not fitted.\n"
FRICTIONS = ("pair-friction", "memory-friction")


def _take(forces: list[Force], kind: type[Force]) -> list[Any]:
    """Remove the first force of a kind, and give it in a list. The fitted forces come before the known ones."""
    first = [force for force in forces if type(force) is kind][:1]
    forces[:] = [force for force in forces if force not in first]
    return first


def _report_beside(case: Path) -> dict[str, Any]:
    """The job's report.json has what such a folder lacks, such as the range in which each table is the fit."""
    with suppress(OSError, ValueError):
        report = json.loads((case.parent.parent / "report.json").read_text())
        if isinstance(report, dict) and report.get("format_version") == 1:
            return report
    return {}


def model_of_version_1(case: Section, reader: ModelReader, sites: System) -> Model:
    """Collective."""
    forces, stages = reader.forces(case), case.sections("stage")
    if not stages:
        raise case.error("the case of this model has lost its [[stage]], which has the time step. Restore it.")
    stage, is_unfitted = stages[-1], case.mentions(UNFITTED.strip())
    bonded = [force for kind in TERM_TABLES.values() for force in _take(forces, kind)]
    model = Model(explained=math.nan).with_parts(
        PairTables.from_forces(_take(forces, PairTable), sites.types), BondedTables.from_forces(bonded, sites.types)
    )
    for force in _take(forces, ThreeBody):
        model.three_body = dict(arguments_of(force)["coefficients"])
    model.local_density = next(iter(_take(forces, LocalDensity)), None)
    model.friction = [force for force in forces if force.kind in FRICTIONS and not is_unfitted]
    model.known = [force for force in forces if force not in model.friction]
    if "constraints" in case.values:
        model = model.with_parts(RigidTerm.load(case, reader))
    if "path_integral" in stage.values:
        model = model.with_parts(RingTerm.load(stage, reader))
    if "thermostat" in stage.values and not is_unfitted:
        kinds = {term.kind: term for term in (LangevinTerm, KernelTerm)}
        model = model.with_parts(kinds[stage.section("thermostat").choice("kind", kinds)].load(stage, reader))
    holder = stage.section("path_integral" if "path_integral" in stage.values else "thermostat")
    temperature = model.friction[0].temperature if model.friction else holder.get("temperature", float)
    model.units, model.temperature, model.dt, model.sites = reader.units, temperature, stage.get("dt", float), sites
    densities = dict(zip(sites.types, (sites.type_counts() / sites.box.volume).tolist(), strict=True))
    model.states = [StatePoint("fitted", temperature, densities)]

    report = reader.comm.on_root(lambda: _report_beside(case.path))
    model.mapping, model.warnings = report.get("mapping", {}), report.get("warnings", [])
    model.explained = report.get("fit", {}).get("explained") or math.nan
    for name, entry in report.get("three_body", {}).items():
        model.three_body_errors[name] = entry["strength_error"]
    for family, tables in {"pairs": model.pairs, **model.terms}.items():
        for name, table in tables.items():  # type: ignore[attr-defined]
            table.trusted = tuple(report.get("trusted", {}).get(family, {}).get(key_text(name), table.trusted))
    return model
