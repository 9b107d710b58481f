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
    needs_server: bool = False
    """A read that no switch answers, such as a TTL, or one in a script."""
    question: tuple[bytes, ...] = ()
    """For a read whose reply switches may hold as a view: the command in lower case, and what is
    known of its arguments behind the key. `value_bytes` is then the size of the reply."""
