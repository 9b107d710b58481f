"""A device's tables and digests, from the JSON that its driver serves."""

import difflib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

from distcache_core.errors import Error

_T = TypeVar("_T")

_INTEGER_BITS = {"uint8": 8, "uint16": 16, "uint32": 32, "int32": 32, "uint64": 64}

PRIORITY = "$MATCH_PRIORITY"
PACKETS = "$COUNTER_SPEC_PKTS"
BYTES = "$COUNTER_SPEC_BYTES"
PORT_NOTICES = "port_status_notif_cb"
"""The attribute of a `$PORT` that can tell of links that come and go."""


class SchemaError(Error):
    """A name or a value does not fit the program that the switch runs."""


@dataclass(frozen=True, slots=True)
class Field:
    id: int
    name: str
    type: str
    bits: int
    """Zero for a type that is not an integer."""
    size: int
    """Bytes on the wire."""
    match: str
    """For a key: `exact`, `ternary`, `lpm` and so on."""
    repeated: bool
    read_only: bool
    choices: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Action:
    id: int
    name: str
    data: dict[str, Field]
    annotations: frozenset[str]


@dataclass(frozen=True, slots=True)
class TableInfo:
    id: int
    name: str
    type: str
    size: int
    key: tuple[Field, ...]
    """In the program's order, with the priority last."""
    actions: dict[str, Action]
    data: dict[str, Field]
    """The fields that belong to no one action."""
    operations: frozenset[str]
    attributes: frozenset[str]
    const_default: bool


@dataclass(frozen=True, slots=True)
class DigestInfo:
    id: int
    name: str
    fields: dict[str, Field]


def _field(spec: Mapping[str, Any], read_only: bool = False) -> Field:
    kind = spec.get("type", {"type": "container"})
    bits = int(kind["width"]) if kind["type"] == "bytes" else _INTEGER_BITS.get(kind["type"], 0)
    return Field(
        id=spec["id"],
        name=spec["name"],
        type=kind["type"],
        bits=bits,
        size=(bits + 7) // 8,
        match=spec.get("match_type", "").lower(),
        repeated=spec.get("repeated", False),
        read_only=read_only,
        choices=tuple(kind.get("choices", ())),
    )


def _data(specs: Iterable[Mapping[str, Any]]) -> dict[str, Field]:
    return {
        member["name"]: _field(member, spec.get("read_only", False))
        for spec in specs
        for member in spec.get("oneof") or [spec.get("singleton", spec)]
    }


def _table(spec: Mapping[str, Any]) -> TableInfo:
    return TableInfo(
        id=spec["id"],
        name=spec["name"],
        type=spec["table_type"],
        size=spec.get("size", 0),
        key=tuple(sorted(map(_field, spec.get("key", ())), key=lambda f: f.name == PRIORITY)),
        actions={
            action["name"]: Action(
                action["id"],
                action["name"],
                _data(action.get("data", ())),
                frozenset(note["name"] for note in action.get("annotations", ())),
            )
            for action in spec.get("action_specs", ())
        },
        data=_data(spec.get("data", ())),
        operations=frozenset(spec.get("supported_operations", ())),
        attributes=frozenset(spec.get("attributes", ())),
        const_default=spec.get("has_const_default_action", False),
    )


@lru_cache(maxsize=8)
def _parse(text: bytes | str) -> tuple[dict[str, TableInfo], dict[int, DigestInfo]]:
    document = json.loads(text)
    filters = document.get("learn_filters", ())
    digests = (DigestInfo(spec["id"], spec["name"], _data(spec["fields"])) for spec in filters)
    tables = {spec["name"]: _table(spec) for spec in document["tables"]}
    return tables, {digest.id: digest for digest in digests}


class Schema:
    """The union of a program's document and that of the fixed tables."""

    def __init__(self, *documents: bytes | str) -> None:
        self.tables: dict[str, TableInfo] = {}
        self.digests: dict[int, DigestInfo] = {}
        try:
            for tables, digests in map(_parse, documents):
                self.tables |= tables
                self.digests |= digests
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise SchemaError(f"the driver's schema is malformed: {error!r}") from error


def resolve(name: str, among: Mapping[str, _T], what: str) -> _T:
    """Finds a thing by its full name, or by a dotted suffix that no other has."""
    if name in among:
        return among[name]
    found = [full for full in among if full.endswith(f".{name}")]
    if len(found) == 1:
        return among[found[0]]
    if found:
        raise SchemaError(f'{what} "{name}" is ambiguous: it may be {" or ".join(found)}')
    depth = name.count(".") + 1
    suffixes = {".".join(full.split(".")[-depth:]) for full in among}
    close = difflib.get_close_matches(name, sorted(suffixes), n=1)
    hint = f' Did you mean "{close[0]}"?' if close else ""
    raise SchemaError(f'there is no {what} "{name}".{hint}')
