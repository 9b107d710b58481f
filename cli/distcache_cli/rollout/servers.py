"""When, in a rollout, keys may move.

Servers that leave give up their keys first, while switches still have their ports and clients
their routes. Those that enter wait as spares until switches and clients can reach them.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from distcache_core.errors import Error
from distcache_core.fabric import Fabric
from distcache_core.fabric_map import FabricMap
from distcache_core.keys import KeyHasher

MAX_PROBE_KEYS = 32
_PROBE_SEARCH_KEYS = 200_000


def leaving(current: FabricMap, new: Fabric) -> list[str]:
    """The running servers that the file lacks."""
    return [name for name in current.fabric.servers if name not in new.servers]


def entering(current: FabricMap, new: Fabric) -> list[str]:
    """The servers that are to get keys only at the end of the run. Raises Error."""
    old = current.intended.servers
    # A spare that an earlier run deployed takes over straight from a server that is removed.
    swap = bool(old.keys() - new.servers.keys())
    serving = [name for name, server in new.servers.items() if not server.spare]
    held = [name for name in serving if name not in old or (old[name].spare and not swap)]
    if held == serving:
        raise Error(
            "no server could hold the keys while the new ones are deployed. Deploy those first, "
            "beside the old ones, and remove the old ones in a second run."
        )
    for name in new.servers.keys() - current.fabric.servers.keys():
        host = new.servers[name].host
        for other, mate in new.servers.items():
            if other in old and mate.host == host and mate.interface and name < other:
                raise Error(
                    f"{name} would take the routing table of {other}, as the servers of {host} "
                    f"get theirs in the order of their names. Give it a name after {other}."
                )
    return held


def as_spares(fabric: Fabric, names: Collection[str]) -> Fabric:
    spares = {name: replace(fabric.servers[name], spare=True) for name in names}
    return replace(fabric, servers=fabric.servers | spares)


def holds_keys(current: FabricMap, server: str) -> bool:
    return bool(current.token_counts().get(server)) or server in current.moving_servers()


def probe_keys(current: FabricMap, servers: Sequence[str]) -> list[str]:
    """A key of each of some of these servers, so that a client's read shows the path to it."""
    counts = current.token_counts()
    owners = [name for name in servers or counts if counts.get(name)]
    wanted = set(owners[:: -(-len(owners) // MAX_PROBE_KEYS) or 1])
    id_of, keys = KeyHasher(bytes.fromhex(current.fabric.key_seed)).id_of, dict[str, str]()
    for number in range(_PROBE_SEARCH_KEYS):
        if len(keys) == len(wanted):
            break
        key = f"distcache-probe-{number}"
        if (owner := current.server_of(id_of(key.encode()))) in wanted:
            keys.setdefault(owner, key)
    return list(keys.values())
