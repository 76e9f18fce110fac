"""What is measured on the sites, in the fine system and again in the run of the model."""

import math
from typing import Any

import numpy as np

from hpccg.errors import InputError
from hpccg.fit.base import ForceFit
from hpccg.observe.base import Observer, show
from hpccg.observe.structure import RDF, BondLengths, TermAngles
from hpccg.system.system import System

BINS = 80


class Structure(Observer):
    """RDFs and distributions of the terms. `ranges` are for pairs, for bonds or None, and the other families."""

    by_slice = True

    def __init__(self, ranges: list[Any]) -> None:
        self.ranges = ranges
        self.rdf = RDF(ranges[0], BINS)
        self.terms: dict[str, Any] = {"bonds": BondLengths(ranges[1], BINS)} if ranges[1] else {}
        self.terms |= {family: TermAngles(family) for family in ranges[2]}
        self._parts = [self.rdf, *self.terms.values()]

    def observe(self, frame: System) -> None:
        for part in self._parts:
            part.observe(frame)

    def settings(self) -> dict[str, Any]:
        return {"ranges": self.ranges}

    def state(self) -> dict[str, Any]:
        return {"parts": [part.state() for part in self._parts]}

    def restore(self, state: dict[str, Any]) -> None:
        for part, saved in zip(self._parts, state["parts"], strict=True):
            part.restore(saved)


class Sampler(Observer):
    """Feeds the fit, and measures what the model is judged against. Its ranges come from the first frame."""

    def __init__(self, fit: ForceFit, rdf_cutoff: float | None, needs_masses: bool, needs_temperature: bool) -> None:
        self.fit, self._rdf_cutoff = fit, rdf_cutoff
        self._needs_masses, self._needs_temperature = needs_masses, needs_temperature
        self.structure: Structure | None = None
        self._temperatures = [0.0, 0]  # their sum and their number

    def observe(self, frame: System) -> None:
        if self._needs_masses or frame.units.name == "lj":
            frame.require_masses()
        if "velocity" in frame.particles and frame.has_masses() and (kinetic := frame.kinetic_energy()):
            self._temperatures[0] += 2 * kinetic / (frame.box.dimensions * frame.size * frame.units.boltzmann)
            self._temperatures[1] += 1
        elif self._needs_temperature and not self.structure:
            raise InputError(
                "coarsen.temperature is needed, since the frames have no velocities and masses to take it from. Add it."
            )
        show(self.fit, frame)
        if not self.structure:
            # Short of half the box, which may shrink a little in a trajectory from constant pressure.
            reach = self._rdf_cutoff or min(
                1.25 * self.fit.choose_grid(frame), float(f"{0.95 * frame.box.half_width:.6g}")
            )
            self.structure = Structure(
                [
                    reach,
                    self.fit.longest_bond(),
                    [family for family in self.fit.sums["term_types"] if family != "bonds"],
                ]
            )
        show(self.structure, frame)

    @property
    def temperature(self) -> float | None:
        """The mean kinetic temperature of the sites."""
        total, count = self._temperatures
        return total / count if count else None

    def settings(self) -> dict[str, Any]:
        return self.fit.settings() | {"rdf_cutoff": self._rdf_cutoff}

    def state(self) -> dict[str, Any]:
        structure = self.structure and {"ranges": self.structure.ranges} | self.structure.state()
        return {"fit": self.fit.state(), "structure": structure, "temperatures": self._temperatures}

    def restore(self, state: dict[str, Any]) -> None:
        self.fit.restore(state["fit"])
        self._temperatures = state["temperatures"]
        if state["structure"]:
            self.structure = Structure(state["structure"]["ranges"])
            self.structure.restore(state["structure"])


def sampling_interval(system: System, dt: float, temperature: float | None) -> int:
    """The steps that a particle at the thermal speed takes to cover a tenth of the spacing. Collective."""
    units, dimensions = system.units, system.box.dimensions
    mass = system.comm.sum(float(system.require_masses().sum()))
    if temperature:
        energy = dimensions * system.size * units.boltzmann * temperature
    else:
        energy = 2 * system.kinetic_energy() if "velocity" in system.particles else 0.0
    speed = math.sqrt(energy / (mass * units.energy_per_mv2))
    steps = 0.1 * system.spacing / (speed * dt) if speed else 10
    return int(float(f"{np.clip(steps, 1, 1000):.1g}"))
