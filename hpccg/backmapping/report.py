"""How far back-mapped atoms are from their sites, and how their energy and RDFs compare with the fine run's."""

import math
from dataclasses import dataclass, field

import numpy as np

from hpccg.backmapping.atoms.restraints import Centres
from hpccg.backmapping.library.measures import Measured
from hpccg.system.system import System

ERRORS = 3.0  # standard errors, within which two energies agree
NOISES = 2.0  # times their noise, within which two RDFs do
FAR = 0.1  # spacings


@dataclass
class Distance:
    """Of the centres of the atoms from their sites."""

    rms: float
    largest: float
    spacing: float


@dataclass
class RdfDifference:
    """Root mean squares over the bins: of the difference of two RDFs, and of its standard error."""

    rms: float
    noise: float


def distance_from_sites(system: System, sites: int, spacing: float) -> Distance:
    """Collective."""
    centres, comm = Centres(system), system.comm
    squares = (centres.offsets() ** 2).sum(axis=1)
    mean = comm.sum(float(centres.weights[:, 0] @ squares)) / sites
    return Distance(math.sqrt(mean), math.sqrt(comm.max(float(squares.max(initial=0.0)))), spacing)


def rdf_differences(fine: Measured, atoms: Measured) -> dict[str, RdfDifference]:
    differences = {}
    for pair in (pair for pair in fine.rdfs if pair in atoms.rdfs):
        squares = np.subtract(fine.rdfs[pair], atoms.rdfs[pair]) ** 2
        variances = np.square(fine.rdf_errors[pair]) + np.square(atoms.rdf_errors[pair])
        differences[pair] = RdfDifference(math.sqrt(squares.mean()), math.sqrt(variances.mean()))
    return differences


@dataclass
class Report:
    """The contents of report.json.

    Attributes:
        molecules: the name and count of each run of like molecules, in order, if the molecules have names.
        stereo_elements, rings: how many were checked.
        redrawn: how many times faulty fragments were replaced.
        fine, atoms: the fine run, and a free run of the result. Either is None if it was not measured.
        unlike: the reasons for which the two need not agree.
    """

    size: int
    distance: Distance
    molecules: list[tuple[str, int]]
    stereo_elements: int
    rings: int
    redrawn: int
    fine: Measured | None
    atoms: Measured | None
    unlike: list[str]
    warnings: list[str]
    rdf_differences: dict[str, RdfDifference] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        if self.distance.rms > FAR * self.distance.spacing:
            self.warnings.append(
                "the atoms are more than a tenth of the spacing from their sites, so those are in shapes that the "
                "atoms cannot take. Check the model's verdict, and equilibrate the sites with it."
            )
        if not (self.fine and self.atoms):
            return
        self.rdf_differences = rdf_differences(self.fine, self.atoms)
        missed = [f"the RDF {pair}" for pair, each in self.rdf_differences.items() if each.rms > NOISES * each.noise]
        if abs(self.fine.energy - self.atoms.energy) > ERRORS * math.hypot(
            self.fine.energy_error, self.atoms.energy_error
        ):
            missed.insert(0, "the energy")
        if missed and not self.unlike:
            self.warnings.append(
                f"these differ from the fine run's by more than their errors: {', '.join(missed)}. Raise --steps, or "
                "equilibrate with case.toml before you measure anything."
            )

    def lines(self) -> list[str]:
        distance = self.distance
        lines = [
            f"The centres of the {self.size} atoms are {distance.rms:.3g} from their sites (rms), and at most "
            f"{distance.largest:.3g}: {distance.rms / distance.spacing:.3f} and "
            f"{distance.largest / distance.spacing:.3f} of the spacing."
        ]
        if self.stereo_elements:
            lines.append("Every chiral centre and planar bond is as in a molecule of the fine run.")
        if self.rings:
            lines.append(f"No bond passes through any of the {self.rings} rings.")
        for name, each in (("fine run", self.fine), ("back-mapped", self.atoms)):
            if each:
                lines.append(
                    f"  potential energy of an atom, {name + ':':13}{each.energy:.5g} ± {each.energy_error:.2g}"
                )
        for pair, difference in self.rdf_differences.items():
            lines.append(f"  RDF {pair}: differs by {difference.rms:.3f} (rms), with a noise of {difference.noise:.3f}")
        if self.unlike and self.fine and self.atoms:
            lines.append(f"These need not agree, since {', and '.join(self.unlike)}.")
        return lines
