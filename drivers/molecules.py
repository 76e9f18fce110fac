"""Benzene, toluene, tributyl phosphate and chloroform. docs/molecules.md says where each number comes from."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import hpccg

TEMPERATURE = 300.0
MASSES = {"H": 1.008, "C": 12.011, "O": 15.999, "P": 30.974, "X": 35.453}  # by first letter; X is chlorine
# The class that sets an atom's bonded terms, then sigma, epsilon and the charge.
ATOMS = {
    "CA": ("CA", 3.55, 0.070, -0.115),
    "HA": ("HA", 2.42, 0.030, 0.115),
    "CT": ("CT", 3.50, 0.066, -0.065),
    "HC": ("HC", 2.50, 0.030, 0.060),
    "O2": ("O2", 3.15, 0.200, -0.87),
    "P": ("P", 3.74, 0.200, 1.77),
    "OS": ("OS", 2.90, 0.140, -0.56),
    "Ca": ("CT", 3.50, 0.066, 0.20),
    "Cb": ("CT", 3.50, 0.066, 0.06),
    "Cc": ("CT", 3.50, 0.066, 0.02),
    "Ha": ("HC", 2.50, 0.030, -0.02),
    "Hb": ("HC", 2.50, 0.030, 0.0),
    "CX": ("CX", 3.41, 0.137, 0.5609),
    "X": ("X", 3.45, 0.275, -0.1686),
    "HX": ("HX", 2.81, 0.020, -0.0551),
}
# Chloroform is rigid, and its springs serve only the minimiser. Its published 111.2 degrees would not close with 107.6.
BETWEEN_CHLORINES = math.degrees(math.acos(1.5 * math.cos(math.radians(107.6)) ** 2 - 0.5))
BONDS = {
    "CA-CA": (469, 1.400),
    "CA-HA": (367, 1.080),
    "CA-CT": (317, 1.510),
    "CT-HC": (340, 1.090),
    "CT-CT": (268, 1.529),
    "CT-OS": (320, 1.410),
    "OS-P": (230, 1.610),
    "O2-P": (525, 1.480),
    "CX-X": (300, 1.76),
    "CX-HX": (300, 1.07),
}
ANGLES = {
    "CA-CA-CA": (63, 120.0),
    "CA-CA-HA": (35, 120.0),
    "CA-CA-CT": (70, 120.0),
    "CA-CT-HC": (35, 109.5),
    "HC-CT-HC": (33, 107.8),
    "CT-OS-P": (100, 120.5),
    "O2-P-OS": (100, 108.23),
    "OS-P-OS": (45, 102.6),
    "HC-CT-OS": (35, 109.5),
    "CT-CT-OS": (50, 109.5),
    "CT-CT-HC": (37.5, 110.7),
    "CT-CT-CT": (58.35, 112.7),
    "HX-CX-X": (100, 107.6),
    "X-CX-X": (100, BETWEEN_CHLORINES),
}
# Those that are left out are zero.
DIHEDRALS = {f"{a}-CA-CA-{b}": (0, 7.25, 0, 0) for a in ("CA", "CT", "HA") for b in ("CA", "CT", "HA")} | {
    "HC-CT-OS-P": (0, 0, 0.3, 0),
    "CT-CT-OS-P": (-1.42, -0.62, 0.1, 0),
    "HC-CT-CT-OS": (0, 0, 0.468, 0),
    "CT-CT-CT-OS": (1.3, -0.05, 0.2, 0),
    "HC-CT-CT-HC": (0, 0, 0.3, 0),
    "CT-CT-CT-HC": (0, 0, 0.3, 0),
    "CT-CT-CT-CT": (1.3, -0.05, 0.2, 0),
}
RING_IMPROPER = {"k": 1.1, "d": -1, "n": 2}
HELD = {"bonds": ("CA-HA", "CT-HC", "CX-HX", "CX-X"), "angles": ("HX-CX-X", "X-CX-X")}
CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / math.sqrt(3)


def _molecule(types: list[str], position: Any, bonds: list[tuple[int, int]], comm: Any) -> hpccg.System:
    """With all the terms that its bonds make, and relaxed. Atoms count from 0 here."""
    near = [[a + b - atom for a, b in bonds if atom in (a, b)] for atom in range(len(types))]

    def name(atoms: Sequence[int]) -> str:
        classes = [ATOMS[types[atom]][0] for atom in atoms]
        return "-".join(min(classes, classes[::-1]))

    chains = [(a, b, c, d) for b, c in bonds for a in near[b] if a != c for d in near[c] if d != b]
    rows = {
        "bond": bonds,
        "angle": [(a, b, c) for b, ends in enumerate(near) for a, c in itertools.combinations(ends, 2)],
        "dihedral": [chain for chain in chains if name(chain) in DIHEDRALS],
        "improper": [(*ends[:2], atom, ends[2]) for atom, ends in enumerate(near) if types[atom] == "CA"],
    }
    terms: dict[str, Any] = {}
    for family, found in rows.items():
        if found:
            terms[f"{family}s"] = np.array(found) + 1
            terms[f"{family}_types"] = ["ring" if family == "improper" else name(atoms) for atoms in found]
    system = hpccg.System.from_arrays(
        hpccg.Box([40.0] * 3),
        np.array(position) + 20.0,
        types=types,
        mass=[MASSES[kind[0]] for kind in types],
        charge=[ATOMS[kind][3] for kind in types],
        molecule=[1] * len(types),
        units="real",
        comm=comm,
        **terms,
    )
    system.set_special(lj=[0, 0, 0.5], coulomb=[0, 0, 0.5])
    hpccg.minimize(system, [dispersion(system), *bonded(system)], tolerance=0.05, steps=500)
    return system


def aromatic(methyl: bool, comm: Any = None) -> hpccg.System:
    """Benzene or toluene: the ring, then what hangs on each of its atoms, then the methyl's hydrogens."""
    spokes = np.array([[math.cos(k * math.pi / 3), math.sin(k * math.pi / 3), 0] for k in range(6)])
    types, position = ["CA"] * 6 + ["HA"] * 6, [*1.4 * spokes, *2.48 * spokes]
    bonds = [(k, (k + 1) % 6) for k in range(6)] + [(k, k + 6) for k in range(6)]
    if methyl:
        types[6], position[6] = "CT", 2.91 * spokes[0]
        types += ["HC"] * 3
        position += [[3.27, 1.03 * x, 1.03 * y] for x, y, _ in spokes[::2]]
        bonds += [(6, k) for k in (12, 13, 14)]
    return _molecule(types, position, bonds, comm)


def chloroform(comm: Any = None) -> hpccg.System:
    position = [np.zeros(3), 1.07 * CORNERS[0], *1.76 * CORNERS[1:]]
    return _molecule(["CX", "HX", "X", "X", "X"], position, [(0, k) for k in range(1, 5)], comm)


def tributyl_phosphate(comm: Any = None) -> hpccg.System:
    """Its arms start as zigzags on a diamond lattice."""
    types, position, bonds = ["P", "O2"], [np.zeros(3), 1.48 * CORNERS[0]], [(0, 1)]

    def grow(kind: str, parent: int, step: Any) -> int:
        types.append(kind)
        position.append(position[parent] + step)
        bonds.append((parent, len(types) - 1))
        return len(types) - 1

    for arm in (1, 2, 3):
        zigzag, atom = (arm, arm % 3 + 1), 0
        for k, kind in enumerate(("OS", "Ca", "Cb", "Cc", "Cc")):
            atom = grow(kind, atom, 1.5 * (-1) ** k * CORNERS[zigzag[k % 2]])
            taken = {zigzag[k % 2]} if k == 4 else set(zigzag)
            for corner in sorted(set(range(4)) - taken) if k else ():
                grow("Ha" if k == 1 else "Hb", atom, -1.09 * (-1) ** k * CORNERS[corner])
    return _molecule(types, position, bonds, comm)


def dispersion(system: hpccg.System, cutoff: float = 10.0) -> hpccg.LennardJones:
    own = {(kind, kind): {"sigma": ATOMS[kind][1], "epsilon": ATOMS[kind][2]} for kind in system.types}
    return hpccg.LennardJones(own, cutoff=cutoff, tail=True, mixing="geometric")


def bonded(system: hpccg.System) -> list[Any]:
    families = {
        "bonds": (hpccg.HarmonicBond, BONDS, ("k", "r0")),
        "angles": (hpccg.HarmonicAngle, ANGLES, ("k", "theta0")),
        "dihedrals": (hpccg.OplsDihedral, DIHEDRALS, ("k1", "k2", "k3", "k4")),
        "impropers": (hpccg.CvffImproper, {"ring": RING_IMPROPER.values()}, RING_IMPROPER),
    }
    return [
        force({name: dict(zip(keys, table[name], strict=True)) for name in system.term_types[family]})
        for family, (force, table, keys) in families.items()
        if family in system.term_types
    ]


def force_field(system: hpccg.System, cutoff: float = 10.0, accuracy: float = 1e-3) -> list[Any]:
    return [dispersion(system, cutoff), hpccg.PME(cutoff=cutoff, accuracy=accuracy), *bonded(system)]


def constraints(system: hpccg.System) -> hpccg.Constraints:
    """Bonds to hydrogen, and all of chloroform, which allows steps of 2 fs."""
    bonds, angles = (
        {name: table[name][1] for name in HELD[family] if name in system.term_types[family]}
        for family, table in (("bonds", BONDS), ("angles", ANGLES))
    )
    return hpccg.Constraints(bonds, angles)


def liquid(molecules: list[hpccg.System], counts: Sequence[int], density: float, cutoff: float = 10.0) -> hpccg.System:
    system = hpccg.build_molecules(molecules, counts, density)
    hpccg.minimize(system, [dispersion(system, cutoff), *bonded(system)], steps=300)
    system.draw_velocities(TEMPERATURE)
    return system


def settled(make: Any, settle: float, checkpoint: hpccg.Checkpoint) -> hpccg.Simulation:
    """At 1 atm for so many fs, and then ready to run at constant volume."""
    simulation = hpccg.Simulation(make, dt=0.5, thermostat=hpccg.Langevin(TEMPERATURE, 20.0), checkpoint=checkpoint)
    simulation.forces, simulation.constraints = force_field(simulation.system), constraints(simulation.system)
    simulation.run(200)
    simulation.dt, simulation.thermostat = 2.0, hpccg.Langevin(TEMPERATURE, 500.0)
    simulation.barostat = hpccg.Barostat(1.0, 1000.0)
    simulation.run(round(settle / simulation.dt))
    simulation.thermostat, simulation.barostat = hpccg.NoseHoover(TEMPERATURE, 1000.0), None
    return simulation


def density_of(system: hpccg.System) -> float:
    """In g/cm³."""
    return float(system.type_counts() @ system.type_masses() / system.box.volume / 0.602214076)
