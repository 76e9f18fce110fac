"""A case file, turned into the objects of the Python API. All of it is checked before anything runs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpccg.case.section import Section, read_case
from hpccg.case.stage import Stage
from hpccg.case.system import SystemPlan
from hpccg.coarsen.check import Check
from hpccg.coarsen.dynamics import Dynamics
from hpccg.coarsen.export import FORMAT_VERSION
from hpccg.errors import positive, whole
from hpccg.fit.force_matching import ForceMatching
from hpccg.forces.base import Force
from hpccg.forces.bond import Fene, HarmonicBond
from hpccg.forces.lennard_jones import WCA, LennardJones
from hpccg.forces.table import BondTable, PairTable
from hpccg.io.lammps_table import read_table
from hpccg.mapping.base import IdentityMapping, Mapping
from hpccg.mapping.centres import GroupMapping, MoleculeMapping
from hpccg.observe.structure import RDF
from hpccg.parallel.comm import Comm
from hpccg.system.system import System

FORCES: dict[str, Callable[..., Force]] = {
    kind.kind: kind for kind in (LennardJones, WCA, PairTable, Fene, HarmonicBond, BondTable)
}
MAPPINGS: dict[str, Callable[..., Mapping]] = {
    kind.kind: kind for kind in (IdentityMapping, MoleculeMapping, GroupMapping)
}


class Coarsening:
    """The [coarsen] table."""

    def __init__(self, table: Section) -> None:
        table.allow("trajectory", "frames", "temperature", "every", "mapping", "forces", "dynamics", "check")
        self.table = table
        self.trajectory = table.file("trajectory") if "trajectory" in table.values else None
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
        forces, dynamics = table.section("forces"), table.section("dynamics")
        forces.choice("method", ["force-matching"], "force-matching")
        self.fit = forces.build(ForceMatching, "method")
        self.dynamics = dynamics.build(Dynamics)
        self.check = table.section("check").build(Check)

    def rehearse(self, system: System) -> None:
        """Raise now what the first sample would. Collective."""
        with self.table.blamed():
            sites = self.mapping(system)
            self.fit.choose_grid(sites)
            if self.check.cutoff:
                RDF(self.check.cutoff).require_room(sites)

    def facts(self) -> dict[str, Any]:
        """What may not change once sampling has begun. The temperature and the check may: they act after it."""
        frames = {"start": 0, "stride": 1} | {key: value for key, value in self.frames.items() if key != "stop"}
        return {
            "mapping": self.mapping.settings(),
            "forces": self.fit.settings(),
            "every": self.every,
            "dynamics": {"method": "none" if self.dynamics.method == "none" else "langevin or gle"}
            | {name: getattr(self.dynamics, name) for name in ("every", "length", "dt")},
            "frames": frames,
            "check": {"cutoff": self.check.cutoff},
        }


class Case:
    """Collective."""

    def __init__(self, path: Path, comm: Comm) -> None:
        self.top = top = read_case(comm, path)
        self.comm = comm
        if top.get("format_version", int, FORMAT_VERSION) > FORMAT_VERSION:
            raise top.error("this case was written by a newer hpccg. Upgrade to read it.", "format_version")
        top.allow("format_version", "units", "seed", "skin", "system", "force", "stage", "output", "coarsen")
        self.units = top.choice("units", ["lj", "real"], "lj")
        self.skin = top.get("skin", float, None)
        with top.blamed():
            self.seed = whole("seed", top.get("seed", int, 1), 0)
            positive("skin", 1.0 if self.skin is None else self.skin)
        self.system = SystemPlan(top.section("system"), self.units, self.seed, comm)
        self.inputs = [path, *filter(None, [self.system.file])]
        self.forces = [self._force(table) for table in top.sections("force")]
        self.stages = [Stage(table, comm) for table in top.sections("stage")]
        self.inputs += [path for stage in self.stages for path in stage.inputs]
        self.output = top.section("output")
        self.output.allow("thermo", "trajectory", "checkpoint")
        self.coarsening = Coarsening(top.section("coarsen")) if "coarsen" in top.values else None
        if self.coarsening and self.coarsening.trajectory:
            self.inputs.append(self.coarsening.trajectory)

    def _force(self, table: Section) -> Force:
        kind = FORCES[table.choice("kind", FORCES)]
        if kind not in (PairTable, BondTable):
            return table.build(kind, "kind")
        arguments = table.arguments(kind, "kind", "coefficients")
        coefficients, tables = table.section("coefficients"), {}
        for key in coefficients.values:
            entry = coefficients.section(key)
            entry.allow("file", "keyword")
            self.inputs.append(entry.file("file"))
            with entry.blamed("file"):
                tables[key] = read_table(entry.file("file"), entry.get("keyword", str, None), comm=self.comm)
        with table.blamed():
            return kind(tables, **arguments)

    def stage_facts(self, begun: int) -> dict[str, Any]:
        """What may not change once so many stages have begun. The last of them may still be made longer."""
        facts: dict[str, Any] = {}
        for k, stage in enumerate(self.stages[:begun], start=1):
            facts[f"stage[{k}]"] = stage.facts()
            if k < begun:
                facts[f"stage[{k}].steps"] = stage.steps
        return facts
