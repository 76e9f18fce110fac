"""The answers of commands, for people or as JSON."""

import json
from collections.abc import Mapping
from typing import Any


def _for_people(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_for_people(entry)}" for key, entry in value.items()) or "none"
    if isinstance(value, list):
        return " ".join(map(_for_people, value))
    return "none" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)


def print_answer(answer: Mapping[str, Any], as_json: bool, units: Mapping[str, str] | None = None) -> None:
    """`units` has those of some of the keys, which are shown to people."""
    if as_json:
        print(json.dumps(answer))
        return
    width = max(map(len, answer))
    for key, value in answer.items():
        unit = (units or {}).get(key, "")
        print(f"{key.replace('_', ' '):{width}}  {_for_people(value)} {unit}".rstrip())
