"""One client's connection: runs its commands side by side, and answers them in order.

A client that reads slowly is slowed down: its commands wait, and then its input is left unread.
That would be a deadlock with a *deaf* client, which sends all of a pipeline before it reads any
reply. For that one the proxy must hold either the requests or their replies, and cannot know which
are smaller. So it holds as much of the one as of the other, which is at most twice the least.
"""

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
from distcache_proxy.counts import DROPS, Count
from distcache_proxy.jobs import Job, failure
from distcache_proxy.lane import LANE_BYTES, Tried
from distcache_proxy.parser import Fault, Parser
from distcache_proxy.session import Session
from distcache_proxy.shared import Shared

log = logging.getLogger(__name__)

MAX_SLOTS = 128
MAX_RUNNING_BYTES = 4 << 20
"""No job starts beside others whose requests have this much."""
STREAMING_SLOTS = 4
"""Only the first few commands in line may fetch a large reply."""
MAX_UNREAD_BYTES = 256 << 10
MAX_UNSENT_BYTES = 4 << 20
"""With more replies than this unsent, a connection is full."""
WRITE_BYTES = 64 << 10
STALLED_S = 60.0
STREAK_COMMANDS = 4
"""After this many jobs in a row that the lane would take, it pays to let them end."""
LEND_AFTER_RUNS = 3
"""Once the lane has answered all input so many times in a row, it is likely to go on so."""

_ADVICE = {
    "memory": "Read replies sooner, send shorter pipelines, or raise --max-buffer-mib",
    "stalled": f"It has read nothing for {STALLED_S:g} s",
}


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
    """Its commands under way are either all in the lane, or jobs of which no two share a key."""

    _transport: asyncio.Transport
    _session: Session

    def __init__(self, shared: Shared, is_refused: bool = False) -> None:
        """`is_refused` says that the proxy as a whole has no room for it."""
        self.busy_since = 0.0
        self.was_made = False
        self._is_refused = is_refused
        self._shared = shared
        self._parser = Parser(shared.fleet.max_request_bytes)
        self._handed_back: deque[bytes | Tried] = deque()
        """What the lane has begun. It is seen through even if the connection is ending."""
        self._in_lane = False
        self._shown_bytes = 0
        """How much of the parser's input the lane has been given."""
        self._slots: deque[Slot] = deque()
        self._busy_keys: set[bytes] = set()
        self._jobs = self._running_bytes = 0
        self._alone = False
        """Whether a job runs that nothing may overtake."""
        self._held: Job | None = None
        self._streak = 0
        self._clean_runs = 0
        self._lent: int | None = None
        """The socket's descriptor, while `Express` has it."""
        self._moved: asyncio.Event | None = None
        self._idle = self._reading = True
        self._is_full = self._is_deaf = self._input_ended = self._lost = False
        self._unsent = 0, 0.0
        self._written_bytes = self._taken_bytes = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast("asyncio.Transport", transport)
        shared, peer = self._shared, transport.get_extra_info("peername")
        self._session = Session(shared, f"{peer[0]}:{peer[1]}" if type(peer) is tuple else "unix:0")
        self._transport.set_write_buffer_limits(MAX_UNSENT_BYTES, MAX_UNSENT_BYTES // 2)
        self.was_made = True
        if self._is_refused or len(shared.connections) >= shared.settings.max_connections:
            shared.counts[Count.DROPPED_CONNECTIONS] += 1
            self._write(resp.error("max number of clients reached"))
            self.finish()
        else:
            shared.add(self)

    def data_received(self, data: bytes) -> None:
        self._parser.feed(data)
        if self._idle:
            self._idle, self.busy_since = False, monotonic()
            if not self._paused and self._enter_lane():
                return
        if self._is_deaf:
            self._notify()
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
        self._is_full = True

    def resume_writing(self) -> None:
        self._is_full = self._is_deaf = False
        self._notify()
        asyncio.get_running_loop().call_soon(self._pump)

    def finish(self) -> None:
        """Starts no more commands, and closes once those under way are answered."""
        self._recall()
        self._session.ended, self._idle = True, False
        self._pump()

    def abort(self, limit: str) -> None:
        log.warning(
            "ending connection %d from %s, which holds %d bytes and met the limit: %s. %s",
            *(self._session.id, self._session.peer, self.held_bytes(), limit, _ADVICE[limit]),
        )
        self._recall()
        self._shared.counts[DROPS[limit]] += 1
        self._session.ended = self._lost = True
        self._parser, self._shown_bytes = Parser(0), 0
        self._transport.abort()

    def held_bytes(self) -> int:
        if self._lost:
            return self._parser.unread_bytes
        if self._lent is not None and self._shared.express:
            return self._session.transaction.size + self._shared.express.held_bytes(self._lent)
        if self._idle:
            return self._session.transaction.size + self._transport.get_write_buffer_size()
        replies = sum(len(slot.reply or b"") for slot in self._slots)
        requests = self._parser.held_bytes + self._running_bytes + self._session.transaction.size
        return replies + requests + self._transport.get_write_buffer_size()

    def is_stalled(self, now: float) -> bool:
        """Whether the proxy has waited long for the client to read anything at all."""
        waits = (self._is_full or self._transport.is_closing()) and not self._lost
        unsent = self._transport.get_write_buffer_size() if waits else 0
        if unsent != self._unsent[0]:
            self._unsent = unsent, now
        return unsent > 0 and now - self._unsent[1] > STALLED_S

    def check_hearing(self) -> None:
        """A full connection is deaf if the client has read nothing since the last call."""
        if self._is_full and not self._transport.is_closing():
            taken_bytes = self._written_bytes - self._transport.get_write_buffer_size()
            self._is_deaf, self._taken_bytes = taken_bytes <= self._taken_bytes, taken_bytes
            self._notify()
            self._pump()

    @property
    def _paused(self) -> bool:
        """Whether commands wait for the client."""
        return self._is_full and (not self._is_deaf or self._has_room_for_input())

    def _has_room_for_input(self) -> bool:
        unsent = self._transport.get_write_buffer_size() if self._is_full else 0
        return self._parser.unread_bytes < max(unsent, MAX_UNREAD_BYTES)

    async def room_for(self, slot: Slot) -> None:
        while self._paused or self._slots.index(slot) >= STREAMING_SLOTS:
            self._moved = self._moved or asyncio.Event()
            await self._moved.wait()

    def _notify(self) -> None:
        if self._moved:
            self._moved.set()
            self._moved = None

    def _has_ended(self) -> bool:
        return self._input_ended or self._session.ended

    def _may_use_lane(self) -> bool:
        session = self._session
        return session.trusted and not (session.transaction.is_open or session.ended)

    def _enter_lane(self) -> bool:
        data, self._streak = self._parser.peek(LANE_BYTES) if self._may_use_lane() else b"", 0
        session = self._session
        if data and self._shared.lane.run(
            data, session.protocol, session.database, self._take_back
        ):
            self._in_lane, self._shown_bytes = True, len(data)
        return self._in_lane

    def _lend(self) -> None:
        transport, express, self._clean_runs = self._transport, self._shared.express, 0
        is_plain = not (transport.is_closing() or transport.get_extra_info("sslcontext"))
        if express and is_plain and not transport.get_write_buffer_size():
            descriptor = transport.get_extra_info("socket").fileno()
            session = self._session
            if express.lend(descriptor, session.protocol, session.database, self._take_back):
                self._in_lane, self._lent = True, descriptor
                self._set_reading(False)

    def _recall(self) -> None:
        if self._lent is not None and self._shared.express:
            self._shared.express.recall(self._lent)
            self._lent = None

    def _take_back(self, replies: bytes, items: list[bytes | Tried], unread: bytes) -> None:
        if self._shown_bytes:
            self._parser.pass_by(self._shown_bytes - len(unread))
        elif not self._session.ended:
            self._idle, self.busy_since = False, monotonic()
            self._parser.feed(unread)
        self._in_lane, self._lent, self._shown_bytes = False, None, 0
        self._clean_runs = 0 if items or unread else self._clean_runs + 1
        self._handed_back += items
        if replies:
            self._write(replies)
        if self._reading and self._parser.is_idle and not (items or self._has_ended()):
            self._idle = True
        else:
            self._pump()
        if self._idle and self._clean_runs >= LEND_AFTER_RUNS and self._may_use_lane():
            self._lend()

    def _pump(self) -> None:
        """Starts all that may start, sends all that is ready, and sets the flow of input."""
        if self._lent is not None:
            return
        starved = False
        session, slots = self._session, self._slots
        self._flush()
        while not (self._in_lane or self._alone or self._paused):
            if len(slots) >= MAX_SLOTS and not self._flush():
                break
            if self._held:
                if not self._start(self._held):
                    break
            elif self._handed_back:
                self._take(self._handed_back.popleft())
            elif session.ended:
                break
            elif self._parser.is_idle:
                starved = True
                break
            elif self._streak >= STREAK_COMMANDS if self._jobs else self._enter_lane():
                break
            elif (item := self._parser.next(session.trusted)) is None:
                starved = True
                break
            else:
                self._read(item)
        self._flush()
        quiet = not (slots or self._in_lane or self._held or self._handed_back)
        if quiet and (session.ended or (starved and self._input_ended)):
            self._close()
        elif not self._lost:
            self._idle = quiet and starved and self._parser.is_idle
            self._set_reading(starved or self._has_room_for_input())

    def _read(self, item: list[bytes] | Fault) -> None:
        self._shared.counts[Count.COMMANDS] += 1
        self._clean_runs = 0
        if isinstance(item, Fault):
            self._session.ended |= item.fatal
            self._session.transaction.spoil()
            self._take(item.reply)
        else:
            is_for_lane = self._may_use_lane() and self._shared.lane.takes(item)
            self._streak = self._streak + 1 if is_for_lane else 0
            self._take(item)

    def _take(self, item: list[bytes] | bytes) -> None:
        """Takes a command, or a reply that is ready."""
        result = item if isinstance(item, bytes) else self._session.handle(item)
        if isinstance(result, Job):
            self._held = result
        else:
            self._slots.append(Slot(self, result))

    def _start(self, job: Job) -> bool:
        if job.keys is None or self._running_bytes >= MAX_RUNNING_BYTES:
            self._flush()
            if self._slots:
                return False
        elif not self._busy_keys.isdisjoint(job.keys):
            return False
        self._held, self._alone = None, job.keys is None
        self._busy_keys.update(job.keys or ())
        self._jobs += 1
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
        self._jobs -= 1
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
            self._written_bytes += len(data)
            self._transport.write(data)

    def _set_reading(self, reading: bool) -> None:
        if reading != self._reading and not self._transport.is_closing():
            self._reading = reading
            (self._transport.resume_reading if reading else self._transport.pause_reading)()

    def _close(self) -> None:
        self._session.ended, self._idle = True, False
        if self._lost:
            self._shared.discard(self)
        else:
            self._transport.close()
