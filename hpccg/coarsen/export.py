"""Write a model as a folder that both `hpccg run` and LAMMPS run."""

import re
from pathlib import Path
from typing import Any

from hpccg.dynamics.gle import GLE
from hpccg.dynamics.thermostats import Langevin, for_each_type
from hpccg.fit.model import Model
from hpccg.forces.field import default_skin
from hpccg.io.files import toml_text, write_text, writing
from hpccg.io.kernel_file import kernel_text
from hpccg.io.lammps_data import are_labels, atom_style, type_numbers, write_data
from hpccg.io.lammps_table import table_text
from hpccg.system.system import System

FORMAT_VERSION = 1
STEPS = 20_000
LAMMPS_POINTS = 20_000  # LAMMPS resamples a table evenly in r², which is coarse at short range
UNFITTED = "# The thermostat only samples this model's structure: the dynamics is not fitted.\n"
NO_MEMORY = (
    "# LEFT OUT: the memory kernel. A plain friction with its integral stands in, so the VACF and diffusion differ.\n"
)


def model_files(folder: Path) -> list[Path]:
    """The files of a model that are in `folder`."""
    patterns = ("case.toml", "system.data", "in.lammps", "pair-*.table", "bond-*.table", "kernel-*.toml")
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]


class _Names:
    """A family of types under the names that each file can hold."""

    def __init__(self, names: list[str]) -> None:
        self.number = dict(zip(names, type_numbers(names), strict=True))
        self.in_data = {name: name if are_labels(names) else str(self.number[name]) for name in names}
        self.safe = {
            name: name if re.fullmatch(r"[\w.+-]+", name) else re.sub(r"\W", "_", name) + f"_{self.number[name]}"
            for name in names
        }


def export_model(
    folder: Path, model: Model, sites: System, dt: float, thermostat: Langevin | GLE, is_fitted: bool, seed: int
) -> None:
    """`is_fitted` says whether the thermostat is the model's dynamics. Collective."""
    types, bond_types = _Names(sites.types), _Names(sites.term_types.get("bonds", []))
    texts: dict[str, str] = {}
    pairs, bonds, pair_lines, bond_lines = {}, {}, [], []
    for (a, b), table in model.pairs.items():
        keyword = f"{types.safe[a]}-{types.safe[b]}"
        file = f"pair-{keyword}.table"
        texts[file] = table_text(table, keyword, sites.units.name)
        pairs[f"{types.in_data[a]}-{types.in_data[b]}"] = {"file": file, "keyword": keyword}
        pair_lines.append(("{} {}".format(*sorted((types.number[a], types.number[b]))), f"{file} {keyword}"))
    for name, table in model.bonds.items():
        keyword = bond_types.safe[name]
        file = f"bond-{keyword}.table"
        texts[file] = table_text(table, keyword, sites.units.name, bond=True)
        bonds[bond_types.in_data[name]] = {"file": file, "keyword": keyword}
        bond_lines.append((str(bond_types.number[name]), f"{file} {keyword}"))
    cutoff = max(float(table.r[-1]) for table in model.pairs.values())
    settings, note = {"kind": thermostat.kind, "temperature": thermostat.temperature}, "" if is_fitted else UNFITTED
    if isinstance(thermostat, GLE):
        kernels = dict(zip(sites.types, for_each_type(sites, "kernel", thermostat.kernel), strict=True))
        texts |= {f"kernel-{types.safe[name]}.toml": kernel_text(kernel) for name, kernel in kernels.items()}
        settings["kernel"] = {types.in_data[name]: f"kernel-{types.safe[name]}.toml" for name in kernels}
        times = [1 / kernel.friction for kernel in kernels.values()]
    else:
        times = for_each_type(sites, "tau", thermostat.tau)
        settings["tau"] = dict(zip(types.in_data.values(), times, strict=True)) if len(set(times)) > 1 else times[0]
    scales = "".join(
        f" scale {types.number[name]} {time / times[0]}"
        for name, time in zip(sites.types, times, strict=True)
        if time != times[0]
    )
    heat = f"{thermostat.temperature} {thermostat.temperature} {times[0]} {seed % 900_000_000 or 1}{scales}"
    texts["case.toml"] = note + _case(sites, cutoff, pairs, bonds, dt, settings, seed)
    texts["in.lammps"] = (
        note
        + NO_MEMORY * isinstance(thermostat, GLE)
        + _lammps_input(model, sites, cutoff, pair_lines, bond_lines, dt, heat)
    )

    def write_all() -> None:
        with writing(folder):
            for path in model_files(folder):
                path.unlink()
        for name, text in texts.items():
            write_text(folder / name, text)

    sites.comm.on_root(write_all)
    write_data(sites, folder / "system.data")


def _case(
    sites: System,
    cutoff: float,
    pairs: dict[str, Any],
    bonds: dict[str, Any],
    dt: float,
    thermostat: dict[str, Any],
    seed: int,
) -> str:
    system = {"file": "system.data", "dimensions": sites.box.dimensions}
    forces: list[dict[str, Any]] = [{"kind": "table", "cutoff": cutoff, "coefficients": pairs}]
    if bonds:
        system["special"] = {"lj": sites.special["lj"]}
        forces.append({"kind": "table-bond", "coefficients": bonds})
    return toml_text(
        {
            "format_version": FORMAT_VERSION,
            "units": sites.units.name,
            "seed": seed,
            "system": system,
            "force": forces,
            "stage": [{"steps": STEPS, "dt": dt, "thermostat": thermostat}],
            "output": {"thermo": {"file": "thermo.csv", "every": 100}},
        }
    )


def _coefficient_lines(command: str, wildcard: str, lines: list[tuple[str, str]], all_numbered: bool) -> list[str]:
    unused = [] if all_numbered else [f"{command} {wildcard} {lines[0][1]}  # for the numbers that no site has"]
    return [*unused, *(f"{command} {numbers} {source}" for numbers, source in lines)]


def _lammps_input(
    model: Model,
    sites: System,
    cutoff: float,
    pairs: list[tuple[str, str]],
    bonds: list[tuple[str, str]],
    dt: float,
    heat: str,
) -> str:
    skin = float(f"{default_skin(sites, cutoff):.2g}")
    lines = [
        "# A coarse-grained model. Run it in this folder: lmp -in in.lammps",
        f"units {sites.units.name}",
        f"dimension {sites.box.dimensions}",
        f"atom_style {atom_style(sites)}",
    ]
    if bonds:
        lines.append("special_bonds lj {} {} {} coul {} {} {}".format(*model.special, *model.special))
    lines += ["read_data system.data", "", f"pair_style table spline {LAMMPS_POINTS}"]
    lines += _coefficient_lines("pair_coeff", "* *", pairs, max(type_numbers(sites.types)) == len(sites.types))
    if bonds:
        longest = max(float(table.r[-1]) for table in model.bonds.values())
        lines.append(f"bond_style table spline {LAMMPS_POINTS}")
        lines += _coefficient_lines(
            "bond_coeff", "*", bonds, max(type_numbers(sites.term_types["bonds"])) == len(bonds)
        )
        lines.append(f"comm_modify cutoff {max(longest, cutoff) + skin:g}")
    lines += [
        f"neighbor {skin} bin",
        "neigh_modify every 1 delay 0 check yes",
        "",
        f"timestep {dt}",
        "fix move all nve",
        f"fix heat all langevin {heat}",
    ]
    if sites.box.dimensions == 2:
        lines.append("fix flat all enforce2d")
    lines += [
        "thermo_style custom step temp pe ke etotal press",
        "thermo_modify norm no format float %.12g",
        "thermo 1000",
        f"run {STEPS}",
    ]
    return "\n".join(lines) + "\n"
