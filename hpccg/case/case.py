"""A case file, turned into the objects of the Python API. All of it is checked before anything runs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpccg.case.fits import read_fit
from hpccg.case.forces import read_force
from hpccg.case.section import Section, read_case
from hpccg.case.stage import Stage
from hpccg.case.system import SystemPlan
from hpccg.coarsen.check import Check
from hpccg.coarsen.dynamics import Dynamics
from hpccg.coarsen.export import FORMAT_VERSION
from hpccg.dynamics.constraints import Constraints
from hpccg.errors import positive, whole
from hpccg.fit.mean_force import MeanForce
from hpccg.fit.refinement import Refinement
from hpccg.io.sequence import files_named
from hpccg.mapping.base import IdentityMapping, Mapping
from hpccg.mapping.groups import GroupMapping
from hpccg.mapping.molecules import MoleculeMapping
from hpccg.mapping.smeared import SmearedMapping
from hpccg.mapping.voronoi.mapping import VoronoiMapping
from hpccg.observe.site_pairs import PairSplitter
from hpccg.observe.structure import RDF
from hpccg.parallel.comm import Comm
from hpccg.system.system import System
from hpccg.system.units import STORED_UNITS

MAPPINGS: dict[str, Callable[..., Mapping]] = {
    kind.kind: kind for kind in (IdentityMapping, MoleculeMapping, GroupMapping, VoronoiMapping)
}
COARSEN_KEYS = (
    "trajectory",
    "file_units",
    "frames",
    "temperature",
    "every",
    "mapping",
    "smear",
    "forces",
    "refine",
    "dynamics",
    "check",
)
TOP_KEYS = (
    "format_version",
    "units",
    "seed",
    "skin",
    "system",
    "constraints",
    "force",
    "stage",
    "output",
    "coarsen",
    "field_theory",
)


class Coarsening:
    """The [coarsen] table."""

    def __init__(self, table: Section, units: str, comm: Comm, inputs: list[Path]) -> None:
        table.allow(*COARSEN_KEYS)
        self.table = table
        names = table.get("trajectory", str | list[str], None)
        self.trajectory: list[Path] | None = None
        if names is not None:
            paths = [
                table.path.parent / Path(name).expanduser() for name in ([names] if isinstance(names, str) else names)
            ]
            with table.blamed("trajectory"):
                self.trajectory = comm.on_root(lambda: files_named(paths))
        self.file_units = table.choice("file_units", STORED_UNITS) if "file_units" in table.values else None
        frames = table.section("frames")
        frames.allow("start", "stop", "stride")
        if frames.values and not self.trajectory:
            raise table.error(
                "coarsen.frames picks frames of a file, but there is no coarsen.trajectory. Use `every` for a run.",
                "frames",
            )
        with frames.blamed():
            self.frames = {key: whole(key, frames.get(key, int), 0 if key == "start" else 1) for key in frames.values}
        self.temperature, self.every = table.get("temperature", float, None), table.get("every", int, None)
        with table.blamed():
            positive("temperature", 1.0 if self.temperature is None else self.temperature)
            whole("every", 1 if self.every is None else self.every)
        self.mapping = table.section("mapping").build_kind(MAPPINGS)
        if smear := table.get("smear", bool | dict[str, float], False):
            with table.blamed("smear"):
                self.mapping = SmearedMapping(self.mapping, None if smear is True else smear)
        self.fit = read_fit(table.section("forces"), units, comm, inputs)
        self.has_targets = bool(getattr(self.fit, "targets", None))
        self.dynamics = table.section("dynamics").build(Dynamics) if "dynamics" in table.values else Dynamics("auto")
        self.check = table.section("check").build(Check)
        refine = table.get("refine", bool | dict[str, Any], "forces" not in table.values and self.check.steps > 0)
        self.refine = (
            Refinement() if refine is True else None if refine is False else table.section("refine").build(Refinement)
        )

    def rehearse(self, system: System) -> None:
        """Raise now what the first sample would. Collective."""
        with self.table.blamed():
            sites = self.mapping.outline(system)
            self.fit.choose_grid(sites)
            if isinstance(self.fit, MeanForce):
                PairSplitter(self.fit.choose_grid(sites), self.fit.title).check(sites)
            if self.check.cutoff:
                RDF(self.check.cutoff).require_room(sites)

    def facts(self) -> dict[str, Any]:
        """What may not change once sampling has begun. The temperature and the check may: they act after it."""
        frames = {"start": 0, "stride": 1} | {key: value for key, value in self.frames.items() if key != "stop"}
        method = self.dynamics.method if "dynamics" in self.table.values else "none"
        return {
            "mapping": self.mapping.settings(),
            "forces": self.fit.settings() | {"subtract": self.table.section("forces").values.get("subtract")},
            "every": self.every,
            "dynamics": {"method": "langevin or gle" if method in ("langevin", "gle") else method}
            | {name: getattr(self.dynamics, name) for name in ("every", "length", "dt", "cutoff")},
            "frames": frames,
            "check": {"cutoff": self.check.cutoff, "held_out": self.check.held_out},
            "refine": bool(self.refine) if "refine" in self.table.values else None,
        }


class Case:
    """Collective."""

    def __init__(self, path: Path, comm: Comm) -> None:
        self.top = top = read_case(comm, path)
        self.comm = comm
        if top.get("format_version", int, FORMAT_VERSION) > FORMAT_VERSION:
            raise top.error("this case was written by a newer hpccg. Upgrade to read it.", "format_version")
        top.allow(*TOP_KEYS)
        self.units = top.choice("units", ["lj", "real"], "lj")
        self.skin = top.get("skin", float, None)
        with top.blamed():
            self.seed = whole("seed", top.get("seed", int, 1), 0)
            positive("skin", 1.0 if self.skin is None else self.skin)
        self.system = SystemPlan(top.section("system"), self.units, self.seed, comm)
        self.inputs = [path, *self.system.files]
        self.forces = [read_force(table, self.units, comm, self.inputs) for table in top.sections("force")]
        self.constraints = top.section("constraints").build(Constraints) if "constraints" in top.values else None
        self.stages = [Stage(table, comm) for table in top.sections("stage")]
        self.inputs += [path for stage in self.stages for path in stage.inputs]
        self.output = top.section("output")
        self.output.allow("thermo", "trajectory", "checkpoint")
        self.coarsening = (
            Coarsening(top.section("coarsen"), self.units, comm, self.inputs) if "coarsen" in top.values else None
        )
        if self.coarsening and self.coarsening.trajectory:
            self.inputs += self.coarsening.trajectory

    def stage_facts(self, begun: int) -> dict[str, Any]:
        """What may not change once so many stages have begun. The last of them may still be made longer."""
        facts: dict[str, Any] = {}
        for k, stage in enumerate(self.stages[:begun], start=1):
            facts[f"stage[{k}]"] = stage.facts()
            if k < begun:
                facts[f"stage[{k}].steps"] = stage.steps
        return facts
