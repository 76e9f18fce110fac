"""A molecular dynamics run."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpccg.dynamics.assembly import Assembly
from hpccg.dynamics.barostat import Barostat
from hpccg.dynamics.combining import Parts
from hpccg.dynamics.constraints import Constraints
from hpccg.dynamics.flows import Flow, set_shear
from hpccg.dynamics.gyration import Gyration
from hpccg.dynamics.path_integral import PathIntegral, Rings, drop_rings
from hpccg.dynamics.rattle import Rattle
from hpccg.dynamics.step.integrator import Integrator
from hpccg.dynamics.step.stage import Projection
from hpccg.dynamics.thermostats import Thermostat, chosen_types
from hpccg.errors import InputError, positive, whole
from hpccg.forces.base import Force
from hpccg.forces.field import ForceField
from hpccg.io.checkpoint.checkpoint import Checkpoint
from hpccg.io.checkpoint.facts import plain
from hpccg.io.checkpoint.file import Saved, checksum_of
from hpccg.parallel.launch import as_comm
from hpccg.parallel.messages import Progress
from hpccg.stream import Stream
from hpccg.system.rings import beads_of
from hpccg.system.system import System, Thermo

PARTICLE_STEPS_PER_UPDATE = 2_000_000  # of the progress


class Simulation(Stream):
    """Runs `system`, in place, under `forces`. Every method is collective.

    All but the system, seed and checkpoint may be changed between runs, and so may the particles::

        sim = hpccg.Simulation(system, [lj], dt=0.005, thermostat=hpccg.Langevin(1.0, tau=2.0))
        sim.run(10_000)
        rdf = sim.observe(hpccg.RDF(cutoff=3.0), every=50)
        sim.thermostat = None
        sim.run(100_000)

    To restart, run the same script again: the runs that the checkpoint has passed are skipped.

    Args:
        system: a `System`; or a function that makes one, which a restart does not call.
        dt: the time step.
        thermostat: None for constant energy. A `PathIntegral` goes here too.
        barostat: None for constant volume.
        constraints: bonds and angles to hold. A run first moves the particles onto them.
        flow: a `Shear`, `Poiseuille`, `MomentumSwap` or `BodyForce`.
        frozen: types whose particles do not move. Their velocities and forces are set to 0.
        reflect: closed sides of the box, such as "zlo", that particles bounce off.
        seed: fixes the noise.
        skin: how far the neighbour lists reach past the cutoff. It changes the speed, and results only by rounding.
        checkpoint: a `Checkpoint`.
        comm: an mpi4py communicator, if `system` is a function and does not use all ranks.
    """

    def __init__(
        self,
        system: System | Callable[[], System],
        forces: Sequence[Force] = (),
        *,
        dt: float | None = None,
        thermostat: Thermostat | None = None,
        barostat: Barostat | None = None,
        constraints: Constraints | None = None,
        flow: Flow | None = None,
        frozen: Sequence[str] = (),
        reflect: Sequence[str] = (),
        seed: int = 1,
        skin: float | None = None,
        checkpoint: Checkpoint | None = None,
        comm: Any = None,
    ) -> None:
        super().__init__(system.comm if isinstance(system, System) else as_comm(comm), checkpoint)
        self.forces, self.dt, self.thermostat, self.skin = list(forces), dt, thermostat, skin
        self.barostat, self.constraints, self.frozen = barostat, constraints, list(map(str, frozen))
        self.flow, self.reflect = flow, list(reflect)
        self._rattle: Projection | None = None
        self._is_settled = False  # on the constraints
        self.seed = whole("seed", seed, 0)
        self.label, self._pace = "run", np.zeros(2)  # the seconds that its steps took, and their time
        self.labelled_steps = (0, 0)  # the first and last step of a task that takes several runs, for its progress
        self._last_label: str | None = None
        self._field: ForceField | None = None
        self._rings: Rings | None = None
        self._rings_for: Any = None  # the field and the settings
        self._left_as: Any = None  # how the last run left things, so that a change by the user is noticed
        self._thermostat_facts: dict[str, Any] | None = None
        self._thermostat_state: dict[str, Any] = {}
        self._clock = (0, 0.0, 0.0)  # the step and the time at which dt was last changed, and that dt
        self._pending = saved = self._open_checkpoint("a simulation")
        if isinstance(system, System):
            self.system = system
            if saved:
                self._require_same(_system_facts(saved.system), _system_facts(system))
                vars(system).update(vars(saved.system))
        else:
            self.system = saved.system if saved else system()
        self._saved_cost = saved.state.get("cost") if saved else None
        self._first_step = self._planned = saved.state["first_step"] if saved else self.system.step
        self._saved_at = self.system.step if saved else None
        self._as_read = self._checksum(*self.system.particles) if saved else None

    @property
    def step(self) -> int:
        return self.system.step

    @property
    def planned_step(self) -> int:
        """Where the runs so far were asked to end. It is `step`, except while a restart skips runs."""
        return self._planned

    def cost(self) -> float | None:
        """The seconds for a unit of time since this was last asked, without the observers.

        If a restart has skipped those steps, it is what they cost up to the checkpoint.
        """
        cost, self._pace = self._cost_so_far(), np.zeros(2)
        return cost

    def _cost_so_far(self) -> float | None:
        seconds, span = self._pace
        return self.comm.max(float(seconds / span)) if span else self._saved_cost

    def thermo(self) -> Thermo:
        """The energies, temperature and pressure now. It also brings the `force` column up to date."""
        self._prepare_forces()
        if "velocity" in self.system.particles:
            self.system.require_masses()
        return self._measure()

    def run(self, steps: int | None = None, *, until_step: int | None = None) -> None:
        """Take `steps` more steps, or go on to the step `until_step`. Raises `Stopped` if asked to stop first."""
        if steps is not None and until_step is None:
            target = self._planned + whole("steps", steps, 0)
        elif steps is None and until_step is not None:
            target = whole("until_step", until_step, 0)
        else:
            raise InputError("run needs steps or until_step, and only one of them")
        progress = self._progress(target)
        self._planned = max(self._planned, target)
        if target < self.step:
            return
        if self._pending:
            self._resume(self._pending)
        integrator, self._is_warm = self._prepare_integrator(), False  # its first steps may compile
        try:
            with self._running(), progress:
                self._show_due()
                self._hand_over(integrator)
                while self.step < target:
                    self._advance(integrator, target)
                    progress.update(self.step)
                if self.checkpoint and self.checkpoint.at_end:
                    self._write_checkpoint()
        finally:
            self._planned, self._left_as = self.step, self._signature()
            self._thermostat_state = self.thermostat.state() if self.thermostat else {}

    def _progress(self, target: int) -> Progress:
        """Under one name the share that is done never falls, neither at the next run nor at a restart."""
        start = min(self._planned, self.step)
        is_repeated, self._last_label = self.label == self._last_label, self.label
        first, last = self.labelled_steps
        if first <= start and target <= last:
            return Progress(self.label, first, last)
        return Progress(f"{self.label}, steps {start} to {target}" if is_repeated else self.label, start, target)

    def _advance(self, integrator: Integrator, target: int) -> None:
        """Go on to the next step at which anything is due, and do it."""
        checkpoint, system = self.checkpoint, self.system
        intervals = [watch.every for watch in self._active()] + (
            [checkpoint.every] if checkpoint and checkpoint.every else []
        )
        most = min(max(PARTICLE_STEPS_PER_UPDATE * self.comm.size // system.size, 1), 2000)
        steps = min(target - self.step, most, *(every - self.step % every for every in intervals))
        began, before = time.perf_counter(), self.step
        stopped = integrator.advance(steps, checkpoint.stop_requested if checkpoint else False)
        self._pace += (
            self._is_warm * (time.perf_counter() - began),
            self._is_warm * (self.step - before) * integrator.dt,
        )
        self._is_warm = True
        system.time = self._clock[1] + (self.step - self._clock[0]) * self._clock[2]
        self._show_due()
        if stopped or (checkpoint and checkpoint.every and self.step % checkpoint.every == 0):
            self._write_checkpoint()
        if stopped:
            raise self._stop()

    def _show_due(self) -> None:
        self._show(lambda watch: self.step % watch.every == 0 and watch.seen != self.step)

    def _checksum(self, *names: str) -> int:
        return checksum_of(*(self.system.particles[name] for name in names if name in self.system.particles))

    def _signature(self) -> Any:
        system = self.system
        kept = "force" in system.particles and "listed_at" in system.particles and system.thermo == self._measure
        columns = self._checksum("position", "type", *system.term_types)
        return (
            list(self.forces),
            self.constraints,
            list(self.frozen),
            self.skin,
            system.box,
            plain(system.special),
            kept,
            columns,
        )

    def _bind_forces(self, skin: float | None = None) -> ForceField:
        first, system = self._field is None, self.system
        system.particles.pop("clusters", None)
        radius = self.constraints and self.constraints.gyration
        templates = self.constraints.attach(system) if self.constraints and not radius else None
        self._field = field = ForceField(system, self.forces, self.skin or skin, ["clusters"])
        if radius:
            self._rattle = Gyration(field.lists, radius)
        else:
            self._rattle = Rattle(field.lists, templates) if templates else None
        system.thermo, system.field, system.is_live = self._measure, field, True
        system.shares = (
            field.measure_each if not self._rattle and all(force.has_shares for force in self.forces) else None
        )
        if first:
            field.check_topology(self.constraints.types if self.constraints else lambda family: [])
        return field

    def _count_freedoms(self) -> None:
        system, frozen = self.system, chosen_types(self.system, "frozen", self.frozen)
        axes = (
            self.thermostat.moving(system).sum() if isinstance(self.thermostat, PathIntegral) else system.box.dimensions
        )
        system.freedoms = float(axes) * system.type_counts()
        if self._rattle:
            system.require_masses()
            self._rattle.require_whole_clusters(frozen, "frozen")
            system.freedoms -= self._rattle.removed_by_type()
        system.freedoms[frozen | system.site_types] = 0

    def _prepare_forces(self) -> ForceField:
        if self._field is None or self.comm.any(self._signature() != self._left_as):
            field = self._bind_forces()
            field.lists.rebuild()
            field.compute()
            field.require_finite_forces()
            self._count_freedoms()
            self._left_as, self._is_settled = self._signature(), False
        assert self._field
        self._prepare_rings(self._field)
        return self._field

    def _prepare_rings(self, field: ForceField) -> None:
        quantum = self.thermostat if isinstance(self.thermostat, PathIntegral) else None
        if quantum and self._rings_for != (field, quantum.settings()):
            self._parts().require_compatible()
            self._count_freedoms()
            self._is_settled &= beads_of(self.system) == quantum.beads
            self._rings, self._rings_for = quantum.rings_for(field, self.seed), (field, quantum.settings())
        elif not quantum and drop_rings(self.system):
            self._rings = self._rings_for = None
            self._is_settled = False  # the centroids of constrained rings are not
            field.lists.set_skin(field.lists.first_skin)
            field.lists.rebuild()
            field.compute()
            self._count_freedoms()
        else:
            return
        self._left_as = self._signature()

    def _parts(self) -> Parts:
        held = None
        if self.constraints:
            held = "gyration" if self.constraints.gyration else "constraints"
        return Parts(
            self.system, self.forces, self.thermostat, self.barostat, held, self.flow, self.frozen, self.reflect
        )

    def _assembly(self) -> Assembly:
        assert self._field
        return Assembly(self._parts(), self._field, self._rattle, self._rings, self.dt)

    def _settle(self, field: ForceField) -> None:
        """Move the particles onto the constraints."""
        if self._rattle:
            self._rattle.settle()
            field.compute()
            self._count_freedoms()
        if self._rings:
            self._rings.settle(self._rattle)
        self._is_settled = True

    def _prepare_integrator(self) -> Integrator:
        system, thermostat, parts = self.system, self.thermostat, self._parts()
        if self.dt is None:
            raise InputError("a run needs a time step. Give the simulation a dt.")
        dt = positive("dt", self.dt)
        parts.check(dt)
        system.require_masses()
        if "velocity" not in system.particles:
            system.particles["velocity"] = np.zeros((system.particles.count, 3))
        system.require_finite("velocity")
        field = self._prepare_forces()
        if not self._is_settled:
            self._settle(field)
        if dt != self._clock[2]:
            self._clock = (system.step, system.time, dt)
        field.prepare_run(dt, self.seed)
        system.flow = self.flow
        if thermostat:
            thermostat.bind(system, dt, self.seed, parts.freedoms())
            if plain(thermostat.settings()) == self._thermostat_facts:
                thermostat.restore(self._thermostat_state)
        integrator = self._assembly().integrator(dt, self.seed)
        integrator.check_start()
        return integrator

    def _hand_over(self, integrator: Integrator) -> None:
        """A new thermostat or shear may change the velocities, so this comes after all observers have seen the step."""
        assert self._field
        facts = plain(self.thermostat.settings()) if self.thermostat else None
        is_new = facts != self._thermostat_facts
        if self.thermostat and is_new:
            self.thermostat.begin()
        self._thermostat_facts = facts
        if set_shear(self.system, self.flow.rate if self.flow else 0.0):
            is_new = True
            self._field.lists.rebuild()
            if self._rings:
                self._rings.forces.compute_all()
        if is_new:
            integrator.project_velocities()

    def _measure(self) -> Thermo:
        return self._assembly().thermo()

    def _physics(self) -> dict[str, Any]:
        assert self._field
        forces = {f"force[{k}]": force.settings() for k, force in enumerate(self._field.forces, start=1)}
        return plain(
            {
                "seed": self.seed,
                "dt": self.dt,
                "thermostat": self.thermostat and self.thermostat.settings(),
                "barostat": self.barostat and self.barostat.settings(),
                "constraints": self.constraints and self.constraints.settings(),
                "frozen": self.frozen,
                "reflect": self.reflect,
                "flow": self.flow and self.flow.settings(),
                "the list of [[force]] kinds": [force.label() for force in self.forces],
                **forces,
            }
        )

    def _write_checkpoint(self) -> None:
        assert self._field
        if self._saved_at != self.step:  # a second one at this step would push out the one before
            self._save(
                {
                    "physics": self._physics(),
                    "first_step": self._first_step,
                    "clock": self._clock,
                    "cost": self._cost_so_far(),
                    "thermostat": self.thermostat.state() if self.thermostat else {},
                    "lists": self._field.lists.state(),
                }
            )
            self._saved_at = self.step

    def _resume(self, saved: Saved) -> None:
        """Take up the run that wrote the checkpoint."""
        assert self.checkpoint
        # What the script did between the runs that were skipped is in the checkpoint already.
        if self._field or self.comm.any(self._checksum(*self.system.particles) != self._as_read):
            saved = self.checkpoint.read(self.comm) or saved
            vars(self.system).update(vars(saved.system))
        state, field = saved.state, self._bind_forces(saved.state["lists"]["skin"])
        self._require_same(state["physics"], self._physics())
        if saved.same_ranks and state["lists"]["skin"] == field.lists.skin:
            field.lists.restore(state["lists"])
        else:
            field.lists.rebuild()
        self._count_freedoms()
        self._is_settled = True
        self._clock = tuple(state["clock"])
        self._thermostat_facts, self._thermostat_state = state["physics"]["thermostat"], state["thermostat"]
        self._pending, self._left_as = None, self._signature()


def _system_facts(system: System) -> dict[str, Any]:
    return plain(
        {
            "units": system.units.name,
            "system": {
                "size": system.size,
                "types": system.types,
                "special": system.special,
                "ties": system.ties,
                "dimensions": system.box.dimensions,
            },
        }
    )
