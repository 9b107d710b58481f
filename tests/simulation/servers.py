"""A storage server: the real shim logic, over a model of its store."""

from collections import deque
from functools import partial

from distcache_core.map_codec import decode_map
from distcache_core.peer_api import INTRODUCE
from distcache_core.rpc import Empty, Unavailable
from distcache_core.shim_api import Inquiry, Placement
from distcache_core.wire import UDP_PORT, Op
from distcache_shim.effects import Effects
from distcache_shim.shim import Shim
from distcache_shim.stores.base import Failed
from distcache_shim.stores.errands import LargeJob
from simulation.stores import NEVER, SimStore
from simulation.world import Clock
from support.frames import parse_udp, udp_frame

HASTE = 10
"""Calls between shims time out this much sooner, as leases are shorter."""
CONNECTIONS = "requests", "errands", "large"
IN_TOUCH_S = 1.5


class SimServer:
    def __init__(self, fleet, name):
        self.fleet, self.world, self.name = fleet, fleet.world, name
        self.store = SimStore(self.world, name, fleet.truth)
        self.store.tracks = self.world.random.random() < 0.75
        self.map = self.shim = None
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
            self._started_at, self.last_started = self._clock(), self.world.now
            self._effects, self._wake_at, self._synced_at = Effects(), NEVER, -NEVER
            self._connections = {name: deque() for name in CONNECTIONS}
            if self.map:
                self._begin()

    def kill(self):
        if self.running:
            self.world.seen["shim_killed"] += 1
            self.break_pipeline()
            self.hand_in_events()
            self.running, self.shim = False, None

    def hand_in_events(self):
        if self.shim:
            self.world.seen += self.shim.traffic.events + self.shim.coherence.events

    def break_pipeline(self):
        """The connections to the store break, with some of what was sent on each applied."""
        broken, self._connections = self._connections, {name: deque() for name in CONNECTIONS}
        for sent in broken.values():
            for run, _ in list(sent)[: self.world.random.randint(0, len(sent))]:
                run()
        self.store.lose_track()
        for name, sent in broken.items():
            cause = "the connection broke"
            for _, done in sent:
                done(
                    Failed(cause, True) if name == "requests" else Unavailable(cause), self._clock()
                )

    def on_map(self, fabric_map):
        if self.running and (self.map is None or fabric_map.version > self.map.version):
            if self.name not in fabric_map.fabric.servers:
                return
            self.map = fabric_map
            if self.shim:
                self.shim.use_map(fabric_map, self._clock())
                self.flush()
            else:
                self._begin()

    def on_frame(self, _, frame):
        datagram = parse_udp(frame)
        if datagram.dst != self._address:
            # A leaf that has yet to hear of a move sends a cached key's misses the old way. One
            # that has heard acknowledges the old server's updates toward the new one.
            assert datagram.payload[1] in (Op.GET, Op.ACCEPTED, Op.REFUSED)
            assert self.fleet.has_moved_keys
        elif self.shim:
            assert datagram.dst_port == UDP_PORT
            peer = datagram.src, datagram.src_port
            known = datagram.src in self.shim.ownership.peers or datagram.payload[1] != Op.FORWARD
            assert self.shim.dispatch.on_message(datagram.payload, peer, self._clock()) == known
            self.flush()

    def on_call(self, switch, request):
        if self.shim is None or switch not in self.map.fabric.switches:
            return None
        if isinstance(request, Inquiry):
            answer = self.shim.insertions.inquire(switch, request, self._clock())
        elif isinstance(request, Placement):
            answer = self.shim.insertions.place(switch, request, self._clock())
        else:
            answer = self.shim.insertions.audit(switch, request, self._clock())
        self.flush()
        return answer

    def on_peer_call(self, caller, call, reply):
        if call.method is INTRODUCE and self.running:
            before = self.map
            self.on_map(decode_map(call.request.map))
            self.world.seen["introduced"] += self.map is not before
            reply(Empty())
        elif self.shim:
            self.shim.on_call(call.method, call.request, caller, reply, self._clock())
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
        pinned_to = self._effects.pinned_to
        for operation, done in self._effects.take_operations():
            if not self._survives_step():
                return
            self._send("requests", partial(self.store.apply, operation, pinned_to), done)
        for errand, done in self._effects.take_errands():
            if not self._survives_step():
                return
            name = "large" if isinstance(errand.job, LargeJob) else "errands"
            self._send(name, partial(self.store.run, errand), done)
        for call in self._effects.take_calls():
            if not self._survives_step():
                return
            self._call(self.shim, call)
        if (wake_at := self.shim.wake_at) < self._wake_at:
            self._wake_at = wake_at
            self.world.after(self._clock.until(wake_at), self._wake, self.shim, wake_at)

    def on_synced(self):
        """The leader has had no newer map for it."""
        self._synced_at = self.world.now
        if self.shim:
            self.shim.site.is_current = True

    def _heartbeat(self):
        if self.shim:
            self.shim.site.is_current = self.world.now - self._synced_at < IN_TOUCH_S
        self.fleet.sync(self, None, self.shim and self.shim.report)

    def _call(self, shim, call):
        waiting, world = [True], self.world

        def answered(answer):
            if waiting and shim is self.shim:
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
        self.shim = Shim(self.name, self.map, random, self._started_at, self._effects, now)
        self.shim.commands.table = self.store.table
        # The keys are written far more often than one that is worth replicating.
        self.shim.popular.reads_per_write = 0
        self.flush()

    def _survives_step(self):
        self.steps_left -= 1
        if self.steps_left < 0:
            self.kill()
        return self.running

    def _send(self, name, run, done):
        connection = self._connections[name]
        connection.append((run, done))
        mean_s = 0.02 if name == "large" else 0.0005
        self.world.after(self.world.random.expovariate(1 / mean_s), self._serve, name, connection)

    def _serve(self, name, connection):
        if (pause_s := self.store.paused_until - self.world.now) > 0:
            self.world.after(pause_s + 1e-6, self._serve, name, connection)
        elif connection is self._connections[name]:
            run, done = connection.popleft()
            done(run(), self._clock())
            self.flush()

    def _wake(self, shim, wake_at):
        if shim is self.shim and wake_at == self._wake_at:
            self._wake_at = NEVER
            self.shim.on_time(self._clock())
            self.flush()
