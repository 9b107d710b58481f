"""A storage server: the real shim logic, over a model of its store."""

from collections import deque

from distcache_core.map_codec import decode_map
from distcache_core.peer_api import INTRODUCE
from distcache_core.rpc import Empty, Unavailable
from distcache_core.shim_api import Inquiry, Placement
from distcache_core.wire import UDP_PORT, Op
from distcache_shim.effects import Effects
from distcache_shim.logic import Logic
from distcache_shim.stores.base import Failed
from distcache_shim.stores.memcached_commands import TABLE
from simulation.stores import NEVER, SimStore
from simulation.world import Clock
from support.frames import parse_udp, udp_frame

HASTE = 5
"""Calls between shims time out this much sooner, as leases are shorter."""


class SimServer:
    def __init__(self, fleet, name):
        self.fleet, self.world, self.name = fleet, fleet.world, name
        self.store = SimStore(self.world)
        self.map = self.logic = self.shim = None
        self.running = False
        self.steps_left = NEVER
        """The shim is killed when it has done this many more things."""
        self._address = fleet.fabric.servers[name].address
        self._clock = Clock(self.world)
        self.start()
        self.world.every(0.5, lambda: self.running and self._heartbeat())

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
            self.world.seen += self.shim.events if self.shim else {}
            self.running, self.logic, self.shim = False, None, None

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
            if self.name not in fabric_map.fabric.servers:
                return
            self.map = fabric_map
            if self.logic:
                self.logic.use_map(fabric_map, self._clock())
                self.flush()
            else:
                self._begin()

    def on_frame(self, _, frame):
        datagram = parse_udp(frame)
        if datagram.dst != self._address:
            # A leaf that has yet to hear of a move sends a cached key's misses the old way.
            assert datagram.payload[1] == Op.GET and self.fleet.has_moved_keys
        elif self.shim:
            assert datagram.dst_port == UDP_PORT
            peer = datagram.src, datagram.src_port
            known = datagram.src in self.shim.ownership.peers or datagram.payload[1] != Op.FORWARD
            assert self.logic.requests.on_message(datagram.payload, peer, self._clock()) == known
            self.flush()

    def on_call(self, switch, request):
        if self.shim is None or switch not in self.map.fabric.switches:
            return None
        if isinstance(request, Inquiry):
            answer = self.logic.insertions.inquire(switch, request, self._clock())
        elif isinstance(request, Placement):
            answer = self.logic.insertions.place(switch, request, self._clock())
        else:
            answer = self.logic.insertions.audit(switch, self._clock())
        self.flush()
        return answer

    def on_peer_call(self, caller, call, reply):
        if call.method is INTRODUCE and self.running:
            before = self.map
            self.on_map(decode_map(call.request.map))
            self.world.seen["introduced"] += self.map is not before
            reply(Empty())
        elif self.logic:
            self.logic.on_call(call.method, call.request, caller, reply, self._clock())
            self.flush()
        else:
            reply(Unavailable("connection refused"))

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
        for call in self._effects.take_calls():
            if not self._survives_step():
                return
            self._call(self.logic, call)
        if (wake_at := self.logic.wake_at) < self._wake_at:
            self._wake_at = wake_at
            self.world.after(self._clock.until(wake_at), self._wake, self.shim, wake_at)

    def _heartbeat(self):
        self.fleet.sync(self, None, self.logic and self.logic.report)

    def _call(self, logic, call):
        waiting, world = [True], self.world

        def answered(answer):
            if waiting and logic is self.logic:
                waiting.clear()
                call.done(answer, self._clock())
                self.flush()

        def reply(answer):
            world.call(call.server, self.name, answered, answer)

        receive = self.fleet.nodes[call.server].on_peer_call
        world.call(self.name, call.server, receive, self.name, call, reply)
        world.after(call.timeout_s / HASTE, answered, Unavailable("no answer"))

    def _begin(self):
        random, now = self.world.fork(), self._clock()
        self.logic = Logic(self.name, self.map, random, self._started_at, self._effects, now)
        self.shim = self.logic.parts
        self.logic.requests.commands.table = TABLE
        # The keys are written far more often than one that is worth replicating.
        self.logic.requests.reads.popular.reads_per_write = 0
        self.flush()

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
            self.logic.on_time(self._clock())
            self.flush()
