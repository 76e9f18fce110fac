"""The targets that every model is judged by, in the order of the report."""

from hpccg.targets.chain_size import ChainSize
from hpccg.targets.distributions import Angles, Bonds, Dihedrals, Impropers, RadialDistributions
from hpccg.targets.dynamics import CentreDiffusion, VelocityCorrelation, Viscosity
from hpccg.targets.pressure import Pressure
from hpccg.targets.profile import DensityProfile
from hpccg.targets.target import Target

USUAL: tuple[type[Target], ...] = (
    RadialDistributions,
    Bonds,
    Angles,
    Dihedrals,
    Impropers,
    ChainSize,
    DensityProfile,
    Pressure,
    VelocityCorrelation,
    CentreDiffusion,
    Viscosity,
)
