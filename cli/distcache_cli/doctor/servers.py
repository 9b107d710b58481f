"""What shims say of themselves and of their stores."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from distcache_cli import stores
from distcache_cli.doctor.findings import Finding
from distcache_core.rpc import RpcError
from distcache_core.shim_api import ShimStatus

_REFUSALS = {
    "READONLY": "store-read-only",
    "OOM": "store-full",
    "MISCONF": "store-cannot-save",
    "NOREPLICAS": "store-lacks-replicas",
    "PAUSED": "store-paused",
}


def examine(shims: Mapping[str, ShimStatus | RpcError]) -> Iterator[Finding]:
    answering = {name: shim for name, shim in shims.items() if isinstance(shim, ShimStatus)}
    for first, *others in stores.sharing(answering):
        yield Finding("store-shared", first, f"its store is also that of {', '.join(others)}")
    for name, shim in shims.items():
        if isinstance(shim, RpcError):
            yield Finding("shim-down", name, str(shim))
            continue
        if refusal := shim.store_refusal.strip():
            code = _REFUSALS.get(refusal.split()[0], "store-refuses-writes")
            yield Finding(code, name, f"its store refuses writes: {refusal}")
        elif not shim.healthy:
            yield Finding("shim-not-serving", name, shim.sentence)
        if problem := stores.purged_lately(shim.leftovers):
            yield Finding("leftovers-purged", name, problem)
        if problem := stores.kept(shim.leftovers):
            yield Finding("leftovers-kept", name, problem)
