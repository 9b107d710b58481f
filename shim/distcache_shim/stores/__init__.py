"""The stores that a shim can stand in front of.

`base` is the interface for clients' requests, and `errands` that for moves.
"""

from distcache_core import fabric
from distcache_shim.stores.base import Store
from distcache_shim.stores.errands import Porter


def open_store(options: fabric.Store, connection_name: str) -> Store:
    from distcache_shim.stores.memcached.store import MemcachedStore
    from distcache_shim.stores.redis.store import RedisStore

    if options.kind == "memcached":
        return MemcachedStore(options)
    return RedisStore(options, connection_name)


def open_porter(options: fabric.Store, connection_name: str) -> Porter:
    """The name is that of the store's connection, a colon and a word."""
    from distcache_shim.stores.memcached.porter import MemcachedPorter
    from distcache_shim.stores.redis.porter import RedisPorter

    if options.kind == "memcached":
        return MemcachedPorter(options)
    return RedisPorter(options, connection_name)
