"""The agent with a large cache, and the controller with a large fabric."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count, islice
from random import Random
from time import perf_counter

from distcache_agent.agent import Agent
from distcache_agent.bfrt import Session
from distcache_agent.cache import PERIOD_S, Cache
from distcache_controller.remap import first_map, repartition
from distcache_core import rpc
from distcache_core.fabric import Attachment, Link, Port, Rack, Tuning
from distcache_core.fabric_map import FabricMap
from distcache_core.map_codec import encode_map
from distcache_core.shim_api import Holdings, Inquiry, KeyFacts, Offer, Placement, Taken
from distcache_lab.bench.options import Options
from distcache_lab.bench.results import BenchError, Figure, Result
from distcache_lab.network.launch import start_lab
from distcache_lab.network.topology import lab_fabric

CACHED_KEYS = 65_536
KEYS_PER_REPORT = 1024
VALUE_BYTES = 64
"""At 128 the keys would fit only if the two pipes had exactly half of them each."""
REQUESTS_PER_S = 10_000_000
"""What the agent is told, so that it reads as many counters as it ever does."""
PASSES = 5
LARGE = 128


def run(options: Options) -> list[Result]:
    results: list[Result] = []
    if options.wants("The agent with 64K keys"):
        results += _agent(options)
    if options.wants("A remap"):
        results.append(_remap())
    return results


def _agent(options: Options) -> list[Result]:
    """The real agent logic drives a real switch over gRPC. The shims' answers are made up here,
    and are encoded and decoded as on the wire."""
    tuning = Tuning(cache_entries=CACHED_KEYS)
    with start_lab(0, 1, 2, options.engine, tuning, controllers=1) as lab:
        lab.kill("agent-leaf0")
        lab.enter("leaf0")
        address = f"127.0.0.1:{lab.fabric.switches['leaf0'].bfrt_port}"
        with Session("storage_leaf", address) as session:
            cache = Agent(session, "leaf0", first_map(lab.fabric), Random(0), 0.0).cache
            assert cache is not None
            held = {server: _Held() for server in lab.fabric.servers}
            began = perf_counter()
            for _ in range(CACHED_KEYS // KEYS_PER_REPORT):
                cache.want([os.urandom(16) for _ in range(KEYS_PER_REPORT)], 0.0)
                _answer_calls(cache, held, 0.0)
            per_second = CACHED_KEYS / (perf_counter() - began)
            passes_s = []
            for now in islice(count(PERIOD_S), PASSES):
                cache.note_counts(int(now * REQUESTS_PER_S), int(now * REQUESTS_PER_S), now)
                began = perf_counter()
                cache.end_period(now, False, REQUESTS_PER_S)
                _answer_calls(cache, held, now)
                passes_s.append(perf_counter() - began)
            if len(cache.policy.residents) != CACHED_KEYS:
                raise BenchError(f"the agent holds {len(cache.policy.residents)} keys")
    return [
        Figure("Agent: keys inserted", per_second, "a second", at_least=5000),
        Figure("Agent: longest pass with 64K keys", max(passes_s), "s", at_most=PERIOD_S / 2),
    ]


@dataclass
class _Held:
    """The tickets that a made-up shim keeps."""

    copies: list[int] = field(default_factory=list)
    leases: tuple[int, ...] = ()


def _answer_calls(cache: Cache, held: dict[str, _Held], now: float) -> None:
    """An audit is answered in full, as when the shim's tickets are not those expected."""
    while calls := cache.take_calls():
        for server, request in calls:
            shim = held[server]
            answer: Offer | Taken | Holdings
            rpc.encode(request)
            if isinstance(request, Inquiry):
                facts = tuple(KeyFacts(key_id, VALUE_BYTES, 0.0) for key_id in request.key_ids)
                answer = Offer(1, facts, shim.leases)
            elif isinstance(request, Placement):
                answer = Taken(tuple(place.ticket for _, place in request.places))
                shim.copies += answer.tickets
                shim.leases = request.leases
            else:
                answer = Holdings(tuple(shim.copies), {}, keeping_is_free=True)
            cache.on_answer(server, rpc.decode(rpc.encode(answer), type(answer)), now)


def _remap() -> Figure:
    before = _large_map()
    began = perf_counter()
    after = repartition(replace(before, version=2, withdrawn=("spine7",)))
    encode_map(after)
    seconds = perf_counter() - began
    if after.partitions == before.partitions:
        raise BenchError("no partition moved")
    return Figure("Controller: a remap of 128 spines and 128 racks", seconds, "s", at_most=1)


def _large_map() -> FabricMap:
    small = lab_fabric()
    spines, leaves = ([f"{kind}{n}" for n in range(LARGE)] for kind in ("spine", "leaf"))

    def ports(peers: list[str]) -> Iterator[tuple[str, Port]]:
        return ((peer, Port(number % 4 * 128 + number // 4)) for number, peer in enumerate(peers))

    switches = {
        name: replace(small.switches["spine0"], ports=dict(ports(leaves))) for name in spines
    }
    switches |= {
        name: replace(small.switches["leaf0"], ports=dict(ports(spines))) for name in leaves
    }
    fabric = replace(
        small,
        switches=switches,
        links=tuple(Link(Attachment(a, b), Attachment(b, a)) for a in leaves for b in spines),
        racks={leaf: Rack(leaf) for leaf in leaves},
        servers={
            f"{leaf}-{n}": replace(small.servers["server0"], rack=leaf)
            for leaf in leaves
            for n in range(32)
        },
        clients={},
    )
    return first_map(fabric)
