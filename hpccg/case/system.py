"""The [system] table."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpccg.dynamics.constraints import Constraints
from hpccg.dynamics.minimize import minimize, push_off
from hpccg.errors import not_negative, positive
from hpccg.forces.base import Force
from hpccg.io.files import file_checksum
from hpccg.io.formats.reading import read
from hpccg.io.section import Section
from hpccg.io.tables.ties_file import read_massless_sites
from hpccg.model.model import Model
from hpccg.parallel.comm import Comm
from hpccg.parallel.messages import log
from hpccg.system.boundaries import open_out, set_boundary
from hpccg.system.box import periodic_flags
from hpccg.system.builders import build_chains, build_clusters, build_lattice, build_stars
from hpccg.system.packing import build_molecules
from hpccg.system.replicate import replicate
from hpccg.system.system import System

MOLECULE_STEPS = 300  # of minimisation, for a box that has just been filled
BUILDERS: dict[str, Callable[..., System]] = {
    "lattice": build_lattice,
    "chains": build_chains,
    "stars": build_stars,
    "clusters": build_clusters,
    "molecules": build_molecules,
}
SYSTEM_KEYS = (
    "file",
    "file_units",
    "frame",
    "build",
    "dimensions",
    "boundary",
    "padding",
    "replicate",
    "masses",
    "massless",
    "temperature",
    "special",
    "push_off",
    "minimize",
)


class SystemPlan:
    """The table, checked at once and built on demand, since a restart does not need it built."""

    def __init__(self, table: Section, units: str, seed: int, comm: Comm, model: Model | None = None) -> None:
        """With a `model`, the system is made ready for it, and by default is the model's own."""
        table.allow(*SYSTEM_KEYS)
        self._model = model
        for key in table.values.keys() & {"masses", "special"} if model and model.sites else ():
            raise table.error(f"a case with a `model` takes `{table.name(key)}` from that. Remove it.", key)
        self._table, self._units, self._seed, self._comm = table, units, seed, comm
        if "file" in table.values and "build" in table.values:
            raise table.error("system has both `file` and `build`. Remove one.", "build")
        self.file = table.file("file") if "file" in table.values else None
        self._file_units = table.get("file_units", str, None)
        self.files = [self.file] if self.file else []
        self.is_given = "file" in table.values or "build" in table.values
        self.dimensions = table.get("dimensions", int, None)
        if self.dimensions is None and model and model.sites:
            self.dimensions = model.sites.box.dimensions
        if self.dimensions not in (None, 2, 3):
            raise table.error(f"system.dimensions must be 2 or 3, not {self.dimensions}", "dimensions")
        self._plan_boundary()
        self.masses = table.get("masses", dict[str, float], None)
        special = table.section("special")
        special.allow("lj", "coulomb")
        self.special = (
            {name: special.get(name, list[float]) for name in special.values} if "special" in table.values else None
        )
        self._frame, self._copies = table.get("frame", int, 0), table.get("replicate", list[int], None)
        self.temperature = table.get("temperature", float, None)
        self._builder: Callable[..., System] | None = None
        self._arguments: dict[str, Any] = {}
        if "build" in table.values:
            self._plan_builder(table.section("build"))
        self._minimize = table.get("minimize", bool | int, MOLECULE_STEPS * (self._builder is build_molecules))
        overlapping = self._builder in (build_chains, build_stars, build_clusters)
        self._push_off = table.get("push_off", bool | float, overlapping)
        with table.blamed():
            not_negative("temperature", self.temperature or 0.0)
            positive("push_off", float(self._push_off or 1.0))
        self._molecule_files = list(self.files)
        self._ties: list[tuple[Section, str, Callable[[Path, System], None]]] = []
        if "massless" in table.values:
            self.add_ties(table, "massless", read_massless_sites)

    def add_ties(self, table: Section, key: str, read_into: Callable[[Path, System], None]) -> None:
        """Have the file that this key names read into the system, before that is replicated."""
        self._ties.append((table, key, read_into))
        self.files.append(table.file(key))

    def _plan_boundary(self) -> None:
        table = self._table
        self._boundary, self._padding = table.get("boundary", str, None), table.get("padding", float, None)
        with table.blamed():
            is_closed = not all(periodic_flags(self._boundary or "p p p"))
            not_negative("padding", self._padding or 0.0)
        if self._padding is not None and not is_closed:
            raise table.error('system.padding needs a closed side. Add one, as in `boundary = "p p f"`.', "padding")

    def _plan_builder(self, build: Section) -> None:
        self._builder = BUILDERS[build.choice("kind", BUILDERS)]
        if self._builder is build_molecules:
            self._arguments = {"seed": self._seed} | build.arguments(build_molecules, "kind", "molecules")
            self.files = [build.path.parent / Path(name).expanduser() for name in build.get("molecules", list[str])]
            return
        self._arguments = {"units": self._units} | build.arguments(self._builder, "kind")
        if self._builder is not build_lattice:
            self._arguments = {"seed": self._seed} | self._arguments
        if self._builder in (build_chains, build_stars):
            self._arguments = {"dimensions": self.dimensions or 3} | self._arguments

    def facts(self) -> dict[str, Any]:
        """What a restart must find unchanged. The file may move, so it is known by its content."""
        checksums = self._comm.on_root(lambda: [f"{file_checksum(file):08x}" for file in self.files if file.is_file()])
        values = {"dimensions": 3, "replicate": [1, 1, 1]} | self._table.values
        return values | {"file": f"a file with the checksum {' '.join(checksums)}" if checksums else None}

    def _source(self) -> System:
        table = self._table
        if self.file:
            with table.blamed("file"):
                return read(
                    self.file, units=self._units, frame=self._frame, file_units=self._file_units, comm=self._comm
                )
        if not self._builder and self._model and self._model.sites:
            return self._model.sites.copy()
        if not self._builder:
            raise table.error('the case has no system. Add [system] with `file = "..."` or `build = { kind = ... }`.')
        with table.section("build").blamed():
            molecules = [read(file, units=self._units, comm=self._comm) for file in self._molecule_files]
            system = self._builder(
                **self._arguments, **({"molecules": molecules} if molecules else {}), comm=self._comm
            )
        if self.dimensions not in (None, system.box.dimensions):
            raise table.error(
                f"system.dimensions is {self.dimensions}, but system.build makes a {system.box.dimensions}D system. "
                "Change one.",
                "dimensions",
            )
        return system

    def topology(self) -> System:
        """The system, neither relaxed nor given velocities."""
        return self._padded(self._assembled())

    def _padded(self, system: System) -> System:
        if self._padding is not None:
            with self._table.blamed("padding"):
                open_out(system, self._boundary, self._padding)
        return system

    def _assembled(self) -> System:
        """A system that is to be padded still has the boundary that it came with."""
        system = self._source()
        with self._table.blamed():
            if self.dimensions:
                system.set_dimensions(self.dimensions)
            if self.masses:
                system.set_masses(self.masses)
            if self.special is not None:
                system.set_special(**self.special)
            if self._model:
                system = self._model.adopt(system, self._seed)
            for table, key, read_into in self._ties:
                with table.blamed(key):
                    read_into(table.file(key), system)
            if self._boundary is not None and self._padding is None:
                set_boundary(system, self._boundary)
            if self._copies and self._copies != [1, 1, 1]:
                system = replicate(system, self._copies)
        return system

    def _usual_distance(self, system: System) -> float:
        """The bond length, unless the sites are so soft and crowded that they cannot all be that far apart."""
        length = self._arguments.get("bond_length", 1.0)
        is_crowded = system.size * length**system.box.dimensions > 1.4 * system.box.volume  # as push_off refuses
        return 0.9 * system.spacing if is_crowded and "bond_length" in self._arguments else length

    def make(self, forces: list[Force], constraints: Constraints | None = None) -> System:
        system = self._assembled()
        with self._table.blamed():
            if self._push_off:
                distance = self._usual_distance(system) if self._push_off is True else self._push_off
                push_off(system, distance, gyration=self._arguments.get("gyration"), constraints=constraints)
            system = self._padded(system)
            if self._minimize:
                steps = {} if self._minimize is True else {"steps": self._minimize}
                largest = minimize(system, forces, **steps, constraints=constraints)
                log.info("minimised to a largest force of %.3g", largest)
            if self.temperature is not None:
                system.draw_velocities(self.temperature, self._seed)
        return system
