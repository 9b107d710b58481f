"""What a front cache does for eight servers whose values are too large for a switch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from time import monotonic

import redis

import distcache
from distcache_core.fabric import Tuning
from distcache_core.keys import KeyHasher
from distcache_core.wire import MAX_CACHED_BYTES
from distcache_lab.bench.options import Options
from distcache_lab.bench.results import BenchError
from distcache_lab.bench.switching import controllers_of
from distcache_lab.front.experiments import KEYS, TARGET_IMBALANCE
from distcache_lab.network.lab import Lab
from distcache_lab.workloads.player import value_of
from distcache_lab.workloads.zipf import zipf_requests

EXPONENT = 0.99
VALUE_BYTES = 1024
WARM_UP_READS = MEASURED_READS = 200_000
BATCH_KEYS = 16
MAX_STALENESS_S = 1.0


def rows() -> Iterator[list[str]]:
    """Moves this process into a lab for good."""
    keys = [each.key for each in zipf_requests(WARM_UP_READS + MEASURED_READS, KEYS, EXPONENT)]
    caches = {
        "none": None,
        "`size=512`": distcache.FrontCache(size=512, max_staleness=MAX_STALENESS_S),
        f"`target_imbalance={TARGET_IMBALANCE}`": distcache.FrontCache(
            target_imbalance=TARGET_IMBALANCE, max_staleness=MAX_STALENESS_S
        ),
    }
    tuning = Tuning(max_cached_bytes=MAX_CACHED_BYTES)
    with Options().enter_lab(racks=2, servers=4, controllers=1, tuning=tuning) as lab:
        values = {key: value_of(key, 0, VALUE_BYTES) for key in set(keys)}
        _load(lab, values)
        engine = lab.fabric.switches["leaf0"].engine
        for name, front in caches.items():
            with distcache.Client(timeout=30, front_cache=front) as client:
                _read(client, keys[:WARM_UP_READS], values)
                hits, before, began = client.stats()["front_hits"], _gets(lab), monotonic()
                _read(client, keys[WARM_UP_READS:], values)
                seconds = monotonic() - began
                loads = [new - old for new, old in zip(_gets(lab), before, strict=True)]
                yield [
                    name,
                    str(front.stats()["size"] if front else 0),
                    f"{(client.stats()['front_hits'] - hits) / MEASURED_READS:.1%}",
                    f"{max(loads) * len(loads) / sum(loads):.2f}",
                    f"{max(loads) / min(loads):.2f}",
                    f"{MEASURED_READS / seconds:,.0f} on `{engine}`",
                ]


def _load(lab: Lab, values: dict[bytes, bytes]) -> None:
    with controllers_of(lab) as control:
        fabric_map = control.get_map()
    id_of = KeyHasher(bytes.fromhex(lab.fabric.key_seed)).id_of
    shards: dict[str, dict[bytes, bytes]] = defaultdict(dict)
    for key, value in values.items():
        shards[fabric_map.server_of(id_of(key))][key] = value
    for server, part in shards.items():
        with redis.Redis(unix_socket_path=lab.store_socket(server)) as store:
            store.mset(part)


def _read(client: distcache.Client, keys: list[bytes], values: dict[bytes, bytes]) -> None:
    for at in range(0, len(keys), BATCH_KEYS):
        batch = keys[at : at + BATCH_KEYS]
        if client.mget(batch) != [values[key] for key in batch]:
            raise BenchError("an answer was wrong")


def _gets(lab: Lab) -> list[int]:
    """As each Redis counts them, fills included."""
    counts = []
    for server in lab.fabric.servers:
        with redis.Redis(unix_socket_path=lab.store_socket(server)) as store:
            counts.append(store.info("commandstats").get("cmdstat_get", {}).get("calls", 0))
    return counts
