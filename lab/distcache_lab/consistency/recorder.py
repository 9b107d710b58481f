"""Clients that hammer a few keys of a live fabric, and write down all that they see."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field
from itertools import count
from random import Random
from time import monotonic
from typing import Self

import distcache
from distcache_lab.consistency.checker import NEVER, Operation

TTL_SHARE = 0.15
DELETE_SHARE = 0.15
EXPIRY_SLACK_S = 0.005
MAX_OPERATIONS = 2_000_000
_SIZES = (12, 16, 17, 64, 65, 100, 128)


@dataclass
class Recorder:
    """Runs from `with` to its end. The keys must have no value at the start."""

    keys: list[bytes]
    threads: int = 4
    write_share: float = 0.03
    pause_s: float = 0.001
    seed: int = 0
    history: list[Operation] = field(default_factory=list)
    failures: list[distcache.Error] = field(default_factory=list)

    def __enter__(self) -> Self:
        self.client = distcache.Client()
        self._stop = threading.Event()
        self._serials = count()
        self._workers = [
            threading.Thread(target=self._work, args=[Random(f"{self.seed}/{number}")])
            for number in range(self.threads)
        ]
        for worker in self._workers:
            worker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        for worker in self._workers:
            worker.join()
        self.client.close()

    def _work(self, random: Random) -> None:
        while not self._stop.wait(self.pause_s) and len(self.history) < MAX_OPERATIONS:
            try:
                self._call(random.choice(self.keys), random)
            except distcache.Error as error:
                self.failures.append(error)

    def _call(self, key: bytes, random: Random) -> None:
        start = monotonic()
        if random.random() >= self.write_share:
            seen = self.client.get(key)
            self.history.append(Operation(key, "get", start, monotonic(), seen))
            return
        deleting = random.random() < DELETE_SHARE
        value = b"%d." % next(self._serials)
        value = value.ljust(random.choice(_SIZES), bytes([random.randrange(256)]))
        px = random.randrange(20, 500) if random.random() < TTL_SHARE else None
        ttl_s = (px / 1000 - EXPIRY_SLACK_S, px / 1000 + EXPIRY_SLACK_S) if px else (NEVER, NEVER)
        end, existed = NEVER, None
        try:
            if deleting:
                existed = bool(self.client.delete(key))
            else:
                self.client.set(key, value, px=px)
            end = monotonic()
        except distcache.OutcomeUnknown as error:
            self.failures.append(error)
        if deleting:
            self.history.append(Operation(key, "delete", start, end, existed=existed))
        else:
            self.history.append(Operation(key, "set", start, end, value, ttl_s=ttl_s))
