"""One request of a workload."""

from __future__ import annotations

from typing import Literal, NamedTuple

Verb = Literal["get", "set", "delete"]


class Request(NamedTuple):
    verb: Verb
    key: bytes
    value_bytes: int | None = None
    """The value's size, where the workload says. In a read, 0 says that there was none."""
    ttl_s: int = 0
