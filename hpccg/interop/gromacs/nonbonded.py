"""The forces of a case between atoms that are not bonded, and those of the walls."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from hpccg.interop.gromacs.bonded import dispersion_entry
from hpccg.interop.gromacs.mdp import Mdp
from hpccg.interop.gromacs.parameters import AtomType, Dispersion, ForceField
from hpccg.interop.gromacs.units import ENERGY, LENGTH
from hpccg.interop.importing.setup import ForceTable, Table
from hpccg.system.box import Box
from hpccg.system.units import REAL

# The sizes of mesh that grompp chooses from: the first as they are, and the others doubled as often as need be.
_SMALL_MESHES = (6, 8, 10, 12, 14, 16, 20, 24, 25, 28, 32, 36, 40, 42, 44)
_LARGE_MESHES = (48, 50, 52, 54, 56, 60, 64, 70, 72, 75, 80, 81, 84)
MOST_POINTS = 100_000  # along one side of a mesh
_SWITCHES = {"Force-switch": "force", "Potential-switch": "potential"}


def _mesh_points(length: float, spacing: float, order: int) -> int:
    least = max(int(min(length / spacing, MOST_POINTS) + 0.999), 2 * (order - 1))
    if least <= _SMALL_MESHES[-1]:
        return min(points for points in _SMALL_MESHES if points >= least)
    factor = 2 ** max(math.ceil(math.log2(least / _LARGE_MESHES[-1])), 0)
    return min(factor * base for base in _LARGE_MESHES if factor * base >= least and factor * base % 4 == 0)


class Interactions:
    """The .mdp's part of these forces. It is read before the topology, so that its refusals come in any case."""

    def __init__(self, mdp: Mdp) -> None:
        self._mdp = mdp
        mdp.choice("cutoff-scheme", ["Verlet"])
        self.is_slab = mdp.choice("pbc", ["xyz", "xy"]) == "xy"
        self._lennard_jones = self._read_modifier()
        self._correction = mdp.choice("DispCorr", ["no", "EnerPres", "Ener", "AllEnerPres", "AllEner"])
        self.dielectric = mdp.number("epsilon-r", least=0)  # 0 stands for infinity
        self._coulomb = self._read_coulomb()
        self._walls = mdp.whole("nwall", least=0)
        if self._walls > 2 or (self._walls and not self.is_slab):
            mdp.refuse("nwall", "there may be one or two walls, with pbc = xy")
        if self.is_slab and self._walls < 2:
            mdp.replace("pbc", "the box is closed along z, and an atom that leaves it ends the run")
        self._wall_style = mdp.choice("wall-type", ["9-3", "10-4", "12-6"]) if self._walls else ""

    def _read_modifier(self) -> Table:
        mdp = self._mdp
        modifier = mdp.choice("vdw-modifier", ["Potential-shift", "None", *_SWITCHES])
        kind = mdp.choice("vdwtype", ["Cut-off", "Shift", "Switch"])
        modifier = {"Shift": "Force-switch", "Switch": "Potential-switch"}.get(kind, modifier)
        options: Table = {"cutoff": mdp.positive("rvdw") * LENGTH}
        if modifier == "Potential-shift":
            options["shift"] = True
        elif modifier in _SWITCHES:
            options |= {"switch": _SWITCHES[modifier], "switch_from": mdp.number("rvdw-switch", least=0) * LENGTH}
            if options["switch_from"] >= options["cutoff"]:
                mdp.refuse("rvdw-switch", "it must be less than rvdw")
        return options

    def _read_coulomb(self) -> ForceTable:
        mdp = self._mdp
        kind = mdp.choice("coulombtype", ["Cut-off", "PME", "Ewald", "P3M-AD", "Reaction-Field", "Reaction-Field-zero"])
        is_shifted = mdp.choice("coulomb-modifier", ["Potential-shift", "None"]) != "None"
        options: Table = {"cutoff": mdp.positive("rcoulomb") * LENGTH}
        if self.dielectric != 1:
            options["dielectric"] = self.dielectric
        if kind == "Cut-off" and not is_shifted:
            return ForceTable("coulomb", options)
        if kind == "Cut-off":
            return ForceTable("reaction-field", options | {"dielectric_beyond": self.dielectric})
        if kind.startswith("Reaction-Field"):
            if kind == "Reaction-Field" and (beyond := mdp.number("epsilon-rf", least=0)):
                options["dielectric_beyond"] = beyond
            return ForceTable("reaction-field", options)
        if kind != "PME":
            mdp.replace("coulombtype", "smooth particle-mesh Ewald, with the same splitting")
        return ForceTable("pme", options | self._read_ewald(options["cutoff"], is_shifted))

    def _read_ewald(self, cutoff: float, is_shifted: bool) -> Table:
        from scipy.special import erfcinv

        mdp = self._mdp
        tolerance = mdp.positive("ewald-rtol")
        if tolerance >= 1:
            mdp.refuse("ewald-rtol", "it must be less than 1")
        options: Table = {"alpha": float(erfcinv(min(tolerance, 0.5))) / cutoff, "shift": is_shifted}
        if (mdp.choice("ewald-geometry", ["3d", "3dc"]) == "3dc") != self.is_slab:
            mdp.refuse("ewald-geometry", "3dc goes with pbc = xy, and 3d with pbc = xyz")
        if self.is_slab:
            options["slab"] = mdp.number("wall-ewald-zfac", least=1) if mdp.whole("nwall") == 2 else 1.0
        if mdp.choice("coulombtype", ["PME", "Ewald", "P3M-AD"]) == "PME":
            options["order"] = mdp.whole("pme-order", least=3)
            if options["order"] > 8:
                mdp.refuse("pme-order", "the highest is 8")
        return options

    def _mesh(self, box: Box) -> list[int]:
        mdp, options = self._mdp, self._coulomb.options
        given = [mdp.whole(f"fourier-n{axis}") for axis in "xyz"]
        if min(given) > 0:
            return given
        cell = box.cell * np.array([1.0, 1.0, options.get("slab", 1.0)])[:, None]
        spacing = mdp.positive("fourierspacing") * LENGTH
        return [_mesh_points(length, spacing, options["order"]) for length in np.linalg.norm(cell, axis=1).tolist()]

    def coulomb(self, box: Box) -> ForceTable:
        mesh = {"mesh": self._mesh(box)} if "order" in self._coulomb.options else {}
        return ForceTable(self._coulomb.kind, self._coulomb.options | mesh)

    def lennard_jones(self, force_field: ForceField, types: Mapping[str, AtomType]) -> list[ForceTable]:
        """With the dispersion correction. Only the unlike pairs that the combination rule does not give are listed."""
        pairs = list(itertools.combinations_with_replacement(types, 2))
        numbers = {(a, b): force_field.numbers_between(types[a], types[b]) for a, b in pairs}
        rule = force_field.rules.rule
        listed = [(a, b) for a, b in pairs if a == b]
        is_plain = rule != 1 and min(min(each) for each in numbers.values()) >= 0
        if not is_plain and (rule != 1 or min(min(numbers[pair]) for pair in listed) < 0):
            listed = pairs
        elif any(force_field.is_overridden(kind, kind) for kind in types.values()):
            listed = pairs  # the rule starts from [ atomtypes ], and not from these
        else:
            listed += [(a, b) for a, b in pairs if force_field.is_overridden(types[a], types[b])]
        if is_plain:
            force = ForceTable("lj", self._lennard_jones | {"mixing": "arithmetic" if rule == 2 else "geometric"})
            for a, b in listed:
                sigma, epsilon = numbers[a, b]
                force.coefficients[f"{a}-{b}"] = {"epsilon": epsilon * ENERGY, "sigma": sigma * LENGTH}
        else:
            force = ForceTable("lj-c6-c12", dict(self._lennard_jones))
            for a, b in listed:
                force.coefficients[f"{a}-{b}"] = dispersion_entry(*force_field.between(types[a], types[b]))
        if self._correction == "no":
            return [force]
        correction: Table = {"method": "gromacs"}
        if not self._correction.endswith("Pres"):
            correction["pressure"] = False
        if self._correction.startswith("All"):
            correction["repulsion"] = True
        return [force, ForceTable("dispersion-correction", correction)]

    def coulomb_caveat(self, net_charge: float) -> str:
        """Why the Coulomb energy may differ from that of GROMACS, if it may."""
        if self._coulomb.kind == "coulomb":
            return "it jumps where a pair crosses the cutoff"
        if "slab" in self._coulomb.options and abs(net_charge) > 1e-3:
            return "the energy of a charged slab has another zero"
        return ""

    def force_jump(self, force_field: ForceField, types: Mapping[str, AtomType], charge: float) -> float:
        """The largest force of a pair just inside a cutoff, for the largest `charge`."""
        attraction = max(abs(force_field.between(kind, kind).c6) for kind in types.values()) * ENERGY * LENGTH**6
        jump = 0.0 if "switch" in self._lennard_jones else 6 * attraction / self._lennard_jones["cutoff"] ** 7
        options = self._coulomb.options
        if not self.dielectric or self._coulomb.kind == "pme":
            return jump
        beyond = options.get("dielectric_beyond", self.dielectric if self._coulomb.kind == "coulomb" else math.inf)
        return jump + 3 * REAL.coulomb * (charge / options["cutoff"]) ** 2 / (2 * beyond + self.dielectric)

    def walls(self, force_field: ForceField, types: Mapping[str, AtomType]) -> list[ForceTable]:
        mdp, walls = self._mdp, []
        if not 0 < self._walls <= 2:
            return []
        names, place = mdp.words("wall-atomtype"), mdp.entry("wall-atomtype").place
        densities = [1.0] * self._walls if self._wall_style == "12-6" else mdp.numbers("wall-density")
        if len(names) != self._walls or len(densities) != self._walls:
            raise place.error(f"wall-atomtype and wall-density each need an entry for each of the {self._walls} walls")
        for side, name, density in zip(("zlo", "zhi"), names, densities, strict=False):
            wall = ForceTable("wall", {"side": side, "style": self._wall_style, "shift": False})
            if (linear_below := mdp.number("wall-r-linpot")) > 0:
                wall.options["linear_below"] = linear_below * LENGTH
            for label, kind in types.items():
                dispersion = force_field.between(force_field.atom_type(place, name), kind)
                wall.coefficients[label] = self._wall_entry(dispersion, density, kind)
            walls.append(wall)
        return walls

    def _wall_entry(self, dispersion: Dispersion, density: float, kind: AtomType) -> Table:
        c6, c12 = dispersion
        if c6 <= 0 or c12 <= 0:
            if c6 or c12:
                self._mdp.refuse("wall-atomtype", f"with {kind.name}, c6 and c12 must both be 0 or both be positive")
            return {"epsilon": 0.0, "sigma": 1.0}
        sigma, epsilon = (c12 / c6) ** (1 / 6), c6 * c6 / (4 * c12)
        factors = {"9-3": 2 * math.pi / 3 * density * sigma**3, "10-4": density * sigma**2, "12-6": 1.0}
        return {"epsilon": factors[self._wall_style] * epsilon * ENERGY, "sigma": sigma * LENGTH}
