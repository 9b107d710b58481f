"""Moves keys out of a Redis and into one, by DUMP and RESTORE."""

from __future__ import annotations

import logging
import re
import secrets
import socket
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from distcache_core import resp
from distcache_core.controller_api import StoreFacts
from distcache_core.errors import Error
from distcache_core.peer_api import MAX_PARCEL_BYTES, Parcel
from distcache_shim.stores import redis_functions
from distcache_shim.stores.base import (
    Discard,
    Executed,
    Export,
    Exported,
    Failed,
    Import,
    Outcome,
    Refused,
    Survey,
    Surveyed,
    Transfer,
    Walk,
    Walked,
    shown,
)
from distcache_shim.stores.replies import NOT_NOW, Replies, pack_command

log = logging.getLogger(__name__)

# DUMP and RESTORE get the shortest wait, and a second more for so many bytes, up to the longest.
MIN_WAIT_S, BYTES_PER_WAIT_S, MAX_WAIT_S = 10.0, 2 << 20, 180.0
LARGE_KEY_BYTES = 1 << 20
"""A larger key is dumped only if it is likely to fit, since that holds Redis up."""
KEYS_PER_ROUND = 1024
REDIS_7 = (7,)
"""It brought functions and PEXPIRETIME."""

_FRAMING_BYTES = 16
_RUN_MARKS = 1 << 24
_GLOB_SPECIALS = re.compile(rb"[\\*?\[\]]")
_DENIAL = re.compile(r"ERR unknown (sub)?command|NOPERM .* to run ")

Command = tuple[bytes, ...]


class _Stopped(Error):
    """Ends an operation. Every reply that it asked for has been read."""

    def __init__(self, outcome: Refused | Failed) -> None:
        super().__init__(outcome.reason)
        self.outcome = outcome


class _Server(NamedTuple):
    version: tuple[int, ...]
    run_mark: int
    """Changes when Redis restarts. So does the order of its keys, which spoils every cursor."""
    denied: list[str]


class RedisTransfer:
    """Serves one connection, while nothing else on it awaits a reply.

    An operation raises OSError or ValueError if the connection is no longer of use.
    """

    def __init__(self, sock: socket.socket, replies: Replies) -> None:
        self._sock = sock
        self._replies = replies
        self._known: _Server | None = None

    def run(self, operation: Transfer, asked_at: float) -> Outcome:
        """`asked_at` is when the store was handed the operation, by the monotonic clock."""
        try:
            match operation:
                case Survey():
                    return self._survey(operation)
                case Walk():
                    return self._walk(operation)
                case Export():
                    return self._export(operation)
                case Import():
                    return self._import(operation, asked_at)
                case Discard():
                    return self._discard(operation)
        except _Stopped as stop:
            if isinstance(stop.outcome, Failed):
                return Failed(stop.outcome.reason, isinstance(operation, Import | Discard))
            return stop.outcome

    def _survey(self, survey: Survey) -> Outcome:
        version, _, denied = self._server()
        keys, code = 0, b""
        try:
            if "DBSIZE" not in denied:
                keys = self._call(b"DBSIZE")
            if survey.with_code and version >= REDIS_7 and "FUNCTION DUMP" not in denied:
                code = self._call(b"FUNCTION", b"DUMP")
        except _Stopped as stop:
            # The ACL may have changed.
            self._known = None
            return Failed(stop.outcome.reason, False)
        obstacle = (
            f"Redis does not let the shim use {', '.join(denied)}, which moving keys needs. "
            "Allow that, then restart the shim"
        )
        facts = StoreFacts(version, keys, obstacle if denied else None)
        return Surveyed(facts, code if len(code) > redis_functions.TRAILER_BYTES else b"")

    def _server(self) -> _Server:
        """Asks only once, because Redis logs and counts each command that it denies."""
        if self._known is None:
            (info,) = self._ask([(b"INFO", b"server")])
            fields = dict(re.findall(rb"(\w+):(\S+)", info)) if isinstance(info, bytes) else {}
            version = tuple(map(int, re.findall(rb"\d+", fields.get(b"redis_version", b""))))
            probes = _probes(version)
            answers = dict(zip(probes, self._ask([*probes.values()]), strict=True), INFO=info)
            for answer in answers.values():
                if isinstance(answer, Failed):
                    raise _Stopped(answer)
            denied = [
                name
                for name, answer in answers.items()
                if isinstance(answer, Refused) and _DENIAL.match(answer.reason)
            ]
            run_mark = zlib.crc32(fields.get(b"run_id", b"")) % _RUN_MARKS
            self._known = _Server(version, run_mark, denied)
        return self._known

    def _walk(self, walk: Walk) -> Outcome:
        run_mark = self._server().run_mark
        place, mark = divmod(walk.cursor, _RUN_MARKS)
        if walk.cursor and mark != run_mark:
            return Refused("Redis has restarted since the walk over its keys began")
        command = [b"SCAN", b"%d" % place, b"COUNT", b"%d" % max(walk.count, 1)]
        if walk.tag is not None:
            command += [b"MATCH", b"*{%b}*" % _GLOB_SPECIALS.sub(rb"\\\g<0>", walk.tag)]
        text, keys = self._call(*command)
        if not (place := int(text)):
            return Walked(keys, 0, 1.0)
        # SCAN counts upward in the reversed bits of its cursor.
        share = int(f"{place:064b}"[::-1], 2) / (1 << 64)
        return Walked(keys, place * _RUN_MARKS + run_mark, share)

    def _export(self, export: Export) -> Outcome:
        parcels: list[Parcel] = []
        covered, room = 0, export.max_bytes
        for keys, estimate in self._rounds(export):
            if parcels and estimate > max(room, LARGE_KEY_BYTES):
                break
            with self._patience(estimate):
                found = self._dump(keys, room, not parcels)
            covered += len(found)
            for parcel in filter(None, found):
                parcels.append(parcel)
                room -= len(parcel.key) + len(parcel.content)
            if len(found) < len(keys):
                break
        return Exported(parcels, covered)

    def _rounds(self, export: Export) -> Iterator[tuple[list[bytes], int]]:
        """Keys to dump at once, and about their size: Redis buffers all that it is asked for."""
        for start in range(0, len(export.keys), KEYS_PER_ROUND):
            keys = export.keys[start : start + KEYS_PER_ROUND]
            sizes = self._ask([(b"MEMORY", b"USAGE", key) for key in keys])
            batch: list[bytes] = []
            total = 0
            for key, answer in zip(keys, sizes, strict=True):
                size = _checked(answer, key) or 0
                if batch and total + size > export.max_bytes:
                    yield batch, total
                    batch, total = [], 0
                batch.append(key)
                total += size
            yield batch, total

    def _dump(self, keys: Sequence[bytes], room: int, needs_one: bool) -> list[Parcel | None]:
        """A parcel or None for each key, up to the first that does not fit."""
        exact = self._server().version >= REDIS_7
        ask_expiry = b"PEXPIRETIME" if exact else b"PTTL"
        # The expiry comes first: of a key that expired after its DUMP, Redis would name none.
        self._send([c for key in keys for c in ((b"TIME",), (ask_expiry, key), (b"DUMP", key))])
        found: list[Parcel | None] = []
        unread = 3 * len(keys)
        try:
            for key in keys:
                clock, expiry = self._read(), self._read()
                limit = MAX_PARCEL_BYTES if needs_one else min(room - len(key), MAX_PARCEL_BYTES)
                reply, size = self._replies.take(max(limit, 0) + _FRAMING_BYTES)
                unread -= 3
                content = _decoded(reply) if reply else b""
                now_ms, expiry = _milliseconds(_checked(clock)), _checked(expiry, key)
                if _checked(content, key) is None or expiry < -1:
                    found.append(None)
                    continue
                if not reply or len(content) > limit:
                    if needs_one:
                        raise _Stopped(_too_large(key, size))
                    break
                if expiry == -1:
                    found.append(Parcel(key, content))
                else:
                    ttl_ms = expiry - now_ms if exact else expiry
                    found.append(Parcel(key, content, ttl_ms, now_ms + ttl_ms))
                room, needs_one = room - len(key) - len(content), False
        except _Stopped:
            self._skip(unread)
            raise
        self._skip(unread)
        return found

    def _import(self, load: Import, asked_at: float) -> Outcome:
        if load.code:
            self._add_functions(load.code)
        now_ms = _milliseconds(self._call(b"TIME"))
        age_s = load.age_now(asked_at)
        commands: list[Command] = []
        for parcel in load.parcels:
            expiry_ms = parcel.expiry_ms(now_ms, age_s)
            if expiry_ms is not None and expiry_ms <= now_ms:
                commands.append((b"UNLINK", parcel.key))
            else:
                at = b"%d" % (expiry_ms or 0)
                commands.append((b"RESTORE", parcel.key, at, parcel.content, b"REPLACE", b"ABSTTL"))
        with self._patience(sum(len(parcel.content) for parcel in load.parcels)):
            answers = self._ask(commands)
        for parcel, answer in zip(load.parcels, answers, strict=True):
            _checked(answer, parcel.key)
        return Executed(len(commands))

    def _add_functions(self, code: bytes) -> None:
        present = set(redis_functions.libraries(self._call(b"FUNCTION", b"DUMP")))
        for library in redis_functions.libraries(code):
            if library not in present:
                (answer,) = self._ask([(b"FUNCTION", b"RESTORE", library, b"APPEND")])
                if isinstance(answer, Refused) and answer.reason.endswith("already exists"):
                    log.warning("Redis keeps its own, not the other shard's: %s", answer.reason)
                else:
                    _checked(answer)

    def _discard(self, discard: Discard) -> Outcome:
        keys, removed = discard.keys, 0
        for start in range(0, len(keys), KEYS_PER_ROUND):
            removed += self._call(b"UNLINK", *keys[start : start + KEYS_PER_ROUND])
        return Executed(removed)

    @contextmanager
    def _patience(self, size: int) -> Iterator[None]:
        usual_s = self._sock.gettimeout()
        self._sock.settimeout(min(MIN_WAIT_S + size / BYTES_PER_WAIT_S, MAX_WAIT_S))
        try:
            yield
        finally:
            self._sock.settimeout(usual_s)

    def _call(self, *command: bytes) -> Any:
        return _checked(self._ask([command])[0])

    def _ask(self, commands: Sequence[Command]) -> list[Any]:
        self._send(commands)
        return [self._read() for _ in commands]

    def _send(self, commands: Sequence[Command]) -> None:
        self._sock.sendall(b"".join(map(pack_command, commands)))

    def _read(self) -> Any:
        return _decoded(self._replies.take()[0])

    def _skip(self, replies: int) -> None:
        for _ in range(replies):
            self._replies.take(0)


def _probes(version: tuple[int, ...]) -> dict[str, Command]:
    """For each command that moves need, a use of it that changes nothing."""
    nothing = b"distcache-probe:" + secrets.token_hex(16).encode()
    probes: dict[str, Command] = {
        "DBSIZE": (b"DBSIZE",),
        "SCAN": (b"SCAN", b"0", b"COUNT", b"1"),
        "TIME": (b"TIME",),
        "MEMORY USAGE": (b"MEMORY", b"USAGE", nothing),
        "DUMP": (b"DUMP", nothing),
        "RESTORE": (b"RESTORE", nothing, b"0", b""),
        "UNLINK": (b"UNLINK", nothing),
    }
    if version < REDIS_7:
        return probes | {"PTTL": (b"PTTL", nothing)}
    return probes | {
        "PEXPIRETIME": (b"PEXPIRETIME", nothing),
        "FUNCTION DUMP": (b"FUNCTION", b"DUMP"),
        "FUNCTION RESTORE": (b"FUNCTION", b"RESTORE", b""),
    }


def _decoded(reply: bytes) -> Any:
    """Of RESP3, the replies asked for here differ only in nulls and in INFO's text."""
    if reply.startswith(b"-"):
        text = reply[1:-2].decode(errors="replace")
        return Failed(text, False) if reply.startswith(NOT_NOW) else Refused(text)
    if reply == resp.NULL[3]:
        return None
    return resp.decode(b"$" + reply[1:] if reply.startswith(b"=") else reply)


def _checked(answer: Any, key: bytes | None = None) -> Any:
    if isinstance(answer, Refused) and key is not None:
        raise _Stopped(Refused(f"key {shown(key)} cannot move: {answer.reason}"))
    if isinstance(answer, Refused | Failed):
        raise _Stopped(answer)
    return answer


def _milliseconds(clock: Sequence[bytes]) -> int:
    return int(clock[0]) * 1000 + int(clock[1]) // 1000


def _too_large(key: bytes, size: int) -> Refused:
    return Refused(
        f"key {shown(key)} cannot move: its dump of about {size} bytes is over the limit of "
        f"{MAX_PARCEL_BYTES}. Delete it, or make it smaller"
    )
