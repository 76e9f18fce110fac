"""Ask each target about a model, and lengthen the runs until all are decided or the budget is spent."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial

import msgspec

from hpccg.fit.fitter import Fitter
from hpccg.fit.runner import Check, Trial
from hpccg.parallel.messages import log
from hpccg.states.state import USUAL_BUDGET, State
from hpccg.states.steadiness import Steadiness, steadiness_of
from hpccg.stream import remember_together
from hpccg.targets.finding import Finding, Run
from hpccg.targets.statistics import Verdict, overall
from hpccg.targets.stretch import Stretch
from hpccg.targets.target import UNMEASURED, Target

UNKNOWN_FACTOR = 16  # by which to lengthen a run that is too short to estimate its own noise


@dataclass
class Outcome:
    """How a model does at one state. With no `trial` it was not run, and the findings show the fine system alone."""

    state: State
    trial: Trial | None
    findings: dict[str, Finding]
    steadiness: Steadiness

    @property
    def stretch(self) -> Stretch | None:
        return self.trial.stretch if self.trial else None

    @property
    def counted(self) -> list[Finding]:
        return [each for each in self.findings.values() if each.fitted and self.trial]

    @property
    def verdict(self) -> Verdict:
        return overall([each.verdict for each in self.counted])


class Judge:
    """Every method is collective."""

    def __init__(self, targets: Sequence[Target], fitters: Sequence[Fitter], check: Check) -> None:
        self._targets, self._fitters, self._check = targets, fitters, check
        self._aims = {name for fitter in fitters for name in fitter.aims()}

    def _budget(self, state: State) -> float:
        return self._check.budget or (1 if state.is_from_release_1 else USUAL_BUDGET)

    def _can_extend(self, state: State) -> bool:
        """A fine run of stated length goes on only if a budget allows it."""
        return state.is_live and state.is_sampled and bool(state.run_plan or self._check.budget)

    def _look(self, state: State, model: Stretch | None, decided: dict[str, Finding]) -> dict[str, Finding]:
        """A target that counts keeps its first decision, or else more looks would give it more chances to err."""
        findings = {}
        for target in self._targets:
            earlier = decided.get(target.name)
            is_kept = earlier and earlier.fitted and earlier.verdict != "undecided"
            if finding := earlier if is_kept else target.judge(state.judged, model):
                finding.fitted = not target.is_optional or target.name in self._aims
                findings[target.name] = finding
        return findings

    def _to_extend(self, state: State, findings: dict[str, Finding]) -> list[Run]:
        runs: set[Run] = set()
        for each in findings.values():
            if each.fitted and each.verdict == "undecided":
                if self._can_extend(state):
                    runs.update(each.too_short)
                elif each.model_suffices and "model" in each.too_short:
                    runs.add("model")
        return sorted(runs)

    def _decide(self, state: State, trial: Trial) -> dict[str, Finding]:
        """Look at 1, 2, 4, ... times the first lengths, and at no other time."""

        def look(earlier: dict[str, Finding]) -> list[dict[str, object]]:
            return [asdict(each) for each in self._look(state, trial.stretch, earlier).values()]

        factors: dict[Run, int] = {"fine": 1, "model": 1}
        findings: dict[str, Finding] = {}
        looks = math.floor(math.log2(self._budget(state))) + 1
        for count in range(1, looks + 1):
            # A restart finds the observers further on than they were at this look, so it is remembered.
            fine_run = f"{state.steps} steps or more" if self._can_extend(state) else f"{state.steps} steps"
            name = f"look {count} at {trial.signature}, beside {fine_run}"
            saved = remember_together([state.source, trial.simulation], name, partial(look, findings))
            findings = {each.name: each for each in msgspec.convert(saved, list[Finding])}
            runs = self._to_extend(state, findings)
            if count == looks or not runs:
                break
            titles = [each.title for each in findings.values() if each.fitted and each.verdict == "undecided"]
            which = "both runs are" if len(runs) > 1 else f"the {'fine' if 'fine' in runs else 'model'} run is"
            log.info("still undecided: %s. So %s doubled.", ", ".join(titles), which)
            for run in runs:
                factors[run] *= 2
                (state if run == "fine" else trial).extend(factors[run])
        return findings

    def _advice_on_miss(self, target: Target, finding: Finding, state: State) -> str:
        """The target's own advice goes to the root of a miss. Failing that, the last fitter with any knows best."""
        of_fitters = next(filter(None, (fitter.advice(target.name) for fitter in reversed(self._fitters))), "")
        fallback = "No fitter aims at it. Add a term that does, in `coarsen.forces.terms`, or map to smaller sites."
        return target.advice(finding, state.scope) or of_fitters or fallback

    def _advice_on_doubt(self, finding: Finding, state: State) -> str:
        if finding.caveat == UNMEASURED or (finding.caveat and not finding.too_short):
            return f"the {finding.title} cannot be judged: {finding.caveat}."
        reason = (
            finding.caveat
            or f"its error is {finding.error:.2g} ± {finding.noise:.2g}, for a tolerance of {finding.tolerance:g}"
        )
        if not finding.caveat and not math.isfinite(finding.noise or 0.0):
            reason = "there are too few samples to estimate its noise"
        factor = max(finding.fine_factor, 2.0) if math.isfinite(finding.fine_factor) else UNKNOWN_FACTOR
        cures = []
        if "fine" in finding.too_short or (finding.fine_factor > 1 and not finding.model_suffices):
            if finding.caveat:
                factor = max(factor, 4.0)
            cures.append(self._cure_for_fine_run(finding, state, factor))
        if not cures or ("model" in finding.too_short and not (state.is_live and state.is_sampled)):
            cures.append("Lengthen the model's run with `coarsen.check.steps`.")
        return f"there is too little sampling to judge the {finding.title}: {reason}. {' '.join(cures)}"

    def _cure_for_fine_run(self, finding: Finding, state: State, factor: float) -> str:
        if state.scope.given and not state.is_sampled:
            return "The files in `coarsen.forces.targets` are too noisy. Make them from a longer run."
        if not state.is_live:
            frames = state.fitted.frames + (state.judged.frames if state.held_out else 0)
            finding.frames_needed = int(float(f"{frames * factor:.2g}"))
            return f"The trajectory needs about {finding.frames_needed} frames at the same interval, and has {frames}."
        spent = self._budget(state) if self._can_extend(state) else 1
        budget = 2 ** math.ceil(math.log2(spent * factor * (1 if self._can_extend(state) else 2)))
        return f"Set `coarsen.check.budget = {budget}`, and go on with --restart."

    def outcome(self, state: State, trial: Trial | None) -> Outcome:
        findings = self._decide(state, trial) if trial else self._look(state, None, {})
        for target in self._targets if trial else ():
            finding = findings.get(target.name)
            if finding and finding.fitted and finding.verdict == "missed":
                finding.advice = self._advice_on_miss(target, finding, state)
            elif finding and finding.fitted and finding.verdict == "undecided":
                finding.advice = self._advice_on_doubt(finding, state)
        return Outcome(state, trial, findings, steadiness_of(state, self._targets))
