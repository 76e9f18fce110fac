"""The terms that give a model its dynamics: friction on each site, or between pairs."""

from typing import Any, Self

from hpccg.dynamics.gle import GLE
from hpccg.dynamics.thermostats import Langevin
from hpccg.forces.base import Force
from hpccg.forces.facts import arguments_of
from hpccg.forces.memory import MemoryKernel
from hpccg.io.section import Section
from hpccg.io.tables.kernel_file import read_kernel
from hpccg.model.files import ModelReader, ModelWriter
from hpccg.model.term import Term


class PairFrictionTerm(Term):
    """Friction between pairs, with or without memory. It brings its own noise, so the model has no thermostat."""

    kind, is_dynamics = "pair-friction", True

    def __init__(self, friction: list[Force] | None = None) -> None:
        self.friction = [] if friction is None else friction

    def is_empty(self) -> bool:
        return not self.friction

    def forces(self) -> list[Force]:
        return list(self.friction)

    def at(self, temperature: float) -> "PairFrictionTerm":
        return PairFrictionTerm(
            [type(each)(**arguments_of(each) | {"temperature": temperature}) for each in self.friction]
        )

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        return {"force": [writer.force(force) for force in self.friction]}

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        return cls(reader.forces(table))


class LangevinTerm(Term):
    """A plain friction on each site. `tau` is its time, or a table of those by type."""

    kind, is_dynamics = "langevin", True

    def __init__(self, tau: float | dict[str, float]) -> None:
        self.tau = tau

    def thermostat(self, temperature: float) -> Langevin:
        return Langevin(temperature, self.tau)

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        tau = self.tau
        if isinstance(tau, dict):
            tau = {writer.key("atoms", name): float(time) for name, time in tau.items()}
        return {"thermostat": {"kind": self.kind, "tau": tau}}

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        return cls(table.section("thermostat").get("tau", float | dict[str, float]))


class KernelTerm(Term):
    """A memory kernel for each type of site, for the generalised Langevin equation."""

    kind, is_dynamics = "gle", True

    def __init__(self, kernels: dict[str, MemoryKernel]) -> None:
        self.kernels = kernels

    def thermostat(self, temperature: float) -> GLE:
        return GLE(temperature, self.kernels)

    def save(self, writer: ModelWriter) -> dict[str, Any]:
        files = {
            writer.key("atoms", name): writer.kernel(kernel, writer.stem("atoms", name))
            for name, kernel in self.kernels.items()
        }
        return {"thermostat": {"kind": self.kind, "kernel": files}}

    @classmethod
    def load(cls, table: Section, reader: ModelReader) -> Self:
        files, kernels = table.section("thermostat").section("kernel"), {}
        for name in files.values:
            reader.inputs.append(files.file(name))
            with files.blamed(name):
                kernels[name] = read_kernel(files.file(name), comm=reader.comm)
        return cls(kernels)
