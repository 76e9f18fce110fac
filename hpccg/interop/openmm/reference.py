"""The energies and the forces that OpenMM's Reference platform finds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpccg.interop.importing.notes import Place
from hpccg.interop.openmm.forces import Force
from hpccg.interop.openmm.nonbonded import EWALD, PME
from hpccg.interop.openmm.source import ENERGY, LENGTH, Source, openmm, plain, vectors

# The roles of the forces in each part of the energy. A Urey-Bradley term is a bond there and an angle here.
PARTS = {
    "bonds and angles": ("bonds", "angles"),
    "torsions": ("periodic torsions", "RB torsions", "impropers"),
    "CMAP": ("CMAP",),
    "nonbonded": ("nonbonded", "LJ table", "LJ table of roots", "1-4 pairs"),
}
LARGE_SYSTEM = 20_000  # particles, for which the finest mesh would take gigabytes


class Evaluation(NamedTuple):
    """In the units of a case. The `positions` have the virtual sites in place, and those have no force."""

    program: str
    energies: dict[str, float]
    forces: NDArray
    positions: NDArray


def _grouped_copy(source: Source, forces: dict[str, list[Force]]) -> "openmm.System":
    """With a force group for each part, and a mesh that is fine enough to compare with."""
    system = openmm.XmlSerializer.clone(source.system)
    for group, roles in enumerate(PARTS.values()):
        for force in (force for role in roles for force in forces[role]):
            native = system.getForce(force.index)
            native.setForceGroup(group)
            if force.role == "nonbonded":
                native.setReciprocalSpaceForceGroup(-1)
            if force.role == "nonbonded" and native.getNonbondedMethod() in (EWALD, PME):
                native.setNonbondedMethod(PME)
                native.setPMEParameters(0.0, 0, 0, 0)
                native.setEwaldErrorTolerance(1e-5 if system.getNumParticles() > LARGE_SYSTEM else 1e-6)
    system.setDefaultPeriodicBoxVectors(*source.cell())
    return system


def evaluate(source: Source, forces: dict[str, list[Force]]) -> Evaluation:
    try:
        system = _grouped_copy(source, forces)
        context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("Reference"))
        context.setPositions(source.positions)
        context.computeVirtualSites()
        states = {
            name: context.getState(getEnergy=True, getForces=True, getPositions=True, groups={group})
            for group, name in enumerate(PARTS)
        }
    except openmm.OpenMMException as error:
        raise Place(source.file).error(f"OpenMM cannot evaluate it: {error}") from None
    total = np.sum([vectors(state.getForces(asNumpy=True)) for state in states.values()], axis=0)
    total[[system.isVirtualSite(k) for k in range(len(total))]] = 0.0
    return Evaluation(
        f"OpenMM {openmm.__version__}",
        {name: ENERGY * plain(state.getPotentialEnergy()) for name, state in states.items()},
        ENERGY / LENGTH * total,
        LENGTH * vectors(states["nonbonded"].getPositions(asNumpy=True)),
    )
