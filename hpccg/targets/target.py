"""A target: something that a model should reproduce, with how it is measured, compared, drawn and mended."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpccg.errors import InputError
from hpccg.model.plots import Figure, Line, Panel
from hpccg.observe.base import Accumulator, Observer, add_to_blocks
from hpccg.system.system import System
from hpccg.targets.finding import Comparison, Curve, Finding, Run
from hpccg.targets.statistics import (
    MET_RISK,
    PLANNED_NOISE,
    Difference,
    Estimate,
    Verdict,
    correlation_factor,
    overall,
    student,
)
from hpccg.targets.stretch import Scope, Stretch

TARGETS: dict[str, type["Target"]] = {}  # every subclass with a `name`, so that a case can ask for it
LEAST_SHARE = 0.2  # of the variance, below which a longer run of that side would hardly help
UNMEASURED = "the checkpoint of an earlier release, which this job went on from, did not measure it"


@dataclass
class Assessment:
    """The verdict on one comparison. `index` is that of its largest difference."""

    verdict: Verdict
    difference: Difference
    error: float
    noise: float
    bound: float
    index: int = 0


class Samples(Accumulator):
    """Block means of what a target's `sample` gives."""

    by_slice = True

    def __init__(self, target: "Target") -> None:
        self._target = target

    def name(self) -> str:
        return f"samples of {self._target.name}"

    def observe(self, frame: System) -> None:
        values = np.atleast_1d(np.asarray(self._target.sample(frame), float))
        if values.ndim != 1 or not np.isfinite(values).all():
            raise InputError(f"the target {self._target.name}: `sample` must give a finite number, or a list of them")
        add_to_blocks(self.sums, values)


class Target:
    """Something that a model is judged by. Subclass it, and write `name`, `tolerance` and `sample`.

    Attributes:
        name, title: its key in report.json, and what the report calls it.
        tolerance: of the difference between the model and the fine system. With `relative`, of the log of their ratio.
        unit: of its values.
        x, x_name, x_unit: for a curve, where its values lie.
        is_optional: whether it counts only if a fitter aims at it.
    """

    name: ClassVar[str] = ""
    title: ClassVar[str] = ""
    tolerance: float
    relative = False
    unit = ""
    x: NDArray | None = None
    x_name, x_unit = "x", ""
    is_optional = False
    guides_the_fit = False  # whether the fitters of the structure aim at it, and so take over its noise
    watches_sites = True  # or else the particles that they were mapped from
    least_drift: float | None = 1.0  # the change during the fine run, in tolerances, that is a drift. None for none.
    needs_every_frame = False  # or else a few thousand frames of a long run are enough

    def __init_subclass__(cls) -> None:
        if vars(cls).get("name"):
            TARGETS[cls.name] = cls

    def __init__(self) -> None:
        pass

    def sample(self, frame: System) -> ArrayLike:
        """A number or a curve for one frame of sites, which must be the same on every rank. Collective."""
        raise NotImplementedError

    def plan(self, sites: System, scope: Scope) -> dict[str, Any] | None:
        """Plain values, such as ranges, with which both runs are measured; or None if it does not apply. Collective."""
        return {}

    def observer(self, plan: dict[str, Any]) -> Observer | None:
        return Samples(self)

    def compare(self, fine: Stretch, model: Stretch | None) -> list[Comparison]:
        """With no run of the model, the fine system's values alone. An empty list says that it does not apply."""
        if not fine.sums(self.name):
            return []
        own = Estimate.from_blocks(fine.sums(self.name))
        other = Estimate.from_blocks(model.sums(self.name)) if model else None
        x = self.x if self.x is not None or len(own.value) == 1 else np.arange(len(own.value))
        scale = None if self.relative else 1.0
        return [Comparison(self.title or self.name, own, other, self.unit, scale, x, self.x_name, self.x_unit)]

    def advice(self, finding: Finding, scope: Scope) -> str:
        """What to change in the case if it is missed. With none, the fitters give theirs."""
        return ""

    def entries(self, finding: Finding | None, fine: Stretch, model: Stretch | None) -> dict[str, Any]:
        """What it adds to report.json, beside its entry under `targets`."""
        return {}

    def figures(self, finding: Finding) -> list[Figure]:
        return [Figure(curve.label, [self.panel(curve)]) for curve in finding.curves if curve.x]

    def panel(self, curve: Curve) -> Panel:
        assert curve.x
        lines = [Line(curve.x, curve.fine, "fine system", curve.fine_error)]
        if curve.coarse:
            lines.append(Line(curve.x, curve.coarse, "model", curve.coarse_error, "model"))
        return Panel(_with_unit(curve.x_name, curve.x_unit), _with_unit(self.title or self.name, curve.unit), lines)

    def assess(self, comparisons: list[Comparison], fine: Stretch, model: Stretch) -> list[Assessment]:
        factors = _correlation_factors(comparisons)
        count, found = sum(len(each.fine.value) for each in comparisons), []
        for each in comparisons:
            assert each.model
            difference = Difference.between(each.fine, each.model, each.scale).scaled(*factors)
            k = int(np.abs(difference.value).argmax())
            error, noise, bound = (
                float(abs(difference.value[k])),
                float(difference.noise[k]),
                float(difference.bound().max()),
            )
            found.append(Assessment(difference.verdict(self.tolerance, count), difference, error, noise, bound, k))
        return found

    def judge(self, fine: Stretch, model: Stretch | None) -> Finding | None:
        """None if it does not apply. Collective."""
        finding = Finding(self.name, self.title or self.name, self.tolerance)
        if any(run.has_missed(self.name) for run in (fine, model) if run):
            finding.caveat = UNMEASURED
            return finding
        comparisons = self.compare(fine, model)
        if not comparisons:
            return None
        finding.curves = [each.curve() for each in comparisons]
        if model:
            self._conclude(finding, comparisons, self.assess(comparisons, fine, model))
        return finding

    def _conclude(self, finding: Finding, comparisons: list[Comparison], assessed: list[Assessment]) -> None:
        for comparison, each in zip(comparisons, assessed, strict=True):
            if comparison.caveat and (each.verdict == "met" or comparison.is_biased):
                each.verdict = "undecided"
        finding.verdict = overall([each.verdict for each in assessed])
        finding.missed_in = [c.label for c, each in zip(comparisons, assessed, strict=True) if each.verdict == "missed"]
        k = max(range(len(assessed)), key=lambda k: (assessed[k].verdict == "missed", assessed[k].error))
        finding.error, finding.noise, finding.worst = assessed[k].error, assessed[k].noise, (k, assessed[k].index)
        finding.bound = max(each.bound for each in assessed)
        if finding.verdict != "undecided":
            return
        finding.model_suffices, needs = True, set[Run]()
        for comparison, each in zip(comparisons, assessed, strict=True):
            if each.verdict == "undecided":
                needs |= {*comparison.too_short, *self._weigh_runs(finding, comparison, each)}
                finding.caveat = finding.caveat or comparison.caveat
        finding.too_short = sorted(needs)

    def _weigh_runs(self, finding: Finding, comparison: Comparison, assessed: Assessment) -> list[Run]:
        """Note what an undecided comparison asks of the fine run, and give the runs whose noise holds it back."""
        difference, tolerance = assessed.difference, self.tolerance
        planned = PLANNED_NOISE["scalar" if len(difference.value) == 1 else "curve"] * tolerance
        finding.fine_factor = max(finding.fine_factor, float(difference.fine_variance.max()) / planned**2)
        without_model = difference.scaled(1.0, 0.0)
        can_be_met = student(MET_RISK, difference.fine_freedom) * without_model.noise.max() < 1.5 * tolerance
        can_be_missed = without_model.verdict(tolerance, len(difference.value)) == "missed"
        finding.model_suffices &= bool(can_be_met or can_be_missed) and "fine" not in comparison.too_short
        if comparison.is_biased:
            return []
        k = int(difference.bound().argmax())
        variances: dict[Run, float] = {"fine": difference.fine_variance[k], "model": difference.model_variance[k]}
        total = sum(variances.values())
        return [run for run, variance in variances.items() if variance == math.inf or variance > LEAST_SHARE * total]


def _correlation_factors(comparisons: list[Comparison]) -> tuple[float, float]:
    """Of the fine run and of the model's."""
    fine, model = [each.fine for each in comparisons], [each.model for each in comparisons if each.model]
    return correlation_factor(fine), correlation_factor(model)


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
