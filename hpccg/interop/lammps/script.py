"""A model as a LAMMPS input, which says what it had to leave out."""

import itertools

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from hpccg.dynamics.gle import GLE
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.dynamics.thermostats import Langevin, for_each_type
from hpccg.forces.base import Force
from hpccg.forces.coulomb import Coulomb
from hpccg.forces.density import LocalDensity, lucy, lucy_norm
from hpccg.forces.field import default_skin
from hpccg.forces.friction import PairFriction
from hpccg.interop.lammps.styles import Styles
from hpccg.io.formats.lammps_data import atom_style
from hpccg.io.text import format_rows
from hpccg.model.files import Names
from hpccg.model.model import Model
from hpccg.model.tables import as_fitted
from hpccg.neighbours.lists import Lists
from hpccg.system.system import System
from hpccg.system.topology import ATOMS_IN_TERM

EAM_POINTS = 5000
RING_STEPS_PER_TAU = 100  # of the thermostat that stands in for a path integral's
POINTS = 20_000  # LAMMPS resamples a pair table evenly in r², which is coarse at short range


def _coefficients(command: str, wildcard: str, lines: list[tuple[str, str]], has_gaps: bool) -> list[str]:
    unused = [f"{command} {wildcard} {lines[0][1]}  # for the numbers that no site has"] * has_gaps
    return [*unused, *(f"{command} {numbers} {source}" for numbers, source in lines)]


def _power_law(r: NDArray, values: NDArray, cutoff: float) -> tuple[float, float]:
    """The γ and s of γ (1 - r / cutoff)^2s that fit these frictions best, with the weight of a shell."""
    powers = np.geomspace(0.02, 8.0, 200)
    shapes = r * (1 - r / cutoff).clip(0) ** (2 * powers[:, None])
    sizes = shapes @ (r * values) / (shapes * shapes).sum(axis=1)
    best = ((sizes[:, None] * shapes - r * values) ** 2).sum(axis=1).argmin()
    return float(f"{sizes[best]:.6g}"), float(f"{powers[best]:.6g}")


def _friction(force: PairFriction, types: Names, seed: int) -> tuple[str, list[str]]:
    lines, tables = [], force.tables
    for (a, b), table in tables.items():
        cutoff, numbers = float(table.r[-1]), sorted((types.number[a], types.number[b]))
        (radial, power), (across, other) = (
            _power_law(table.r, each, cutoff) for each in (table.radial, table.transverse)
        )
        lines.append(f"pair_coeff {numbers[0]} {numbers[1]} dpd/ext/tstat {radial} {across} {power} {other} {cutoff}")
    longest = max(float(table.r[-1]) for table in tables.values())
    return f"dpd/ext/tstat {force.temperature} {force.temperature} {longest} {seed}", [*lines, "comm_modify vel yes"]


def _elements(types: Names) -> list[str | None]:
    """The type that has each number."""
    names = {number: name for name, number in types.number.items()}
    return [names.get(number) for number in range(1, max(names) + 1)]


def _three_body(model: Model, types: Names) -> str:
    """For `pair sw`, with its pair term off."""
    lines = ["# centre, two neighbours, epsilon sigma a lambda gamma cos0 A B p q tol"]
    names = _elements(types)
    for i, j, k in itertools.product(range(1, len(names) + 1), repeat=3):
        entry = model.three_body.get(names[i - 1] or "", next(iter(model.three_body.values())) | {"strength": 0.0})
        lines.append("T{} T{} T{} 1 1 {cutoff!r} {strength!r} {gamma!r} {cos0!r} 0 0 4 0 0".format(i, j, k, **entry))
    return "\n".join(lines) + "\n"


def _embedded_atoms(force: LocalDensity, sites: System, types: Names) -> str:
    """For `pair eam/alloy`, whose embedding energy is ψ. Collective."""
    names = _elements(types)
    masses = dict(zip(sites.types, sites.type_masses().tolist(), strict=True)) if sites.has_masses() else {}
    norm, r = lucy_norm(force.cutoff, sites.box.dimensions), np.linspace(0.0, force.cutoff, EAM_POINTS)
    density = np.linspace(0.0, 10 * (norm + sites.size / sites.box.volume), EAM_POINTS)
    text = f"The local-density term\n\n\n{len(names)} {' '.join(f'T{k + 1}' for k in range(len(names)))}\n"
    text += f"{EAM_POINTS} {density[1]:.17g} {EAM_POINTS} {r[1]:.17g} {force.cutoff}\n"
    for name in names:
        energy = polynomial.polyval(density, polynomial.polyint(force.slopes([name or ""])[:, 0]))
        text += f"1 {masses.get(name or '', 1.0)} 1 fcc\n" + format_rows(np.append(energy, norm * lucy(r / r[-1])))
    return text + "0\n" * (EAM_POINTS * len(names) * (len(names) + 1) // 2)


def _pairs(model: Model, sites: System, types: Names, styles: Styles, seed: int, prefix: str) -> list[str]:
    overlays = [_friction(force.markovian(sites), types, seed) for force in model.friction]  # type: ignore[attr-defined]
    elements = " ".join(f"T{k + 1}" for k in range(len(_elements(types))))
    if model.three_body:
        overlays.append(("sw", [f"pair_coeff * * sw three-body.sw {elements}"]))
    if model.local_density:
        overlays.append(("eam/alloy", [f"pair_coeff * * eam/alloy local-density.eam {elements}"]))
    overlays += [(overlay.style, overlay.commands) for overlay in styles.overlays.values()]
    lines = []
    for a, b in model.pairs:
        keyword, numbers = f"{types.safe[a]}-{types.safe[b]}", sorted((types.number[a], types.number[b]))
        lines.append(
            (f"{numbers[0]} {numbers[1]}", f"{'table ' * bool(overlays)}{prefix}pair-{keyword}.table {keyword}")
        )
    words = ["hybrid/overlay"] * bool(overlays) + [f"table spline {POINTS}", *(style for style, _ in overlays)]
    coefficients = _coefficients("pair_coeff", "* *", lines, types.has_gaps)
    return [f"pair_style {' '.join(words)}", *coefficients, *(line for _, each in overlays for line in each)]


def _terms(model: Model, names: dict[str, Names], prefix: str) -> list[str]:
    lines = []
    for family, tables in model.terms.items():
        term, own = family[:-1], names[family]
        if family != "impropers":
            style, fade = "table", ""
            if family == "dihedrals" and model.fade_from:
                style, fade = "table/cut", f"aat 1.0 {model.fade_from:g} 180 "
            sources = [
                (str(own.number[name]), f"{fade}{prefix}{term}-{own.safe[name]}.table {own.safe[name]}")
                for name in tables
            ]
            has_gaps = own.has_gaps or len(tables) < len(own.number)
            lines += [f"{term}_style {style} spline {POINTS}", *_coefficients(f"{term}_coeff", "*", sources, has_gaps)]
    if model.rigid:
        lines += [
            "bond_style zero",
            *(f"bond_coeff {names['bonds'].number[name]} {length}" for name, length in model.rigid.items()),
        ]
    return lines


def _friction_times(model: Model, sites: System) -> list[float]:
    """The time of each type's friction, for `fix langevin`. It is empty if the friction is between pairs."""
    thermostat = model.thermostat()
    if isinstance(thermostat, Langevin):
        return for_each_type(sites, "tau", thermostat.tau)
    if isinstance(thermostat, GLE):
        kernels = for_each_type(sites, "kernel", thermostat.kernel)
        return [1 / kernel.in_units(sites.units.name).friction for kernel in kernels]
    return [RING_STEPS_PER_TAU * (model.dt or 0.0)] * len(sites.types) if thermostat else []


def omissions(model: Model, sites: System, styles: Styles, others: list[Force]) -> list[str]:
    """What LAMMPS cannot run of a model. `others` are its forces that are in no table and have no style."""
    thermostat = model.thermostat()
    found = [f"the force {force.label()}" for force in others]
    for force in model.known:
        if getattr(force, "has_tail", False) and force not in styles.forces:
            found.append(f"the tail correction of the force {force.label()}")
    for family in sites.term_types:
        if family not in ATOMS_IN_TERM:
            found.append(f"the {family} of the sites. `hpccg export` writes a system.data without them")
    if isinstance(thermostat, PathIntegral):
        found.append("the path integral, so this run is classical. `fix pimd/langevin` adds it")
    if "impropers" in model.terms:
        found.append("the tables of impropers")
    if model.three_body and sites.term_types:
        found.append("the three-body term between bonded neighbours")
    has_exclusions = "bonds" in sites.term_types and not all(sites.special["lj"])
    if model.local_density and has_exclusions and any(isinstance(force, Coulomb) for force in styles.forces):
        found.append("the exclusion of bonded neighbours from the local density. With kspace, LAMMPS counts them")
    if isinstance(thermostat, GLE):
        found.append("the memory kernel. A plain friction with its integral stands in, so the dynamics differs")
    if model.friction:
        found.append("the exact pair friction. Power laws with no memory stand in, so the dynamics differs")
    return found


def _site_comments(model: Model, types: Names) -> list[str]:
    """What each atom type stands for. A line break in a name would end the comment, and a last & would prolong it."""
    return [
        f"# Atom type {types.number[name]} is the site {types.safe[name]}: {' '.join(each.in_words().split())}."
        for name, each in model.site_names.items()
        if name in types.number
    ]


def _longest_term(sites: System, families: list[str]) -> float:
    """Twice the furthest that a term now reaches from one of its members, which leaves it room. Collective."""
    lists = Lists(sites.copy(families), 0.0, 0.0, families)
    lists.rebuild()
    return 2 * lists.longest_span


def lammps_files(
    model: Model,
    sites: System,
    names: dict[str, Names],
    styles: Styles,
    left_out: list[str],
    seed: int,
    steps: int,
    prefix: str,
) -> dict[str, str]:
    """The input, and the files that it alone reads. The names of its tables begin with the `prefix`. Collective."""
    seed, dt, times = seed % 900_000_000 or 1, model.dt, _friction_times(model, sites)
    lines = [
        "# A coarse-grained model. Run it in this folder: lmp -in in.lammps",
        *(f"# LEFT OUT: {what}." for what in left_out),
        *_site_comments(model, names["atoms"]),
    ]
    lines += [f"units {sites.units.name}", f"dimension {sites.box.dimensions}", f"atom_style {atom_style(sites)}"]
    if sites.term_types:
        lines.append("special_bonds lj {} {} {} coul {} {} {}".format(*sites.special["lj"], *sites.special["coulomb"]))
    lines += [
        "read_data system.data",
        "",
        *_pairs(model, sites, names["atoms"], styles, seed, prefix),
        *_terms(model, names, prefix),
        *styles.term_commands(names),
    ]
    cutoff = max(float(table.r[-1]) for table in model.pairs.values())
    skin = float(f"{default_skin(sites, cutoff):.2g}")
    if "bonds" in model.terms:
        longest = max(as_fitted(table).trusted[1] for table in model.terms["bonds"].values())
        longest *= 3 if len(model.terms) > 1 else 2
        lines.append(f"comm_modify cutoff {max(longest, cutoff) + skin:g}")
    elif styles.terms:
        lines.append(f"comm_modify cutoff {max(_longest_term(sites, list(styles.terms)), cutoff) + skin:g}")
    lines += [
        f"neighbor {skin} bin",
        "neigh_modify every 1 delay 0 check yes",
        "",
        f"timestep {dt}",
        "fix move all nve",
    ]
    if times:
        scales = "".join(
            f" scale {names['atoms'].number[name]} {time / times[0]}"
            for name, time in zip(sites.types, times, strict=True)
            if time != times[0]
        )
        lines.append(f"fix heat all langevin {model.temperature} {model.temperature} {times[0]} {seed}{scales}")
    if model.rigid:
        lines.append(
            f"fix hold all shake 1e-8 100 0 b {' '.join(str(names['bonds'].number[name]) for name in model.rigid)}"
        )
    lines += ["fix flat all enforce2d"] * (sites.box.dimensions == 2)
    lines += [
        "thermo_style custom step temp pe ke etotal press",
        "thermo_modify norm no format float %.12g",
        "thermo 1000",
        f"run {steps}",
    ]
    files = {"in.lammps": "\n".join(lines) + "\n"}
    if model.three_body:
        files["three-body.sw"] = _three_body(model, names["atoms"])
    if model.local_density:
        files["local-density.eam"] = _embedded_atoms(model.local_density, sites, names["atoms"])
    return files
