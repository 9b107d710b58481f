"""The stores that a shim can stand in front of, behind the interface in `base`."""

from distcache_core import fabric
from distcache_shim.stores.base import Store


def open_store(options: fabric.Store, connection_name: str) -> Store:
    from distcache_shim.stores.memcached_store import MemcachedStore
    from distcache_shim.stores.redis_store import RedisStore

    if options.kind == "memcached":
        return MemcachedStore(options)
    return RedisStore(options, connection_name)
