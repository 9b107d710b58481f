"""A controller: the real replica and Paxos logic, with its acceptor state as its disk."""

from distcache_controller.paxos.acceptor import AcceptorState
from distcache_controller.paxos.register import PaxosRegister
from distcache_controller.replica import TICK_S, Replica
from simulation.world import Clock


class SimController:
    def __init__(self, fleet, name):
        self.fleet, self.world, self.name = fleet, fleet.world, name
        self.replica = None
        self._disk = AcceptorState.new(name, self.world.random)
        self._clock = Clock(self.world)
        self.start()
        self.world.every(TICK_S, lambda: self.replica and self.replica.tick(self._clock()))

    def start(self):
        if self.replica is None:
            fabric, random = self.fleet.fabric, self.world.fork()
            store = PaxosRegister(self._disk, fabric.controllers, self._save, self._send, random)
            self.replica = Replica(self.name, fabric, store, self._send, random, self._clock())

    def kill(self):
        self.replica = None

    def submit(self, command):
        if self.replica and self.replica.election.leading:
            self.replica.submit(command, self._clock())

    def on_sync(self, node, report, shim):
        if self.replica:
            applied = node.map.version if node.map else 0
            self.replica.hear(node.name, report, self._clock(), applied, shim)
            if self.replica.map and (
                node.map is None or self.replica.map.version > node.map.version
            ):
                if self.replica.map.moves and node.name in self.fleet.deaf_to_moves:
                    return
                published = self.fleet.publish(self.replica.map)
                self.world.call(self.name, node.name, node.on_map, published)
            elif shim and self.replica.election.leading:
                self.world.call(self.name, node.name, node.on_synced)

    def _save(self, state):
        self._disk = state

    def _send(self, receiver, message):
        self.world.call(
            self.name, receiver, self.fleet.nodes[receiver]._receive, self.name, message
        )

    def _receive(self, sender, message):
        if self.replica:
            self.replica.receive(sender, message, self._clock())
