"""The scripts that a shim knows, and how each is to run. No I/O and no clock.

One whose text proves that it keeps to its keys runs as it is. Any other runs under the guard, for
which the shim needs its source. So to clients, a script exists if the shim remembers it.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from hashlib import sha1

from distcache_core import resp, wire
from distcache_core.commands import CommandTable
from distcache_core.scripts import MAX_VERDICTS, Scripts
from distcache_shim.effects import LONG_AGO
from distcache_shim.serving import script_guard
from distcache_shim.stores.base import RAN_TOO_LONG

MAX_SOURCE_BYTES = 32 << 20
STRAY_MEMORY_S = 60.0
LEARNED_FROM = frozenset((b"eval", b"eval_ro", b"script|load", b"script|flush"))
"""The commands whose replies `take_reply` is to see, beside those of guarded scripts."""

_NO_SCRIPT = resp.error("NOSCRIPT No matching script. Please use EVAL.")
_BY_SOURCE = {b"EVALSHA": b"EVAL", b"EVALSHA_RO": b"EVAL_RO"}


@dataclass
class Script:
    source: bytes
    digest: bytes
    strayed_at: float = LONG_AGO
    """When it last touched a key that it had not declared."""
    guarded: dict[bool, bytes] = field(default_factory=dict)
    """Its source under the guard, by whether it may touch any key."""

    def strays(self, now: float) -> bool:
        return now - self.strayed_at < STRAY_MEMORY_S


class KnownScripts:
    def __init__(self) -> None:
        self.is_only_server = False
        """Then every key is this shard's."""
        self._verdicts = Scripts()
        self.judged = self._verdicts.judged
        self._scripts: OrderedDict[bytes, Script] = OrderedDict()
        self._bytes = 0

    def answer(self, arguments: list[bytes], table: CommandTable) -> bytes | None:
        """The reply to SCRIPT EXISTS, and to SCRIPT SHOW, by which scripts reach other shards."""
        if len(arguments) < 3 or resp.keyword(arguments[0]) != b"SCRIPT":
            return None
        verb = resp.keyword(arguments[1]) if b"script" in table.commands else b""
        if verb == b"EXISTS":
            return resp.encode([int(self._find(digest) is not None) for digest in arguments[2:]])
        if verb == b"SHOW" and len(arguments) == 3:
            return resp.bulk(script.source) if (script := self._find(arguments[2])) else _NO_SCRIPT
        return None

    def to_load(self, arguments: list[bytes]) -> list[list[bytes]]:
        """For a command that has an `answer`, what the store must be sent for that to be true. It
        may have lost a script that exists."""
        found = filter(None, map(self._find, dict.fromkeys(arguments[2:])))
        return [[b"SCRIPT", b"LOAD", script.source] for script in found]

    def prepare(
        self, arguments: list[bytes], in_transaction: bool, table: CommandTable
    ) -> tuple[list[bytes], Script | None]:
        """For EVAL and its like: what the store is to run, and the script if that is guarded."""
        verb, text, *rest = arguments
        verb = resp.keyword(verb)
        script = self._find(text) if verb in _BY_SOURCE else self._learn(text)
        if script is None:
            is_confined = self._verdicts.confined(verb.lower(), arguments, table)
            # The store has no script of such a digest, and has its own words for that.
            return arguments if is_confined else [verb, b"0" * len(text), *rest], None
        verb = _BY_SOURCE.get(verb, verb)
        if self._verdicts.learn(script.source, table):
            # A store that has been restarted lacks it, and a transaction cannot be tried again.
            return [verb, script.source, *rest] if in_transaction else arguments, None
        if (anywhere := self.is_only_server) not in script.guarded:
            script.guarded = {anywhere: script_guard.wrap(script.source, table, anywhere)}
        return [verb, script.guarded[anywhere], *rest], script

    def take_reply(
        self, request: wire.Commands, guarded: Mapping[int, Script], reply: bytes, now: float
    ) -> tuple[bytes, bool]:
        """The reply as it would be without the guard, and whether a script may have strayed."""
        if reply.startswith(RAN_TOO_LONG):
            return reply, bool(guarded)
        if not request.transaction:
            self._learn_from(request.commands[0], reply)
        elif not (guarded and reply.startswith(b"*")) or reply == resp.NULL_ARRAY[2]:
            return reply, False
        replies, any_strayed = resp.items_of(reply) if request.transaction else [reply], False
        for at, script in guarded.items():
            replies[at], strayed = script_guard.unwrap(replies[at], script.digest, request.protocol)
            if strayed:
                script.strayed_at, any_strayed = now, True
        return resp.array(replies) if request.transaction else replies[0], any_strayed

    def _learn_from(self, arguments: list[bytes], reply: bytes) -> None:
        if reply.startswith(b"-ERR Error compiling "):
            self._forget(_digest_of(arguments[1]))
        elif resp.keyword(arguments[0]) != b"SCRIPT" or reply.startswith(b"-"):
            return
        elif resp.keyword(arguments[1]) == b"LOAD":
            self._learn(arguments[2])
        else:
            self._scripts, self._bytes = OrderedDict(), 0
            self._verdicts.forget_all()

    def _find(self, digest: bytes) -> Script | None:
        if script := self._scripts.get(digest[:64].lower()):
            self._scripts.move_to_end(script.digest)
        return script

    def _learn(self, source: bytes) -> Script:
        digest = _digest_of(source)
        if script := self._find(digest):
            return script
        while self._scripts and (
            len(self._scripts) >= MAX_VERDICTS or self._bytes + len(source) > MAX_SOURCE_BYTES
        ):
            self._forget(next(iter(self._scripts)))
        script = self._scripts[digest] = Script(source, digest)
        self._bytes += len(source)
        return script

    def _forget(self, digest: bytes) -> None:
        if script := self._scripts.pop(digest, None):
            self._bytes -= len(script.source)
            # Or the lane would go on running it, and it would never be learned again.
            self.judged.pop(script.source, None)


def _digest_of(source: bytes) -> bytes:
    return sha1(source, usedforsecurity=False).hexdigest().encode()
