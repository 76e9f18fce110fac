"""Give a model friction with memory between its pairs, or the limit of that with no memory."""

import math
from typing import Any

import numpy as np

from hpccg.fit.fitter import Account
from hpccg.fit.friction.dynamics import Friction
from hpccg.fit.friction.pair_dynamics import DAMPING_PER_STEP
from hpccg.fit.friction.pair_memory import MeasuredMemory
from hpccg.fit.friction.settings import Dynamics
from hpccg.forces.base import key_text
from hpccg.forces.memory import MemoryKernel
from hpccg.forces.memory_friction import MemoryFriction
from hpccg.model.friction import PairFrictionTerm
from hpccg.model.plots import Figure, Line, Panel
from hpccg.system.system import System
from hpccg.system.units import Units
from hpccg.targets.motion import Motion

RADIANS_PER_STEP = 0.2  # of the vibration that the memory gives a site


class PairMemoryFriction(Friction):
    """Refining scales each type's kernels. With one type it gives them the shape that its VACF asks for, too."""

    def __init__(
        self, settings: Dynamics, fine: Motion, sites: System, temperature: float, measured: MeasuredMemory
    ) -> None:
        super().__init__(settings, fine, sites, temperature)
        self._measured, self._sites, self._has_memory = measured, sites, settings.method != "dpd"
        self._as_measured = {name: self._on_a_site(name, measured.friction).friction for name in fine.diffusion}
        self._frictions = dict(self._as_measured)

    def _on_a_site(self, name: str, force: MemoryFriction) -> MemoryKernel:
        """The kernel that a site would feel among neighbours at rest."""
        terms = [
            force.kernels[pair][part].terms * np.sqrt([1, 1, share, share])
            for (pair, part), share in self._measured.neighbours[name].items()
            if share > 0 and part in force.kernels.get(pair, ())
        ]
        return MemoryKernel(np.vstack(terms) if terms else [[1.0, 0.0, 0.0, 1e-100]])

    def _with_memory(self) -> MemoryFriction:
        measured, kernels = self._measured.friction, dict[Any, dict[str, MemoryKernel]]()
        for pair, entry in measured.kernels.items():
            scale = math.sqrt(math.prod(self._frictions[name] / self._as_measured[name] for name in pair))
            for part, kernel in entry.items():
                shape = MemoryKernel(self._terms[pair[0]]) if self._terms else kernel
                size = math.sqrt(scale * kernel.friction / shape.friction)
                kernels.setdefault(pair, {})[part] = MemoryKernel(shape.terms * [1, 1, size, size], self._unit)
        return MemoryFriction(kernels, cutoff=measured.around, temperature=self._temperature)

    def term(self) -> PairFrictionTerm:
        friction = self._with_memory()
        return PairFrictionTerm([friction if self._has_memory else friction.markovian(self._sites)])

    def facts(self) -> Any:
        return self._with_memory().settings()

    def _longest_step(self) -> float:
        if not self._has_memory:
            return DAMPING_PER_STEP / max(self._frictions.values())
        return RADIANS_PER_STEP / math.sqrt(
            max(self._on_a_site(name, self._with_memory())(0.0) for name in self._frictions)
        )

    def _corrected(self, coarse: Motion, powers: dict[str, float]) -> list[dict[str, Any]]:
        frictions, terms = super()._corrected(coarse, powers)
        for name in frictions if self._has_memory and len(frictions) == 1 else ():
            used = MemoryKernel(terms[name]) if terms else self._on_a_site(name, self._with_memory())
            terms[name] = self._reshaped(name, used, coarse, powers[name], frictions[name], self._settings.terms or 3)
        return [frictions, terms]

    def _kernel(self, name: str) -> Any:
        return self._on_a_site(name, self._with_memory())(self.fine.time) if self._has_memory else None

    def _described(self, units: Units) -> Account:
        measured, used = self._measured, self._with_memory().kernels
        kernels = {
            key_text(pair): {
                part: {
                    "measured": kernel(measured.time),
                    "model": used[pair][part](measured.time),
                    "terms": used[pair][part].terms,
                }
                for part, kernel in entry.items()
            }
            for pair, entry in measured.friction.kernels.items()
        }
        fit = {"time": measured.time, "measured": measured.measured, "fitted": measured.fitted}
        entries = {"memory": fit | {"cutoff": measured.friction.around, "kernels": kernels}}
        return Account(entries, figures=[self._figure(name, parts, units) for name, parts in kernels.items()])

    def _figure(self, name: str, kernels: dict[str, Any], units: Units) -> Figure:
        measured, time = self._measured, self._measured.time
        lines = {
            f"{part} kernel (1/{units.time}²)": [
                Line(time, kernel["measured"], "measured"),
                Line(time, kernel["model"], "after refining", style="model"),
            ]
            for part, kernel in kernels.items()
        }
        correlations = lines["<ΔF(t) · V(0)>"] = []
        for kind, values in measured.measured.items():
            correlations.append(Line(time, values, f"measured, {kind}"))
            correlations.append(Line(time, measured.fitted[kind], f"from the kernels, {kind}", style="model"))
        lags = float(time[1]), float(time[-1])
        panels = [Panel(f"t ({units.time})", label, each, "log", x_range=lags) for label, each in lines.items()]
        return Figure(f"memory {name}", panels)
