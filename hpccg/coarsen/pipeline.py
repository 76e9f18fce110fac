"""The main job: a fine system or a trajectory goes in, and a checked coarse-grained model comes out."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hpccg.coarsen.check import Check, compare, curves_of, run_model, safe_time_step, thermostat_for
from hpccg.coarsen.dynamics import Dynamics
from hpccg.coarsen.export import export_model, model_files
from hpccg.coarsen.fine import FineRun
from hpccg.coarsen.inversion import Inversion
from hpccg.coarsen.report import write_report
from hpccg.coarsen.sampling import Structure
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.dynamics.thermostats import Thermostat
from hpccg.errors import HpccgError, InputError, SimulationError, positive
from hpccg.fit.base import ForceFit
from hpccg.fit.boltzmann import BoltzmannInversion
from hpccg.fit.force_matching import ForceMatching
from hpccg.fit.mean_force import MeanForce
from hpccg.fit.model import Model
from hpccg.io.checkpoint import Checkpoint
from hpccg.io.files import PathLike, refuse_to_overwrite
from hpccg.mapping.base import Mapping
from hpccg.observe.pressure import MeanPressure
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.rings import beads_of
from hpccg.system.system import System
from hpccg.trajectory import Trajectory

TEMPERATURE_TOLERANCE = 0.15
RING_RADIANS = 1.5  # in a step, at half the highest frequency of a ring
JOBS = ("check", "ibi")


@dataclass(frozen=True)
class CoarseGrained:
    """What `coarse_grain` made.

    Attributes:
        model: the fitted forces.
        sites: the last frame, mapped, with velocities at the temperature. `model.forces()` runs it.
        report: the contents of report.json.
        thermostat, dt: to run it with. With `dynamics`, the thermostat is the fitted friction, or None for DPD.
    """

    model: Model
    sites: System
    report: dict[str, Any]
    thermostat: Thermostat | None
    dt: float


def result_files(out: Path) -> list[Path]:
    return [out / "report.html", out / "report.json", *model_files(out / "model")]


def checkpoint_beside(checkpoint: Checkpoint, job: str) -> Checkpoint:
    """The checkpoint of the model's runs for one of the `JOBS`, which goes beside the fine system's."""
    path = checkpoint.path.with_name(f"{checkpoint.path.stem}.{job}{checkpoint.path.suffix}")
    return Checkpoint(path, checkpoint.every, restart=checkpoint.restart, walltime=checkpoint.walltime, overwrite=True)


def coarse_grain(
    source: Simulation | Trajectory,
    mapping: Mapping,
    forces: ForceMatching | MeanForce | BoltzmannInversion | None = None,
    *,
    steps: int | None = None,
    every: int | None = None,
    temperature: float | None = None,
    dynamics: Dynamics | None = None,
    check: Check | None = None,
    seed: int = 1,
    out: PathLike = ".",
    overwrite: bool = False,
) -> CoarseGrained:
    """Fit a model of the sites, run it, and write `model/`, `report.html` and `report.json` into `out`. Collective.

    If the source has a checkpoint, all of this can be stopped and restarted.

    Args:
        source: a simulation, which is run for `steps`; or a trajectory. An inversion with targets needs no steps.
        mapping: from its particles to the sites.
        forces: the fit. By default, force matching that chooses its own cutoff and spacing.
        every: steps between samples. By default all frames of a file, and in a run the time that a particle takes to
            cover a tenth of the spacing.
        temperature: of the model. By default the thermostat's, or else the sites' kinetic temperature.
        dynamics: how its friction is fitted. By default it is not.
        check: how the model is run.
        seed: fixes the noise of that run.
        overwrite: replace earlier results in `out`. A restart does so anyway.
    """
    folder, comm, checkpoint = Path(out), source.comm, source.checkpoint
    fit, dynamics, check = forces or ForceMatching(), dynamics or Dynamics(), check or Check()
    if not overwrite and not (checkpoint and checkpoint.restart):
        comm.on_root(lambda: list(map(refuse_to_overwrite, result_files(folder))))
    if temperature is None and isinstance(source, Simulation):
        held = [source.thermostat, *(force for force in source.forces if force.with_velocities)]
        temperature = next((each.temperature for each in held if each), None) or None
    if temperature is not None:
        positive("temperature", temperature)

    fine = FineRun(source, mapping, fit, dynamics)
    has_targets = isinstance(fit, BoltzmannInversion) and bool(fit.targets)
    if not has_targets or steps or isinstance(source, Trajectory) or dynamics.method != "none":
        fine.run(steps, every, temperature, check)
    measured = fine.sampler.temperature if fine.sampler else None
    if temperature is None and measured is None:
        raise InputError("coarsen.temperature is needed, since the targets do not say theirs. Add it.")
    if temperature is None:
        temperature = float(f"{measured:.6g}")
        log.info("took the temperature %g from the velocities", temperature)

    sites, inversion = mapping(source.system), None
    beads = beads_of(sites) * isinstance(fit, ForceMatching)  # an inversion makes a classical model of any structure
    hbar = (next(iter(source)) if beads and isinstance(source, Trajectory) else sites).hbar
    sites = _starting_state(sites, fit, temperature, seed)
    if isinstance(fit, BoltzmannInversion):
        inversion = Inversion(fit, sites, temperature, _pressure_to_reach(fit, fine))
        with _blamed("a run of the inversion", "forces.dt", inversion.dt):
            sites = _starting_state(
                inversion.run(seed, checkpoint and checkpoint_beside(checkpoint, "ibi")), fit, temperature, seed
            )
        model = inversion.model()
    else:
        model = comm.on_root(lambda: fit.solve(temperature))  # once, so that every rank has the same to the last bit
    friction = fine.friction(sites, temperature)
    dt = inversion.dt if inversion else safe_time_step(model, sites, temperature)
    if beads:
        dt = min(dt, float(f"{RING_RADIANS * hbar / (beads * sites.units.boltzmann * temperature):.2g}"))
    dt = check.dt or (friction.time_step(dt) if friction else dt)

    def export() -> Thermostat | None:
        thermostat = friction.thermostat() if friction else thermostat_for(temperature, dt)
        if beads:
            thermostat = PathIntegral(beads, temperature, hbar=hbar if sites.units.name == "lj" else None)
        model.friction = friction.forces() if friction else []
        export_model(folder / "model", model, sites, dt, thermostat, bool(friction), seed)
        return thermostat

    thermostat, frames = export(), fit.sums.get("frames", 0)
    log.info("fitted %d frames of %d sites; the model is in %s", frames, sites.size, folder / "model")
    structure = None if has_targets or not fine.sampler else fine.sampler.structure
    coarse: Any = None
    motion, pressure = None, MeanPressure()
    if check.steps:
        own_checkpoint = checkpoint and checkpoint_beside(checkpoint, "check")
        if own_checkpoint:
            own_checkpoint.facts = {
                "dynamics": {name: value for name, value in asdict(dynamics).items() if name != "plateau"}
            }
        coarse = Structure(structure.ranges) if structure else fit.histograms(sites)  # type: ignore[union-attr]
        with _blamed("the run of the fitted model", "check.dt", dt):
            motion, pressure = run_model(
                model, sites, coarse, thermostat, friction, dt, check.steps, seed, own_checkpoint
            )
        thermostat = export() if friction else thermostat
    warnings = _warnings(sites, temperature, measured) + (inversion.warnings() if inversion else [])
    warnings += friction.warnings(motion) if friction else []
    for warning in warnings:
        log.warning("%s", warning)

    summary = {
        "units": sites.units.name,
        "temperature": temperature,
        "site_temperature": measured,
        "particles": source.system.size,
        "sites": sites.size,
        "beads": beads or None,
        "frames": frames,
        "every": fine.every,
        "mapping": mapping.settings(),
        "fit": fit.settings()
        | {"method": fit.method, "cutoff": fit.cutoff, "spacing": fit.spacing, "explained": model.explained}
        | (inversion.summary() if inversion else {}),
        "dynamics": {"method": "none"},
        "check": {"steps": check.steps, "dt": dt},
        "warnings": model.warnings + warnings,
        "pressure": {
            f"{label}{part}": value
            for label, each in (("fine", fine.pressure), ("coarse", pressure))
            for part, value in zip(("", "_error"), each.result() if each.sums else (None, None), strict=True)
        },
        **compare(curves_of(structure, coarse) if structure else inversion.beside_targets(coarse)),  # type: ignore[union-attr]
        **(friction.summary(motion) if friction else {}),
    }
    return CoarseGrained(model, sites, comm.on_root(lambda: write_report(folder, model, summary)), thermostat, dt)


@contextmanager
def _blamed(run: str, key: str, dt: float) -> Iterator[None]:
    try:
        yield
    except HpccgError as error:
        raise SimulationError(f"{run}, with {key} = {dt:g}, failed: {error}") from None


def _pressure_to_reach(fit: BoltzmannInversion, fine: FineRun) -> float | None:
    if fit.pressure is True and not fine.pressure.sums:
        raise InputError("forces.pressure = true takes the pressure of a fine run, and there is none. Give a number.")
    return fine.pressure.result()[0] if fit.pressure is True else None if fit.pressure is False else fit.pressure


def _starting_state(sites: System, fit: ForceFit, temperature: float, seed: int) -> System:
    charged = any(force.with_charges for force in getattr(fit, "subtract", ()))
    sites = sites.copy(["image", "mass", "molecule", *sites.term_types, *["charge"] * charged])
    sites.box = sites.box.sheared(sites.box.tilt[0], 0.0)
    sites.step, sites.time = 0, 0.0
    if sites.has_masses() or sites.units.name == "lj":
        sites.draw_velocities(temperature, seed)
    return sites


def _warnings(sites: System, temperature: float, measured: float | None) -> list[str]:
    warnings = []
    if measured and abs(measured / temperature - 1) > TEMPERATURE_TOLERANCE + 1 / sites.size:
        warnings.append(
            f"the sites were at a temperature of {measured:.4g}, not {temperature:g}. "
            "Equilibrate for longer, or correct `temperature`."
        )
    if not sites.has_masses():
        warnings.append(
            "the sites have no masses, so the model cannot run until you give them. Its time step is a guess."
        )
    return warnings
