"""What a shim's word on a key or a view comes to: its name, and why no switch has it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from distcache_cli.fleet import Fleet
from distcache_cli.output import key_text
from distcache_core import views
from distcache_core.databases import full_name, out_of_range
from distcache_core.errors import Error
from distcache_core.fabric import Fabric
from distcache_core.rpc import RpcError
from distcache_core.shim_api import DESCRIBE, MAX_BATCH, Describe, KeyState
from distcache_core.wire import MAX_CACHED_BYTES


def describe(
    fleet: Fleet, ids: Mapping[str, Sequence[bytes]]
) -> tuple[dict[bytes, KeyState], dict[str, RpcError]]:
    """Asks each server about any number of ids. Returns the states, and the silent servers."""
    states: dict[bytes, KeyState] = {}
    failed: dict[str, RpcError] = {}
    for at in range(0, max(map(len, ids.values()), default=0), MAX_BATCH):
        questions = {
            server: Describe(tuple(some[at : at + MAX_BATCH]))
            for server, some in ids.items()
            if len(some) > at and server not in failed
        }
        for server, answer in fleet.ask_each(DESCRIBE, questions).items():
            if isinstance(answer, RpcError):
                failed[server] = answer
            else:
                states |= {state.key_id: state for state in answer.keys}
    return states, failed


def name_in(fabric: Fabric, database: int, key: bytes) -> bytes:
    if database >= fabric.databases:
        raise Error(out_of_range(fabric.databases).removeprefix("ERR "))
    return full_name(database, key)


def view_ids_of(key_id: bytes, state: KeyState | None) -> list[bytes]:
    """The views that may have entries. Only that of the value is known without the key's shim."""
    return list(dict.fromkeys([views.id_of_value(key_id), *(state.view_ids if state else ())]))


def question_of(state: KeyState | None) -> dict[str, Any]:
    """The JSON fields for a view's command, less its key. Both are None for a value."""
    if not (state and state.command):
        return {"command": None, "protocol": None}
    return {"command": [key_text(word) for word in state.command], "protocol": state.protocol}


def command_text(row: Mapping[str, Any]) -> str:
    """For a row with the fields of `question_of`. Empty for a value."""
    words = (word if word and " " not in word else f'"{word}"' for word in row["command"] or ())
    return " ".join(words) + (" (RESP3)" if row["protocol"] == 3 else "")


def is_long_value(state: KeyState) -> bool:
    return not state.command and state.value_bytes > MAX_CACHED_BYTES


def obstacle(state: KeyState, max_cached_bytes: int) -> str | None:
    """What in the key or view itself keeps it out of the switches, whoever reads it."""
    if state.kept_out_s:
        return f"it is kept out for {state.kept_out_s:.0f} s more"
    if not views.fits(bool(state.command), state.value_bytes, max_cached_bytes):
        if not state.command:
            return f"its value is not a string of at most {max_cached_bytes} bytes"
        return f"its reply is an error, or has over {max_cached_bytes + views.FRAMING_BYTES} bytes"
    if state.is_withheld:
        return "its store cannot tell when the reply expires, as for a large hash's fields"
    if state.is_crowded_out:
        return f"its key has {views.MAX_VIEWS} hotter views"
    if state.writes_per_s >= 1:
        return f"it is written {state.writes_per_s:.0f} times a second"
    return None


def limit_of(value_view: KeyState | None, max_cached_bytes: int) -> int:
    """The longest value that a shim gives to switches, by its word on the value's view of a key
    that it knows. One of the first release knows no view."""
    return MAX_CACHED_BYTES if value_view and value_view.name is None else max_cached_bytes
