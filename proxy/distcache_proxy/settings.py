"""How a proxy is set up."""

from __future__ import annotations

from dataclasses import dataclass, field

from distcache_core.fabric import Endpoint, FrontCacheSettings


@dataclass(frozen=True)
class Settings:
    listen: tuple[Endpoint, ...] = ()
    """Plain TCP."""
    tls_listen: tuple[Endpoint, ...] = ()
    socket: str | None = None
    """The path of a Unix socket."""
    socket_mode: int = 0o660
    cert_file: str | None = None
    key_file: str | None = None
    ca_file: str | None = None
    """With it, a TLS client must show a certificate that this authority signed."""
    password: bytes | None = field(default=None, repr=False)
    metrics: Endpoint | None = None
    config: str | None = None
    """The client file; by default `$DISTCACHE_CONFIG`."""
    timeout_s: float = 5.0
    """How long a command may wait for its shard."""
    max_connections: int = 10000
    max_buffer_bytes: int = 256 << 20
    """What all connections together may hold in requests and unread replies."""
    workers: int = 1
    """How many processes serve connections."""
    front_cache: FrontCacheSettings | None = None
    split_transactions: bool = False
    """Whether a transaction that spans shards runs as one on each, and so is not atomic."""
