"""What the shims' reports say of their stores, for `status`, `doctor` and `purge`."""

from __future__ import annotations

from collections.abc import Mapping

from distcache_core.shim_api import Leftovers, ShimStatus

PURGE_NOTICE_S = 600.0
"""For how long a purge is mentioned. It means that the store went back in time."""


def sharing(shims: Mapping[str, ShimStatus]) -> list[list[str]]:
    """Each group of servers that reach one and the same store."""
    groups: dict[str, list[str]] = {}
    for name, shim in shims.items():
        if shim.store_identity:
            groups.setdefault(shim.store_identity, []).append(name)
    return [names for names in groups.values() if len(names) > 1]


def purged_lately(found: Leftovers) -> str | None:
    if not found.purged or found.purged_ago_s > PURGE_NOTICE_S:
        return None
    return (
        f"{found.purged_ago_s:.0f} s ago its shim deleted {count_of(found.purged)} "
        "that the server had given away"
    )


def kept(found: Leftovers) -> str | None:
    if not found.kept:
        return None
    example = f', such as "{found.example}"' if found.example else ""
    return f"its store has {count_of(found.kept)} outside the server's ranges{example}"


def count_of(keys: int) -> str:
    return "1 key" if keys == 1 else f"{keys} keys"
