"""Write a model as a folder that both `hpccg run` and LAMMPS run."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpccg.coarsen.export_known import with_known_in_tables
from hpccg.coarsen.export_lammps import Names, lammps_files
from hpccg.dynamics.gle import GLE
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.dynamics.thermostats import Langevin, for_each_type
from hpccg.fit.model import TERM_TABLES, Model
from hpccg.forces.base import Force, key_text
from hpccg.forces.memory_friction import MemoryFriction
from hpccg.forces.table import Table
from hpccg.io.files import toml_text, write_text, writing
from hpccg.io.friction_file import friction_text
from hpccg.io.gromacs_table import gromacs_text, votca_text
from hpccg.io.kernel_file import kernel_text
from hpccg.io.lammps_data import write_data
from hpccg.io.lammps_table import table_text
from hpccg.parallel.messages import log
from hpccg.system.system import System

FORMAT_VERSION = 1
STEPS = 20_000
UNFITTED = "# The thermostat only samples this model's structure: the dynamics is not fitted.\n"


def model_files(folder: Path) -> list[Path]:
    """The files of a model that are in `folder`."""
    tables = [f"{family[:-1]}-*.table" for family in ("pairs", *TERM_TABLES, "knowns", "frictions")]
    tables += ["summed-*.table", "votca/*.pot", "gromacs/table_*.xvg"]
    return [
        path
        for pattern in (
            "case.toml",
            "system.data",
            "in.lammps",
            "kernel-*.toml",
            "three-body.sw",
            "local-density.eam",
            *tables,
        )
        for path in sorted(folder.glob(pattern))
    ]


class _Export:
    def __init__(self, model: Model, sites: System) -> None:
        self.model, self.sites, self.texts = model, sites, dict[str, str]()
        self.names = {family: Names(names) for family, names in {"atoms": sites.types, **sites.term_types}.items()}

    def _table(self, table: Table, prefix: str, keyword: str, style: str) -> dict[str, str]:
        self.texts[f"{prefix}-{keyword}.table"] = table_text(table, keyword, self.sites.units.name, style)
        return {"file": f"{prefix}-{keyword}.table", "keyword": keyword}

    def _known(self, number: int, force: Force) -> dict[str, Any]:
        """A force as its table in a case, from the arguments that made it."""
        arguments = dict(
            inspect.signature(type(force).__init__).bind(force, *force.arguments[0], **force.arguments[1]).arguments
        )
        table: dict[str, Any] = {"kind": force.kind} | {
            name: value for name, value in arguments.items() if name != "self" and value is not None
        }
        if isinstance(table.get("coefficients"), Mapping):
            table["coefficients"] = {
                key_text(key): self._table(entry, "known", f"{number}-{k}", force.family or "pairs")
                if isinstance(entry, Table)
                else dict(entry)
                for k, (key, entry) in enumerate(table["coefficients"].items(), start=1)
            }
        return table

    def _friction(self, force: Any) -> dict[str, Any]:
        types, entries = self.names["atoms"], dict[str, Any]()
        if isinstance(force, MemoryFriction):
            for (a, b), entry in force.kernels.items():
                files = {part: f"kernel-{types.safe[a]}-{types.safe[b]}-{part}.toml" for part in entry}
                self.texts |= {files[part]: kernel_text(kernel) for part, kernel in entry.items()}
                entries[f"{types.in_data[a]}-{types.in_data[b]}"] = files
            return {
                "kind": force.kind,
                "cutoff": force.around,
                "temperature": force.temperature,
                "coefficients": entries,
            }
        for (a, b), table in force.tables.items():
            name = f"friction-{types.safe[a]}-{types.safe[b]}.table"
            self.texts[name], entries[f"{types.in_data[a]}-{types.in_data[b]}"] = friction_text(table), {"file": name}
        return {"kind": force.kind, "temperature": force.temperature, "coefficients": entries}

    def forces(self) -> list[dict[str, Any]]:
        model, types = self.model, self.names["atoms"]
        pairs = {
            f"{types.in_data[a]}-{types.in_data[b]}": self._table(
                table, "pair", f"{types.safe[a]}-{types.safe[b]}", "pairs"
            )
            for (a, b), table in model.pairs.items()
        }
        forces: list[dict[str, Any]] = [
            {
                "kind": "table",
                "cutoff": max(float(table.r[-1]) for table in model.pairs.values()),
                "coefficients": pairs,
            }
        ]
        for family, tables in model.terms.items():
            names = self.names[family]
            entries = {
                names.in_data[name]: self._table(table, family[:-1], names.safe[name], family)
                for name, table in tables.items()
            }
            forces.append({"kind": TERM_TABLES[family].kind, "coefficients": entries})
        if model.three_body:
            forces.append(
                {
                    "kind": "three-body",
                    "coefficients": {types.in_data[name]: entry for name, entry in model.three_body.items()},
                }
            )
        if density := model.local_density:
            slopes = {types.in_data[name]: entry for name, entry in density.coefficients.items()}
            forces.append({"kind": density.kind, "cutoff": density.cutoff, "coefficients": slopes})
        forces += map(self._friction, model.friction)
        for force in model.known:
            if not force.kind:
                log.warning("a case file cannot name your force %s, so the written model lacks it", force.label())
        return forces + [self._known(k, force) for k, force in enumerate(model.known, start=1) if force.kind]

    def add_for_others(self, model: Model, prefix: str) -> None:
        """The tables of VOTCA and GROMACS; and with a `prefix`, those of LAMMPS where they differ from ours."""
        safe, units = self.names["atoms"].safe, self.sites.units.name
        for (a, b), table in model.pairs.items():
            self._table(table, f"{prefix}pair", f"{safe[a]}-{safe[b]}", "pairs")
            self.texts[f"votca/{safe[a]}-{safe[b]}.pot"] = votca_text(table, units)
            self.texts[f"gromacs/table_{safe[a]}_{safe[b]}.xvg"] = gromacs_text(table, units)
        for family, tables in model.terms.items():
            for name, table in tables.items():
                self._table(table, prefix + family[:-1], self.names[family].safe[name], family)

    def thermostat(self, thermostat: Langevin | GLE) -> tuple[dict[str, Any], list[float]]:
        """Its table, and the time of each type's friction."""
        sites, types, table = (
            self.sites,
            self.names["atoms"],
            {"kind": thermostat.kind, "temperature": thermostat.temperature},
        )
        if isinstance(thermostat, Langevin):
            times = for_each_type(sites, "tau", thermostat.tau)
            return table | {
                "tau": dict(zip(types.in_data.values(), times, strict=True)) if len(set(times)) > 1 else times[0]
            }, times
        kernels = dict(zip(sites.types, for_each_type(sites, "kernel", thermostat.kernel), strict=True))
        self.texts |= {f"kernel-{types.safe[name]}.toml": kernel_text(kernel) for name, kernel in kernels.items()}
        files = {types.in_data[name]: f"kernel-{types.safe[name]}.toml" for name in kernels}
        return table | {"kernel": files}, [1 / kernel.friction for kernel in kernels.values()]


def export_model(
    folder: Path,
    model: Model,
    sites: System,
    dt: float,
    thermostat: Langevin | GLE | PathIntegral | None,
    is_fitted: bool,
    seed: int,
) -> None:
    """`is_fitted` says whether the thermostat is the model's dynamics. Collective."""
    export, note = _Export(model, sites), "" if is_fitted else UNFITTED
    if isinstance(thermostat, PathIntegral):
        given = {"beads": thermostat.beads, "temperature": thermostat.temperature, "hbar": thermostat.hbar}
        stage, times = {"path_integral": {key: value for key, value in given.items() if value}}, [100 * dt]
    else:
        heat, times = export.thermostat(thermostat) if thermostat else (None, [])
        stage = {"thermostat": heat} if heat else {}
    system = {"file": "system.data", "dimensions": sites.box.dimensions} | (
        {"special": sites.special} if sites.term_types else {}
    )
    case = {"format_version": FORMAT_VERSION, "units": sites.units.name, "seed": seed, "system": system}
    if model.rigid:
        case["constraints"] = {
            "bonds": {export.names["bonds"].in_data[name]: length for name, length in model.rigid.items()}
        }
    case |= {
        "force": export.forces(),
        "stage": [{"steps": STEPS, "dt": dt} | stage],
        "output": {"thermo": {"file": "thermo.csv", "every": 100}},
    }
    export.texts["case.toml"] = note + toml_text(case)
    summed = with_known_in_tables(model, sites)
    prefix = "summed-" * (len(summed.known) < len(model.known))
    export.add_for_others(summed, prefix)
    export.texts |= lammps_files(summed, sites, export.names, dt, thermostat, times, seed, STEPS, prefix)
    export.texts["in.lammps"] = note + export.texts["in.lammps"]

    def write_all() -> None:
        with writing(folder):
            for path in model_files(folder):
                path.unlink()
        for name, text in export.texts.items():
            write_text(folder / name, text)

    sites.comm.on_root(write_all)
    write_data(sites, folder / "system.data")
