"""The pressure, whose error is weighed by the change of density that it would cause."""

from typing import Any

from hpccg.observe.base import Observer
from hpccg.observe.pressure import MeanPressure
from hpccg.targets.finding import Comparison, Finding
from hpccg.targets.profile import HARMONICS, waves_of
from hpccg.targets.statistics import Estimate
from hpccg.targets.stretch import Stretch
from hpccg.targets.target import Target

STIFFEST = 200.0  # the largest bulk modulus, over ρkT, that the waves of a small box are believed for


def bulk_modulus(stretch: Stretch) -> float:
    """ρkT / S(0), with the longest waves of the box standing for k = 0; and at least ρkT. In units of pressure."""
    scope, waves = stretch.scope, waves_of(stretch)
    structure_factor = (
        waves.structure_factors()[-1, : scope.dimensions * HARMONICS : HARMONICS].mean() if waves else 1.0
    )
    return scope.density * scope.kt * scope.units.pressure_per_density / min(max(structure_factor, 1 / STIFFEST), 1.0)


def wanted_pressure(fine: Stretch) -> Estimate | None:
    """The one that was asked for, or else the fine system's, if that was measured."""
    if fine.scope.pressure is not None:
        return Estimate.of(fine.scope.pressure, 0.0)
    return Estimate.from_blocks(fine.sums(Pressure.name)) if fine.sums(Pressure.name) else None


class Pressure(Target):
    name, title, tolerance = "pressure", "pressure", 0.005  # of the bulk modulus
    is_optional, watches_sites, needs_every_frame = True, False, True

    def observer(self, plan: dict[str, Any]) -> Observer:
        return MeanPressure()

    def compare(self, fine: Stretch, model: Stretch | None) -> list[Comparison]:
        wanted = wanted_pressure(fine)
        if wanted is None:
            return []
        modulus = bulk_modulus(fine if waves_of(fine) or model is None else model)
        found = Estimate.from_blocks(model.sums(self.name)) if model else None
        return [Comparison(self.title, wanted, found, fine.scope.units.pressure, modulus)]

    def entries(self, finding: Finding | None, fine: Stretch, model: Stretch | None) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for label, run in (("fine", fine), ("coarse", model)):
            observer = run.observers.get(self.name) if run else None
            is_measured = isinstance(observer, MeanPressure) and observer.sums
            found[label], found[f"{label}_error"] = observer.result() if is_measured else (None, None)  # type: ignore[union-attr]
        return {"pressure": found}
