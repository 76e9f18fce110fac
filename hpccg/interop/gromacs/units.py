"""The units of GROMACS, in those of a case."""

from hpccg.system.units import STORED_UNITS

LENGTH = STORED_UNITS["gromacs"]["position"]
TIME = STORED_UNITS["gromacs"]["time"]
ENERGY = STORED_UNITS["gromacs"]["energy"]
STIFFNESS = ENERGY / LENGTH**2
PRESSURE = 1 / 1.01325
