"""Hands out a switch's shared leases: one for each server and port toward it.

A lease's number is also its entry, and begins its ticket and those of its copies. It must not
change hands while any copy names it, or another shim's renewals would keep that copy in service.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection

from distcache_agent.cache_tables import CacheTables
from distcache_agent.policy import Policy, Resident
from distcache_core.fabric import pipe_of
from distcache_core.wire import TICKET_SERIAL_BITS, Place


class SharedLeases:
    def __init__(self, tables: CacheTables, policy: Policy) -> None:
        self._tables = tables
        self._policy = policy
        self._by_server: dict[str, list[Place]] = defaultdict(list)
        self._used: set[tuple[int, int]] = set()
        """Pipes and numbers."""

    def adopt(self) -> bool:
        """Takes over those of the policy's residents. Returns False if one of them is missing."""
        sharers = {_name(r.place): r for r in self._policy.residents.values() if self._shares(r)}
        for (pipe, number), resident in sharers.items():
            if number >= self._tables.shared_leases:
                return False
            ticket = self._tables.tickets([number], pipe)[number]
            if ticket >> TICKET_SERIAL_BITS != number:
                return False
            self._keep(resident.server, Place(ticket, number, 0, 0, resident.place.home_port))
        return True

    def of(self, server: str) -> list[Place]:
        return self._by_server[server]

    def provide(self, server: str, home_port: int) -> int:
        """The number of one for the server's copies at that port; or 0, if there is none left."""
        for place in self._by_server[server]:
            if place.home_port == home_port:
                return place.entry
        pipe, numbers = pipe_of(home_port), range(1, self._tables.shared_leases)
        if number := next((n for n in numbers if (pipe, n) not in self._used), 0):
            place = Place(self._policy.new_ticket(server, number), number, 0, 0, home_port)
            self._tables.install_lease(place)
            self._keep(server, place)
        return number

    def keep_only(self, server: str, tickets: Collection[int]) -> None:
        """Evicts the copies of the server's others, which must be out before `provide`."""
        places = self._by_server[server]
        if lost := {_name(place) for place in places if place.ticket not in tickets}:
            places[:] = [place for place in places if place.ticket in tickets]
            self._used -= lost
            for resident in list(self._policy.residents.values()):
                if _name(resident.place) in lost:
                    self._policy.evict(resident, "released")

    def _shares(self, resident: Resident) -> bool:
        return bool(self._tables.shared_leases and _name(resident.place)[1])

    def _keep(self, server: str, place: Place) -> None:
        self._by_server[server].append(place)
        self._used.add(_name(place))


def _name(place: Place) -> tuple[int, int]:
    return pipe_of(place.home_port), place.ticket >> TICKET_SERIAL_BITS
