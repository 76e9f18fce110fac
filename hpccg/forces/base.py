"""What all forces share: the interface to the engine, and coefficients keyed by type."""

import inspect
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from hpccg.errors import InputError, finite, suggest
from hpccg.neighbours.lists import Lists
from hpccg.system.system import System

Coefficients = Mapping[Any, Mapping[str, Any]]


class Force:
    """A term of the potential energy. All ranks call its methods together, but for `explain`."""

    kind: ClassVar[str] = ""
    name = ""  # under which its energy is reported, in place of its kind
    cutoff: float | None = None  # the longest range, for forces that use the pair list
    around = 0.0  # the range in which it needs all the neighbours of a particle
    family = ""  # the terms that it acts on, such as "bonds"
    with_charges = False
    with_velocities = False  # whether it has friction, and with that a `temperature`
    temperature: float
    has_shares = True  # whether it has `measure_each`
    arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        force = super().__new__(cls)
        force.arguments = positional, named  # so that a model can be written with it
        return force

    def bind(self, system: System) -> None:
        """Check the coefficients against the system, and prepare the compiled code."""
        raise NotImplementedError

    def link(self, system: System, forces: Sequence["Force"]) -> None:
        """Called once, when all the `forces` of a field are bound, for one that depends on the others."""

    def add_pair_forces(self, lists: Lists) -> None:
        """Add to `lists.clusters.f`."""

    def add_forces(self, lists: Lists) -> None:
        """Add to `lists.force`, ghost rows included."""

    def prepare_run(self, dt: float, seed: int, number: int) -> None:
        """For friction. `number` tells this force from the others of the run."""

    def add_moving_pair_forces(self, lists: Lists) -> None:
        """In place of `add_pair_forces` in a step of a run, when the clusters have their velocities."""
        self.add_pair_forces(lists)

    def drag(self, lists: Lists, velocity: NDArray) -> NDArray:
        """This rank's Σ f_a r_b of the friction at these velocities, and Σ γ_aa r_b², as two 3x3 tensors."""
        return np.zeros((2, 3, 3))

    def measure(self, lists: Lists) -> NDArray:
        """This rank's share of the energy and of the virial: (U, xx, yy, zz, xy, xz, yz). Changes nothing."""
        raise NotImplementedError

    def measure_each(self, lists: Lists, shares: NDArray) -> None:
        """Add the same seven to the rows of the particles and ghosts, with each term shared equally."""
        raise NotImplementedError

    def explain(self, lists: Lists, row: int) -> tuple[float, str] | None:
        """If this force blew up the particle in `row`: how sure that is, from 0 to 1, and what to tell the user."""
        return None

    def settings(self) -> dict[str, Any]:
        """Plain values that change if the physics does. A restart compares them. Valid after `bind`."""
        raise NotImplementedError

    @classmethod
    def label(cls) -> str:
        return cls.kind or cls.__name__


def parameter_defaults(formula: Callable[..., Any]) -> dict[str, float | None]:
    """The parameters of a formula after r, with their defaults."""
    parameters = list(inspect.signature(formula).parameters.values())[1:]
    return {p.name: None if p.default is p.empty else p.default for p in parameters}


def _checked_series(where: str, value: Any, length: int | None) -> list[float]:
    """A list of numbers. A single number is a list of one, and 0 stands for a list of zeros."""
    numbers = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    numbers = [finite(where, number) for number in numbers]
    if length and numbers == [0.0]:
        return numbers * length
    if not numbers or (length and len(numbers) != length):
        raise InputError(f"{where} must be a list of {length or 'one or more'} numbers, not of {len(numbers)}")
    return numbers


def checked_parameters(
    where: str,
    given: Mapping[str, Any],
    defaults: Mapping[str, float | None],
    optional: Sequence[str] = (),
    series: Mapping[str, int | None] | None = None,
) -> dict[str, Any]:
    """`series` has the length of each parameter that is a list, or None if it may have any."""
    if not isinstance(given, Mapping):
        raise InputError(f"{where} must be a table with the keys {', '.join(defaults)}, not {given!r}")
    for name in given:
        if name not in defaults and name not in optional:
            raise InputError(f"{where} has the unknown key {name!r}. {suggest(name, [*defaults, *optional])}")
    values = {name: default for name, default in defaults.items() if default is not None} | dict(given)
    for name in defaults:
        if name not in values:
            raise InputError(f"{where} is missing the coefficient {name!r}. It needs: {', '.join(defaults)}.")
    checked: dict[str, Any] = {}
    for name, value in values.items():
        if series and name in series:
            checked[name] = _checked_series(f"{where}.{name}", value, series[name])
        else:
            checked[name] = finite(f"{where}.{name}", value)
    return checked


def key_text(key: Any) -> str:
    return "-".join(map(str, key)) if isinstance(key, tuple) else str(key)


def by_type_pair(label: str, entries: Mapping[Any, Any], types: Sequence[str]) -> dict[tuple[int, int], Any]:
    """Re-key ("A", "B") or "A-B" by the pair of type indices, the lower first."""
    pairs: dict[tuple[int, int], Any] = {}
    index = {name: k for k, name in enumerate(types)}
    for key, entry in entries.items():
        text = key_text(key)
        splits = (
            [tuple(map(str, key))]
            if isinstance(key, tuple)
            else [(text[:k], text[k + 1 :]) for k, c in enumerate(text) if c == "-"]
        )
        known = [split for split in splits if len(split) == 2 and set(split) <= index.keys()]
        if len(known) != 1:
            raise InputError(
                f"{label}: coefficients.{text} does not name a pair of types. Join two of these with '-': "
                f"{', '.join(types)}."
            )
        a, b = sorted(index[name] for name in known[0])
        if (a, b) in pairs:
            raise InputError(f"{label}: the pair {text} is given twice. Remove one.")
        pairs[a, b] = entry
    return pairs


def file_style(system: System, section: str) -> str:
    """The style that a Coeffs section names, less the suffix of an accelerator. It is empty if there is none."""
    return re.sub(r"/(opt|omp|gpu|intel|kk|kk/device|kk/host)$", "", system.coefficients[section]["style"])


def file_coefficients(system: System, section: str, styles: Sequence[str], label: str) -> list[list[str]]:
    """The rows of a data file's Coeffs section, as words. None, if there is no such section."""
    found = system.coefficients.get(section)
    if not found or not styles:
        return []
    style = file_style(system, section)
    if style and style not in styles:
        raise InputError(
            f"{label}: the data file's {section} are for the style {style!r}. Give `coefficients` in the case."
        )
    return [row.split() for row in found["rows"]]


def numbers_named(
    where: str, words: Sequence[str], names: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, float]:
    try:
        if len(names) <= len(words) <= len(names) + len(optional):
            return dict(zip([*names, *optional], map(float, words), strict=False))
    except ValueError:
        pass
    raise InputError(
        f"{where} holds '{' '.join(words)}', not the numbers {', '.join(names)}. Give `coefficients` in the case."
    )


def fingerprint(*arrays: NDArray) -> int:
    """A checksum that ignores the last digits, which may differ between machines."""
    with np.errstate(over="ignore"):
        return zlib.crc32(b"".join(np.asarray(array, np.float32).tobytes() for array in arrays))
