"""A table of a case file, whose errors name the file, the line and the key."""

import inspect
import itertools
import re
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from hpccg.errors import InputError, suggest
from hpccg.io.text import Lines
from hpccg.io.toml import parse_toml
from hpccg.parallel.comm import Comm

T = TypeVar("T")
Key = tuple[str | int, ...]

REQUIRED: Any = inspect.Parameter.empty
MOST_LINES = 100_000
_TYPE_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text in quotes",
    "bool": "true or false",
    "array": "a list in [ ]",
    "object": "a table in { }",
}


class CaseError(InputError):
    """An error that already says where in the case it is."""


def read_case(comm: Comm, path: Path) -> "Section":
    """The top level of a case file. Collective."""

    def read_lines() -> list[str]:
        with Lines(path) as lines:
            taken = lines.take(MOST_LINES)
            if lines.take(1):
                raise lines.error(f"a case has at most {MOST_LINES} lines. Move large `coefficients` into files.")
            return taken

    lines = comm.on_root(read_lines)
    try:
        return Section(path, lines, (), parse_toml("".join(lines)))
    except InputError as error:
        raise CaseError(
            f"{path} is not a valid TOML case file: {error}. `hpccg example` has cases to start from."
        ) from None


class Section:
    def __init__(self, path: Path, lines: list[str], key: Key, values: dict[str, Any]) -> None:
        self.path, self._lines, self._key, self.values = path, lines, key, values

    def name(self, *keys: str) -> str:
        """The dotted key. Repeated tables count from 1."""
        return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in (*self._key, *keys)).lstrip(
            "."
        )

    def mentions(self, text: str) -> bool:
        """Whether a line of the file has this text, if only in a comment."""
        return any(text in line for line in self._lines)

    def _line(self, key: Key) -> int | None:
        """The line of the key, or of the nearest table around it. tomllib keeps no positions, so it is searched for."""
        at = None
        for part, following in itertools.zip_longest(key, key[1:]):
            if isinstance(part, str):
                repeated = isinstance(following, int)
                pattern = (
                    rf"\[\[\s*{re.escape(part)}\s*\]\]" if repeated else rf"(?<![\w-]){re.escape(part)}[\"']?\s*[=.\]]"
                )
                hits = [k for k in range(at or 0, len(self._lines)) if re.search(pattern, self._lines[k].split("#")[0])]
                hits = hits[following:] if isinstance(following, int) else hits
                at = hits[0] if hits else at
        return None if at is None else at + 1

    def error(self, message: str, *keys: str) -> CaseError:
        line = self._line((*self._key, *keys))
        return CaseError(f"{self.path}{f', line {line}' if line else ''}: {message}")

    @contextmanager
    def blamed(self, *keys: str) -> Iterator[None]:
        """Blame an error in the block on this table, or on the key of it that the error begins with."""
        try:
            yield
        except CaseError:
            raise
        except InputError as error:
            first = re.split(r"[ :]", str(error))[0].split(".")
            if not keys and first[0] in self.values:
                raise self.error(f"{self.name()}.{error}".lstrip("."), *first) from None
            raise self.error(f"{self.name(*keys)}: {error}".lstrip(": "), *keys) from None

    def allow(self, *keys: str) -> None:
        for key in self.values:
            if key not in keys:
                raise self.error(f"unknown key {self.name(key)}. {suggest(key, keys)}", key)

    def get(self, key: str, kind: Any, default: Any = REQUIRED) -> Any:
        if key not in self.values:
            if default is REQUIRED:
                raise self.error(f"the key {self.name(key)} is missing. Add it.")
            return default
        value = self.values[key]
        if isinstance(value, float) and value.is_integer() and int in (kind, *typing.get_args(kind)):
            value = int(value)  # steps = 1e6
        if key == "types" and isinstance(value, list):
            value = list(map(str, value))
        try:
            return msgspec.convert(value, kind)
        except msgspec.ValidationError as error:
            expected = re.match(r"Expected `([^`]*)`( of length \d+)?", str(error))
            words = [_TYPE_WORDS[word] for word in expected[1].split(" | ") if word in _TYPE_WORDS] if expected else []
            wanted = " or ".join(words) + (expected and expected[2] or "")
            holder = "each entry of " * ("at `$" in str(error))
            raise self.error(
                f"{holder}{self.name(key)} must be {wanted or error}, but it is {self.values[key]!r}", key
            ) from None

    def file(self, key: str) -> Path:
        """An input, which is relative to the case file."""
        return self.path.parent / Path(self.get(key, str)).expanduser()

    def choice(self, key: str, choices: Iterable[str], default: Any = REQUIRED) -> str:
        choices = list(choices)
        if key not in self.values and default is REQUIRED:
            typo = next((name for name in self.values if suggest(name, [key]).startswith("Did")), None)
            if typo:
                raise self.error(f"unknown key {self.name(typo)}. {suggest(typo, [key])}", typo)
            raise self.error(f"the key {self.name(key)} is missing. Choose from: {', '.join(choices)}.")
        value = self.get(key, str, default)
        if value not in choices:
            raise self.error(f"{self.name(key)} cannot be {value!r}. {suggest(value, choices)}", key)
        return value

    def section(self, key: str) -> "Section":
        """An inner table, which is empty if it was left out."""
        return Section(self.path, self._lines, (*self._key, key), self.get(key, dict[str, Any], {}))

    def sections(self, key: str) -> list["Section"]:
        if isinstance(self.values.get(key), dict):
            raise self.error(f"{key} may be repeated, so it needs double brackets: [[{key}]]", key)
        tables = self.get(key, list[dict[str, Any]], [])
        return [Section(self.path, self._lines, (*self._key, key, k), values) for k, values in enumerate(tables)]

    def arguments(self, function: Callable[..., Any], *handled: str) -> dict[str, Any]:
        """The keys as arguments of `function`, one for each. The `handled` keys are allowed, and left to the caller."""
        called = function.__init__ if isinstance(function, type) else function  # type: ignore[misc]
        hints, skipped = typing.get_type_hints(called), (*handled, "comm", "self")
        parameters = {name: p for name, p in inspect.signature(called).parameters.items() if name not in skipped}
        self.allow(*parameters, *handled)
        return {
            name: self.get(name, hints[name])
            for name, p in parameters.items()
            if name in self.values or p.default is REQUIRED
        }

    def build(self, function: Callable[..., T], *handled: str) -> T:
        arguments = self.arguments(function, *handled)
        with self.blamed():
            return function(**arguments)

    def build_kind(self, kinds: Mapping[str, Callable[..., T]]) -> T:
        return self.build(kinds[self.choice("kind", kinds)], "kind")
