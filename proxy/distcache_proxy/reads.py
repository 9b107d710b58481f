"""The first try of the GETs that `Express` does not send: those of a long MGET, and of a `GetLane`.

Each key has one datagram. They go in rounds, with no task or timer of their own.

Whatever is not a plain value at once is left to the client library's call, which retries. So is a
long value that switches may have, for which the call asks in parts.
"""

from __future__ import annotations

import asyncio
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import cast

from distcache._async_channel import watch
from distcache._base import RECEIVE_BYTES, request_ids
from distcache._call import FIRST_RETRY_S
from distcache_core import resp, wire
from distcache_core.bursts import BurstSender
from distcache_core.keys import ID_BYTES
from distcache_proxy.counts import Count
from distcache_proxy.fleet import NEVER_FAILED, Fleet
from distcache_proxy.lane import UNANSWERED, OnReplies

BATCH_KEYS = 128
ROUND_KEYS = 4096
MAX_IN_FLIGHT = 128
"""Few enough that the replies fit the socket's buffer."""
REMEMBERED_KEYS = 1 << 13
REMEMBERED_KEY_BYTES = 256

_Replies = dict[bytes, bytes | None]
_HEAD = wire.pack_request(wire.Op.GET, 0, bytes(16), 0)[:4]
_ID_END, _NAME_END, _BODY = 12, 28, wire.QUERY.size
_STATUS = _NAME_END + 1
_HIT, _VALUE = int(wire.Op.HIT), int(wire.Op.VALUE)
_VERSION = wire.WIRE_VERSION
_SWITCHES = int(wire.Layer.SPINE), int(wire.Layer.LEAF)
_NULL = resp.NULL[2]


@dataclass(slots=True)
class _Round:
    replies: _Replies
    batches: deque[tuple[list[bytes], OnReplies]]
    unsent: list[bytes]
    askers: Counter[bytes] | None
    """How many GETs name each key, if any share one."""
    sent_at: float = 0.0
    """When its latest datagram left."""


class Reads:
    """A key that several GETs of a round name is read once. The datagram leaves after all of them
    have arrived and before any is answered, so its value is right for each.
    """

    def __init__(self, fleet: Fleet, counts: memoryview) -> None:
        self.on_server_answer: Callable[[bytes], None] | None = None
        """Takes the id of each key that a server, and not a switch, has answered."""
        self._fleet = fleet
        self._counts = counts
        self._loop = asyncio.get_running_loop()
        self._sock = fleet.open_socket()
        self._bursts = BurstSender(self._sock)
        self._ids = request_ids()
        self._tails: dict[bytes, bytes] = {}
        """For recent keys, all of the request that follows its id."""
        self._queue: deque[tuple[list[bytes], OnReplies]] = deque()
        self._rounds: list[_Round] = []
        self._flying: dict[bytes, tuple[_Round, bytes]] = {}
        self._scheduled = False
        self._timer: asyncio.TimerHandle | None = None
        self._watcher = watch(self._sock, self._on_readable)

    def close(self) -> None:
        self._loop.remove_reader(self._watcher.fileno())
        self._watcher.close()
        self._sock.close()

    def ask(self, keys: list[bytes], done: OnReplies) -> None:
        """Takes at most BATCH_KEYS. `done` is always called, and never before this returns."""
        self._queue.append((keys, done))
        if not self._scheduled:
            self._scheduled = True
            self._loop.call_soon(self._turn)

    def _turn(self) -> None:
        """Begins at most one round, so that the connections which it frees let others in."""
        self._scheduled = False
        if self._queue and not (self._rounds and self._rounds[-1].unsent):
            self._begin_round()
        while self._rounds and self._rounds[-1].unsent and len(self._flying) < MAX_IN_FLIGHT:
            latest, room = self._rounds[-1], MAX_IN_FLIGHT - len(self._flying)
            self._send(latest.unsent[:room], latest)
            del latest.unsent[:room]
            latest.sent_at = monotonic()
            self._receive()
            self._deliver()
        if self._queue and not self._scheduled and len(self._flying) < MAX_IN_FLIGHT:
            self._scheduled = True
            self._loop.call_soon(self._turn)
        if self._rounds and not self._timer:
            self._timer = self._loop.call_later(FIRST_RETRY_S, self._give_up)

    def _begin_round(self) -> None:
        keys: list[bytes] = []
        batches: deque[tuple[list[bytes], OnReplies]] = deque()
        while self._queue and len(keys) < ROUND_KEYS:
            batches.append(self._queue.popleft())
            keys += batches[-1][0]
        replies: _Replies = dict.fromkeys(keys)
        self._counts[Count.SHARED] += len(keys) - len(replies)
        askers = Counter(keys) if len(keys) > len(replies) else None
        self._rounds.append(_Round(replies, batches, list(replies), askers))

    def _send(self, keys: list[bytes], of: _Round) -> None:
        flying, tails, fleet, messages = self._flying, self._tails, self._fleet, []
        for key, request_id in zip(keys, self._ids, strict=False):
            tail = tails.get(key) or self._tail_of(key)
            is_down = fleet.any_failed and tail and fleet.shard_of(tail).failed_at != NEVER_FAILED
            if not tail or is_down or fleet.hints.wants_call(tail[:ID_BYTES]):
                of.replies[key] = UNANSWERED
                continue
            message = _HEAD + request_id.to_bytes(8) + tail
            messages.append(message)
            flying[message[4:_NAME_END]] = of, key
        self._bursts.send(messages)

    def _tail_of(self, key: bytes) -> bytes:
        if len(key) > wire.MAX_INLINE_KEY_BYTES:
            return b""
        tail = wire.pack_request(wire.Op.GET, 0, self._fleet.id_of(key), 0)[_ID_END:] + key
        if len(key) <= REMEMBERED_KEY_BYTES:
            if len(self._tails) >= REMEMBERED_KEYS:
                self._tails.clear()
            self._tails[key] = tail
        return tail

    def _receive(self) -> None:
        recv, flying, tally = self._sock.recv, self._flying, self._fleet.tally
        # With nothing awaited, a late reply must still be taken, or the socket stays readable.
        for _ in range(len(flying) or 1):
            try:
                reply = recv(RECEIVE_BYTES)
            except OSError:
                return
            if len(reply) < _BODY or not (asker := flying.pop(reply[4:_NAME_END], None)):
                continue
            of, key = asker
            op, layer, size = reply[0] == _VERSION and reply[1], reply[2], reply[3]
            if op == _HIT and layer in _SWITCHES and size == wire.ABSENT:
                answer = _NULL
            elif op == _HIT and layer in _SWITCHES and _BODY + size <= len(reply):
                answer = b"$%d\r\n%b\r\n" % (size, reply[_BODY : _BODY + size])
            elif op == _VALUE and reply[_STATUS] <= wire.Status.NIL:
                answer, layer = _NULL if reply[_STATUS] else resp.bulk(reply[_BODY:]), 0
                self._fleet.hints.note_value(reply[_ID_END:_NAME_END], len(reply) - _BODY)
                if self.on_server_answer:
                    self.on_server_answer(reply[_ID_END:_NAME_END])
            else:
                of.replies[key] = UNANSWERED
                continue
            tally[layer] += 1
            if layer and of.askers:
                self._counts[Count.SHARED_HITS] += of.askers[key] - 1
            of.replies[key] = answer

    def _deliver(self) -> None:
        for each in self._rounds:
            find, batches = each.replies.__getitem__, each.batches
            for _ in range(len(batches)):
                keys, done = batches[0]
                replies = list(map(find, keys))
                if None not in replies:
                    batches.popleft()
                    done(cast("list[bytes]", replies))
                elif each.unsent:
                    # Keys leave in the batches' order, so those behind it are unlikely to be whole.
                    break
                else:
                    batches.rotate(-1)
        self._rounds = [each for each in self._rounds if each.batches]

    def _on_readable(self) -> None:
        self._receive()
        self._deliver()
        if not self._scheduled:
            self._turn()

    def _give_up(self) -> None:
        self._timer = None
        self._receive()
        now = monotonic()
        for name, (of, key) in list(self._flying.items()):
            if now - of.sent_at >= FIRST_RETRY_S:
                of.replies[key] = UNANSWERED
                del self._flying[name]
                if len(self._fleet.unanswered) >= ROUND_KEYS:
                    self._fleet.unanswered.clear()
                self._fleet.unanswered.add(key)
        self._deliver()
        self._turn()
