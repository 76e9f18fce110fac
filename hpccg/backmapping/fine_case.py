"""The fine run's forces and constraints, for a back-mapped system: as objects, and as a case."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hpccg.backmapping.library.library import DESCRIPTION, Library
from hpccg.dynamics.constraints import Constraints
from hpccg.forces.base import Force
from hpccg.io.files import toml_text
from hpccg.io.section import Section
from hpccg.model.folder import CASE_VERSION, STEPS
from hpccg.model.force_tables import read_force
from hpccg.system.system import DISTANCES, MASSLESS, System

CASE_FILE, SYSTEM_FILE = "case.toml", "system.data"
TIE_FILES = {MASSLESS: "massless.txt", DISTANCES: "distances.txt"}
BREATHING = 1.05  # the most that a box may outgrow the fine run's, and keep its mesh


class FineCase:
    """Collective.

    Attributes:
        forces, constraints: new objects for `system`.
    """

    def __init__(self, library: Library, system: System, folder: Path) -> None:
        """`folder` is the model's fine/, which has the tables of the forces."""
        self._library, self._system = library, system
        self._force_tables = list(map(self._with_mesh_for_box, library.run.forces))
        top = Section(folder / DESCRIPTION, [], (), {"force": self._force_tables})
        self.forces: list[Force] = [
            read_force(table, system.units.name, system.comm, []) for table in top.sections("force")
        ]
        self._held = self._constraints_in_use()
        self.constraints = Constraints(**self._held) if self._held else None

    def _with_mesh_for_box(self, force: dict[str, Any]) -> dict[str, Any]:
        """A mesh that was given stays as fine as it was."""
        from scipy.fft import next_fast_len

        if "mesh" not in force:
            return force
        growth = self._system.box.lengths / self._library.system.lengths
        mesh = [
            points if factor < BREATHING else next_fast_len(math.ceil(points * factor - 1e-6), real=True)
            for points, factor in zip(force["mesh"], growth.tolist(), strict=True)
        ]
        return force | {"mesh": mesh}

    def _constraints_in_use(self) -> dict[str, Any]:
        """Without those of molecules that the system lacks."""
        system, held = self._system, dict(self._library.run.constraints)
        for family in [name for name in ("bonds", "angles") if name in held]:
            names = system.term_types[family]
            counts = system.comm.sum(np.bincount(system.terms(family)[:, 0], minlength=len(names)))
            kept = [name for name in held[family] if counts[names.index(name)]]
            held[family] = {name: held[family][name] for name in kept} if isinstance(held[family], dict) else kept
        if DISTANCES not in system.ties:
            held.pop("distances", None)
        return {key: value for key, value in held.items() if value}

    def text(self, seed: int, notes: list[str]) -> str:
        system, run = self._system, self._library.run
        case: dict[str, Any] = {"format_version": CASE_VERSION, "units": system.units.name, "seed": seed}
        case["system"] = {"file": SYSTEM_FILE, "dimensions": system.box.dimensions, "special": system.special}
        if MASSLESS in system.ties:
            case["system"]["massless"] = TIE_FILES[MASSLESS]
        if self._held:
            case["constraints"] = dict(self._held)
        if "distances" in self._held:
            case["constraints"]["distances"] = TIE_FILES[DISTANCES]
        stage: dict[str, Any] = {"steps": STEPS, "dt": run.dt}
        if run.thermostat:
            stage["thermostat"] = run.thermostat
        case |= {"force": self._force_tables, "stage": [stage]}
        case["output"] = {"thermo": {"file": "thermo.csv", "every": 100}}
        comments = ["Back-mapped atoms, with the forces of the fine run, at constant volume.", *notes]
        printable = ["".join(letter if letter.isprintable() else "?" for letter in each) for each in comments]
        return "".join(f"# {each}\n" for each in printable) + toml_text(case)
