"""A program's bf-rt.json, with the real compiler's names and ids.

It leaves out what the compiler adds for the chip's own facilities: snapshots, debug counters,
port metadata and run-time hash configuration.
"""

import re
from collections.abc import Iterable
from typing import Any

Json = dict[str, Any]

_ACTION, _TABLE, _COUNTER, _REGISTER, _DIGEST = 0x01, 0x02, 0x83, 0x8B, 0x8E
_FIXED_IDS = {
    "$MATCH_PRIORITY": 65537,
    "$COUNTER_SPEC_BYTES": 65553,
    "$COUNTER_SPEC_PKTS": 65554,
    "$COUNTER_INDEX": 65556,
    "$REGISTER_INDEX": 65557,
}
_MATCH_TYPES = {"exact": "Exact", "lpm": "LPM", "ternary": "Ternary"}
_SCOPES = {"": "TableAndDefault", "defaultonly": "DefaultOnly", "tableonly": "TableOnly"}


def from_layout(layout: Json) -> Json:
    actions = _ids(_ACTION, {name for t in layout["tables"].values() for name in t["actions"]})
    tables = [
        _match_table(name, id_, layout["tables"][name], actions)
        for name, id_ in _ids(_TABLE, layout["tables"]).items()
    ]
    for name, id_ in _ids(_COUNTER, layout["counters"]).items():
        counter = layout["counters"][name]
        table = _array(name, id_, "Counter", counter["size"], _counter_data(counter["counter"]))
        tables.append(table | {"annotations": _annotations(counter["annotations"])})
    for name, id_ in _ids(_REGISTER, layout["registers"]).items():
        register = layout["registers"][name]
        marker = {"annotations": [{"name": "$bfrt_field_class", "value": "register_data"}]}
        data = [_singleton(field | marker, True) for field in _fields(register["fields"])]
        tables.append(_array(name, id_, "Register", register["size"], data))
    filters = [
        {
            "name": name,
            "id": id_,
            "annotations": _annotations(layout["digests"][name]["annotations"]),
            "fields": _fields(layout["digests"][name]["fields"]),
        }
        for name, id_ in _ids(_DIGEST, layout["digests"]).items()
    ]
    return {"schema_version": "1.0.0", "tables": tables, "learn_filters": filters}


def _ids(prefix: int, names: Iterable[str]) -> dict[str, int]:
    """An id is the kind's prefix and Jenkins's one-at-a-time hash of the name, or the next free."""
    ids: dict[str, int] = {}
    for name in sorted(names):
        state = 0
        for byte in name.encode(errors="replace"):
            state = (state + byte) * 1025 & 0xFFFFFFFF
            state ^= state >> 6
        state = state * 9 & 0xFFFFFFFF
        state = (state ^ state >> 11) * 32769
        while (id_ := prefix << 24 | state & 0xFFFFFF) in ids.values():
            state += 1
        ids[name] = id_
    return ids


def _annotations(texts: list[str]) -> list[Json]:
    return [{"name": text} for text in texts]


def _field(id_: int, name: str, type_: Json) -> Json:
    return {"id": id_, "name": name, "repeated": False, "annotations": [], "type": type_}


def _fields(spans: Json) -> list[Json]:
    return [
        _field(id_, name, {"type": "bytes", "width": width})
        for id_, (name, (_, width)) in enumerate(spans.items(), 1)
    ]


def _fixed_key(name: str, mandatory: bool) -> Json:
    field = _field(_FIXED_IDS[name], name, {"type": "uint32"})
    return field | {"mandatory": mandatory, "match_type": "Exact"}


def _singleton(field: Json, mandatory: bool) -> Json:
    return {"mandatory": mandatory, "read_only": False, "singleton": field}


def _counter_data(unit: str | None) -> list[Json]:
    names = {"BYTES": "$COUNTER_SPEC_BYTES", "PACKETS": "$COUNTER_SPEC_PKTS"}
    return [
        _singleton(_field(_FIXED_IDS[name], name, {"type": "uint64", "default_value": 0}), False)
        for word, name in names.items()
        if word in (unit or "")
    ]


def _array(name: str, id_: int, kind: str, size: int, data: list[Json]) -> Json:
    return {
        "name": name,
        "id": id_,
        "table_type": kind,
        "size": size,
        "depends_on": [],
        "key": [_fixed_key(f"${kind.upper()}_INDEX", True)],
        "data": data,
        "supported_operations": ["Sync"],
        "attributes": [],
    }


def _match_table(name: str, id_: int, table: Json, action_ids: dict[str, int]) -> Json:
    keys = []
    for number, key in enumerate(table["keys"], 1):
        annotations = _annotations(key["annotations"])
        if re.search(r"\[\d+:\d+\]", key["name"]):
            annotations.append({"name": "isFieldSlice", "value": "true"})
        keys.append(
            _field(number, key["name"], {"type": "bytes", "width": key["width"]})
            | {"annotations": annotations, "mandatory": False}
            | {"match_type": _MATCH_TYPES[key["match"]]}
        )
    if any(key["match"] == "ternary" for key in table["keys"]):
        keys.append(_fixed_key("$MATCH_PRIORITY", False))
    actions = [
        {
            "id": action_ids[action_name],
            "name": action_name,
            "action_scope": _SCOPES[action["scope"]],
            "annotations": _annotations(action["annotations"]),
            "data": [f | {"mandatory": True, "read_only": False} for f in _fields(action["data"])],
        }
        for action_name, action in table["actions"].items()
    ]
    return {
        "name": name,
        "id": id_,
        "table_type": "MatchAction_Direct",
        "size": table["size"],
        "annotations": _annotations(table["annotations"]),
        "depends_on": [],
        "has_const_default_action": table["const_default"],
        "key": keys,
        "action_specs": actions,
        "data": _counter_data(table["counter"]),
        "supported_operations": ["SyncCounters"] if table["counter"] else [],
        "attributes": ["EntryScope", "ConstTable"] if table["const_entries"] else ["EntryScope"],
    }
