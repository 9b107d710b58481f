"""Takes a workload from live Redis servers: its requests by MONITOR, then its answers' sizes."""

from __future__ import annotations

import sys
from array import array
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from math import inf
from time import monotonic, sleep
from typing import Any

import redis

from distcache_cli.migration.address import Address
from distcache_cli.migration.link import Link, Refusal, SourceError
from distcache_cli.migration.survey import reading as connected
from distcache_cli.migration.survey import survey
from distcache_cli.output import printable
from distcache_core import resp, views
from distcache_lab.workloads.request import Request
from distcache_lab.workloads.traces.monitor import Monitor
from distcache_lab.workloads.traces.reading import Reading
from distcache_lab.workloads.traces.redis_commands import SHORT_VIEWS
from distcache_lab.workloads.traces.summary import Summary

PATIENCE_S = 5.0
IDLE_PAUSE_S = 0.005
TURN_S = 0.01
MAX_LAG_S = 2.0
"""A server keeps in its memory what a monitor has not read, so one that falls behind leaves."""
MAX_KEY_BYTES = 512 << 20
"""Of all the sample's requests together."""
MAX_SIZED_KEYS = 100_000
SIZES_AT_ONCE = 500
SIZING_S = 30.0
SMALL_KEY_BYTES = 16 << 10
"""A read is run again, for the size of its reply, only if its key takes no more memory."""
_WHOLE_KEY = frozenset(
    (b"hgetall", b"hkeys", b"hvals", b"sdiff", b"sinter", b"smembers", b"sunion")
)
"""Reads whose reply grows with their key."""

_Read = tuple[bytes, tuple[bytes, ...]]
"""A key and a request's `question`, which is empty for the key's value."""


@dataclass
class _Tap:
    """What one server has shown."""

    link: Link
    monitor: Monitor
    requests: list[Request] = field(default_factory=list)
    times: array[float] = field(default_factory=lambda: array("d"))
    """Of each request, on the server's clock."""
    key_bytes: int = 0
    least_delay_s: float = inf
    """From a line's time to its arrival, which includes the difference between the clocks."""
    read_up_to: float = inf
    """The time, on this machine's clock, of the last line read, if more are waiting."""
    skips_writes: bool = False
    """A replica shows its primary's writes, which another tap may count already."""

    def drain(self) -> bool:
        """Whether anything came. Raises _Stop."""
        connection, has_read = self.link.connection, False
        turn_ends = monotonic() + TURN_S
        try:
            while connection.can_read(0):
                has_read = True
                self._take(connection.read_response())
                if monotonic() > turn_ends:
                    return True
        except redis.RedisError:
            self.read_up_to = min(self.read_up_to, monotonic())
            raise _Stop(f"{self.link.address.name} closed the connection") from None
        self.read_up_to = inf
        return has_read

    def end_at(self, moment: float) -> None:
        """Forgets the requests that came later than that, on this machine's clock."""
        if self.requests and moment < self.read_up_to:
            del self.requests[bisect_right(self.times, moment - self.least_delay_s) :]

    def _take(self, line: Any) -> None:
        now = monotonic()
        found = self.monitor.requests(line) if isinstance(line, bytes) else None
        if found is None:
            raise SourceError(f"what {self.link.address.name} sends is not MONITOR's")
        time = float(line[: line.index(b" ")])
        for request in found:
            if request.verb == "get" or not self.skips_writes:
                self.requests.append(request)
                self.times.append(time)
                self.key_bytes += len(request.key) + sum(map(len, request.question))
        self.least_delay_s = min(self.least_delay_s, now - time)
        self.read_up_to = time + self.least_delay_s
        if now > self.read_up_to + MAX_LAG_S:
            raise _Stop("commands came faster than they could be read")


class _Stop(Exception):
    """The sample ends early, for the reason given."""


def sample(
    addresses: Sequence[Address], seconds: float, limit: int, only_listed: bool = False
) -> tuple[list[Request], Summary]:
    """Of a cluster, every primary is sampled; of a Sentinel, its primary."""
    found = survey(addresses, PATIENCE_S, only_listed)
    names = ", ".join(node.address.name for node in found.nodes)
    print(
        f"Sampling {printable(names)} for {seconds:g} s with MONITOR. Until then a busy server may "
        "lose half of its throughput or more, and it sends every command here, values included. "
        "Only keys, sizes and the arguments of reads are kept. Ctrl-C stops it.",
        file=sys.stderr,
        flush=True,
    )
    reading = Reading(names)
    for what, why in found.left.items():
        reading.remark(f"not sampled: {what} ({why})")
    taps = []
    with ExitStack() as stack:
        histories = set()
        for node in found.nodes:
            link = stack.enter_context(closing(Link(node.address, PATIENCE_S)))
            history = _start(link, reading), node.address.database or 0
            monitor = Monitor(replace(reading, database=node.address.database))
            taps.append(_Tap(link, monitor, skips_writes=bool(history[0]) and history in histories))
            histories.add(history)
        began = monotonic()
        try:
            _listen(taps, began + seconds, limit)
        except _Stop as stop:
            reading.remark(f"sample ended early, as {stop}")
        # The busiest server is the one that falls behind, and it must not seem less busy for it.
        ended = min(monotonic(), *(tap.read_up_to for tap in taps))
        for tap in taps:
            tap.end_at(ended)
        reading.layout = f"a sample of {max(ended - began, 0):.1f} s by MONITOR"
    summary = Summary(reading)
    requests = list(summary.counted((r for tap in taps for r in _sized(tap, reading)), limit))
    if not requests:
        raise SourceError(
            f"{names} had no request for a key in {seconds:g} s. Sample for longer with "
            "--seconds, or check the address and the database."
        )
    return requests, summary


def _start(link: Link, reading: Reading) -> str:
    """Returns the id that a primary and its replicas share, if the server tells it."""
    name = link.address.name
    try:
        replication = link.info("replication") or {}
        if replication.get("role") == "slave":
            reading.remark(f"{name} is a replica, which does not see its primary's reads")
        reply = link.call("MONITOR")
    except SourceError as error:
        raise SourceError(f"cannot read {name}: {error}") from None
    if isinstance(reply, Refusal):
        raise SourceError(
            f"{name} refuses MONITOR ({reply}). Log in as a user with +monitor, or give --trace."
        )
    return replication.get("master_replid", "")


def _listen(taps: Sequence[_Tap], deadline: float, limit: int) -> None:
    while monotonic() < deadline and sum(len(tap.requests) for tap in taps) < limit:
        if sum(tap.key_bytes for tap in taps) > MAX_KEY_BYTES:
            raise _Stop("its keys filled the memory allowed")
        if not sum(tap.drain() for tap in taps):
            sleep(IDLE_PAUSE_S)
    if monotonic() < deadline and len(taps) > 1:
        raise _Stop(f"it reached the limit of {limit:,} requests")


def _sized(tap: _Tap, reading: Reading) -> Iterator[Request]:
    """MONITOR shows no replies, so the server is asked the sizes of those most read."""
    reads = Counter((r.key, r.question) for r in tap.requests if _needs_size(r))
    by_database: dict[int, list[tuple[_Read, bytes]]] = {}
    for read, _ in reads.most_common(MAX_SIZED_KEYS):
        database, name = tap.monitor.origin_of(read[0])
        by_database.setdefault(database, []).append((read, name))
    sizes: dict[_Read, int] = {}
    deadline = monotonic() + SIZING_S
    try:
        for database, named in by_database.items():
            with connected(replace(tap.link.address, database=database), PATIENCE_S) as link:
                for at in range(0, len(named), SIZES_AT_ONCE):
                    if monotonic() < deadline:
                        sizes.update(_sizes(link, named[at : at + SIZES_AT_ONCE], reading))
    except SourceError as error:
        reading.remark(str(error))
    for _, question in reads.keys() - sizes.keys():
        what = "replies that were not sized" if question else "keys whose size STRLEN did not give"
        reading.remarks[f"{what}, taken as --value-size"] += 1
    for request in tap.requests:
        size = sizes.get((request.key, request.question)) if request.verb == "get" else None
        yield request if size is None else request._replace(value_bytes=size)


def _needs_size(request: Request) -> bool:
    is_short = bool(request.question) and request.question[0] in SHORT_VIEWS
    return request.verb == "get" and not request.needs_server and not is_short


def _sizes(link: Link, named: Sequence[tuple[_Read, bytes]], reading: Reading) -> dict[_Read, int]:
    """Of those reads that can be sized cheaply. Each comes with its key's name on the server."""
    sizes: dict[_Read, int] = {}
    again: dict[_Read, tuple[bytes, ...]] = {}
    probes = [_probe(name, question) for (_, question), name in named]
    for (read, name), probe, size in zip(named, probes, link.ask(probes), strict=True):
        question = read[1]
        if not isinstance(size, int | None):
            continue
        if probe[0] != b"MEMORY":
            length = size or 0
            sizes[read] = length + len(b"$%d\r\n\r\n" % length) if question else length
        elif (size or 0) <= SMALL_KEY_BYTES:
            again[read] = (question[0], name, *question[1:])
        elif question[0] in _WHOLE_KEY:
            sizes[read] = views.UNFIT_BYTES
            reading.remark(
                f"replies taken as too long, as their key is over {SMALL_KEY_BYTES} bytes"
            )
    for read, reply in zip(again, link.ask(list(again.values())), strict=True):
        if not isinstance(reply, Refusal):
            sizes[read] = _reply_bytes(reply)
    return sizes


def _probe(name: bytes, question: tuple[bytes, ...]) -> tuple[bytes, ...]:
    """A command that tells a size, and takes the same short time however large the key is."""
    if not question:
        return b"STRLEN", name
    if question[0] == b"hget":
        return b"HSTRLEN", name, *question[1:]
    return b"MEMORY", b"USAGE", name


def _reply_bytes(reply: Any) -> int:
    """In RESP2."""
    if isinstance(reply, list):
        return len(b"*%d\r\n" % len(reply)) + sum(map(_reply_bytes, reply))
    return len(resp.encode(reply) if isinstance(reply, bytes | int) else resp.NULL[2])
