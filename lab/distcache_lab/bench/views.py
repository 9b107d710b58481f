"""Long values and the replies of commands: how many come from switches, and how much faster."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import redis

import distcache
from distcache_core.controller_api import ControllerClient
from distcache_lab.bench import peers
from distcache_lab.bench.calls import batches, calls, gets, mgets
from distcache_lab.bench.options import VALUE_BYTES, Options
from distcache_lab.bench.results import BenchError, Figure, Result, Skipped, Turn, compare
from distcache_lab.bench.switching import Run, controllers_of, set_cache, when_warm
from distcache_lab.workloads.player import value_of

HOT_KEYS, BATCH = 64, 32
FIELDS, FIELD_BYTES = (b"name", b"mail", b"city", b"plan"), 48
"""Of each hash. One field fits an entry, and all of them take three."""
LEAST_SHARE = 0.9
HOT_SHARE = 0.99
"""A warm-up ends early when switches answer this much."""
HEAT_TIMEOUT_S, HEAT_TURN_S = 30.0, 0.2
TURN_SHARE = 0.25
"""A comparison has eight turns a round, so they are shorter than other suites'."""

Hits = Callable[[], int]
"""How many of a reader's reads switches have answered so far."""


class Kind(NamedTuple):
    name: str
    command: str = "get"
    value_bytes: int = 0


SHORT, LONGEST = Kind("128 bytes", "get", VALUE_BYTES), Kind("1,024 bytes", "get", 1024)
MIDDLE, HGET = Kind("400 bytes", "get", 400), Kind("HGET", "hget")
SHARES = {
    f"Share from switches, {kind.name}, {way}": (kind, way)
    for kind in (Kind("129 bytes", "get", 129), MIDDLE, LONGEST, HGET, Kind("HGETALL", "hgetall"))
    for way in ("client", "proxy")
}
# The kind, the reads in flight, and the ratio to reach.
GAINS = {
    f"Cached over uncached, {kind.name}, {pace}": (kind, size, target if kind is LONGEST else None)
    for kind in (SHORT, MIDDLE, LONGEST, HGET)
    for pace, size, target in (("one at a time", 1, 2.0), (f"{BATCH} at a time", BATCH, None))
}
RELEASED = {
    f"Beside the released client, 128 bytes, {pace}": size
    for pace, size in (("one at a time", 1), (f"{BATCH} at a time", BATCH))
}


def run(options: Options) -> list[Result]:
    reason = _why_not_beside(options.released)
    skipped = [Skipped(case, reason) for case in RELEASED if reason and options.selects(case)]
    if not any(map(options.selects, (*SHARES, *GAINS, *(() if reason else RELEASED)))):
        return [*skipped]
    with (
        options.enter_lab() as lab,
        controllers_of(lab) as control,
        TemporaryDirectory() as folder,
        peers.our_proxy(Path(folder), options.workers),
        redis.Redis(peers.LOOPBACK, peers.OUR_PROXY_PORT) as proxy,
        distcache.Client() as client,
    ):
        return [*_Cases(options, control, client, proxy).all(not reason), *skipped]


class _Cases:
    def __init__(
        self, options: Options, control: ControllerClient, client: distcache.Client, proxy: Any
    ) -> None:
        self._options, self._control, self._client = options, control, client
        self._ways: dict[str, tuple[Any, Hits]] = {
            "client": (client, lambda: client.stats()["switch_hits"]),
            "proxy": (proxy, lambda: int(proxy.info()["switch_hits"])),
        }
        self._loads = 0

    def all(self, with_released: bool) -> Iterator[Result]:
        wants = self._options.wants
        yield from (self._share(case, *how) for case, how in SHARES.items() if wants(case))
        yield from (self._gain(case, *how) for case, how in GAINS.items() if wants(case))
        if with_released:
            yield from (self._beside(case, size) for case, size in RELEASED.items() if wants(case))

    def _share(self, case: str, kind: Kind, way: str) -> Figure:
        options, (reader, hits) = self._options, self._ways[way]
        read = _reads(reader, kind, self._load(kind), 1)
        try:
            _heat(read, hits, options.warm_up_s)
            share = _share_of(read, hits, options.rounds * options.seconds)[1]
        except BenchError as error:
            raise BenchError(f"{case}: {error}") from None
        return Figure(case, 100 * share, "%", at_least=100 * LEAST_SHARE)

    def _gain(self, case: str, kind: Kind, size: int, target: float | None) -> Result:
        read = _reads(self._client, kind, self._load(kind), size)
        seconds = TURN_SHARE * self._options.seconds
        options = replace(self._options, seconds=seconds, warm_up_s=0)
        return when_warm(case, self._control, read, target, options, lambda: self._cache(read))

    def _beside(self, case: str, size: int) -> Result:
        options, pairs = self._options, self._load(SHORT)
        self._cache(_reads(self._client, SHORT, pairs, size))
        with _reader(None, pairs, size) as ours, _reader(options.released, pairs, size) as theirs:
            sides = ("this client", ours), ("released client", theirs)
            return compare(case, *sides, 1.0, options.rounds, options.seconds)

    def _cache(self, read: Run) -> None:
        if _heat(read, self._ways["client"][1], HEAT_TIMEOUT_S) < LEAST_SHARE:
            raise BenchError("the hot keys are not being cached")

    def _load(self, kind: Kind) -> list[tuple[bytes, Any]]:
        """New keys, each with the answer to its read. The cache is then empty, and on."""
        self._loads += 1
        pairs: list[tuple[bytes, Any]] = []
        for key in (b"view:%02d:%08d" % (self._loads, number) for number in range(HOT_KEYS)):
            if kind.command == "get":
                pairs.append((key, value_of(key, 0, kind.value_bytes)))
                self._client.set(*pairs[-1])
            else:
                fields: dict[Any, Any] = {f: value_of(key + f, 0, FIELD_BYTES) for f in FIELDS}
                pairs.append((key, fields[FIELDS[0]] if kind is HGET else fields))
                self._client.hset(key, mapping=fields)
        for enabled in (False, True):
            set_cache(self._control, enabled)
        return pairs


def _reads(reader: Any, kind: Kind, pairs: list[tuple[bytes, Any]], size: int) -> Run:
    if kind.command == "get":
        return gets(reader, pairs) if size == 1 else mgets(reader, pairs, size)
    arguments = FIELDS[:1] if kind is HGET else ()
    if size == 1:
        call = getattr(reader, kind.command)
        return calls(pairs, lambda key, answer: call(key, *arguments) == answer)

    def piped(keys: list[bytes], answers: list[Any]) -> bool:
        pipeline = reader.pipeline()
        queue = getattr(pipeline, kind.command)
        for key in keys:
            queue(key, *arguments)
        return bool(pipeline.execute() == answers)

    return calls(batches(pairs, size), piped, size)


def _share_of(read: Run, hits: Hits, seconds: float) -> tuple[Turn, float]:
    before = hits()
    turn = read(seconds)
    return turn, (hits() - before) / turn.requests


def _heat(read: Run, hits: Hits, most_s: float) -> float:
    """Returns the share from switches that it has reached."""
    deadline = time.monotonic() + most_s
    while True:
        share = _share_of(read, hits, min(HEAT_TURN_S, most_s))[1]
        if share >= HOT_SHARE or time.monotonic() > deadline:
            return share


def _why_not_beside(released: Path | None) -> str:
    if released is None:
        return "it needs --released DIR"
    if not any(released.glob("clientlib/distcache/_burst*.so")):
        return f"its client's C module is not built; run python {released / 'ci/native.py'}"
    return ""


@contextmanager
def _reader(tree: Path | None, pairs: list[tuple[bytes, Any]], size: int) -> Iterator[Run]:
    """A process that reads with the client of a source tree, or else with this one."""
    environment = dict(os.environ)
    if tree:
        environment["PYTHONPATH"] = f"{tree.resolve() / 'clientlib'}:{tree.resolve() / 'core'}"
    command = [sys.executable, "-P", str(Path(__file__).with_name("cached_reader.py"))]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True) as process:
        module = _ask(
            process, {"values": {key.hex(): value.hex() for key, value in pairs}, "size": size}
        )
        if tree and not Path(module).is_relative_to(tree.resolve()):
            raise BenchError(f"the client of {tree} was not loaded, but {module}")
        yield lambda seconds: Turn(*_ask(process, seconds))


def _ask(process: subprocess.Popen[str], question: object) -> Any:
    assert process.stdin and process.stdout
    print(json.dumps(question), file=process.stdin, flush=True)
    if not (line := process.stdout.readline()):
        raise BenchError("its process has ended")
    return json.loads(line)
