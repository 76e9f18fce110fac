"""A [[stage]] table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from hpccg.dynamics.barostat import Barostat
from hpccg.dynamics.combining import Parts
from hpccg.dynamics.fields.held import FlowField, TemperatureField
from hpccg.dynamics.flows import FLOWS, Flow, MomentumSwap
from hpccg.dynamics.gle import GLE
from hpccg.dynamics.path_integral import PathIntegral
from hpccg.dynamics.thermostats import Bussi, Langevin, NoseHoover, Thermostat
from hpccg.errors import positive, whole
from hpccg.forces.memory import MemoryKernel
from hpccg.io.section import REQUIRED, Section
from hpccg.io.tables.kernel_file import read_kernel
from hpccg.io.tables.profile_file import SUFFIXES, write_profile, write_viscosity
from hpccg.model.model import Model
from hpccg.observe.base import Observer
from hpccg.observe.profile import Profile
from hpccg.observe.viscosity import FlowViscosity
from hpccg.parallel.comm import Comm
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.system import System

THERMOSTATS: dict[str, Callable[..., Thermostat]] = {kind.kind: kind for kind in (Langevin, NoseHoover, Bussi, GLE)}
STAND_INS: dict[str, Callable[..., Thermostat]] = {
    "temperature_field": TemperatureField,
    "flow_field": FlowField,
    "path_integral": PathIntegral,
}
STAGE_KEYS = ("steps", "dt", "thermostat", *STAND_INS, "barostat", "flow", "frozen", "reflect", "profile")


def sampling_key(flow: Callable[..., Flow]) -> str:
    """The key for the steps between the samples of a flow. A momentum swap has an `every` of its own."""
    return "sample_every" if flow is MomentumSwap else "every"


class Measurement(NamedTuple):
    observer: Observer
    every: int
    file: Path
    write: Callable[[Any, Path], None]


class Stage:
    def __init__(self, table: Section, comm: Comm, model: Model | None = None, needs_length: bool = True) -> None:
        """A `model` gives the time step and the thermostat that the table leaves out."""
        table.allow(*STAGE_KEYS)
        self._table, self._comm = table, comm
        self.inputs: list[Path] = []
        given = [key for key in ("thermostat", *STAND_INS) if key in table.values]
        if len(given) > 1:
            raise table.error(f"a stage cannot have both {given[0]} and {given[1]}. Remove one.", given[1])
        self._key = given[0] if given else "thermostat"
        self.thermostat: Thermostat | None = None
        if given:
            inner = table.section(self._key)
            self.thermostat = inner.build(STAND_INS[self._key]) if self._key in STAND_INS else self._thermostat(inner)
        with table.blamed():
            self.has_length = "steps" in table.values
            self.steps = whole("steps", table.get("steps", int, REQUIRED if needs_length else 0), 0)
            self.dt = positive("dt", table.get("dt", float, (model and model.dt) or REQUIRED))
            if model and not given:
                self.thermostat = model.thermostat()
        self.model = model.at(self.thermostat.temperature) if model and given and self.thermostat else model
        if model and model.has_dynamics and given:
            log.warning("%s has a %s of its own, so its dynamics is not the model's", table.name(), self._key)
        self.barostat = table.section("barostat").build(Barostat) if "barostat" in table.values else None
        self.frozen = list(map(str, table.get("frozen", list[str | int], [])))
        self.reflect = table.get("reflect", list[str], [])
        self.measurements: list[Measurement] = []
        self.flow: Flow | None = None
        self._flow_every: int | None = None  # steps between its samples
        self.profile: Profile | None = None
        if "profile" in table.values:
            self.profile = table.section("profile").build(Profile, "file", "every")
            self._plan(table.section("profile"), self.profile, write_profile, SUFFIXES)
        if "flow" in table.values:
            self._read_flow(table.section("flow"))

    def _read_flow(self, table: Section) -> None:
        kind = FLOWS[table.choice("kind", FLOWS)]
        interval = sampling_key(kind)
        self.flow = table.build(kind, "kind", "file", interval)
        if {"file", interval} & set(table.values):
            given = interval if interval in table.values else "every"  # by default, a sample at each swap
            self._plan(table, FlowViscosity(), write_viscosity, (".json",), given)
            self._flow_every = self.measurements[-1].every

    def _thermostat(self, table: Section) -> Thermostat:
        if THERMOSTATS[table.choice("kind", THERMOSTATS)] is not GLE:
            return table.build_kind(THERMOSTATS)
        arguments, by_type = table.arguments(GLE, "kind", "kernel"), isinstance(table.values.get("kernel"), dict)
        files = table.section("kernel") if by_type else table
        kernel = (
            {name: self._kernel(files, name) for name in files.values} if by_type else self._kernel(files, "kernel")
        )
        with table.blamed():
            return GLE(kernel=kernel, **arguments)

    def _kernel(self, table: Section, key: str) -> MemoryKernel:
        self.inputs.append(table.file(key))
        with table.blamed(key):
            return read_kernel(self.inputs[-1], comm=self._comm)

    def _plan(
        self,
        table: Section,
        observer: Observer,
        write: Callable[[Any, Path], None],
        suffixes: Sequence[str],
        interval: str = "every",
    ) -> None:
        file = Path(table.get("file", str))
        with table.blamed():
            every = whole(interval, table.get(interval, int))
        if file.suffix not in suffixes:
            raise table.error(f"{table.name('file')} must end in {' or '.join(suffixes)}", "file")
        if self.steps < 2 * every:
            raise table.error(
                f"{table.name(interval)} leaves fewer than two samples. Lower it, or raise the steps.", interval
            )
        self.measurements.append(Measurement(observer, every, file, write))

    @property
    def tilts_box(self) -> bool:
        return bool(self.flow and self.flow.rate) or bool(self.barostat and self.barostat.tilts)

    def facts(self) -> dict[str, Any]:
        """What may not change once the stage has begun."""
        profile = self.profile and self.profile.settings() | {"every": self.measurements[0].every}
        return {
            "dt": self.dt,
            self._key: self.thermostat and self.thermostat.settings(),
            "profile": profile,
            "flow": self.flow and self.flow.settings() | {"every sample": self._flow_every},
            "frozen": self.frozen,
            "reflect": self.reflect or None,
            "barostat": self.barostat and self.barostat.settings(),
        }

    def rehearse(self, system: System, constrained: bool) -> None:
        """Raise now what can be foreseen of this stage. Collective."""
        with self._table.blamed(self._key):
            if self.thermostat:
                self.thermostat.check(system)
        forces = self.model.forces() if self.model else system.forces
        held = "constraints" if constrained else None
        parts = Parts(system, forces, self.thermostat, self.barostat, held, self.flow, self.frozen, self.reflect)
        with self._table.blamed("barostat"):
            if self.barostat:
                self.barostat.check(system, self.dt, parts.temperature)
        with self._table.blamed():
            parts.check(self.dt)
        with self._table.blamed("profile"):
            if self.profile:
                system.box.require_axes(self.profile.axis)

    @contextmanager
    def measured(self, simulation: Simulation, folder: Path) -> Iterator[None]:
        """Take the measurements in this block, and write them after. Collective."""
        for each in self.measurements:
            simulation.observe(each.observer, each.every)
        yield
        for each in self.measurements:
            simulation.unobserve(each.observer)
            simulation.comm.on_root(partial(each.write, each.observer, folder / each.file))
