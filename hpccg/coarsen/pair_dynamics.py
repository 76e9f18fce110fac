"""Give a model friction between its pairs, which conserves momentum and so carries the viscosity."""

import math
from typing import Any

import numpy as np

from hpccg.coarsen.dynamics import Dynamics, Friction
from hpccg.coarsen.motion import Motion
from hpccg.fit.fluctuations import MeasuredFriction
from hpccg.forces.base import Force, fingerprint
from hpccg.forces.friction import FrictionTable, PairFriction
from hpccg.system.system import System

DAMPING_PER_STEP = 0.1  # of a site's velocity, by all its pairs


class MeasuredPairFriction(Friction):
    """DPD. Refining, if it is asked for, scales the friction of each type."""

    def __init__(
        self, settings: Dynamics, fine: Motion, sites: System, temperature: float, measured: MeasuredFriction
    ) -> None:
        super().__init__(settings, fine, sites, temperature)
        self._measured, self._frictions = measured, dict.fromkeys(fine.diffusion, 1.0)
        self._lightest = sites.type_masses()[sites.type_counts() > 0].min() * sites.units.energy_per_mv2

    def _tables(self) -> dict[tuple[str, str], FrictionTable]:
        return {
            (a, b): FrictionTable(table.r, scale * table.radial, scale * table.transverse)
            for (a, b), table in self._measured.tables.items()
            for scale in [math.sqrt(self._frictions[a] * self._frictions[b])]
        }

    def forces(self) -> list[Force]:
        return [PairFriction(self._tables(), temperature=self._temperature)]

    def facts(self) -> Any:
        return [fingerprint(table.radial, table.transverse) for table in self._tables().values()]

    def _longest_step(self) -> float:
        on_a_site = np.interp(self._measured.plateau[0], self._measured.time, self._measured.running[0])
        return DAMPING_PER_STEP * self._lightest / on_a_site if on_a_site > 0 else math.inf

    def _described(self) -> dict[str, Any]:
        measured, pairs = self._measured, {}
        for pair, table in self._tables().items():
            bins = measured.bins[pair]
            pairs["-".join(pair)] = {
                "r": bins["r"],
                "table": {"r": table.r, "radial": table.radial, "transverse": table.transverse},
            }
            for name in ("radial", "transverse"):
                pairs["-".join(pair)] |= {name: bins[name][0], f"{name}_error": bins[name][1]}
        running = {"time": measured.time, "value": measured.running[0], "value_error": measured.running[1]}
        return {"pairs": pairs, "running": running, "plateau": measured.plateau, "langevin": measured.langevin}

    def warnings(self, coarse: Motion | None) -> list[str]:
        return self._measured.warnings + super().warnings(coarse)
