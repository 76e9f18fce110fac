"""Parse TOML, and name the cause where the parser's own message would hide it."""

import re
import tomllib
import unicodedata
from typing import Any

from hpccg.errors import InputError

DEEPEST = 50
_QUOTED_OR_COMMENT = re.compile(r"""("(\\.|[^"\\])*"|'[^']*'|#.*)""")


def parse_toml(text: str) -> dict[str, Any]:
    """The error says what is wrong and where, and leaves it to the caller to name the file."""
    too_deep = InputError(f"its lists or tables are nested more than {DEEPEST} deep")
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(_stray_character(text, str(error)) or str(error)) from None
    level: list[Any] = [table]
    for _ in range(DEEPEST):
        level = [inner for value in level for inner in _entries(value)]
    if level:
        raise too_deep
    return table


def _entries(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    return value if isinstance(value, list) else []


def _stray_character(text: str, error: str) -> str | None:
    """On the line of the error, a character that a word processor or a web page put for a plain one."""
    lines, match = text.split("\n"), re.search(r"at line (\d+)", error)
    number = int(match[1]) if match else len(lines)
    for character in _QUOTED_OR_COMMENT.sub("", lines[number - 1]):
        if not character.isascii():
            name = unicodedata.name(character, "character").lower()
            return f"line {number} has a {name} (U+{ord(character):04X}). Type it again in plain ASCII"
    return None
