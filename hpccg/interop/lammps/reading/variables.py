"""LAMMPS fills in a script's variables. This keeps track of those that only a real run could give."""

import re

from hpccg.interop.lammps.reading.commands import QUOTED, Command
from hpccg.interop.lammps.reading.process import Lammps

_FORMULA_STYLES = ("equal", "vector", "atom")
_OF_A_FIX = re.compile(r"\b[fF]_\w")
_OF_THE_STATE = re.compile(
    r"\b(temp|press|pe|ke|etotal|enthalpy|evdwl|ecoul|epair|ebond|eangle|edihed|eimp|emol|elong|etail|ecouple|econserve"
    r"|vol|density|l[xyz]|[xyz](lo|hi)|p?(xy|xz|yz)|pxx|pyy|pzz|cell\w+|fmax|fnorm|time|timeremain|elapsed|elaplong"
    r"|cpu\w*|tpcpu|spcpu|[cC]_\w+|[xvf]cm|bound|gyration|angmom|torque|inertia|omega|[vf]?[xyz])\b|\bcount\(\w+,"
)


def _immediate_formulas(text: str) -> list[str]:
    """What stands in each $(...)."""
    formulas = []
    for match in re.finditer(r"\$\(", text):
        depth, end = 1, match.end()
        while depth and end < len(text):
            depth += {"(": 1, ")": -1}.get(text[end], 0)
            end += 1
        formulas.append(text[match.end() : end - 1])
    return formulas


class Variables:
    """A value is *measured* if it comes from a fix, or from the state of the atoms after a run that was not made."""

    def __init__(self, lammps: Lammps) -> None:
        self._lammps = lammps
        self._formulas: dict[str, str] = {}
        self._measured: set[str] = set()
        self._history: list[str] = []
        self.is_past_a_run = False

    def fill_in(self, text: str) -> str:
        """As in LAMMPS, what stands in quotes is left as it is."""
        pieces = re.split(f"({QUOTED})", text, flags=re.DOTALL)
        pieces[::2] = [self._lammps.echo(piece) if "$" in piece else piece for piece in pieces[::2]]
        return "".join(pieces)

    def define(self, command: Command) -> None:
        self._send(command)
        name, style, *values = (*command.arguments, "")
        self._measured.discard(name)
        self._formulas.pop(name, None)
        if style in _FORMULA_STYLES:
            self._formulas[name] = values[0]
        elif style == "format":
            self._formulas[name] = f"v_{values[0]}"

    def define_as_measured(self, name: str) -> None:
        self._measured.add(name)

    def advance(self, command: Command) -> bool:
        """Carry out a `next`. Returns whether its variables had another value."""
        self._send(command)
        return all(self._lammps.number(f"is_defined(variable,{name})") for name in command.arguments)

    def _send(self, command: Command) -> None:
        self._lammps.run(command.text)
        self._history.append(command.text)

    def restore(self) -> None:
        """Define them all again, in a LAMMPS that has been started anew."""
        self._lammps.run(*self._history)

    def needs_measurement(self, text: str) -> bool:
        """Whether filling in this text takes a measured value."""
        text = re.sub(QUOTED, "", text, flags=re.DOTALL)
        names = [long or short for long, short in re.findall(r"\$\{(\w+)\}|\$(\w)", text)]
        formulas = [*_immediate_formulas(text), *(f"v_{name}" for name in names)]
        return any(self._is_measured(formula, set()) for formula in formulas)

    def _is_measured(self, formula: str, seen: set[str]) -> bool:
        if _OF_A_FIX.search(formula) or (self.is_past_a_run and _OF_THE_STATE.search(formula)):
            return True
        names = set(re.findall(r"\bv_(\w+)|\$\{(\w+)\}", formula))
        for name in {first or second for first, second in names} - seen:
            seen.add(name)
            if name in self._measured or self._is_measured(self._formulas.get(name, ""), seen):
                return True
        return False
