"""Requests a second, beside plain Redis and twemproxy."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import redis

import distcache
from distcache_lab.bench import peers
from distcache_lab.bench.options import VALUE_BYTES, Options
from distcache_lab.bench.peers import LOOPBACK, benchmark_key, redis_benchmark
from distcache_lab.bench.results import (
    BenchError,
    Contender,
    Result,
    Turn,
    closed_loop,
    compare,
    turn_of,
)
from distcache_lab.network.lab import Lab
from distcache_lab.workloads.player import value_of

HOT_KEYS = 200
# So many that none is read often enough to be cached.
COLD_KEYS = 100_000
HEAT_TIMEOUT_S = 30.0
READS_BETWEEN_WRITES = 24

Pairs = Sequence[tuple[bytes, bytes]]
Case = tuple[str, Contender, Contender, float | None]


def run(options: Options) -> list[Result]:
    with options.enter_lab() as lab, TemporaryDirectory() as folder, ExitStack() as stack:
        stack.enter_context(peers.twemproxy(lab, Path(folder)))
        stack.enter_context(peers.our_proxy(Path(folder)))
        return [
            compare(*case, options.rounds, options.seconds)
            for case in _Cases(lab, Path(folder)).all()
            if options.wants(case[0])
        ]


def _pairs(keys: list[bytes]) -> Pairs:
    return [(key, value_of(key, 0, VALUE_BYTES)) for key in keys]


def _batches(pairs: Pairs, size: int) -> list[tuple[list[bytes], list[bytes]]]:
    chunks = (pairs[at : at + size] for at in range(0, len(pairs) - size + 1, size))
    return [([key for key, _ in chunk], [value for _, value in chunk]) for chunk in chunks]


def _calls(
    items: Sequence[Any], call: Callable[..., object], each: int = 1
) -> Callable[[float], Turn]:
    """Goes round the items, from one turn to the next. `call` says whether an answer was right."""
    numbers = count()
    return closed_loop(lambda _: bool(call(*items[next(numbers) % len(items)])), each)


def _gets(client: Any, pairs: Pairs) -> Callable[[float], Turn]:
    return _calls(pairs, lambda key, value: client.get(key) == value)


def _mgets(client: distcache.Client, pairs: Pairs, size: int) -> Callable[[float], Turn]:
    return _calls(_batches(pairs, size), lambda keys, values: client.mget(keys) == values, size)


def _pipeline(client: Any) -> Any:
    ours = isinstance(client, distcache.Client)
    return client.pipeline() if ours else client.pipeline(transaction=False)


def _piped_gets(client: Any, pairs: Pairs, size: int) -> Callable[[float], Turn]:
    def call(keys: list[bytes], values: list[bytes]) -> bool:
        pipeline = _pipeline(client)
        for key in keys:
            pipeline.get(key)
        return bool(pipeline.execute() == values)

    return _calls(_batches(pairs, size), call, size)


def _set_all(client: Any, keys: list[bytes], values: list[bytes]) -> bool:
    pipeline = _pipeline(client)
    for key, value in zip(keys, values, strict=True):
        pipeline.set(key, value)
    return all(pipeline.execute())


def _piped_sets(client: Any, pairs: Pairs, size: int) -> Callable[[float], Turn]:
    return _calls(_batches(pairs, size), lambda *batch: _set_all(client, *batch), size)


class _Cases:
    def __init__(self, lab: Lab, folder: Path) -> None:
        self._lab, self._folder = lab, folder
        self._plain = lab.add_plain_host()
        self.ours = distcache.Client()
        self.redis = redis.Redis(self._plain.address, self._plain.redis_port, protocol=2)
        # twemproxy hangs up on the CLIENT SETINFO with which redis-py would introduce itself.
        self.twemproxy = redis.Redis(
            LOOPBACK, peers.TWEMPROXY_PORT, protocol=2, lib_name=None, lib_version=None
        )
        self.hot = _pairs([benchmark_key(number) for number in range(HOT_KEYS)])
        self.cold = _pairs([b"cold:%011d" % number for number in range(COLD_KEYS)])
        for client, pairs in (
            (self.redis, self.hot),
            *((client, [*self.hot, *self.cold]) for client in (self.twemproxy, self.ours)),
        ):
            for batch in _batches(pairs, HOT_KEYS):
                _set_all(client, *batch)

    def all(self) -> Iterator[Case]:
        yield from self._cached()
        yield from self._proxied()
        yield from self._uncached()

    def _cached(self) -> Iterator[Case]:
        plain = self._plain.address, self._plain.redis_port, HOT_KEYS
        one = "Client.get", self._when_hot(_gets(self.ours, self.hot))
        fifty = "Client.mget", self._when_hot(_mgets(self.ours, self.hot, 50))
        yield "Cached get, one at a time", one, ("redis-py, Redis", _gets(self.redis, self.hot)), 10
        yield (
            "Cached reads, 50 in flight",
            fifty,
            ("redis-benchmark -c 50, Redis", redis_benchmark(*plain, "-c", "50")),
            4,
        )
        yield (
            "Cached reads, 50 in flight, beside pipelining",
            fifty,
            ("redis-benchmark -c 50 -P 32, Redis", redis_benchmark(*plain, "-c", "50", "-P", "32")),
            None,
        )
        yield (
            "Cached mget of 32",
            ("Client.mget", self._when_hot(_mgets(self.ours, self.hot, 32))),
            ("redis-py pipeline, Redis", _piped_gets(self.redis, self.hot, 32)),
            1.5,
        )
        if self._lab.engine == "xdp":
            limit = distcache.Client(peers.minimal_responder(self._lab, self._folder))
            zeros = [(key, bytes(VALUE_BYTES)) for key, _ in self.hot]
            name = "the same, minimal responder"
            yield "The limit, one at a time", one, (name, _gets(limit, zeros)), None
            yield "The limit, 50 in flight", fifty, (name, _mgets(limit, zeros, 50)), None

    def _proxied(self) -> Iterator[Case]:
        for flags in (("-c", "50"), ("-c", "50", "-P", "32")):
            ours, theirs = (
                redis_benchmark(LOOPBACK, port, HOT_KEYS, *flags)
                for port in (peers.OUR_PROXY_PORT, peers.TWEMPROXY_PORT)
            )
            yield (
                f"Cached GET through a proxy, {' '.join(flags)}",
                ("distcache proxy", self._when_hot(self._checked(ours))),
                ("twemproxy", theirs),
                1.5,
            )

    def _uncached(self) -> Iterator[Case]:
        ours, theirs, cold = self.ours, self.twemproxy, self.cold
        for case, our_run, their_run in (
            ("reads, one at a time", _gets(ours, cold), _gets(theirs, cold)),
            ("reads, 50 in flight", _mgets(ours, cold, 50), _piped_gets(theirs, cold, 50)),
            ("writes, one at a time", _calls(cold, ours.set), _calls(cold, theirs.set)),
            ("writes, 50 in flight", _piped_sets(ours, cold, 50), _piped_sets(theirs, cold, 50)),
        ):
            contender = "Client", self._counting("switch_hits", our_run)
            yield f"Uncached {case}", contender, ("redis-py, twemproxy", their_run), 1
        yield (
            "Write to a cached key",
            ("cached", self._when_hot(self._writes_among_reads(self.hot))),
            ("uncached", self._when_hot(self._writes_among_reads(cold))),
            0.7,
        )

    def _writes_among_reads(self, written: Pairs) -> Callable[[float], Turn]:
        """Only the writes are timed. The reads keep the hot keys read-mostly, and so cached."""
        reads, numbers = _batches(self.hot, READS_BETWEEN_WRITES + 1), count()

        def run(seconds: float) -> Turn:
            latencies_s, end = [], perf_counter() + seconds
            while perf_counter() < end:
                number = next(numbers)
                keys, values = reads[number % len(reads)]
                began = perf_counter()
                self.ours.set(*written[number % len(written)])
                latencies_s.append(perf_counter() - began)
                if self.ours.mget(keys) != values:
                    raise BenchError("an answer was wrong")
            return turn_of(len(latencies_s), sum(latencies_s), latencies_s)

        return run

    def _when_hot(self, run: Callable[[float], Turn]) -> Callable[[float], Turn]:
        def heated(seconds: float) -> Turn:
            keys, deadline = [key for key, _ in self.hot] * 4, time.monotonic() + HEAT_TIMEOUT_S
            while True:
                before = self.ours.stats()["server_replies"]
                self.ours.mget(keys)
                if self.ours.stats()["server_replies"] == before:
                    return self._counting("server_replies", run)(seconds)
                if time.monotonic() > deadline:
                    raise BenchError("the hot keys are not being cached")

        return heated

    def _counting(self, stray: str, run: Callable[[float], Turn]) -> Callable[[float], Turn]:
        """Fails a turn in which many reads were answered from where the case says they are not."""

        def checked(seconds: float) -> Turn:
            before = self.ours.stats()
            turn = run(seconds)
            answers = {name: now - before[name] for name, now in self.ours.stats().items()}
            total = answers["switch_hits"] + answers["server_replies"]
            if answers[stray] > 0.1 * total:
                raise BenchError(f"{answers[stray]} of {total} answers were {stray}")
            return turn

        return checked

    def _checked(self, run: Callable[[float], Turn]) -> Callable[[float], Turn]:
        """redis-benchmark reads no values, so they are read through the proxy after a turn."""
        proxy = redis.Redis(LOOPBACK, peers.OUR_PROXY_PORT)

        def checked(seconds: float) -> Turn:
            turn = run(seconds)
            _piped_gets(proxy, self.hot, HOT_KEYS)(1e-6)
            return turn

        return checked
