"""A script that reads cached keys with whichever release's client is on its path.

So it imports nothing else of ours. Each line in and out is JSON. It is given the values and how
many to read at a time, and names its client's file. Then for each number of seconds it reads so
long, and answers with the fields of a `Turn`.
"""

from __future__ import annotations

import json
import sys
from itertools import cycle
from time import perf_counter

import distcache

LEAST_SHARE = 0.9


def main() -> None:
    plan = json.loads(input())
    keys, values = ([*map(bytes.fromhex, s)] for s in zip(*plan["values"].items(), strict=True))
    size = plan["size"]
    chunks = cycle([(keys[n : n + size], values[n : n + size]) for n in range(0, len(keys), size)])
    with distcache.Client() as client:
        print(json.dumps(distcache.__file__), flush=True)
        for seconds in map(float, sys.stdin):
            hits, latencies_s = client.stats()["switch_hits"], []
            began = now = perf_counter()
            while now - began < seconds:
                asked, right = next(chunks)
                if (client.mget(asked) if size > 1 else [client.get(asked[0])]) != right:
                    sys.exit("an answer was wrong")
                before, now = now, perf_counter()
                latencies_s.append(now - before)
            reads, ranked = size * len(latencies_s), sorted(latencies_s)
            if client.stats()["switch_hits"] - hits < LEAST_SHARE * reads:
                sys.exit("too few of the reads were answered by switches")
            latencies_us = (ranked[len(ranked) * p // 100] * 1e6 for p in (50, 99))
            print(json.dumps([reads, now - began, *latencies_us]), flush=True)


if __name__ == "__main__":
    main()
