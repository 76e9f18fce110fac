"""Relax placed fragments into a fine system whose sites stay where they are. Everything here is collective.

The scheme follows Wassenaar, Pluhackova, Böckmann, Marrink and Tieleman, J. Chem. Theory Comput. 10, 676 (2014).
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hpccg.backmapping.atoms.assembly import Assembly
from hpccg.backmapping.atoms.blueprint import SPRINGS, STEREO
from hpccg.backmapping.atoms.restraints import (
    CentreRestraint,
    Centres,
    ShapeSprings,
    SoftCore,
    StereoRestraint,
    inverted_atoms,
)
from hpccg.backmapping.atoms.rings import threaded_atoms
from hpccg.backmapping.library.library import Library
from hpccg.dynamics.constraints import Constraints
from hpccg.dynamics.gyration import GyrationSpring
from hpccg.dynamics.minimize import minimize
from hpccg.dynamics.thermostats import Langevin
from hpccg.errors import SimulationError
from hpccg.forces.base import Force
from hpccg.parallel.messages import log
from hpccg.parallel.tables import smallest
from hpccg.simulation import Simulation
from hpccg.system.system import System

ANGULAR = ("angles", "dihedrals", "impropers", "crossterms")
SPRING, HELD_SPRING, CORE, STEREO_WALL = 200.0, 1000.0, 100.0, 2000.0  # strengths, in kT
LOOSE, TIGHT = 1 / 20, 1 / 50  # the thermal width of a centre along each axis, in spacings
MOST_PHASE = 0.5  # that a centre may swing through in a step
RING_SIZES = (0.3, 0.65)  # to which the rings are shrunk at first, so that bonds slide off them
SHAPING_STEPS, MINIMISING_STEPS, RAMP_STEPS = 40, 120, 50
RAMP = (0.1, 0.25, 0.5)  # shares of the time step
RAMP_TAU, TAU = 20, 200  # of the thermostat, in steps
MOST_DRAWS = 12


def _core_reaches(closest: NDArray) -> NDArray:
    """As close as each pair of types came. Rare types never met, so the closest partners of each set a bound."""
    own = closest.min(axis=1)
    return np.minimum(closest, 1.5 * np.maximum.outer(own, own)).clip(1e-3 * closest.max(), None)


class Relaxation:
    """Acts on `system` in place. `forces` and `constraints` are the fine run's."""

    def __init__(
        self,
        system: System,
        assembly: Assembly,
        library: Library,
        forces: Sequence[Force],
        constraints: Constraints | None,
    ) -> None:
        self._system, self._assembly, self._library = system, assembly, library
        self._forces, self._constraints = list(forces), constraints
        self._kt = system.units.boltzmann * library.run.temperature
        self.redrawn = 0  # how many times faulty fragments were replaced

    def _restraints(self, width: float) -> list[Force]:
        restraints: list[Force] = [CentreRestraint(self._kt / width**2)]
        if STEREO in self._system.particles:
            restraints.append(StereoRestraint(STEREO_WALL * self._kt))
        return restraints

    def _springs(self, strengths: NDArray, ring_size: float = 1.0) -> list[Force]:
        """What holds the molecules together in a minimisation, in place of their constraints."""
        springs, forces = self._assembly.springs, list[Force]()
        if SPRINGS in self._system.particles and strengths.any():
            lengths = springs.lengths * np.where(springs.are_in_rings, ring_size, 1.0)
            forces.append(ShapeSprings(strengths * self._kt, lengths, springs.lengths.mean()))
        if self._constraints and (radius := self._constraints.gyration):
            forces.append(GyrationSpring(radius, SPRING * self._kt / (radius**2 * self._system.type_masses().mean())))
        return forces

    def _soft_core(self) -> Force:
        reaches, types = _core_reaches(self._library.closest), self._system.types
        coefficients = {
            (types[a], types[b]): {"height": CORE * self._kt, "reach": reaches[a, b], "cutoff": reaches[a, b]}
            for a, b in itertools.combinations_with_replacement(range(len(types)), 2)
        }
        return SoftCore(coefficients, cutoff=float(reaches.max()))

    def _minimise(self, forces: Sequence[Force], steps: int) -> None:
        spacing = self._assembly.spacing
        held = [*forces, *self._restraints(LOOSE * spacing)]
        minimize(self._system, held, tolerance=self._kt / spacing, steps=steps)

    def _untangle(self) -> None:
        """With bonded terms alone, and then with soft cores too. No force of these can be infinite."""
        springs = self._assembly.springs
        strengths = np.where(springs.are_held, HELD_SPRING, SPRING)
        angular, core = [force for force in self._forces if force.family in ANGULAR], self._soft_core()
        self._minimise([*self._springs(strengths), *angular], SHAPING_STEPS)
        for size in RING_SIZES if springs.are_in_rings.any() else ():
            self._minimise([*self._springs(strengths, size), *angular, core], MINIMISING_STEPS)
        self._minimise([*self._springs(strengths), *angular, core], MINIMISING_STEPS)

    def _faulty_atoms(self) -> NDArray:
        return np.union1d(inverted_atoms(self._system), threaded_atoms(self._system, self._assembly.rings))

    def _fault(self, atoms: NDArray) -> SimulationError:
        return SimulationError(
            f"atom {smallest(self._system.comm, atoms)} has the wrong hand, is cis for trans, or is where a bond "
            "passes through a ring, which no run would repair. The sites there are probably in a shape that the atoms "
            "cannot take. Try another --seed or frame, or give the model the angles and dihedrals of its sites."
        )

    def minimise(self) -> None:
        """Fragments that end up inverted or threaded are drawn again."""
        comm = self._system.comm
        self._untangle()
        while comm.any(len(faulty := self._faulty_atoms())):
            if self.redrawn == MOST_DRAWS:
                raise self._fault(faulty)
            self.redrawn += 1
            log.info("drawing the fragments again that are inverted, or have a bond through a ring")
            self._assembly.redraw(self._system, faulty, self.redrawn)
            self._untangle()
        strengths = np.where(self._assembly.springs.are_held, HELD_SPRING, 0.0)
        self._minimise([*self._forces, *self._springs(strengths)], MINIMISING_STEPS)

    def _width_in_a_run(self) -> float:
        """As tight as the time step allows the lightest site."""
        system, centres = self._system, Centres(self._system)
        lightness = centres.weights[:, 0] / system.inertia()[centres.rows]  # it bounds 1 / M = Σ c² / m
        fastest = system.comm.max(float(lightness.max(initial=0.0))) * self._kt / system.units.energy_per_mv2
        return max(TIGHT * self._assembly.spacing, fastest**0.5 * self._library.run.dt / MOST_PHASE)

    def run(self, steps: int, seed: int) -> None:
        """Warm up with a growing time step, and then take so many full ones."""
        system, run = self._system, self._library.run
        system.draw_velocities(run.temperature, seed)
        forces = [*self._forces, *self._restraints(self._width_in_a_run())]
        simulation = Simulation(system, forces, constraints=self._constraints, seed=seed)
        for share in RAMP:
            simulation.dt, simulation.label = share * run.dt, "warming up"
            simulation.thermostat = Langevin(run.temperature, RAMP_TAU * simulation.dt)
            simulation.run(RAMP_STEPS)
        simulation.dt, simulation.label = run.dt, "relaxing on the sites"
        simulation.thermostat = Langevin(run.temperature, TAU * run.dt)
        simulation.run(steps)
        if system.comm.any(len(faulty := self._faulty_atoms())):
            raise self._fault(faulty)
