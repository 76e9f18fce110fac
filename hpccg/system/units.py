"""Unit systems, with the constants of LAMMPS so that its coefficients carry over unchanged."""

from dataclasses import dataclass

from hpccg.errors import one_of

KILOJOULES_PER_KILOCALORIE = 4.184


@dataclass(frozen=True)
class Units:
    name: str
    boltzmann: float
    energy_per_mv2: float  # mass * velocity² in energy units
    pressure_per_density: float  # energy / volume in pressure units
    coulomb: float  # charge² / length in energy units
    hbar: float  # energy * time
    skin: float
    length: str
    energy: str
    time: str
    pressure: str
    temperature: str


LJ = Units("lj", 1.0, 1.0, 1.0, 1.0, 1.0, 0.3, "σ", "ε", "τ", "ε/σ³", "ε/k")
REAL = Units(
    "real", 0.0019872067, 48.88821291**2, 68568.415, 332.06371, 15.178730, 2.0, "Å", "kcal/mol", "fs", "atm", "K"
)
_BY_NAME = {units.name: units for units in (LJ, REAL)}


def units_named(name: str) -> Units:
    return _BY_NAME[one_of("units", name, _BY_NAME)]


KILOCALORIES_PER_ELECTRONVOLT = 23.060547830619
_ASE_TIME = 10.180505671156723  # in fs


def _to_real(length: float, time: float, energy: float) -> dict[str, float]:
    return {"position": length, "time": time, "velocity": length / time, "force": energy / length, "energy": energy}


# What other programs store, in Å, fs and kcal/mol.
STORED_UNITS = {
    "real": _to_real(1.0, 1.0, 1.0),
    "metal": _to_real(1.0, 1000.0, KILOCALORIES_PER_ELECTRONVOLT),
    "gromacs": _to_real(10.0, 1000.0, 1 / KILOJOULES_PER_KILOCALORIE),
    "ase": _to_real(1.0, _ASE_TIME, KILOCALORIES_PER_ELECTRONVOLT),
}
