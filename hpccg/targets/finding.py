"""What a target finds when it compares a model with the fine system."""

from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import NDArray

from hpccg.targets.statistics import Estimate, Verdict

Run = Literal["fine", "model"]


@dataclass
class Curve:
    """The values of a comparison, as the report shows them. A single number has no `x`."""

    label: str
    unit: str
    fine: list[float]
    fine_error: list[float]
    coarse: list[float] | None = None
    coarse_error: list[float] | None = None
    x: list[float] | None = None
    x_name: str = ""
    x_unit: str = ""
    weight: float = 1.0

    def columns(self, x_key: str = "r") -> dict[str, Any]:
        """As they stand in report.json."""
        found = {x_key: self.x, "fine": self.fine, "fine_error": self.fine_error}
        return found | ({"coarse": self.coarse, "coarse_error": self.coarse_error} if self.coarse else {})


@dataclass
class Comparison:
    """One number or curve, in the fine system and in the model.

    Attributes:
        scale: what their difference is divided by before it meets the tolerance. None takes the log of their ratio.
        weight: its share in a mean over the comparisons of its target.
        caveat: why it cannot be met, whatever the values are. With `is_biased` it cannot be missed either.
        too_short: the runs whose lengthening would remove the caveat.
    """

    label: str
    fine: Estimate
    model: Estimate | None
    unit: str = ""
    scale: float | None = 1.0
    x: NDArray | None = None
    x_name: str = ""
    x_unit: str = ""
    weight: float = 1.0
    caveat: str = ""
    is_biased: bool = False
    too_short: list[Run] = field(default_factory=list)

    def curve(self) -> Curve:
        curve = Curve(self.label, self.unit, self.fine.value.tolist(), self.fine.error.tolist(), weight=self.weight)
        if self.model:
            curve.coarse, curve.coarse_error = self.model.value.tolist(), self.model.error.tolist()
        if self.x is not None:
            curve.x, curve.x_name, curve.x_unit = self.x.tolist(), self.x_name, self.x_unit
        return curve


@dataclass
class Finding:
    """The verdict on one target, and the numbers behind it.

    Attributes:
        error, noise: the largest difference, in the measure that the `tolerance` applies to, and its standard error.
        bound: what the true difference is shown not to exceed anywhere.
        worst: the index of the curve with that largest difference, and of the value in it.
        missed_in: the labels of the curves that miss.
        fitted: false for a target that the case did not ask for. It is then shown, but does not count.
        caveat: why it is undecided, if that is not noise alone.
        too_short: the runs whose lengthening would help to decide it.
        fine_factor: how many times longer the fine run must be for "met" to be within reach.
        model_suffices: whether a longer run of the model alone might decide it.
        advice: what to change, for a target that is not met.
    """

    name: str
    title: str
    tolerance: float
    verdict: Verdict = "undecided"
    curves: list[Curve] = field(default_factory=list)
    error: float | None = None
    noise: float | None = None
    bound: float | None = None
    worst: tuple[int, int] = (0, 0)
    missed_in: list[str] = field(default_factory=list)
    fitted: bool = True
    caveat: str = ""
    too_short: list[Run] = field(default_factory=list)
    fine_factor: float = 1.0
    model_suffices: bool = False
    frames_needed: int | None = None
    advice: str = ""

    def where(self) -> str:
        """The place of the largest difference, in words."""
        if not self.curves:
            return ""
        curve, k = self.curves[self.worst[0]], self.worst[1]
        return f"{curve.label}, at {curve.x_name} = {curve.x[k]:.3g} {curve.x_unit}".strip() if curve.x else curve.label
