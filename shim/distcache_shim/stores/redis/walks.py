"""A walk over a Redis's keys, and then over a ledger's marks."""

from __future__ import annotations

import re
import zlib

from distcache_core.rpc import Refused
from distcache_shim.stores.errands import Walk, Walked
from distcache_shim.stores.redis import ledger
from distcache_shim.stores.redis.session import Session

# A cursor is Redis's own, and below that a mark of the process: a restart reorders the keys.
_RUN_MARKS = 1 << 24
_IN_LEDGER = 1 << 62
_GLOB_SPECIALS = re.compile(rb"[\\*?\[\]]")


def walk(session: Session, job: Walk, pattern: bytes = b"*") -> Walked:
    run_mark = zlib.crc32(session.connection.identity.encode()) % _RUN_MARKS
    in_ledger = job.cursor & _IN_LEDGER
    place, mark = divmod(job.cursor - in_ledger, _RUN_MARKS)
    if job.cursor and mark != run_mark:
        raise Refused("Redis has restarted since the walk over its keys began")
    if job.tag is not None:
        pattern = b"*{%b}*" % _GLOB_SPECIALS.sub(rb"\\\g<0>", job.tag)
    options = b"%d" % place, b"COUNT", b"%d" % max(job.count, 1), b"MATCH"
    if in_ledger:
        text, marks = session.call(b"SSCAN", job.ledger, *options, ledger.MARK + pattern)
        keys = [each.removeprefix(ledger.MARK) for each in marks]
    else:
        text, keys = session.call(b"SCAN", *options, pattern)
    keys = job.pick(keys)
    if not (place := int(text)):
        goes_on = job.ledger and not in_ledger
        return Walked(keys, _IN_LEDGER + run_mark if goes_on else 0, 1.0)
    # SCAN counts upward in the reversed bits of its cursor.
    share = 1.0 if in_ledger else int(f"{place:064b}"[::-1], 2) / (1 << 64)
    return Walked(keys, in_ledger + place * _RUN_MARKS + run_mark, share)
