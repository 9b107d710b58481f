"""The commands that applications send, through our proxy and through twemproxy."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import redis

from distcache_core.controller_api import ControllerClient
from distcache_lab.bench import peers
from distcache_lab.bench.loading import load_stores, load_through, numbered_pairs
from distcache_lab.bench.options import VALUE_BYTES, Options
from distcache_lab.bench.results import Result, compare
from distcache_lab.bench.switching import controllers_of
from distcache_lab.network.lab import Lab

TARGET = 1.0
CONNECTIONS = 50

# redis-benchmark puts a random number of the key space for each #.
_VALUE = "v" * VALUE_BYTES
COMMANDS = {
    "GET": "GET key:#",
    "MGET of 10": "MGET" + " key:#" * 10,
    "EXISTS": "EXISTS key:#",
    "TTL": "TTL key:#",
    "EXPIRE": "EXPIRE key:# 86400",
    "SET": f"SET key:# {_VALUE}",
    "SET with EX": f"SET key:# {_VALUE} EX 3600",
    "SET with NX": "SET lock:# owner NX PX 30000",
    "SET of 1 KB": f"SET page:# {_VALUE * 8} EX 10",
    "INCR": "INCR counter:#",
    "HSET": f"HSET hash:# field {_VALUE}",
    "HGET": "HGET hash:# field",
    "HGETALL": "HGETALL hash:#",
    "LPUSH": "LPUSH list:# item",
    "RPOP": "RPOP list:#",
    "SADD": "SADD set:# member",
    "ZADD": "ZADD ranking:# 1 member",
    "EVAL": "EVAL return(redis.call('INCR',KEYS[1])) 1 limit:#",
    "DEL": "DEL key:#",
}
PIPELINES = {"one at a time": 1, "16 at a time": 16}


@contextmanager
def lab_with_both_proxies(options: Options) -> Iterator[tuple[Lab, ControllerClient, redis.Redis]]:
    with (
        options.enter_lab() as lab,
        controllers_of(lab) as control,
        TemporaryDirectory() as folder,
        peers.twemproxy(lab, Path(folder)) as twemproxy,
        peers.our_proxy(Path(folder), options.workers),
    ):
        yield lab, control, twemproxy


def run(options: Options) -> list[Result]:
    cases = {
        f"Proxied {name}, {pace}": (COMMANDS[name], PIPELINES[pace])
        for name, pace in product(COMMANDS, PIPELINES)
    }
    if not (chosen := [cases[case][0] for case in cases if options.selects(case)]):
        return []
    with lab_with_both_proxies(options) as (lab, control, twemproxy):
        if any(" key:" in command for command in chosen):
            load_stores(lab, control.get_map(), numbered_pairs(options.key_space))
            load_through(twemproxy, numbered_pairs(options.key_space))
        results: list[Result] = []
        for case, (command, depth) in cases.items():
            if options.wants(case):
                flags = "-c", str(CONNECTIONS), "-P", str(depth)
                words = command.replace("#", "__rand_int__").split()
                ours, theirs = (
                    peers.redis_benchmark(
                        peers.LOOPBACK, port, options.key_space, *flags, command=words
                    )
                    for port in (peers.OUR_PROXY_PORT, peers.TWEMPROXY_PORT)
                )
                sides = ("distcache proxy", ours), ("twemproxy", theirs)
                results.append(compare(case, *sides, TARGET, options.rounds, options.seconds))
        return results
