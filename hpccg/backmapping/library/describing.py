"""A fine run's system, forces, constraints and thermostat, as plain values under the names of a data file."""

from typing import Any

from hpccg.backmapping.library.library import FineRun, FineSystem
from hpccg.backmapping.library.molecules import FineMolecules, Unserved
from hpccg.dynamics.constraints import Constraints
from hpccg.dynamics.thermostats import Bussi, Langevin, NoseHoover
from hpccg.forces.styles.restraints import PositionRestraint
from hpccg.io.checkpoint.facts import plain
from hpccg.model.files import ModelWriter, Names
from hpccg.model.force_tables import has_table
from hpccg.simulation import Simulation
from hpccg.states.state import State
from hpccg.system.rings import beads_of
from hpccg.system.system import System

STEPS_PER_TAU = 200  # of the thermostat that stands in for one that a case cannot simply name


def _time_step(state: State) -> float | None:
    return state.source.dt if isinstance(state.source, Simulation) else state.file_dt


def require_served(state: State, frame: System) -> None:
    """Raise `Unserved` for a fine source that a case could not run again on other molecules. Collective."""
    source = state.source
    if not state.is_sampled:
        raise Unserved("it was fitted to files of distributions. Give its case a [[stage]] to sample")
    if state.beads or beads_of(frame):
        raise Unserved("its fine run is a path integral")
    if frame.box.closed_axes or getattr(source, "frozen", None):
        raise Unserved("its fine run has closed sides or frozen particles")
    if not source.forces or not _time_step(state):
        raise Unserved("the fine forces or time step are not known. Give its case the [[force]] tables and a [[stage]]")
    if not frame.has_masses():
        raise Unserved("the masses of its atoms are not known. Give its case a [system] that has them")
    for force in source.forces:
        if not has_table(force) and not isinstance(force, PositionRestraint):
            raise Unserved(f"a case cannot name its fine force {force.label()}")


def _names_of(frame: System) -> dict[str, Names]:
    return {family: Names(names) for family, names in {"atoms": frame.types, **frame.term_types}.items()}


def describe_system(frame: System, sites: System, molecules: FineMolecules) -> FineSystem:
    in_data = {family: list(names.in_data.values()) for family, names in _names_of(frame).items()}
    return FineSystem(
        units=frame.units.name,
        dimensions=frame.box.dimensions,
        types=in_data.pop("atoms"),
        names=frame.names,
        term_types=in_data,
        ties=plain(frame.ties),
        coefficients=frame.coefficients,
        special=frame.special,
        size=frame.size,
        lengths=sites.box.lengths.tolist(),
        spacing=(sites.box.volume / frame.size) ** (1 / frame.box.dimensions),
        site_types=sites.types,
        left_out=molecules.left_out,
        by_id=molecules.by_id,
    )


def _constraints_table(constraints: Constraints | None, writer: ModelWriter) -> dict[str, Any]:
    table = constraints.settings() if constraints else {}
    for family in table.keys() & {"bonds", "angles"}:
        held = {writer.key(family, name): value for name, value in table[family].items()}
        table[family] = list(held) if None in held.values() else held
    return {key: value for key, value in table.items() if value}


def _thermostat_table(state: State, dt: float) -> dict[str, Any]:
    """It is empty if the forces hold the temperature."""
    if any(force.with_velocities for force in state.source.forces):
        return {}
    own = getattr(state.source, "thermostat", None)
    if isinstance(own, Langevin | Bussi | NoseHoover) and own.types is None and not isinstance(own.tau, dict):
        return {"kind": own.kind, "temperature": state.temperature, "tau": own.tau}
    return {"kind": Langevin.kind, "temperature": state.temperature, "tau": float(f"{STEPS_PER_TAU * dt:.6g}")}


def describe_run(state: State, frame: System) -> tuple[FineRun, dict[str, str]]:
    """With the text of each file that its forces name."""
    source, dt = state.source, _time_step(state)
    assert dt
    writer = ModelWriter(frame.units.name, _names_of(frame), for_data_file=True)
    forces = []
    for number, force in enumerate(filter(has_table, source.forces), start=1):
        forces.append(writer.force(force, number))
        if force.name:
            forces[-1]["name"] = force.name
    constraints = source.constraints if isinstance(source, Simulation) else state.file_constraints
    dropped = [force.label() for force in source.forces if not has_table(force)]
    held = _constraints_table(constraints, writer)
    return FineRun(state.temperature, dt, forces, held, _thermostat_table(state, dt), dropped), writer.texts
