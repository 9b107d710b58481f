"""The commands that the shim has taken, so that a repeat is answered and not applied again."""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import dataclass

from distcache_core.wire import Query
from distcache_shim.effects import Peer

MAX_RECEIPTS = 1 << 17
MAX_PAYLOAD_BYTES = 32 << 20


@dataclass(slots=True)
class Receipt:
    taken_us: int
    asker: tuple[Peer, Query] | None
    """Who sent the command last, for as long as it is under way."""
    status: int = 0
    payload: bytes = b""


class Receipts:
    """Forgets the oldest first, and knows up to when it may have forgotten something."""

    def __init__(self) -> None:
        self.horizon_us = 0
        """Every command taken after this time is still here."""
        self._receipts: OrderedDict[bytes, Receipt] = OrderedDict()
        self._payload_bytes = 0

    def find(self, name: bytes) -> Receipt | None:
        return self._receipts.get(name)

    def open(self, name: bytes, receipt: Receipt) -> None:
        self._receipts[name] = receipt
        self._trim()

    def settle(self, name: bytes, receipt: Receipt, status: int, payload: bytes) -> None:
        receipt.asker, receipt.status, receipt.payload = None, status, payload
        if self._receipts.get(name) is receipt:
            self._payload_bytes += len(payload)
            self._trim()

    def void(self, name: bytes) -> None:
        """The command never reached the store, so a repeat is to be taken as new."""
        self._receipts.pop(name, None)

    def _trim(self) -> None:
        # The last one stays whatever its size: its client is about to fetch it over a stream.
        while len(self._receipts) > (
            MAX_RECEIPTS if self._payload_bytes <= MAX_PAYLOAD_BYTES else 1
        ):
            _, oldest = self._receipts.popitem(last=False)
            self._payload_bytes -= len(oldest.payload)
            self.horizon_us = oldest.taken_us
