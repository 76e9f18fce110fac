"""A coarse-grained model: its terms, its sites and the states that it holds for."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from hpccg.dynamics.constraints import Constraints
from hpccg.dynamics.thermostats import Langevin, Thermostat
from hpccg.errors import InputError, positive
from hpccg.forces.base import Force, fingerprint
from hpccg.forces.density import LocalDensity
from hpccg.io.checkpoint.checkpoint import Checkpoint
from hpccg.io.files import PathLike
from hpccg.mapping.names import SiteNames
from hpccg.model.density import DensityTerm
from hpccg.model.entropy import EntropyTerm
from hpccg.model.friction import PairFrictionTerm
from hpccg.model.known import KnownTerm, RigidTerm
from hpccg.model.sites import adopt_sites
from hpccg.model.tables import BondedTables, FittedTable, PairTables, centred
from hpccg.model.term import Term
from hpccg.model.three_body import ThreeBodyTerm
from hpccg.parallel.launch import as_comm
from hpccg.parallel.messages import log
from hpccg.simulation import Simulation
from hpccg.system.system import System

T = TypeVar("T")

STEPS_PER_TAU = 200  # of the thermostat that samples a model with no fitted dynamics
TEMPERATURE_SLACK, DENSITY_SLACK = 0.01, 0.03  # shares by which a run may lie outside the fitted states unremarked


@dataclass(frozen=True)
class StatePoint:
    """A state that a model was fitted at. `densities` has the sites of each type in a unit of volume."""

    name: str
    temperature: float
    densities: dict[str, float]


class _Contents(Generic[T]):
    """An attribute of a model that reads and writes what one of its terms holds."""

    def __init__(self, kind: type[Term], attribute: str) -> None:
        self._kind, self._attribute = kind.kind, attribute

    def __get__(self, model: Any, owner: type | None = None) -> T:
        return self if model is None else getattr(model._parts[self._kind], self._attribute)  # type: ignore[return-value]

    def __set__(self, model: Any, value: T) -> None:
        term = model._parts[self._kind] = copy.copy(model._parts[self._kind])  # other models may share it
        setattr(term, self._attribute, value)


class Model:
    """A coarse-grained model. `coarse_grain` makes one, `Model.load` opens one, and `simulation` runs it.

    It is a list of `parts`, each a `Term`. The arguments, which are attributes too, hold the contents of the usual
    ones. Each table also has the range in which it is `trusted`, and the `error` of its force there.

    Args:
        pairs: tables by pair of site types.
        terms: for "bonds", "angles", "dihedrals" and "impropers", where the sites have them, tables by type.
        three_body: the coefficients of a `ThreeBody`, if one was fitted, and `three_body_errors` of its strengths.
        known: the forces that were subtracted before the fit, and that are part of the model.
        rigid: the lengths of the bonds between virtual sites, by bond type.
        explained: the share of the sites' squared force that the fit accounts for. The rest is the noise of the
            coordinates that were removed, and is often most of it.
        warnings: what was poorly sampled.
        friction: the forces of a model whose friction is between pairs.
        local_density: that force, if one was fitted.

    Attributes:
        units, temperature, dt: those that it runs with.
        sites: a frame of its sites, which also gives their types, masses, charges and molecules.
        mapping: the settings of the mapping that made the sites.
        site_names: by type of site, the names of the atoms, residues and molecules that it stands for.
        states: the state points that it was fitted at.
        fine_files: the library that `backmap` needs, as the contents of each file of the folder fine/.
        fade_from: the angle from which its dihedrals fade out, if they do.
    """

    pairs = _Contents[dict[tuple[str, str], FittedTable]](PairTables, "tables")
    terms = _Contents[dict[str, dict[str, FittedTable]]](BondedTables, "tables")
    fade_from = _Contents[float | None](BondedTables, "fade_from")
    three_body = _Contents[dict[str, dict[str, float]]](ThreeBodyTerm, "coefficients")
    three_body_errors = _Contents[dict[str, float]](ThreeBodyTerm, "errors")
    local_density = _Contents[LocalDensity | None](DensityTerm, "force")
    known = _Contents[list[Force]](KnownTerm, "known")
    rigid = _Contents[dict[str, float]](RigidTerm, "lengths")
    friction = _Contents[list[Force]](PairFrictionTerm, "friction")
    explained: float
    warnings: list[str]

    def __init__(
        self,
        pairs: dict[tuple[str, str], FittedTable] | None = None,
        terms: dict[str, dict[str, FittedTable]] | None = None,
        three_body: dict[str, dict[str, float]] | None = None,
        three_body_errors: dict[str, float] | None = None,
        known: list[Force] | None = None,
        rigid: dict[str, float] | None = None,
        explained: float = 1.0,
        warnings: list[str] | None = None,
        friction: list[Force] | None = None,
        local_density: LocalDensity | None = None,
    ) -> None:
        usual = (
            PairTables(pairs),
            BondedTables(terms),
            ThreeBodyTerm(three_body, three_body_errors),
            DensityTerm(local_density),
            KnownTerm(known),
            RigidTerm(rigid),
            PairFrictionTerm(friction),
        )
        self._parts: dict[str, Term] = {term.kind: term for term in usual}
        self.explained, self.warnings = explained, [] if warnings is None else warnings
        self.units = "lj"
        self.temperature: float | None = None
        self.dt: float | None = None
        self.sites: System | None = None
        self.mapping: dict[str, Any] = {}
        self.site_names: dict[str, SiteNames] = {}
        self.states: list[StatePoint] = []
        self.fine_files: dict[str, bytes] = {}

    @property
    def parts(self) -> list[Term]:
        return [term for term in self._parts.values() if not term.is_empty()]

    @property
    def has_dynamics(self) -> bool:
        """Whether its friction was fitted, so that its time is the fine system's."""
        return any(term.is_dynamics for term in self.parts)

    def with_parts(self, *terms: Term) -> Self:
        """A copy with these terms, each in place of any that has the same `kind`."""
        for term in terms:
            if not term.kind:
                raise InputError(f"the term {type(term).__name__} has no `kind`. Give its class one.")
        model = copy.copy(self)
        model._parts, model.warnings = self._parts | {term.kind: term for term in terms}, list(self.warnings)
        return model

    def with_tables(self, pairs: dict[Any, FittedTable], terms: dict[str, dict[str, FittedTable]]) -> Self:
        """A copy with these in place of its `pairs` and `terms`."""
        if self.fade_from and "dihedrals" in terms:
            terms = terms | {"dihedrals": {name: centred(table) for name, table in terms["dihedrals"].items()}}
        return self.with_parts(PairTables(pairs), BondedTables(terms, self.fade_from))

    def _entropy(self) -> EntropyTerm:
        term = self._parts.get(EntropyTerm.kind)
        return term if isinstance(term, EntropyTerm) else EntropyTerm({})

    def at(self, temperature: float) -> Self:
        """The model at another temperature. Its tables change only if it was fitted at several."""
        if temperature == self.temperature:
            return self
        change, entropy = positive("temperature", temperature) - (self.temperature or temperature), self._entropy()
        families: dict[str, dict[Any, FittedTable]] = {"pairs": self.pairs, **self.terms}
        warmed = {
            family: {name: entropy.warmed(family, name, table, change) for name, table in tables.items()}
            for family, tables in families.items()
        }
        others = [term.at(temperature) for term in self.parts]
        model = self.with_parts(*others).with_tables(warmed.pop("pairs"), warmed)
        model.temperature = temperature
        return model

    def beyond_its_states(self, system: System) -> list[str]:
        """Warnings for a run of this system that lies outside the range of the fitted states. Collective."""
        if not self.states:
            return []
        densities = dict(zip(system.types, (system.type_counts() / system.box.volume).tolist(), strict=True))
        total = max(sum(state.densities.values()) for state in self.states)
        ranges = [("temperature", self.temperature, [state.temperature for state in self.states], 0.0)]
        for name, density in densities.items():
            fitted = [state.densities.get(name, 0.0) for state in self.states]
            ranges.append((f"density of the sites {name}", density, fitted, DENSITY_SLACK * total))
        found = []
        for what, value, fitted, slack in ranges:
            low, high, slack = min(fitted), max(fitted), slack or TEMPERATURE_SLACK * max(fitted)
            if value is not None and not low - slack <= value <= high + slack:
                known = f"at {low:.4g}" if f"{low:.4g}" == f"{high:.4g}" else f"from {low:.4g} to {high:.4g}"
                found.append(
                    f"the {what} is {value:.4g}, but the model was fitted {known}, and may not hold outside that"
                )
        return found

    def fingerprint(self) -> int:
        terms = [table for tables in self.terms.values() for table in tables.values()]
        return fingerprint(*(table.force for table in (*self.pairs.values(), *terms)))

    def forces(self) -> list[Force]:
        """The forces that run this model."""
        return [force for term in self.parts for force in term.forces()]

    def constraints(self) -> Constraints | None:
        """The constraints that go with them."""
        return next(filter(None, (term.constraints() for term in self.parts)), None)

    def thermostat(self) -> Thermostat | None:
        """Its fitted friction; None if that is between pairs; or if none was fitted, a weak Langevin thermostat."""
        if self.temperature is None or self.dt is None:
            raise InputError("the model has no temperature or no time step. Set its `temperature` and `dt`.")
        own = next(filter(None, (term.thermostat(self.temperature) for term in self.parts)), None)
        if own or self.has_dynamics:
            return own
        return Langevin(self.temperature, tau=float(f"{STEPS_PER_TAU * self.dt:.6g}"))

    def adopt(self, system: System, seed: int = 1) -> System:
        """A copy of a system of this model's site types, ready to run. Collective.

        It gets the model's masses, charges, exclusions and bonded terms, and velocities if it has none.
        """
        if system.units.name != self.units:
            raise InputError(
                f"the model is in {self.units} units, but the system in {system.units.name}. Change `units`."
            )
        system = adopt_sites(system, self.sites) if self.sites else system.copy()
        if "velocity" not in system.particles and self.temperature:
            system.draw_velocities(self.temperature, seed)
        return system

    def simulation(
        self, system: System | None = None, *, seed: int = 1, checkpoint: Checkpoint | None = None
    ) -> Simulation:
        """A run of the model on a copy of its own sites, or of any system with its site types. Collective."""
        start = system or self.sites
        for warning in self.beyond_its_states(start) if start else ():
            log.warning("%s", warning)
        if start is None:
            raise InputError("the model has no sites of its own. Give it a system to run on.")
        return Simulation(
            lambda: self.adopt(system, seed) if system else start.copy(),
            self.forces(),
            dt=self.dt,
            thermostat=self.thermostat(),
            constraints=self.constraints(),
            seed=seed,
            checkpoint=checkpoint,
            comm=start.comm,
        )

    def save(self, folder: PathLike, *, seed: int = 1, comm: Any = None) -> None:
        """Write it into a folder, in place of any model there. With sites, a case.toml there runs it. Collective."""
        from hpccg.model.folder import save_model

        save_model(self, Path(folder), seed, self.sites.comm if self.sites else as_comm(comm))

    @classmethod
    def load(cls, folder: PathLike, *, comm: Any = None) -> "Model":
        """Open the model that `save` or `hpccg coarsen` wrote into a folder, in any release. Collective."""
        from hpccg.model.folder import load_model

        return load_model(Path(folder), as_comm(comm), [])
