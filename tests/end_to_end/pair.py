"""A lab of two servers whose stores have Redis's default persistence.

One server has three quarters of the tokens. A move gives the middle half to the other, which is
the source of the next one.
"""

import json
from dataclasses import replace
from itertools import count, islice

from distcache_core.fabric import Tuning
from distcache_core.fabric_file import dump_fabric
from distcache_core.keys import TOKENS, KeyHasher, token_of
from support.lab import distcache, eventually, store

LAB = {
    "spines": 0,
    "racks": 1,
    "servers": 2,
    "controllers": 1,
    "tuning": Tuning(lease_s=0.4, dead_after_s=20.0),
}
SLOW_KEYS_PER_S = 20
FAST_KEYS_PER_S = 100_000
_MARGIN = 8
MOVING = range(TOKENS // 4 + _MARGIN, TOKENS * 3 // 4 - _MARGIN)
STAYING = {
    "server0": range(TOKENS // 4 - _MARGIN),
    "server1": range(TOKENS * 3 // 4 + _MARGIN, TOKENS),
}
VISIT = """#!lua name=visits
redis.register_function('visit', function(keys)
    return redis.call('INCR', keys[1] .. ':visits')
end)"""
"""A Redis function that touches a key which it does not declare, under its key's hash tag."""


class Pair:
    def __init__(self, lab, folder):
        self.lab, self.file = lab, folder / "fabric.yml"
        self.source, self.target = "server1", "server0"
        self._id_of = KeyHasher(bytes.fromhex(lab.fabric.key_seed)).id_of

    @property
    def source_store(self):
        return self.source.replace("server", "store")

    @property
    def target_store(self):
        return self.target.replace("server", "store")

    def names(self, pattern, number, tokens=MOVING):
        """So many keys of those tokens. The pattern has a %d."""
        names = (pattern % serial for serial in count())
        return list(islice((n for n in names if token_of(self._id_of(n)) in tokens), number))

    def load(self, values):
        """Straight into the source's store, and onto its disk as the snapshot "before"."""
        items = iter(values.items())
        with store(self.lab, self.source) as link:
            while batch := dict(islice(items, 10_000)):
                link.mset(batch)
        self.lab.snapshot(self.source_store, "before")
        return values

    def load_moving(self, number=600, size=8):
        return self.load({key: key.ljust(size) for key in self.names(b"cold:%d", number)})

    def report(self, *arguments, status=(0,), **options):
        result = distcache(*arguments, "--json", lab=self.lab, **options)
        assert result.returncode in status, result.stderr
        return json.loads(result.stdout)

    def findings(self):
        found = self.report("doctor", "--fabric", self.file, status=(0, 1))["findings"]
        return {(finding["code"], finding["subject"]) for finding in found}

    def moves(self):
        return self.report("status")["moves"]

    def apply(self, heavy, *flags, rate=FAST_KEYS_PER_S, stores=None, **options):
        """Gives that server the three quarters, and returns the command's result."""
        fabric = self.lab.fabric
        servers = {
            name: replace(
                server,
                weight=3 if name == heavy else 1,
                store=(stores or {}).get(name, server.store),
            )
            for name, server in fabric.servers.items()
        }
        tuning = replace(fabric.tuning, move_keys_per_s=rate)
        self.file.write_text(dump_fabric(replace(fabric, servers=servers, tuning=tuning)))
        return distcache("apply", "--yes", self.file, *flags, lab=self.lab, **options)

    def plan(self, rate=SLOW_KEYS_PER_S):
        result = self.apply(self.target, "--no-wait", rate=rate)
        assert result.returncode == 0, result.stderr

    def begin(self, rate=SLOW_KEYS_PER_S):
        """Returns once some keys have moved."""
        self.plan(rate)
        (move,) = eventually(lambda: [move for move in self.moves() if move["keys"]])
        assert move["first_token"] <= MOVING[0] and MOVING[-1] <= move["last_token"]

    def finish(self, rate=FAST_KEYS_PER_S, **options):
        """Makes the move, or lets one that has begun end. The two servers then change roles."""
        result = self.apply(self.target, rate=rate, **options)
        assert result.returncode == 0, result.stderr
        self.source, self.target = self.target, self.source

    def take_back(self):
        result = self.apply(self.source)
        assert result.returncode == 0, result.stderr

    def figure(self, server, section, name):
        with store(self.lab, server) as link:
            return link.info(section).get(name)
