"""The main job: a fine system or a trajectory goes in, and a checked coarse-grained model comes out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpccg.backmapping.library.keeper import LibraryKeeper
from hpccg.coarsen.constraints import RigidTerms
from hpccg.coarsen.rehearsal import limit_exclusions, rehearse, require_distinct
from hpccg.coarsen.report import Report, write_report
from hpccg.coarsen.several import Prediction, require_alike, require_joint
from hpccg.coarsen.verdict import Judge
from hpccg.dynamics.thermostats import Thermostat
from hpccg.errors import InputError
from hpccg.fit.charges import SiteCharges
from hpccg.fit.entropy.fitter import RelativeEntropy
from hpccg.fit.fitter import Fitter
from hpccg.fit.friction.fitter import FrictionFitter
from hpccg.fit.friction.settings import Dynamics
from hpccg.fit.given import GivenModel
from hpccg.fit.runner import Check, Runner
from hpccg.fit.structure.base import EXACT
from hpccg.fit.structure.boltzmann import BoltzmannInversion
from hpccg.fit.structure.force_matching import ForceMatching
from hpccg.fit.structure.refinement import Refinement
from hpccg.interop.lammps.export import write_export
from hpccg.io.files import PathLike, refuse_to_overwrite
from hpccg.mapping.base import Mapping
from hpccg.mapping.names import names_by_type
from hpccg.model.files import model_files
from hpccg.model.model import Model
from hpccg.model.time_step import THERMAL_SPEED, time_step_limits
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.states.migration import migrate
from hpccg.states.state import State
from hpccg.states.steadiness import steadiness_of
from hpccg.stream import remembered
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
        self,
        fitters: Sequence[Fitter],
        targets: Sequence[Target],
        check: Check,
        seed: int,
        folder: Path,
        charges: SiteCharges | None = None,
    ) -> None:
        """`charges` acts before the `fitters`, unless the first of those has a Coulomb force of its own."""
        self._charges, self._has_charged_sites = charges, False
        self._library = LibraryKeeper()
        self._fitters, self._check, self._seed, self._folder = fitters, check, seed, folder
        self._targets = [*(kind() for kind in USUAL), *targets]
        require_distinct([target.name for target in self._targets], "target")

    def rehearse(self, states: Sequence[State]) -> list[str]:
        """Raise what can be foreseen before any long run. Returns the warnings."""
        require_distinct([state.name for state in states], "state")
        if len(states) > 1:
            require_alike(states, self._fitters[0])
        warnings = limit_exclusions(states)
        for state in states:
            warnings += rehearse(state, self._fitters_of(state), self._check, self._folder)
        self._has_charged_sites = not states[0].keeps_charges and self._are_charged(states)
        for state in states:
            state.keeps_charges = states[0].keeps_charges or self._has_charged_sites
        return warnings

    def _are_charged(self, states: Sequence[State]) -> bool:
        """Whether the model is to get the Coulomb force. A job that began with no such force ends with none."""
        charges, first = self._charges, states[0]
        if charges is None or isinstance(self._fitters[0], GivenModel):
            return False
        applies = any(charges.applies_to(state) for state in states if not state.is_predicted)
        is_begun = remembered(first.source, "range of the RDFs") is not None
        return first.source.remember("keeps its charges", lambda: applies and not is_begun)

    def _fitters_of(self, state: State) -> Sequence[Fitter]:
        return [Prediction(self._fitters[0])] if state.is_predicted else self._fitters

    def run(self, states: Sequence[State], side_by_side: bool = False) -> CoarseGrained:
        """The fitted states come first. With `side_by_side`, a fit runs its model at them on shares of the ranks."""
        warnings = self.rehearse(states)
        said = self._say(warnings, [])
        agreed: dict[str, Any] | None = {} if len(states) > 1 else None
        for state in states:
            state.agreed = agreed
            migrate(state.source, type(self._fitters[0]).__name__)
            state.plan()
            self.watch(state)
            warnings += self.sample(state)
            said = self._say(warnings + steadiness_of(state, self._targets).warnings, said)
        runner = Runner(self._check, self._seed, side_by_side)
        fitted = [state for state in states if not state.is_predicted]
        model = self._fit(fitted, runner)
        warnings += _slow_terms(model, fitted, self._check)
        judge, outcomes = Judge(self._targets, self._fitters, self._check), []
        for state in states:
            if state.is_predicted:
                beyond = model.at(state.temperature).beyond_its_states(state.sites)
                warnings += [f"in the state {state.name}, {each}" for each in beyond]
            outcomes.append(judge.outcome(state, runner.measured_trial(model, state) if self._check.steps else None))
        fitters = [*filter(None, [self._charges]), *self._fitters]
        report = Report(model, fitters, self._targets, outcomes, runner, warnings)
        self._say(report.warnings(), said)
        assert model.sites and model.dt
        written = write_report(self._folder, report, model.sites.comm)
        return CoarseGrained(model, model.sites, written, model.thermostat(), model.dt)

    def _say(self, warnings: list[str], said: list[str]) -> list[str]:
        for warning in warnings:
            if warning not in said:
                log.warning("%s", warning)
        return said + warnings

    def watch(self, state: State) -> None:
        """Give a state whose run is planned the observers of the targets and the fitters."""
        sites = state.mapping.outline(state.first_frame())
        longest = state.shared("range of the forces", lambda: self._range_of_forces(sites))
        reach = self._check.cutoff or min(RDF_REACH * longest, float(f"{MOST_REACH * sites.box.half_width:.6g}"))
        state.scope.reach = state.source.remember("range of the RDFs", lambda: reach)
        state.plan_targets(self._targets, sites)
        if self._charges and self._has_charged_sites and not state.is_predicted:
            self._charges.watch_within(state, sites, longest)
            if self._charges.term and isinstance(self._fitters[0], ForceMatching):
                self._fitters[0].subtract_too(self._charges.term.forces())
        for fitter in self._fitters_of(state):
            fitter.watch(state)
        if not state.is_predicted:
            self._library.watch(state)

    def sample(self, state: State) -> list[str]:
        """Returns the warnings."""
        check, fitters = self._check, self._fitters_of(state)
        rigid = RigidTerms(state)
        held_out = 0.0 if state.is_predicted else check.held_out
        if held_out is None:
            held_out = HELD_OUT if any(fitter.tunes_by_runs for fitter in fitters) else 0.0
        state.sample(held_out if check.steps else 0.0, check.held_out is not None, self._seed, check.budget)
        return rigid.widen() + _rough_targets(state)

    def _range_of_forces(self, sites: System) -> float:
        return max(fitter.reach(sites) or 0.0 for fitter in self._fitters) or 2.5 * sites.spacing

    def _fit(self, states: Sequence[State], runner: Runner) -> Model:
        """The model is saved after each fitter, so that a run that fails leaves one to look at."""
        first, model, saved = states[0], Model(), None
        temperatures = [state.temperature for state in states]
        model.units, model.temperature = first.sites.units.name, (min(temperatures) + max(temperatures)) / 2
        model.mapping, model.states = first.mapping.settings(), [state.point() for state in states]
        model.site_names = names_by_type(first.mapping, first.first_frame())
        fine_files = self._library.files(first)
        if self._charges:
            model = self._charges.fit(model, states, runner)
        for fitter in self._fitters:
            better = fitter.fit(model, states, runner)
            if saved is None or better is not model:
                saved = better.with_parts()
                saved.sites, saved.dt = first.sites, runner.time_step(better, list(states))
                saved.fine_files = fine_files
                saved.save(self._folder / "model", seed=self._seed)
                left_out = write_export(saved, first.sites, self._folder / "model", self._seed, beside_model=True)
            model = better
        log.info(
            "fitted %d frames of %d sites; the model is in %s",
            self._frames_fitted(first),
            first.sites.size,
            self._folder / "model",
        )
        for what in left_out:
            log.info("in.lammps leaves out %s", what)
        assert saved
        return saved

    def _frames_fitted(self, first: State) -> int:
        """Force matching takes only the frames that have forces."""
        fit = self._fitters[0]
        return fit.sums["frames"] if isinstance(fit, ForceMatching) else first.fitted.frames


def _rough_targets(state: State) -> list[str]:
    """A longer check cannot mend a model that was fitted to noise, so the cure is a new job."""
    if not state.shortfalls:
        return []
    factor = max(state.shortfalls.values())
    return [
        f"the fine run is too short to fit the {' and the '.join(state.shortfalls)} to the tolerance, so the model "
        f"holds some of its noise. That would take about {float(f'{factor:.1g}'):g} times the planned length. For such "
        f"a model, set `coarsen.check.budget = {2 ** math.ceil(math.log2(factor))}`, and start anew with --overwrite."
    ]


def _slow_terms(model: Model, states: Sequence[State], check: Check) -> list[str]:
    """A model that needs a shorter step than its atoms has a term that is stiffer than anything which it stands for."""
    state = states[0]
    fine_dt = getattr(state.source, "dt", None)
    if check.dt or not fine_dt or not state.sites.has_masses() or model.explained > EXACT:
        return []
    limits = time_step_limits(model, state.sites, state.temperature)
    del limits[THERMAL_SPEED]
    if not limits:
        return []
    name = min(limits, key=limits.__getitem__)
    if limits[name] >= fine_dt or (model.dt or 0.0) >= fine_dt:
        return []
    return [
        f"the model's time step, {model.dt:g}, is shorter than the fine system's, {fine_dt:g}, because of the "
        f"{name.removeprefix('the ')}. If that term is poorly sampled, sample for longer, or widen "
        "`coarsen.forces.spacing`."
    ]


def usual_fitters(
    forces: Fitter | Model | None, refine: Refinement | RelativeEntropy | None, dynamics: Dynamics, check: Check
) -> list[Fitter]:
    """The fitter of the forces, any refinement of them, and the fitter of the friction."""
    first = GivenModel(forces) if isinstance(forces, Model) else forces or ForceMatching()
    if refine and isinstance(first, BoltzmannInversion | RelativeEntropy):
        raise InputError("`coarsen.refine` corrects forces that were matched, and this fit needs none. Remove it.")
    if refine:
        refine.guide = first
    return [first, *filter(None, [refine]), FrictionFitter(dynamics, first, is_run=check.steps > 0)]


def needs_frames(forces: Fitter | Model | None, dynamics: Dynamics) -> bool:
    """Files of distributions can stand in for a fine run, unless a friction is asked for."""
    return not getattr(forces, "targets", None) or dynamics.method not in ("none", "auto")


def pipeline_for(
    states: Sequence[State],
    forces: Fitter | Model | None,
    refine: Refinement | RelativeEntropy | None,
    dynamics: Dynamics,
    check: Check,
    seed: int,
    folder: Path,
    fitters: Sequence[Fitter] = (),
    targets: Sequence[Target] = (),
    charges: SiteCharges | bool = True,
) -> Pipeline:
    """With the arguments of `coarse_grain`. It tells each state whether it is to be sampled."""
    for state in states:
        is_needed = needs_frames(forces if state.is_source else None, dynamics) and not state.targets
        state.is_sampled = bool(state.steps) or not state.is_live or is_needed
    *structural, friction = usual_fitters(forces, refine, dynamics, check)
    if sum(not state.is_predicted for state in states) > 1:
        require_joint([*structural, *fitters], dynamics)
    kept = SiteCharges() if charges is True else charges or None
    return Pipeline([*structural, *fitters, friction], targets, check, seed, folder, kept)


def coarse_grain(
    source: Simulation | Trajectory,
    mapping: Mapping,
    forces: Fitter | Model | None = None,
    *,
    steps: int | None = None,
    every: int | None = None,
    temperature: float | None = None,
    refine: Refinement | RelativeEntropy | None = None,
    dynamics: Dynamics | None = None,
    check: Check | None = None,
    seed: int = 1,
    out: PathLike = ".",
    overwrite: bool = False,
    fitters: Sequence[Fitter] = (),
    targets: Sequence[Target] = (),
    states: Sequence[State] = (),
    charges: SiteCharges | bool = True,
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
        states: further states, which the same model is fitted to or only judged on. The source is the first.
        charges: whether sites with a net charge keep their Coulomb force, or how.
    """
    folder, checkpoint, dynamics, check = Path(out), source.checkpoint, dynamics or Dynamics(), check or Check()
    if not overwrite and not (checkpoint and checkpoint.restart):
        source.comm.on_root(lambda: list(map(refuse_to_overwrite, result_files(folder))))
    state = State(source, mapping, steps=steps, every=every, temperature=temperature)
    for other in states:
        other.is_source = False
    ordered = sorted([state, *states], key=lambda each: each.is_predicted)
    pipeline = pipeline_for(ordered, forces, refine, dynamics, check, seed, folder, fitters, targets, charges)
    return pipeline.run(ordered)
