"""Sort the forces of a System by what they are, and refuse those that a case cannot hold."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hpccg.interop.importing.notes import Notes, Place
from hpccg.interop.openmm.source import Source, plain

_NUMBER = r"([0-9.]+(?:e[+-]?\d+)?)"
_PI = r"3\.14159\d*"
_ROLES = {
    "HarmonicBondForce": "bonds",
    "HarmonicAngleForce": "angles",
    "PeriodicTorsionForce": "periodic torsions",
    "RBTorsionForce": "RB torsions",
    "CMAPTorsionForce": "CMAP",
    "NonbondedForce": "nonbonded",
    "MonteCarloBarostat": "barostat",
    "MonteCarloAnisotropicBarostat": "barostat",
    "MonteCarloMembraneBarostat": "barostat",
    "MonteCarloFlexibleBarostat": "barostat",
    "AndersenThermostat": "thermostat",
    "CMMotionRemover": "drift",
}
# What OpenMM's readers of CHARMM and AMBER files write, as the class, the role, the parameters and the energy.
_CUSTOM_ROLES = [
    ("CustomTorsionForce", "impropers", ["k", "theta0"], r"k\*\(theta-theta0\)\^2"),
    (
        "CustomTorsionForce",
        "impropers",
        ["k", "theta0"],
        rf"k\*min\(dtheta,2\*(?:pi|{_PI})-dtheta\)\^2;dtheta=abs\(theta-theta0\)(?:;pi={_PI})?",
    ),
    ("CustomNonbondedForce", "LJ table", ["type"], r"acoef\(type1,type2\)/r\^12-bcoef\(type1,type2\)/r\^6"),
    (
        "CustomNonbondedForce",
        "LJ table of roots",
        ["type"],
        r"\(a/r6\)\^2-b/r6;r6=r\^6;a=acoef\(type1,type2\);b=bcoef\(type1,type2\)",
    ),
    ("CustomBondForce", "1-4 pairs", ["sigma", "epsilon"], rf"{_NUMBER}\*epsilon\*\(\(sigma/r\)\^12-\(sigma/r\)\^6\)"),
]
_COUNTS = ("getNumBonds", "getNumAngles", "getNumTorsions", "getNumParticles")


@dataclass
class Force:
    """A force of OpenMM. `factor` is the number that stands before the formula of 1-4 pairs."""

    native: Any
    index: int
    role: str
    place: Place
    factor: float = 1.0

    @property
    def title(self) -> str:
        kind, name = type(self.native).__name__, self.native.getName()
        return kind if name == kind else f"{kind} {name!r}"

    def rows(self, what: str) -> Iterator[list[Any]]:
        """The parameters of each "Bond", "Particle" and so on, as plain numbers."""
        parameters = getattr(self.native, f"get{what}Parameters")
        for k in range(getattr(self.native, f"getNum{what}s")()):
            yield list(map(plain, parameters(k)))


def _parameter_names(native: Any) -> list[str]:
    what = {"CustomTorsionForce": "Torsion", "CustomBondForce": "Bond"}.get(type(native).__name__, "Particle")
    count = getattr(native, f"getNumPer{what}Parameters")()
    return [getattr(native, f"getPer{what}ParameterName")(k) for k in range(count)]


def _recognise(force: Force) -> None:
    for kind, role, parameters, pattern in _CUSTOM_ROLES:
        if type(force.native).__name__ == kind and _parameter_names(force.native) == parameters:
            expression = re.sub(r"\s", "", force.native.getEnergyFunction()).rstrip(";")
            if match := re.fullmatch(pattern, expression):
                force.role, force.factor = role, float(match[1]) if match.groups() else 1.0


def _reason(native: Any) -> str:
    if "GB" in type(native).__name__:
        return "implicit solvent is not supported"
    if hasattr(native, "getEnergyFunction"):
        return f"its energy `{native.getEnergyFunction()[:120]}` is not supported"
    return "it is not supported"


def sorted_forces(source: Source, notes: Notes) -> dict[str, list[Force]]:
    """By their roles."""
    roles: dict[str, list[Force]] = {role: [] for role in [*_ROLES.values(), *(row[1] for row in _CUSTOM_ROLES)]}
    integrated = source.integrator.getIntegrationForceGroups() if source.integrator else -1
    for index, native in enumerate(source.system.getForces()):
        force = Force(native, index, _ROLES.get(type(native).__name__, ""), source.place_of(index))
        _recognise(force)
        counts = [getattr(native, name)() for name in _COUNTS if hasattr(native, name)]
        if counts and not any(counts):
            continue
        if not integrated >> native.getForceGroup() & 1:
            notes.refuse(force.place, force.title, "the integrator leaves its group out. Remove it from the System")
        elif force.role:
            roles[force.role].append(force)
        else:
            notes.refuse(force.place, force.title, _reason(native))
    return roles
