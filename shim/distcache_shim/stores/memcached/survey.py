"""Finds out whether a memcached can give keys or take them."""

from __future__ import annotations

import re
import secrets

from distcache_core.controller_api import StoreFacts
from distcache_shim.stores.memcached.link import Link

FEW_ITEMS = 10_000
IDENTITY = b"distcache-identity"
"""memcached has no id, so during a move this item holds one. All its shims see the same."""
IDENTITY_TTL_S = 10

_NEEDED_SETTINGS = {b"lru_crawler": "-o no_lru_crawler", b"dump_enabled": "-X"}


def survey(link: Link, for_moves: bool, may_reclaim: bool) -> StoreFacts:
    if for_moves:
        token = link.add(IDENTITY, secrets.token_hex(8).encode(), IDENTITY_TTL_S)
    else:
        (token,) = link.values([IDENTITY])
    stats = link.stats()
    items = max(int(stats[b"curr_items"]) - (token is not None), 0)
    # memcached counts expired items until it comes upon them, which can take it an hour.
    if may_reclaim and 0 < items <= FEW_ITEMS and stats.get(b"lru_crawler_running") == b"0":
        link.reclaim()
    version = tuple(map(int, re.findall(rb"\d+", link.version)[:3]))
    # One that is too full for the item must still be able to give its keys up.
    identity = f"{link.process}/{(token or b'').decode(errors='replace')}" if for_moves else ""
    used = int(stats[b"bytes"])
    return StoreFacts(
        version,
        items,
        obstacle(link),
        identity,
        link.process,
        data_bytes=used,
        room_bytes=max(int(stats[b"limit_maxbytes"]) - used, 0),
        evicts="nothing" if link.settings.get(b"evictions") == b"off" else "anything",
    )


def obstacle(link: Link) -> str | None:
    for setting, option in _NEEDED_SETTINGS.items():
        if link.settings.get(setting) == b"no":
            return f"memcached will not list its keys for a move. Start it without {option}"
    return None
