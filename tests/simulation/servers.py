"""A storage server: the real shim logic, over a store that keeps the `Store` contract."""

from collections import deque

from distcache_core import resp
from distcache_core.shim_api import Inquiry, Placement
from distcache_core.wire import UDP_PORT
from distcache_shim.effects import Effects
from distcache_shim.insertions import Insertions
from distcache_shim.requests import Requests
from distcache_shim.stores.base import Execute, Executed, Failed, Fetch, Fetched, Relay
from distcache_shim.stores.memcached_commands import TABLE
from simulation.world import Clock
from support.frames import parse_udp, udp_frame

NEVER = float("inf")


class SimStore:
    def __init__(self, world):
        self.world = world
        self.up = True
        self.data = {}

    def apply(self, operation):
        if isinstance(operation, Relay):
            return Executed(self._relay(*operation.commands[0]))
        now = self.world.now
        key = operation.key if isinstance(operation, Fetch) else operation.arguments[1]
        if key in self.data and self.data[key][1] <= now:
            del self.data[key]
            self.world.seen["expired"] += 1
        if isinstance(operation, Fetch):
            value, expires_at = self.data.get(key, (None, NEVER))
            return Fetched(value, expires_at - now if operation.with_ttl else NEVER)
        name, _, *rest = operation.arguments
        if name == b"DEL":
            return Executed(int(self.data.pop(key, None) is not None))
        self.data[key] = rest[0], now + int(rest[2]) / 1000 if len(rest) > 1 else NEVER
        return Executed(b"OK")

    def _relay(self, name, *arguments):
        if name == b"GET":
            return resp.bulk(self.apply(Fetch(*arguments)).value)
        assert name == b"MSET"
        for pair in zip(arguments[::2], arguments[1::2], strict=True):
            self.apply(Execute([b"SET", *pair]))
        return resp.OK


class SimServer:
    def __init__(self, fleet, name):
        self.fleet, self.world, self.name = fleet, fleet.world, name
        self.store = SimStore(self.world)
        self.map = self.shim = None
        self.running = False
        self.steps_left = NEVER
        """The shim is killed when it has done this many more things."""
        self._address = fleet.fabric.servers[name].address
        self._clock = Clock(self.world)
        self.start()
        self.world.every(0.5, lambda: self.running and fleet.sync(self, None))

    def start(self):
        if not self.running:
            self.running, self.steps_left = True, NEVER
            self._started_at = self._clock()
            self._effects, self._pipeline, self._wake_at = Effects(), deque(), NEVER
            if self.map:
                self._begin()

    def kill(self):
        if self.running:
            self.world.seen["shim_killed"] += 1
            self.break_pipeline()
            self.running, self.shim = False, None

    def break_pipeline(self):
        """The connection to the store breaks, with some of what was sent on it applied."""
        sent = list(self._pipeline)
        self._pipeline = deque()
        for operation, _ in sent[: self.world.random.randint(0, len(sent))]:
            self.store.apply(operation)
        for _, done in sent:
            done(Failed("the connection broke", True), self._clock())

    def on_map(self, fabric_map):
        if self.running and (self.map is None or fabric_map.version > self.map.version):
            self.map = fabric_map
            if self.shim:
                self.shim.use_map(fabric_map)
            else:
                self._begin()

    def on_frame(self, _, frame):
        if self.shim:
            datagram = parse_udp(frame)
            assert (datagram.dst, datagram.dst_port) == (self._address, UDP_PORT)
            peer = datagram.src, datagram.src_port
            assert self.shim.on_message(datagram.payload, peer, self._clock())
            self.flush()

    def on_call(self, switch, request):
        if self.shim is None:
            return None
        if isinstance(request, Inquiry):
            answer = self._insertions.inquire(switch, request, self._clock())
        elif isinstance(request, Placement):
            answer = self._insertions.place(switch, request, self._clock())
        else:
            answer = self._insertions.audit(switch, self._clock())
        self.flush()
        return answer

    def flush(self):
        if self.shim is None:
            return
        for peer, message in self._effects.take_messages():
            if not self._survives_step():
                return
            frame = udp_frame(self._address, peer[0], UDP_PORT, peer[1], message)
            self.fleet.transmit(self.name, self.fleet.fabric.leaf_of(self.name), frame)
        for sent in self._effects.take_operations():
            if not self._survives_step():
                return
            self._pipeline.append(sent)
            self.world.after(self.world.random.expovariate(2000), self._serve, self._pipeline)
        if (wake_at := self.shim.coherence.wake_at) < self._wake_at:
            self._wake_at = wake_at
            self.world.after(self._clock.until(wake_at), self._wake, self.shim, wake_at)

    def _begin(self):
        random = self.world.fork()
        incarnation = random.getrandbits(64)
        self.shim = Requests(self.name, self.map, incarnation, self._started_at, self._effects)
        self.shim.table = TABLE
        self._insertions = Insertions(self.shim, random)

    def _survives_step(self):
        self.steps_left -= 1
        if self.steps_left < 0:
            self.kill()
        return self.running

    def _serve(self, pipeline):
        if pipeline is self._pipeline:
            operation, done = pipeline.popleft()
            outcome = self.store.apply(operation) if self.store.up else Failed("it is down", False)
            done(outcome, self._clock())
            self.flush()

    def _wake(self, shim, wake_at):
        if shim is self.shim and wake_at == self._wake_at:
            self._wake_at = NEVER
            shim.coherence.on_time(self._clock())
            self.flush()
