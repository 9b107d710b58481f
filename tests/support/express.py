"""For driving the proxy's loop in C with no shim and no connection."""

import asyncio

from distcache_core.commands import CommandTable
from distcache_proxy.fleet import Shard

TABLE = CommandTable(
    [
        [b"get", 2, [b"readonly"], 1, 1, 1],
        [b"hget", 3, [b"readonly"], 1, 1, 1],
        [b"set", -3, [b"write"], 1, 1, 1],
        [b"del", -2, [b"write"], 1, -1, 1],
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


def run_in(lane, data, protocol=2):
    """A future of what the lane hands back."""
    back = asyncio.Future()
    if not lane.run(data, protocol, lambda *parts: back.set_result(parts)):
        back.set_result((b"", [], data))
    return back
