"""A model of a Redis, which keeps the contracts of `Store` and `Porter`.

It can go back in time, fill up, pause and be demoted.
"""

import pickle
from copy import deepcopy
from dataclasses import replace
from zlib import crc32

from distcache_core import resp
from distcache_core.commands import CommandTable
from distcache_core.controller_api import StoreFacts
from distcache_core.errors import Error
from distcache_core.peer_api import Parcel
from distcache_core.rpc import Refused, Unavailable
from distcache_shim.stores import base, errands
from distcache_shim.stores.base import Executed, Fetch, Fetched, Relay
from distcache_shim.stores.memcached.commands import TABLE as STRINGS
from simulation.truth import Write
from simulation.values import WRONGTYPE, Hash, reply_to

NEVER = float("inf")
WALK_KEYS = 5
SAVE_S = 0.1
OOM, READONLY = "OOM it is full", "READONLY it is a replica"
TABLE = CommandTable(
    [
        [b"hget", 3, [b"readonly"], 1, 1, 1],
        [b"hgetall", 2, [b"readonly"], 1, 1, 1],
        [b"restore", -4, [b"write"], 1, 1, 1],
    ]
)
TABLE.commands |= STRINGS.commands


class SimStore:
    table = TABLE

    def __init__(self, world, name="store", truth=None):
        self.world, self.name, self.truth = world, name, truth
        self.up, self.refusal, self.paused_until, self.evicts = True, None, -NEVER, "nothing"
        self.data, self.ledgers = {}, {}
        self.is_large = lambda value: crc32(value) % 8 == 0
        self.tracks, self._tracked, self._has_missed = True, {}, True
        self._runs, self._writes, self._saves = 0, [], {}
        self.pasts = [self.now()]
        """What it may come back with: its last save, and states since."""

    @property
    def identity(self):
        return f"{self.name}.{self._runs}"

    def now(self):
        return dict(self.data), deepcopy(self.ledgers), list(self._writes), self.world.now

    def save(self):
        self.pasts = [self.now()]

    def empty(self):
        """As the operator must, before its server joins."""
        self.data, self.ledgers = {}, {}
        self.save()

    def restart(self):
        self._runs, self._saves = self._runs + 1, {}
        self.lose_track()

    def lose_track(self):
        self._tracked, self._has_missed = {}, True

    def roll_back(self, past):
        self.restart()
        data, ledgers, writes, _ = past
        for write in self._writes[len(writes) :]:
            self.truth.forfeit(write)
        self.data, self.ledgers, self._writes = dict(data), deepcopy(ledgers), list(writes)
        self.pasts = [each for each in self.pasts if each[3] < past[3]] + [past]

    def read(self, key):
        value = self.data[key][0] if self._has(key) else None
        if self.truth:
            self.truth.judge(self.name, key, value)
        return value

    def write(self, key, value, expires_at=NEVER):
        if value is None:
            self.data.pop(key, None)
        else:
            self.data[key] = value, expires_at
        if self.truth:
            self._writes.append(Write(key, value, expires_at))
            self.truth.note(self._writes[-1])

    def apply(self, operation, pinned_to=""):
        if not self.up:
            return base.Failed("it is down", False)
        if isinstance(operation, base.Survey):
            keys, names = len(self.data) + len(self.ledgers), (self.identity, self.identity)
            facts = StoreFacts((7, 0), keys, None, *names, self.refusal, durable=True)
            return base.Surveyed(replace(facts, evicts=self.evicts))
        if pinned_to not in ("", self.identity):
            return base.REPLACED
        if isinstance(operation, Relay):
            return self._relay(operation)
        if isinstance(operation, base.Changes):
            return self._changes()
        now = self.world.now
        if isinstance(operation, base.Examine):
            outcomes = [self.apply(read) for read in operation.reads]
            return base.Examined(outcomes, self._track(operation))
        if isinstance(operation, Fetch):
            value, ttl_s = self.read(operation.key), self._track(operation)
            return base.Refused(WRONGTYPE) if isinstance(value, Hash) else Fetched(value, ttl_s)
        name, key, *rest = operation.arguments
        if self._refuses(grows=name != b"DEL"):
            return base.Refused(self.refusal)
        if name == b"DEL":
            existed = self.read(key) is not None
            self.write(key, None)
            return Executed(int(existed))
        self.write(key, rest[0], now + int(rest[2]) / 1000 if len(rest) > 1 else NEVER)
        return Executed(b"OK")

    def run(self, errand):
        """Returns the result or the error."""
        if not self.up:
            return Unavailable("it is down")
        if errand.on not in ("", self.identity):
            return errands.Spoiled("it has been restarted")
        try:
            return getattr(self, f"_{type(errand.job).__name__.lower()}")(errand.job)
        except Error as error:
            return error

    def _track(self, read):
        """If the key has been read for a copy. Returns its time to live."""
        held = self.data.get(read.key)
        if read.for_copy and self.tracks:
            self._tracked[read.key] = held
        return held[1] - self.world.now if held and read.for_copy else NEVER

    def _changes(self):
        changed = [key for key, seen in self._tracked.items() if self.data.get(key) != seen]
        for key in changed:
            del self._tracked[key]
        is_whole, self._has_missed = not self._has_missed, not self.tracks
        self.world.seen["change_named"] += len(changed)
        return base.Changed(changed, is_whole)

    def _has(self, key):
        if key in self.data and self.data[key][1] <= self.world.now:
            del self.data[key]
            self.world.seen["expired"] += 1
        return key in self.data

    def _refuses(self, grows=True):
        refuses = self.refusal == READONLY or bool(self.refusal and grows)
        self.world.seen["write_refused"] += refuses
        return refuses

    def _relay(self, relay):
        name, key, *rest = relay.commands[0]
        if TABLE.commands[name.lower()].writes:
            return Executed(self._change(name, key, *rest))
        reply = reply_to((name, *rest), relay.protocol, self.read(key))
        fits = len(reply) <= relay.max_reply_bytes
        return Executed(reply if fits else base.reply_too_long(len(reply), relay.max_reply_bytes))

    def _change(self, name, *arguments):
        if self._refuses():
            return resp.error(self.refusal)
        if name == b"RESTORE":
            key, ttl_ms, body, _ = arguments
            self.write(key, Hash(body), self.world.now + (int(ttl_ms) / 1000 or NEVER))
            return resp.OK
        assert name == b"MSET"
        for pair in zip(arguments[::2], arguments[1::2], strict=True):
            self.write(*pair)
        return resp.OK

    def _walk(self, job):
        """A restart reorders the keys."""
        place, runs = divmod(job.cursor, 1000)
        if job.cursor and runs != self._runs:
            raise Refused("it has restarted since the walk began")
        marks = {mark for mark in self.ledgers.get(job.ledger, ()) if isinstance(mark, bytes)}
        places = sorted(
            (crc32(key, self._runs), key) for key in {*self.data, *self.ledgers, *marks}
        )
        ahead = [each for each in places if each[0] >= place]
        following = ahead[WALK_KEYS][0] * 1000 + self._runs if len(ahead) > WALK_KEYS else 0
        return errands.Walked(
            job.pick([key for _, key in ahead[:WALK_KEYS]]), following, place / 2**32
        )

    def _index(self, job):
        return 1.0

    def _functions(self, job):
        return b""

    def _export(self, job):
        if job.needs_ledger and job.ledger not in self.ledgers:
            return errands.Exported([], len(job.keys))
        written = [key for key in job.keys if key in self.ledgers.get(job.ledger, ())]
        found, room = errands.Exported([], len(job.keys), written=written), job.max_bytes
        for covered, key in enumerate(job.keys):
            if not self._has(key):
                continue
            if self.is_large(self.data[key][0]) and not job.whole:
                found.large.append(key)
            else:
                content = pickle.dumps(self.data[key])
                if (room := room - len(content)) < 0 and found.parcels:
                    return replace(found, covered=covered)
                found.parcels.append(Parcel(key, content))
        return found

    def _dump(self, job):
        if not self._has(job.key) or (job.needs_ledger and job.needs_ledger not in self.ledgers):
            return errands.Dumped(None)
        content = pickle.dumps(self.data[job.key])
        return errands.Dumped(Parcel(job.key, b""), [content[:20], content[20:]])

    def _stage(self, job):
        if self._refuses():
            raise Unavailable(self.refusal)
        self.data[job.name] = pickle.loads(b"".join(job.pieces))
        self.world.seen["large_key_staged"] += 1

    def _admit(self, job):
        if (marks := self.ledgers.get(job.ledger)) is None:
            raise errands.Spoiled("the ledger is gone")
        result, stored = errands.Admitted([], {}, {}), []
        parcels = {parcel.key: parcel.content for parcel in job.parcels}
        for key in job.keys:
            staged = self.data.pop(job.staged[key], None) if key in job.staged else None
            may_be_old = key in job.newer or (job.takes_back and not job.fetched)
            if key not in marks and (may_be_old or not self._has(key)):
                if not job.fetched:
                    result.lacking.append(key)
                    continue
                if key in parcels or key in job.staged or key in job.newer:
                    if self._refuses() or (key in job.staged and not staged):
                        result.refused[key] = self.refusal or "it has expired"
                        continue
                    new = pickle.loads(parcels[key]) if key in parcels else staged
                    self.world.seen["overruled"] += self.data.pop(key, new) != new
                    self.data |= {key: new} if new else {}
                    stored += [len(key) + len(parcels[key])] if key in parcels else []
            if key not in marks and (key in job.newer or key in job.to_mark):
                if self._refuses():
                    result.unmarked[key] = self.refusal
                else:
                    marks.add(key)
        return result._replace(stored=(len(stored), sum(stored)))

    def _ledger(self, job):
        if job.change:
            if self._refuses():
                raise Refused(self.refusal)
            self.ledgers.setdefault(job.name, set()).add(job.change)
        marks = self.ledgers.get(job.name)
        return "missing" if marks is None else "sealed" if "seal" in marks else "open"

    def _save(self, job):
        """As with a snapshot, what is on disk at the end is what there was at the start."""
        past = self._saves.setdefault(job.ticket, self.now())
        if self.world.now < past[3] + SAVE_S:
            return errands.Saving()
        if job.to_disk and self.pasts[0][3] <= past[3]:
            self.pasts = [past, *(each for each in self.pasts if each[3] > past[3])]
        return None

    def _discard(self, job):
        if self._refuses(grows=False):
            raise Refused(self.refusal)
        self.ledgers.get(job.ledger, set()).difference_update(job.keys)
        gone = [self.data.pop(key, None) or self.ledgers.pop(key, None) for key in job.keys]
        return sum(map(bool, gone))
