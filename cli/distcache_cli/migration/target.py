"""Writes entries into a fabric, through its shims, so that switches stay coherent."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count
from time import monotonic
from typing import Any, Literal, cast

import distcache
from distcache._operations import Request
from distcache_cli.migration.source import Entry, NotCopied, Source
from distcache_core import resp
from distcache_core.databases import HOW_MANY, full_name
from distcache_core.keys import MAX_KEY_BYTES
from distcache_core.wire import Commands

PIECE_BYTES = 64 << 10
DRAFT_LIFE_S = 3600
"""How long a half-built collection outlives an import that was interrupted."""

Verdict = Literal["copied", "kept", "expired"] | NotCopied
# The store cannot take any key just now, so going on would only lose the rest.
_PASSING = ("OOM ", "LOADING ", "BUSY ", "READONLY ", "MISCONF ", "NOPERM ", "NOREPLICAS ")


class Target(distcache.Client):
    replace = False
    """Whether a key that the fabric already has is overwritten."""

    @property
    def database(self) -> int:
        return self._db

    @database.setter
    def database(self, number: int) -> None:
        self._db = number

    def count_databases(self) -> int:
        """A shim of the first release refuses the question, and has one."""
        (reply,) = self._run_calls([Request(b"", Commands([HOW_MANY]))])
        answer = resp.decode(cast("bytes", reply))
        return int(answer[1]) if isinstance(answer, list) else 1

    @property
    def max_value_bytes(self) -> int:
        return self._config.max_value_bytes

    @property
    def identity(self) -> str:
        """Tells fabrics apart, and does not give the seed away."""
        return self._id_of(self._config.service_address.encode()).hex()

    def write(self, entries: list[Entry], source: Source) -> Iterator[tuple[bytes, Verdict]]:
        """Raises the client's error when the fabric fails."""
        whole = [entry for entry in entries if self._fits(entry)]
        requests = [Request(e.key, Commands([self._command_for(e)]), True) for e in whole]
        replies = dict(zip((e.key for e in whole), self._run_wave(requests), strict=True))
        for entry in entries:
            try:
                yield entry.key, self._conclude(entry, replies.get(entry.key), source)
            except NotCopied as error:
                yield entry.key, error

    def _fits(self, entry: Entry) -> bool:
        return (
            entry.content is not None
            and len(entry.content) <= self.max_value_bytes
            and len(entry.key) <= MAX_KEY_BYTES
            and _ms_left(entry) != 0
        )

    def _command_for(self, entry: Entry) -> list[bytes]:
        content, ms = cast("bytes", entry.content), _ms_left(entry)
        ttl = b"0" if ms is None else b"%d" % max(ms, 1)
        if entry.kind != b"string":
            return [b"RESTORE", entry.key, ttl, content, *[b"REPLACE"] * self.replace]
        expiry = [] if ms is None else [b"PX", ttl]
        return [b"SET", entry.key, content, *expiry, *[b"NX"] * (not self.replace)]

    def _conclude(self, entry: Entry, reply: object, source: Source) -> Verdict:
        if entry.trouble:
            raise NotCopied(entry.trouble)
        if len(entry.key) > MAX_KEY_BYTES:
            raise NotCopied(f"the key has over {MAX_KEY_BYTES} bytes")
        if reply is not None:
            try:
                return "copied" if _decoded(reply) else "kept"
            except NotCopied as error:
                if str(error).startswith("BUSYKEY "):
                    return "kept"
                # Only a payload from a newer Redis is worth another try.
                if "payload version" not in str(error):
                    raise
        if _ms_left(entry) == 0:
            return "expired"
        if entry.kind == b"string":
            raise NotCopied(f"it is over the fabric's max_value_bytes, {self.max_value_bytes}")
        return self._build(entry, source)

    def _build(self, entry: Entry, source: Source) -> Verdict:
        """Puts a collection together under another name, so that nobody sees a part of it."""
        key = entry.key
        if not self.replace and self._send([b"EXISTS", key]):
            return "kept"
        draft = self._neighbour_of(key)
        self._send([b"DEL", draft])
        try:
            for verb, items in source.pieces(key, entry.kind):
                for arguments in _packed(items):
                    if sum(map(len, arguments)) > max(self.max_value_bytes, PIECE_BYTES):
                        raise NotCopied("one of its items is over the fabric's max_value_bytes")
                    self._send([verb, draft, *arguments], [b"EXPIRE", draft, b"%d" % DRAFT_LIFE_S])
            ms = _ms_left(entry)
            if ms == 0 or not self._send([b"EXISTS", draft]):
                self._send([b"DEL", draft])
                return "expired"
        except NotCopied:
            self._send([b"DEL", draft])
            raise
        expiry = [b"PERSIST", draft] if ms is None else [b"PEXPIRE", draft, b"%d" % ms]
        rename = [b"RENAME" if self.replace else b"RENAMENX", draft, key]
        return "copied" if self._send(expiry, rename, [b"DEL", draft])[1] else "kept"

    def _neighbour_of(self, key: bytes) -> bytes:
        """A name on the same shard. It is always the same, so a new run clears an old draft."""
        key_id = self._id_of(full_name(self._db, key))
        tags = (b"%d" % number for number in count())
        tag = next(tag for tag in tags if self._id_of(tag)[:2] == key_id[:2])
        return b"distcache-import:{%b}:%b" % (tag, key_id.hex().encode())

    def _send(self, *commands: list[bytes]) -> Any:
        """Several commands make a transaction."""
        request = Request(commands[0][1], Commands(commands, transaction=len(commands) > 1), True)
        return _decoded(self._run_wave([request])[0])


def _decoded(reply: object) -> Any:
    if isinstance(reply, distcache.Error):
        raise reply
    result = resp.decode(cast("bytes", reply))
    for part in result if isinstance(result, list) else [result]:
        if isinstance(part, resp.ErrorReply):
            if part.text.startswith(_PASSING):
                raise distcache.ResponseError(part.text)
            raise NotCopied(part.text.removeprefix("ERR "))
    return result


def _ms_left(entry: Entry) -> int | None:
    if entry.expires_at is None:
        return None
    return max(int((entry.expires_at - monotonic()) * 1000), 0)


def _packed(items: list[list[bytes]]) -> Iterator[list[bytes]]:
    arguments: list[bytes] = []
    size = 0
    for item in items:
        item_bytes = sum(len(part) + 4 for part in item)
        if arguments and size + item_bytes > PIECE_BYTES:
            yield arguments
            arguments, size = [], 0
        arguments += item
        size += item_bytes
    if arguments:
        yield arguments
