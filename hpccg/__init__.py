"""Parallel molecular dynamics that turns a fine-grained system into a checked coarse-grained model."""

from hpccg.backmapping.job import backmap
from hpccg.building.job import build_from_model
from hpccg.case.from_openmm import import_openmm
from hpccg.coarsen.pipeline import CoarseGrained, coarse_grain
from hpccg.dynamics.barostat import Barostat
from hpccg.dynamics.constraints import Constraints
from hpccg.dynamics.fields.held import FlowField, TemperatureField
from hpccg.dynamics.flows import BodyForce, MomentumSwap, Poiseuille, Shear
from hpccg.dynamics.gle import GLE
from hpccg.dynamics.minimize import minimize, push_off
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.dynamics.thermostats import Bussi, Langevin, NoseHoover
from hpccg.errors import HpccgError, InputError, SimulationError, Stopped
from hpccg.field_theory.result import FieldResult
from hpccg.field_theory.theory import FieldTheory
from hpccg.fit.charges import SiteCharges
from hpccg.fit.entropy.fitter import RelativeEntropy
from hpccg.fit.fitter import Fitter
from hpccg.fit.friction.fluctuations import MeasuredFriction, PairFluctuations
from hpccg.fit.friction.kernel import KernelFit, fit_kernel
from hpccg.fit.friction.pair_memory import MeasuredMemory, PairMemory
from hpccg.fit.friction.settings import Dynamics
from hpccg.fit.runner import Check
from hpccg.fit.structure.boltzmann import BoltzmannInversion
from hpccg.fit.structure.force_matching import ForceMatching
from hpccg.fit.structure.mean_force import MeanForce
from hpccg.fit.structure.refinement import Refinement
from hpccg.forces.angular import (
    AnglePotential,
    CvffImproper,
    DihedralPotential,
    HarmonicAngle,
    HarmonicDihedral,
    HarmonicImproper,
    OplsDihedral,
)
from hpccg.forces.bond import BondPotential, Fene, HarmonicBond
from hpccg.forces.coulomb import Ewald
from hpccg.forces.density import LocalDensity
from hpccg.forces.friction import DPD, FrictionTable, PairFriction
from hpccg.forces.lennard_jones import WCA, LennardJones
from hpccg.forces.memory import MemoryKernel
from hpccg.forces.memory_friction import MemoryFriction
from hpccg.forces.pair import PairPotential
from hpccg.forces.pme import PME
from hpccg.forces.table import AngleTable, BondTable, DihedralTable, ImproperTable, PairTable, Table
from hpccg.forces.three_body import ThreeBody
from hpccg.forces.walls import Wall
from hpccg.interop.votca.mapping import VotcaMapping
from hpccg.io.checkpoint.checkpoint import Checkpoint
from hpccg.io.formats.h5md_writer import TrajectoryWriter
from hpccg.io.formats.reading import read
from hpccg.io.formats.writing import write
from hpccg.io.output import ThermoLog
from hpccg.io.tables.friction_file import read_friction, write_friction
from hpccg.io.tables.kernel_file import read_kernel, write_kernel
from hpccg.io.tables.lammps_table import read_table, write_table
from hpccg.io.tables.series import read_distribution
from hpccg.io.tables.ties_file import read_distances, read_massless_sites
from hpccg.mapping.auto import AutoMapping
from hpccg.mapping.base import IdentityMapping
from hpccg.mapping.groups import GroupMapping
from hpccg.mapping.molecules import MoleculeMapping
from hpccg.mapping.smeared import SmearedMapping
from hpccg.mapping.voronoi.mapping import VoronoiMapping
from hpccg.model.divergence import kullback_leibler
from hpccg.model.model import Model
from hpccg.model.term import LinearTerm, Term
from hpccg.observe.base import Accumulator
from hpccg.observe.correlations import Correlations, StressCorrelation
from hpccg.observe.density import LocalDensities
from hpccg.observe.orientation import NeighbourAngles, Orientations
from hpccg.observe.pressure import MeanPressure
from hpccg.observe.profile import Profile
from hpccg.observe.quantum import ImaginaryTime, QuantumEnergy
from hpccg.observe.structure import RDF, BondLengths, TermAngles
from hpccg.observe.viscosity import FlowViscosity
from hpccg.parallel.messages import show_messages
from hpccg.simulation import Simulation
from hpccg.states.state import State
from hpccg.system.box import Box
from hpccg.system.builders import build_chains, build_clusters, build_lattice, build_stars
from hpccg.system.packing import build_molecules
from hpccg.system.replicate import replicate
from hpccg.system.rings import slices_of
from hpccg.system.system import System, Thermo
from hpccg.targets.target import Target
from hpccg.trajectory import Trajectory
from hpccg.version import __version__

__all__ = [
    "Accumulator",
    "AnglePotential",
    "AngleTable",
    "AutoMapping",
    "Barostat",
    "BodyForce",
    "BoltzmannInversion",
    "BondLengths",
    "BondPotential",
    "BondTable",
    "Box",
    "Bussi",
    "Check",
    "Checkpoint",
    "CoarseGrained",
    "Constraints",
    "Correlations",
    "CvffImproper",
    "DPD",
    "DihedralPotential",
    "DihedralTable",
    "Dynamics",
    "Ewald",
    "Fene",
    "FieldResult",
    "FieldTheory",
    "Fitter",
    "FlowField",
    "FlowViscosity",
    "ForceMatching",
    "FrictionTable",
    "GLE",
    "GroupMapping",
    "HarmonicAngle",
    "HarmonicBond",
    "HarmonicDihedral",
    "HarmonicImproper",
    "HpccgError",
    "IdentityMapping",
    "ImaginaryTime",
    "ImproperTable",
    "InputError",
    "KernelFit",
    "Langevin",
    "LennardJones",
    "LinearTerm",
    "LocalDensities",
    "LocalDensity",
    "MeanForce",
    "MeanPressure",
    "MeasuredFriction",
    "MeasuredMemory",
    "MemoryFriction",
    "MemoryKernel",
    "Model",
    "MoleculeMapping",
    "MomentumSwap",
    "NeighbourAngles",
    "NoseHoover",
    "OplsDihedral",
    "Orientations",
    "PME",
    "PairFluctuations",
    "PairFriction",
    "PairMemory",
    "PairPotential",
    "PairTable",
    "PathIntegral",
    "Poiseuille",
    "Profile",
    "QuantumEnergy",
    "RDF",
    "Refinement",
    "RelativeEntropy",
    "Shear",
    "Simulation",
    "SiteCharges",
    "SimulationError",
    "SmearedMapping",
    "State",
    "Stopped",
    "StressCorrelation",
    "System",
    "Table",
    "Target",
    "TemperatureField",
    "Term",
    "TermAngles",
    "Thermo",
    "ThermoLog",
    "ThreeBody",
    "Trajectory",
    "TrajectoryWriter",
    "VoronoiMapping",
    "VotcaMapping",
    "WCA",
    "Wall",
    "__version__",
    "backmap",
    "build_chains",
    "build_clusters",
    "build_from_model",
    "build_lattice",
    "build_molecules",
    "build_stars",
    "coarse_grain",
    "fit_kernel",
    "import_openmm",
    "kullback_leibler",
    "minimize",
    "push_off",
    "read",
    "read_distances",
    "read_distribution",
    "read_friction",
    "read_kernel",
    "read_massless_sites",
    "read_table",
    "replicate",
    "show_messages",
    "slices_of",
    "write",
    "write_friction",
    "write_kernel",
    "write_table",
]
