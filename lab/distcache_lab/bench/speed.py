"""Requests a second, beside plain Redis and twemproxy."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import redis

import distcache
from distcache_core.controller_api import ControllerClient
from distcache_lab.bench import peers
from distcache_lab.bench.calls import (
    Pairs,
    batches,
    calls,
    gets,
    mgets,
    pairs_of,
    piped_gets,
    piped_sets,
    set_all,
)
from distcache_lab.bench.loading import numbered_key
from distcache_lab.bench.options import VALUE_BYTES, Options
from distcache_lab.bench.peers import LOOPBACK, redis_benchmark
from distcache_lab.bench.results import (
    BenchError,
    Contender,
    Result,
    Turn,
    compare,
    turn_of,
)
from distcache_lab.bench.switching import controllers_of, set_cache
from distcache_lab.network.lab import Lab

HOT_KEYS = 200
COLD_KEYS = 20_000
HEAT_TIMEOUT_S = 30.0
READS_BETWEEN_WRITES = 24

Case = tuple[str, Contender, Contender, float | None]


def run(options: Options) -> list[Result]:
    with options.enter_lab() as lab, TemporaryDirectory() as folder, ExitStack() as stack:
        control = stack.enter_context(controllers_of(lab))
        twemproxy = stack.enter_context(peers.twemproxy(lab, Path(folder)))
        stack.enter_context(peers.our_proxy(Path(folder), options.workers))
        return [
            compare(*case, options.rounds, options.seconds)
            for case in _Cases(lab, Path(folder), control, twemproxy).all()
            if options.wants(case[0])
        ]


class _Cases:
    def __init__(
        self, lab: Lab, folder: Path, control: ControllerClient, twemproxy: redis.Redis
    ) -> None:
        self._lab, self._folder, self._control = lab, folder, control
        self._cache_is_on = True
        self._plain = lab.add_plain_host()
        self.ours = distcache.Client()
        self.redis = redis.Redis(self._plain.address, self._plain.redis_port, protocol=2)
        self.twemproxy = twemproxy
        self.hot = pairs_of([numbered_key(number) for number in range(HOT_KEYS)])
        self.cold = pairs_of([b"cold:%011d" % number for number in range(COLD_KEYS)])
        for client, pairs in (
            (self.redis, self.hot),
            *((client, [*self.hot, *self.cold]) for client in (self.twemproxy, self.ours)),
        ):
            for batch in batches(pairs, HOT_KEYS):
                set_all(client, *batch)

    def all(self) -> Iterator[Case]:
        yield from self._cached()
        yield from self._proxied()
        yield from self._uncached()

    def _cached(self) -> Iterator[Case]:
        plain = self._plain.address, self._plain.redis_port, HOT_KEYS
        one = "Client.get", self._when_hot(gets(self.ours, self.hot))
        fifty = "Client.mget", self._when_hot(mgets(self.ours, self.hot, 50))
        yield "Cached get, one at a time", one, ("redis-py, Redis", gets(self.redis, self.hot)), 10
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
            ("Client.mget", self._when_hot(mgets(self.ours, self.hot, 32))),
            ("redis-py pipeline, Redis", piped_gets(self.redis, self.hot, 32)),
            1.5,
        )
        if self._lab.engine == "xdp":
            limit = distcache.Client(peers.minimal_responder(self._lab, self._folder))
            zeros = [(key, bytes(VALUE_BYTES)) for key, _ in self.hot]
            name = "the same, minimal responder"
            yield "The limit, one at a time", one, (name, gets(limit, zeros)), None
            yield "The limit, 50 in flight", fifty, (name, mgets(limit, zeros, 50)), None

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
            ("reads, one at a time", gets(ours, cold), gets(theirs, cold)),
            ("reads, 50 in flight", mgets(ours, cold, 50), piped_gets(theirs, cold, 50)),
            ("writes, one at a time", calls(cold, ours.set), calls(cold, theirs.set)),
            ("writes, 50 in flight", piped_sets(ours, cold, 50), piped_sets(theirs, cold, 50)),
        ):
            contender = "Client", self._when_off(our_run)
            yield f"Uncached {case}", contender, ("redis-py, twemproxy", their_run), 1
        yield (
            "Write to a cached key",
            ("cached", self._when_hot(self._writes_among_reads(self.hot))),
            ("uncached", self._when_hot(self._writes_among_reads(cold))),
            0.7,
        )

    def _writes_among_reads(self, written: Pairs) -> Callable[[float], Turn]:
        """Only the writes are timed. The reads keep the hot keys read-mostly, and so cached."""
        reads, numbers = batches(self.hot, READS_BETWEEN_WRITES + 1), count()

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

    def _set_cache(self, enabled: bool) -> None:
        if enabled != self._cache_is_on:
            set_cache(self._control, enabled)
            self._cache_is_on = enabled

    def _when_off(self, run: Callable[[float], Turn]) -> Callable[[float], Turn]:
        """With the cache on, keys that come round again would soon be cached."""

        def uncached(seconds: float) -> Turn:
            self._set_cache(False)
            return self._counting("switch_hits", run)(seconds)

        return uncached

    def _when_hot(self, run: Callable[[float], Turn]) -> Callable[[float], Turn]:
        def heated(seconds: float) -> Turn:
            self._set_cache(True)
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
            piped_gets(proxy, self.hot, HOT_KEYS)(1e-6)
            return turn

        return checked
