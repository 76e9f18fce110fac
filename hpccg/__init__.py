"""Parallel molecular dynamics that turns a fine-grained system into a checked coarse-grained model."""

from hpccg.auxiliary.result import FieldResult
from hpccg.auxiliary.theory import FieldTheory
from hpccg.coarsen.check import Check
from hpccg.coarsen.dynamics import Dynamics
from hpccg.coarsen.pipeline import CoarseGrained, coarse_grain
from hpccg.dynamics.barostat import Barostat
from hpccg.dynamics.constraints import Constraints
from hpccg.dynamics.fields.held import FlowField, TemperatureField
from hpccg.dynamics.flows import MomentumSwap, Poiseuille, Shear
from hpccg.dynamics.gle import GLE
from hpccg.dynamics.minimize import minimize, push_off
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.dynamics.thermostats import Bussi, Langevin, NoseHoover
from hpccg.errors import HpccgError, InputError, SimulationError, Stopped
from hpccg.fit.boltzmann import BoltzmannInversion
from hpccg.fit.fluctuations import MeasuredFriction, PairFluctuations
from hpccg.fit.force_matching import ForceMatching
from hpccg.fit.kernel import KernelFit, fit_kernel
from hpccg.fit.mean_force import MeanForce
from hpccg.fit.model import Model, kullback_leibler
from hpccg.fit.pair_memory import MeasuredMemory, PairMemory
from hpccg.fit.refinement import Refinement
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
from hpccg.io.checkpoint import Checkpoint
from hpccg.io.friction_file import read_friction, write_friction
from hpccg.io.h5md_writer import TrajectoryWriter
from hpccg.io.kernel_file import read_kernel, write_kernel
from hpccg.io.lammps_table import read_table, write_table
from hpccg.io.output import ThermoLog
from hpccg.io.reading import read
from hpccg.io.series import read_distribution
from hpccg.io.writing import write
from hpccg.mapping.base import IdentityMapping
from hpccg.mapping.groups import GroupMapping
from hpccg.mapping.molecules import MoleculeMapping
from hpccg.mapping.smeared import SmearedMapping
from hpccg.mapping.voronoi.mapping import VoronoiMapping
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
from hpccg.system.box import Box
from hpccg.system.builders import build_chains, build_clusters, build_lattice, build_stars
from hpccg.system.packing import build_molecules
from hpccg.system.replicate import replicate
from hpccg.system.rings import slices_of
from hpccg.system.system import System, Thermo
from hpccg.trajectory import Trajectory
from hpccg.version import __version__

__all__ = [
    "Accumulator",
    "AnglePotential",
    "AngleTable",
    "Barostat",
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
    "Shear",
    "Simulation",
    "SimulationError",
    "SmearedMapping",
    "Stopped",
    "StressCorrelation",
    "System",
    "Table",
    "TemperatureField",
    "TermAngles",
    "Thermo",
    "ThermoLog",
    "ThreeBody",
    "Trajectory",
    "TrajectoryWriter",
    "VoronoiMapping",
    "WCA",
    "__version__",
    "build_chains",
    "build_clusters",
    "build_lattice",
    "build_molecules",
    "build_stars",
    "coarse_grain",
    "fit_kernel",
    "kullback_leibler",
    "minimize",
    "push_off",
    "read",
    "read_distribution",
    "read_friction",
    "read_kernel",
    "read_table",
    "replicate",
    "show_messages",
    "slices_of",
    "write",
    "write_friction",
    "write_kernel",
    "write_table",
]
