from distcache_shim.effects import Datagram
from distcache_shim.serving.receipts import Receipt

WORKSPACE_BYTES: int

def run(
    tables: tuple[object, ...],
    store: int,
    until: float,
    receipts: tuple[Receipt, ...],
    horizon_us: int,
    owner: bytes,
    spans: bytes,
    max_value_bytes: int,
    /,
) -> tuple[list[Datagram], list[Datagram], bytes, int]: ...
