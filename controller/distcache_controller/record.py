"""What the register holds: the map, and who leads."""

from __future__ import annotations

from dataclasses import dataclass

from distcache_core.errors import WireError
from distcache_core.rpc import decode, encode

RECORD_FORMAT = 1


@dataclass(frozen=True)
class _Format:
    format: int


@dataclass(frozen=True)
class Record:
    leader: str
    term: int
    """Grows each time that a replica takes the lead."""
    map: bytes
    """As `encode_map` gives it."""
    format: int = RECORD_FORMAT

    def encode(self) -> bytes:
        return encode(self)

    @staticmethod
    def decode(data: bytes) -> Record:
        """Raises WireError."""
        if (found := decode(data, _Format).format) != RECORD_FORMAT:
            raise WireError(f"it has format {found}, and this release reads {RECORD_FORMAT}")
        return decode(data, Record)
