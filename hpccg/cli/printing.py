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


def print_answer(answer: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(answer))
        return
    width = max(map(len, answer))
    for key, value in answer.items():
        print(f"{key.replace('_', ' '):{width}}  {_for_people(value)}")
