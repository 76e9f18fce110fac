"""The main job: a fine system or a trajectory goes in, and a checked coarse-grained model comes out."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpccg.coarsen.check import Check
from hpccg.coarsen.dynamics import Dynamics
from hpccg.coarsen.export import model_files
from hpccg.coarsen.fine import FineRun
from hpccg.coarsen.modelling import Modelling
from hpccg.coarsen.report import write_report
from hpccg.dynamics.thermostats import Thermostat
from hpccg.errors import InputError, positive
from hpccg.fit.boltzmann import BoltzmannInversion
from hpccg.fit.force_matching import ForceMatching
from hpccg.fit.mean_force import MeanForce
from hpccg.fit.model import Model
from hpccg.fit.refinement import Refinement
from hpccg.io.files import PathLike, refuse_to_overwrite
from hpccg.mapping.base import Mapping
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
        thermostat, dt: to run it with. With `dynamics`, the thermostat is the fitted friction, or None for DPD.
    """

    model: Model
    sites: System
    report: dict[str, Any]
    thermostat: Thermostat | None
    dt: float


def result_files(out: Path) -> list[Path]:
    return [out / "report.html", out / "report.json", *model_files(out / "model")]


def coarse_grain(
    source: Simulation | Trajectory,
    mapping: Mapping,
    forces: ForceMatching | MeanForce | BoltzmannInversion | None = None,
    *,
    steps: int | None = None,
    every: int | None = None,
    temperature: float | None = None,
    refine: Refinement | None = None,
    dynamics: Dynamics | None = None,
    check: Check | None = None,
    seed: int = 1,
    out: PathLike = ".",
    overwrite: bool = False,
) -> CoarseGrained:
    """Fit a model of the sites, run it, and write `model/`, `report.html` and `report.json` into `out`. Collective.

    If the source has a checkpoint, all of this can be stopped and restarted.

    Args:
        source: a simulation, which is run for `steps`; or a trajectory. Without steps, a simulation is equilibrated
            and run for as long as its sites need, with a time step and thermostat chosen where it has none.
        mapping: from its particles to the sites.
        forces: the fit. By default, force matching that chooses its own cutoff and spacing.
        every: steps between samples. By default all frames of a file, and in a run the time that a particle takes to
            cover a tenth of the spacing.
        temperature: of the model. By default the thermostat's, or else the sites' kinetic temperature.
        refine: correct those forces until the structure matches. By default they are not.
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

    if refine and isinstance(fit, BoltzmannInversion):
        raise InputError("refine corrects forces that were matched, and an inversion needs none. Remove it.")
    fine = FineRun(source, mapping, fit, dynamics, refine)
    has_targets = isinstance(fit, BoltzmannInversion) and bool(fit.targets)
    if not has_targets or steps or isinstance(source, Trajectory) or dynamics.method not in ("none", "auto"):
        fine.run(steps, every, temperature, check)
    measured = fine.sampler.temperature if fine.sampler else None
    if temperature is None and measured is None:
        raise InputError("coarsen.temperature is needed, since the targets do not say theirs. Add it.")
    if temperature is None:
        temperature = float(f"{measured:.6g}")
        log.info("took the temperature %g from the velocities", temperature)

    job = Modelling(source, mapping(source.system), fine, fit, temperature, check, seed, folder)
    job.fit_forces()
    kept = job.fit_dynamics(dynamics, None if has_targets else fine.judged.structure)
    job.warnings += _warnings(job.sites, temperature, measured)
    summary = {
        "units": job.sites.units.name,
        "temperature": temperature,
        "site_temperature": measured,
        "particles": source.system.size,
        "mapping": mapping.settings(),
    } | job.summary(kept, has_targets)
    report = comm.on_root(lambda: write_report(folder, job.model, summary))
    return CoarseGrained(job.model, job.sites, report, kept.thermostat, kept.dt)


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
