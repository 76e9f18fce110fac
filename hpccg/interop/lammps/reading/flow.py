"""Hand out a script's commands in the order in which LAMMPS would meet them.

LAMMPS evaluates every variable and condition. But it is not left to open the scripts itself, since each command must
be seen before it is carried out: it may write to any path, or start a run of days.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from hpccg.interop.importing.notes import Notes, Place
from hpccg.interop.lammps.reading.commands import Command, Statement, read_statements, split, without_comment
from hpccg.interop.lammps.reading.folder import Folder
from hpccg.interop.lammps.reading.process import Lammps, LammpsError
from hpccg.interop.lammps.reading.variables import Variables

MOST_JUMPS = 20_000
MEASURED = (
    "it depends on a value that only the run would give. Write the number, or run this part in LAMMPS and import a "
    "script that starts from its `write_data`"
)


@dataclass
class _Script:
    path: Path
    statements: list[Statement]
    position: int = 0


def _branches(command: Command) -> list[tuple[str | None, list[str]]]:
    """The conditions of an `if`, each with its commands. That of `else` is None."""
    if command.words[2:3] != ("then",):
        raise command.place.error('expected `if "condition" then "command" ...`')
    branches: list[tuple[str | None, list[str]]] = [(command.words[1], [])]
    words = iter(command.words[3:])
    for word in words:
        if word == "elif":
            branches.append((next(words, ""), []))
        elif word == "else":
            branches.append((None, []))
        else:
            branches[-1][1].append(word)
    return branches


class Flow:
    """Follows `include`, `jump`, `next`, `if` and `quit`. `is_output` tells the commands that do not matter."""

    def __init__(
        self, lammps: Lammps, variables: Variables, folder: Folder, notes: Notes, is_output: Callable[[str], bool]
    ) -> None:
        self._lammps, self._variables, self._folder = lammps, variables, folder
        self._notes, self._is_output = notes, is_output
        self._open: list[_Script] = []
        self._jumps = 0
        self._skips_jump = False
        self._has_quit = False

    def follow(self, path: Path) -> Iterator[Statement]:
        """The other commands of this file, and of those that it leads to."""
        self._open.append(_Script(path, read_statements(path)))
        while not self._has_quit and (script := self._open[-1]).position < len(script.statements):
            script.position += 1
            yield from self._step(script.statements[script.position - 1])
        self._open.pop()

    def _step(self, statement: Statement) -> Iterator[Statement]:
        place, text = statement
        try:
            if text.startswith("$") and not self._variables.needs_measurement(text):
                text = self._variables.fill_in(text).strip()
            words = split(text)
            if words and words[0] in ("include", "jump", "next", "if", "label", "quit"):
                yield from self._control(place, text)
            elif words:
                yield Statement(place, text)
        except LammpsError as error:
            raise place.error(f"LAMMPS stops here: {error}") from None

    def _control(self, place: Place, text: str) -> Iterator[Statement]:
        if self._variables.needs_measurement(text):
            self._give_up(place, split(text)[0])
            return
        command = Command(place, split(self._variables.fill_in(text)))
        if command.name == "quit":
            self._has_quit = True
        elif not command.arguments:
            raise place.error(f"`{command.name}` lacks its argument")
        elif command.name == "include":
            yield from self._include(command)
        elif command.name == "jump":
            self._jump(command)
        elif command.name == "next":
            self._skips_jump |= not self._variables.advance(command)
        elif command.name == "if":
            yield from self._choose(command)

    def _give_up(self, place: Place, name: str) -> None:
        self._notes.refuse(place, name, MEASURED)
        self._has_quit = True

    def _include(self, command: Command) -> Iterator[Statement]:
        path = self._folder.require(command.place, self._variables.fill_in(command.arguments[0]))
        if any(path.samefile(script.path) for script in self._open):
            chain = " -> ".join(str(each) for each in [*(script.path for script in self._open), path])
            raise command.place.error(f"the includes make a loop: {chain}. Remove one of them.")
        yield from self.follow(path)

    def _jump(self, command: Command) -> None:
        if self._skips_jump:
            self._skips_jump = False
            return
        self._jumps += 1
        if self._jumps > MOST_JUMPS:
            raise command.place.error(f"the loop has not ended after {MOST_JUMPS} jumps. Give it an end.")
        name, *label = command.arguments
        script = self._open[-1]
        if name != "SELF":
            path = self._folder.require(command.place, name)
            script = script if path == script.path else _Script(path, read_statements(path))
        script.position = self._position_of(label[0], script, command.place) if label else 0
        self._open[-1] = script

    def _position_of(self, label: str, script: _Script, place: Place) -> int:
        for position, (_, text) in enumerate(script.statements):
            if text.startswith("label") and split(self._variables.fill_in(text)) == ("label", label):
                return position
        raise place.error(f"{script.path} has no `label {label}`")

    def _choose(self, command: Command) -> Iterator[Statement]:
        branches = _branches(command)
        for condition, texts in branches:
            if condition is not None and self._variables.needs_measurement(condition):
                if all(self._is_output(text) for _, each in branches for text in each):
                    self._notes.leave_out(command.place, "if", "it only chooses an output")
                else:
                    self._give_up(command.place, "if")
                return
            if condition is None or self._lammps.is_true(condition):
                for text in texts:
                    jumps = self._jumps
                    yield from self._step(Statement(command.place, without_comment(text)))
                    if self._has_quit or (text.split()[:1] == ["jump"] and self._jumps > jumps):
                        break
                return
