"""The main job: a fine system or a trajectory goes in, and a checked coarse-grained model comes out."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hpccg.coarsen.check import Check, compare, run_model, safe_time_step, thermostat_for
from hpccg.coarsen.dynamics import Dynamics, Friction
from hpccg.coarsen.export import export_model, model_files
from hpccg.coarsen.motion import fine_sampler
from hpccg.coarsen.report import write_report
from hpccg.coarsen.sampling import Sampler, sampling_interval
from hpccg.dynamics.thermostats import Thermostat
from hpccg.errors import HpccgError, InputError, SimulationError, positive, whole
from hpccg.fit.force_matching import ForceMatching
from hpccg.fit.model import Model
from hpccg.io.checkpoint import Checkpoint
from hpccg.io.files import PathLike, refuse_to_overwrite
from hpccg.mapping.base import Mapping
from hpccg.observe.base import Observer
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.system import System
from hpccg.trajectory import Trajectory

TEMPERATURE_TOLERANCE = 0.15


@dataclass(frozen=True)
class CoarseGrained:
    """What `coarse_grain` made.

    Attributes:
        model: the fitted forces.
        sites: the last frame, mapped, with velocities at the temperature. `model.forces()` runs it.
        report: the contents of report.json.
        thermostat, dt: to run it with. With `dynamics`, the thermostat is the fitted friction.
    """

    model: Model
    sites: System
    report: dict[str, Any]
    thermostat: Thermostat
    dt: float


def result_files(out: Path) -> list[Path]:
    return [out / "report.html", out / "report.json", *model_files(out / "model")]


def check_checkpoint(checkpoint: Checkpoint) -> Checkpoint:
    """The checkpoint of the model's run, which goes beside the fine system's."""
    path = checkpoint.path.with_name(f"{checkpoint.path.stem}.check{checkpoint.path.suffix}")
    return Checkpoint(path, checkpoint.every, restart=checkpoint.restart, walltime=checkpoint.walltime, overwrite=True)


def sample(
    source: Simulation | Trajectory,
    observer: Observer,
    mapping: Mapping,
    steps: int | None,
    every: int | None,
    temperature: float | None,
) -> int:
    """Run `source` while `observer` takes its sites. Returns the interval that was used. Collective."""
    if isinstance(source, Trajectory):
        source.observe(observer, every or 1, mapping=mapping)
        source.run()
        return every or 1
    if steps is None or source.dt is None:
        raise InputError("a simulation needs a dt, and the number of `steps` to sample")
    if every is None:
        dt, most = source.dt, max(whole("steps", steps, 0), 1)
        every = source.remember(
            "sampling interval", lambda: min(sampling_interval(source.system, dt, temperature), most)
        )
        log.info("chose to sample every %d steps", every)
    if -source.planned_step % whole("every", every) > steps:
        raise InputError(
            f"no multiple of every = {every} falls in the {steps} steps that are sampled. Lower it, or raise the steps."
        )
    source.observe(observer, every, mapping=mapping)
    source.run(steps)
    source.unobserve(observer)
    return every


def coarse_grain(
    source: Simulation | Trajectory,
    mapping: Mapping,
    forces: ForceMatching | None = None,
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
        source: a simulation, which is run for `steps`; or a trajectory.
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
    if temperature is None and isinstance(source, Simulation) and source.thermostat:
        temperature = source.thermostat.temperature or None
    if temperature is not None:
        positive("temperature", temperature)

    motion = None
    if dynamics.method != "none":
        if mapping.settings().get("virtual_sites"):
            raise InputError(
                'no dynamics is fitted for virtual sites, whose masses are not the molecule\'s. Set method = "none".'
            )
        motion = fine_sampler(source, mapping, steps, dynamics.every, dynamics.length, dynamics.dt)
        motion.watch(source, mapping)
    sampler = Sampler(
        fit, check.cutoff, needs_masses=bool(check.steps or motion), needs_temperature=temperature is None
    )
    every = sample(source, sampler, mapping, steps, every, temperature)
    fine, measured = sampler.structure, sampler.temperature
    assert fine
    if temperature is None:
        temperature = float(f"{measured:.6g}")
        log.info("took the temperature %g from the velocities", temperature)
    model = comm.on_root(lambda: fit.solve(temperature))  # once, so that every rank has the same to the last bit

    sites = _starting_state(mapping(source.system), model, temperature, seed)
    friction = Friction(dynamics, motion.result(source), sites, temperature) if motion else None
    dt = safe_time_step(model, sites, temperature)
    dt = check.dt or (friction.time_step(dt) if friction else dt)
    thermostat = friction.thermostat() if friction else thermostat_for(temperature, dt)
    export_model(folder / "model", model, sites, dt, thermostat, bool(friction), seed)
    log.info("fitted %d frames of %d sites; the model is in %s", fit.sums["frames"], sites.size, folder / "model")
    coarse = coarse_motion = None
    if check.steps:
        own_checkpoint = checkpoint and check_checkpoint(checkpoint)
        if own_checkpoint:
            own_checkpoint.facts = {"dynamics": asdict(dynamics)}
        try:
            coarse, coarse_motion = run_model(
                model, sites, fine.ranges, thermostat, friction, dt, check.steps, seed, own_checkpoint
            )
        except HpccgError as error:
            raise SimulationError(f"the run of the fitted model, with check.dt = {dt:g}, failed: {error}") from None
        if friction:
            thermostat = friction.thermostat()
            export_model(folder / "model", model, sites, dt, thermostat, True, seed)
    warnings = _warnings(sites, temperature, measured) + (friction.warnings(coarse_motion) if friction else [])
    for warning in warnings:
        log.warning("%s", warning)

    summary = {
        "units": sites.units.name,
        "temperature": temperature,
        "site_temperature": measured,
        "particles": source.system.size,
        "sites": sites.size,
        "frames": fit.sums["frames"],
        "every": every,
        "mapping": mapping.settings(),
        "fit": fit.settings()
        | {"method": "force-matching", "cutoff": fit.cutoff, "spacing": fit.spacing, "explained": model.explained},
        "dynamics": {"method": "none"},
        "check": {"steps": check.steps, "dt": dt},
        "warnings": model.warnings + warnings,
        **compare(fine, coarse),
        **(friction.summary(coarse_motion) if friction else {}),
    }
    return CoarseGrained(model, sites, comm.on_root(lambda: write_report(folder, model, summary)), thermostat, dt)


def _starting_state(sites: System, model: Model, temperature: float, seed: int) -> System:
    sites = sites.copy(
        ["image", "mass", "molecule", *sites.term_types, *["charge"] * any(force.with_charges for force in model.known)]
    )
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
