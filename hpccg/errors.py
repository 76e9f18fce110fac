"""The exceptions that hpccg raises, and the checks of arguments that raise them."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real


class HpccgError(Exception):
    """Base of the errors whose message names a cause and a cure."""


class InputError(HpccgError, ValueError):
    """A file, a case or an argument is wrong. The command exits with status 2."""


class SimulationError(HpccgError, RuntimeError):
    """A run or a fit failed. The command exits with status 1."""


class Stopped(SystemExit):
    """A signal or the wall time ended the run at a checkpoint. Exits with status 75."""

    def __init__(self) -> None:
        super().__init__(75)


def finite(name: str, value: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(name: str, value: float) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"{name} must be greater than 0, not {value!r}")
    return float(value)


def not_negative(name: str, value: float) -> float:
    if finite(name, value) < 0:
        raise InputError(f"{name} must be 0 or greater, not {value!r}")
    return float(value)


def whole(name: str, value: int, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or greater, not {value!r}")
    return int(value)


def one_of(name: str, value: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggest(value, choices)}")
    return value


def suggest(word: object, choices: Iterable[str]) -> str:
    """The likely spelling of `word`, or else all the choices."""
    choices = list(choices)
    close = difflib.get_close_matches(str(word).lower(), choices, n=1, cutoff=0.7)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {', '.join(choices)}." if choices else "Leave it out."
