"""A model of a store, which keeps the `Store` contract."""

import pickle
from zlib import crc32

from distcache_core import resp
from distcache_core.controller_api import StoreFacts
from distcache_core.peer_api import Parcel
from distcache_shim.stores import base
from distcache_shim.stores.base import Execute, Executed, Fetch, Fetched, Relay

NEVER = float("inf")
WALK_KEYS = 5


class SimStore:
    def __init__(self, world):
        self.world = world
        self.up = True
        self.data = {}

    def apply(self, operation):
        if isinstance(operation, Relay):
            return Executed(self._relay(*operation.commands[0]))
        if isinstance(operation, base.Transfer):
            return self._transfer(operation)
        now = self.world.now
        key = operation.key if isinstance(operation, Fetch) else operation.arguments[1]
        if key in self.data and self.data[key][1] <= now:
            del self.data[key]
            self.world.seen["expired"] += 1
        if isinstance(operation, Fetch):
            value, expires_at = self.data.get(key, (None, NEVER))
            return Fetched(value, expires_at - now if operation.with_ttl else NEVER)
        name, _, *rest = operation.arguments
        if name == b"DEL":
            return Executed(int(self.data.pop(key, None) is not None))
        self.data[key] = rest[0], now + int(rest[2]) / 1000 if len(rest) > 1 else NEVER
        return Executed(b"OK")

    def _transfer(self, operation):
        match operation:
            case base.Survey():
                return base.Surveyed(StoreFacts((7, 0), len(self.data)))
            case base.Walk(cursor):
                ahead = sorted((crc32(key), key) for key in self.data if crc32(key) >= cursor)
                following = ahead[WALK_KEYS][0] if len(ahead) > WALK_KEYS else 0
                return base.Walked([key for _, key in ahead[:WALK_KEYS]], following, 0.5)
            case base.Export(keys, room):
                found = []
                for covered, key in enumerate(keys):
                    if key in self.data:
                        content = pickle.dumps(self.data[key])
                        if (room := room - len(content)) < 0 and found:
                            return base.Exported(found, covered)
                        found.append(Parcel(key, content))
                return base.Exported(found, len(keys))
            case base.Import(parcels):
                self.data |= {parcel.key: pickle.loads(parcel.content) for parcel in parcels}
            case base.Discard(keys):
                for key in keys:
                    self.data.pop(key, None)
        return Executed(0)

    def _relay(self, name, *arguments):
        if name == b"GET":
            return resp.bulk(self.apply(Fetch(*arguments)).value)
        assert name == b"MSET"
        for pair in zip(arguments[::2], arguments[1::2], strict=True):
            self.apply(Execute([b"SET", *pair]))
        return resp.OK
