"""The parts of CHARMM that LAMMPS keeps elsewhere: the 1-4 pairs of its dihedral styles, and `fix cmap`."""

from pathlib import Path

import numpy as np

from hpccg.interop.importing.setup import ForceTable, Table
from hpccg.interop.lammps.importing.bonded import Entry
from hpccg.interop.lammps.importing.electrostatics import dielectric_option
from hpccg.interop.lammps.importing.pair_coefficients import PairCoefficients, SubStyle
from hpccg.interop.lammps.importing.translation import Translation
from hpccg.interop.lammps.reading.commands import Unsupported, number, numbered_lines
from hpccg.interop.lammps.reading.deck import Fix

GRID_POINTS = 24 * 24
# The charmmfsw styles shift the 1-4 pairs as they do the others.
SHIFTED_LJ = (
    "4 * epsilon * (sigma^12 * (1 / r^12 - 1 / (inner * outer)^6) - sigma^6 * (1 / r^6 - 1 / (inner * outer)^3))"
)
SHIFTED_COULOMB = "strength * (1 / r - 2 / outer + r / outer^2)"


def _lennard_jones(style: SubStyle, pair: tuple[int, int], weight: float, is_shifted: bool) -> Table:
    values = style.coefficients(pair)
    entry = {"epsilon": weight * values["epsilon14"], "sigma": values["sigma14"]}
    return entry | {"inner": style.settings["inner"], "outer": style.settings["cutoff"]} if is_shifted else entry


def add_pairs_across_dihedrals(translation: Translation, pairs: PairCoefficients, entries: dict[int, Entry]) -> None:
    """A dihedral with a weight adds that much of the pair force between its ends."""
    types = translation.types["dihedral"]
    by_origin = [entries[origin].values.get("weight", 0.0) if origin in entries else 0.0 for origin in types.origins]
    weights = np.array(by_origin)[types.index]
    if not weights.any() or not pairs.styles:
        return
    styles = [style for style in pairs.styles if "charmm" in style.name]
    if len(styles) != 1:
        raise Unsupported("dihedrals with a weight need one pair style of CHARMM")
    is_shifted = any(entry.style == "charmmfsw" for entry in entries.values())
    is_coulomb_shifted = is_shifted and styles[0].name.endswith("charmmfsh")
    ends = translation.terms["dihedral"][weights > 0][:, [0, 3]]
    rows = translation.rows_of(ends)
    origins = np.sort(translation.types["atom"].origin_of_each()[rows], axis=1)
    products = translation.atoms["charge"][rows].prod(axis=1) if is_coulomb_shifted else np.zeros(len(rows))
    kinds, index = np.unique(np.column_stack([origins, weights[weights > 0], products]), axis=0, return_inverse=True)
    names = [str(k + 1) for k in range(len(kinds))]
    translation.extra_terms["listed_pairs"] = names, np.column_stack([index.ravel(), ends])

    dielectric = dielectric_option(translation, pairs)
    lj = ForceTable("formula-listed-pair", {"energy": SHIFTED_LJ}) if is_shifted else ForceTable("listed-lj")
    coulomb = ForceTable("listed-coulomb", dielectric)
    if is_coulomb_shifted:
        coulomb = ForceTable("formula-listed-pair", {"name": "listed-coulomb", "energy": SHIFTED_COULOMB})
    constant = translation.system.units.coulomb / dielectric.get("dielectric", 1.0)
    for name, (a, b, weight, product) in zip(names, kinds.tolist(), strict=True):
        lj.coefficients[name] = _lennard_jones(styles[0], (int(a), int(b)), weight, is_shifted)
        if is_coulomb_shifted:
            coulomb.coefficients[name] = {
                "strength": constant * weight * product,
                "outer": styles[0].settings["coulomb"],
            }
        elif weight != 1:
            coulomb.coefficients[name] = {"weight": weight}
    translation.add_force("evdwl", lj)
    translation.add_force("ecoul + elong", coulomb)


def add_cmap(translation: Translation, fix: Fix) -> None:
    rows = translation.snapshot.crossterms
    if not len(rows):
        return
    words = [word for _, line in numbered_lines(Path(fix.arguments[0])) for word in line.partition("#")[0].split()]
    energies = translation.scale.energy * np.array(list(map(number, words)))
    force = ForceTable("cmap")
    for kind in np.unique(rows[:, 0]).tolist():
        grid = energies[(kind - 1) * GRID_POINTS : kind * GRID_POINTS]
        if len(grid) < GRID_POINTS:
            raise Unsupported(f"{fix.arguments[0]} has no map {kind}")
        force.coefficients[str(kind)] = {"grid": grid}
    names = [str(kind + 1) for kind in range(rows[:, 0].max())]
    translation.extra_terms["crossterms"] = names, rows - [1, 0, 0, 0, 0, 0]
    translation.add_force("fixes", force)
