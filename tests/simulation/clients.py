"""A client host: the real call logic, and a history of what it saw."""

from itertools import count

import distcache
from distcache._call import Command, Inspect, Read
from distcache._owners import Owners
from distcache_core import resp
from distcache_core.wire import UDP_PORT, Commands, Layer
from distcache_lab.consistency.checker import NEVER, Operation
from simulation.world import Clock
from support.frames import parse_udp, udp_frame

TIMEOUT_S = 1.0
PAUSE_S = 0.02
CALLERS = 3
WRITE_SHARE = 0.08
COLD_WRITE_SHARE = 0.02
RELAYED_SHARE = 0.1
"""Of reads, those that go as Redis commands; twice that of writes are an MSET."""
REFUSALS = b"-CROSSSLOT ", b"-OOM ", b"-READONLY "
SIZES = (8, 16, 17, 48, 64, 65, 100, 128, 128, 129)


class SimClient:
    def __init__(self, fleet, name):
        self.fleet, self.world, self.name = fleet, fleet.world, name
        self._address = fleet.fabric.clients[name].address
        self._clock = Clock(self.world)
        self._owners = Owners()
        self._ids = count(self.world.random.getrandbits(62))
        self._calls = {}
        for _ in range(CALLERS):
            self._pause()

    def on_frame(self, _, frame):
        datagram = parse_udp(frame)
        assert (datagram.src, datagram.dst) == (self.fleet.fabric.service_address, self._address)
        if open_call := self._calls.get(int.from_bytes(datagram.payload[4:12])):
            self._advance(*open_call, datagram.payload)

    def forget_owners(self):
        self._owners = Owners()

    def unfinished(self):
        return [i for _, intents in self._calls.values() for i in intents if i.verb != "get"]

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
            relayed = random.random() < RELAYED_SHARE
            call = Inspect(*common, Commands([[b"GET", key]])) if relayed else Read(*common)
            intents = [Operation(key, "get", now, NEVER)]
        elif random.random() < (0.5 if is_cold else 0.15):
            call, intents = Command(*common, [b"DEL", key]), [Operation(key, "delete", now, NEVER)]
        elif not is_cold and random.random() < 2 * RELAYED_SHARE:
            keys = dict.fromkeys([key, random.choice(self._neighbours_of(key))])
            intents = [Operation(each, "set", now, NEVER, fleet.new_value(each)) for each in keys]
            pairs = [part for intent in intents for part in (intent.key, intent.value)]
            call = Command(*common, Commands([[b"MSET", *pairs]]))
        else:
            value, ttl_s, options = fleet.new_value(key), NEVER, []
            if random.random() < fleet.ttl_share:
                ttl_ms = random.randrange(10, 500)
                ttl_s, options = ttl_ms / 1000, [b"PX", b"%d" % ttl_ms]
            call = Command(*common, [b"SET", key, value, *options])
            intents = [Operation(key, "set", now, NEVER, value, ttl_s=(ttl_s, ttl_s))]
        self._calls[call.request_id] = call, intents
        self._advance(call, intents)

    def _neighbours_of(self, key):
        fleet = self.fleet
        servers = {each: fleet.map.server_of(fleet.id_of(each)) for each in fleet.keys}
        return [each for each, server in servers.items() if server == servers[key]]

    def _advance(self, call, intents, reply=None):
        if call.request_id not in self._calls:
            return
        try:
            if reply is not None:
                call.receive(reply, self._clock())
            if not call.done:
                if call.due_at <= self._clock():
                    self._send(call.message(self._clock()))
                    self.world.after(self._clock.until(call.due_at), self._advance, call, intents)
                return
            # The keys of an MSET may have been parted since it was made, or the store be full.
            is_refused = isinstance(call.result, bytes) and call.result.startswith(REFUSALS)
            for intent in () if is_refused else intents:
                self._record(call, intent)
        except distcache.OutcomeUnknown:
            self.world.seen["failed_call"] += 1
            self.fleet.history.extend(intents)
        except distcache.ResponseError as error:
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
        self.fleet.transmit(self.name, "edge0", frame)

    def _record(self, call, intent):
        value = call.result if intent.verb == "get" else intent.value
        if isinstance(call, Inspect):
            value = resp.decode(value)
        existed = bool(call.result) if intent.verb == "delete" else None
        self.fleet.history.append(
            Operation(
                intent.key, intent.verb, intent.start, self.world.now, value, existed, intent.ttl_s
            )
        )
        self.world.seen["answered", Layer(call.layer)] += 1
