"""The main job: a fine system or a trajectory goes in, and a checked coarse-grained model comes out."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpccg.coarsen.rehearsal import rehearse, require_distinct
from hpccg.coarsen.report import Report, write_report
from hpccg.coarsen.verdict import Judge
from hpccg.dynamics.thermostats import Thermostat
from hpccg.errors import InputError
from hpccg.fit.fitter import Fitter
from hpccg.fit.friction.fitter import FrictionFitter
from hpccg.fit.friction.settings import Dynamics
from hpccg.fit.given import GivenModel
from hpccg.fit.runner import Check, Runner
from hpccg.fit.structure.boltzmann import BoltzmannInversion
from hpccg.fit.structure.force_matching import ForceMatching
from hpccg.fit.structure.refinement import Refinement
from hpccg.interop.lammps.export import write_export
from hpccg.io.files import PathLike, refuse_to_overwrite
from hpccg.mapping.base import Mapping
from hpccg.model.files import model_files
from hpccg.model.model import Model
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.states.migration import migrate
from hpccg.states.state import State
from hpccg.states.steadiness import steadiness_of
from hpccg.system.system import System
from hpccg.targets.catalogue import USUAL
from hpccg.targets.target import Target
from hpccg.trajectory import Trajectory

HELD_OUT = 0.45
RDF_REACH = 1.25  # times the range of the forces
MOST_REACH = 0.95  # of half the box, which may shrink a little in a run at constant pressure


@dataclass(frozen=True)
class CoarseGrained:
    """What `coarse_grain` made.

    Attributes:
        model: the fitted model.
        sites: a frame of its sites, with velocities at the temperature. `model.forces()` runs it.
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


class Pipeline:
    """Measure the states, apply the fitters in turn, run the model, and ask each target. Every method is collective."""

    def __init__(
        self, fitters: Sequence[Fitter], targets: Sequence[Target], check: Check, seed: int, folder: Path
    ) -> None:
        self._fitters, self._check, self._seed, self._folder = fitters, check, seed, folder
        self._targets = [*(kind() for kind in USUAL), *targets]
        require_distinct([target.name for target in self._targets], "target")

    def run(self, states: Sequence[State]) -> CoarseGrained:
        require_distinct([state.name for state in states], "state")
        warnings = [each for state in states for each in rehearse(state, self._fitters, self._check, self._folder)]
        said = self._say(warnings, [])
        for state in states:
            self._measure(state)
            said = self._say(steadiness_of(state, self._targets).warnings, said)
        runner = Runner(self._check, self._seed)
        model = self._fit(states, runner)
        judge = Judge(self._targets, self._fitters, self._check)
        outcomes = [
            judge.outcome(each, runner.measured_trial(model, each) if self._check.steps else None) for each in states
        ]
        report = Report(model, self._fitters, self._targets, outcomes, runner, warnings)
        self._say(report.warnings(), said + model.warnings)
        assert model.sites and model.dt
        written = write_report(self._folder, report, model.sites.comm)
        return CoarseGrained(model, model.sites, written, model.thermostat(), model.dt)

    def _say(self, warnings: list[str], said: list[str]) -> list[str]:
        for warning in warnings:
            if warning not in said:
                log.warning("%s", warning)
        return said + warnings

    def _measure(self, state: State) -> None:
        check, first = self._check, self._fitters[0]
        migrate(state.source, type(first).__name__)
        state.plan()
        sites = state.mapping.outline(state.first_frame())
        state.scope.reach = state.source.remember("range of the RDFs", lambda: check.cutoff or self._reach(sites))
        state.plan_targets(self._targets, sites)
        for fitter in self._fitters:
            fitter.watch(state)
        held_out = check.held_out
        if held_out is None:
            held_out = HELD_OUT if any(fitter.tunes_by_runs for fitter in self._fitters) else 0.0
        state.sample(held_out if check.steps else 0.0, check.held_out is not None, self._seed)

    def _reach(self, sites: System) -> float:
        longest = max(fitter.reach(sites) or 0.0 for fitter in self._fitters) or 2.5 * sites.spacing
        return min(RDF_REACH * longest, float(f"{MOST_REACH * sites.box.half_width:.6g}"))

    def _fit(self, states: Sequence[State], runner: Runner) -> Model:
        """The model is saved after each fitter, so that a run that fails leaves one to look at."""
        first, model, saved = states[0], Model(), None
        model.units, model.temperature = first.sites.units.name, first.temperature
        model.mapping, model.states = first.mapping.settings(), [state.point() for state in states]
        for fitter in self._fitters:
            better = fitter.fit(model, states, runner)
            if saved is None or better is not model:
                saved = better.with_parts()
                saved.sites, saved.dt = first.sites, runner.time_step(better, list(states))
                saved.save(self._folder / "model", seed=self._seed)
                left_out = write_export(saved, first.sites, self._folder / "model", self._seed, beside_model=True)
            model = better
        log.info(
            "fitted %d frames of %d sites; the model is in %s",
            first.fitted.frames,
            first.sites.size,
            self._folder / "model",
        )
        for what in left_out:
            log.info("in.lammps leaves out %s", what)
        assert saved
        return saved


def usual_fitters(
    forces: Fitter | Model | None, refine: Refinement | None, dynamics: Dynamics, check: Check
) -> list[Fitter]:
    """The fitter of the forces, any refinement of them, and the fitter of the friction."""
    first = GivenModel(forces) if isinstance(forces, Model) else forces or ForceMatching()
    if refine and isinstance(first, BoltzmannInversion):
        raise InputError("`coarsen.refine` corrects forces that were matched, and an inversion needs none. Remove it.")
    if refine:
        refine.guide = first
    return [first, *filter(None, [refine]), FrictionFitter(dynamics, first, is_run=check.steps > 0)]


def needs_frames(forces: Fitter | Model | None, dynamics: Dynamics) -> bool:
    """Files of distributions can stand in for a fine run, unless a friction is asked for."""
    return not getattr(forces, "targets", None) or dynamics.method not in ("none", "auto")


def coarse_grain(
    source: Simulation | Trajectory,
    mapping: Mapping,
    forces: Fitter | Model | None = None,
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
    fitters: Sequence[Fitter] = (),
    targets: Sequence[Target] = (),
) -> CoarseGrained:
    """Fit a model of the sites, run it, and write `model/`, `report.html` and `report.json` into `out`. Collective.

    If the source has a checkpoint, all of this can be stopped and restarted.

    Args:
        source: a simulation, which is run for `steps`; or a trajectory. Without steps, a simulation is equilibrated
            and run for as long as its sites need, with a time step and thermostat chosen where it has none.
        mapping: from its particles to the sites.
        forces: the fit. By default, force matching that chooses its own cutoff and spacing. A `Model` is judged as it
            is.
        every: steps between samples. By default all frames of a file, and in a run the time that a particle takes to
            cover a tenth of the spacing.
        temperature: of the model. By default the thermostat's, or else the sites' kinetic temperature.
        refine: correct those forces until the structure matches. By default they are not.
        dynamics: how its friction is fitted. By default it is not.
        check: how the model is run, and how far the runs may be extended to decide the verdict.
        seed: fixes the noise of that run.
        overwrite: replace earlier results in `out`. A restart does so anyway.
        fitters: further fitters, which act on the forces before the friction is fitted.
        targets: further targets, which count towards the verdict.
    """
    folder, checkpoint, dynamics, check = Path(out), source.checkpoint, dynamics or Dynamics(), check or Check()
    if not overwrite and not (checkpoint and checkpoint.restart):
        source.comm.on_root(lambda: list(map(refuse_to_overwrite, result_files(folder))))
    state = State(source, mapping, steps=steps, every=every, temperature=temperature)
    state.is_sampled = bool(steps) or not state.is_live or needs_frames(forces, dynamics)
    *structural, friction = usual_fitters(forces, refine, dynamics, check)
    return Pipeline([*structural, *fitters, friction], targets, check, seed, folder).run([state])
