"""Each `run` as a stage: who moves, and at which temperature and pressure."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hpccg.interop.importing.notes import Notes
from hpccg.interop.importing.setup import StageTable, Table
from hpccg.interop.lammps.importing.thermostats import Barostat, Thermostat, barostat_of, thermostat_of
from hpccg.interop.lammps.importing.translation import Translation, refusing
from hpccg.interop.lammps.importing.walls import reflecting_sides
from hpccg.interop.lammps.reading import vocabulary as known
from hpccg.interop.lammps.reading.commands import Command, Unsupported, is_number, keywords
from hpccg.interop.lammps.reading.deck import BETWEEN_RUNS, Fix, Run

STAIRS = 10  # the stages that stand for a ramp
GROUPED_FIXES = {*known.INTEGRATOR_FIXES, *known.THERMOSTAT_FIXES, *known.WALL_FIXES, "setforce"}
_SUPPORTED = known.IDLE_IN_MINIMIZER | known.MINIMIZER_FIXES | known.FORCE_FIXES
_MODIFICATIONS = dict.fromkeys(("temp", "press", "energy", "virial", "dynamic/dof", "respa"), 1)


def refuse_unknown_fixes(runs: list[Run], notes: Notes) -> None:
    for fix in (fix for run in runs for fix in run.fixes if fix.style not in _SUPPORTED):
        reason = "it is not supported"
        if fix.style.startswith("rigid"):
            reason = "rigid bodies are not supported. For water, use `fix shake` with `fix nvt` or `fix npt`"
        notes.refuse(fix.command.place, fix.command.title, reason)


def _check_modifications(translation: Translation, fix: Fix) -> None:
    for command in fix.modifications:
        with refusing(translation.notes, command):
            found = keywords(command.words[2:], _MODIFICATIONS)
            for keyword in found.keys() & {"temp", "press"}:
                name = found[keyword][0]
                compute = translation.settings.computes.get(name)
                is_plain = name.startswith("thermo_") if compute is None else _is_plain(compute.words[3:])
                if not is_plain:
                    raise Unsupported(f"the compute {name} is no plain `temp` or `pressure`")
                reason = "the case counts all the atoms that the thermostat or the barostat acts on"
                translation.notes.leave_out(command.place, f"fix_modify {keyword}", reason)


def _is_plain(words: tuple[str, ...]) -> bool:
    return words == ("temp",) or (words[0] == "pressure" and len(words) == 2)


def _check_minor_fix(translation: Translation, fix: Fix, run: Run) -> None:
    """Those that a stage does without."""
    notes, place, title = translation.notes, fix.command.place, fix.command.title
    if fix.style == "nve/limit":
        notes.replace(place, title, "plain integration, so a start with overlaps needs `minimize` under [system]")
    elif fix.style == "halt":
        if fix.arguments[1:2] not in (("tlimit",), ("diskfree",)):
            raise Unsupported("a run that ends on a condition is not supported")
        notes.leave_out(place, title)
    elif fix.style in known.DRIFT_FIXES:
        is_anchored = any(other.style.startswith(("wall", "spring", "setforce")) for other in run.fixes)
        moves_all = fix.members is None or " shift all" in fix.command.text
        if is_anchored or not moves_all or "angular" in fix.arguments:
            raise Unsupported("it is supported only where it removes the drift of a whole, free system")
        notes.leave_out(place, title, "the drift of the whole system is not removed")


def _held_still(translation: Translation, fix: Fix, run: Run) -> NDArray:
    """The atoms that `fix setforce 0 0 0` stops."""
    members, components = translation.members(fix), fix.arguments[: translation.settings.dimension]
    if len(fix.arguments) != 3 or not all(is_number(word) and float(word) == 0 for word in components):
        raise Unsupported("only `0 0 0` is supported, which freezes the atoms")
    integrated = members & (_integrated(translation, run) > 0)
    for later in run.fixes[run.fixes.index(fix) + 1 :]:
        is_force = later.style in ("langevin", "spring/self", *known.WALL_FIXES)
        if is_force and (translation.members(later) & integrated).any():
            raise Unsupported(f"`{later.command.title}` comes after it, and moves its atoms. Define it last")
    return members


def _stops(velocity: Command) -> bool:
    is_zero = all(is_number(word) and float(word) == 0 for word in velocity.words[3:6])
    return velocity.words[2:3] == ("set",) and is_zero and "sum" not in velocity.words


def _integrated(translation: Translation, run: Run) -> NDArray:
    """How many fixes move each atom."""
    groups = [translation.members(fix) for fix in run.fixes if fix.style in known.INTEGRATOR_FIXES]
    return np.sum([np.zeros(len(translation.atoms["id"]), bool), *groups], axis=0)


class StageMaker:
    """Attributes:
    mirrors: the position of each reflecting wall, by its side.
    """

    def __init__(self, translation: Translation) -> None:
        self._translation, self._notes = translation, translation.notes
        self.stages: list[StageTable] = []
        self.mirrors: dict[str, float] = {}
        velocity = translation.atoms.get("velocity", np.zeros_like(translation.atoms["position"]))
        self._is_at_rest = ~velocity.any(axis=1)

    def add(self, run: Run) -> None:
        translation = self._translation
        dt = run.dt * translation.scale.time
        thermostats, barostats = [], []
        options: Table = {}
        for fix in run.fixes:
            _check_modifications(translation, fix)
            with refusing(self._notes, fix.command):
                _check_minor_fix(translation, fix, run)
                thermostats.append(thermostat_of(translation, fix, dt))
                barostats.append(barostat_of(translation, fix, dt))
                if fix.style == "wall/reflect":
                    options["reflect"] = [*options.get("reflect", []), *self._reflecting(fix)]
        for command, ids in run.velocity_commands:
            self._is_at_rest[translation.is_among(ids)] = _stops(command)
        moving = self._moving(run)
        if moving.any() and not moving.all():
            options["frozen"] = list(translation.types["atom"].in_use(~moving))
        thermostat = self._joined([each for each in thermostats if each], moving)
        barostat = self._only([each for each in barostats if each], thermostat)
        self._check_velocities(run, thermostat, moving)
        self._add_stairs(run, dt, thermostat, barostat, options)

    def _reflecting(self, fix: Fix) -> list[str]:
        sides = reflecting_sides(self._translation, fix)
        for side, position in sides.items():
            if self.mirrors.setdefault(side, position) != position:
                raise Unsupported(BETWEEN_RUNS)
        return list(sides)

    def _moving(self, run: Run) -> NDArray:
        times = _integrated(self._translation, run)
        if times.max() > 1:
            self._notes.refuse(run.place, "run", "more than one fix moves the same atoms. Remove one, with `unfix`")
        if run.steps and not times.any() and all(fix.style in _SUPPORTED for fix in run.fixes):
            self._notes.refuse(run.place, "run", "no fix moves the atoms. Add one, such as `fix 1 all nve`")
        moving = times > 0
        for fix in (fix for fix in run.fixes if fix.style == "setforce"):
            with refusing(self._notes, fix.command):
                held = _held_still(self._translation, fix, run)
                if (held & moving & ~self._is_at_rest).any():
                    raise Unsupported(
                        "its atoms have velocities, and so would glide. Give them `velocity ... set 0 0 0`"
                    )
                moving &= ~held
        self._is_at_rest &= ~moving
        return moving

    def _joined(self, thermostats: list[Thermostat], moving: NDArray) -> Thermostat | None:
        """A stage has one thermostat, which may act on some of the types."""
        translation, types = self._translation, self._translation.types["atom"]
        taus: dict[str, float] = {}
        for each in thermostats:
            with refusing(self._notes, each.fix.command):
                members = types.in_use(translation.members(each.fix) & moving)
                if (each.kind, each.temperature) != (thermostats[0].kind, thermostats[0].temperature):
                    raise Unsupported("two thermostats must be of one kind, and at one temperature")
                if members.keys() & taus:
                    raise Unsupported("another thermostat acts on the same atoms")
                if taus and each.kind != "langevin":
                    self._notes.replace(each.fix.command.place, each.fix.command.title, "one thermostat for all groups")
                taus |= {name: each.tau * each.tau_factors.get(origin, 1.0) for name, origin in members.items()}
        if not taus:
            return None
        first = thermostats[0]
        is_by_type = first.kind == "langevin" and len(set(taus.values())) > 1
        options = {"tau": taus if is_by_type else max(taus.values())} | first.options
        if len(taus) < len(types.in_use(moving)):
            options["types"] = list(taus)
        return replace(first, options=options)

    def _only(self, barostats: list[Barostat], thermostat: Thermostat | None) -> Barostat | None:
        has_friction = any(force.kind == "dpd" for force in self._translation.forces.get("evdwl", []))
        for each in barostats:
            command = each.fix.command
            if each is not barostats[0]:
                self._notes.refuse(command.place, command.title, "another fix scales the box too")
            elif not (thermostat or has_friction):
                self._notes.refuse(command.place, command.title, "a barostat needs a thermostat. Use `fix npt`")
        return barostats[0] if barostats else None

    def _check_velocities(self, run: Run, thermostat: Thermostat | None, moving: NDArray) -> None:
        for command, ids in run.velocity_commands:
            is_thermal = command.words[2:3] in (("create",), ("scale",))
            if not moving[self._translation.is_among(ids)].any():
                self._notes.leave_out(command.place, "velocity", "its atoms are frozen")
            elif command.words[2:4] == ("zero", "linear") and command.words[1] == "all":
                self._notes.leave_out(command.place, "velocity zero", "the drift of the whole system is not removed")
            elif is_thermal and thermostat:
                self._notes.replace(command.place, "velocity", "the stage's thermostat brings the temperature about")
            else:
                self._notes.refuse(command.place, "velocity", BETWEEN_RUNS)

    def _add_stairs(
        self, run: Run, dt: float, thermostat: Thermostat | None, barostat: Barostat | None, options: Table
    ) -> None:
        ramps = [*([thermostat.temperature] if thermostat else []), *(barostat.pressures if barostat else [])]
        count = 1
        if any(ramp.start != ramp.stop for ramp in ramps):
            count = max(min(STAIRS, run.steps), 1)
            self._notes.replace(run.place, "run", f"its ramp is a staircase of {count} stages")
        ends = [run.steps * k // count for k in range(count + 1)]
        for k in range(count):
            share = run.ramp[0] + (k + 0.5) / count * (run.ramp[1] - run.ramp[0])
            tables: Table = {}
            if thermostat:
                temperature = thermostat.temperature.at(share)
                tables["thermostat"] = {"kind": thermostat.kind, "temperature": temperature} | thermostat.options
            if barostat:
                tables["barostat"] = barostat.table(share)
            self._append(StageTable(ends[k + 1] - ends[k], dt, tables | options))

    def _append(self, stage: StageTable) -> None:
        """Runs that differ in nothing, as in a loop, make one stage."""
        if self.stages and (self.stages[-1].dt, self.stages[-1].options) == (stage.dt, stage.options):
            self.stages[-1].steps += stage.steps
        else:
            self.stages.append(stage)
