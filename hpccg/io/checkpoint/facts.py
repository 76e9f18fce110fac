"""Facts: the plain values that define a run. A restart compares them with the checkpoint's, and names what differs."""

import json
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hpccg.errors import InputError

LONGEST_SHOWN = 40


def plain(value: Any) -> Any:
    """The value as it comes back from a checkpoint."""
    return json.loads(
        json.dumps(
            value, default=lambda item: item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)
        )
    )


def plain_without_nan(value: Any) -> Any:
    """The same, with null for what JSON has no number for."""
    return json.loads(json.dumps(plain(value)), parse_constant=lambda _: None)


def checksum_of_facts(facts: Mapping[str, Any]) -> str:
    return f"{zlib.crc32(json.dumps(plain(facts), sort_keys=True).encode()):08x}"


def _differences(key: str, old: Any, new: Any) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(f"{key}.{name}", old.get(name), new.get(name))
    elif old != new:
        yield key, old, new


def _shown(value: Any) -> str:
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    return "not set" if value is None else json.dumps(value)


def require_same(source: object, saved: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuse if any of the `saved` facts has changed. Facts that were not saved yet are free."""
    for name, value in saved.items():
        for key, old, new in _differences(name, value, plain(current.get(name))):
            old, new = _shown(old), _shown(new)
            brief = max(len(old), len(new)) <= LONGEST_SHOWN
            change = f"is {new} now, but was {old}" if brief else "differs from what it was"
            raise InputError(
                f"cannot restart: {key} {change} when {source} was written. Put it back, or start a new run in another "
                "folder. To go on from this state with other physics, give the checkpoint as that run's system file."
            )
