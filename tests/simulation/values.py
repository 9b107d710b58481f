"""What keys hold, how Redis answers reads of that, and what such an answer shows of its key."""

import re
from hashlib import shake_128

from distcache_core import resp

TAG_BYTES = 8
WRONGTYPE = "WRONGTYPE Operation against a key holding the wrong kind of value"
GET, EXISTS = (b"GET",), (b"EXISTS",)
HASH_READS = (b"HGET", b"tag"), (b"HGET", b"body"), (b"HGETALL",)
"""Each is a command without its key."""

_TAG = re.compile(rb"\d{7}\.")


class Hash(bytes):
    """It has these bytes in its field `body`, and their tag in its field `tag`."""


def make_value(serial, size, is_hash):
    """A tag, and then noise, so that a value pieced together from two is neither."""
    tag = b"%07d." % serial
    value = tag + shake_128(tag).digest(size - TAG_BYTES)
    return Hash(value) if is_hash else value


def kind_of(value):
    return "hash" if isinstance(value, Hash) else "string"


def reply_to(read, protocol, value):
    if read == EXISTS:
        return resp.integer(value is not None)
    if value is not None and (read == GET) == isinstance(value, Hash):
        return resp.error(WRONGTYPE)
    if read == GET:
        return resp.bulk(value, protocol)
    fields = {b"tag": value[:TAG_BYTES], b"body": bytes(value)} if value else {}
    if read[0] == b"HGET":
        return resp.bulk(fields.get(read[1]), protocol)
    head = b"%%%d\r\n" % len(fields) if protocol == 3 else b"*%d\r\n" % (2 * len(fields))
    return head + b"".join([resp.bulk(word) for pair in fields.items() for word in pair])


def shown_by(reply, read, protocol, written):
    """The fields of the checker's `Operation`. `written` has each value by its tag.

    A reply that is not, byte for byte, that for some value stands as a value that nobody wrote.
    """
    if reply == reply_to(read, protocol, None):
        return {"verb": "get"}
    if read == EXISTS and reply == resp.integer(1):
        return {"verb": "probe", "kind": None}
    if read != EXISTS and reply == resp.error(WRONGTYPE):
        return {"verb": "probe", "kind": "hash" if read == GET else "string"}
    value = written.get(tag[0]) if (tag := _TAG.search(reply)) else None
    if reply != reply_to(read, protocol, value):
        value = reply
    return {"verb": "get", "value": value, "kind": kind_of(value)}
