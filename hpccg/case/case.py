"""A case file, turned into the objects of the Python API. All of it is checked before anything runs."""

from pathlib import Path
from typing import Any

from hpccg.case.fits import read_charges, read_fit, read_refinement
from hpccg.case.mappings import UsualTerms, mapping_files, read_mapping
from hpccg.case.plugins import import_plugin
from hpccg.case.stage import Stage
from hpccg.case.system import SystemPlan
from hpccg.coarsen.pipeline import needs_frames, usual_fitters
from hpccg.coarsen.rehearsal import rehearse
from hpccg.dynamics.constraints import Constraints
from hpccg.errors import positive, whole
from hpccg.fit.entropy.fitter import RelativeEntropy
from hpccg.fit.friction.settings import Dynamics
from hpccg.fit.given import GivenModel
from hpccg.fit.runner import Check
from hpccg.io.formats.sequence import files_named
from hpccg.io.section import Section, read_case
from hpccg.io.tables.ties_file import read_distances
from hpccg.mapping.base import IdentityMapping, Mapping
from hpccg.mapping.smeared import SmearedMapping
from hpccg.model.folder import CASE_VERSION, load_model
from hpccg.model.force_tables import read_force
from hpccg.model.model import Model
from hpccg.parallel.comm import Comm
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.states.state import State
from hpccg.stream import first_format
from hpccg.system.units import STORED_UNITS
from hpccg.targets.catalogue import USUAL
from hpccg.targets.target import TARGETS, Target
from hpccg.trajectory import Trajectory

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
    "charges",
    "dynamics",
    "check",
    "targets",
    "states",
    "predict",
    "side_by_side",
)
TOP_KEYS = (
    "format_version",
    "units",
    "seed",
    "skin",
    "plugins",
    "model",
    "system",
    "constraints",
    "force",
    "stage",
    "output",
    "coarsen",
    "field_theory",
)


def _own_target(table: Section) -> Target:
    kinds = {name: kind for name, kind in TARGETS.items() if kind not in USUAL}
    if not kinds:
        raise table.error(
            f"{table.name()} needs a target of your own. Name the Python file that defines it in `plugins`."
        )
    return table.build_kind(kinds)


class Coarsening:
    """The [coarsen] table. `parent` is that of the case which lists this one as a state."""

    def __init__(self, table: Section, units: str, comm: Comm, inputs: list[Path], parent: Section | None) -> None:
        table.allow(*COARSEN_KEYS)
        self._mapped_by = parent if parent and "mapping" in parent.values.keys() - table.values.keys() else table
        self.has_states = bool(table.values.keys() & {"states", "predict"})
        self.is_side_by_side = table.get("side_by_side", bool, False)
        if self.is_side_by_side and not self.has_states:
            raise table.error("there is only one state. List others in `coarsen.states`, or remove it.", "side_by_side")
        self.table, self._comm, self._is_alone = table, comm, not (parent or self.has_states)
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
        self.mapping = self._mapping(UsualTerms())
        inputs += mapping_files(self._mapped_by.section("mapping"))
        self.fit = read_fit(table.section("forces"), units, comm, inputs)
        self.charges = read_charges(table)
        self.has_targets = bool(getattr(self.fit, "targets", None))
        self.dynamics = table.section("dynamics").build(Dynamics) if "dynamics" in table.values else Dynamics("auto")
        if isinstance(self.fit, GivenModel) and "dynamics" not in table.values:
            self.dynamics = Dynamics("none")
        self.targets = list(map(_own_target, table.sections("targets")))
        self.check = table.section("check").build(Check)
        self.is_fit_chosen = "forces" not in (parent or table).values  # by the program
        self.refine = read_refinement(table, is_usual=self.is_fit_chosen and self.check.steps > 0)

    def _mapping(self, usual: UsualTerms) -> Mapping:
        if self.has_states and "mapping" not in self.table.values:
            return IdentityMapping()  # it maps nothing, since each state has a mapping of its own
        mapping = read_mapping(self._mapped_by.section("mapping"), usual, self._comm)
        if smear := self.table.get("smear", bool | dict[str, float], False):
            with self.table.blamed("smear"):
                return SmearedMapping(mapping, None if smear is True else smear)
        return mapping

    def choose_defaults(self, source: Simulation | Trajectory) -> None:
        """Chains get angle terms, and dihedrals too if the case leaves the whole fit to the program.

        A job that goes on from release 1 gets neither, and a given model gets those that it has.
        """
        usual = UsualTerms(angles=True, dihedrals=bool(self.refine) and self.is_fit_chosen)
        if isinstance(self.fit, GivenModel):
            usual = UsualTerms.of_model(self.fit.model)
        is_shown = self.mapping.is_shown
        self.mapping = self._mapping(usual if first_format(source) > 1 else UsualTerms())
        self.mapping.is_shown = is_shown
        if self._is_alone and first_format(source) > 1:
            self._avoid_unusable_forces(source)

    def _avoid_unusable_forces(self, source: Simulation | Trajectory) -> None:
        """Where the forces are missing or biased, a case that asks for no particular fit gets one that needs none."""
        forces, state = self.table.section("forces"), State(source, self.mapping)
        if forces.values.keys() - {"cutoff", "spacing"} or isinstance(self.table.values.get("refine"), dict):
            return

        def fault() -> str:
            if not state.has_column("force"):
                return "the frames have no forces"
            return "constraints join different sites and would bias force matching" * (state.parted.between_sites > 0)

        if reason := source.remember("fault of the forces", fault):
            log.info("%s, so chose relative entropy", reason)
            self.fit, self.refine = forces.build(RelativeEntropy), None
        elif self.is_fit_chosen:
            log.info("chose force matching for the forces%s", ", and to refine them" * bool(self.refine))

    def rehearse(self, simulation: Simulation, steps: int | None, folder: Path) -> None:
        """Raise before the first stage what the last one, or the export, would. Collective."""
        state = State(simulation, self.mapping, steps=steps, temperature=self.temperature)
        state.is_sampled = bool(steps) or needs_frames(self.fit, self.dynamics)
        with self.table.blamed():
            rehearse(state, usual_fitters(self.fit, self.refine, self.dynamics, self.check), self.check, folder)

    def facts(self) -> dict[str, Any]:
        """What may not change once sampling has begun. The temperature and the check may: they act after it."""
        frames = {"start": 0, "stride": 1} | {key: value for key, value in self.frames.items() if key != "stop"}
        method = self.dynamics.method if "dynamics" in self.table.values else "none"
        return {
            "mapping": self.mapping.settings(),
            "forces": self.fit.settings()  # type: ignore[attr-defined]
            | {"subtract": self.table.section("forces").values.get("subtract")},
            "charges": self.table.values.get("charges"),
            "every": self.every,
            "dynamics": {"method": "langevin or gle" if method in ("langevin", "gle") else method}
            | {name: getattr(self.dynamics, name) for name in ("every", "length", "dt", "cutoff")},
            "frames": frames,
            "check": {"cutoff": self.check.cutoff, "held_out": self.check.held_out},
            "refine": bool(self.refine) if "refine" in self.table.values else None,
        }


class Case:
    """`parent` is the [coarsen] table of the case which lists this one as a state. Collective."""

    def __init__(self, path: Path, comm: Comm, parent: Section | None = None) -> None:
        self.top = top = read_case(comm, path)
        self.comm, self.parent = comm, parent
        if top.get("format_version", int, CASE_VERSION) > CASE_VERSION:
            raise top.error("this case was written by a newer hpccg. Upgrade to read it.", "format_version")
        top.allow(*TOP_KEYS)
        self.inputs = [path]
        for name in top.get("plugins", list[str], []):
            self.inputs.append(path.parent / Path(name).expanduser())
            with top.blamed("plugins"):
                import_plugin(self.inputs[-1], comm)
        self.model = self._model() if "model" in top.values else None
        self.units = top.choice("units", ["lj", "real"], self.model.units if self.model else "lj")
        if self.model and self.model.units != self.units:
            raise top.error(f"the model is in {self.model.units} units. Remove `units`, or change it.", "units")
        self.skin = top.get("skin", float, None)
        with top.blamed():
            self.seed = whole("seed", top.get("seed", int, 1), 0)
            positive("skin", 1.0 if self.skin is None else self.skin)
        self.system = SystemPlan(top.section("system"), self.units, self.seed, comm, self.model)
        self.forces = [read_force(table, self.units, comm, self.inputs) for table in top.sections("force")]
        self.constraints = self._constraints(top.section("constraints")) if "constraints" in top.values else None
        self.inputs += self.system.files
        if self.model:
            self.model = self.model.at(self.system.temperature) if self.system.temperature else self.model
            self.forces, self.constraints = self.model.forces(), self.model.constraints()
        stages = top.sections("stage")
        # `hpccg coarsen` can choose the length of the stage that it samples.
        open_ended = stages[-1] if stages and (parent or "coarsen" in top.values) else None
        self.stages = [Stage(table, comm, self.model, needs_length=table is not open_ended) for table in stages]
        self.inputs += [path for stage in self.stages for path in stage.inputs]
        self.output = top.section("output")
        self.output.allow("thermo", "trajectory", "checkpoint")
        self.coarsening: Coarsening | None = None
        if parent or "coarsen" in top.values:
            self.coarsening = Coarsening(top.section("coarsen"), self.units, comm, self.inputs, parent)
        if self.coarsening and self.coarsening.trajectory:
            self.inputs += self.coarsening.trajectory

    def _constraints(self, table: Section) -> Constraints:
        arguments, has_distances = table.arguments(Constraints, "distances"), "distances" in table.values
        if has_distances:
            self.system.add_ties(table, "distances", read_distances)
        with table.blamed():
            return Constraints(**arguments, distances=has_distances)

    def _model(self) -> Model:
        top = self.top
        for key in ("force", "constraints"):
            if key in top.values:
                raise top.error(
                    f"a case with a `model` takes its forces from that, so it has no `{key}`. Remove one.", key
                )
        with top.blamed("model"):
            return load_model(top.file("model"), self.comm, self.inputs)

    @property
    def last_steps(self) -> int | None:
        """Of the last stage, or None if the case leaves them to `hpccg coarsen`."""
        return self.stages[-1].steps if self.stages[-1].has_length else None

    def require_last_steps(self) -> int:
        if self.last_steps is None:
            raise self.top.sections("stage")[-1].error(
                f"the key stage[{len(self.stages)}].steps is missing. Add it. Only `hpccg coarsen` can choose it."
            )
        return self.last_steps

    def stage_facts(self, begun: int) -> dict[str, Any]:
        """What may not change once so many stages have begun. The last of them may still be made longer."""
        facts: dict[str, Any] = {}
        for k, stage in enumerate(self.stages[:begun], start=1):
            facts[f"stage[{k}]"] = stage.facts()
            if k < begun:
                facts[f"stage[{k}].steps"] = stage.steps
        return facts
