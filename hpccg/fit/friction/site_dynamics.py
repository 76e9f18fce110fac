"""Give each site of a model its own friction, with memory or without, as a solvent would.

The fine VACF gives the kernel of a free particle, but the model's own forces slow its sites too. So the model is run,
and the transform of the kernel's free VACF is multiplied by that of the fine VACF over the model's.
"""

import math
from typing import Any

from hpccg.fit.fitter import Account
from hpccg.fit.friction.dynamics import Friction
from hpccg.fit.friction.kernel import oscillators_for
from hpccg.fit.friction.settings import Dynamics
from hpccg.forces.memory import MemoryKernel
from hpccg.model.friction import KernelTerm, LangevinTerm
from hpccg.system.system import System
from hpccg.system.units import Units
from hpccg.targets.motion import Motion


class SiteFriction(Friction):
    def __init__(self, settings: Dynamics, fine: Motion, sites: System, temperature: float) -> None:
        super().__init__(settings, fine, sites, temperature)
        self._terms = self._comm.on_root(self._free_kernels) if settings.method == "gle" else {}

    def _free_kernels(self) -> dict[str, Any]:
        interval = self.fine.interval
        return {
            name: (
                oscillators_for(self.fine.shape(name, self.fine.time), self._settings.terms, friction * interval).terms
                / interval
            ).tolist()
            for name, friction in self._frictions.items()
        }

    def term(self) -> LangevinTerm | KernelTerm:
        if self._terms:
            return KernelTerm({name: MemoryKernel(terms, self._unit) for name, terms in self._terms.items()})
        times = {name: 1 / friction for name, friction in self._frictions.items()}
        return LangevinTerm(times if len(times) > 1 else next(iter(times.values())))

    def _longest_step(self) -> float:
        return math.inf if self._terms else 0.25 / max(self._frictions.values())

    def _corrected(self, coarse: Motion, powers: dict[str, float]) -> list[dict[str, Any]]:
        frictions, terms = super()._corrected(coarse, powers)
        for name, used in self._terms.items():
            terms[name] = self._reshaped(name, MemoryKernel(used), coarse, powers[name], frictions[name], len(used))
        return [frictions, terms]

    def _kernel(self, name: str) -> Any:
        return MemoryKernel(self._terms[name])(self.fine.time) if self._terms else None

    def _described(self, units: Units) -> Account:
        unrefined = "the friction was not refined in a run of the model, whose forces will make it diffuse too slowly."
        return Account(warnings=[] if self.rounds else [unrefined])
