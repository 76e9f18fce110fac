"""The targets of a fitted friction: the velocity autocorrelation, the diffusion and the viscosity."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpccg.model.plots import Figure
from hpccg.observe.base import Observer
from hpccg.targets.finding import Comparison, Finding, Run
from hpccg.targets.motion import MotionSampler, overlapping, vacf_shape
from hpccg.targets.statistics import Difference, Estimate, Verdict
from hpccg.targets.stretch import Stretch
from hpccg.targets.target import Assessment, Target

NORM_ERRORS = 3.0  # Student's t for a risk of 0.01 with 7 degrees of freedom
UNMEASURED = dict.fromkeys(("fine", "fine_error", "coarse", "coarse_error"))


class _Dynamic(Target):
    """It reads the time correlations of a stretch, and has no observer of its own."""

    is_optional, least_drift = True, None

    def observer(self, plan: dict[str, Any]) -> Observer | None:
        return None


def _mean_of(finding: Finding | None) -> dict[str, Any]:
    """The weighted mean of its numbers in both runs, as it stands in report.json."""
    found, curves = dict(UNMEASURED), finding.curves if finding else []
    shares = np.array([curve.weight for curve in curves]) / sum(curve.weight for curve in curves) if curves else []
    for label in ("fine", "coarse"):
        if curves and getattr(curves[0], label):
            values, errors = (
                np.array([getattr(curve, key)[0] for curve in curves]) for key in (label, f"{label}_error")
            )
            found[label], found[f"{label}_error"] = shares @ values, np.linalg.norm(shares * errors)
    return found


class VelocityCorrelation(_Dynamic):
    """The VACF of each type over its first value. The tolerance is on the norm of the difference, over its own norm.

    Noise adds to a norm. With E that of the difference and N that of the errors, the error is √(E² - N²).
    """

    name, title, tolerance = "vacf", "VACF", 0.1

    def _shape(self, motion: MotionSampler, name: str, time: NDArray, weights: NDArray | None = None) -> Estimate:
        """At these lags; or its sum with these weights."""
        interval = motion.sites.time[1]

        def function(vacf: NDArray) -> Any:
            shape = vacf_shape(vacf, interval, time)
            return shape if weights is None else shape @ weights

        return Estimate.of(*motion.sites.estimate("vacf", name, function), max(motion.sites.blocks()[0] - 1, 1))

    def compare(self, fine: Stretch, model: Stretch | None) -> list[Comparison]:
        if not fine.motion:
            return []
        found, time = [], fine.motion.sites.time
        for name in fine.motion.types():
            own = self._shape(fine.motion, name, time)
            other = self._shape(model.motion, name, time) if model and model.motion else None
            norm = float(np.linalg.norm(own.value))
            found.append(Comparison(f"motion of {name}", own, other, "", norm, time, "t", fine.scope.units.time))
        return found

    def assess(self, comparisons: list[Comparison], fine: Stretch, model: Stretch) -> list[Assessment]:
        assert fine.motion and model.motion
        found = []
        for name, each in zip(fine.motion.types(), comparisons, strict=True):
            assert each.model and each.scale and each.x is not None
            curve = Difference.between(each.fine, each.model, each.scale)
            size, scatter = float(np.linalg.norm(curve.value)), float(np.linalg.norm(curve.noise))
            along = [self._shape(run, name, each.x, curve.value / (size or 1.0)) for run in (fine.motion, model.motion)]
            scalar = Difference.between(along[0], along[1], each.scale)
            noise, error = float(scalar.noise[0]), math.sqrt(max(size**2 - scatter**2, 0.0))
            verdict: Verdict = "undecided"
            if size <= self.tolerance and size + NORM_ERRORS * noise <= 2 * self.tolerance:
                verdict = "met"
            elif error - NORM_ERRORS * noise > self.tolerance and size > NORM_ERRORS * scatter:
                verdict = "missed"
            # What is in the way of a decision is the noise of the whole curve.
            scalar.fine_variance, scalar.model_variance = (
                each.sum(keepdims=True) for each in (curve.fine_variance, curve.model_variance)
            )
            index = int(np.abs(curve.value).argmax())
            found.append(Assessment(verdict, scalar, error, noise, size + NORM_ERRORS * noise, index))
        return found

    def figures(self, finding: Finding) -> list[Figure]:
        figures = super().figures(finding)
        for figure, curve in zip(figures, finding.curves, strict=True):
            assert curve.x
            figure.panels[0].x_scale, figure.panels[0].x_range = "log", (curve.x[1], curve.x[-1])
        return figures


class CentreDiffusion(_Dynamic):
    """The diffusion coefficient of the centres of each kind of molecule, where both runs show a plateau."""

    name, title, tolerance = "diffusion", "diffusion", 0.05

    def compare(self, fine: Stretch, model: Stretch | None) -> list[Comparison]:
        if not fine.motion:
            return []
        samplers: dict[Run, MotionSampler] = {"fine": fine.motion}
        if model and model.motion:
            samplers["model"] = model.motion
        first = {run: sampler.diffusions() for run, sampler in samplers.items()}
        windows = {}
        for kind, own in first["fine"].items():
            settled = [each[kind].window for each in first.values() if each[kind].is_plateau]
            windows[kind] = max(settled) if len(settled) == len(first) else own.window
        common = {run: sampler.diffusions(windows) for run, sampler in samplers.items()}
        found, units = [], fine.scope.units
        for kind, own in common["fine"].items():
            other = common["model"][kind].estimate if "model" in common else None
            each = Comparison(f"molecule {kind}", own.estimate, other, f"{units.length}²/{units.time}", None)
            each.weight = own.followed
            each.too_short = [run for run in first if not first[run][kind].is_plateau]
            if not fine.motion.plan.follows_centres:
                each.too_short = []
            if "bonds" in fine.scope.families and not fine.motion.plan.follows_centres:
                each.caveat = (
                    "the job was begun by an earlier release, which followed the sites and not their molecules"
                )
            elif not all(runs[kind].is_plateau for runs in first.values()):
                each.caveat = (
                    f"the mean squared displacement of the molecules {kind} is not yet linear at t = {own.window:.3g} "
                    f"{units.time}, so its slope there is not the diffusion coefficient"
                )
            each.is_biased = bool(each.caveat)
            found.append(each)
        return found

    def entries(self, finding: Finding | None, fine: Stretch, model: Stretch | None) -> dict[str, Any]:
        return {"diffusion": _mean_of(finding)} if finding else {}


class Viscosity(_Dynamic):
    """The viscosity of Green and Kubo, where its integral has levelled off in both runs."""

    name, title, tolerance = "viscosity", "viscosity", 0.2

    def _measured(self, run: Stretch | None) -> tuple[Estimate, bool] | None:
        """With whether it is on a plateau."""
        if not (run and run.motion and run.motion.stress.sums):
            return None
        stress = run.motion.stress
        window = float(stress.time[-1])
        estimate = overlapping(stress, *stress.viscosity(), window)
        change = overlapping(stress, *stress.viscosity_change(window), window)
        allowed = max(self.tolerance / 2 * estimate.value[0], NORM_ERRORS * change.error[0])
        return estimate, not abs(change.value[0]) > allowed

    def compare(self, fine: Stretch, model: Stretch | None) -> list[Comparison]:
        own, other, units = self._measured(fine), self._measured(model), fine.scope.units
        if own is None:
            return []
        volume = units.length + ("²" if fine.scope.dimensions == 2 else "³")
        found = Comparison(
            self.title, own[0], other[0] if other else None, f"{units.energy} {units.time}/{volume}", None
        )
        if not all(run[1] for run in (own, other) if run):
            found.caveat = "the Green-Kubo integral has not levelled off. Raise `coarsen.dynamics.length`"
            found.is_biased = True
        return [found]

    def entries(self, finding: Finding | None, fine: Stretch, model: Stretch | None) -> dict[str, Any]:
        if not fine.motion:
            return {}
        found = _mean_of(finding)
        if finding is None and (other := self._measured(model)):  # a file has no stress, but its model has
            found |= {"coarse": other[0].value[0], "coarse_error": other[0].error[0]}
        return {"viscosity": found}
