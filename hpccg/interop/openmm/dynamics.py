"""The stage of an imported System: its integrator, its thermostat and its barostat."""

from typing import Any

from hpccg.interop.importing.notes import Notes, Place
from hpccg.interop.importing.setup import StageTable, Table
from hpccg.interop.openmm.forces import Force
from hpccg.interop.openmm.source import TIME, Source, plain

ATMOSPHERES_PER_BAR = 1 / 1.01325
# What stands in for that which a System does not say. Times are in fs.
STEPS, TEMPERATURE, THERMOSTAT_TIME, BAROSTAT_TIME = 10_000, 300.0, 1000.0, 2000.0
FLEXIBLE_STEP, CONSTRAINED_STEP = 0.5, 2.0
MOVES_PER_RELAXATION, STEPS_BETWEEN_MOVES = 25, 20


def _parameter(source: Source, force: Force, name: str) -> Any:
    """The value that a State holds, or else the force's default."""
    default = plain(getattr(force.native, f"getDefault{name}")())
    key = getattr(force.native, name, None)
    return source.parameters.get(key(), default) if key else default


def _thermostat(kind: str, temperature: Any, frequency: Any) -> Table | None:
    if not plain(frequency):
        return None
    return {"kind": kind, "temperature": plain(temperature), "tau": TIME / plain(frequency)}


def _thermostat_of_integrator(source: Source, notes: Notes) -> Table | None:
    integrator, place = source.integrator, Place(source.integrator_file)
    kind = type(integrator).__name__
    if kind in ("LangevinIntegrator", "LangevinMiddleIntegrator"):
        return _thermostat("langevin", integrator.getTemperature(), integrator.getFriction())
    if (
        kind == "NoseHooverIntegrator"
        and integrator.getNumThermostats() == 1
        and not integrator.hasSubsystemThermostats()
    ):
        return _thermostat("nose-hoover", integrator.getTemperature(), integrator.getCollisionFrequency())
    if kind != "VerletIntegrator":
        notes.refuse(place, kind, "only Verlet, Langevin and Nosé-Hoover integrators with a fixed step are supported")
    return None


def _groups(source: Source, force: Force, notes: Notes) -> Table:
    """The `pressure`, in bar, and the `coupling`."""
    native, kind = force.native, type(force.native).__name__
    if kind == "MonteCarloAnisotropicBarostat":
        by_axis = {
            axis: source.parameters.get(getattr(native, f"Pressure{axis.upper()}")(), default)
            for axis, default in zip("xyz", plain(native.getDefaultPressure()), strict=True)
            if getattr(native, f"getScale{axis.upper()}")()
        }
        return {"pressure": list(by_axis.values()), "coupling": list(by_axis)}
    pressure = _parameter(source, force, "Pressure")
    if kind == "MonteCarloMembraneBarostat":
        if _parameter(source, force, "SurfaceTension") or native.getZMode() == native.ConstantVolume:
            notes.refuse(force.place, force.title, "a surface tension, or a constant volume, is not supported")
        plane = ["xy"] if native.getXYMode() == native.XYIsotropic else ["x", "y"]
        return {"pressure": pressure, "coupling": [*plane, "z"] if native.getZMode() == native.ZFree else plane}
    return {"pressure": pressure} | ({"coupling": "triclinic"} if kind == "MonteCarloFlexibleBarostat" else {})


def _barostat(source: Source, force: Force, dt: float, notes: Notes) -> Table:
    table = _groups(source, force, notes)
    if isinstance(table["pressure"], list):
        table["pressure"] = [ATMOSPHERES_PER_BAR * each for each in table["pressure"]]
    else:
        table["pressure"] *= ATMOSPHERES_PER_BAR
    notes.replace(force.place, force.title, "stochastic cell rescaling, which gives the same ensemble")
    return table | {"tau": max(BAROSTAT_TIME, MOVES_PER_RELAXATION * STEPS_BETWEEN_MOVES * dt)}


def _without_integrator(source: Source, baths: list[Force], notes: Notes) -> tuple[float, Table | None]:
    dt = CONSTRAINED_STEP if source.system.getNumConstraints() else FLEXIBLE_STEP
    temperature = _parameter(source, baths[0], "Temperature") if baths else TEMPERATURE
    reason = f"the stage has steps of {dt:g} fs, at {temperature:g} K. Edit it, or give the Integrator too"
    notes.replace(Place(source.file), "no integrator", reason)
    return dt, {"kind": "langevin", "temperature": temperature, "tau": THERMOSTAT_TIME}


def stage_of(source: Source, forces: dict[str, list[Force]], notes: Notes) -> StageTable:
    barostats = [force for force in forces["barostat"] if force.native.getFrequency() > 0]
    if source.integrator is None:
        dt, thermostat = _without_integrator(source, forces["thermostat"] + barostats, notes)
    else:
        dt, thermostat = TIME * plain(source.integrator.getStepSize()), _thermostat_of_integrator(source, notes)
    for force in forces["thermostat"]:
        if thermostat and source.integrator:
            notes.refuse(force.place, force.title, "the integrator has a thermostat too. Remove one")
        notes.replace(force.place, force.title, "Langevin's thermostat, with the same rate")
        values = (_parameter(source, force, name) for name in ("Temperature", "CollisionFrequency"))
        thermostat = _thermostat("langevin", *values)
    options = {"thermostat": thermostat} if thermostat else {}
    for force in barostats:
        if "barostat" in options:
            notes.refuse(force.place, force.title, "there is another barostat. Remove one")
        elif not thermostat or abs(thermostat["temperature"] - _parameter(source, force, "Temperature")) > 0.5:
            notes.refuse(force.place, force.title, "it needs a thermostat at its own temperature")
        options["barostat"] = _barostat(source, force, dt, notes)
    for force in forces["drift"]:
        notes.leave_out(force.place, force.title, "the drift of the whole system is not removed")
    if source.steps is None:
        notes.replace(Place(source.file), "no length of the run", f"the stage has {STEPS} steps. Edit it")
    return StageTable(STEPS if source.steps is None else source.steps, dt, options)
