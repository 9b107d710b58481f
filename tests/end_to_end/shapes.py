"""A recorded load whose values grow, shrink and change type, through `Client` and the proxy."""

import threading
from collections import Counter
from dataclasses import dataclass, field, replace
from random import Random
from time import monotonic

import distcache
from distcache._operations import Request
from distcache_core import resp
from distcache_core.views import MAX_VALUE_BYTES
from distcache_core.wire import MAX_CACHED_BYTES, Commands
from distcache_lab.consistency.checker import NEVER, Operation
from distcache_lab.consistency.recorder import DELETE_SHARE, EXPIRY_SLACK_S, TTL_SHARE, Recorder
from simulation import values
from simulation.values import EXISTS, GET, HASH_READS, TAG_BYTES, Hash
from support.proxy import Proxy

SHORT_SIZES = 12, 16, 17, 64, 65, 100, 128
LONG_SIZES = 129, 129, 236, 237, 354, 355, 400, 944, 945, 1024, 1025
RESHAPE_SHARE = 0.1
"""Of writes. The others keep the type and the length."""
STRAY_SHARE = 0.06
"""Of reads, those that are any read at all, and not the one that is usual for their key."""
FAILURES = {b"-UNAVAILABLE": distcache.Unavailable, b"-UNKNOWN": distcache.OutcomeUnknown}


class ThroughClient:
    name, protocol = "client", 2

    def __init__(self, client):
        self._client = client

    def read(self, key, read):
        if read != GET:
            return self._run(Request(key, Commands([[read[0], key, *read[1:]]]), is_view=True))
        try:
            return resp.bulk(self._client.get(key))
        except distcache.ResponseError as error:
            return resp.error(str(error))

    def set(self, key, value, px):
        assert self._client.set(key, value, px=px)

    def delete(self, key):
        return bool(self._client.delete(key))

    def transact(self, key, commands):
        return self._run(Request(key, Commands(commands, transaction=True), writes=True))

    def _run(self, request):
        return self._client._run_wave([request], keep_errors=False)[0]


class ThroughProxy:
    name = "proxy"

    def __init__(self, wire, protocol):
        self._wire, self.protocol = wire, protocol
        wire("HELLO", protocol)

    def read(self, key, read):
        return self._run([read[0], key, *read[1:]])

    def set(self, key, value, px):
        assert self._run(["SET", key, value, *(["PX", px] if px else [])]) == resp.OK

    def delete(self, key):
        return {b":0\r\n": False, b":1\r\n": True}[self._run(["DEL", key])]

    def transact(self, key, commands):
        return self._run(["MULTI"], *commands, ["EXEC"])

    def _run(self, *commands):
        reply = self._wire.pipeline(commands)[-1]
        if failure := FAILURES.get(reply.partition(b" ")[0]):
            raise failure(reply.decode())
        return reply


@dataclass
class ShapeRecorder(Recorder):
    """Its `threads` use the client. Two more use the proxy, one for each version of RESP."""

    proxy: Proxy | None = None
    long_share: float = 0.5
    hash_share: float = 0.3
    reads: list[tuple[str, str]] = field(default_factory=list)
    """For each, the way that it took, and "long", "hash" or "other" for what it was given."""
    changes: Counter[str] = field(default_factory=Counter)

    def __enter__(self):
        random = Random(self.seed)
        self._shapes = {key: self._new_shape(random) for key in self.keys}
        self._written, self._local = {}, threading.local()
        super().__enter__()
        for protocol in (2, 3):
            self._workers.append(threading.Thread(target=self._use_proxy, args=[protocol]))
            self._workers[-1].start()
        return self

    def _use_proxy(self, protocol):
        with self.proxy.connect() as wire:
            self._local.way = ThroughProxy(wire, protocol)
            self._work(Random(f"{self.seed}/proxy/{protocol}"))

    def _new_shape(self, random):
        """A key's usual read, which decides its type, and its length."""
        read = random.choice(HASH_READS) if random.random() < self.hash_share else GET
        return read, random.choice(LONG_SIZES if random.random() < self.long_share else SHORT_SIZES)

    def _call(self, key, random):
        way = getattr(self._local, "way", None) or ThroughClient(self.client)
        if random.random() >= self.write_share:
            self._read(way, key, random)
        elif random.random() < DELETE_SHARE:
            intent = Operation(key, "delete", monotonic(), NEVER)
            self._change(intent, lambda: way.delete(key))
        else:
            self._write(way, key, random)

    def _read(self, way, key, random):
        read, start = self._shapes[key][0], monotonic()
        if random.random() < STRAY_SHARE:
            read = random.choice((GET, EXISTS, *HASH_READS))
        reply, end = _with_tag_first(way.read(key, read)), monotonic()
        shown = values.shown_by(reply, read, way.protocol, self._written)
        self.history.append(Operation(key, start=start, end=end, **shown))
        value = shown.get("value") or b""
        is_long = MAX_CACHED_BYTES < len(value) <= MAX_VALUE_BYTES
        given = "hash" if isinstance(value, Hash) else "long" if is_long else "other"
        self.reads.append((way.name, given))

    def _write(self, way, key, random):
        read, size = old_read, old_size = self._shapes[key]
        if random.random() < RESHAPE_SHARE:
            read, size = self._shapes[key] = self._new_shape(random)
            self.changes["retyped"] += (read == GET) != (old_read == GET)
            self.changes["grown"] += size > old_size
            self.changes["shrunk"] += size < old_size
        value = values.make_value(next(self._serials), size, is_hash=read != GET)
        self._written[value[:TAG_BYTES]] = value
        px = random.randrange(20, 500) if random.random() < TTL_SHARE else None
        ttl_s = (px / 1000 - EXPIRY_SLACK_S, px / 1000 + EXPIRY_SLACK_S) if px else (NEVER, NEVER)
        kind = values.kind_of(value)
        intent = Operation(key, "set", monotonic(), NEVER, value, ttl_s=ttl_s, kind=kind)
        self._change(intent, lambda: _store(way, key, value, px))

    def _change(self, intent, run):
        try:
            existed = run()
        except distcache.OutcomeUnknown:
            self.history.append(intent)
            raise
        self.history.append(replace(intent, end=monotonic(), existed=existed))


def _store(way, key, value, px):
    if not isinstance(value, Hash):
        way.set(key, value, px)
        return
    commands = [[b"DEL", key], [b"HSET", key, b"tag", value[:TAG_BYTES], b"body", bytes(value)]]
    commands += [[b"PEXPIRE", key, b"%d" % px]] if px else []
    reply = way.transact(key, commands)
    assert resp.decode(reply)[1] == 2, reply


def _with_tag_first(reply):
    """Redis lists the fields of all but a small hash in any order."""
    head, _, fields = reply.partition(b"\r\n")
    if head not in (b"*4", b"%2") or not fields.startswith(resp.bulk(b"body")):
        return reply
    at = len(fields) - len(resp.bulk(b"tag") + resp.bulk(bytes(TAG_BYTES)))
    return head + b"\r\n" + fields[at:] + fields[:at]
