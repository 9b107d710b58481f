"""The way past the jobs: a lane gives the commands at the start of some input their first try.

`Express` is the lane for every plain command. `GetLane` stands in where that cannot be used.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from distcache_core import resp
from distcache_core.databases import full_name
from distcache_core.wire import Owner
from distcache_proxy.counts import Count
from distcache_proxy.parser import leading_gets

LANE_COMMANDS = 128
"""The most that a lane takes of one connection at a time."""
LANE_BYTES = 32 << 10
"""How much input is worth showing it."""
UNANSWERED = b""

OnReplies = Callable[[list[bytes]], None]
"""Takes each key's reply in RESP2, or UNANSWERED."""


class FirstTry(NamedTuple):
    """What a call needs to go on from a datagram that was sent without it."""

    request_id: int
    owner: Owner
    """The one whose pass a write showed."""
    sent_at: float
    reply: bytes | None


class Tried(list[bytes]):
    """The arguments of a command that a lane has counted, and has got no plain answer to."""

    first_try: FirstTry | None = None
    """With none it is a GET, which may as well begin anew."""
    parts: list[bytes] | None = None
    """An MGET's replies so far. Its arguments are only the keys whose reply is UNANSWERED."""


Back = Callable[[bytes, list[bytes | Tried], bytes], None]
"""Takes, in their order: replies to write; further replies, among commands that are to go on as
jobs; and the input that was not touched."""


class Lane(Protocol):
    def takes(self, arguments: list[bytes]) -> bool:
        """Whether `run` is likely to take such a command."""

    def run(self, data: bytes, protocol: int, database: int, back: Back) -> bool:
        """Whether it takes the first command. If so `back` is called, but never before this
        returns, and the connection must start nothing meanwhile."""


class GetLane:
    """Takes only GETs: for a proxy with a front cache, or without the C modules."""

    def __init__(self, ask: Callable[[list[bytes], OnReplies], None], counts: memoryview) -> None:
        self._ask = ask
        self._counts = counts

    def takes(self, arguments: list[bytes]) -> bool:
        return len(arguments) == 2 and arguments[0].upper() == b"GET"

    def run(self, data: bytes, protocol: int, database: int, back: Back) -> bool:
        keys, unread = leading_gets(data, LANE_COMMANDS)

        def done(replies: list[bytes]) -> None:
            if protocol == 3:
                replies = [resp.NULL[3] if reply == resp.NULL[2] else reply for reply in replies]
            if UNANSWERED in replies:
                pairs = zip(keys, replies, strict=True)
                back(b"", [reply or Tried((b"GET", key)) for key, reply in pairs], unread)
            else:
                back(b"".join(replies), [], unread)

        if keys:
            self._counts[Count.COMMANDS] += len(keys)
            self._ask([full_name(database, key) for key in keys] if database else keys, done)
        return bool(keys)
