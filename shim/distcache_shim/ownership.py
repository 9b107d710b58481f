"""Which tokens are this server's, and whose the others are. No I/O and no clock."""

from __future__ import annotations

from bisect import bisect_right
from ipaddress import IPv4Address

from distcache_core import wire
from distcache_core.fabric_map import FabricMap
from distcache_core.keys import TOKENS, KeyHasher, token_of

FOREIGN, SERVED, ARRIVING = range(3)
"""An arriving token is this server's, but some of its keys may still be in another's store."""


class Ownership:
    def __init__(self, name: str, key_seed: str) -> None:
        self.name = name
        self.hasher = KeyHasher(bytes.fromhex(key_seed))
        self.id_of = self.hasher.id_of
        self.states = bytearray(TOKENS)
        """By token."""
        self.address = b""
        self.layout = b""
        """The answer to a LAYOUT."""
        self.peers: dict[str, str] = {}
        """The servers' names, by their addresses."""
        self.own_spans = b""
        self._firsts: list[int] = []
        self._spans: list[bytes] = []
        self._addresses: list[str] = []

    def use_map(self, fabric_map: FabricMap) -> None:
        servers, ranges = fabric_map.fabric.servers, fabric_map.ranges
        numbers = {server: number for number, server in enumerate(sorted(servers))}
        self.address = IPv4Address(servers[self.name].address).packed
        self.layout = b"".join([wire.RANGE.pack(r.first, numbers[r.server]) for r in ranges])
        self.peers = {server.address: name for name, server in servers.items()}
        self._firsts = [r.first for r in ranges]
        self._spans = [
            wire.RANGE.pack(r.first, r.last) if r.server == self.name else wire.NO_SPAN
            for r in ranges
        ]
        self.own_spans = b"".join([span for span in self._spans if span != wire.NO_SPAN])
        self._addresses = [servers[r.server].address for r in ranges]
        for r in ranges:
            self.mark(r.first, r.last, SERVED if r.server == self.name else FOREIGN)

    def owns(self, key_id: bytes) -> bool:
        return self.states[token_of(key_id)] != FOREIGN

    def mark(self, first: int, last: int, state: int) -> None:
        self.states[first : last + 1] = bytes([state]) * (last - first + 1)

    def span_of(self, token: int) -> bytes:
        """The first and last token of our range around it, as an owner block has them."""
        return self._spans[bisect_right(self._firsts, token) - 1]

    def address_of(self, token: int) -> str:
        return self._addresses[bisect_right(self._firsts, token) - 1]
