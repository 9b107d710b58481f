"""Runs on a client host until its input ends, then prints what the clients saw."""

import json
import select
import sys
import time

from distcache_lab.consistency.checker import find_violation
from distcache_lab.consistency.recorder import Recorder

FIRST_HITS_S = 120
LONGEST_S = 1800

keys = [f"{sys.argv[1]}:{number}".encode() for number in range(8)]
with Recorder(keys, threads=3, pause_s=0.01) as recorder:
    deadline = time.monotonic() + FIRST_HITS_S
    while recorder.client.stats()["switch_hits"] < 100:
        if time.monotonic() > deadline:
            sys.exit(f"no switch answers: {recorder.client.stats()}, {recorder.failures[:3]}")
        time.sleep(0.1)
    print("hits", flush=True)
    select.select([sys.stdin], [], [], LONGEST_S)
    hits = recorder.client.stats()["switch_hits"]
violation = find_violation(recorder.history)
seen = {
    "calls": len(recorder.history),
    "writes": sum(operation.verb != "get" for operation in recorder.history),
    "switch_hits": hits,
    "failures": [str(failure) for failure in recorder.failures],
    "violation": violation and str(violation),
}
print(json.dumps(seen))
