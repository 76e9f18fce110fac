"""Give a model friction between its pairs, which conserves momentum and so carries the viscosity."""

import math
from typing import Any

import numpy as np

from hpccg.fit.fitter import Account
from hpccg.fit.friction.dynamics import Friction
from hpccg.fit.friction.fluctuations import MeasuredFriction
from hpccg.fit.friction.settings import Dynamics
from hpccg.forces.base import fingerprint
from hpccg.forces.friction import FrictionTable, PairFriction
from hpccg.model.friction import PairFrictionTerm
from hpccg.model.plots import Figure, Line, Panel
from hpccg.system.system import System
from hpccg.system.units import Units
from hpccg.targets.motion import Motion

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

    def term(self) -> PairFrictionTerm:
        return PairFrictionTerm([PairFriction(self._tables(), temperature=self._temperature)])

    def facts(self) -> Any:
        return [fingerprint(table.radial, table.transverse) for table in self._tables().values()]

    def _longest_step(self) -> float:
        on_a_site = np.interp(self._measured.plateau[0], self._measured.time, self._measured.running[0])
        return DAMPING_PER_STEP * self._lightest / on_a_site if on_a_site > 0 else math.inf

    def _described(self, units: Units) -> Account:
        measured, pairs, figures = self._measured, {}, []
        across, unit = f"r ({units.length})", f"{units.energy} {units.time}/{units.length}²"
        integral, integral_error = measured.running
        is_plateau = (measured.time >= measured.plateau[0]) & (measured.time <= measured.plateau[1])
        lines = [
            Line(measured.time, integral, "fine system", integral_error),
            Line(measured.time[is_plateau], integral[is_plateau], "plateau", style="model"),
        ]
        plateau = Panel(
            f"upper limit of the integral ({units.time})", f"pair friction on a site ({unit})", lines, "log"
        )
        for pair, table in self._tables().items():
            bins, name, panels = measured.bins[pair], "-".join(pair), []
            tabulated = {"r": table.r, "radial": table.radial, "transverse": table.transverse}
            pairs[name] = {"r": bins["r"], "table": tabulated}
            for part in ("radial", "transverse"):
                values, errors = bins[part]
                pairs[name] |= {part: values, f"{part}_error": errors}
                lines = [
                    Line(bins["r"], values, "measured", errors, "points"),
                    Line(table.r, tabulated[part], "model", style="model"),
                ]
                panels.append(Panel(across, f"{part} friction ({unit})", lines))
            figures.append(Figure(f"friction {name}", [*panels, plateau]))
        running = {"time": measured.time, "value": integral, "value_error": integral_error}
        entries = {"pairs": pairs, "running": running, "plateau": measured.plateau, "langevin": measured.langevin}
        rows = {"Plateau of the friction": "from {:.3g} to {:.3g} ".format(*measured.plateau) + units.time}
        return Account(entries, rows, figures, list(measured.warnings))
