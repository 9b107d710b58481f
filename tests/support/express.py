"""For driving the proxy's loop in C with no shim and no connection."""

import asyncio

from distcache_core.commands import CommandTable
from distcache_proxy.fleet import Shard

_COUNTED = [
    *(b"flags", [b"RW"], b"begin_search", [b"type", b"index", b"spec", [b"index", 2]]),
    b"find_keys",
    [b"type", b"keynum", b"spec", [b"keynumidx", 0, b"firstkey", 1, b"keystep", 1]],
]
TABLE = CommandTable(
    [
        [b"get", 2, [b"readonly"], 1, 1, 1],
        [b"hget", 3, [b"readonly"], 1, 1, 1],
        [b"ttl", 2, [b"readonly"], 1, 1, 1],
        [b"set", -3, [b"write"], 1, 1, 1],
        [b"del", -2, [b"write"], 1, -1, 1],
        [b"mget", -2, [b"readonly"], 1, -1, 1],
        *(
            [name, -3, [b"movablekeys"], 0, 0, 0, [], [], [_COUNTED]]
            for name in (b"eval", b"evalsha", b"fcall")
        ),
    ]
)


def teach(fleet, owners):
    """As if it had asked a fabric that has one range for each of these."""
    fleet.table = TABLE
    fleet.shards = [Shard(owner.first_token, None) for owner in owners]
    fleet.ranges = [(shard.token, shard) for shard in fleet.shards]
    for owner in owners:
        fleet.owners.learn(owner)
    fleet.on_change()


def run_in(lane, data, protocol=2, database=0):
    """A future of what the lane hands back."""
    back = asyncio.Future()
    if not lane.run(data, protocol, database, lambda *parts: back.set_result(parts)):
        back.set_result((b"", [], data))
    return back
