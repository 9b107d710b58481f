"""One JSON object a line, read by the names of its fields."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from functools import lru_cache

from distcache_lab.workloads.request import Request
from distcache_lab.workloads.traces.fields import (
    describe,
    find_roles,
    is_operation,
    plain,
    requests_in,
)
from distcache_lab.workloads.traces.reading import KEYS_HINT, Lines, Reading

_VAGUE_NAMES = ("type", "action", "event", "kind", "request")
"""Such a field is the operation if its value is one."""


def recognises(line: bytes) -> bool:
    """A key may begin with a {hash tag}, but hardly with a quoted name and a colon."""
    return re.match(rb'\s*(\[\s*)?(\{\s*"[^"]*"\s*:|[\[{]\s*$)|\["|\[\d+,', line) is not None


def read(lines: Lines, reading: Reading) -> Iterator[Request | None]:
    seen: set[str] = set()
    key_names: list[str] = []

    @lru_cache(maxsize=64)
    def places_in(names: tuple[str, ...]) -> dict[str, int]:
        places = find_roles(names, reading.columns)
        if not key_names:
            key_names.append(names[places["key"]])
        if plain(names[places["key"]]) != plain(key_names[0]):
            raise ValueError(
                f"the key is not in {key_names[0][:40]!r}, where the first line has it"
            )
        if not seen.issuperset(places):
            seen.update(places)
            reading.layout = f"JSON Lines ({describe(places, names)})"
        return places

    for number, line in lines:
        try:
            record = json.loads(line.decode(errors="surrogateescape"))
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            cause = "the line is not one whole JSON object. `jq -c '.[]'` splits an array"
            raise reading.error(number, cause + ("" if seen else KEYS_HINT))
        try:
            places = places_in(tuple(record))
            values = list(record.values())
            if "op" not in places and "op" not in reading.columns:
                for at, (name, value) in enumerate(record.items()):
                    if name.lower() in _VAGUE_NAMES and is_operation(str(value)):
                        places = places | {"op": at}
                        reading.layout = f"JSON Lines ({describe(places, list(record))})"
            if type(values[places["key"]]) not in (str, int):
                raise ValueError("the key is neither a string nor a whole number")
            yield from requests_in([str(value) for value in values], places)
        except (ValueError, RecursionError) as error:
            raise reading.error(number, f"{error}{'' if seen else KEYS_HINT}") from None
