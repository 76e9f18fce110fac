"""The Lennard-Jones potential and its repulsive part."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from hpccg.errors import InputError, not_negative, one_of
from hpccg.forces.base import Coefficients, file_coefficients, file_style, numbers_named
from hpccg.forces.pair import PairPotential
from hpccg.system.system import System

MINIMUM = 2 ** (1 / 6)
_MIXED_LENGTH = {
    "geometric": lambda a, b: math.sqrt(a * b),
    "arithmetic": lambda a, b: 0.5 * (a + b),
    "sixthpower": lambda a, b: (0.5 * (a**6 + b**6)) ** (1 / 6),
}


class LennardJones(PairPotential):
    """U(r) = 4 epsilon [(sigma / r)^12 - (sigma / r)^6], as `lj/cut` in LAMMPS.

    `epsilon` is an energy and `sigma` a length. Pairs that are not given come from the data file's Coeffs, and then
    from `mixing`: "geometric" (the default), "arithmetic" or "sixthpower". The other arguments are those of
    `PairPotential`.
    """

    kind = "lj"
    _usual_mixing = "geometric"
    _lammps_styles = ("lj/cut", *(f"lj/cut/coul/{kind}" for kind in ("cut", "long", "msm", "debye", "dsf", "wolf")))

    @staticmethod
    def energy(r: Any, epsilon: Any, sigma: Any) -> Any:
        return 4 * epsilon * ((sigma / r) ** 12 - (sigma / r) ** 6)

    def __init__(
        self,
        coefficients: Coefficients | None = None,
        *,
        cutoff: float,
        shift: bool = False,
        force_shift: bool = False,
        tail: bool = False,
        switch: str | None = None,
        switch_from: float | None = None,
        partial: bool = False,
        mixing: str | None = None,
    ) -> None:
        super().__init__(
            coefficients,
            cutoff=cutoff,
            shift=shift,
            force_shift=force_shift,
            tail=tail,
            switch=switch,
            switch_from=switch_from,
            partial=partial,
        )
        self._mixing = one_of("mixing", self._usual_mixing if mixing is None else mixing, _MIXED_LENGTH)

    def bind(self, system: System) -> None:
        super().bind(system)
        self.acts_on = ((self._values["epsilon"] > 0) & self.covered).any(axis=1)

    def _checked(self, where: str, entry: Mapping[str, Any]) -> dict[str, float]:
        values = super()._checked(where, entry)
        for name in self._names:
            not_negative(f"{where}.{name}", values[name])
        return values

    def _from_file(self, where: str, words: list[str], style: str) -> dict[str, float]:
        """A row of Coeffs. Other styles begin with epsilon and sigma too, so more is read only where it is a cutoff."""
        cutoffs = ["cutoff", "coulomb cutoff"] if "/coul/" in style else ["cutoff"]
        entry = numbers_named(where, words, list(self._names), cutoffs)
        entry.pop("coulomb cutoff", None)
        if not style and entry["epsilon"] and entry.get("cutoff", math.inf) <= entry["sigma"]:
            raise InputError(
                f"{where} names no style, and its third number, {words[2]}, is too short for a cutoff. "
                "Write `# lj/cut` after the heading if it is one, or else give `coefficients` in the case."
            )
        return entry

    def _complete(self, system: System, pairs: dict[tuple[int, int], dict[str, float]]) -> None:
        count = len(system.types)
        if any((a, a) not in pairs for a in range(count)):
            for section, keys in (("PairIJ Coeffs", 2), ("Pair Coeffs", 1)):
                for words in file_coefficients(system, section, self._lammps_styles, self.label()):
                    a, b = sorted((int(words[0]) - 1, int(words[keys - 1]) - 1))
                    where = f"{self.label()}: {section} {' '.join(words[:keys])}"
                    entry = self._from_file(where, words[keys:], file_style(system, section))
                    pairs.setdefault((a, b), self._checked(where, entry))
        for a, b in itertools.combinations(range(count), 2):
            if (a, b) not in pairs and (a, a) in pairs and (b, b) in pairs:
                pairs[a, b] = self._mix(pairs[a, a], pairs[b, b])

    def _mix(self, first: dict[str, float], second: dict[str, float]) -> dict[str, float]:
        length = _MIXED_LENGTH[self._mixing]
        mixed = {
            "epsilon": math.sqrt(first["epsilon"] * second["epsilon"]),
            "sigma": length(first["sigma"], second["sigma"]),
        }
        if self._mixing == "sixthpower" and mixed["sigma"]:
            mixed["epsilon"] *= (first["sigma"] * second["sigma"]) ** 3 / mixed["sigma"] ** 6
        if "cutoff" in first or "cutoff" in second:
            mixed["cutoff"] = length(*(entry.get("cutoff", self._default_cutoff) for entry in (first, second)))
        return mixed


class WCA(LennardJones):
    """Lennard-Jones, cut at each pair's minimum 2^(1/6) sigma and shifted to end at 0.

    Weeks, Chandler and Andersen, J. Chem. Phys. 54, 5237 (1971).
    """

    kind = "wca"

    def __init__(self, coefficients: Coefficients | None = None, *, mixing: str = "geometric") -> None:
        super().__init__(coefficients, cutoff=MINIMUM, shift=True, mixing=mixing)

    def _complete(self, system: System, pairs: dict[tuple[int, int], dict[str, float]]) -> None:
        super()._complete(system, pairs)
        for pair, entry in pairs.items():
            pairs[pair] = entry | {"cutoff": MINIMUM * (entry["sigma"] or 1e-6)}
