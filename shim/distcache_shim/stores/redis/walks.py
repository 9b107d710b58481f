"""A walk over a Redis's keys, one database after another, and then over a ledger's marks."""

from __future__ import annotations

import re
import zlib

from distcache_core.databases import full_name
from distcache_core.rpc import Refused
from distcache_shim.stores.errands import Walk, Walked
from distcache_shim.stores.redis import ledger
from distcache_shim.stores.redis.session import Session

# A cursor is a database, Redis's own, and a mark of the process: a restart reorders the keys.
_RUN_MARKS, _PLACES = 1 << 24, 1 << 55
_IN_LEDGER = 1 << 62
_GLOB_SPECIALS = re.compile(rb"[\\*?\[\]]")


def walk(session: Session, job: Walk, pattern: bytes = b"*") -> Walked:
    run_mark = zlib.crc32(session.connection.identity.encode()) % _RUN_MARKS
    in_ledger = job.cursor & _IN_LEDGER
    database, place = divmod(job.cursor - in_ledger, _PLACES)
    place, mark = divmod(place, _RUN_MARKS)
    if job.cursor and mark != run_mark:
        raise Refused("Redis has restarted since the walk over its keys began")
    if job.tag is not None:
        pattern = b"*{%b}*" % _GLOB_SPECIALS.sub(rb"\\\g<0>", job.tag)
    options = b"%d" % place, b"COUNT", b"%d" % max(job.count, 1), b"MATCH"
    if in_ledger:
        text, marks = session.call(b"SSCAN", job.ledger, *options, ledger.MARK + pattern)
        keys = [each.removeprefix(ledger.MARK) for each in marks]
    else:
        text, keys = session.call(b"SCAN", *options, pattern, database=database)
        keys = [full_name(database, key) for key in keys] if database else keys
    keys, place = job.pick(keys), int(text)
    if in_ledger:
        return Walked(keys, place and in_ledger + place * _RUN_MARKS + run_mark, 1.0)
    counts = session.key_counts()
    if not place and not (database := min((n for n in counts if n > database), default=0)):
        return Walked(keys, _IN_LEDGER + run_mark if job.ledger else 0, 1.0)
    # SCAN counts upward in the reversed bits of its cursor.
    passed = int(f"{place:064b}"[::-1], 2) / (1 << 64) * counts.get(database, 0)
    passed += sum(count for number, count in counts.items() if number < database)
    cursor = database * _PLACES + place * _RUN_MARKS + run_mark
    return Walked(keys, cursor, passed / sum(counts.values()))
