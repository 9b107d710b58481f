"""The servers of a map, as a locality sees them."""

from __future__ import annotations

from distcache_core.balance_api import Spans
from distcache_core.fabric_map import FabricMap


def unsettled(fabric_map: FabricMap) -> set[str]:
    """The servers that have a part in a move, or are leaving the fabric."""
    return fabric_map.moving_servers().union(fabric_map.leaving())


class Ring:
    def __init__(self, fabric_map: FabricMap) -> None:
        self.map = fabric_map
        self.unsettled = unsettled(fabric_map)
        self._spans: dict[str, list[tuple[int, int]]] = {}
        widest: dict[str, tuple[int, int]] = {}
        for part in fabric_map.ranges:
            self._spans.setdefault(part.server, []).append((part.first, part.last))
            if part.server not in widest or part.last - part.first > widest[part.server][1]:
                widest[part.server] = part.first, part.last - part.first
        self.order = sorted(widest, key=widest.__getitem__)
        """The servers that have tokens, each at the place of its largest range."""

    def tokens(self, server: str) -> Spans:
        return tuple(self._spans.get(server, ()))

    def following(self, server: str, most: int) -> list[str]:
        """The server, and those after it."""
        start = self.order.index(server)
        return (self.order[start:] + self.order[:start])[:most]

    def free(self, spare: bool) -> list[str]:
        """The spares, or the other servers, that have no tokens and could take some."""
        return [
            name
            for name, server in self.map.fabric.servers.items()
            if name not in self._spans and server.spare == spare and name not in self.unsettled
        ]
