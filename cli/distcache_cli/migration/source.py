"""A Redis that keys are copied from. It is only ever read."""

from __future__ import annotations

from collections.abc import Iterator
from time import monotonic
from typing import Any, NamedTuple

from distcache_cli.migration.link import Command, Elsewhere, Link, Refusal, SourceError, TooLarge
from distcache_cli.migration.survey import Node
from distcache_core.errors import Error

SCAN_COUNT = 500
PIECE_ITEMS = 256
RANGE_BYTES = 1 << 20
GROUP_BYTES = 16 << 20
"""About the most that is read in one round trip."""
MAX_DUMP_BYTES = 256 << 20
ASSUMED_ITEM_BYTES = 1024
STALL_S = 1.0
"""A TTL counts from when it was asked for, so after a longer wait it is asked for again."""
_LENGTHS = {
    b"string": "STRLEN",
    b"list": "LLEN",
    b"set": "SCARD",
    b"zset": "ZCARD",
    b"hash": "HLEN",
    b"stream": "XLEN",
}
_SCANS = {b"set": ("SSCAN", b"SADD"), b"zset": ("ZSCAN", b"ZADD"), b"hash": ("HSCAN", b"HSET")}
_UNKNOWN_KIND = b"key whose TYPE the source does not tell"


class NotCopied(Error):
    """One key cannot be copied; the others can."""


class Entry(NamedTuple):
    key: bytes
    kind: bytes
    content: bytes | None
    """A string's value, or else what DUMP gave. None when it is too large, or DUMP is refused."""
    expires_at: float | None
    """On this machine's monotonic clock."""
    trouble: str = ""
    """Why the key cannot be read in any way."""


class Source:
    """Its methods raise SourceError when the server as a whole cannot be read."""

    def __init__(self, node: Node, patience_s: float) -> None:
        self.node, self.name = node, node.address.name
        self._link = Link(node.address, patience_s)
        self._link.asking = node.takes_slots
        self._link.has_whole_cluster = bool(node.layout)
        self._scan_count = SCAN_COUNT

    def close(self) -> None:
        """The next call connects again."""
        self._link.close()

    def run_id(self) -> str:
        """A cursor means nothing to another process than the one that gave it."""
        return (self._link.info("server") or {}).get("run_id", "")

    @property
    def outages(self) -> int:
        return self._link.outages

    def size(self) -> int:
        """0 if the server does not say."""
        size = self._link.call("DBSIZE")
        return size if isinstance(size, int) else 0

    def scan(self, cursor: int, match: bytes | None) -> tuple[int, list[bytes]]:
        pattern = () if match is None else ("MATCH", match)
        while True:
            reply = self._link.call("SCAN", cursor, *pattern, "COUNT", self._scan_count)
            if not isinstance(reply, Refusal):
                return int(reply[0]), list(dict.fromkeys(reply[1]))
            if not isinstance(reply, TooLarge) or self._scan_count == 1:
                raise SourceError(
                    f"it refuses SCAN ({reply}), so its keys cannot be listed. If it is a proxy, "
                    "name the servers behind it"
                )
            self._scan_count //= 2

    def having(self, keys: list[bytes]) -> list[bytes]:
        replies = self._link.ask([("EXISTS", key) for key in keys])
        return [key for key, reply in zip(keys, replies, strict=True) if reply == 1]

    def read(self, keys: list[bytes], max_value_bytes: int) -> Iterator[list[Entry]]:
        """The keys that are still here, in groups of a bounded size."""
        kinds = self._kinds(keys)
        group: list[tuple[bytes, bytes, bool]] = []
        held = 0
        for (key, kind), size in zip(kinds.items(), self._sizes(kinds), strict=True):
            # Redis's figure includes the key, and spare room of up to the value's own size.
            most = 2 * max_value_bytes + GROUP_BYTES if kind == b"string" else MAX_DUMP_BYTES
            group.append((key, kind, size <= most))
            held += size
            if held >= GROUP_BYTES:
                yield self._contents(group)
                group, held = [], 0
        yield self._contents(group)

    def pieces(self, key: bytes, kind: bytes) -> Iterator[tuple[bytes, list[list[bytes]]]]:
        """A command that adds to a collection, and the arguments for each of some items."""
        if kind != b"list" and kind not in _SCANS:
            raise NotCopied(
                f"a {kind.decode()} can be copied only whole, and its DUMP is refused, too large, "
                "or from a newer Redis"
            )
        # The size of the items is not known, so the pieces begin small.
        cursor, count, most = 0, 4, PIECE_ITEMS
        while True:
            if kind == b"list":
                reply = self._link.call("LRANGE", key, cursor, cursor + count - 1)
            else:
                reply = self._link.call(_SCANS[kind][0], key, cursor, "COUNT", count)
            if isinstance(reply, TooLarge) and count > 1:
                count = most = count // 2
                continue
            if isinstance(reply, Refusal):
                raise NotCopied(f"the source does not give its items: {reply}")
            if kind == b"list":
                parts, cursor = reply, cursor + len(reply) if reply else 0
                yield b"RPUSH", [[item] for item in parts]
            else:
                parts, cursor = reply[1], int(reply[0])
                yield _SCANS[kind][1], self._items(key, kind, parts)
            if not cursor:
                return
            is_small = sum(map(len, parts)) < GROUP_BYTES // 4
            count = min(4 * count, most) if is_small else max(count // 2, 1)

    def _items(self, key: bytes, kind: bytes, parts: list[bytes]) -> list[list[bytes]]:
        if kind == b"set":
            return [[member] for member in parts]
        pairs = zip(parts[::2], parts[1::2], strict=True)
        if kind == b"zset":
            return [[score, member] for member, score in pairs]
        if not parts:
            return []
        ttls = self._link.call("HPTTL", key, "FIELDS", len(parts) // 2, *parts[::2])
        if isinstance(ttls, list) and max(ttls, default=-1) >= 0:
            raise NotCopied("a hash whose fields expire can be copied only whole")
        return [list(pair) for pair in pairs]

    def _kinds(self, keys: list[bytes]) -> dict[bytes, bytes]:
        kinds = dict(zip(keys, self._link.ask([("TYPE", key) for key in keys]), strict=True))
        hidden = [key for key, kind in kinds.items() if type(kind) is Refusal]
        for key, length in zip(
            hidden, self._link.ask([("STRLEN", k) for k in hidden]), strict=True
        ):
            kinds[key] = b"string" if isinstance(length, int) else _UNKNOWN_KIND
        return {
            key: kind if isinstance(kind, bytes) else _UNKNOWN_KIND
            for key, kind in kinds.items()
            if kind != b"none" and not isinstance(kind, Elsewhere)
        }

    def _sizes(self, kinds: dict[bytes, bytes]) -> list[int]:
        """In bytes, and roughly."""
        usages = self._link.ask([("MEMORY", "USAGE", key) for key in kinds])
        sizes = dict(zip(kinds, usages, strict=True))
        unsure = [key for key, size in sizes.items() if not isinstance(size, int)]
        lengths = self._link.ask([(_LENGTHS.get(kinds[key], "EXISTS"), key) for key in unsure])
        for key, length in zip(unsure, lengths, strict=True):
            unit = 1 if kinds[key] == b"string" else ASSUMED_ITEM_BYTES
            sizes[key] = length * unit if isinstance(length, int) else RANGE_BYTES
        return list(sizes.values())

    def _contents(self, group: list[tuple[bytes, bytes, bool]]) -> list[Entry]:
        asked_at = monotonic()
        commands: list[Command] = []
        for key, kind, fits in group:
            read = "TYPE" if not fits else "GET" if kind == b"string" else "DUMP"
            commands += (read, key), ("PTTL", key)
        replies = self._link.ask(commands)
        if monotonic() - asked_at > STALL_S:
            asked_at = monotonic()
            replies[1::2] = self._link.ask(commands[1::2])
        entries = []
        for (key, kind, fits), content, ttl in zip(group, replies[::2], replies[1::2], strict=True):
            if type(ttl) is Refusal and isinstance(seconds := self._link.call("TTL", key), int):
                ttl = seconds * 1000 if seconds > 0 else seconds
            if isinstance(ttl, int) and kind == b"string" and fits and isinstance(content, Refusal):
                content = self._in_ranges(key, content)
            if content is None or ttl == -2 or isinstance(ttl, Elsewhere):
                continue
            if isinstance(ttl, Refusal) or (kind == b"string" and isinstance(content, Refusal)):
                cause = ttl if isinstance(ttl, Refusal) else content
                entries.append(
                    Entry(key, kind, None, None, f"the source does not give it: {cause}")
                )
                continue
            content = content if fits and isinstance(content, bytes) else None
            entries.append(Entry(key, kind, content, None if ttl < 0 else asked_at + ttl / 1000))
        return entries

    def _in_ranges(self, key: bytes, refusal: Refusal) -> Any:
        """A string that GET does not give. It is read twice, since a write would tear it."""
        if not isinstance(length := self._link.call("STRLEN", key), int):
            return refusal
        step, values = RANGE_BYTES, [bytearray(), bytearray()]
        for value in values:
            while len(value) < length:
                part = self._link.call("GETRANGE", key, len(value), len(value) + step - 1)
                if isinstance(part, TooLarge) and step > 1024:
                    step //= 4
                elif isinstance(part, Refusal):
                    return refusal
                elif not part:
                    break
                else:
                    value += part
        is_whole = values[0] == values[1] and len(values[0]) == length
        return bytes(values[0]) if is_whole else Refusal("it changed while it was read in parts")
