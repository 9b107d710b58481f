"""A client host: the real call logic, and a history of what it saw."""

from dataclasses import dataclass, field, replace
from itertools import count

import distcache
from distcache._call import Call, Command, Inspect, Read
from distcache._owners import Owners
from distcache._views import Hints
from distcache_core import resp, views, wire
from distcache_core.wire import MAX_CACHED_BYTES, UDP_PORT, Commands, Layer, Op
from distcache_lab.consistency.checker import NEVER, Operation
from simulation.values import EXISTS, GET, HASH_READS, WRONGTYPE, Hash, kind_of, shown_by
from simulation.world import Clock
from support.frames import parse_udp, udp_frame

TIMEOUT_S = 1.0
PAUSE_S = 0.02
CALLERS = 3
WRITE_SHARE = 0.08
COLD_WRITE_SHARE = 0.02
RELAYED_SHARE = 0.1
"""Of GETs, those that go as Redis commands; twice that of a string's writes are an MSET."""
STRAY_SHARE = 0.2
"""Of reads, those that are any read at all, and not the one that is usual for their key."""
ANY_READ = GET, EXISTS, EXISTS, *HASH_READS
REFUSALS = b"-CROSSSLOT ", b"-OOM ", b"-READONLY "


@dataclass
class Open:
    """A call that is under way."""

    call: Call
    intents: list[Operation]
    read: tuple = ()
    protocol: int = 2
    marks: set[bytes] = field(default_factory=set)
    """Those of the parts that came while it was putting a view together."""


class SimClient:
    def __init__(self, fleet, name):
        self.fleet, self.world, self.name = fleet, fleet.world, name
        self._address = fleet.fabric.clients[name].address
        self._clock = Clock(self.world)
        self._owners = Owners()
        self._hints = Hints(fleet.id_of)
        self._ids = count(self.world.random.getrandbits(62))
        self._calls = {}
        for _ in range(CALLERS):
            self._pause()

    def on_frame(self, _, frame):
        datagram = parse_udp(frame)
        assert (datagram.src, datagram.dst) == (self.fleet.fabric.service_address, self._address)
        if open_call := self._calls.get(int.from_bytes(datagram.payload[4:12])):
            self._note_mark(open_call, datagram.payload)
            self._advance(open_call, datagram.payload)

    def forget_owners(self):
        self._owners = Owners()

    def unfinished(self):
        return [i for each in self._calls.values() if not each.read for i in each.intents]

    def _pause(self):
        self.world.after(self.world.random.expovariate(1 / PAUSE_S), self._begin)

    def _begin(self):
        fleet, random, now = self.fleet, self.world.random, self.world.now
        is_cold = random.random() < COLD_WRITE_SHARE
        key = (
            random.choice(fleet.cold_keys)
            if is_cold
            else random.choices(fleet.keys, fleet.weights)[0]
        )
        common = self._owners, next(self._ids), key, fleet.id_of(key), self._clock() + TIMEOUT_S
        if not is_cold and random.random() >= WRITE_SHARE:
            begun = self._read(key, common)
        elif random.random() < (0.5 if is_cold else 0.15):
            begun = Open(Command(*common, [b"DEL", key]), [Operation(key, "delete", now, NEVER)])
        else:
            begun = self._write(key, common, may_be_several=not is_cold)
        self._calls[begun.call.request_id] = begun
        self._advance(begun)

    def _read(self, key, common):
        random = self.world.random
        read, protocol = self.fleet.usual_read(key)
        if random.random() < STRAY_SHARE:
            read, protocol = random.choice(ANY_READ), random.choice((2, 3))
        if read == GET and random.random() >= RELAYED_SHARE:
            call, protocol = Read(*common), 2
        else:
            call = Inspect(*common, Commands([[read[0], key, *read[1:]]], protocol))
        if read != GET or not isinstance(call, Inspect):
            call.use_views(self._hints)
        return Open(call, [Operation(key, "get", self.world.now, NEVER)], read, protocol)

    def _write(self, key, common, may_be_several):
        fleet, random = self.fleet, self.world.random
        value = fleet.new_value(key)
        intent = Operation(key, "set", self.world.now, NEVER, value, kind=kind_of(value))
        if may_be_several and not isinstance(value, Hash) and random.random() < 2 * RELAYED_SHARE:
            intents = [intent]
            if (other := random.choice(self._neighbours_of(key))) != key:
                intents.append(
                    replace(intent, key=other, value=fleet.new_value(other, may_be_hash=False))
                )
            pairs = [part for each in intents for part in (each.key, each.value)]
            return Open(Command(*common, Commands([[b"MSET", *pairs]])), intents)
        ttl_ms = random.randrange(10, 500) if random.random() < fleet.ttl_share else 0
        if isinstance(value, Hash):
            request = Commands([[b"RESTORE", key, b"%d" % ttl_ms, value, b"REPLACE"]])
        else:
            request = [b"SET", key, value, *([b"PX", b"%d" % ttl_ms] if ttl_ms else [])]
        ttl_s = ttl_ms / 1000 or NEVER
        return Open(Command(*common, request), [replace(intent, ttl_s=(ttl_s, ttl_s))])

    def _neighbours_of(self, key):
        fleet = self.fleet
        servers = {each: fleet.map.server_of(fleet.id_of(each)) for each in fleet.keys}
        return [each for each, server in servers.items() if server == servers[key]]

    def _note_mark(self, open_call, reply):
        if reply[1] == Op.HIT and open_call.read and open_call.call._assembly:
            length = wire.unpack_query(reply).value_length
            if views.MARK_BYTES < length != wire.ABSENT:
                open_call.marks.add(reply[wire.QUERY.size :][: views.MARK_BYTES])

    def _advance(self, open_call, reply=None):
        call, intents = open_call.call, open_call.intents
        if call.request_id not in self._calls:
            return
        try:
            if reply is not None:
                call.receive(reply, self._clock())
            if not call.done:
                if call.due_at <= self._clock():
                    for message in call.datagrams(self._clock()):
                        self._send(message)
                    self.world.after(self._clock.until(call.due_at), self._advance, open_call)
                return
            if open_call.read:
                is_resp = isinstance(call, Inspect)
                self._record_read(open_call, call.result if is_resp else resp.bulk(call.result))
            # The keys of an MSET may have been parted since it was made, or the store be full.
            elif not (isinstance(call.result, bytes) and call.result.startswith(REFUSALS)):
                for intent in intents:
                    existed = bool(call.result) if intent.verb == "delete" else None
                    self._record(call, intent, existed=existed)
        except distcache.OutcomeUnknown:
            self.world.seen["failed_call"] += 1
            self.fleet.history.extend(intents)
        except distcache.ResponseError as error:
            if open_call.read and str(error) == WRONGTYPE:
                self._record_read(open_call, resp.error(WRONGTYPE))
            else:
                assert str(error).startswith(("OOM ", "READONLY ")), error
                self.world.seen["failed_call"] += 1
        except distcache.Unavailable:
            self.world.seen["failed_call"] += 1
        del self._calls[call.request_id]
        self._pause()

    def _send(self, message):
        frame = udp_frame(
            self._address, self.fleet.fabric.service_address, 40000, UDP_PORT, message
        )
        self.fleet.request(self.name, frame, wire.unpack_query(message).status)

    def _record_read(self, open_call, reply):
        call, read, seen = open_call.call, open_call.read, self.world.seen
        if reply.startswith(REFUSALS):
            return
        shown = shown_by(reply, read, open_call.protocol, self.fleet.written)
        self._record(call, *open_call.intents, **shown)
        seen["marks_differed"] += len(open_call.marks) > 1
        if reply.startswith(b"-"):
            seen["wrong_type", shown.get("kind")] += 1
        if call.layer:
            size = len(call.result or b"")
            if read != GET or size > MAX_CACHED_BYTES:
                seen["view_answered"] += 1
                seen["view", read[0], size > MAX_CACHED_BYTES] += 1
                seen["reply_in_resp", open_call.protocol, size > MAX_CACHED_BYTES] += read != GET
                seen["view_parts", len(views.part_sizes(read != GET, size))] += 1

    def _record(self, call, intent, **outcome):
        self.fleet.history.append(replace(intent, end=self.world.now, **outcome))
        self.world.seen["answered", Layer(call.layer)] += 1
