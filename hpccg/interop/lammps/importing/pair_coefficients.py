"""Replay `pair_style`, `pair_coeff` and `pair_modify`, to find what acts between each pair of types."""

import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

from hpccg.interop.importing.setup import Table
from hpccg.interop.lammps.importing.hybrid import is_hybrid, styles_of
from hpccg.interop.lammps.importing.pair_styles import PAIR_STYLES, WATER, PairStyle
from hpccg.interop.lammps.importing.tables import copied_table
from hpccg.interop.lammps.importing.translation import Translation, refusing
from hpccg.interop.lammps.reading.commands import Command, Unsupported, is_yes, keywords, number

Pair = tuple[int, int]  # of LAMMPS's numbers, with the lower first
_MODIFIERS = dict.fromkeys(
    ("mix", "shift", "tail", "table", "table/disp", "tabinner", "tabinner/disp", "neigh/trim", "compute/tally"), 1
) | {"nofdotr": 0}
_LENGTHS = ("cutoff", "coulomb", "inner")
RESTATE = "its cutoffs cannot be read from a restart file. Repeat `pair_style` and `pair_modify` after `read_restart`"


def _mixed_length(rule: str, first: float, second: float) -> float:
    if first == second:
        return first
    if rule == "arithmetic":
        return 0.5 * (first + second)
    if rule == "sixthpower":
        return (0.5 * (first**6 + second**6)) ** (1 / 6)
    return math.sqrt(first * second)


def _mixed_depth(rule: str, depths: tuple[float, float], sizes: tuple[float, float]) -> float:
    if depths[0] * depths[1] < 0:
        raise Unsupported("coefficients of opposite signs cannot be mixed. Give those of the unlike pair")
    depth = math.sqrt(depths[0] * depths[1])
    if rule == "sixthpower" and any(sizes):
        return depth * 2 * (sizes[0] * sizes[1]) ** 3 / (sizes[0] ** 6 + sizes[1] ** 6)
    return depth


@dataclass(eq=False)
class SubStyle:
    """A style, alone or as a part of a hybrid. `given` has the coefficients that commands have set."""

    name: str
    command: Command
    settings: Table
    mixing: str
    modifiers: set[str] = field(default_factory=set)
    given: dict[Pair, Table] = field(default_factory=dict)

    @property
    def style(self) -> PairStyle:
        return PAIR_STYLES[self.name]

    @property
    def rule(self) -> str:
        """How epsilon and sigma mix."""
        return "sixthpower" if self.style.kind == "lj-9-6" else self.mixing

    def coefficients(self, pair: Pair) -> Table:
        """Those that were given, or else mixed, with the cutoffs filled in."""
        if pair in self.given:
            return {name: self.settings[name] for name in _LENGTHS if name in self.settings} | self.given[pair]
        if not self.style.kind and not self.style.mixes:
            return dict(self.settings)
        if not self.style.mixes or any((kind, kind) not in self.given for kind in pair):
            raise Unsupported(f"the types {pair[0]} and {pair[1]} have no coefficients. Give them with `pair_coeff`")
        first, second = (self.coefficients((kind, kind)) for kind in pair)
        return {name: self._mixed(name, first, second) for name in first}

    def _mixed(self, name: str, first: Table, second: Table) -> float:
        if name.startswith("epsilon"):
            size = name.replace("epsilon", "sigma")
            return _mixed_depth(self.rule, (first[name], second[name]), (first[size], second[size]))
        if name == "a":
            return _mixed_depth("geometric", (first[name], second[name]), (1.0, 1.0))
        if name == "delta":
            return 0.5 * (first[name] + second[name])
        return _mixed_length(self.rule if name.startswith("sigma") else self.mixing, first[name], second[name])


class Water(NamedTuple):
    """The arguments of a TIP4P style: LAMMPS's numbers of the types, and the distance of the site from the oxygen."""

    oxygen: int
    hydrogen: int
    bond: int
    angle: int
    distance: float


class PairCoefficients:
    """Only the types that have atoms are followed, since a force field's file may define a thousand."""

    def __init__(self, translation: Translation) -> None:
        self._translation = translation
        self._used = sorted(set(translation.types["atom"].in_use().values()))
        self.command: Command | None = None
        self.styles: list[SubStyle] = []
        self.water: Water | None = None
        self._assigned: dict[Pair, list[SubStyle]] = {}
        commands = translation.commands("pair_style", "pair_coeff", "pair_modify")
        actions = {"pair_style": self._set_style, "pair_coeff": self._set_coefficients, "pair_modify": self._modify}
        for command in commands[self._first_that_counts(commands) :]:
            with refusing(translation.notes, command):
                actions[command.name](command)
        if self.command and self.styles and not self.command.words[2:]:
            translation.notes.refuse(self.command.place, self.command.title, RESTATE)
            self.styles = []

    @staticmethod
    def _first_that_counts(commands: list[Command]) -> int:
        """LAMMPS forgets everything when the style changes, but not when it is repeated."""
        first, name = len(commands), None
        for k, command in enumerate(commands):
            if command.name == "pair_style" and (command.words[1] != name or is_hybrid(command)):
                first, name = k, command.words[1]
        return first

    def acting_on(self, pair: Pair) -> list[SubStyle]:
        if self.command is None or not is_hybrid(self.command):
            return self.styles
        if pair in self._assigned:
            return self._assigned[pair]
        return self._assigned.get((pair[0], pair[0]), [])  # LAMMPS has checked that both types have the same

    def _set_style(self, command: Command) -> None:
        is_repeated = self.command is not None
        self.command = command
        styles = [
            SubStyle(name, command, self._settings(name, words), PAIR_STYLES[name].mixing)
            for name, words in styles_of(command)
        ]
        if not is_repeated or not self.styles:
            self.styles = styles
            return
        kept = self.styles[0]
        kept.settings, kept.command = styles[0].settings, command
        for pair, values in kept.given.items():
            kept.given[pair] = {name: value for name, value in values.items() if name not in _LENGTHS}

    def _settings(self, name: str, words: tuple[str, ...]) -> Table:
        names = PAIR_STYLES[name].settings
        if name == "table" and words[2:]:
            raise Unsupported(f"a table that holds a part of the sum `{words[2]}` is not supported")
        if name in ("table", "zero") or not words:
            return {}
        if names.startswith(WATER):
            families = ("atom", "atom", "bond", "angle")
            if not set(families) <= set(self._translation.types):
                raise Unsupported("its water needs bonds and angles")
            oxygen, hydrogen, bond, angle = map(self._translation.type_range, families, words)
            self.water = Water(oxygen[0], hydrogen[0], bond[0], angle[0], number(words[4]))
            names, words = names.removeprefix(WATER), words[5:]
        settings = self._translation.named_numbers(words, names)
        if "coulomb?" in names:
            settings.setdefault("coulomb", settings["cutoff"])
        if "coulomb_inner?" in names:
            settings.setdefault("coulomb_inner", settings["inner"])
        return settings

    def _named(self, words: tuple[str, ...]) -> tuple[SubStyle, tuple[str, ...]]:
        """The part of a hybrid that the words begin with, and the rest of them."""
        namesakes = [each for each in self.styles if each.name == words[0]]
        if not namesakes:
            raise Unsupported(f"{words[0]} is not a part of the pair style")
        if len(namesakes) > 1:
            return namesakes[int(words[1]) - 1], words[2:]
        return namesakes[0], words[1:]

    def _pairs(self, first: str, second: str) -> list[Pair]:
        rows, columns = (self._translation.type_range("atom", word) for word in (first, second))
        if "*" not in first + second and rows[0] > columns[0]:
            rows, columns = columns, rows
        used = ([kind for kind in self._used if kind in each] for each in (rows, columns))
        return [(a, b) for a, b in itertools.product(*used) if a <= b]

    def _set_coefficients(self, command: Command) -> None:
        if not self.command or not self.styles:
            return
        pairs, words = self._pairs(*command.words[1:3]), command.words[3:]
        if not pairs:
            return
        style = self.styles[0]
        if is_hybrid(self.command):
            if words[0] == "none":
                self._assigned |= {pair: [] for pair in pairs}
                return
            style, words = self._named(words)
            for pair in pairs:
                others = self._assigned.get(pair, []) if self.command.words[1] == "hybrid/overlay" else []
                self._assigned[pair] = [*(each for each in others if each is not style), style]
        style.given |= dict.fromkeys(pairs, self._values(style, words))

    def _values(self, style: SubStyle, words: tuple[str, ...]) -> Table:
        if style.name == "zero":
            return {}
        if style.name == "table":
            return copied_table(self._translation, "pair", words[0], words[1], *map(number, words[2:3]))
        values = self._translation.named_numbers(words, style.style.columns)
        if "coulomb?" in style.style.columns and "cutoff" in values:
            values.setdefault("coulomb", values["cutoff"])
        if "epsilon14" in style.style.columns:
            values = {"epsilon14": values["epsilon"], "sigma14": values["sigma"]} | values
        return values

    def _modify(self, command: Command) -> None:
        styles, words = self.styles, command.arguments
        if words[0] == "pair":
            style, words = self._named(words[1:])
            styles = [style]
        found = keywords(words, _MODIFIERS)
        for style in styles:
            style.mixing = found.get("mix", (style.mixing,))[0]
            for name in found.keys() & style.style.modifiers:
                style.modifiers.discard(name)
                if is_yes(found[name][0]):
                    style.modifiers.add(name)
