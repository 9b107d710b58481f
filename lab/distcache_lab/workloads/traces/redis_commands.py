"""The requests that a Redis command stands for.

A trace is read with no Redis at hand, so the table is here. A test holds it equal to a server's.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from distcache_lab.workloads.request import Request


def _names(text: str) -> frozenset[bytes]:
    return frozenset(text.encode().split())


READS = _names(
    "bitcount bitfield_ro bitpos dump expiretime geodist geohash geopos georadius_ro "
    "georadiusbymember_ro geosearch getbit getrange hexists hget hgetall hkeys hlen hmget hpttl "
    "hrandfield hscan hstrlen httl hvals lindex llen lpos lrange pexpiretime pttl scard sismember "
    "smembers smismember sort_ro srandmember sscan strlen substr ttl type xlen xpending xrange "
    "xrevrange zcard zcount zlexcount zmscore zrandmember zrange zrangebylex zrangebyscore zrank "
    "zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan zscore georadius georadiusbymember "
    "sort json.get"
)
"""Of one key, which is the first argument."""
WRITES = _names(
    "append bitfield decr decrby expire expireat geoadd getex hdel hexpire hgetdel hgetex hincrby "
    "hincrbyfloat hmset hpersist hpexpire hset hsetex hsetnx incr incrby incrbyfloat linsert lpop "
    "lpush lpushx lrem lset ltrim move persist pexpire pexpireat pfadd restore rpop rpush rpushx "
    "sadd setbit setrange spop srem xack xadd xautoclaim xclaim xdel xsetid xtrim zadd zincrby "
    "zpopmax zpopmin zrem zremrangebylex zremrangebyrank zremrangebyscore json.set json.del"
)
"""The same, and they do not tell the value's size."""
KEYLESS = _names(
    "acl asking auth client cluster command config dbsize discard echo exec flushall flushdb "
    "function hello info keys latency monitor multi ping psubscribe publish pubsub punsubscribe "
    "quit randomkey readonly readwrite replconf reset role scan script select slowlog spublish "
    "ssubscribe subscribe sunsubscribe time unsubscribe unwatch wait"
)
SHORT_VIEWS = _names(
    "bitcount bitpos exists expiretime geodist getbit hexists hlen hstrlen llen pexpiretime scard "
    "sismember strlen type xlen zcard zcount zlexcount zrank zrevrank zscore"
)
"""Those of VIEWS whose reply is a number or a word, whatever the key holds."""
VIEWS = SHORT_VIEWS | _names(
    "bitfield_ro geohash geopos georadius_ro georadiusbymember_ro geosearch getrange hget hgetall "
    "hkeys hmget hvals lindex lpos lrange sdiff sinter smembers smismember substr sunion xrange "
    "xrevrange zmscore zrange zrangebylex zrangebyscore zrevrange zrevrangebylex zrevrangebyscore"
)
"""Switches may hold their replies, when they are given one key."""
SCRIPTS = _names("eval eval_ro evalsha evalsha_ro fcall fcall_ro")

_NONE, _FIRST, _SECOND, _ALL = slice(0), slice(1), slice(1, 2), slice(None)
# Which arguments are keys that are written, and which are keys that are read.
_SEVERAL = {
    name: (written, read)
    for names, written, read in (
        ("exists pfcount sdiff sinter sunion touch watch", _NONE, _ALL),
        ("lcs", _NONE, slice(2)),
        ("memory object xinfo", _NONE, _SECOND),
        ("xgroup", _SECOND, _NONE),
        ("blmove brpoplpush lmove rename renamenx rpoplpush smove", slice(2), _NONE),
        ("blpop brpop bzpopmax bzpopmin", slice(-1), _NONE),
        ("pfmerge sdiffstore sinterstore sunionstore", _FIRST, slice(1, None)),
        ("geosearchstore zrangestore", _FIRST, _SECOND),
        ("copy", _SECOND, _FIRST),
        ("bitop", _SECOND, slice(2, None)),
    )
    for name in _names(names)
}
# Which argument has the number of the keys that follow it.
_COUNTED = {
    **dict.fromkeys(_names("sintercard zdiff zinter zintercard zunion lmpop zmpop"), 0),
    **dict.fromkeys(_names("blmpop bzmpop zdiffstore zinterstore zunionstore"), 1),
}


def requests_of(name: bytes, arguments: Sequence[bytes]) -> list[Request] | None:
    """One for each key, or None for a command that is not known. `name` is in lower case."""
    if name in (b"get", b"mget"):
        return [Request("get", key) for key in arguments]
    if name in (b"del", b"unlink", b"getdel"):
        return [Request("delete", key) for key in arguments]
    if name in (b"mset", b"msetnx"):
        pairs = zip(arguments[::2], arguments[1::2], strict=False)
        return [Request("set", key, len(value)) for key, value in pairs]
    if name in (b"set", b"setnx", b"getset") and len(arguments) >= 2:
        return [Request("set", arguments[0], len(arguments[1]), _ttl_s(arguments[2:]))]
    if name in (b"setex", b"psetex") and len(arguments) == 3:
        ttl_s = _ttl_s([b"ex" if name == b"setex" else b"px", arguments[1]])
        return [Request("set", arguments[0], len(arguments[2]), ttl_s)]
    if (keys := _keys(name, arguments)) is None:
        return None
    if name in VIEWS and len(keys[1]) == 1:
        return [Request("get", arguments[0], question=(name, *arguments[1:]))]
    reads = [Request("get", key, needs_server=True) for key in keys[1]]
    return reads + [Request("set", key) for key in keys[0]]


def _keys(
    name: bytes, arguments: Sequence[bytes]
) -> tuple[Sequence[bytes], Sequence[bytes]] | None:
    """Those written, and those read."""
    if name in READS:
        return (), arguments[:1]
    if name in WRITES:
        return arguments[:1], ()
    if name in _SEVERAL:
        written, read = _SEVERAL[name]
        return arguments[written], arguments[read]
    if name in _COUNTED and len(arguments) > (at := _COUNTED[name]):
        keys = arguments[at + 1 :][: _number(arguments[at])]
        return (keys, ()) if name.endswith(b"pop") else (arguments[:at], keys)
    if name in (b"xread", b"xreadgroup"):
        words = [argument.lower() for argument in arguments]
        rest = arguments[words.index(b"streams") + 1 :] if b"streams" in words else ()
        keys = rest[: len(rest) // 2]
        return ((), keys) if name == b"xread" else (keys, ())
    return None


def _ttl_s(options: Sequence[bytes]) -> int:
    for option, value in pairwise(options):
        if unit := {b"ex": 1, b"px": 1000}.get(option.lower()):
            return -(-_number(value) // unit)
    return 0


def _number(text: bytes) -> int:
    return int(text) if text.isdigit() and len(text) <= 15 else 0
