"""One client's connection: runs its commands side by side, and answers them in order."""

from __future__ import annotations

import asyncio
import logging
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from time import monotonic
from typing import cast

from distcache_core import resp
from distcache_core.errors import Error
from distcache_proxy.parser import Fault, Parser, only_gets
from distcache_proxy.reads import BATCH_KEYS, UNANSWERED, RetriedGet
from distcache_proxy.routing import Job, failure
from distcache_proxy.session import Session
from distcache_proxy.shared import Shared

log = logging.getLogger(__name__)

MAX_SLOTS = 128
MAX_RUNNING_BYTES = 4 << 20
"""No job starts beside others whose requests have this much."""
STREAMING_SLOTS = 4
"""Only the first few commands in line may fetch a large reply."""
MAX_UNREAD_BYTES = 256 << 10
MAX_UNSENT_BYTES = 32 << 20
"""Generous, because a blocking client sends all of a pipeline before it reads any reply."""
WRITE_BYTES = 64 << 10
STALLED_S = 60.0
STREAK_GETS = 8
"""After this many GETs in a row, it pays to let the jobs end and read the rest as a batch."""
EXPRESS_AFTER_GETS = 16
"""After this many GETs in a row that came alone and were answered at once, more are likely."""

_Item = list[bytes] | Fault | bytes
"""A command, a fault in the input, or a reply that is ready."""


class Slot:
    """A place in the line of replies."""

    __slots__ = ("_connection", "_lock", "reply", "task")

    def __init__(self, connection: Connection, reply: bytes | None = None) -> None:
        self.reply = reply
        self.task: asyncio.Task[None] | None = None
        self._connection = connection
        self._lock: asyncio.Lock | None = None

    @property
    def busy_since(self) -> float:
        return self._connection.busy_since

    @asynccontextmanager
    async def streaming(self) -> AsyncIterator[None]:
        self._lock = self._lock or asyncio.Lock()
        async with self._lock:
            await self._connection.room_for(self)
            yield


class Connection(asyncio.Protocol):
    """It has under way either one batch of GETs, or jobs of which no two share a key."""

    _transport: asyncio.Transport
    _session: Session

    def __init__(self, shared: Shared) -> None:
        self.busy_since = 0.0
        self._shared = shared
        self._parser = Parser(shared.fleet.max_request_bytes)
        self._backlog: deque[_Item] = deque()
        self._batch: list[bytes] = []
        self._slots: deque[Slot] = deque()
        self._busy_keys: set[bytes] = set()
        self._running_bytes = 0
        self._alone = False
        """Whether a job runs that nothing may overtake."""
        self._held: Job | None = None
        self._retries = 0
        """How many of the backlog's first items come from a batch, and are not for another."""
        self._streak = 0
        self._lone_gets = 0
        self._lent: int | None = None
        """The socket's descriptor, while `Express` has it."""
        self._moved: asyncio.Event | None = None
        self._idle = self._reading = True
        self._paused = self._input_ended = self._lost = False
        self._unsent = 0, 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)
        shared, peer = self._shared, transport.get_extra_info("peername")
        self._session = Session(shared, f"{peer[0]}:{peer[1]}" if type(peer) is tuple else "unix:0")
        self._transport.set_write_buffer_limits(MAX_UNSENT_BYTES, MAX_UNSENT_BYTES // 2)
        if len(shared.connections) >= shared.settings.max_connections:
            shared.dropped["connections"] += 1
            self._write(resp.error("max number of clients reached"))
            self.finish()
        else:
            shared.connections.add(self)

    def data_received(self, data: bytes) -> None:
        if self._idle:
            self._idle, self.busy_since = False, monotonic()
            if self._may_batch() and (keys := only_gets(data)) and len(keys) <= BATCH_KEYS:
                self._read(keys)
                return
        self._lone_gets = 0
        self._parser.feed(data)
        self._pump()

    def eof_received(self) -> bool:
        self._input_ended = True
        self._pump()
        return self._transport.get_extra_info("sslcontext") is None

    def connection_lost(self, exc: Exception | None) -> None:
        """Commands that have been read are still carried out, as Redis would have by now."""
        self._lost = self._input_ended = True
        self.resume_writing()

    def pause_writing(self) -> None:
        self._paused = True

    def resume_writing(self) -> None:
        self._paused = False
        self._notify()
        asyncio.get_running_loop().call_soon(self._pump)

    def finish(self) -> None:
        """Starts no more commands, and closes once those under way are answered."""
        self._recall()
        self._session.ended, self._idle = True, False
        self._pump()

    def abort(self, limit: str) -> None:
        log.warning("ending connection %d, which met the limit: %s", self._session.id, limit)
        self._recall()
        self._shared.dropped[limit] += 1
        self._session.ended = self._lost = True
        self._parser = Parser(0)
        self._transport.abort()

    def held_bytes(self) -> int:
        if self._lost:
            return 0
        if self._idle:
            return self._session.transaction.size + self._transport.get_write_buffer_size()
        replies = sum(len(slot.reply or b"") for slot in self._slots)
        requests = self._parser.held_bytes + self._running_bytes + self._session.transaction.size
        return replies + requests + self._transport.get_write_buffer_size()

    def is_stalled(self, now: float) -> bool:
        """Whether the proxy has waited long for the client to read anything at all."""
        waits = (self._paused or self._transport.is_closing()) and not self._lost
        unsent = self._transport.get_write_buffer_size() if waits else 0
        if unsent != self._unsent[0]:
            self._unsent = unsent, now
        return unsent > 0 and now - self._unsent[1] > STALLED_S

    async def room_for(self, slot: Slot) -> None:
        while self._paused or self._slots.index(slot) >= STREAMING_SLOTS:
            self._moved = self._moved or asyncio.Event()
            await self._moved.wait()

    def _notify(self) -> None:
        if self._moved:
            self._moved.set()
            self._moved = None

    def _may_batch(self) -> bool:
        session = self._session
        return session.trusted and not (session.transaction.is_open or self._paused)

    def _read(self, keys: list[bytes]) -> None:
        self._batch, self._streak = keys, 0
        self._shared.commands += len(keys)
        self._shared.router.ask(keys, self._on_batch)

    def _on_batch(self, replies: list[bytes]) -> None:
        keys, self._batch = self._batch, []
        if self._session.protocol == 3:
            replies = [resp.NULL[3] if reply == resp.NULL[2] else reply for reply in replies]
        if UNANSWERED in replies:
            pairs = zip(keys, replies, strict=True)
            items = [reply or RetriedGet((b"GET", key)) for key, reply in pairs]
            self._backlog.extendleft(reversed(items))
            self._retries = len(items)
            self._shared.commands -= len(items)
        else:
            self._write(b"".join(replies))
            if self._parser.is_idle and not (
                self._backlog or self._input_ended or self._session.ended
            ):
                self._idle = True
                self._lone_gets = self._lone_gets + 1 if len(keys) == 1 else 0
                if self._lone_gets >= EXPRESS_AFTER_GETS:
                    self._lend()
                return
        self._lone_gets = 0
        self._pump()

    def _lend(self) -> None:
        transport, express, self._lone_gets = self._transport, self._shared.express, 0
        is_plain = not (transport.is_closing() or transport.get_extra_info("sslcontext"))
        if express and is_plain and self._reading and not transport.get_write_buffer_size():
            descriptor = transport.get_extra_info("socket").fileno()
            if express.seat(descriptor, self._session.protocol, self._take_back):
                self._lent = descriptor
                transport.pause_reading()

    def _take_back(self, unsent: bytes, unread: bytes) -> None:
        self._lent = None
        self._transport.resume_reading()
        self._write(unsent)
        if unread:
            self.data_received(unread)

    def _recall(self) -> None:
        if self._lent is not None and self._shared.express:
            self._shared.express.recall(self._lent)

    def _pump(self) -> None:
        """Starts all that may start, sends all that is ready, and sets the flow of input."""
        starved = False
        session, slots = self._session, self._slots
        self._flush()
        while not (self._batch or self._alone or self._paused):
            if len(slots) >= MAX_SLOTS and not self._flush():
                break
            if self._held:
                if not self._start(self._held):
                    break
                continue
            if session.ended and not self._retries:
                break
            item = self._backlog.popleft() if self._backlog else self._parser.next(session.trusted)
            if item is None:
                starved = True
                break
            if self._retries:
                self._retries -= 1
            elif _is_get(item) and self._may_batch():
                self._flush()
                self._streak += 1
                if not slots or self._streak > STREAK_GETS:
                    self._backlog.appendleft(item)
                    if not slots:
                        self._read(self._gather_gets())
                    break
            else:
                self._streak = 0
            self._take(item)
        self._flush()
        quiet = not (slots or self._batch or self._held or self._retries)
        if quiet and (session.ended or (starved and self._input_ended)):
            self._close()
        elif not self._lost:
            self._idle = quiet and starved and self._parser.is_idle
            self._set_reading(starved or self._parser.unread_bytes < MAX_UNREAD_BYTES)

    def _take(self, item: _Item) -> None:
        self._shared.commands += 1
        if isinstance(item, Fault):
            self._session.ended |= item.fatal
            self._session.transaction.spoil()
            item = item.reply
        result = item if isinstance(item, bytes) else self._session.handle(item)
        if isinstance(result, Job):
            self._held = result
        else:
            self._slots.append(Slot(self, result))

    def _gather_gets(self) -> list[bytes]:
        keys: list[bytes] = []
        while len(keys) < BATCH_KEYS:
            item = self._backlog.popleft() if self._backlog else self._parser.next()
            if item is None:
                break
            if not _is_get(item):
                self._backlog.appendleft(item)
                break
            keys.append(cast("list[bytes]", item)[1])
        return keys

    def _start(self, job: Job) -> bool:
        if job.keys is None or self._running_bytes >= MAX_RUNNING_BYTES:
            self._flush()
            if self._slots:
                return False
        elif not self._busy_keys.isdisjoint(job.keys):
            return False
        self._held, self._alone = None, job.keys is None
        self._busy_keys.update(job.keys or ())
        self._running_bytes += job.size
        slot = Slot(self)
        self._slots.append(slot)
        slot.task = asyncio.create_task(self._run(job, slot))
        return True

    async def _run(self, job: Job, slot: Slot) -> None:
        try:
            slot.reply = await job.run(slot)
        except Error as error:
            slot.reply = failure(error)
        except Exception:
            log.exception("a command failed")
            slot.reply = resp.error("UNKNOWN the proxy failed; its log has the cause")
        self._alone = False
        self._busy_keys.difference_update(job.keys or ())
        self._running_bytes -= job.size
        self._pump()

    def _flush(self) -> bool:
        slots, ready, size = self._slots, [], 0
        before = len(slots)
        while slots and (reply := slots[0].reply) is not None:
            slots.popleft()
            if reply[:1] == b"-":
                self._shared.note_error(reply)
            ready.append(reply)
            size += len(reply)
            if size >= WRITE_BYTES:
                self._write(b"".join(ready))
                ready, size = [], 0
        if ready:
            self._write(b"".join(ready))
        if len(slots) == before:
            return False
        self._notify()
        return True

    def _write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    def _set_reading(self, reading: bool) -> None:
        if reading != self._reading and not self._transport.is_closing():
            self._reading = reading
            (self._transport.resume_reading if reading else self._transport.pause_reading)()

    def _close(self) -> None:
        self._session.ended, self._idle = True, False
        if self._lost:
            self._shared.connections.discard(self)
        else:
            self._transport.close()


def _is_get(item: _Item) -> bool:
    return type(item) is list and len(item) == 2 and item[0].upper() == b"GET"
