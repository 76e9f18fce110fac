"""Go through a script with LAMMPS, and record its force field, its state at the first run, and all its runs."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError
from hpccg.interop.importing.notes import Notes, Place
from hpccg.interop.lammps.reading import vocabulary as known
from hpccg.interop.lammps.reading.commands import (
    Command,
    Statement,
    Unsupported,
    is_number,
    split,
    without_accelerator,
)
from hpccg.interop.lammps.reading.data_coefficients import coefficient_commands, styles_named
from hpccg.interop.lammps.reading.flow import MEASURED, Flow
from hpccg.interop.lammps.reading.folder import Folder
from hpccg.interop.lammps.reading.process import Lammps, LammpsError
from hpccg.interop.lammps.reading.snapshot import Snapshot, dump, take_snapshot
from hpccg.interop.lammps.reading.variables import Variables

SPLIT_THE_SCRIPT = "Run the part before it in LAMMPS, and import a script that starts from its `write_data`"
BETWEEN_RUNS = (
    f"the stages of a case have the same atoms and forces, but this comes between two runs. {SPLIT_THE_SCRIPT}"
)


@dataclass(frozen=True, eq=False)
class Fix:
    """Attributes:
    members: the ids of its group, or None for all atoms.
    modifications: its `fix_modify` commands.
    anchors: for `spring/self`, the id of each member and where it was when the fix was defined.
    geometry: for a wall, the sides of the box and the spacings of the lattice at that time, by LAMMPS's keywords.
    """

    command: Command
    members: NDArray | None = None
    modifications: tuple[Command, ...] = ()
    anchors: NDArray | None = None
    geometry: dict[str, float] = field(default_factory=dict)

    @property
    def style(self) -> str:
        return self.command.words[3]

    @property
    def arguments(self) -> tuple[str, ...]:
        return self.command.words[4:]


@dataclass
class Run:
    """Attributes:
    ramp: how far its first and last steps are between the start and the end of a fix's ramp, from 0 to 1.
    velocity_commands: those since the run before it, each with the ids of its group, or None for all atoms.
    """

    place: Place
    steps: int
    dt: float
    fixes: list[Fix]
    ramp: tuple[float, float] = (0.0, 1.0)
    velocity_commands: list[tuple[Command, NDArray | None]] = field(default_factory=list)


@dataclass
class Settings:
    """What `clear` forgets. `applied` has the fixes that LAMMPS was given, and `skipped` the ids that it was not."""

    units: Command
    atom_style: Command
    dimension: int = 3
    force_field: list[Command] = field(default_factory=list)
    fixes: dict[str, Fix] = field(default_factory=dict)
    applied: dict[str, Command] = field(default_factory=dict)
    skipped: set[str] = field(default_factory=set)
    computes: dict[str, Command] = field(default_factory=dict)
    labels: dict[tuple[str, str], int] = field(default_factory=dict)  # those of `labelmap`, by family and label
    restart: Command | None = None
    has_box: bool = False


def _is_output(text: str) -> bool:
    words = split(text)
    if words[:1] == ("fix",):
        return len(words) > 3 and words[3] in known.OUTPUT_FIXES
    return not words or words[0] in {*known.OUTPUT, *known.WRITERS, "print", "thermo"}


class Deck:
    """Attributes:
    snapshot: None if LAMMPS could not give one, and then the notes have a refusal.
    thermo_every: the steps between lines of thermodynamic output, or 0.
    """

    def __init__(self, script: Path, lammps: Lammps, notes: Notes) -> None:
        self._script, self._lammps, self._notes = script, lammps, notes
        self.folder = Folder(script.parent, lammps.scratch)
        self._variables = Variables(lammps)
        self.settings = self._default_settings()
        self.runs: list[Run] = []
        self.snapshot: Snapshot | None = None
        self.thermo_every = 0
        self._since_run: list[Command] = []  # what changed the atoms or the forces
        self._members: dict[str, NDArray | None] = {"all": None}
        self._moving_groups: set[str] = set()
        self._is_lost = False  # LAMMPS no longer has the script's atoms, and only evaluates its variables
        self._handlers: dict[str, Callable[[Command], None]] = {
            **dict.fromkeys(known.WRITERS, self._write),
            **dict.fromkeys(known.TUNING, self._tune),
            **dict.fromkeys(known.BUILDING | known.FORCE_FIELD | {"clear", "minimize"}, self._change),
            **dict.fromkeys(known.DEFINITIONS, self._define),
            "variable": self._variable,
            "print": self._print,
            "thermo": self._thermo,
            "compute": self._compute,
            "uncompute": self._compute,
            "fix": self._fix,
            "fix_modify": self._modify_fix,
            "unfix": self._unfix,
            "run_style": self._run_style,
            "run": self._run,
            "shell": self._shell,
        }

    def _default_settings(self) -> Settings:
        place = Place(self._script)
        return Settings(Command(place, ("units", "lj")), Command(place, ("atom_style", "atomic")))

    def read(self) -> None:
        flow = Flow(self._lammps, self._variables, self.folder, self._notes, _is_output)
        try:
            for statement in flow.follow(self._script):
                self._guarded(statement, self._take)
        except InputError as error:
            self._notes.raise_refusals(error)
            raise
        if not self.runs and not self.settings.has_box:
            self._notes.raise_refusals()
            raise Place(self._script).error("it makes no atoms. Give the LAMMPS script that reads or creates them.")
        if not self.runs:
            self._guarded(Statement(Place(self._script), "run 0"), lambda last: self._add_run(last.place, 0))
        for command in self._since_run:
            self._notes.leave_out(command.place, command.title, "it comes after the last run")

    def _guarded(self, statement: Statement, action: Callable[[Statement], None]) -> None:
        """Turn a failure into a refusal, and go on to find the others."""
        title = Command(statement.place, split(statement.text)).title
        try:
            action(statement)
        except Unsupported as error:
            self._notes.refuse(statement.place, title, str(error))
        except LammpsError as error:
            if not self._is_lost:
                self._notes.refuse(statement.place, title, f"LAMMPS stops here: {error}")
            self._is_lost = True
            self._lammps.start()
            self._variables.restore()

    def _take(self, statement: Statement) -> None:
        place, text = statement
        typed = Command(place, split(text))
        if self._variables.needs_measurement(text):
            self._take_measured(typed, text)
            return
        is_message = typed.name == "print" and (self.runs or not {"file", "append"} & set(typed.words[2:]))
        if is_message or typed.name in known.OUTPUT or (typed.name == "fix" and _is_output(text)):
            self._leave_out(typed)
        elif typed.name in self._handlers:
            command = Command(place, split(self._variables.fill_in(text)))
            if not command.arguments and command.name != "clear":
                raise Unsupported("it lacks its arguments")
            self._handlers[command.name](self._without_accelerators(command))
        else:
            raise Unsupported("this command is not supported, or is misspelt")

    def _take_measured(self, typed: Command, text: str) -> None:
        if typed.name == "variable" and len(typed.words) > 2:
            self._variables.define_as_measured(typed.arguments[0])
        elif _is_output(text) or typed.name == "compute":
            self._leave_out(typed)
        elif self.runs and typed.name in known.BUILDING | known.FORCE_FIELD:
            self._since_run.append(typed)
        else:
            raise Unsupported(MEASURED)

    @staticmethod
    def _without_accelerators(command: Command) -> Command:
        if command.name.endswith(("_style", "_coeff")) or command.name in ("fix", "compute", "pair_modify", "region"):
            return command.with_words(*map(without_accelerator, command.words))
        return command

    def _leave_out(self, command: Command) -> None:
        self._notes.leave_out(command.place, command.title)
        if command.name in ("fix", "compute") and command.arguments:
            self.settings.skipped.add(command.arguments[0])

    def _send(self, command: Command) -> None:
        if not self._is_lost:
            self._lammps.run(command.text)

    def _with_paths(self, command: Command) -> Command:
        """With the full path of each file that it reads."""
        words = list(command.words)
        if command.name in ("read_data", "read_restart", "read_dump"):
            words[1] = self.folder.for_lammps(self.folder.require(command.place, words[1]))
        elif command.name in known.READERS:
            first = {"variable": 3, "fix": 4, "pair_coeff": 3}.get(command.name, 2)
            for k in range(first, len(words)):
                is_keyword = words[k] in ("table", "cmap", "file") or is_number(words[k])
                if not is_keyword and (path := self.folder.find(words[k])):
                    words[k] = self.folder.for_lammps(path)
                    if command.name.endswith("_coeff"):
                        break  # what follows a table's file is its keyword
        return command.with_words(*words)

    def _variable(self, command: Command) -> None:
        style = command.words[2:3]
        if style == ("python",):
            raise Unsupported("Python is not run")
        if style == ("atomfile",) or style == ("file",):
            command = self._with_paths(command)
        self._variables.define(command)

    def _thermo(self, command: Command) -> None:
        if is_number(command.words[1]):
            self.thermo_every = int(float(command.words[1]))
        else:
            self._leave_out(command)

    def _write(self, command: Command) -> None:
        self._leave_out(command)
        position = 1 + known.WRITERS[command.name]
        if not self.runs and position < len(command.words):
            self._send_diverted(command, [position])

    def _print(self, command: Command) -> None:
        """One that writes a file before the first run. The script may include that."""
        self._leave_out(command)
        words = command.words
        if not self._variables.needs_measurement(words[1]):
            self._send_diverted(command, [k for k in range(3, len(words)) if words[k - 1] in ("file", "append")])

    def _send_diverted(self, command: Command, positions: list[int]) -> None:
        words = [str(self.folder.divert(word)) if k in positions else word for k, word in enumerate(command.words)]
        self._send(command.with_words(*words))

    def _shell(self, command: Command) -> None:
        if command.words[1] == "cd" and len(command.words) == 3:
            self.folder.current /= command.words[2]
        elif self.runs or (command.words[1] in known.HARMLESS_SHELL and ">" not in "".join(command.words)):
            self._leave_out(command)
        else:
            raise Unsupported("it is not run, and may make an input. Run it yourself, and remove the line")

    def _tune(self, command: Command) -> None:
        if command.name == "neigh_modify":
            for keyword, value in zip(command.words, command.words[1:], strict=False):
                if (keyword, value) != ("exclude", "none") and keyword in ("exclude", "include"):
                    raise Unsupported(f"its keyword `{keyword}` removes pair forces, which is not supported")
        self._notes.leave_out(command.place, command.title)
        if not self.runs:
            self._send(command)

    def _run_style(self, command: Command) -> None:
        if command.words[1] != "verlet":
            raise Unsupported("there is only one time step. Use `run_style verlet`, with the innermost step")

    def _define(self, command: Command) -> None:
        if command.name == "group" and len(command.words) > 2:
            name, style, *others = command.arguments
            self._members = {"all": None}
            is_by_position = bool(self.runs) and style in ("region", "variable")
            if style == "dynamic" or is_by_position or self._moving_groups & set(others):
                self._moving_groups.add(name)
        if command.name == "labelmap":
            for number, label in zip(command.words[2::2], command.words[3::2], strict=False):
                if number.isdecimal():
                    self.settings.labels[command.words[1], label] = int(number)
        self._send(command)

    def _compute(self, command: Command) -> None:
        """LAMMPS gets those that it can, since a variable that builds the system may use them."""
        self._notes.leave_out(command.place, command.title)
        if command.name == "compute":
            self.settings.computes[command.words[1]] = command
        used = {re.sub(r"^[cf]_|\[.*|_(temp|press)$", "", word) for word in command.words[4:]}
        absent = self.settings.skipped | (self.settings.fixes.keys() - self.settings.applied.keys())
        if self.runs or used & absent or (command.name == "uncompute" and command.words[1] in absent):
            self.settings.skipped.add(command.words[1])
        else:
            self._send(command)

    def _change(self, command: Command) -> None:
        """A command that changes the atoms or the forces."""
        if self.runs:
            self._since_run.append(command)
            self._is_lost |= command.name == "clear"
            return
        if command.name == "minimize":
            self._minimize(command)
            return
        typed, command = command, self._with_paths(command)
        settings = self.settings
        if command.name == "clear":
            self.settings = self._default_settings()
        elif command.name == "units":
            settings.units = command
        elif command.name == "atom_style":
            settings.atom_style = command
        elif command.name == "dimension":
            settings.dimension = 2 if command.words[1] == "2" else 3
        elif command.name in known.FORCE_FIELD:
            settings.force_field.append(command)
        elif command.name == "delete_bonds" and not {"remove", "special"} <= set(command.words):
            raise Unsupported("terms that are only switched off are not supported. Add `remove special`")
        settings.has_box |= command.name in ("read_data", "read_restart", "create_box")
        if command.name == "read_data" and "nocoeff" not in command.words:
            self._take_coefficients(typed)
        self._send(command)
        if command.name == "read_restart" and not self._is_lost:
            self._take_restart(command)

    def _take_coefficients(self, command: Command) -> None:
        offsets = {}
        if "offset" in command.words[2:]:
            values = command.words[command.words.index("offset", 2) + 1 :]
            offsets = {name: int(word) for name, word in zip(known.FAMILIES, values, strict=False) if word.isdecimal()}
        has_tables = any("table" in each.words for each in self.settings.force_field)
        for each in coefficient_commands(self.folder.require(command.place, command.words[1]), offsets):
            for word in each.words[2:] if has_tables else ():
                self.folder.lend(word)
            self.settings.force_field.append(self._with_paths(each) if has_tables else each)

    def _take_restart(self, command: Command) -> None:
        """A restart file brings settings of its own. Its coefficients are fetched at the first run."""
        self._lammps.run("info system out overwrite info.txt")
        lines = (self._lammps.scratch / "info.txt").read_text().splitlines()
        facts = {name.strip(): value.split() for name, _, value in (line.partition("=") for line in lines)}
        settings = self.settings
        settings.units = command.with_words("units", *facts["Units"])
        settings.atom_style = command.with_words("atom_style", *facts["Atom style"])
        settings.dimension, settings.restart = int(facts["Dimensions"][0]), command
        settings.force_field = [each for each in settings.force_field if each.name.startswith(("kspace", "dielectric"))]
        if "Special bond factors lj" in facts:
            weights = ["lj", *facts["Special bond factors lj"], "coul", *facts["Special bond factors coul"]]
            settings.force_field.append(command.with_words("special_bonds", *weights))

    def _restored_force_field(self, restart: Command) -> list[Command]:
        self._lammps.run("write_data restored.data pair ij nofix")
        path = self._lammps.scratch / "restored.data"
        self._notes.replace(restart.place, restart.name, "coefficients that the script does not give have six digits")
        styles = [restart.with_words(f"{family}_style", style) for family, style in styles_named(path).items()]
        return styles + [restart.with_words(*each.words) for each in coefficient_commands(path, {})]

    def _minimize(self, command: Command) -> None:
        self._notes.replace(command.place, command.name, "LAMMPS has done it, and the case starts from the result")
        fixes = {name: fix for name, fix in self.settings.fixes.items() if name not in self.settings.applied}
        for fix in fixes.values():
            if fix.style not in known.MINIMIZER_FIXES | known.IDLE_IN_MINIMIZER:
                self._notes.refuse(fix.command.place, fix.command.title)
        if self._notes.refused:
            return  # the result would be of no use
        lent = {name: fix.command.text for name, fix in fixes.items() if fix.style in known.MINIMIZER_FIXES}
        self._lammps.run(*lent.values(), command.text, *(f"unfix {name}" for name in lent))

    def _fix(self, command: Command) -> None:
        if len(command.words) < 4:
            raise Unsupported("expected an id, a group and a style")
        name, group, style = command.words[1:4]
        if style in known.OUTPUT_FIXES:
            self._leave_out(command)
            return
        fix = Fix(self._with_paths(command) if style == "cmap" else command)
        if style in known.FORCE_FIXES and not self.runs:
            self.settings.applied[name] = command
            self._send(fix.command)
        if style == "spring/self" and not self._is_lost:
            fix = replace(fix, anchors=dump(self._lammps, group, "id xu yu zu"))
        if style.startswith("wall/") and not self._is_lost:
            keywords = [f"{axis}{part}" for axis in "xyz" for part in ("lo", "hi", "lat")]
            fix = replace(fix, geometry={keyword: self._lammps.number(keyword) for keyword in keywords})
        self.settings.skipped.discard(name)
        self.settings.fixes[name] = fix

    def _modify_fix(self, command: Command) -> None:
        name = command.words[1]
        if fix := self.settings.fixes.get(name):
            self.settings.fixes[name] = replace(fix, modifications=(*fix.modifications, command))
            if name in self.settings.applied and not self.runs:
                self._send(command)  # it matters to a minimisation
        elif name in self.settings.skipped:
            self._leave_out(command)
        else:
            raise Unsupported(f"there is no fix {name}")

    def _unfix(self, command: Command) -> None:
        name = command.words[1]
        if name not in self.settings.fixes.keys() | self.settings.skipped:
            raise Unsupported(f"there is no fix {name}")
        self.settings.fixes.pop(name, None)
        if not self.runs and name in self.settings.applied:
            del self.settings.applied[name]
            self._send(command)

    def _run(self, command: Command) -> None:
        if not is_number(command.words[1]) or float(command.words[1]) % 1 or float(command.words[1]) < 0:
            raise Unsupported(f"expected a whole number of steps, but found {command.words[1]!r}")
        first = round(self._lammps.number("step"))
        steps, span = int(float(command.words[1])), {}
        words = iter(command.words[2:])
        for keyword in words:
            if keyword == "upto":
                steps = steps if self._is_lost else steps - first
            elif keyword in ("start", "stop") and (value := next(words, "")).isdecimal():
                span[keyword] = int(value)
            elif keyword in ("pre", "post"):
                next(words, "")
            elif keyword == "every":
                if not all(_is_output(text) or text == "NULL" for text in list(words)[1:]):
                    self._notes.refuse(command.place, "run every", "commands during a run are not supported")
            else:
                raise Unsupported(f"its keyword `{keyword}` is not supported")
        if steps < 0:
            raise Unsupported(f"`upto` names a step that is past, since this is step {first}")
        if steps == 0:
            if not self.runs and not self._notes.refused:
                self._lammps.run("run 0 post no")  # later variables may use the energy
            return
        start, stop = span.get("start", first), span.get("stop", first + steps)
        length = max(stop - start, 1)
        self._add_run(command.place, steps, ((first - start) / length, (first + steps - start) / length))
        self._send(command.with_words("reset_timestep", str(first + steps)))

    def _add_run(self, place: Place, steps: int, ramp: tuple[float, float] = (0.0, 1.0)) -> None:
        run = Run(place, steps, 1.0, list(self.settings.fixes.values()), ramp)
        for command in self._since_run:
            if command.name == "velocity" and not self._is_lost:
                run.velocity_commands.append((command, self._members_of(command, command.words[1])))
            elif command.name == "clear":
                reason = "a case is one simulation. If this is a loop, choose one of its values with --var NAME VALUE"
                self._notes.refuse(command.place, command.name, reason)
                break
            elif not self._repeats_a_setting(command):
                self._notes.refuse(command.place, command.title, BETWEEN_RUNS)
        self._since_run = []
        self.runs.append(run)
        self._variables.is_past_a_run = True
        if self._is_lost:
            return
        run.dt = self._lammps.number("dt")
        if run.dt <= 0:
            self._notes.refuse(place, "run", "its `timestep` must be above 0")
            run.dt = 1.0
        if len(self.runs) == 1:
            self._take_snapshot()
        run.fixes = [replace(fix, members=self._members_of(fix.command, fix.command.words[2])) for fix in run.fixes]

    def _repeats_a_setting(self, command: Command) -> bool:
        same_kind = [each.words for each in self.settings.force_field if each.name == command.name]
        return command.name in ("kspace_style", "dielectric", "special_bonds") and same_kind[-1:] == [command.words]

    def _take_snapshot(self) -> None:
        settings = self.settings
        if settings.units.words[1] not in ("lj", "real", "metal"):
            self._notes.refuse(settings.units.place, settings.units.title, "only lj, real and metal are supported")
        elif settings.atom_style.words[1] not in known.ATOM_STYLES:
            reason = f"only {', '.join(known.ATOM_STYLES)} are supported"
            self._notes.refuse(settings.atom_style.place, settings.atom_style.title, reason)
        else:
            if settings.restart:
                settings.force_field[:0] = self._restored_force_field(settings.restart)
            self.snapshot = take_snapshot(self._lammps, settings.units.words[1], settings.force_field, settings.applied)

    def _members_of(self, command: Command, group: str) -> NDArray | None:
        if group in self._moving_groups:
            self._notes.refuse(command.place, command.title, f"the members of its group {group} depend on the run")
        if group not in self._members:
            ids = dump(self._lammps, group, "id")[:, 0].astype(np.int64)
            self._members[group] = None if len(ids) == self._lammps.number("count(all)") else ids
        return self._members[group]
