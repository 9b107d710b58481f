"""Resident memory while ever more distinct keys go by."""

from __future__ import annotations

import os
import re
from pathlib import Path
from tempfile import TemporaryDirectory

import redis

import distcache
from distcache_lab.bench import peers
from distcache_lab.bench.options import Options
from distcache_lab.bench.results import BenchError, Figure, Result

BATCH = 500
WRITTEN_EVERY = 10
"""One batch in so many is deleted, which counts as a write and leaves nothing in the store."""
HOT_EVERY = 200
"""One batch in so many is read again and again, so that keys pass through the switch too."""
SETTLED_AT = 0.25
MAX_MB = 200
FLAT = 1.1


def run(options: Options) -> list[Result]:
    """One server and one caching switch, so that each sees every key."""
    with (
        options.enter_lab(spines=0, racks=1, servers=1, controllers=1) as lab,
        TemporaryDirectory() as folder,
        peers.our_proxy(Path(folder)) as proxy_process,
    ):
        if not options.wants(f"Memory over {options.distinct_keys:,} keys"):
            return []
        pids = {"client": os.getpid(), "proxy": proxy_process.pid}
        pids["shim"] = lab.daemons("server0")[0].pid or 0
        pids["agent"] = lab.daemons("agent-leaf0")[0].pid or 0
        client, proxy = distcache.Client(), redis.Redis(peers.LOOPBACK, peers.OUR_PROXY_PORT)
        batches, settled = max(options.distinct_keys // BATCH, 1), {}
        for number in range(batches):
            keys = [b"%s:%d:%d" % (b"distinct" * 4, number, at) for at in range(BATCH)]
            for reader in (client, proxy) * (1 if number % HOT_EVERY else 3):
                if any(reader.mget(keys)):
                    raise BenchError("a key that was never written has a value")
            if not number % WRITTEN_EVERY:
                client.delete(*keys)
            if number == int(batches * SETTLED_AT):
                settled = {name: _resident_mb(pid, "VmRSS") for name, pid in pids.items()}
        results: list[Result] = []
        for name, pid in pids.items():
            growth = _resident_mb(pid, "VmRSS") / settled[name]
            results += [
                Figure(f"Memory: {name} at its peak", _resident_mb(pid, "VmHWM"), "MB", MAX_MB),
                Figure(f"Memory: {name}, end over first quarter", growth, "times", FLAT),
            ]
        return results


def _resident_mb(pid: int, field: str) -> float:
    found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0
