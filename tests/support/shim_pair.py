"""Two shims' logic with nothing between them, run one step at a time."""

from collections import deque
from dataclasses import replace
from functools import partial
from itertools import count

from distcache._call import Command, Inspect, Read
from distcache._owners import Owners
from distcache_controller import tokens
from distcache_controller.remap import first_map
from distcache_core import peer_api, wire
from distcache_core.databases import full_name
from distcache_core.fabric import Tuning
from distcache_core.fabric_map import Move, TokenRange
from distcache_core.keys import TOKENS, KeyHasher
from distcache_core.rpc import Empty, Unavailable
from distcache_lab.network.topology import lab_fabric
from distcache_shim.effects import Effects
from distcache_shim.shim import Shim
from simulation.stores import SimStore
from simulation.world import World

NAMES = SOURCE, TARGET = "server0", "server1"
CLIENT = ("10.2.0.10", 40000)
NOWHERE = ("10.2.0.10", 1)
STREAM = 7
TICK_S = 0.005


class Pair:
    """At first the source has every token."""

    def __init__(self, stores=None, databases=1, **tuning):
        fabric = lab_fabric(0, 1, 2, tuning=Tuning(**{"lease_s": 0.1, **tuning}))
        fabric = replace(fabric, databases=databases)
        self.map = replace(first_map(fabric), ranges=(TokenRange(0, TOKENS - 1, SOURCE),))
        self.id_of = KeyHasher(bytes.fromhex(fabric.key_seed)).id_of
        self.world = World(0)
        self.stores = stores or {name: SimStore(self.world, name) for name in NAMES}
        self.logics, self.calls, self.errands, self.down = {}, [], [], set()
        self.owners, self.steps = Owners(), 0
        self.slow, self._later = lambda job: 0, []
        """How long an errand takes."""
        self._names = {server.address: name for name, server in fabric.servers.items()}
        self._effects, self._queue, self._open, self._ids = {}, deque(), {}, count(1)
        for name in NAMES:
            self.restart(name)
        self.run(0.2)

    @property
    def now(self):
        return self.world.now

    def restart(self, name):
        self._effects[name] = Effects()
        random = self.world.fork()
        self.logics[name] = Shim(name, self.map, random, self.now, self._effects[name], self.now)
        self.logics[name].site.is_current = True
        self.logics[name].commands.table = self.stores[name].table

    def publish(self, **changes):
        self.map = replace(self.map, version=self.map.version + 1, **changes)
        for logic in self.logics.values():
            logic.use_map(self.map, self.now)

    def begin_move(self, source=SOURCE, target=TARGET, checked=True, undoes=0):
        """As the controller would, but at once: the shims have had no time to prepare."""
        move = Move(0, TOKENS - 1, source, target, 0, False, checked and bool(source), undoes)
        begun = tokens.begin(replace(self.map, moves=()), [move], self.map.version + 1)
        self.publish(ranges=begun.ranges, moves=begun.moves, planned=(), vacated=begun.vacated)

    def prepare_move(self, source=SOURCE, target=TARGET):
        def is_ready():
            told = [logic.report.preparations for logic in self.logics.values()]
            return all(each.progress.done for (each,) in told)

        self.publish(planned=(Move(0, TOKENS - 1, source, target, checked=True),))
        self.run(60, is_ready)
        assert is_ready()

    def take_back(self):
        (move,) = self.map.moves
        self.begin_move(move.target, move.source, move.checked, move.number)

    @property
    def progress(self):
        return self.logics[self.map.moves[0].target].report.moves[0]

    def finish_move(self):
        self.run(60, lambda: self.progress.done)
        assert self.progress.done, self.progress
        self.publish(moves=())
        self.run(0.05)

    def begin(self, key, *command, timeout_s=5):
        """Starts a read or, given a command's name and operands, a write."""
        common = self.owners, next(self._ids), key, self.id_of(key), self.now + timeout_s
        call = Command(*common, [command[0], key, *command[1:]]) if command else Read(*common)
        self._open[call.request_id] = call
        return call

    def relay(self, *command, key=b"", database=0, timeout_s=5):
        """Starts a Redis command, which goes to the key's server."""
        key = full_name(database, key)
        common = self.owners, next(self._ids), key, self.id_of(key), self.now + timeout_s
        writes = self.stores[SOURCE].table.plan(command).command.writes
        call = (Command if writes else Inspect)(
            *common, wire.Commands([list(command)], database=database)
        )
        self._open[call.request_id] = call
        return call

    def result(self, call):
        self.run(60, lambda: call.done)
        return call.result

    def deliver(self, name, message, peer=CLIENT):
        if name not in self.down:
            assert self.logics[name].dispatch.on_message(message, peer, self.now)

    def run(self, seconds, until=lambda: False):
        end = self.now + seconds
        while self.now < end and not until():
            self._collect()
            if self._queue:
                self.steps += 1
                self._queue.popleft()()
                continue
            self.world.now += TICK_S
            self._queue.extend(step for at, step in self._later if at <= self.now)
            self._later = [each for each in self._later if each[0] > self.now]
            for logic in self.logics.values():
                logic.on_time(self.now)
            for call in list(self._open.values()):
                if call.due_at <= self.now:
                    self._send(call)

    def _send(self, call):
        try:
            message = call.message(self.now)
        except Exception:
            del self._open[call.request_id]
            raise
        if call.stream_to and self._names[call.stream_to] in self.down:
            call.failed("connection refused")
        elif call.stream_to:
            self.deliver(self._names[call.stream_to], message, STREAM)
        else:
            self.deliver(self.map.server_of(call.key_id), message)

    def _collect(self):
        for name, effects in self._effects.items():
            logic = self.logics[name]
            for peer, message in effects.take_messages():
                self._queue.append(partial(self._carry, name, peer, message))
            for operation, done in effects.take_operations():
                run = partial(self.stores[name].apply, operation, effects.pinned_to)
                self._queue.append(partial(self._ask, name, logic, run, done))
            for errand, done in effects.take_errands():
                self.errands.append(errand.job)
                run = partial(self.stores[name].run, errand)
                step = partial(self._ask, name, logic, run, done)
                if delay_s := self.slow(errand.job):
                    self._later.append((self.now + delay_s, step))
                else:
                    self._queue.append(step)
            for call in effects.take_calls():
                self.calls.append(call)
                self._queue.append(partial(self._call, name, logic, call))

    def _carry(self, sender, peer, message):
        if peer == NOWHERE:
            return
        if peer not in (CLIENT, STREAM):
            address = self.map.fabric.servers[sender].address
            self.deliver(self._names[peer[0]], message, (address, wire.UDP_PORT))
        elif call := self._open.get(int.from_bytes(message[4:12])):
            del self._open[call.request_id]
            call.receive(message, self.now)
            if not call.done:
                self._open[call.request_id] = call

    def _ask(self, name, logic, run, done):
        if logic is self.logics[name]:
            outcome = run()
            self._queue.append(lambda: logic is self.logics[name] and done(outcome, self.now))

    def _call(self, name, logic, call):
        waiting = [True]

        def answered(answer):
            if waiting and waiting.pop() and logic is self.logics[name]:
                call.done(answer, self.now)

        def reply(answer):
            self._queue.append(lambda: answered(answer))

        if call.server in self.down:
            reply(Unavailable("connection refused"))
        elif call.method is peer_api.INTRODUCE:
            reply(Empty())
        else:
            callee = self.logics[call.server]
            callee.on_call(call.method, call.request, name, reply, self.now)
            self._watch(lambda: callee is not self.logics[call.server], answered, waiting)

    def _watch(self, has_died, answered, waiting):
        def look():
            if has_died():
                answered(Unavailable("connection reset"))
            elif waiting:
                self._watch(has_died, answered, waiting)

        self._later.append((self.now, look))
